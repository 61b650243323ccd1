/* Lists. A tiny one lies in its entry, as a byte with its count and then a run (list_run.h). Any
 * other is a `struct list`: a circle of chunks (list_chunk.h). Handlers change the list of a key
 * through core/commands/list_key.h, which chooses between the two. One thread at a time. */
#pragma once

#include "core/base/wishes.h"
#include "core/config/config.h"
#include "core/keyspace/entry.h"
#include "core/types/list_chunk.h"

/* One cache line. With the first chunk inside, most pushes and pops touch only that line and the
 * bytes of their element. No chunk is empty unless the list is, and the two at the ends are never
 * compressed. */
struct list {
    struct object object;
    size_t count;
    struct list_chunk first;
};

/* Reading an entry of either form. */

static inline size_t list_count(const struct entry *entry) {
    if (entry->form == FORM_INLINE) return (uint8_t)*entry_value(entry);
    return ((const struct list *)entry_object(entry))->count;
}

static inline struct bytes list_inline_run(const struct entry *entry) {
    return (struct bytes){entry_value(entry) + 1, entry->value_length - 1U};
}

static inline struct list_chunk *list_chunk_at(const struct list *list, enum list_end end) {
    return end == LIST_HEAD ? (struct list_chunk *)&list->first : list->first.previous;
}

/* The element at an end. It is valid until the list changes. */
static inline struct list_element list_peek(const struct entry *entry, enum list_end end) {
    struct list_cursor cursor = {0};
    if (entry->form == FORM_INLINE)
        cursor.joint = entry_value(entry) + (end == LIST_HEAD ? 1 : entry->value_length - 1);
    else
        cursor.joint = list_chunk_edge(list_chunk_at(entry_object(entry), end), end);
    return list_cursor_step(&cursor, end);
}

/* Walks a list that does not change meanwhile. An element is valid until the next step. */
struct list_iterator {
    struct list_reader reader;
    const struct list_chunk *chunk, *last;
    char digits[INTEGER_TEXT_MAX];
};

/* Starts at an end, past `skipped` elements, which are fewer than the list has. */
void list_iterate(struct list_iterator *iterator, const struct entry *entry, enum list_end from,
                  size_t skipped);
void list_iterator_close(struct list_iterator *iterator);

bool list_iterator_next_chunk(struct list_iterator *iterator);

static inline bool list_next_element(struct list_iterator *iterator, struct list_element *element) {
    while (UNLIKELY(!list_reader_next(&iterator->reader, element)))
        if (!list_iterator_next_chunk(iterator)) return false;
    return true;
}

static inline bool list_next(struct list_iterator *iterator, struct bytes *text) {
    struct list_element element;
    if (!list_next_element(iterator, &element)) return false;
    *text = list_element_text(element, iterator->digits);
    return true;
}

/* Building and changing an object. An element that is passed in must not lie in the same list. */

struct list *list_create(void);
struct list *list_create_from_run(struct bytes run, size_t count, const struct config *config);
void list_free(struct list *list);

/* Whether `list-max-listpack-size` lets a run of this size and count be one chunk. */
bool list_fits_chunk(const struct config *config, size_t size, size_t count);

void list_push(struct list *list, enum list_end end, struct list_element element,
               const struct config *config);

/* Removes fewer elements than the list has. Whole chunks among them are not freed but returned, as
 * an object to discard; otherwise the result is NULL. */
struct object *list_drop(struct list *list, enum list_end end, size_t count,
                         const struct config *config);

/* The new element gets `index`, which may be the count. */
void list_insert(struct list *list, size_t index, struct list_element element,
                 const struct config *config);
void list_set(struct list *list, size_t index, struct list_element element,
              const struct config *config);

/* Removes the first `limit` elements that equal `element`, and returns how many there were. */
size_t list_remove(struct list *list, enum list_end from, struct list_element element, size_t limit,
                   const struct config *config);

/* Starts loading what a push or pop at `end` reads. See command.prefetch. */
void list_prefetch(const struct object *object, enum list_end end, unsigned stage,
                   struct wishes *wishes);
