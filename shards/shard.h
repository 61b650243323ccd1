/* Some of the slots, and the right to touch their keys. A shard is held by one thread at a time,
 * and only while that thread runs one batch on it: its own reactor, or another that borrows it
 * rather than wake that one. Any thread may call these. */
#pragma once

#include "core/keyspace/keyspace.h"
#include "shards/engine.h"

/* Posts a task, once: at `time`, or at `time_if_changed` if keyspace.changes has reached `changes`.
 * Whoever holds the shard may set it. */
struct shard_alarm {
    struct task *task; /* NULL while it is off */
    uint64_t changes;
    int64_t time, time_if_changed;
};

struct shard {
    /* Read by other threads. */
    _Alignas(MEMORY_LINE) _Atomic uint64_t state;
    _Atomic int64_t upkeep_time;     /* when it next needs a ticket for its own work */
    _Atomic uint64_t eviction_score; /* see budget.c */
    _Atomic uint64_t shown_turnover;
    atomic_bool is_asked;

    /* The holder's. */
    _Alignas(MEMORY_LINE) struct keyspace keyspace;
    struct engine *engine;
    unsigned index;
    uint64_t cursor; /* the first ticket that it has not passed */
    uint64_t batches_run, batches_borrowed, times_lent;
    int64_t survey_time, refresh_time; /* see budget.c */
    uint64_t evicted_before, turnover;
    bool has_more_to_evict;
    struct buffer stalled; /* of struct observed *: see blocking.h */
    unsigned refreshed, chief_rival, next_rival;
    struct aging aging;
    struct shard_alarm alarm;
    struct defrag_share defrag;
    uint64_t captured_at; /* by the stopwatch: the end of the last slice of a snapshot */
};

void shard_init(struct shard *shard, struct engine *engine, unsigned index, uint64_t seed);

/* Completes the batch's sets of shards, and counts them. */
void shard_prepare(const struct engine *engine, struct batch *batch);

/* Publishes the origin's batch, and adds the shards in it to the origin's errands. */
void shard_submit(struct origin *origin, struct batch *batch);

/* Whether every shard has finished the batch, so that it is its origin's again. */
bool shard_batch_is_finished(struct batch *batch);

/* Whether it has a batch waiting and nobody holds it. */
bool shard_is_runnable(struct shard *shard);

/* Runs the shard's next batch on the thread of `runner`, if it is runnable. Shards that are then
 * left runnable become the runner's errands. Returns false if the runner must not run it just now.
 */
bool shard_serve(struct shard *shard, struct origin *runner);
