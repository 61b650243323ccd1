#include "core/table/parts.h"

#include "core/base/memory.h"
#include "core/table/table.h"

struct table_parts *parts_create(const struct table *whole) {
    uint32_t count = ((1U << TABLE_GROUP_BITS) + whole->stride - 1) / whole->stride;
    struct table_parts *parts = memory_allocate(sizeof *parts + count * sizeof parts->runs[0]);
    *parts = (struct table_parts){
        .count = count,
        .reciprocal = ((uint64_t)1 << 32) / whole->stride + 1,
        .tables = memory_allocate_lines(count * sizeof(struct table)),
        .sums = memory_allocate((count + 1) * sizeof(uint32_t)),
    };
    memset(parts->runs, 0, count * sizeof parts->runs[0]);
    memset(parts->sums, 0, (count + 1) * sizeof(uint32_t));
    for (size_t i = 0; i < count; i++)
        parts->tables[i] = (struct table){
            .salt = whole->salt, .class = whole->class, .deadlines = whole->deadlines};
    return parts;
}

void parts_free(struct table_parts *parts) {
    memory_free(parts->sums);
    memory_free(parts->tables);
    memory_free(parts);
}

void parts_note_change(struct table_parts *parts, size_t index, uint32_t old_bucket_count) {
    const struct table *part = &parts->tables[index];
    const struct segment *only = part->directory && part->depth == 0 ? part->directory[0] : NULL;
    parts->runs[index] = only ? (uintptr_t)only->buckets << 16 | only->bucket_count : 0;
    if (LIKELY(part->bucket_count == old_bucket_count)) return;
    parts->bucket_count += (uint64_t)part->bucket_count - old_bucket_count;
    for (size_t node = index + 1; node <= parts->count; node += node & -node)
        parts->sums[node] += part->bucket_count - old_bucket_count;
}

/* The part that has the bucket of this rank. */
static size_t find_bucket(const struct table_parts *parts, uint64_t rank) {
    size_t index = 0;
    for (size_t step = (size_t)1 << TABLE_GROUP_BITS; step > 0; step /= 2) {
        if (index + step > parts->count) continue;
        uint32_t sum = parts->sums[index + step];
        size_t passes = -(size_t)(sum <= rank); /* a branch here would be a coin toss */
        index += step & passes;
        rank -= sum & passes;
    }
    return index;
}

size_t parts_next(const struct table_parts *parts, size_t index) {
    if (index >= parts->count) return parts->count;
    if (parts->tables[index].count) return index;
    uint64_t before = 0;
    for (size_t node = index; node > 0; node &= node - 1) before += parts->sums[node];
    return find_bucket(parts, before);
}

const struct table *parts_draw(const struct table_parts *parts, struct random *random) {
    return &parts->tables[find_bucket(parts, random_below(random, parts->bucket_count))];
}
