/* One shard's keys: its databases, their expiry, and values that wait to be freed. Handlers reach
 * single keys through core/commands/key.h. Only the thread that holds the shard may call this. */
#pragma once

#include "core/base/buffer.h"
#include "core/base/hash.h"
#include "core/base/slot.h"
#include "core/config/config.h"
#include "core/keyspace/adaptive.h"
#include "core/keyspace/capture.h"
#include "core/keyspace/entry.h"
#include "core/keyspace/journal.h"
#include "core/table/deadline.h"
#include "core/table/table.h"

struct database {
    struct table table; /* of struct entry */
    struct deadline_queue deadlines;
    size_t deadline_count;
    __int128_t deadline_sum; /* for the average time to live */
    unsigned captured_as;    /* its number when the latest snapshot began */
};

/* Each row is a field of INFO's stats section. */
#define KEYSPACE_COUNTERS(COUNTER) \
    COUNTER(expired_keys)          \
    COUNTER(evicted_keys)          \
    COUNTER(keyspace_hits)         \
    COUNTER(keyspace_misses)

struct keyspace_counters {
#define FIELD(name) uint64_t name;
    KEYSPACE_COUNTERS(FIELD)
#undef FIELD
};

struct keyspace {
    struct database **databases; /* config->databases of them */
    unsigned used_databases;     /* those from this number on have never had a key */
    const struct config *config;
    struct random random;
    struct keyspace_counters counters;
    uint64_t changes;
    int64_t next_deadline;      /* no key's deadline is earlier */
    struct buffer garbage;      /* a stack of half-freed objects */
    uint64_t garbage_collected; /* objects */
    struct eviction_pool *eviction_pool;
    bool is_frozen; /* nothing expires: a key whose time is up is only hidden */
    bool evicts_nothing;
    bool is_by_slot; /* in cluster mode: each table is divided, with a slot as a group */
    bool mark;       /* see capture.h */
    struct capture *capture;

    struct table observed;   /* see observed.h */
    struct journal *journal; /* its own, or one that it shares while several shards are held */
    struct journal own_journal;
    struct adaptive adaptive;
};

void keyspace_init(struct keyspace *keyspace, const struct config *config, uint64_t seed);
void keyspace_free(struct keyspace *keyspace);

static inline uint64_t keyspace_hash_in_slot(unsigned slot, struct bytes name) {
    return (uint64_t)slot << (64 - TABLE_GROUP_BITS) | hash_bytes(name) >> TABLE_GROUP_BITS;
}

/* The hash that every function here takes. */
static inline uint64_t keyspace_hash(const struct keyspace *keyspace, struct bytes name) {
    return keyspace->is_by_slot ? keyspace_hash_in_slot(slot_of_key(name), name) : hash_bytes(name);
}

/* In cluster mode, for one of this shard's slots: its entries, to be read only. */
static inline const struct table *keyspace_slot(const struct keyspace *keyspace, unsigned slot) {
    return table_part(&keyspace->databases[0]->table, (uint64_t)slot << (64 - TABLE_GROUP_BITS));
}

static inline bool keyspace_entry_matches(const void *entry, struct bytes name) {
    return bytes_equal(entry_key(entry), name);
}

/* The entry, even if its deadline has passed. */
static inline struct entry *database_find(const struct database *database, uint64_t hash,
                                          struct bytes name) {
    return table_find(&database->table, hash, name, keyspace_entry_matches);
}

void keyspace_insert(struct keyspace *keyspace, unsigned database, uint64_t hash,
                     struct entry *entry);

/* Enters an entry's change of deadline in the index. The entry is in the table. */
void keyspace_note_deadline(struct keyspace *keyspace, struct database *database, uint64_t hash,
                            const struct entry *entry, int64_t old_deadline);

void keyspace_publish(struct keyspace *keyspace, unsigned database, uint64_t hash,
                      struct bytes name, enum event_kind kind, enum event_class class,
                      const char *event);

/* Tells whoever watches, waits or listens about a key. `kind` is a change or a notice. */
static inline void keyspace_report(struct keyspace *keyspace, unsigned database, uint64_t hash,
                                   struct bytes name, enum event_kind kind, enum event_class class,
                                   const char *event) {
    if (UNLIKELY(keyspace->observed.count || keyspace->journal->events))
        keyspace_publish(keyspace, database, hash, name, kind, class, event);
}

/* Removes the entry and frees it with its value. */
void keyspace_delete(struct keyspace *keyspace, unsigned database, uint64_t hash,
                     struct entry *entry);

/* The same, for the server's own reason, which it reports: EVENT_EXPIRED or EVENT_EVICTED. */
void keyspace_remove(struct keyspace *keyspace, unsigned database, uint64_t hash,
                     struct entry *entry, enum event_class reason);

/* Deletes keys whose deadline is before `now`, looking at about `effort` keys. */
void keyspace_expire_due(struct keyspace *keyspace, int64_t now, size_t effort);

#define KEYSPACE_ALL_DATABASES UINT32_MAX

/* Empties a database, or all, at once, and leaves the freeing to keyspace_collect. Every shard must
 * get the same call. */
void keyspace_flush(struct keyspace *keyspace, unsigned database);
void keyspace_swap(struct keyspace *keyspace, unsigned first, unsigned second);

/* Frees a small object now and a large one in slices. */
void keyspace_discard(struct keyspace *keyspace, struct object *object);

/* Frees about `effort` allocations of what was discarded, or all of it for SIZE_MAX. */
void keyspace_collect(struct keyspace *keyspace, size_t effort);

static inline size_t keyspace_garbage_count(const struct keyspace *keyspace) {
    return keyspace->garbage.length / sizeof(struct object *);
}
