/* A stream's consumer groups, their consumers, and the entries that await acknowledgement.
 * One thread at a time.
 *
 * Times are Unix milliseconds. Times, counts and positions may be set directly. Groups and
 * consumers move only in a sweep; a pending record moves when its group gains or loses one. */
#pragma once

#include "core/types/stream.h"

#define STREAM_UNKNOWN ((int64_t)-1)

/* The record of an index of groups or of consumers. */
struct stream_named {
    struct bytes name;
    void *item;
};

struct stream_group {
    struct object object; /* so that it can be freed in slices after it has left its stream */
    struct bytes name;
    struct stream_id last_id; /* delivered */
    int64_t entries_read;     /* of the stream's `entries_added`, or STREAM_UNKNOWN */
    struct stream_index pending;
    struct stream_index consumers;
};

struct stream_consumer {
    struct bytes name;
    int64_t seen_time;           /* of its last attempt to read or claim */
    int64_t active_time;         /* of its last success, or STREAM_UNKNOWN */
    struct stream_index pending; /* of IDs, which the group's list has too */
};

struct stream_pending {
    struct stream_id id;
    struct stream_consumer *consumer;
    int64_t delivery_time;
    uint64_t delivery_count;
};

/* The functions that return a pointer return NULL if there is no such thing. Those named `next`
 * go in the order of names or IDs, and give the first for NULL. */

struct stream_group *stream_group_find(const struct stream *stream, struct bytes name);
struct stream_group *stream_group_next(const struct stream *stream,
                                       const struct stream_group *group);
/* The name must be new. */
struct stream_group *stream_group_create(struct stream *stream, struct bytes name,
                                         struct stream_id last_id, int64_t entries_read);
/* Returns what the caller must release. */
struct object *stream_group_detach(struct stream *stream, struct stream_group *group);

/* Moves the group past `id`, the first entry after its position. */
void stream_group_advance(const struct stream *stream, struct stream_group *group,
                          struct stream_id id);
/* How many entries the group has yet to read. Returns false if deletions make that unknown. */
bool stream_group_lag(const struct stream *stream, const struct stream_group *group, int64_t *lag);

struct stream_consumer *stream_consumer_find(const struct stream_group *group, struct bytes name);
struct stream_consumer *stream_consumer_next(const struct stream_group *group,
                                             const struct stream_consumer *consumer);
/* The name must be new. */
struct stream_consumer *stream_consumer_create(struct stream_group *group, struct bytes name,
                                               int64_t now);
/* Its pending entries go with it. */
void stream_consumer_delete(struct stream_group *group, struct stream_consumer *consumer);

struct stream_pending *stream_pending_find(const struct stream_group *group, struct stream_id id);
/* These two keep to one consumer's entries, unless that is NULL. */
struct stream_pending *stream_pending_from(const struct stream_group *group,
                                           const struct stream_consumer *consumer,
                                           struct stream_id id);
struct stream_pending *stream_pending_next(const struct stream_group *group,
                                           const struct stream_consumer *consumer,
                                           const struct stream_pending *pending);
/* The ID must be new. The record counts one delivery, at `now`, and must be given a consumer. */
struct stream_pending *stream_pending_create(struct stream_group *group, struct stream_id id,
                                             int64_t now);
void stream_pending_assign(struct stream_pending *pending, struct stream_consumer *consumer);
void stream_pending_delete(struct stream_group *group, struct stream_pending *pending);

/* The groups' share of stream_class. See stream_index_drain for `effort`. */
bool stream_groups_release(struct stream *stream, size_t *effort);
void stream_groups_copy(struct stream *target, const struct stream *source);
size_t stream_groups_memory(const struct stream *stream);
