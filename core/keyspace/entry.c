#include "core/keyspace/entry.h"

#include <stdatomic.h>

#include "core/base/check.h"
#include "core/base/integer.h"
#include "core/base/memory.h"

/* A bit for each size of block in which an entry has ever had a value as long as a pointer.
 * Relaxed: whoever reads it for an entry has been handed that entry since. */
static _Atomic uint64_t sizes_with_pointers;

static uint64_t size_bit(const struct entry *entry) {
    size_t step = memory_size(entry) / 8;
    return (uint64_t)1 << (step < 63 ? step : 63);
}

bool entry_may_have_object(const struct entry *entry) {
    return atomic_load_explicit(&sizes_with_pointers, memory_order_relaxed) & size_bit(entry);
}

static inline void note_size(const struct entry *entry, size_t value_length) {
    if (value_length == sizeof(void *) && !entry_may_have_object(entry))
        atomic_fetch_or_explicit(&sizes_with_pointers, size_bit(entry), memory_order_relaxed);
}

struct entry *entry_create(struct bytes key, int64_t deadline, size_t value_length) {
    CHECK(value_length <= ENTRY_INLINE_MAX);
    bool has_deadline = deadline != ENTRY_NO_DEADLINE;
    struct entry *entry = memory_allocate(entry_size(key.length, has_deadline, value_length));
    *entry = (struct entry){
        .has_deadline = has_deadline,
        .key_length = key.length < ENTRY_LONG_KEY ? key.length : ENTRY_LONG_KEY,
        .value_length = value_length,
    };
    char *next = entry->data;
    if (has_deadline) next = mempcpy(next, &deadline, sizeof deadline);
    if (key.length >= ENTRY_LONG_KEY)
        next = mempcpy(next, &(uint64_t){key.length}, sizeof(uint64_t));
    memcpy(next, key.data, key.length);
    note_size(entry, value_length);
    return entry;
}

struct entry *entry_reshape(struct entry *entry, int64_t deadline, size_t value_length) {
    CHECK(value_length <= ENTRY_INLINE_MAX);
    bool has_deadline = deadline != ENTRY_NO_DEADLINE;
    if (value_length != entry->value_length || has_deadline != entry->has_deadline) {
        size_t key_length = entry_key(entry).length;
        size_t kept = value_length < entry->value_length ? value_length : entry->value_length;
        size_t moved = entry_size(key_length, false, kept) - sizeof *entry;
        if (entry->has_deadline && !has_deadline)
            memmove(entry->data, entry->data + sizeof deadline, moved);
        entry = memory_reallocate(entry, entry_size(key_length, has_deadline, value_length));
        if (!entry->has_deadline && has_deadline)
            memmove(entry->data + sizeof deadline, entry->data, moved);
        entry->has_deadline = has_deadline;
        entry->value_length = value_length;
        note_size(entry, value_length);
    }
    if (has_deadline) memcpy(entry->data, &deadline, sizeof deadline);
    return entry;
}

const char *entry_type_name(enum value_type type) {
    static const char *const names[TYPE_COUNT] = {
        [TYPE_STRING] = "string", [TYPE_LIST] = "list", [TYPE_SET] = "set",
        [TYPE_ZSET] = "zset",     [TYPE_HASH] = "hash", [TYPE_STREAM] = "stream",
    };
    return names[type];
}

const char *entry_encoding(const struct entry *entry) {
    enum { LONGEST_EMBSTR = 44 };
    if (entry->form == FORM_OBJECT) return ((struct object *)entry_object(entry))->class->encoding;
    if (entry->form == FORM_INTEGERS) return "intset";
    if (entry->type != TYPE_STRING) return "listpack";
    int64_t number;
    if (integer_parse(entry_bytes(entry), &number)) return "int";
    return entry->value_length <= LONGEST_EMBSTR ? "embstr" : "raw";
}

size_t entry_memory(const struct entry *entry, size_t samples) {
    enum { SHARE_OF_TABLE = 10 };
    size_t total = memory_size(entry) + SHARE_OF_TABLE;
    if (entry->form != FORM_OBJECT) return total;
    const struct object *object = entry_object(entry);
    return total + object->class->memory(object, samples);
}
