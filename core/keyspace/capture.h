/* How a snapshot follows a keyspace that goes on changing. Only the thread that holds the shard may
 * call these.
 *
 * An entry is *settled* if its `mark` equals the keyspace's: the snapshot has it already, or it is
 * newer. A snapshot begins by flipping the keyspace's mark, and must settle every entry before the
 * next one begins. While it has work on a shard it is that keyspace's `capture`. */
#pragma once

#include "core/keyspace/entry.h"

struct database;
struct keyspace;
struct table;

struct capture {
    /* Before an entry is changed, moved or removed. With `changes_value` the entry may be given a
     * copy of its object. */
    void (*preserve)(struct capture *capture, const struct database *database, struct entry *entry,
                     bool changes_value);

    /* For an object that is no key's any more, and for the table of a flushed database, which lies
     * in `owner`. If these return true, the snapshot discards the object itself, later. */
    bool (*keep_object)(struct capture *capture, struct object *object);
    bool (*keep_table)(struct capture *capture, const struct database *database,
                       struct table *table, struct object *owner);

    /* An object now belongs to another keyspace, which is held too. */
    void (*hand_over)(struct capture *capture, const struct object *object,
                      struct keyspace *target);

    /* Whether it is in the middle of writing the object, whose blocks must then not move. */
    bool (*holds)(const struct capture *capture, const struct object *object);

    /* Whether a step would do anything. If not, the snapshot wakes the shard when it would. */
    bool (*is_ready)(const struct capture *capture);

    /* Some tens of microseconds of work, if it is ready. Returns whether it is ready for more. It
     * is called for every batch, as that is how the snapshot knows the time. */
    bool (*step)(struct capture *capture, int64_t now);
};
