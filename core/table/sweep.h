/* Defragments a table (see memory.h). One thread at a time. */
#pragma once

#include "core/base/memory.h"
#include "core/table/table.h"

enum { TABLE_SWEEP_BUCKETS = 8 };

/* For items that may point to other blocks. Reading an item is most of the cost of a sweep, so
 * `must_read` is asked about each beforehand. Neither may change the table. */
struct table_sweeper {
    bool (*must_read)(struct table_sweeper *sweeper, const void *item, bool moves);
    void (*read)(struct table_sweeper *sweeper, void *item, bool has_moved);
};

/* Sweeps the items of that many buckets at most, from `cursor` on, and with the first of a segment
 * the table's own blocks. Returns the next cursor: a sweep starts and ends at 0. One that the
 * table's growing or shrinking interrupts may miss some items, or meet them twice. `sweeper` may be
 * NULL. */
uint64_t table_sweep(struct table *table, uint64_t cursor, struct memory_sweep *sweep,
                     struct table_sweeper *sweeper);

/* The same for a whole segment of an undivided table, but the items stay where they are. */
uint64_t table_sweep_segment(struct table *table, uint64_t cursor, struct memory_sweep *sweep);
