/* A key, its expiry and its value in one allocation. One thread at a time.
 *
 *   header (8) | deadline (8, if any) | key length (8, if 255 or more) | key | value
 *
 * A small value lies in the entry, in a form that holds no pointers, so that it is copied, moved
 * and freed as plain bytes. It is not aligned. A large one is an object that the entry points to.
 */
#pragma once

#include "core/base/bytes.h"
#include "core/keyspace/object.h"

enum value_type { TYPE_STRING, TYPE_LIST, TYPE_SET, TYPE_ZSET, TYPE_HASH, TYPE_STREAM, TYPE_COUNT };

enum value_form {
    FORM_INLINE,   /* a string's bytes, or a packed collection */
    FORM_INTEGERS, /* a set packed as integers */
    FORM_OBJECT,
};

enum { ENTRY_INLINE_MAX = (1 << 24) - 1, ENTRY_LONG_KEY = 255 };

#define ENTRY_NO_DEADLINE ((int64_t)-1)

struct entry {
    uint32_t type : 3;
    uint32_t form : 2;
    uint32_t has_deadline : 1;
    uint32_t mark : 1;    /* see capture.h */
    uint32_t access : 25; /* for eviction: see access.h */
    uint32_t key_length : 8;
    uint32_t value_length : 24;
    char data[];
};

/* The last millisecond, in Unix time, in which the key exists; or ENTRY_NO_DEADLINE. */
static inline int64_t entry_deadline(const struct entry *entry) {
    return entry->has_deadline ? (int64_t)bytes_load64(entry->data) : ENTRY_NO_DEADLINE;
}

static inline bool entry_is_expired(const struct entry *entry, int64_t now) {
    return entry->has_deadline && (int64_t)bytes_load64(entry->data) < now;
}

static inline struct bytes entry_key(const struct entry *entry) {
    const char *start = entry->data + (entry->has_deadline ? sizeof(int64_t) : 0);
    if (entry->key_length < ENTRY_LONG_KEY) return (struct bytes){start, entry->key_length};
    return (struct bytes){start + sizeof(uint64_t), bytes_load64(start)};
}

/* The `value_length` bytes of an inline value. They move whenever the key's size changes. */
static inline char *entry_value(const struct entry *entry) {
    struct bytes key = entry_key(entry);
    return (char *)key.data + key.length;
}

static inline struct bytes entry_bytes(const struct entry *entry) {
    return (struct bytes){entry_value(entry), entry->value_length};
}

/* For FORM_OBJECT. */
static inline void *entry_object(const struct entry *entry) {
    void *object;
    memcpy(&object, entry_value(entry), sizeof object);
    return object;
}

static inline size_t entry_size(size_t key_length, bool has_deadline, size_t value_length) {
    return sizeof(struct entry) + (has_deadline ? sizeof(int64_t) : 0) +
           (key_length < ENTRY_LONG_KEY ? 0 : sizeof(uint64_t)) + key_length + value_length;
}

/* A new entry whose type, form, access and value bytes the caller sets. */
struct entry *entry_create(struct bytes key, int64_t deadline, size_t value_length);

/* Keeps the key and as much of the value as fits. The entry may move. */
struct entry *entry_reshape(struct entry *entry, int64_t deadline, size_t value_length);

/* In an inline value, replaces `removed` bytes at `offset` with `added` unset ones. The entry may
 * move. */
static inline struct entry *entry_splice(struct entry *entry, size_t offset, size_t removed,
                                         size_t added) {
    size_t tail = entry->value_length - offset - removed;
    size_t length = offset + added + tail;
    if (added > removed) entry = entry_reshape(entry, entry_deadline(entry), length);
    char *place = entry_value(entry) + offset;
    memmove(place + added, place + removed, tail);
    return added < removed ? entry_reshape(entry, entry_deadline(entry), length) : entry;
}

/* False only if it is not in FORM_OBJECT. It goes by the size of the entry's block, and does not
 * read the entry. */
bool entry_may_have_object(const struct entry *entry);

/* What TYPE and OBJECT ENCODING answer. */
const char *entry_type_name(enum value_type type);
const char *entry_encoding(const struct entry *entry);

/* What MEMORY USAGE answers. See object_class.memory for `samples`. */
size_t entry_memory(const struct entry *entry, size_t samples);
