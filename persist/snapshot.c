/* Who gets the next snapshot, and the thread that writes it. The parts are in snapshot/: each shard
 * walks its keys (walk.c, value.c) into a queue (queue.c), which the thread empties (output.c). */
#include "persist/snapshot.h"

#include <stdlib.h>

#include "core/scripting/scripts.h"
#include "persist/rdb/write.h"
#include "persist/snapshot/output.h"
#include "persist/snapshot/walk.h"
#include "shards/budget.h"
#include "shards/thread.h"
#include "shards/upkeep.h"

enum { KIB = 1024, QUEUE_LIMIT = 8 * KIB * KIB };

static const struct snapshot_sizes sizes = {
    .step = 16 * KIB, .large = 64 * KIB, .chunk = 112 * KIB, .piece = 112 * KIB};

struct snapshots {
    struct task starter;
    struct engine *engine;
    struct snapshot_queue queue;
    struct snapshot_walks *walks;
    bool has_checksum;
    pthread_t writer;
    void (*prepare)(bool is_aof_base);
    _Atomic uint64_t written_now; /* it orders nothing */

    pthread_mutex_t starting; /* held while a target begins, which may itself make a request */
    pthread_mutex_t lock;     /* for the rest */
    pthread_cond_t changed;
    struct snapshot_target *current, *waiting;
    bool is_stopping;
};

static void wake_shards(void *context) {
    struct engine *engine = context;
    for (unsigned i = 0; i < engine->shard_count; i++) upkeep_ask(&engine->shards[i]);
}

static void throttle(void *engine, bool is_throttled) {
    engine_throttle(engine, THROTTLE_FOR_SNAPSHOT, is_throttled);
}

/* Writes all that goes before the keys. Returns false if the target withdraws. */
static bool write_preface(struct snapshots *snapshots, struct snapshot_target *target,
                          struct call *call, struct buffer *preface) {
    struct buffer aux = {0};
    bool is_wanted = target->begin(target, call, &aux);
    if (is_wanted) {
        const struct scripts *scripts = snapshots->engine->scripts;
        rdb_write_header(preface, call->now, (uint64_t)budget_used(snapshots->engine));
        buffer_append(preface, buffer_bytes(&aux));
        for (size_t i = 0; i < libraries_count(scripts); i++)
            rdb_write_function(preface, libraries_source(scripts, i));
    }
    buffer_free(&aux);
    return is_wanted;
}

/* The caller holds `starting`, and none is under way. Returns false if the target withdraws. */
static bool begin(struct snapshots *snapshots, struct snapshot_target *target, struct call *call) {
    struct buffer preface = {0};
    if (!write_preface(snapshots, target, call, &preface)) return false;
    snapshot_queue_reopen(&snapshots->queue);
    snapshot_queue_push(&snapshots->queue, &preface);
    snapshot_walks_begin(snapshots->walks, call->now);
    pthread_mutex_lock(&snapshots->lock);
    snapshots->current = target;
    pthread_cond_signal(&snapshots->changed);
    pthread_mutex_unlock(&snapshots->lock);
    return true;
}

static bool is_free(const struct snapshots *snapshots) {
    return !snapshots->current && !snapshots->is_stopping;
}

static struct snapshot_target *take_waiting(struct snapshots *snapshots) {
    pthread_mutex_lock(&snapshots->lock);
    struct snapshot_target *target = is_free(snapshots) ? snapshots->waiting : NULL;
    if (target) snapshots->waiting = target->next;
    pthread_mutex_unlock(&snapshots->lock);
    return target;
}

static void begin_next(struct task *task, struct call *call) {
    struct snapshots *snapshots = (struct snapshots *)task;
    pthread_mutex_lock(&snapshots->starting);
    for (struct snapshot_target *target; (target = take_waiting(snapshots));)
        if (begin(snapshots, target, call)) break;
    pthread_mutex_unlock(&snapshots->starting);
}

void snapshot_request(struct snapshots *snapshots, struct snapshot_target *target) {
    pthread_mutex_lock(&snapshots->lock);
    struct snapshot_target **place = &snapshots->waiting;
    while (*place && *place != target) place = &(*place)->next;
    if (!*place && !snapshots->is_stopping) {
        target->next = NULL;
        *place = target;
    }
    if (is_free(snapshots)) task_post(snapshots->engine, &snapshots->starter);
    pthread_mutex_unlock(&snapshots->lock);
}

bool snapshots_are_busy(struct snapshots *snapshots) {
    pthread_mutex_lock(&snapshots->lock);
    bool is_busy = snapshots->current != NULL;
    pthread_mutex_unlock(&snapshots->lock);
    return is_busy;
}

bool snapshot_begin_now(struct snapshots *snapshots, struct snapshot_target *target,
                        struct call *call) {
    pthread_mutex_lock(&snapshots->starting);
    pthread_mutex_lock(&snapshots->lock);
    bool may_begin = is_free(snapshots);
    pthread_mutex_unlock(&snapshots->lock);
    if (may_begin) begin(snapshots, target, call);
    pthread_mutex_unlock(&snapshots->starting);
    return may_begin;
}

/* Returns whether it is complete. Either way the walks have ended, unless the server is stopping.
 */
static bool write_chunks(struct snapshots *snapshots, struct snapshot_target *target) {
    struct snapshot_queue *queue = &snapshots->queue;
    struct snapshot_output output = {target, snapshots->has_checksum};
    for (struct snapshot_chunk *chunk; (chunk = snapshot_queue_take(queue, true));) {
        if (!snapshot_output_take(&output, chunk)) snapshot_queue_cancel(queue);
        snapshot_chunk_free(chunk);
    }
    bool is_complete = !snapshot_queue_is_cancelled(queue) && snapshot_output_end(&output);
    if (output.spool_error)
        snapshots->engine->host.log(LOG_LEVEL_WARNING,
                                    "Cannot keep part of a snapshot in a temporary file: %s",
                                    strerrordesc_np(output.spool_error));
    snapshot_output_free(&output);
    return is_complete;
}

static void *run_writer(void *context) {
    struct snapshots *snapshots = context;
    pthread_mutex_lock(&snapshots->lock);
    for (;;) {
        while (is_free(snapshots)) pthread_cond_wait(&snapshots->changed, &snapshots->lock);
        struct snapshot_target *target = snapshots->current;
        if (!target) break;
        pthread_mutex_unlock(&snapshots->lock);
        if (snapshots->prepare) snapshots->prepare(target->is_aof_base);
        bool is_complete = write_chunks(snapshots, target);

        /* Before `finish`, so that whoever hears of the end can begin another. */
        pthread_mutex_lock(&snapshots->lock);
        snapshots->current = NULL;
        pthread_mutex_unlock(&snapshots->lock);
        target->finish(target, is_complete);
        pthread_mutex_lock(&snapshots->lock);
        if (snapshots->waiting && is_free(snapshots))
            task_post(snapshots->engine, &snapshots->starter);
    }
    pthread_mutex_unlock(&snapshots->lock);
    return NULL;
}

static bool write_table(struct snapshots *snapshots, struct snapshot_output *output,
                        struct buffer *chunk, const struct table *table, const struct call *call) {
    struct table_iterator iterator = {.table = table};
    for (const struct entry *entry; (entry = table_next(&iterator));) {
        struct rdb_writer writer;
        bool is_whole = rdb_writer_begin(&writer, chunk, entry, call->config, call->now);
        do {
            is_whole = is_whole || rdb_writer_step(&writer, chunk, sizes.chunk);
            if (chunk->length < sizes.chunk) continue;
            if (!snapshot_output_write(output, buffer_bytes(chunk))) {
                if (!is_whole) rdb_writer_abandon(&writer);
                return false;
            }
            atomic_fetch_add(&snapshots->written_now, chunk->length);
            chunk->length = 0;
        } while (!is_whole);
    }
    return true;
}

void snapshot_write_now(struct snapshots *snapshots, struct snapshot_target *target,
                        struct call *call) {
    const struct engine *engine = snapshots->engine;
    struct buffer chunk = {0};
    if (!write_preface(snapshots, target, call, &chunk)) return;
    struct snapshot_output output = {target, snapshots->has_checksum};
    bool is_written = true;
    for (unsigned database = 0; database < call->config->databases; database++) {
        for (unsigned shard = 0; is_written && shard < engine->shard_count; shard++) {
            const struct table *table = &engine->keyspaces[shard]->databases[database]->table;
            if (table->count) rdb_write_select(&chunk, database);
            is_written = write_table(snapshots, &output, &chunk, table, call);
        }
    }
    is_written = is_written && snapshot_output_write(&output, buffer_bytes(&chunk)) &&
                 snapshot_output_end(&output);
    buffer_free(&chunk);
    target->finish(target, is_written);
}

uint64_t snapshots_written_now(const struct snapshots *snapshots) {
    return atomic_load(&snapshots->written_now);
}

void snapshots_on_writing(struct snapshots *snapshots, void (*prepare)(bool is_aof_base)) {
    snapshots->prepare = prepare;
}

struct snapshots *snapshots_start(struct engine *engine) {
    struct snapshots *snapshots = memory_reallocate_uncounted(NULL, sizeof *snapshots);
    *snapshots = (struct snapshots){
        .starter = {begin_next}, .engine = engine, .has_checksum = engine->config->rdbchecksum};
    snapshot_queue_init(&snapshots->queue,
                        &(struct snapshot_queue_setup){QUEUE_LIMIT, engine, wake_shards, throttle});
    snapshots->walks = snapshot_walks_create(engine->keyspaces, engine->shard_count,
                                             &snapshots->queue, sizes, &engine->used_memory);
    pthread_mutex_init(&snapshots->starting, NULL);
    pthread_mutex_init(&snapshots->lock, NULL);
    pthread_cond_init(&snapshots->changed, NULL);
    CHECK(thread_start(&snapshots->writer, "snapshot", run_writer, snapshots) == 0);
    return snapshots;
}

void snapshots_stop(struct snapshots *snapshots) {
    pthread_mutex_lock(&snapshots->starting);
    pthread_mutex_lock(&snapshots->lock);
    snapshots->is_stopping = true;
    struct snapshot_target *waiting = snapshots->waiting;
    snapshots->waiting = NULL;
    pthread_cond_signal(&snapshots->changed);
    pthread_mutex_unlock(&snapshots->lock);
    pthread_mutex_unlock(&snapshots->starting);
    snapshot_queue_close(&snapshots->queue);
    pthread_join(snapshots->writer, NULL);
    for (struct snapshot_target *next; waiting; waiting = next) {
        next = waiting->next;
        waiting->finish(waiting, false);
    }
}

void snapshots_free(struct snapshots *snapshots) {
    snapshot_walks_free(snapshots->walks);
    snapshot_queue_free(&snapshots->queue);
    pthread_cond_destroy(&snapshots->changed);
    pthread_mutex_destroy(&snapshots->lock);
    pthread_mutex_destroy(&snapshots->starting);
    free(snapshots);
}
