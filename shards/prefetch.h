/* Loads what the coming jobs of a part will read, so that their cache misses overlap. Only the
 * thread that runs the part may use it. */
#pragma once

#include "shards/engine.h"

enum {
    /* Keys in a step. More at once overflow the processor's queue of misses, which drops them. */
    PREFETCH_GROUP = 4,
    PREFETCH_FIRST_GROUP = 12, /* there are no jobs yet to fill the wait */
    PREFETCH_MOST_FOLLOWED = PREFETCH_FIRST_GROUP + 4 * PREFETCH_GROUP,
};

struct prefetcher {
    struct keyspace *const *keyspaces;
    const struct part *part;
    /* Counts of the part's keys, which run on past its end. */
    size_t hashed, begun, looked_up;
    size_t lead; /* how far `looked_up` must be ahead of the job that runs */
    /* Those that need more steps. */
    size_t followed_count;
    struct followed_key {
        const struct job_key *key;
        int stage; /* the next for its hook, or -1 if its entry is not found yet */
    } followed[PREFETCH_MOST_FOLLOWED];
};

void prefetch_start(struct prefetcher *prefetcher, const struct engine *engine,
                    const struct part *part);
void prefetch_advance(struct prefetcher *prefetcher);

/* Call before each job. */
static inline void prefetch_for(struct prefetcher *prefetcher, const struct job *job) {
    while (prefetcher->looked_up < job->keys_end + prefetcher->lead) prefetch_advance(prefetcher);
}
