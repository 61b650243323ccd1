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

uint32_t table_sweep(struct table *table, uint32_t position, struct memory_sweep *sweep,
                     void *(*move)(void *context, void *item), void *context) {
    if (!table->directory) return 0;
    if (position == 0) {
        table->directory = memory_sweep(sweep, table->directory);
        struct heap *heap = table->deadlines ? &table->deadlines->segments : NULL;
        if (heap) heap->nodes = memory_sweep(sweep, heap->nodes);
    }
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
