/* Loading the append-only file at the start, and going on from where it ends. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>
#include <unistd.h>

#include "persist/aof/history.h"
#include "persist/aof/redis_files.h"
#include "persist/aof/state.h"
#include "persist/feed.h"

enum { PROGRESS_STEP = 1024 * 1024, ERRORS_LOGGED = 10 };

struct recovery {
    struct load_source base; /* first, so that its callback finds the rest */
    int base_descriptor;
    struct aof *aof;
    struct loader *loader;
    struct buffer *error;
    bool allows_torn_tail, allows_failures;
    struct aof_manifest manifest;
    struct aof_history history;
    uint64_t size, failed_commands;
    struct aof_generation *generation;
};

static uint64_t size_of(const char *path) {
    struct stat status;
    return stat(path, &status) == 0 ? (uint64_t)status.st_size : 0;
}

static uint64_t listed_size(const struct aof_folder *folder, const struct aof_manifest *manifest) {
    struct aof_path path = aof_base_path(folder, manifest->base);
    uint64_t size = size_of(path.text);
    for (size_t i = 0; i < aof_manifest_count(manifest); i++) {
        const struct aof_listing *listing = &aof_manifest_listings(manifest)[i];
        for (unsigned shard = 0; shard < listing->segments; shard++) {
            path = aof_segment_path(folder, listing->generation, shard);
            size += size_of(path.text);
        }
    }
    return size;
}

static void set_loading(struct aof *aof) {
    pthread_mutex_lock(&aof->lock);
    aof->is_loading = true;
    aof_start_threads(aof);
    pthread_mutex_unlock(&aof->lock);
}

enum aof_contents aof_open(struct aof *aof, uint64_t *size, struct buffer *error) {
    set_loading(aof);
    if (!aof->folder.is_open && !aof_folder_open(&aof->folder, aof->folder_name, aof->stem, error))
        return AOF_IS_UNUSABLE;
    struct aof_manifest manifest;
    struct redis_files files = {aof->folder_name, aof->stem};
    enum aof_finding finding = aof_folder_read(&aof->folder, &manifest, error);
    *size =
        finding == AOF_FOUND_OURS ? listed_size(&aof->folder, &manifest) : redis_files_size(&files);
    aof_manifest_free(&manifest);
    if (finding == AOF_FOUND_ERROR) {
        buffer_format(error, ". Restore the manifest from a backup");
        return AOF_IS_UNUSABLE;
    }
    if (finding != AOF_FOUND_NOTHING || redis_files_exist(&files)) return AOF_HOLDS_DATA;
    if (aof_folder_last_generation(&aof->folder))
        AOF_LOG(aof, WARNING, "%s has no manifest, so its files are not loaded",
                aof->folder.path.text);
    return AOF_HOLDS_NOTHING;
}

static ssize_t read_base(struct load_source *source, void *target, size_t size) {
    return read(((struct recovery *)source)->base_descriptor, target, size);
}

static bool load_base(struct recovery *recovery) {
    struct aof_path path = aof_base_path(&recovery->aof->folder, recovery->manifest.base);
    struct buffer cause = {0};
    recovery->base_descriptor = open(path.text, O_RDONLY | O_CLOEXEC);
    if (recovery->base_descriptor < 0) {
        buffer_format(&cause, "%s", strerrordesc_np(errno));
    } else {
        load_rdb(recovery->loader, &recovery->base, &cause);
        close(recovery->base_descriptor);
    }
    if (cause.length)
        buffer_format(recovery->error, "the base %s: %s. Restore it from a backup", path.text,
                      cause.data);
    buffer_free(&cause);
    buffer_free(&recovery->base.rest);
    return recovery->error->length == 0;
}

/* A command that this server cannot run at all would leave the data silently different. */
static void note_error(void *context, uint64_t command, struct bytes error) {
    struct recovery *recovery = context;
    (void)command;
    if (error.length && error.data[0] == '-')
        error = (struct bytes){error.data + 1, error.length - 1};
    const char *remedy = recovery->allows_failures ? NULL : AOF_ALLOW_FAILURES;
    if (bytes_starts_with(error, BYTES("ERR DB index is out of range")))
        remedy = "Raise 'databases'";
    if (bytes_starts_with(error, BYTES("ERR unknown command")))
        remedy = "Use the release that wrote it";
    if (remedy && recovery->error->length == 0)
        buffer_format(recovery->error, "a command in %s cannot be run: %.*s. %s",
                      recovery->aof->folder.path.text, BYTES_SHOWN(error, 200), remedy);
    else if (!remedy && recovery->failed_commands++ < ERRORS_LOGGED)
        AOF_LOG(recovery->aof, WARNING, "A command in the AOF failed: %.*s",
                BYTES_SHOWN(error, 200));
}

static bool replay(struct recovery *recovery) {
    struct feed *feed = feed_open(loader_reactors(recovery->loader), note_error, recovery);
    if (!feed) return aof_complain(recovery->error, "replay", recovery->aof->folder.path.text);
    struct buffer select = {0};
    unsigned database = 0;
    uint64_t progress = 0;
    bool is_fed = true;
    for (struct effect effect; is_fed && aof_reader_next(&recovery->history.reader, &effect);) {
        select.length = 0;
        is_fed = (!aof_append_select(&select, &database, &effect) ||
                  feed_write(feed, buffer_bytes(&select), 1)) &&
                 feed_write(feed, effect.command, 1);
        if ((progress += effect.command.length) < PROGRESS_STEP) continue;
        loader_note_progress(recovery->loader, progress);
        progress = 0;
        is_fed &= !loader_is_cancelled(recovery->loader) && recovery->error->length == 0;
    }
    if (!(is_fed && feed_finish(feed)) && recovery->error->length == 0)
        buffer_format(recovery->error, "the replay of %s was cut off",
                      recovery->aof->folder.path.text);
    feed_close(feed);
    buffer_free(&select);
    return recovery->error->length == 0;
}

static bool settle_end(struct recovery *recovery) {
    struct aof_history *history = &recovery->history;
    const char *folder = history->folder->path.text;
    if (history->reader.end == AOF_WHOLE) return true;
    struct buffer end = {0};
    aof_history_describe_end(history, &end);
    if (history->reader.end == AOF_DAMAGED)
        buffer_format(recovery->error,
                      "the AOF is damaged in %s. Restore it from a backup, or give up all that "
                      "follows with: shoal-check --cut-at-damage %s",
                      end.data, folder);
    else if (!recovery->allows_torn_tail)
        buffer_format(recovery->error,
                      "the AOF has a torn tail in %s. Set 'aof-load-truncated yes', or run: "
                      "shoal-check --fix %s",
                      end.data, folder);
    else if (aof_history_cut(history, recovery->error))
        AOF_LOG(recovery->aof, WARNING, "The AOF had a torn tail in %s. They are set aside in %s",
                end.data, history->folder->aside.text);
    buffer_free(&end);
    return recovery->error->length == 0;
}

/* After a crash of the process alone, what was read may not be on disk yet: opening a generation
 * syncs it. Empty ones are dropped, but for the last if it can be appended to. */
static bool open_generations(struct recovery *recovery, struct aof_manifest *kept) {
    struct aof *aof = recovery->aof;
    const struct aof_source *source = recovery->history.sources;
    size_t count = aof_manifest_count(&recovery->manifest);
    for (size_t i = 0; i < count; i++) {
        const struct aof_listing *listing = &aof_manifest_listings(&recovery->manifest)[i];
        bool goes_on = i + 1 == count && listing->segments == aof->engine->shard_count &&
                       listing->generation > aof->spoiled_id;
        bool is_needed = goes_on;
        for (unsigned shard = 0; shard < listing->segments; shard++)
            is_needed |= source++->kept > sizeof(struct aof_segment_header);
        if (listing->generation > aof->last_id) aof->last_id = listing->generation;
        if (!is_needed) continue;
        aof_manifest_add(kept, listing->generation, listing->segments);
        struct aof_generation *generation = aof_generation_open(
            &aof->folder, listing->generation, listing->segments, false, recovery->error);
        if (!generation) return false;
        if (!goes_on) {
            aof_generation_close(generation);
            continue;
        }
        pthread_mutex_lock(&aof->lock);
        aof_adopt(aof, recovery->generation = generation);
        pthread_mutex_unlock(&aof->lock);
    }
    return true;
}

static void attach(void *context, struct call *call) {
    const struct recovery *recovery = context;
    struct aof *aof = recovery->aof;
    (void)call;
    pthread_mutex_lock(&aof->lock);
    bool is_wanted = aof_should_log(aof);
    uint64_t number = recovery->history.reader.number;
    /* Numbers must neither go back nor leave a gap, so anything else takes a rewrite. */
    aof->is_attached = is_wanted && number >= aof->last_number;
    if (aof->is_attached) {
        aof->last_number = aof->synced = number;
        aof->base_id = recovery->generation->id;
        aof->size = aof->base_size = recovery->size;
    } else {
        aof_retire(aof, recovery->generation);
    }
    bool is_attached = aof->is_attached;
    pthread_mutex_unlock(&aof->lock);
    if (is_attached) aof_switch(aof, recovery->generation);
}

static void begin_logging(struct recovery *recovery) {
    struct engine *engine = recovery->aof->engine;
    commit_want_effects(engine, 1);
    task_run(engine, attach, recovery);
    commit_want_effects(engine, -1);
}

static bool go_on(struct recovery *recovery) {
    struct aof *aof = recovery->aof;
    const struct aof_manifest *old = &recovery->manifest;
    struct aof_manifest kept = {old->base, old->base_number, old->base_time};
    bool is_ready = open_generations(recovery, &kept);
    bool is_changed = aof_manifest_count(&kept) != aof_manifest_count(old);
    if (is_ready && !recovery->generation) {
        unsigned count = aof->engine->shard_count;
        is_changed = true;
        is_ready = aof_create_generation(aof, count, &recovery->generation, recovery->error);
        aof_manifest_add(&kept, aof->last_id, count);
    }
    is_ready = is_ready && (!is_changed || aof_folder_write(&aof->folder, &kept, recovery->error));
    if (is_ready) {
        aof->folder.aside.text[0] = '\0';
        aof_folder_tidy(&aof->folder, &kept, AOF_DELETE_SUPERSEDED);
        if (aof->folder.aside.text[0])
            AOF_LOG(aof, WARNING, "Files that the manifest does not list are set aside in %s",
                    aof->folder.aside.text);
        aof->folder.aside.text[0] = '\0';
        recovery->size = listed_size(&aof->folder, &kept);
        begin_logging(recovery);
    }
    aof_manifest_free(&kept);
    return is_ready;
}

static bool recover(struct recovery *recovery) {
    bool is_recovered = aof_history_open(&recovery->history, &recovery->aof->folder,
                                         &recovery->manifest, recovery->error) &&
                        load_base(recovery) && replay(recovery) && settle_end(recovery) &&
                        go_on(recovery);
    aof_history_close(&recovery->history);
    return is_recovered;
}

/* With the lock held. Rewrites until the files hold the data, or one fails. */
static bool convert(struct aof *aof, struct buffer *error) {
    aof->failures = 0;
    while (aof_should_log(aof) && !aof->is_attached && !aof->failures && !aof->is_stopping) {
        uint64_t attempts = aof->attempts;
        aof->is_requested = true;
        aof->retry_at = 0;
        pthread_cond_signal(&aof->has_chores);
        while (aof->attempts == attempts && !aof->is_stopping &&
               (aof->is_requested || aof->phase != AOF_IDLE))
            pthread_cond_wait(&aof->has_changed, &aof->lock);
    }
    if (aof->failures || aof->is_stopping)
        buffer_format(error, "the AOF could not be created: %s",
                      aof->failures ? aof->rewrite.error.data : "the server is stopping");
    return error->length == 0;
}

bool aof_load(struct aof *aof, struct loader *loader, struct buffer *error) {
    struct recovery recovery = {
        {read_base, .keeps_expired_keys = true}, .aof = aof, .loader = loader, .error = error};
    pthread_mutex_lock(&aof->lock);
    recovery.allows_torn_tail = aof->settings.allows_torn_tail;
    recovery.allows_failures = aof->settings.allows_failures;
    pthread_mutex_unlock(&aof->lock);
    struct redis_files files = {aof->folder_name, aof->stem, recovery.allows_torn_tail,
                                recovery.allows_failures};
    enum aof_finding finding = aof_folder_read(&aof->folder, &recovery.manifest, error);
    bool is_loaded = finding == AOF_FOUND_OURS
                         ? recover(&recovery)
                         : finding != AOF_FOUND_ERROR && (!redis_files_exist(&files) ||
                                                          redis_files_load(loader, &files, error));
    aof_manifest_free(&recovery.manifest);
    pthread_mutex_lock(&aof->lock);
    is_loaded = is_loaded && convert(aof, error);
    /* After a failure nothing may be rewritten, as the data is only a part of the files. */
    aof->is_loading = !is_loaded;
    pthread_cond_signal(&aof->has_chores);
    pthread_mutex_unlock(&aof->lock);
    return is_loaded;
}

static void stop_logging(void *context, struct call *call) {
    struct aof *aof = context;
    (void)call;
    pthread_mutex_lock(&aof->lock);
    aof->is_requested = false;
    aof_detach(aof);
    pthread_mutex_unlock(&aof->lock);
    aof_switch(aof, NULL);
}

void aof_unload(struct aof *aof) {
    set_loading(aof);
    task_run(aof->engine, stop_logging, aof);
    pthread_mutex_lock(&aof->lock);
    while (!aof->is_stopping && (aof->generations || aof->phase != AOF_IDLE))
        pthread_cond_wait(&aof->has_changed, &aof->lock);
    pthread_mutex_unlock(&aof->lock);
}
