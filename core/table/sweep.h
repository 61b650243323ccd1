/* Defragments a table (see memory.h). One thread at a time. */
#pragma once

#include "core/base/memory.h"
#include "core/table/table.h"

enum { TABLE_SWEEP_BUCKETS = 8 };

/* Sweeps that many buckets at most, from `cursor` on, and with the first of a segment the table's
 * own blocks. Returns the next cursor: a sweep starts and ends at 0. One that the table's growing
 * or shrinking interrupts may miss some items, or meet them twice.
 *
 * `move` returns where an item is afterwards, and must not change the table. If it is NULL the
 * items are left alone. */
uint64_t table_sweep(struct table *table, uint64_t cursor, struct memory_sweep *sweep,
                     void *(*move)(void *context, void *item), void *context);
