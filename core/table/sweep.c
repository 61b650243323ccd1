#include "core/table/sweep.h"

#include "core/table/deadline.h"

static struct segment *sweep_segment(struct table *table, uint32_t position,
                                     struct memory_sweep *sweep) {
    struct segment *segment = table_segment(table, position);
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

static void sweep_items(struct segment *segment, unsigned first, unsigned end,
                        void *(*move)(void *context, void *item), void *context) {
    /* All are listed, and so begin to load, before any is read. */
    void *items[TABLE_SWEEP_BUCKETS * BUCKET_LANES], **item = items;
    for (unsigned index = first; index < end; index++)
        item += segment_list_bucket(segment, index, item);
    item = items;
    for (unsigned index = first; index < end; index++) {
        struct bucket *bucket = &segment->buckets[index];
        for (unsigned lanes = bucket_used(bucket); lanes; lanes &= lanes - 1)
            bucket_set_item(bucket, (unsigned)__builtin_ctz(lanes), move(context, *item++));
    }
}

static uint32_t sweep_undivided(struct table *table, uint32_t position, struct memory_sweep *sweep,
                     void *(*move)(void *context, void *item), void *context) {
    if (!table->directory) return 0;
    if (position == 0) table->directory = memory_sweep(sweep, table->directory);
    struct segment *segment = table_segment(table, position);
    unsigned first = segment_home(segment, position), end = segment->bucket_count;
    if (first == 0) segment = sweep_segment(table, position, sweep);
    if (move && end - first > TABLE_SWEEP_BUCKETS) end = first + TABLE_SWEEP_BUCKETS;
    if (move) sweep_items(segment, first, end, move, context);
    sweep->effort += TABLE_SWEEP_BUCKETS;
    uint64_t width = (uint64_t)1 << (32 - segment->depth);
    return (uint32_t)((position & ~(width - 1)) +
                      (end * width + segment->bucket_count - 1) / segment->bucket_count);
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
                     void *(*move)(void *context, void *item), void *context) {
    if (cursor == 0) sweep_whole(table, sweep);
    struct table_parts *parts = table->parts;
    if (!parts) return sweep_undivided(table, (uint32_t)cursor, sweep, move, context);
    uint64_t index = cursor >> 32;
    struct table *part = &parts->tables[index];
    uint32_t position = sweep_undivided(part, (uint32_t)cursor, sweep, move, context);
    parts_note_change(parts, index, part->bucket_count);
    if (position == 0) index = parts_next(parts, index + 1);
    return index == parts->count ? 0 : index << 32 | position;
}
