/* Syncing, and the thread that does whatever may take long and need not hold up replies. */
#include "core/base/clock.h"
#include "persist/aof/state.h"
#include "shards/thread.h"

enum { SYNC_PERIOD = 1000 }; /* milliseconds */

void aof_adopt(struct aof *aof, struct aof_generation *generation) {
    generation->next = aof->generations;
    aof->generations = generation;
}

void aof_retire(struct aof *aof, struct aof_generation *generation) {
    generation->is_retired = aof->has_retired = true;
    pthread_cond_signal(&aof->has_chores);
}

void aof_spoil(struct aof *aof, uint64_t id, int error) {
    if (id <= aof->spoiled_id) return;
    aof->spoiled_id = id;
    aof->spoiling_error = error;
    if (aof_is_broken(aof)) aof->retry_at = 0;
    pthread_cond_signal(&aof->has_chores);
}

bool aof_syncs_are_paused(const struct aof *aof) {
    return aof->settings.pauses_syncs &&
           (aof->phase == AOF_REWRITING || snapshots_are_busy(aof->snapshots));
}

static void unlink_generation(struct aof *aof, const struct aof_generation *generation) {
    struct aof_generation **place = &aof->generations;
    while (*place != generation) place = &(*place)->next;
    *place = generation->next;
}

void aof_sync(struct aof *aof) {
    pthread_mutex_lock(&aof->sync_lock);
    pthread_mutex_lock(&aof->lock);
    uint64_t written = aof->written;
    aof->has_retired = false;
    struct aof_generation *finished = NULL;
    for (struct aof_generation *generation = aof->generations, *next; generation;
         generation = next) {
        next = generation->next;
        bool is_finished = generation->is_retired;
        pthread_mutex_unlock(&aof->lock);
        int error = aof_generation_sync(generation);
        if (error) AOF_LOG(aof, WARNING, "Cannot sync the AOF: %s", strerrordesc_np(error));
        pthread_mutex_lock(&aof->lock);
        /* The kernel may have dropped the pages, and would not say so again. */
        if (error) aof_spoil(aof, generation->id, error);
        if (!is_finished) continue;
        unlink_generation(aof, generation);
        generation->next = finished;
        finished = generation;
    }
    aof->flushed = written;
    aof_review(aof);
    if (finished) {
        pthread_cond_broadcast(&aof->has_changed);
        pthread_cond_signal(&aof->has_chores);
    }
    pthread_mutex_unlock(&aof->lock);
    for (struct aof_generation *next; finished; finished = next) {
        next = finished->next;
        aof_generation_close(finished);
    }
    pthread_mutex_unlock(&aof->sync_lock);
}

static void sync_unlocked(struct aof *aof) {
    int64_t began = clock_steady();
    pthread_mutex_unlock(&aof->lock);
    aof_sync(aof);
    pthread_mutex_lock(&aof->lock);
    aof->delayed_syncs += clock_steady() - began > 2 * (int64_t)SYNC_PERIOD;
}

/* A server that has switched off leaves the folder to others. */
static void release_folder(struct aof *aof) {
    if (aof->settings.is_enabled || aof->generations || aof->is_loading || aof->phase != AOF_IDLE)
        return;
    aof_folder_close(&aof->folder);
}

void *aof_run_keeper(void *context) {
    struct aof *aof = context;
    int64_t sync_at = 0;
    pthread_mutex_lock(&aof->lock);
    while (!aof->is_closing) {
        int64_t now = clock_steady();
        bool syncs = aof->settings.policy != AOF_SYNC_NEVER;
        bool is_unsynced = syncs && aof->flushed < aof->written;
        bool may_rewrite = aof->phase == AOF_IDLE && aof_needs_rewrite(aof);
        if (may_rewrite && now >= aof->retry_at) {
            aof_prepare_rewrite(aof);
        } else if (aof->has_retired) {
            sync_unlocked(aof);
        } else if (is_unsynced && now >= sync_at) {
            sync_at = now + SYNC_PERIOD;
            if (!aof_syncs_are_paused(aof)) sync_unlocked(aof);
        } else {
            release_folder(aof);
            int64_t time = is_unsynced ? sync_at : INT64_MAX;
            if (may_rewrite && aof->retry_at < time) time = aof->retry_at;
            aof->keeper_awaits_writes = syncs && !is_unsynced;
            thread_wait_until(&aof->has_chores, &aof->lock, time);
            aof->keeper_awaits_writes = false;
        }
    }
    pthread_mutex_unlock(&aof->lock);
    return NULL;
}
