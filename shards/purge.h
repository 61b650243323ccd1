/* When a shard returns empty pages to the system: after a delay, at once while they take the
 * process well beyond `maxmemory`, and for MEMORY PURGE. The slices of defrag.h do the work. Only
 * the shard's holder. */
#pragma once

#include "core/base/memory.h"

/* A shard's own. Zeroed, it has nothing planned. */
struct purge {
    int64_t time;     /* when it is to begin, or 0 */
    bool is_thorough; /* malloc is to return its free memory too */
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
