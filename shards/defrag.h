/* When and how hard the shards defragment memory, as part of their upkeep. Their slices also serve
 * purge.h. Functions that take a shard need it held; those that take the engine need them all.
 *
 * Pages hold the blocks of every shard, so all take part in a *pass*. The shard that finds one due
 * chooses the pages to drain, each shard sweeps its keyspace, and the last to finish ends it. */
#pragma once

#include <stdatomic.h>

#include "core/keyspace/sweep.h"
#include "shards/purge.h"

struct batch;
struct engine;
struct shard;

/* Zeroed, no pass is under way. See defrag.c for the atomics. */
struct defrag {
    _Alignas(MEMORY_LINE) atomic_bool is_running;
    _Atomic uint64_t pass;
    _Atomic int64_t stuck;           /* drainable bytes that the last pass could not drain */
    _Atomic int64_t least_allocated; /* since the last pass began, roughly */
    _Atomic int64_t ended_at;

    /* Set by the shards that begin and end a pass. */
    int64_t began_at, milliseconds; /* the latter, of all that have ended */
    int64_t allocated;              /* at its beginning */
    int64_t baseline;               /* what the pages that are not draining may hold then */

    _Alignas(MEMORY_LINE) atomic_uint sweepers;
    _Atomic uint64_t swept; /* bytes */
};

/* A shard's part in that. */
struct defrag_share {
    enum { DEFRAG_RESTING, DEFRAG_BEGINNING, DEFRAG_SWEEPING, DEFRAG_ENDING } stage;
    uint64_t pass; /* the last that it joined */
    struct keyspace_sweep sweep;
    int64_t stuck;
    struct purge purge;
    int64_t due;        /* when it next has work, or 0 */
    int64_t credit;     /* nanoseconds that it may work */
    uint64_t stamp;     /* by the stopwatch: when that was last added to */
    uint64_t served_at; /* and when a slice last followed some jobs */
};

/* One slice, if there is anything to do. It sets the shard's `due`. */
void defrag_work(struct shard *shard, const struct batch *batch);

struct defrag_statistics {
    unsigned percent; /* of each shard's time; 0 between passes */
    uint64_t hits, misses, key_hits, key_misses;
    int64_t total_milliseconds, current_milliseconds;
};
struct defrag_statistics defrag_statistics(struct engine *engine, int64_t now);
void defrag_reset_statistics(struct engine *engine);
