#include "core/types/records.h"

#include "core/base/hash.h"
#include "core/base/memory.h"
#include "core/table/sweep.h"

enum {
    COUNT_SIZE = sizeof(uint16_t),
    PREFETCHED_NAMES = 8, /* for one command: a processor has room for only so many loads */
};

struct large {
    struct object object;
    struct table table;
    enum value_type type;
};

static size_t record_size(enum value_type type, struct bytes name, struct bytes value) {
    if (type != TYPE_HASH) return packed_size(name);
    return packed_size(name) + packed_number_size(value.length << 1) + value.length;
}

static void record_write(char *target, enum value_type type, struct bytes name,
                         struct bytes value) {
    target = packed_write(target, name);
    if (type == TYPE_HASH)
        memcpy(packed_write_number(target, value.length << 1), value.data, value.length);
}

static size_t record_length(const char *record, enum value_type type) {
    return (size_t)(record_end(record, type) - record);
}

static uint64_t record_hash(const void *record) {
    return hash_bytes(record_name(record));
}

static inline bool record_matches(const void *record, struct bytes name) {
    return bytes_equal(record_name(record), name);
}

static void record_free(void *context, void *record) {
    (void)context;
    memory_free(record);
}

static bool large_release(struct object *object, size_t effort) {
    struct large *large = (struct large *)object;
    if (!table_drain(&large->table, effort, record_free, NULL)) return false;
    memory_free(large);
    return true;
}

static size_t large_memory(const struct object *object, size_t samples) {
    const struct large *large = (const struct large *)object;
    return memory_size(large) + table_memory(&large->table) +
           table_item_memory(&large->table, samples);
}

static bool large_sweep(struct object **object, struct object_place *place,
                        struct memory_sweep *sweep) {
    *object = memory_sweep(sweep, *object);
    struct table *table = &((struct large *)*object)->table;
    do {
        place->numbers[0] = table_sweep(table, place->numbers[0], sweep, NULL);
    } while (place->numbers[0] && !memory_sweep_is_spent(sweep));
    return !place->numbers[0];
}

static struct object *large_clone(const struct object *object);

static const struct object_class large_class = {
    .encoding = "hashtable",
    .release = large_release,
    .clone = large_clone,
    .memory = large_memory,
    .sweep = large_sweep,
};

/* A table with a copy of each record that the iterator gives. */
static struct large *large_create(struct records_iterator source) {
    static const struct table_class record_class = {.hash = record_hash};
    struct large *large = memory_allocate(sizeof *large);
    *large = (struct large){.object = {&large_class}, .type = source.type};
    table_init(&large->table, &record_class);
    for (const char *record; (record = records_next(&source));) {
        size_t size = record_length(record, source.type);
        table_insert(&large->table, record_hash(record),
                     memcpy(memory_allocate(size), record, size));
    }
    return large;
}

static struct records_iterator large_iterate(const struct large *large) {
    return (struct records_iterator){.table = {.table = &large->table}, .type = large->type};
}

static struct object *large_clone(const struct object *object) {
    return &large_create(large_iterate((const struct large *)object))->object;
}

static bool large_put(struct large *large, struct bytes name, struct bytes value) {
    uint64_t hash = hash_bytes(name);
    char *old = table_find(&large->table, hash, name, record_matches);
    if (old && large->type != TYPE_HASH) return false;
    if (old && record_value(old).length == value.length) {
        table_announce(&large->table, hash, old, TABLE_ITEM_LEAVES | TABLE_ITEM_ARRIVES);
        memcpy((char *)record_value(old).data, value.data, value.length);
        return false;
    }
    char *record = memory_allocate(record_size(large->type, name, value));
    record_write(record, large->type, name, value);
    table_announce(&large->table, hash, record, TABLE_ITEM_ARRIVES);
    if (!old) {
        table_insert(&large->table, hash, record);
        return true;
    }
    table_announce(&large->table, hash, old, TABLE_ITEM_LEAVES);
    table_replace(&large->table, hash, (uintptr_t)old, record);
    memory_free(old);
    return false;
}

static bool large_remove(struct large *large, struct bytes name) {
    uint64_t hash = hash_bytes(name);
    char *record = table_find(&large->table, hash, name, record_matches);
    if (!record) return false;
    table_announce(&large->table, hash, record, TABLE_ITEM_LEAVES);
    table_remove(&large->table, hash, record);
    memory_free(record);
    return true;
}

static size_t small_count(const struct entry *entry) {
    uint16_t count = 0;
    if (entry->value_length) memcpy(&count, entry_value(entry), sizeof count);
    return count;
}

static void small_set_count(struct entry *entry, size_t count) {
    memcpy(entry_value(entry), &(uint16_t){(uint16_t)count}, COUNT_SIZE);
}

static const char *small_find(const struct entry *entry, struct bytes name) {
    if (!entry->value_length) return NULL;
    enum value_type type = entry->type;
    const char *start = entry_value(entry);
    const char *end = start + entry->value_length;
    for (const char *record = start + COUNT_SIZE; record < end; record = record_end(record, type)) {
        struct bytes found = record_name(record);
        if (found.length != name.length) continue;
        /* Names of one length often differ at the end ("item:17"), which saves a call. */
        if (name.length && found.data[name.length - 1] != name.data[name.length - 1]) continue;
        if (bytes_equal(found, name)) return record;
    }
    return NULL;
}

/* Replaces the record `old`, or appends if that is NULL. Returns false if there is no room. */
static bool small_put(struct entry **entry, const char *old, struct bytes name, struct bytes value,
                      struct records_limits limits) {
    enum value_type type = (*entry)->type;
    size_t length = (*entry)->value_length;
    size_t count = small_count(*entry) + !old;
    size_t header = length ? 0 : COUNT_SIZE;
    size_t removed = old ? record_length(old, type) : 0;
    size_t added = header + record_size(type, name, value);
    if (count > limits.count || count > RECORDS_INLINE_MAX || name.length > limits.length ||
        value.length > limits.length || length - removed + added > ENTRY_INLINE_MAX)
        return false;

    size_t offset = old ? (size_t)(old - entry_value(*entry)) : length;
    if (added != removed) *entry = entry_splice(*entry, offset, removed, added);
    record_write(entry_value(*entry) + offset + header, type, name, value);
    if (!old) small_set_count(*entry, count);
    return true;
}

size_t records_count(const struct entry *entry) {
    const struct table *table = records_table(entry);
    return table ? table->count : small_count(entry);
}

const char *records_find(const struct entry *entry, struct bytes name) {
    const struct table *table = records_table(entry);
    if (!table) return small_find(entry, name);
    return table_find(table, hash_bytes(name), name, record_matches);
}

bool records_put(struct entry **entry, struct bytes name, struct bytes value,
                 struct records_limits limits) {
    if ((*entry)->form == FORM_INLINE) {
        const char *old = small_find(*entry, name);
        if (old && (*entry)->type != TYPE_HASH) return false;
        bool is_new = !old;
        if (small_put(entry, old, name, value, limits)) return is_new;
        records_make_table(entry);
    }
    return large_put(entry_object(*entry), name, value);
}

bool records_append(struct entry **entry, struct bytes name, struct bytes value,
                    struct records_limits limits) {
    return small_put(entry, NULL, name, value, limits);
}

bool records_remove(struct entry **entry, struct bytes name) {
    if ((*entry)->form == FORM_OBJECT) return large_remove(entry_object(*entry), name);
    const char *record = small_find(*entry, name);
    if (!record) return false;
    small_set_count(*entry, small_count(*entry) - 1);
    *entry = entry_splice(*entry, (size_t)(record - entry_value(*entry)),
                          record_length(record, (*entry)->type), 0);
    return true;
}

void records_make_table(struct entry **entry) {
    CHECK((*entry)->form == FORM_INLINE);
    void *large = large_create(records_iterate(*entry));
    *entry = entry_reshape(*entry, entry_deadline(*entry), sizeof large);
    (*entry)->form = FORM_OBJECT;
    memcpy(entry_value(*entry), &large, sizeof large);
}

const struct table *records_table(const struct entry *entry) {
    if (entry->form != FORM_OBJECT) return NULL;
    const struct large *large = entry_object(entry);
    return &large->table;
}

struct records_iterator records_iterate(const struct entry *entry) {
    if (entry->form == FORM_OBJECT) return large_iterate(entry_object(entry));
    struct bytes all = entry_bytes(entry);
    return (struct records_iterator){.next = all.data + (all.length ? COUNT_SIZE : 0),
                                     .end = all.data + all.length,
                                     .type = entry->type};
}

const char *records_next(struct records_iterator *iterator) {
    if (iterator->table.table) return table_next(&iterator->table);
    const char *record = iterator->next;
    if (record == iterator->end) return NULL;
    iterator->next = record_end(record, iterator->type);
    return record;
}

void records_prefetch(const struct object *object, const struct bytes *names, size_t count,
                      size_t step, unsigned stage, struct wishes *wishes) {
    if (object->class != &large_class) return;
    const struct table *table = &((const struct large *)object)->table;
    for (size_t i = 0; i < count && i < PREFETCHED_NAMES * step; i += step)
        table_prefetch(table, hash_bytes(names[i]), packed_size(names[i]) + 1, stage, wishes);
}
