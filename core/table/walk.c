/* The ways of reading a table other than by key. */
#include "core/base/memory.h"
#include "core/table/table.h"

void *table_guess(const struct table *table, uint64_t hash) {
    struct table_probe probe = table_probe(table, hash);
    for (unsigned left = probe.count; left > 0; left--) {
        const struct bucket *bucket = &probe.buckets[probe.index];
        unsigned lanes = bucket_match(bucket, bucket_tag(hash));
        if (LIKELY(lanes)) return bucket_item(bucket, (unsigned)__builtin_ctz(lanes));
        if (!bucket->spilled) break;
        if (++probe.index == probe.count) probe.index = 0;
    }
    return NULL;
}

void table_prefetch(const struct table *table, uint64_t hash, size_t size, unsigned stage,
                    struct wishes *wishes) {
    if (stage == 0) {
        wishes_add(wishes, table_home(table, hash));
        return;
    }
    const void *item = stage == 1 ? table_peek(table, hash, wishes) : table_guess(table, hash);
    if (item)
        wishes_add_bytes(wishes, item,
                         size < 2 * (size_t)MEMORY_LINE ? size : 2 * (size_t)MEMORY_LINE);
}

/* The first position after those whose home is the same as this one's; 2^32 at the end. */
static uint64_t end_of_home(const struct segment *segment, uint32_t position) {
    uint64_t width = (uint64_t)1 << (32 - segment->depth);
    uint64_t homes = segment_home(segment, position) + 1;
    return (position & ~(width - 1)) +
           (homes * width + segment->bucket_count - 1) / segment->bucket_count;
}

/* Visits the positions from `cursor` that have its home, up to `limit`, and returns their end. */
static uint64_t scan_home(const struct table *table, uint32_t cursor, uint64_t limit,
                          void (*visit)(void *context, void *item), void *context) {
    const struct segment *segment = table_segment(table, cursor);
    uint64_t end = end_of_home(segment, cursor);
    if (end > limit) end = limit;
    unsigned index = segment_home(segment, cursor);
    for (unsigned left = segment->bucket_count; left > 0; left--) {
        void *items[BUCKET_LANES];
        unsigned count = segment_list_bucket(segment, index, items);
        for (unsigned i = 0; i < count; i++) {
            uint32_t position = table_position(table, table->class->hash(items[i]));
            if (position >= cursor && position < end) visit(context, items[i]);
        }
        if (!segment->buckets[index].spilled) break;
        index = segment_next(segment, index);
    }
    return end;
}

/* The cursor has fewer bits for a position, so a step ends only where it can say so. */
static uint32_t scan_parts(const struct table_parts *parts, uint32_t cursor,
                           void (*visit)(void *context, void *item), void *context) {
    size_t index = parts_next(parts, cursor >> PART_CURSOR_BITS);
    if (index == parts->count) return 0;
    const struct table *part = &parts->tables[index];
    uint64_t grain = 1 << TABLE_GROUP_BITS;
    uint64_t position = index == cursor >> PART_CURSOR_BITS ? cursor << TABLE_GROUP_BITS : 0;
    uint64_t end = end_of_home(table_segment(part, (uint32_t)position), (uint32_t)position);
    end = (end + grain - 1) & -grain;
    while (position < end) position = scan_home(part, (uint32_t)position, end, visit, context);
    if (end >> 32 == 0) return (uint32_t)(index << PART_CURSOR_BITS | end >> TABLE_GROUP_BITS);
    index = parts_next(parts, index + 1);
    return index == parts->count ? 0 : (uint32_t)(index << PART_CURSOR_BITS);
}

uint32_t table_scan(const struct table *table, uint32_t cursor,
                    void (*visit)(void *context, void *item), void *context) {
    if (table->parts) return scan_parts(table->parts, cursor, visit, context);
    return table->directory ? (uint32_t)scan_home(table, cursor, UINT64_MAX, visit, context) : 0;
}

static void *next_in(const struct table *table, struct table_iterator *iterator) {
    while (table->directory && iterator->cell >> table->depth == 0) {
        const struct segment *segment = table->directory[iterator->cell];
        for (; iterator->bucket < segment->bucket_count; iterator->bucket++, iterator->lane = 0) {
            const struct bucket *bucket = &segment->buckets[iterator->bucket];
            if (iterator->lane == 0 && iterator->bucket + 1 < segment->bucket_count) {
                void *coming[BUCKET_LANES];
                segment_list_bucket(segment, iterator->bucket + 1, coming);
            }
            unsigned lanes = bucket_used(bucket) >> iterator->lane;
            if (!lanes) continue;
            iterator->lane += (unsigned)__builtin_ctz(lanes) + 1;
            return bucket_item(bucket, iterator->lane - 1);
        }
        iterator->cell += table_span(table, segment);
        iterator->bucket = 0;
    }
    return NULL;
}

void *table_next(struct table_iterator *iterator) {
    const struct table_parts *parts = iterator->table->parts;
    if (!parts) return next_in(iterator->table, iterator);
    while (iterator->part < parts->count) {
        void *item = next_in(&parts->tables[iterator->part], iterator);
        if (item) return item;
        *iterator = (struct table_iterator){iterator->table, parts_next(parts, iterator->part + 1)};
    }
    return NULL;
}

/* Gives every bucket the same chance: it draws as if each cell had a segment of the largest size,
 * and draws again where there is none. */
static const struct segment *random_bucket(const struct table *table, struct random *random,
                                           unsigned *index) {
    if (table->parts) table = parts_draw(table->parts, random);
    unsigned bound = table->depth ? SEGMENT_MAX_BUCKETS : table->directory[0]->bucket_count;
    for (;;) {
        uint64_t draw = random_next(random);
        size_t cell = table_cell(table, (uint32_t)draw);
        const struct segment *segment = table->directory[cell];
        *index = (unsigned)(((draw >> 32) * bound) >> 32);
        if ((cell & (table_span(table, segment) - 1)) == 0 && *index < segment->bucket_count)
            return segment;
    }
}

void *table_random(const struct table *table, struct random *random) {
    while (table->count) {
        unsigned index;
        const struct segment *segment = random_bucket(table, random, &index);
        unsigned lane = (unsigned)random_below(random, BUCKET_LANES);
        if (segment->buckets[index].tags[lane]) return bucket_item(&segment->buckets[index], lane);
    }
    return NULL;
}

unsigned table_sample(const struct table *table, struct random *random, unsigned buckets,
                      void *items[TABLE_SAMPLE_MAX]) {
    if (!table->count) return 0;
    const struct segment *segments[TABLE_SAMPLE_BUCKETS];
    unsigned indexes[TABLE_SAMPLE_BUCKETS];
    for (unsigned i = 0; i < buckets; i++) segments[i] = random_bucket(table, random, &indexes[i]);
    for (unsigned i = 0; i < buckets; i++) __builtin_prefetch(&segments[i]->buckets[indexes[i]]);
    unsigned count = 0;
    for (unsigned i = 0; i < buckets; i++)
        count += segment_list_bucket(segments[i], indexes[i], items + count);
    return count;
}

static size_t segment_memory(const struct segment *segment) {
    return memory_size(segment) + memory_size(segment->buckets) + memory_size(segment->deadlines);
}

static size_t memory_of_segments(const struct table *table) {
    size_t total = memory_size(table->directory);
    for (size_t cell = 0; table->directory && cell >> table->depth == 0;) {
        const struct segment *segment = table->directory[cell];
        total += segment_memory(segment);
        cell += table_span(table, segment);
    }
    return total;
}

static size_t memory_of_parts(const struct table_parts *parts) {
    return memory_size(parts) + memory_size(parts->tables) + memory_size(parts->sums);
}

size_t table_memory(const struct table *table) {
    const struct table_parts *parts = table->parts;
    if (!parts) return memory_of_segments(table);
    size_t total = memory_of_parts(parts);
    for (size_t i = 0; i < parts->count; i++) total += memory_of_segments(&parts->tables[i]);
    return total;
}

static size_t estimate_segments(const struct table *table) {
    enum { SAMPLED_DEPTH = 5 };
    if (table->depth <= SAMPLED_DEPTH) return memory_of_segments(table);
    size_t total = memory_size(table->directory);
    size_t step = (size_t)1 << (table->depth - SAMPLED_DEPTH);
    for (size_t cell = 0; cell >> table->depth == 0; cell += step) {
        const struct segment *segment = table->directory[cell];
        total += segment_memory(segment) * step / table_span(table, segment);
    }
    return total;
}

size_t table_estimate_memory(const struct table *table) {
    enum { DRAWS = 16 };
    const struct table_parts *parts = table->parts;
    if (!parts) return estimate_segments(table);
    struct random random = {0};
    size_t per_bucket = 0;
    for (size_t i = 0; parts->bucket_count && i < DRAWS; i++) {
        const struct table *part = parts_draw(parts, &random);
        per_bucket += estimate_segments(part) / part->bucket_count;
    }
    return memory_of_parts(parts) + per_bucket * parts->bucket_count / DRAWS;
}

size_t table_item_memory(const struct table *table, size_t samples) {
    if (samples == 0 || samples > table->count) samples = table->count;
    struct table_iterator iterator = {.table = table};
    size_t sampled = 0;
    for (size_t i = 0; i < samples; i++) sampled += memory_size(table_next(&iterator));
    return samples ? (size_t)((__uint128_t)sampled * table->count / samples) : 0;
}
