/* A rewrite, which is also how logging begins.
 *
 * The keeper creates the segments of a new generation and adds them to the manifest. From the
 * snapshot's ticket on, batches go there. When the base is on disk, a manifest of just these two
 * replaces the old one. So the manifest leads to every batch at every moment.
 *
 * If the files do not lead to the present data, as when switching on, the first step leaves the
 * manifest alone, and a crash before the last one finds the old files as they were. */
#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/base/clock.h"
#include "persist/aof/state.h"
#include "shards/execute.h"

/* Milliseconds. The pause after a failure doubles up to the first if the server depends on the
 * rewrite, and otherwise up to the second. */
enum { FIRST_PAUSE = 250, URGENT_PAUSE_MAX = 5000, PAUSE_MAX = 3600 * 1000 };

static struct aof *owner(struct snapshot_target *target) {
    return LINK_OWNER(target, struct aof, rewrite.target);
}

static bool is_urgent(const struct aof *aof) {
    return aof_should_log(aof) && (!aof->is_attached || aof_is_broken(aof));
}

bool aof_needs_rewrite(const struct aof *aof) {
    if (aof->is_stopping || aof->is_replacing) return false;
    if (aof->is_requested) return true;
    if (aof->is_loading) return false;
    const struct aof_settings *settings = &aof->settings;
    return is_urgent(aof) ||
           (aof->is_attached && settings->growth_percent && aof->size > settings->least_size &&
            (double)aof->size * 100 >=
                (double)aof->base_size * (double)(100 + settings->growth_percent));
}

static bool is_current(struct aof *aof) {
    pthread_mutex_lock(&aof->lock);
    bool is_same = aof->rewrite.epoch == aof->epoch;
    pthread_mutex_unlock(&aof->lock);
    return is_same;
}

static void end_rewrite(struct aof *aof) {
    aof->phase = AOF_IDLE;
    aof->attempts++;
    aof_review(aof);
    pthread_cond_signal(&aof->has_chores);
    pthread_cond_broadcast(&aof->has_changed);
}

static void note_failure(struct aof *aof) {
    int64_t most = is_urgent(aof) ? URGENT_PAUSE_MAX : PAUSE_MAX;
    int64_t pause = (int64_t)FIRST_PAUSE << (aof->failures < 20 ? aof->failures : 20);
    aof->failures++;
    aof->retry_at = clock_steady() + (pause < most ? pause : most);
}

/* A rewrite that was cancelled has no error. */
static void give_up(struct aof *aof) {
    struct aof_rewrite *rewrite = &aof->rewrite;
    if (rewrite->error.length)
        AOF_LOG(aof, WARNING, "The AOF rewrite failed: %s", rewrite->error.data);
    if (rewrite->base.descriptor >= 0) file_draft_discard(&rewrite->base);
    if (rewrite->id) aof_folder_discard(&aof->folder, rewrite->id, aof->engine->shard_count);
    pthread_mutex_lock(&aof->lock);
    if (rewrite->generation) aof_retire(aof, rewrite->generation);
    if (rewrite->has_begun && rewrite->logs && !rewrite->is_listed)
        aof_spoil(aof, rewrite->id, aof_is_broken(aof) ? aof->spoiling_error : EIO);
    if (rewrite->error.length) note_failure(aof);
    end_rewrite(aof);
    pthread_mutex_unlock(&aof->lock);
}

/* No file may be touched here, so a rewrite that is no longer wanted begins all the same, and ends
 * with its first write. */
static bool begin(struct snapshot_target *target, struct call *call, struct buffer *aux) {
    struct aof *aof = owner(target);
    struct aof_rewrite *rewrite = &aof->rewrite;
    (void)aux;
    pthread_mutex_lock(&aof->lock);
    /* Another's request may have had this batch take its ticket before effects were asked for. */
    if (rewrite->logs && !(execution_of(call)->batch->interests & INTEREST_EFFECTS))
        rewrite->epoch = UINT64_MAX;
    rewrite->has_begun = rewrite->epoch == aof->epoch;
    aof->phase = AOF_REWRITING;
    aof->size_at_begin = aof->size;
    pthread_mutex_unlock(&aof->lock);
    rewrite->number = aof->last_number;
    rewrite->time = call->now;
    if (rewrite->has_begun && rewrite->logs) {
        aof_switch(aof, rewrite->generation);
        rewrite->generation = NULL;
    }
    return true;
}

static bool write_base(struct snapshot_target *target, struct bytes data) {
    struct aof *aof = owner(target);
    struct aof_rewrite *rewrite = &aof->rewrite;
    return is_current(aof) && (file_draft_write(&rewrite->base, data) ||
                               aof_complain(&rewrite->error, "write", rewrite->base.path));
}

/* Redis's single file lies beside the folder. */
static void tidy_up(struct aof *aof, const struct aof_manifest *manifest, bool was_ours) {
    struct aof_folder *folder = &aof->folder;
    aof_folder_tidy(folder, manifest, was_ours ? AOF_DELETE_OURS : AOF_SET_ALL_ASIDE);
    struct buffer error = {0};
    struct stat status;
    if (!was_ours && stat(aof->stem, &status) == 0 && S_ISREG(status.st_mode) &&
        !aof_folder_move_aside(folder, aof->stem, &error))
        AOF_LOG(aof, WARNING, "%s is no longer used, but Shoal %s", aof->stem, error.data);
    buffer_free(&error);
    if (folder->aside.text[0])
        AOF_LOG(aof, NOTICE, "The earlier append-only files are set aside in %s",
                folder->aside.text);
    folder->aside.text[0] = '\0';
}

static void note_base(struct aof *aof) {
    const struct aof_rewrite *rewrite = &aof->rewrite;
    pthread_mutex_lock(&aof->lock);
    if (rewrite->logs && rewrite->epoch == aof->epoch) {
        aof->is_attached = true;
        aof->base_id = rewrite->id;
        if (rewrite->number > aof->synced) aof->synced = rewrite->number;
    }
    aof->size = aof->base_size = rewrite->base.length + aof->size - aof->size_at_begin;
    aof->last_duration = clock_steady() - aof->began_at;
    aof->failures = 0;
    aof->retry_at = 0;
    aof_review(aof);
    pthread_mutex_unlock(&aof->lock);
}

static bool publish(struct aof *aof) {
    struct aof_rewrite *rewrite = &aof->rewrite;
    struct aof_path path = aof_base_path(&aof->folder, rewrite->id);
    if (!file_draft_commit(&rewrite->base, path.text))
        return aof_complain(&rewrite->error, "write", path.text);
    struct aof_manifest manifest;
    bool was_ours = aof_folder_read(&aof->folder, &manifest, &rewrite->error) == AOF_FOUND_OURS;
    rewrite->error.length = 0;
    aof_manifest_free(&manifest);
    manifest = (struct aof_manifest){rewrite->id, rewrite->number, rewrite->time};
    if (rewrite->logs) aof_manifest_add(&manifest, rewrite->id, aof->engine->shard_count);
    bool is_published = aof_folder_write(&aof->folder, &manifest, &rewrite->error);
    if (is_published) {
        note_base(aof);
        tidy_up(aof, &manifest, was_ours);
    }
    aof_manifest_free(&manifest);
    return is_published;
}

static void finish(struct snapshot_target *target, bool is_complete) {
    struct aof *aof = owner(target);
    if (aof->rewrite.logs) commit_want_effects(aof->engine, -1);
    if (!is_complete || !is_current(aof) || !publish(aof)) {
        give_up(aof);
        return;
    }
    AOF_LOG(aof, NOTICE, "Background AOF rewrite finished successfully");
    pthread_mutex_lock(&aof->lock);
    end_rewrite(aof);
    pthread_mutex_unlock(&aof->lock);
}

bool aof_create_generation(struct aof *aof, unsigned count, struct aof_generation **generation,
                           struct buffer *error) {
    uint64_t last = aof_folder_last_generation(&aof->folder);
    aof->last_id = (last > aof->last_id ? last : aof->last_id) + 1;
    if (count == 0) return true;
    *generation = aof_generation_open(&aof->folder, aof->last_id, count, true, error);
    if (!*generation) return false;
    pthread_mutex_lock(&aof->lock);
    aof_adopt(aof, *generation);
    pthread_mutex_unlock(&aof->lock);
    return true;
}

/* If the manifest has gone, so have the old files as far as recovery goes. */
static bool extend_manifest(struct aof *aof) {
    struct aof_rewrite *rewrite = &aof->rewrite;
    struct aof_manifest manifest;
    enum aof_finding finding = aof_folder_read(&aof->folder, &manifest, &rewrite->error);
    bool is_usable = finding != AOF_FOUND_ERROR;
    if (finding == AOF_FOUND_OURS) {
        aof_manifest_add(&manifest, rewrite->id, aof->engine->shard_count);
        is_usable = rewrite->is_listed = aof_folder_write(&aof->folder, &manifest, &rewrite->error);
    }
    aof_manifest_free(&manifest);
    return is_usable;
}

static bool prepare_files(struct aof *aof, bool extends, bool syncs_as_it_goes) {
    struct aof_rewrite *rewrite = &aof->rewrite;
    struct aof_folder *folder = &aof->folder;
    char place[PATH_MAX]; /* it may be gone, or `dir` may have changed */
    if (!realpath(aof->folder_name, place) || strcmp(place, folder->path.text) != 0)
        aof_folder_close(folder);
    if (!folder->is_open && !aof_folder_open(folder, aof->folder_name, aof->stem, &rewrite->error))
        return false;
    bool is_created = aof_create_generation(aof, rewrite->logs ? aof->engine->shard_count : 0,
                                            &rewrite->generation, &rewrite->error);
    rewrite->id = aof->last_id;
    if (!is_created) return false;
    /* No manifest names the base until it is whole, so it needs no temporary name. */
    struct aof_path path = aof_base_path(folder, rewrite->id);
    if (!file_draft_open(&rewrite->base, path.text, syncs_as_it_goes))
        return aof_complain(&rewrite->error, "create", path.text);
    return !extends || extend_manifest(aof);
}

void aof_prepare_rewrite(struct aof *aof) {
    struct aof_rewrite *rewrite = &aof->rewrite;
    buffer_free(&rewrite->error);
    *rewrite = (struct aof_rewrite){{begin, write_base, finish, .is_aof_base = true},
                                    .epoch = aof->epoch,
                                    .logs = aof_should_log(aof),
                                    .base.descriptor = -1};
    bool extends = aof->is_attached && !aof_is_broken(aof);
    bool syncs_as_it_goes = aof->settings.syncs_base_as_it_goes;
    aof->phase = AOF_WAITING;
    aof->is_preparing = true;
    aof->is_requested = false;
    aof->began_at = clock_steady();
    aof->rewrites++;
    pthread_mutex_unlock(&aof->lock);
    AOF_LOG(aof, NOTICE, "Background append only file rewriting started");
    if (prepare_files(aof, extends, syncs_as_it_goes)) {
        if (rewrite->logs) commit_want_effects(aof->engine, 1);
        snapshot_request(aof->snapshots, &rewrite->target);
    } else {
        give_up(aof);
    }
    pthread_mutex_lock(&aof->lock);
    aof->is_preparing = false;
    pthread_cond_broadcast(&aof->has_changed);
}
