#include "core/types/list.h"

#include "core/base/memory.h"

_Static_assert(sizeof(struct list) <= MEMORY_LINE, "a list is one cache line");

enum { DEFAULT_CHUNK_SIZE = 8 * 1024, FIRST_CAPACITY = 64 };

static bool release(struct object *object, size_t effort);
static struct object *duplicate(const struct object *object);
static size_t memory(const struct object *object, size_t samples);
static bool sweep_list(struct object **object, struct object_place *place,
                       struct memory_sweep *sweep);

/* The first two differ only in name. */
static const struct object_class listpack_class = {"listpack", release, duplicate, memory,
                                                   sweep_list};
static const struct object_class quicklist_class = {"quicklist", release, duplicate, memory,
                                                    sweep_list};
static const struct object_class bookmarked_class = {"quicklist", release, duplicate, memory,
                                                     sweep_list};

/* A quicklist that is being swept in steps. Finding its place by an index would take too long. */
struct bookmarked {
    struct list list;
    struct list_chunk *next_swept;
};

/* NULL for a list without one. */
static struct list_chunk **bookmark_of(struct list *list) {
    return list->object.class == &bookmarked_class ? &((struct bookmarked *)list)->next_swept
                                                   : NULL;
}

/* `list-max-listpack-size` is a count if positive, and from -1 to -5 a size of 4 to 64 KiB. */
static size_t size_limit(const struct config *config) {
    int64_t option = config->list_max_listpack_size;
    if (option >= 0) return DEFAULT_CHUNK_SIZE;
    return option < -5 ? LIST_CHUNK_MAX : (size_t)2048 << -option;
}

static size_t count_limit(const struct config *config) {
    int64_t option = config->list_max_listpack_size;
    return option < 0 ? SIZE_MAX : (size_t)option + (option == 0);
}

bool list_fits_chunk(const struct config *config, size_t size, size_t count) {
    return size <= size_limit(config) && count <= count_limit(config);
}

/* The circle of chunks. */

static struct list_chunk *inward(const struct list_chunk *chunk, enum list_end from) {
    return from == LIST_HEAD ? chunk->next : chunk->previous;
}

static bool is_one_chunk(const struct list *list) {
    return list->first.next == &list->first;
}

static void link_chunks(struct list_chunk *before, struct list_chunk *after) {
    before->next = after;
    after->previous = before;
}

/* The new chunk has links and nothing else. */
static struct list_chunk *add_after(struct list_chunk *chunk) {
    struct list_chunk *added = memory_allocate(sizeof *added);
    link_chunks(added, chunk->next);
    link_chunks(chunk, added);
    return added;
}

static void free_next(struct list_chunk *chunk) {
    struct list_chunk *next = chunk->next;
    link_chunks(chunk, next->next);
    memory_free(next->block);
    memory_free(next);
}

/* Copies all but the links. */
static void copy_contents(struct list_chunk *target, const struct list_chunk *source) {
    struct list_chunk *next = target->next, *previous = target->previous;
    *target = *source;
    target->next = next;
    target->previous = previous;
}

/* Makes the chunks from `first` to `last`, which are in no list, the list's circle. */
static void adopt_chunks(struct list *list, struct list_chunk *first, struct list_chunk *last) {
    list->first = *first;
    if (first == last)
        last = &list->first;
    else
        link_chunks(&list->first, first->next);
    link_chunks(last, &list->first);
}

/* The chunk with element `*index`, which becomes an index into that chunk. */
static struct list_chunk *locate(const struct list *list, size_t *index) {
    enum list_end from = *index < list->count / 2 ? LIST_HEAD : LIST_TAIL;
    size_t distance = from == LIST_HEAD ? *index : list->count - 1 - *index;
    struct list_chunk *chunk = list_chunk_at(list, from);
    for (; distance >= chunk->count; chunk = inward(chunk, from)) distance -= chunk->count;
    *index = from == LIST_HEAD ? distance : chunk->count - 1 - distance;
    return chunk;
}

/* The object. */

static struct list *allocate_list(const struct object_class *class, size_t count) {
    struct list *list = memory_allocate(sizeof *list);
    *list = (struct list){{class}, count, {.next = &list->first, .previous = &list->first}};
    return list;
}

struct list *list_create(void) {
    struct list *list = allocate_list(&listpack_class, 0);
    list_chunk_init(&list->first, FIRST_CAPACITY, LIST_TAIL);
    return list;
}

struct list *list_create_from_run(struct bytes run, size_t count, const struct config *config) {
    if (!list_fits_chunk(config, run.length, count)) { /* the option has been lowered */
        struct list *list = list_create();
        struct list_cursor cursor = {(char *)run.data};
        while (count-- > 0)
            list_push(list, LIST_TAIL, list_cursor_step(&cursor, LIST_HEAD), config);
        return list;
    }
    struct list *list = allocate_list(&listpack_class, count);
    list_chunk_init(&list->first, memory_fitting_size(run.length), LIST_TAIL);
    memcpy(list->first.block, run.data, run.length);
    list->first.edges[0][LIST_TAIL] = (uint32_t)run.length - 1;
    list->first.count = (uint16_t)count;
    return list;
}

static bool release(struct object *object, size_t effort) {
    struct list *list = (struct list *)object;
    for (size_t spent = 0; !is_one_chunk(list); spent += 2) {
        if (spent >= effort) return false;
        free_next(&list->first);
    }
    memory_free(list->first.block);
    memory_free(list);
    return true;
}

void list_free(struct list *list) {
    release(&list->object, SIZE_MAX);
}

static struct object *duplicate(const struct object *object) {
    const struct list *list = (const struct list *)object;
    const struct object_class *class = object->class;
    struct list *copy =
        allocate_list(class == &bookmarked_class ? &quicklist_class : class, list->count);
    struct list_chunk *target = &copy->first;
    for (const struct list_chunk *chunk = &list->first;; chunk = chunk->next) {
        copy_contents(target, chunk);
        target->block = memcpy(memory_allocate(chunk->capacity), chunk->block, chunk->capacity);
        if (chunk->next == &list->first) return &copy->object;
        target = add_after(target);
    }
}

/* The end chunks are unlike the others, so they are measured and only the others are sampled. */
static size_t memory(const struct object *object, size_t samples) {
    const struct list *list = (const struct list *)object;
    const struct list_chunk *last = list->first.previous;
    size_t total = memory_size(list) + memory_size(list->first.block);
    if (is_one_chunk(list)) return total;
    total += memory_size(last) + memory_size(last->block);

    size_t sampled_size = 0, sampled_count = 0;
    for (const struct list_chunk *chunk = list->first.next; chunk != last; chunk = chunk->next) {
        sampled_size += memory_size(chunk) + memory_size(chunk->block);
        sampled_count += chunk->count;
        if (--samples == 0) break;
    }
    if (sampled_count == 0) return total;
    size_t inner_count = list->count - list->first.count - last->count;
    return total + (size_t)((__uint128_t)sampled_size * inner_count / sampled_count);
}

/* Puts the list in a block for the class, and makes the circle lead there. */
static struct list *rehouse(struct list *old, const struct object_class *class) {
    struct list *list =
        memory_allocate(class == &bookmarked_class ? sizeof(struct bookmarked) : sizeof *list);
    *list = (struct list){{class}, old->count};
    adopt_chunks(list, &old->first, old->first.previous);
    memory_free(old);
    return list;
}

/* Returns the next chunk. */
static struct list_chunk *sweep_chunk(struct list *list, struct list_chunk *chunk,
                                      struct memory_sweep *sweep) {
    chunk->block = memory_sweep(sweep, chunk->block);
    if (chunk != &list->first && memory_should_move(sweep, chunk)) {
        chunk = memory_move(chunk);
        chunk->previous->next = chunk->next->previous = chunk;
    }
    sweep->effort += 8; /* the next is a cache miss that nothing overlaps */
    return chunk->next;
}

static bool sweep_list(struct object **object, struct object_place *place,
                       struct memory_sweep *sweep) {
    struct list *list = (struct list *)*object;
    struct list_chunk **bookmark = bookmark_of(list);
    struct list_chunk *chunk = bookmark && place->stage ? *bookmark : &list->first;
    place->stage = 1;
    do {
        chunk = sweep_chunk(list, chunk, sweep);
    } while (chunk != &list->first && !memory_sweep_is_spent(sweep));

    bool is_done = chunk == &list->first;
    const struct object_class *class = bookmark ? &quicklist_class : list->object.class;
    if (!is_done) class = &bookmarked_class;
    if (class != list->object.class || memory_should_move(sweep, list)) list = rehouse(list, class);
    if (!is_done) *bookmark_of(list) = chunk;
    *object = &list->object;
    return is_done;
}

/* Upkeep after a change. */

/* Whether `list-compress-depth` has the chunk compressed. */
static bool is_deep(const struct list *list, const struct list_chunk *chunk,
                    const struct config *config) {
    const struct list_chunk *before = chunk, *after = chunk;
    for (int64_t step = 0; step < config->list_compress_depth; step++) {
        if (before == &list->first || after == list->first.previous) return false;
        before = before->previous;
        after = after->next;
    }
    return config->list_compress_depth > 0;
}

static void pack(const struct list *list, struct list_chunk *chunk, const struct config *config) {
    if (chunk->packing != LIST_PLAIN) return;
    if (is_deep(list, chunk, config))
        list_chunk_compress(chunk);
    else
        list_chunk_tighten(chunk);
}

/* As in Redis, a quicklist is called a listpack again only when it has shrunk to half of one. */
static void name_encoding(struct list *list, const struct config *config) {
    size_t factor = list->object.class == &listpack_class ? 1 : 2;
    bool is_small =
        is_one_chunk(list) &&
        list_fits_chunk(config, factor * list_chunk_size(&list->first), factor * list->count);
    if (is_small || !bookmark_of(list))
        list->object.class = is_small ? &listpack_class : &quicklist_class;
}

/* After chunks were added or removed: expands those that have come near an end, and compresses
 * those that have left it. One change adds two chunks at most. */
static void settle_ends(struct list *list, const struct config *config) {
    for (enum list_end from = LIST_HEAD; from <= LIST_TAIL; from++) {
        struct list_chunk *chunk = list_chunk_at(list, from);
        const struct list_chunk *last = list_chunk_at(list, list_opposite(from));
        int64_t depth = config->list_compress_depth;
        list_chunk_expand(chunk);
        for (int64_t step = 1; depth > 0 && step < depth + 2 && chunk != last; step++) {
            chunk = inward(chunk, from);
            if (step < depth)
                list_chunk_expand(chunk);
            else if (is_deep(list, chunk, config))
                list_chunk_compress(chunk);
        }
    }
    name_encoding(list, config);
}

/* After a change inside the list: looks at the boundary before `chunk` and at `boundaries` after
 * it, and joins the chunks that fit together. */
static void mend(struct list *list, struct list_chunk *chunk, size_t boundaries,
                 const struct config *config) {
    if (chunk != &list->first) {
        chunk = chunk->previous;
        boundaries++;
    }
    for (; boundaries > 0 && chunk->next != &list->first; boundaries--) {
        struct list_chunk *next = chunk->next;
        if (chunk->count == 0 || next->count == 0 ||
            list_fits_chunk(config, list_chunk_size(chunk) + list_chunk_size(next) - 1,
                            (size_t)chunk->count + next->count)) {
            struct list_chunk **bookmark = bookmark_of(list);
            if (bookmark && *bookmark == next) *bookmark = chunk;
            list_chunk_join(chunk, next);
            free_next(chunk);
        } else {
            pack(list, chunk, config);
            chunk = next;
        }
    }
    pack(list, chunk, config);
    settle_ends(list, config);
}

/* The ends. */

/* The room that an end chunk may keep unused, given the size of an element: a small share of the
 * rest of the list. Short lists stay tight, and long ones get whole chunks, which never move. */
static size_t allowed_room(const struct list *list, const struct list_chunk *chunk, size_t size) {
    return (list->count - chunk->count) * (1 + size / 128);
}

static size_t capacity_for(size_t size, const struct config *config) {
    return size < size_limit(config) ? memory_fitting_size(size) : size_limit(config);
}

static struct list_chunk *add_end_chunk(struct list *list, enum list_end end, size_t capacity) {
    struct list_chunk *chunk = list_chunk_at(list, end);
    if (chunk->count == 0) {
        memory_free(chunk->block);
    } else {
        list_chunk_tighten(chunk);
        struct list_chunk *added = add_after(chunk);
        if (end == LIST_HEAD)
            copy_contents(added, chunk);
        else
            chunk = added;
    }
    list_chunk_init(chunk, capacity, end);
    return chunk;
}

static __attribute__((noinline)) void push_without_room(struct list *list, enum list_end end,
                                                        struct list_element element,
                                                        const struct config *config) {
    struct list_chunk *chunk = list_chunk_at(list, end);
    size_t size = list_element_size(element), needed = list_chunk_size(chunk) + size;
    size_t spare_count = allowed_room(list, chunk, size) / size;
    if (list_fits_chunk(config, needed, chunk->count + 1U)) {
        if (!list_chunk_wrap(chunk, end, size)) {
            size_t roomy = needed + spare_count * size;
            size_t grown = chunk->capacity + chunk->capacity / 8;
            list_chunk_resize(chunk, capacity_for(roomy > grown ? roomy : grown, config), end);
        }
        list_chunk_push(chunk, end, element);
        return;
    }
    size_t capacity = 1 + size;
    if (spare_count >= count_limit(config)) spare_count = count_limit(config) - 1;
    if (capacity < size_limit(config))
        capacity = capacity_for(capacity + spare_count * size, config);
    list_chunk_push(add_end_chunk(list, end, capacity), end, element);
    settle_ends(list, config);
}

void list_push(struct list *list, enum list_end end, struct list_element element,
               const struct config *config) {
    struct list_chunk *chunk = list_chunk_at(list, end);
    list->count++;
    if (LIKELY(list_element_size(element) <= list_chunk_room(chunk, end) &&
               chunk->count < count_limit(config)))
        list_chunk_push(chunk, end, element);
    else
        push_without_room(list, end, element, config);
}

/* Before the chunks from `end` to `kept` go, and `kept` perhaps moves. It looks from both sides, so
 * that it takes about as long as finding `kept` did. */
static void save_bookmark(struct list *list, enum list_end end, struct list_chunk *kept) {
    struct list_chunk **bookmark = bookmark_of(list);
    if (LIKELY(!bookmark)) return;
    const struct list_chunk *going = list_chunk_at(list, end);
    const struct list_chunk *staying = list_chunk_at(list, list_opposite(end));
    while (going != *bookmark && staying != kept) {
        if (going == kept || staying == *bookmark) return;
        going = inward(going, end);
        staying = inward(staying, list_opposite(end));
    }
    *bookmark = end == LIST_HEAD ? &list->first : kept;
}

/* Takes the chunks before `kept`, seen from `end`, out of the list. */
static struct list *detach_chunks(struct list *list, enum list_end end, struct list_chunk *kept) {
    save_bookmark(list, end, kept);
    struct list *detached = allocate_list(&quicklist_class, 0);
    struct list_chunk *last = list->first.previous;
    struct list_chunk *second_part = end == LIST_HEAD ? kept : kept->next;
    struct list_chunk *before = second_part->previous;
    if (end == LIST_HEAD) {
        adopt_chunks(detached, &list->first, before);
        adopt_chunks(list, second_part, last);
    } else {
        adopt_chunks(detached, second_part, last);
        link_chunks(before, &list->first);
    }
    memory_free(second_part);
    return detached;
}

struct object *list_drop(struct list *list, enum list_end end, size_t count,
                         const struct config *config) {
    CHECK(count < list->count);
    struct list *detached = NULL;
    if (UNLIKELY(count >= list_chunk_at(list, end)->count)) {
        size_t index = end == LIST_HEAD ? count : list->count - 1 - count;
        struct list_chunk *kept = locate(list, &index);
        size_t within = end == LIST_HEAD ? index : kept->count - 1 - index;
        detached = detach_chunks(list, end, kept);
        list->count -= count - within;
        count = within;
        settle_ends(list, config);
    }
    struct list_chunk *chunk = list_chunk_at(list, end);
    size_t last_size = 0;
    for (list->count -= count; count > 0; count--) last_size = list_chunk_drop(chunk, end);

    /* The margin keeps a push and a pop in turn from resizing the block each time. */
    size_t size = list_chunk_size(chunk), room = allowed_room(list, chunk, last_size);
    if (UNLIKELY(size + size / 4 + 2 * (room + last_size) < chunk->capacity)) {
        size_t capacity = memory_fitting_size(size + room);
        if (capacity < chunk->capacity) list_chunk_resize(chunk, capacity, end);
    }
    if (list->object.class != &listpack_class && is_one_chunk(list)) name_encoding(list, config);
    return detached ? &detached->object : NULL;
}

void list_prefetch(const struct object *object, enum list_end end, unsigned stage,
                   struct wishes *wishes) {
    if (stage == 0) {
        wishes_add(wishes, object);
        return;
    }
    if (object->class->release != release) return;
    const struct list *list = (const struct list *)object;
    if (end == LIST_TAIL && !is_one_chunk(list)) {
        wishes_add(wishes, list->first.previous);
        return;
    }
    /* A short element on either side of the edge. */
    uintptr_t edge = (uintptr_t)list_chunk_edge(&list->first, end);
    wishes_add(wishes, (const void *)(edge - MEMORY_LINE / 2));
    wishes_add(wishes, (const void *)(edge + MEMORY_LINE / 2));
}

/* The inside. */

/* Puts the element after the first `kept` of the chunk, in place of `dropped` others. */
static void splice(struct list *list, struct list_chunk *chunk, size_t kept, size_t dropped,
                   struct list_element element, const struct config *config) {
    list_chunk_split(chunk, kept, dropped, add_after(chunk));
    struct list_chunk *added = add_after(chunk);
    list_chunk_init(added, 1 + list_element_size(element), LIST_TAIL);
    list_chunk_push(added, LIST_TAIL, element);
    list->count += 1 - dropped;
    mend(list, chunk, 3, config);
}

void list_insert(struct list *list, size_t index, struct list_element element,
                 const struct config *config) {
    if (index == 0 || index == list->count) {
        list_push(list, index == 0 ? LIST_HEAD : LIST_TAIL, element, config);
        return;
    }
    size_t preceding = index - 1;
    struct list_chunk *chunk = locate(list, &preceding);
    splice(list, chunk, preceding + 1, 0, element, config);
}

void list_set(struct list *list, size_t index, struct list_element element,
              const struct config *config) {
    struct list_chunk *chunk = locate(list, &index);
    if (!list_chunk_overwrite(chunk, index, element))
        splice(list, chunk, index, 1, element, config);
    else if (is_deep(list, chunk, config))
        list_chunk_compress(chunk);
}

size_t list_remove(struct list *list, enum list_end from, struct list_element element, size_t limit,
                   const struct config *config) {
    struct list_chunk *chunk = list_chunk_at(list, from);
    const struct list_chunk *last = list_chunk_at(list, list_opposite(from));
    size_t removed = 0, visited = 1;
    for (;; chunk = inward(chunk, from), visited++) {
        size_t found = list_chunk_remove(chunk, from, element, limit - removed);
        /* At once, lest a long list be expanded as a whole. */
        if (found > 0 && is_deep(list, chunk, config)) list_chunk_compress(chunk);
        removed += found;
        if (removed == limit || chunk == last) break;
    }
    list->count -= removed;
    if (removed > 0) mend(list, from == LIST_HEAD ? &list->first : chunk, visited, config);
    return removed;
}

/* Reading. */

void list_iterate(struct list_iterator *iterator, const struct entry *entry, enum list_end from,
                  size_t skipped) {
    iterator->reader.expanded = NULL;
    if (entry->form == FORM_INLINE) {
        iterator->chunk = iterator->last = NULL;
        list_reader_open_run(&iterator->reader, list_inline_run(entry), from, skipped);
        return;
    }
    const struct list *list = entry_object(entry);
    CHECK(skipped < list->count);
    size_t index = from == LIST_HEAD ? skipped : list->count - 1 - skipped;
    const struct list_chunk *chunk = iterator->chunk = locate(list, &index);
    iterator->last = list_chunk_at(list, list_opposite(from));
    list_reader_open(&iterator->reader, chunk, from,
                     from == LIST_HEAD ? index : chunk->count - 1 - index);
}

bool list_iterator_next_chunk(struct list_iterator *iterator) {
    if (iterator->chunk == iterator->last) return false;
    iterator->chunk = inward(iterator->chunk, iterator->reader.from);
    list_reader_open(&iterator->reader, iterator->chunk, iterator->reader.from, 0);
    return true;
}

void list_iterator_close(struct list_iterator *iterator) {
    list_reader_close(&iterator->reader);
}
