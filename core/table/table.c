/* Changes to a table, and the resizing that follows from them. */
#include "core/table/table.h"

#include "core/base/memory.h"
#include "core/table/deadline.h"

enum { MAX_DEPTH = 28 };

void table_init(struct table *table, const struct table_class *class) {
    static _Thread_local struct random salts;
    *table = (struct table){.salt = random_next(&salts) | 1, .class = class};
}

void table_divide(struct table *table, unsigned stride) {
    CHECK(!table->count && stride > 0);
    table->stride = (uint16_t)stride;
}

/* Makes the segment the one that serves `position` and the rest of its range. */
static void install(struct table *table, struct segment *segment, uint32_t position) {
    size_t span = table_span(table, segment);
    size_t first = table_cell(table, position) & ~(span - 1);
    for (size_t i = 0; i < span; i++) table->directory[first + i] = segment;
    table->deepest_count += span == 1;
    table->bucket_count += segment->bucket_count;
}

static inline void place(struct table *table, uint32_t position, uint8_t tag, const void *item,
                         bool may_have_deadline) {
    struct segment *segment = table_segment(table, position);
    unsigned bucket = segment_add(segment, position, tag, item);
    if (may_have_deadline) deadline_enter(table->deadlines, segment, bucket, item);
}

/* The items of segments that are being replaced. */
struct movers {
    size_t count;
    bool has_deadlines;
    void *items[SEGMENT_MAX_LANES];
    uint64_t hashes[SEGMENT_MAX_LANES];
};

/* Frees the segment, which the caller replaces in the directory. */
static void vacate(struct table *table, struct segment *segment, struct movers *movers) {
    size_t hashed = movers->count;
    /* All are listed, and so begin to load, before any is read. */
    for (unsigned i = 0; i < segment->bucket_count; i++)
        movers->count += segment_list_bucket(segment, i, movers->items + movers->count);
    for (; hashed < movers->count; hashed++)
        movers->hashes[hashed] = table->class->hash(movers->items[hashed]);
    movers->has_deadlines |= segment->deadlines != NULL;
    if (table->deadlines) deadline_forget(table->deadlines, segment);
    table->deepest_count -= segment->depth == table->depth;
    table->bucket_count -= segment->bucket_count;
    segment_free(segment);
}

static void resettle(struct table *table, const struct movers *movers) {
    for (size_t i = 0; i < movers->count; i++) {
        uint64_t hash = movers->hashes[i];
        place(table, table_position(table, hash), bucket_tag(hash), movers->items[i],
              movers->has_deadlines);
    }
}

static void resize_directory(struct table *table, unsigned depth) {
    CHECK(depth <= MAX_DEPTH);
    struct segment **directory = memory_allocate(sizeof(struct segment *) << depth);
    table->deepest_count = 0;
    for (size_t cell = 0; cell < (size_t)1 << depth; cell++) {
        directory[cell] = table->directory[cell << table->depth >> depth];
        if (depth < table->depth) table->deepest_count += directory[cell]->depth == depth;
    }
    memory_free(table->directory);
    table->directory = directory;
    table->depth = (uint16_t)depth;
}

/* The bit of a position that tells a segment of this depth from its twin. */
static uint32_t twin_bit(unsigned depth) {
    return (uint32_t)((uint64_t)1 << (32 - depth));
}

__attribute__((noinline)) static void grow(struct table *table, uint32_t position) {
    struct segment *segment = table_segment(table, position);
    unsigned depth = segment->depth;
    bool splits = segment->bucket_count == SEGMENT_MAX_BUCKETS;
    if (splits && depth == table->depth) resize_directory(table, depth + 1);

    struct movers movers;
    movers.count = 0;
    movers.has_deadlines = false;
    vacate(table, segment, &movers);
    if (splits) {
        uint32_t bit = twin_bit(depth + 1);
        size_t upper = 0;
        for (size_t i = 0; i < movers.count; i++)
            upper += (table_position(table, movers.hashes[i]) & bit) != 0;
        install(table, segment_create(depth + 1, movers.count - upper), position & ~bit);
        install(table, segment_create(depth + 1, upper), position | bit);
    } else {
        install(table, segment_create(depth, movers.count), position);
    }
    resettle(table, &movers);
}

/* The twin of the range of this depth, if it is one segment and the two would be half empty. */
static struct segment *mergeable_twin(const struct table *table, uint32_t position, unsigned depth,
                                      size_t count) {
    if (depth == 0) return NULL;
    struct segment *twin = table_segment(table, position ^ twin_bit(depth));
    return twin->depth == depth && segment_could_hold(2 * (count + twin->count)) ? twin : NULL;
}

__attribute__((noinline)) static void shrink(struct table *table, uint32_t position) {
    struct segment *segment = table_segment(table, position);
    unsigned depth = segment->depth;
    struct movers movers;
    movers.count = 0;
    movers.has_deadlines = false;
    vacate(table, segment, &movers);
    for (; (segment = mergeable_twin(table, position, depth, movers.count)); depth--)
        vacate(table, segment, &movers);
    install(table, segment_create(depth, movers.count), position);
    resettle(table, &movers);
    while (table->deepest_count == 0) resize_directory(table, table->depth - 1);
}

static inline void insert(struct table *table, uint64_t hash, void *item) {
    uint32_t position = table_position(table, hash);
    if (UNLIKELY(!table->directory)) {
        table->directory = memory_allocate(sizeof(struct segment *));
        install(table, segment_create(0, 1), position);
    } else if (UNLIKELY(segment_is_full(table_segment(table, position)))) {
        grow(table, position);
    }
    place(table, position, bucket_tag(hash), item, table->deadlines != NULL);
    table->count++;
}

void table_insert(struct table *table, uint64_t hash, void *item) {
    if (LIKELY(!table->stride)) {
        insert(table, hash, item);
        return;
    }
    if (UNLIKELY(!table->parts)) table->parts = parts_create(table);
    size_t index = parts_index(table->parts, hash);
    struct table *part = &table->parts->tables[index];
    uint32_t bucket_count = part->bucket_count;
    insert(part, hash, item);
    parts_note_change(table->parts, index, bucket_count);
    table->count++;
}

static struct segment *locate(const struct table *table, uint64_t hash, uintptr_t address,
                              struct segment_place *found) {
    table = table_part(table, hash);
    uint32_t position = table_position(table, hash);
    struct segment *segment = table_segment(table, position);
    CHECK(segment_locate(segment, position, bucket_tag(hash), address, found));
    return segment;
}

bool table_holds(const struct table *table, uint64_t hash, uintptr_t address) {
    table = table_part(table, hash);
    if (!table->directory) return false;
    uint32_t position = table_position(table, hash);
    struct segment_place found;
    return segment_locate(table_segment(table, position), position, bucket_tag(hash), address,
                          &found);
}

static void become_empty(struct table *table) {
    memory_free(table->directory);
    table->directory = NULL;
    table->parts = NULL;
    table->count = table->bucket_count = table->deepest_count = table->depth = 0;
}

static inline void take_out(struct table *table, uint64_t hash, const void *item) {
    struct segment_place found;
    struct segment *segment = locate(table, hash, (uintptr_t)item, &found);
    uint32_t position = table_position(table, hash);
    segment_remove(segment, position, found);
    table->count--;
    if (LIKELY(!segment_is_sparse(segment))) return;
    if (table->depth > 0 || segment->bucket_count > 1) shrink(table, position);
    if (table->count > 0) return;
    /* Every sparse segment tried to merge, so only one is left. */
    CHECK(table->depth == 0);
    if (table->deadlines) deadline_forget(table->deadlines, table->directory[0]);
    segment_free(table->directory[0]);
    become_empty(table);
}

void table_remove(struct table *table, uint64_t hash, const void *item) {
    if (LIKELY(!table->parts)) {
        take_out(table, hash, item);
        return;
    }
    size_t index = parts_index(table->parts, hash);
    struct table *part = &table->parts->tables[index];
    uint32_t bucket_count = part->bucket_count;
    take_out(part, hash, item);
    parts_note_change(table->parts, index, bucket_count);
    table->count--;
}

void table_replace(struct table *table, uint64_t hash, uintptr_t old_address, void *item) {
    struct segment_place found;
    struct segment *segment = locate(table, hash, old_address, &found);
    bucket_set_item(&segment->buckets[found.bucket], found.lane, item);
}

void table_note_deadline(struct table *table, uint64_t hash, const void *item) {
    struct segment_place found;
    struct segment *segment = locate(table, hash, (uintptr_t)item, &found);
    deadline_enter(table->deadlines, segment, found.bucket, item);
}

/* Takes what it spends off `effort`. */
static bool drain(struct table *table, size_t *effort, void (*release)(void *context, void *item),
                  void *context) {
    if (!table->directory) return true;
    if (table->count) table->count = table->deepest_count = 0; /* the first call */
    while (table->deepest_count >> table->depth == 0) {
        if (*effort == 0) return false;
        struct segment *segment = table->directory[table->deepest_count];
        void *items[4 * BUCKET_LANES];
        unsigned count = 0;
        for (unsigned i = 0; i < 4 && segment->bucket_count > 0; i++)
            count += segment_list_bucket(segment, --segment->bucket_count, items + count);
        for (unsigned i = 0; i < count; i++) release(context, items[i]);
        *effort -= count < *effort ? count + 1 : *effort;
        if (segment->bucket_count > 0) continue;
        table->deepest_count += (uint32_t)table_span(table, segment);
        segment_free(segment);
    }
    become_empty(table);
    return true;
}

bool table_drain(struct table *table, size_t effort, void (*release)(void *context, void *item),
                 void *context) {
    CHECK(!table->deadlines);
    struct table_parts *parts = table->parts;
    if (!parts) return drain(table, &effort, release, context);
    table->count = 0;
    for (; table->deepest_count < parts->count; table->deepest_count++)
        if (!drain(&parts->tables[table->deepest_count], &effort, release, context)) return false;
    parts_free(parts);
    become_empty(table);
    return true;
}
