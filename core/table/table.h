/* The hash table of the keyspace and of large collections. It holds pointers to items that carry
 * their own keys, at 8 to 11 bytes each. One thread at a time.
 *
 * An item's hash gives it a 32-bit position. The position's top bits choose a segment through a
 * directory (extendible hashing), and the rest choose a home bucket within the segment, in order.
 * A bucket is one cache line: nine tag bytes, compared at once, and nine 48-bit pointers. A full
 * bucket spills into the next. A segment is resized, split or merged alone and holds about 2,000
 * items at most, so no change to the table takes long.
 *
 * Buckets cover ascending ranges of positions whatever the table's size. A scan's cursor is
 * therefore just a position: an item that stays is visited exactly once, however the table
 * grows or shrinks between steps. */
#pragma once

#include "core/base/bytes.h"
#include "core/base/random.h"
#include "core/base/wishes.h"
#include "core/table/parts.h"

/* An item that changes where it lies does both, and is announced before it changes. */
enum { TABLE_ITEM_LEAVES = 1, TABLE_ITEM_ARRIVES = 2 };

struct table_class {
    uint64_t (*hash)(const void *item);
    /* Optional: see table_announce. A snapshot lends a class that has it to a table that it walks.
     */
    void (*watch)(const struct table_class *class, uint64_t hash, const void *item,
                  unsigned change);
};

struct table {
    struct segment **directory; /* NULL while the table is empty */
    /* An odd multiplier from hash to position. Were it the same for all tables, copying one into
     * another would fill a few buckets at a time. */
    uint64_t salt;
    size_t count;
    const struct table_class *class;
    struct deadline_queue *deadlines; /* optional: see deadline.h */
    struct table_parts *parts;        /* of a divided table, which has no directory of its own */
    uint32_t bucket_count;
    uint16_t stride;        /* 0 unless it is divided */
    uint16_t depth;         /* the directory has 2^depth cells */
    uint32_t deepest_count; /* segments with a cell to themselves; in a drain, its place */
};

/* Allocates nothing. A table may be moved by assignment. */
void table_init(struct table *table, const struct table_class *class);

/* Makes an empty table keep the items of each group, which the top TABLE_GROUP_BITS of their hashes
 * name, in a part of their own. All its groups must be equal modulo `stride`. Every function here
 * works on the whole, but from its first item until it is drained it keeps 76 bytes for each part.
 */
void table_divide(struct table *table, unsigned stride);

/* The undivided table in which this hash belongs, to be read only. */
static inline const struct table *table_part(const struct table *table, uint64_t hash) {
    return table->parts ? &table->parts->tables[parts_index(table->parts, hash)] : table;
}

/* The owner of a collection calls this for each change, while the item can be read. */
static inline void table_announce(const struct table *table, uint64_t hash, const void *item,
                                  unsigned change) {
    if (UNLIKELY(table->class->watch)) table->class->watch(table->class, hash, item, change);
}

static inline uint32_t table_position(const struct table *table, uint64_t hash) {
    return (uint32_t)((hash * table->salt) >> 32);
}

static inline size_t table_cell(const struct table *table, uint32_t position) {
    return (uint64_t)position >> (32 - table->depth);
}

static inline struct segment *table_segment(const struct table *table, uint32_t position) {
    return table->directory[table_cell(table, position)];
}

/* How many cells point to the segment. */
static inline size_t table_span(const struct table *table, const struct segment *segment) {
    return (size_t)1 << (table->depth - segment->depth);
}

/* The buckets that a lookup goes through, from `index` on and round. An empty table has none. */
struct table_probe {
    const struct bucket *buckets;
    unsigned count, index;
};

static inline __attribute__((always_inline)) struct table_probe
table_probe(const struct table *table, uint64_t hash) {
    uint32_t position = table_position(table, hash);
    if (!table->directory) {
        if (!table->parts) return (struct table_probe){0};
        uint64_t run = table->parts->runs[parts_index(table->parts, hash)];
        if (LIKELY(run))
            return (struct table_probe){(const struct bucket *)(uintptr_t)(run >> 16),
                                        (uint16_t)run,
                                        (unsigned)((uint64_t)position * (uint16_t)run >> 32)};
        table = table_part(table, hash);
        if (!table->directory) return (struct table_probe){0};
    }
    const struct segment *segment = table_segment(table, position);
    return (struct table_probe){segment->buckets, segment->bucket_count,
                                segment_home(segment, position)};
}

/* The item for which `matches` holds, or NULL. Pass a function that can be inlined. */
static inline __attribute__((always_inline)) void *
table_find(const struct table *table, uint64_t hash, struct bytes key,
           bool (*matches)(const void *item, struct bytes key)) {
    struct table_probe probe = table_probe(table, hash);
    for (unsigned left = probe.count; left > 0; left--) {
        const struct bucket *bucket = &probe.buckets[probe.index];
        for (unsigned lanes = bucket_match(bucket, bucket_tag(hash)); lanes; lanes &= lanes - 1) {
            void *item = bucket_item(bucket, (unsigned)__builtin_ctz(lanes));
            if (LIKELY(matches(item, key))) return item;
        }
        if (!bucket->spilled) break;
        if (++probe.index == probe.count) probe.index = 0;
    }
    return NULL;
}

/* What table_home reads to find the bucket. In a large table even that is seldom in the cache. */
static inline const void *table_signpost(const struct table *table, uint64_t hash) {
    if (table->directory) return table_segment(table, table_position(table, hash));
    return table->parts ? &table->parts->runs[parts_index(table->parts, hash)] : NULL;
}

/* The bucket at which a lookup starts; NULL in an empty table. */
static inline const struct bucket *table_home(const struct table *table, uint64_t hash) {
    struct table_probe probe = table_probe(table, hash);
    return probe.count ? &probe.buckets[probe.index] : NULL;
}

/* The item that a lookup is likely to find, or NULL. It reads no item. */
void *table_guess(const struct table *table, uint64_t hash);

/* The same from table_home's bucket alone. If the item may have spilled from there, it wishes for
 * the next buckets instead, with a sequel: table_guess is then quick. */
static inline void *table_peek(const struct table *table, uint64_t hash, struct wishes *wishes) {
    const struct bucket *bucket = table_home(table, hash);
    if (!bucket) return NULL;
    unsigned lanes = bucket_match(bucket, bucket_tag(hash));
    if (LIKELY(lanes)) return bucket_item(bucket, (unsigned)__builtin_ctz(lanes));
    if (bucket->spilled) {
        wishes_add(wishes, bucket + 1);
        wishes_add(wishes, bucket + 2);
        wishes->has_sequel = true;
    }
    return NULL;
}

/* One stage of a command's `prefetch`, for a lookup that reads `size` bytes of its item. */
void table_prefetch(const struct table *table, uint64_t hash, size_t size, unsigned stage,
                    struct wishes *wishes);

/* No item with the same key may be present. */
void table_insert(struct table *table, uint64_t hash, void *item);

/* These find the item by its address and do not read it, so it may have been reallocated. */
bool table_holds(const struct table *table, uint64_t hash, uintptr_t address);
void table_remove(struct table *table, uint64_t hash, const void *item);
void table_replace(struct table *table, uint64_t hash, uintptr_t old_address, void *item);

/* For a table with a deadline queue: call when an item in it gains a deadline, or an earlier one.
 */
void table_note_deadline(struct table *table, uint64_t hash, const void *item);

/* Visits the items of one bucket's range, from `cursor` on, and returns the next cursor. A scan
 * starts and ends at 0. `visit` must not change the table. */
uint32_t table_scan(const struct table *table, uint32_t cursor,
                    void (*visit)(void *context, void *item), void *context);

/* Walks a table that does not change meanwhile, without hashing. Start with `{.table = table}`. */
struct table_iterator {
    const struct table *table;
    size_t part, cell;
    unsigned bucket, lane;
};
void *table_next(struct table_iterator *iterator);

/* Every item is equally likely. NULL if the table is empty. */
void *table_random(const struct table *table, struct random *random);

enum { TABLE_SAMPLE_BUCKETS = 8, TABLE_SAMPLE_MAX = TABLE_SAMPLE_BUCKETS * BUCKET_LANES };

/* Cheaper than table_random: the items of some random buckets, at most TABLE_SAMPLE_BUCKETS, whose
 * cache misses overlap. Returns how many items, perhaps none. */
unsigned table_sample(const struct table *table, struct random *random, unsigned buckets,
                      void *items[TABLE_SAMPLE_MAX]);

/* Takes the table apart, giving about `effort` items to `release`. Returns true once nothing is
 * left and the table is as new. Until then it may only be drained further. It must have no
 * deadline queue. */
bool table_drain(struct table *table, size_t effort, void (*release)(void *context, void *item),
                 void *context);

/* The bytes of the table itself, without its items. It visits every segment. */
size_t table_memory(const struct table *table);
/* The same, from a sample of its segments. */
size_t table_estimate_memory(const struct table *table);
/* The bytes of its items, each one allocation, judged by the first `samples` of them; 0 is all. */
size_t table_item_memory(const struct table *table, size_t samples);
