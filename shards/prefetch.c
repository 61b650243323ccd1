/* A lookup is a chain of misses: bucket, entry, and for a collection its own structures. Keys go
 * through these stages in groups, each group one stage behind the next.
 *
 * Within a stage all addresses are worked out first and then requested back to back: see wishes.h.
 */
#include "shards/prefetch.h"

#include "core/keyspace/keyspace.h"

enum { GROUP = 16 };

struct group {
    struct job_key *keys;
    size_t count;
};

static const struct table *table_of(const struct prefetcher *prefetcher,
                                    const struct job_key *key) {
    return &prefetcher->keyspaces[key->shard]->databases[key->database]->table;
}

static inline uint64_t hash_of(const struct prefetcher *prefetcher, const struct job_key *key) {
    if (LIKELY(!prefetcher->keyspaces[key->shard]->is_by_slot)) return hash_bytes(*key->name);
    unsigned slot = part_jobs(prefetcher->part)[key->job].slot;
    return keyspace_hash_in_slot(slot < SLOT_COUNT ? slot : slot_of_key(*key->name), *key->name);
}

static void load_buckets(const struct prefetcher *prefetcher, struct group group) {
    const struct bucket *buckets[GROUP];
    for (size_t i = 0; i < group.count; i++) {
        struct job_key *key = &group.keys[i];
        key->hash = hash_of(prefetcher, key);
        buckets[i] = table_home(table_of(prefetcher, key), key->hash);
    }
    for (size_t i = 0; i < group.count; i++) {
        if (!buckets[i]) continue;
        __builtin_prefetch(buckets[i]);
        __builtin_prefetch(buckets[i] + 1); /* where it spills to */
    }
}

static void load_entries(const struct prefetcher *prefetcher, struct group group) {
    const char *entries[GROUP];
    size_t count = 0;
    for (size_t i = 0; i < group.count; i++) {
        const struct job_key *key = &group.keys[i];
        entries[count] = table_guess(table_of(prefetcher, key), key->hash);
        const struct adaptive *adaptive = &prefetcher->keyspaces[key->shard]->adaptive;
        if (!entries[count] && adaptive->reuse)
            adaptive_prefetch(adaptive, key->database, key->hash);
        count += entries[count] != NULL;
    }
    for (size_t i = 0; i < count; i++) {
        __builtin_prefetch(entries[i]);
        __builtin_prefetch(entries[i] + MEMORY_LINE);
    }
}

static void load_objects(const struct prefetcher *prefetcher, struct group group, unsigned stage) {
    struct wishes wishes;
    wishes.count = 0;
    for (size_t i = 0; i < group.count; i++) {
        const struct job_key *key = &group.keys[i];
        const struct job *job = &part_jobs(prefetcher->part)[key->job];
        if (!job->command->prefetch) continue;
        const struct entry *entry = table_guess(table_of(prefetcher, key), key->hash);
        if (entry && entry->form == FORM_OBJECT)
            job->command->prefetch(entry_object(entry), job->argv, job->argc, stage, &wishes);
    }
    wishes_grant(&wishes);
}

/* The keys that are at this stage in the current step; perhaps none. */
static struct group group_at(const struct prefetcher *prefetcher, size_t stage) {
    size_t total = part_key_count(prefetcher->part);
    size_t first = (prefetcher->step - stage) * GROUP;
    if (stage > prefetcher->step || first >= total) return (struct group){0};
    return (struct group){(struct job_key *)prefetcher->part->keys.data + first,
                          total - first < GROUP ? total - first : GROUP};
}

struct prefetcher prefetch_start(const struct engine *engine, const struct part *part) {
    /* A single key has nothing to overlap with. */
    return (struct prefetcher){engine->keyspaces, part, part_key_count(part) > 1 ? 0 : SIZE_MAX};
}

void prefetch_advance(struct prefetcher *prefetcher) {
    size_t stages = prefetcher->part->has_prefetch_hooks ? 4 : 2;
    for (size_t stage = stages - 1; stage >= 2; stage--)
        load_objects(prefetcher, group_at(prefetcher, stage), (unsigned)stage - 2);
    load_entries(prefetcher, group_at(prefetcher, 1));
    load_buckets(prefetcher, group_at(prefetcher, 0));
    if (++prefetcher->step >= stages) prefetcher->loaded += GROUP;
}
