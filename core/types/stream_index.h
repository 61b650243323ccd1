/* The ordered index behind a stream's nodes, pending lists, groups and consumers: a B+tree of
 * fixed-size records, each of which begins with its key. One thread at a time.
 *
 * Every operation takes logarithmic time. Any insertion or removal may move any record. */
#pragma once

#include "core/base/memory.h"
#include "core/types/stream_id.h"

/* An index uses one of the two. A name's bytes must stay put until its record is removed. */
union stream_key {
    struct stream_id id;
    struct bytes name;
};

#define STREAM_KEY(value) ((union stream_key){.id = (value)})
#define STREAM_NAME(value) ((union stream_key){.name = (value)})

struct stream_index {
    struct stream_page *root; /* NULL while it is empty */
    size_t count;
    size_t memory; /* of its pages */
    uint32_t page_count;
    uint8_t height; /* 0 if the root holds the records */
    uint8_t record_size;
    bool by_name;
};

#define STREAM_INDEX_BY_ID(type) ((struct stream_index){.record_size = sizeof(type)})
#define STREAM_INDEX_BY_NAME(type) \
    ((struct stream_index){.record_size = sizeof(type), .by_name = true})

/* Each returns a record, or NULL if there is no such one. */
void *stream_index_find(const struct stream_index *index, union stream_key key);
void *stream_index_first(const struct stream_index *index);
void *stream_index_last(const struct stream_index *index);
void *stream_index_at_or_before(const struct stream_index *index, union stream_key key);
void *stream_index_at_or_after(const struct stream_index *index, union stream_key key);
void *stream_index_after(const struct stream_index *index, union stream_key key);

/* The key must be absent. Returns its record, of which the caller sets the rest. */
void *stream_index_insert(struct stream_index *index, union stream_key key);

/* The key must be present. */
void stream_index_remove(struct stream_index *index, union stream_key key);

/* Sweeps the pages that begin with the key, which must be present. Returns its record, and sets
 * `*count` to the number of records that lie side by side from there on. */
void *stream_index_sweep(struct stream_index *index, union stream_key key,
                         struct memory_sweep *sweep, unsigned *count);

/* Takes the index apart, deducting the allocations freed from `*effort` and stopping at 0. Returns
 * true once nothing is left; until then the index may only be drained further. `release` may be
 * NULL. It frees what a record owns on the same terms, and is called again if it returns false. */
bool stream_index_drain(struct stream_index *index, size_t *effort,
                        bool (*release)(void *record, size_t *effort));
