/* A lookup is a chain of misses: the segment, the home bucket, perhaps those that it spills to, the
 * entry, and for a collection its own structures. Each step takes a few keys one link further, and
 * reads only what an earlier step has asked for. Jobs run between the steps and may free anything,
 * so a step keeps no addresses for the next. */
#include "shards/prefetch.h"

#include "core/keyspace/keyspace.h"

enum { ENTRY_BYTES = 256 }; /* the processor sees for itself that a longer value is being read */

static const struct table *table_of(const struct prefetcher *prefetcher,
                                    const struct job_key *key) {
    return &prefetcher->keyspaces[key->shard]->databases[key->database]->table;
}

static inline uint64_t hash_of(const struct prefetcher *prefetcher, const struct job_key *key) {
    if (LIKELY(!prefetcher->keyspaces[key->shard]->is_by_slot)) return hash_bytes(*key->name);
    unsigned slot = part_jobs(prefetcher->part)[key->job].slot;
    return keyspace_hash_in_slot(slot < SLOT_COUNT ? slot : slot_of_key(*key->name), *key->name);
}

static inline const struct job *job_of(const struct prefetcher *prefetcher,
                                       const struct job_key *key) {
    return &part_jobs(prefetcher->part)[key->job];
}

static inline void follow(struct prefetcher *prefetcher, const struct job_key *key, int stage) {
    if (prefetcher->followed_count < PREFETCH_MOST_FOLLOWED)
        prefetcher->followed[prefetcher->followed_count++] = (struct followed_key){key, stage};
}

static inline void load_entry(struct prefetcher *prefetcher, const struct job_key *key,
                              const struct entry *entry, struct wishes *wishes) {
    if (!entry) {
        const struct adaptive *adaptive = &prefetcher->keyspaces[key->shard]->adaptive;
        if (adaptive->reuse) adaptive_prefetch(adaptive, key->database, key->hash);
        return;
    }
    size_t size = memory_size(entry);
    wishes_add_bytes(wishes, entry, size < ENTRY_BYTES ? size : ENTRY_BYTES);
    if (prefetcher->part->has_prefetch_hooks && job_of(prefetcher, key)->command->prefetch)
        follow(prefetcher, key, 0);
}

static void continue_followed(struct prefetcher *prefetcher, struct wishes *wishes) {
    size_t count = prefetcher->followed_count;
    prefetcher->followed_count = 0;
    for (size_t i = 0; i < count; i++) {
        struct followed_key followed = prefetcher->followed[i];
        const struct job_key *key = followed.key;
        const struct entry *entry = table_guess(table_of(prefetcher, key), key->hash);
        if (followed.stage < 0) {
            load_entry(prefetcher, key, entry, wishes);
        } else if (entry && entry->form == FORM_OBJECT) {
            const struct job *job = job_of(prefetcher, key);
            wishes->has_sequel = followed.stage == 0;
            job->command->prefetch(entry_object(entry), job->argv, job->argc,
                                   (unsigned)followed.stage, wishes);
            if (wishes->has_sequel) follow(prefetcher, key, followed.stage + 1);
        }
    }
}

/* The end of the part's keys, up to `count` of them. */
static inline struct job_key *keys_until(const struct prefetcher *prefetcher, size_t count) {
    size_t total = part_key_count(prefetcher->part);
    return (struct job_key *)prefetcher->part->keys.data + (count < total ? count : total);
}

static inline void hash_keys(struct prefetcher *prefetcher, size_t count, struct wishes *wishes) {
    struct job_key *key = keys_until(prefetcher, prefetcher->hashed);
    prefetcher->hashed += count;
    for (const struct job_key *end = keys_until(prefetcher, prefetcher->hashed); key < end; key++) {
        key->hash = hash_of(prefetcher, key);
        wishes_add(wishes, table_signpost(table_of(prefetcher, key), key->hash));
    }
}

/* Asks for the buckets of the keys that are hashed, and hashes the next. */
static inline void begin_keys(struct prefetcher *prefetcher, struct wishes *wishes) {
    const struct job_key *key = keys_until(prefetcher, prefetcher->begun);
    prefetcher->begun = prefetcher->hashed;
    for (const struct job_key *end = keys_until(prefetcher, prefetcher->begun); key < end; key++)
        wishes_add(wishes, table_home(table_of(prefetcher, key), key->hash));
    hash_keys(prefetcher, PREFETCH_GROUP, wishes);
    wishes_grant(wishes);
}

void prefetch_start(struct prefetcher *prefetcher, const struct engine *engine,
                    const struct part *part) {
    prefetcher->keyspaces = engine->keyspaces;
    prefetcher->part = part;
    prefetcher->hashed = prefetcher->begun = prefetcher->followed_count = 0;
    prefetcher->lead = (size_t)(part->has_prefetch_hooks ? 5 : 2) * PREFETCH_GROUP;
    /* A single key has nothing to overlap with. */
    prefetcher->looked_up = part_key_count(part) > 1 ? 0 : SIZE_MAX;
    if (prefetcher->looked_up) return;
    struct wishes wishes;
    wishes.count = 0;
    hash_keys(prefetcher, PREFETCH_FIRST_GROUP, &wishes);
    wishes_grant(&wishes);
    begin_keys(prefetcher, &wishes);
}

void prefetch_advance(struct prefetcher *prefetcher) {
    struct wishes wishes;
    wishes.count = 0;
    continue_followed(prefetcher, &wishes);
    const struct job_key *key = keys_until(prefetcher, prefetcher->looked_up);
    prefetcher->looked_up = prefetcher->begun;
    for (const struct job_key *end = keys_until(prefetcher, prefetcher->begun); key < end; key++) {
        wishes.has_sequel = false;
        const struct entry *entry = table_peek(table_of(prefetcher, key), key->hash, &wishes);
        if (UNLIKELY(wishes.has_sequel))
            follow(prefetcher, key, -1);
        else
            load_entry(prefetcher, key, entry, &wishes);
    }
    begin_keys(prefetcher, &wishes);
}
