/* What the files of the running append-only file share.
 *
 * The hub numbers batches and queues their lists (writer.c). The writer's thread appends them and
 * releases the replies. The keeper's thread (keeper.c) syncs once a second and prepares rewrites,
 * which the snapshot's thread completes (rewrite.c). No file is touched under `lock`. */
#pragma once

#include <pthread.h>

#include "persist/aof/aof.h"
#include "persist/aof/generation.h"
#include "persist/file.h"
#include "shards/engine.h"

/* The words of `appendfsync`. */
enum aof_policy { AOF_SYNC_EVERY_SECOND, AOF_SYNC_ALWAYS, AOF_SYNC_NEVER };

struct aof_settings {
    enum aof_policy policy;
    bool is_enabled, pauses_syncs, syncs_base_as_it_goes, allows_torn_tail, allows_failures;
    uint64_t growth_percent, least_size;
};

/* A list to append; or without one, a change to another generation or to none. */
struct aof_item {
    struct aof_frame frame;
    struct bytes list;
    unsigned shard;
    struct aof_generation *generation;
};

enum aof_phase { AOF_IDLE, AOF_WAITING, AOF_REWRITING };

/* It belongs to whichever thread is carrying the rewrite forward. */
struct aof_rewrite {
    struct snapshot_target target;
    uint64_t epoch, id, number;
    int64_t time;
    bool logs, is_listed, has_begun;
    struct aof_generation *generation; /* until it begins */
    struct file_draft base;
    struct buffer error;
};

struct aof {
    struct engine *engine;
    struct snapshots *snapshots;
    struct aof_replicas *replicas;
    char *folder_name, *stem;
    pthread_t writer, keeper;
    struct task gate_task, poke_task;

    /* The hub's. */
    struct commit_sink sink;
    bool is_sink, is_logging, stops_after_batch;
    uint64_t last_number;

    /* The rewrite's; while `is_loading` the loader's; and otherwise the keeper's. */
    struct aof_folder folder;
    uint64_t last_id;
    struct aof_rewrite rewrite;

    /* Held while syncing or closing generations. It comes before `lock`. */
    pthread_mutex_t sync_lock;

    _Alignas(MEMORY_LINE) pthread_mutex_t lock; /* for all that follows */
    pthread_cond_t has_items, has_chores, has_changed;
    struct buffer items;
    struct aof_settings settings;
    struct aof_generation *generations; /* all that are open, the newest first */
    bool has_threads, has_retired, keeper_awaits_writes;
    bool is_loading, is_replacing, is_stopping, is_closing;

    /* All batches up to `written` have been written, and up to `flushed` synced. But that makes
     * them safe, as `synced` says, only while the manifest leads to them. */
    uint64_t written, flushed, synced;
    uint64_t limit; /* the last that may be written: a shutdown can leave half a script after it */
    uint64_t reported; /* what `synced` was when those who wait were last told */
    uint64_t awaited;  /* the least number that a WAITAOF waits for, or UINT64_MAX */

    /* The manifest's base and generations lead to the present data. Whatever ends that, and so
     * makes a rewrite that is under way useless, begins a new epoch. */
    bool is_attached;
    uint64_t epoch, base_id;

    /* Up to this generation, frames may have been lost, and no more are written. */
    uint64_t spoiled_id;
    int spoiling_error, write_error, shown_error;

    enum aof_phase phase;
    bool is_requested, is_preparing;
    int64_t began_at, retry_at, last_duration; /* of clock_steady */
    uint64_t attempts, rewrites, failures, delayed_syncs;
    uint64_t size, base_size, size_at_begin, unwritten;
};

#define AOF_LOG(aof, level, ...) (aof)->engine->host.log(LOG_LEVEL_##level, __VA_ARGS__)

/* The hub's: the batch at hand and later ones go to this generation, or nowhere. */
void aof_switch(struct aof *aof, struct aof_generation *generation);
uint64_t aof_take(struct commit_sink *sink, const struct batch *batch);

void *aof_run_writer(void *context);
void *aof_run_keeper(void *context);

/* Syncs all that has been written, and closes the generations that are retired. */
void aof_sync(struct aof *aof);

/* Creates the segments of a new generation, or with a count of 0 only gives it its number in
 * `last_id`. For the owner of the folder. */
bool aof_create_generation(struct aof *aof, unsigned count, struct aof_generation **generation,
                           struct buffer *error);

/* The rest need `lock`. */

void aof_start_threads(struct aof *aof);
void aof_detach(struct aof *aof);
void aof_adopt(struct aof *aof, struct aof_generation *generation);
void aof_retire(struct aof *aof, struct aof_generation *generation);
void aof_spoil(struct aof *aof, uint64_t id, int error);
bool aof_syncs_are_paused(const struct aof *aof);
bool aof_needs_rewrite(const struct aof *aof);

/* Draws the consequences of a change: for the gate, for `synced`, and for those who wait. */
void aof_review(struct aof *aof);

/* It lets go of the lock meanwhile. */
void aof_prepare_rewrite(struct aof *aof);

/* Only a rewrite can make the files whole again. */
static inline bool aof_is_broken(const struct aof *aof) {
    return aof->is_attached && aof->spoiled_id >= aof->base_id;
}

static inline bool aof_should_log(const struct aof *aof) {
    return aof->settings.is_enabled && !aof->is_replacing;
}
