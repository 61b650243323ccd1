/* A stream: entries in the order of their IDs. Its consumer groups are in stream_group.h.
 * One thread at a time.
 *
 * To rebuild a saved stream, append its entries and then set the four recorded fields. */
#pragma once

#include "core/base/wishes.h"
#include "core/keyspace/object.h"
#include "core/types/stream_index.h"
#include "core/types/stream_node.h"

struct stream {
    struct object object;
    struct stream_node *head, *tail; /* in `nodes`, so that XADD need not search it */
    uint64_t length;

    /* The recorded fields. */
    uint64_t entries_added;          /* ever */
    struct stream_id last_id;        /* new entries go after it; not below any entry's ID */
    struct stream_id first_id;       /* the first entry's, or 0-0 */
    struct stream_id max_deleted_id; /* by stream_delete; trimming leaves it alone */

    struct stream_index nodes;
    struct stream_index groups;
};

/* When a node is closed: the `stream-node-max-*` options, in which 0 is no limit. */
struct stream_limits {
    uint64_t node_bytes, node_entries;
};

enum {
    STREAM_ENTRY_MAX = 1 << 30, /* as stream_fields_size counts */
    STREAM_NODE_MAX = 1 << 20,  /* whatever the limits, since nodes are searched and moved whole */
};

extern const struct object_class stream_class;

/* See object_class.sweep. */
bool stream_sweep(struct object **object, struct object_place *place, struct memory_sweep *sweep);

struct stream *stream_create(void);

/* `id` is above `last_id`. The fields are at least one, and within STREAM_ENTRY_MAX. */
void stream_append(struct stream *stream, struct stream_id id, struct stream_fields fields,
                   struct stream_limits limits);

/* Returns whether there was such an entry. */
bool stream_delete(struct stream *stream, struct stream_id id);

/* Which of the oldest entries are to go. */
struct stream_trim {
    enum { STREAM_TRIM_NONE, STREAM_TRIM_TO_LENGTH, STREAM_TRIM_TO_ID } rule;
    bool whole_nodes;
    uint64_t length;     /* the most to keep */
    struct stream_id id; /* the lowest to keep */
    uint64_t limit;      /* with `whole_nodes`, the most to remove; 0 is no limit */
};

/* Returns how many went. */
uint64_t stream_trim(struct stream *stream, const struct stream_trim *trim);

/* Walks a stream that does not change meanwhile, from one ID to another, both included. */
struct stream_cursor {
    const struct stream *stream;
    const struct stream_node *node; /* NULL at the end */
    uint32_t offset;
    bool reverse;
    struct stream_id bound;
};

struct stream_cursor stream_range(const struct stream *stream, struct stream_id low,
                                  struct stream_id high);
struct stream_cursor stream_reverse_range(const struct stream *stream, struct stream_id low,
                                          struct stream_id high);
bool stream_next(struct stream_cursor *cursor, struct stream_entry *entry);

/* These return false if there is no such entry. */
bool stream_find(const struct stream *stream, struct stream_id id, struct stream_entry *entry);
bool stream_first(const struct stream *stream, struct stream_entry *entry);
bool stream_last(const struct stream *stream, struct stream_entry *entry);

/* Starts loading what stream_append and stream_trim will read, in stage 0 and then 1. The object
 * may be of any class. */
void stream_prefetch(const struct object *object, unsigned stage, struct wishes *wishes);
