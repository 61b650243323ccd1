#include "core/table/sweep.h"

#include "core/table/deadline.h"

static struct segment *sweep_segment(struct table *table, uint32_t position,
                                     struct memory_sweep *sweep) {
    if (position == 0) table->directory = memory_sweep(sweep, table->directory);
    struct segment *segment = table_segment(table, position);
    sweep->effort += 16; /* for the cache misses */
    segment->buckets = memory_sweep(sweep, segment->buckets);
    segment->deadlines = memory_sweep(sweep, segment->deadlines);
    if (!memory_should_move(sweep, segment)) return segment;
    segment = memory_move(segment);
    size_t span = table_span(table, segment), first = table_cell(table, position) & ~(span - 1);
    for (size_t i = 0; i < span; i++) table->directory[first + i] = segment;
    if (segment->deadlines)
        table->deadlines->segments.nodes[segment->queue_index].place = &segment->queue_index;
    return segment;
}

static void sweep_items(struct bucket *buckets, unsigned count, struct memory_sweep *sweep,
                        struct table_sweeper *sweeper) {
    /* All are listed, and so begin to load, before any is read. */
    struct listed {
        struct bucket *bucket;
        unsigned lane;
        bool moves, is_read;
    } list[TABLE_SWEEP_BUCKETS * BUCKET_LANES], *end = list;
    for (struct bucket *bucket = buckets; bucket < buckets + count; bucket++) {
        for (unsigned lanes = bucket_used(bucket); lanes; lanes &= lanes - 1) {
            unsigned lane = (unsigned)__builtin_ctz(lanes);
            const char *item = bucket_item(bucket, lane);
            bool moves = memory_should_move(sweep, item);
            bool is_read = sweeper && sweeper->must_read(sweeper, item, moves);
            if (moves || is_read) *end++ = (struct listed){bucket, lane, moves, is_read};
        }
    }
    for (const struct listed *each = list; each < end; each++) {
        const char *item = bucket_item(each->bucket, each->lane);
        __builtin_prefetch(item);
        if (each->moves) __builtin_prefetch(item + MEMORY_LINE);
    }
    for (const struct listed *each = list; each < end; each++) {
        void *item = bucket_item(each->bucket, each->lane);
        if (each->moves) bucket_set_item(each->bucket, each->lane, item = memory_move(item));
        if (each->is_read) sweeper->read(sweeper, item, each->moves);
    }
}

/* The first position whose home is this bucket or a later one; 0 after the table's last. */
static uint32_t position_of(const struct segment *segment, uint32_t within, unsigned bucket) {
    uint64_t width = (uint64_t)1 << (32 - segment->depth);
    return (uint32_t)((within & ~(width - 1)) +
                      (bucket * width + segment->bucket_count - 1) / segment->bucket_count);
}

uint64_t table_sweep_segment(struct table *table, uint64_t cursor, struct memory_sweep *sweep) {
    if (!table->directory) return 0;
    const struct segment *segment = sweep_segment(table, (uint32_t)cursor, sweep);
    return position_of(segment, (uint32_t)cursor, segment->bucket_count);
}

static uint32_t sweep_undivided(struct table *table, uint32_t position, struct memory_sweep *sweep,
                                struct table_sweeper *sweeper) {
    if (!table->directory) return 0;
    struct segment *segment = table_segment(table, position);
    unsigned first = segment_home(segment, position), count = segment->bucket_count - first;
    if (first == 0) segment = sweep_segment(table, position, sweep);
    if (count > TABLE_SWEEP_BUCKETS) count = TABLE_SWEEP_BUCKETS;
    sweep_items(segment->buckets + first, count, sweep, sweeper);
    sweep->effort += count;
    return position_of(segment, position, first + count);
}

static void sweep_whole(struct table *table, struct memory_sweep *sweep) {
    struct heap *heap = table->deadlines ? &table->deadlines->segments : NULL;
    if (heap) heap->nodes = memory_sweep(sweep, heap->nodes);
    if (!table->parts) return;
    table->parts = memory_sweep(sweep, table->parts);
    table->parts->tables = memory_sweep(sweep, table->parts->tables);
    table->parts->sums = memory_sweep(sweep, table->parts->sums);
}

/* The cursor is a part, if the table has them, above a position. */
uint64_t table_sweep(struct table *table, uint64_t cursor, struct memory_sweep *sweep,
                     struct table_sweeper *sweeper) {
    if (cursor == 0) sweep_whole(table, sweep);
    struct table_parts *parts = table->parts;
    if (!parts) return sweep_undivided(table, (uint32_t)cursor, sweep, sweeper);
    uint64_t index = cursor >> 32;
    struct table *part = &parts->tables[index];
    uint32_t position = sweep_undivided(part, (uint32_t)cursor, sweep, sweeper);
    parts_note_change(parts, index, part->bucket_count);
    if (position == 0) index = parts_next(parts, index + 1);
    return index == parts->count ? 0 : index << 32 | position;
}
