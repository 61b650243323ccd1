/* When free memory goes back to the system.
 *
 * A shard returns empty pages after a delay, at once while they take the process well beyond
 * `maxmemory`, and for MEMORY PURGE. The slices of defrag.h do that work, with the shard held.
 *
 * Only for MEMORY PURGE, each reactor also returns the buffers that it keeps for reuse. */
#pragma once

#include "core/base/memory.h"

struct loop;
struct origin;

/* A shard's own. Zeroed, it has nothing planned. */
struct purge {
    int64_t time; /* when it is to begin, or 0 */
};

/* A reactor's own, which MEMORY PURGE sets while that is held. Zeroed, it has nothing to do. */
struct reactor_purge {
    enum { PURGE_OVER, PURGE_ASKED, PURGE_FREEING, PURGE_WAITING, PURGE_SCRUBBING } stage;
    uint64_t last_batch; /* of those that were under way as it began */
    unsigned cursor;     /* for loop_trim */
    struct memory_scrub scrub;
};

/* The least waste that is worth work under `limit`, which is `maxmemory` or 0. */
int64_t purge_margin(int64_t limit, struct memory_totals totals);

/* Sets its time, if there are empty pages and it has none. */
void purge_plan(struct purge *purge, struct memory_totals totals, int64_t now);

/* Whether the empty pages cannot wait for that. */
bool purge_is_urgent(int64_t limit, struct memory_totals totals);

static inline bool purge_is_due(const struct purge *purge, int64_t now) {
    return purge->time && purge->time <= now;
}

/* Returns one page. If none is left, it ends the purge and returns false. */
bool purge_step(struct purge *purge);

/* A slice of a reactor's purge: on its thread, at the end of a turn that is not inside a script.
 * Returns whether it needs another turn at once. If it waits for anything else, it is woken. */
bool purge_reactor(struct origin *origin, struct loop *loop);
