/* The storage that sets and hashes share: records with distinct names, held by an entry. Use it
 * through set.h and hash.h. One thread at a time.
 *
 *   a set's record:   name length | name
 *   a hash's record:  name length | name | 2 * value length | value
 *
 * Lengths are the numbers of packed.h. The low bit of a value's doubled length is always 0, and
 * nothing reads it: fields have no deadlines or other marks.
 *
 * FORM_INLINE is a 16-bit count and then the records in order of insertion, or no bytes at all
 * before the first. FORM_OBJECT is a table with one allocation for each record.
 *
 * A function that takes `struct entry **` may move the entry, and leaves every record stale. */
#pragma once

#include "core/base/wishes.h"
#include "core/keyspace/entry.h"
#include "core/table/table.h"
#include "core/types/packed.h"

enum { RECORDS_INLINE_MAX = UINT16_MAX };

/* The most records, and the longest name or value, that stay in FORM_INLINE. */
struct records_limits {
    size_t count, length;
};

static inline struct bytes record_name(const char *record) {
    return packed_read(&record);
}

static inline struct bytes record_value(const char *record) {
    packed_read(&record);
    size_t length = packed_read_number(&record) >> 1;
    return (struct bytes){record, length};
}

/* In FORM_INLINE, this is where the next record starts. */
static inline const char *record_end(const char *record, enum value_type type) {
    struct bytes last = type == TYPE_HASH ? record_value(record) : record_name(record);
    return last.data + last.length;
}

size_t records_count(const struct entry *entry);

/* The record, or NULL. */
const char *records_find(const struct entry *entry, struct bytes name);

/* Adds a record or replaces its value, and returns true if it is new. A set ignores `value`.
 * Neither text may lie in this entry. */
bool records_put(struct entry **entry, struct bytes name, struct bytes value,
                 struct records_limits limits);

/* For FORM_INLINE and a name that is known to be new: adds it without a search. Returns false, and
 * changes nothing, if the limits leave no room. */
bool records_append(struct entry **entry, struct bytes name, struct bytes value,
                    struct records_limits limits);

/* Returns false if there was no such record. `name` may be the record's own. */
bool records_remove(struct entry **entry, struct bytes name);

/* Changes FORM_INLINE to FORM_OBJECT. There is no way back. */
void records_make_table(struct entry **entry);

/* The table, whose items are records; NULL for any other form. */
const struct table *records_table(const struct entry *entry);

/* Walks records that do not change meanwhile. */
struct records_iterator {
    struct table_iterator table;
    const char *next, *end;
    enum value_type type;
};
struct records_iterator records_iterate(const struct entry *entry);
const char *records_next(struct records_iterator *iterator);

/* For a command's `prefetch` hook: if the object holds records, prepares the lookup of every
 * `step`th of `count` names. */
void records_prefetch(const struct object *object, const struct bytes *names, size_t count,
                      size_t step, unsigned stage, struct wishes *wishes);
