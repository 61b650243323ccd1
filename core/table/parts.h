/* The parts of a divided table (see table_divide). Private to core/table/, though lookups inline
 * it. One thread at a time. */
#pragma once

#include "core/base/random.h"
#include "core/table/segment.h"

/* The top bits of a hash name its group. A scan's cursor is a part, and then the top bits of a
 * position in it. */
enum { TABLE_GROUP_BITS = 14, PART_CURSOR_BITS = 32 - TABLE_GROUP_BITS };

struct table_parts {
    uint32_t count;
    uint64_t reciprocal; /* of the stride, in units of 2^-32 */
    struct table *tables;
    /* A Fenwick tree over the parts' numbers of buckets, for fair sampling and for skipping empty
     * parts. It changes only when a segment is replaced. */
    uint32_t *sums;
    uint64_t bucket_count;
    /* For a part of one segment, the address of its buckets above their count in 16 bits; else 0.
     * Going through the part, its directory and its segment would cost three more cache misses. */
    uint64_t runs[];
};

static inline size_t parts_index(const struct table_parts *parts, uint64_t hash) {
    return (hash >> (64 - TABLE_GROUP_BITS)) * parts->reciprocal >> 32;
}

struct table_parts *parts_create(const struct table *whole);
void parts_free(struct table_parts *parts);

/* After a part that had this many buckets has changed. */
void parts_note_change(struct table_parts *parts, size_t index, uint32_t old_bucket_count);

/* The first part from this one on that has items; `count` if there is none. */
size_t parts_next(const struct table_parts *parts, size_t index);

/* A part's chance is its share of the buckets, of which there must be some. */
const struct table *parts_draw(const struct table_parts *parts, struct random *random);
