#include "core/keyspace/eviction.h"

#include "core/base/hash.h"
#include "core/base/memory.h"
#include "core/keyspace/access.h"

enum { POOL_SIZE = 24, SAMPLE_LIFE = 100 /* milliseconds */ };

/* Its entry may have been freed since: the table says whether the address is still good. */
struct candidate {
    uint64_t score, hash;
    struct entry *entry;
    unsigned database;
};

struct eviction_pool {
    int policy;
    unsigned count;
    size_t choice;
    /* Keys are sampled for several surveys at once. These are the ones not yet used up. */
    int64_t credit, sampled_at;
    uint64_t usual_score; /* under the adaptive policies: a moving mean of the best */
    struct candidate candidates[POOL_SIZE]; /* the best last */
};

static bool needs_deadline(int policy) {
    return policy == POLICY_VOLATILE_LRU || policy == POLICY_VOLATILE_LFU ||
           policy == POLICY_VOLATILE_RANDOM || policy == POLICY_VOLATILE_TTL ||
           policy == POLICY_VOLATILE_ADAPTIVE;
}

static bool is_random(int policy) {
    return policy == POLICY_VOLATILE_RANDOM || policy == POLICY_ALLKEYS_RANDOM;
}

static size_t eligible_count(const struct keyspace *keyspace, unsigned database) {
    const struct database *keys = keyspace->databases[database];
    return needs_deadline(keyspace->config->maxmemory_policy) ? keys->deadline_count
                                                              : keys->table.count;
}

static uint64_t score_of(struct keyspace *keyspace, const struct entry *entry, int64_t now) {
    const uint64_t top = (uint64_t)1 << 60;
    const struct config *config = keyspace->config;
    if (is_random(config->maxmemory_policy)) return 1 + (random_next(&keyspace->random) >> 32);
    if (adaptive_is_chosen(config)) return adaptive_score(&keyspace->adaptive, entry);
    if (access_is_lfu(config)) return top / (access_lfu_count(config, entry->access, now) + 1);
    if (config->maxmemory_policy != POLICY_VOLATILE_TTL) {
        /* The clock counts whole seconds, so small differences mean nothing. */
        return (uint64_t)access_idle_milliseconds(entry->access, now) + 3000;
    }
    int64_t left = entry_deadline(entry) - now;
    return 1 + top / (uint64_t)(left > 0 ? left : 1);
}

static void offer(struct keyspace *keyspace, struct entry *entry, unsigned database,
                  uint64_t score) {
    struct eviction_pool *pool = keyspace->eviction_pool;
    struct candidate *candidates = pool->candidates;
    if (pool->count == POOL_SIZE && score <= candidates[0].score) return;
    for (unsigned i = 0; i < pool->count; i++)
        if (candidates[i].entry == entry) return;
    if (pool->count == POOL_SIZE)
        memmove(candidates, candidates + 1, --pool->count * sizeof *candidates);
    unsigned index = pool->count++;
    for (; index > 0 && candidates[index - 1].score >= score; index--)
        candidates[index] = candidates[index - 1];
    candidates[index] =
        (struct candidate){score, keyspace_hash(keyspace, entry_key(entry)), entry, database};
}

/* A database, in proportion to its share of the `total` eligible keys. */
static unsigned random_database(struct keyspace *keyspace, size_t total) {
    size_t rank = random_below(&keyspace->random, total);
    unsigned database = 0;
    while (rank >= eligible_count(keyspace, database)) rank -= eligible_count(keyspace, database++);
    return database;
}

static unsigned sample(struct keyspace *keyspace, size_t total, int64_t now) {
    int policy = keyspace->config->maxmemory_policy;
    unsigned database = random_database(keyspace, total);
    struct database *keys = keyspace->databases[database];
    void *entries[TABLE_SAMPLE_MAX];
    unsigned count;
    if (!needs_deadline(policy))
        count = table_sample(&keys->table, &keyspace->random,
                             is_random(policy) ? 1 : TABLE_SAMPLE_BUCKETS, entries);
    else if (policy == POLICY_VOLATILE_TTL && random_below(&keyspace->random, 2))
        count = deadline_sample_earliest(&keys->deadlines, entries);
    else
        count = deadline_sample(&keys->deadlines, &keyspace->random, entries);
    bool is_adaptive = adaptive_is_chosen(keyspace->config);
    for (unsigned i = 0; i < count; i++) {
        uint64_t score = is_adaptive ? adaptive_sampled(keyspace, entries[i], now)
                                     : score_of(keyspace, entries[i], now);
        offer(keyspace, entries[i], database, score);
    }
    return count;
}

/* Whether the key still exists, and has not been used or given more time since it was sampled. */
static bool still_stands(struct keyspace *keyspace, const struct candidate *candidate,
                         int64_t now) {
    int policy = keyspace->config->maxmemory_policy;
    const struct entry *entry = candidate->entry;
    return table_holds(&keyspace->databases[candidate->database]->table, candidate->hash,
                       (uintptr_t)entry) &&
           keyspace_hash(keyspace, entry_key(entry)) == candidate->hash &&
           (entry->has_deadline || !needs_deadline(policy)) &&
           (is_random(policy) || score_of(keyspace, entry, now) >= candidate->score);
}

/* Samples `wanted` keys on average, and leaves the best candidate that still stands at the top. */
static const struct candidate *find_best(struct keyspace *keyspace, int64_t wanted, int64_t now) {
    struct eviction_pool *pool = keyspace->eviction_pool;
    for (;;) {
        if (pool->count == 0) pool->credit = 0;
        for (; pool->credit < wanted; pool->sampled_at = now)
            pool->credit += sample(keyspace, pool->choice, now);
        /* Even if nothing is evicted: a shard that finds only keys worth keeping must look on. */
        pool->credit -= wanted;
        for (; pool->count > 0; pool->count--) {
            const struct candidate *best = &pool->candidates[pool->count - 1];
            if (still_stands(keyspace, best, now)) return best;
        }
    }
}

static uint64_t survey_adaptively(struct keyspace *keyspace, int64_t now) {
    enum { EXTRA_ROUNDS = 4, SMOOTHING = 8 };
    struct eviction_pool *pool = keyspace->eviction_pool;
    bool is_stale = keyspace->adaptive.reuse && adaptive_lacks_samples(&keyspace->adaptive);
    while (is_stale && adaptive_lacks_samples(&keyspace->adaptive))
        sample(keyspace, pool->choice, now);
    if (adaptive_learn(keyspace, pool->choice)) pool->count = 0;

    /* While keys that were used only once are the ones to go and are easy to find, fewer samples
     * do. Before giving up another key, it pays to look further. */
    int64_t wanted = (keyspace->config->maxmemory_samples + 1) / 2;
    const struct candidate *best = find_best(keyspace, wanted, now);
    for (unsigned i = 0; i < EXTRA_ROUNDS && adaptive_was_reused(best->entry); i++)
        best = find_best(keyspace, wanted, now);
    adaptive_prefetch(&keyspace->adaptive, best->database, best->hash);

    /* Single scores scatter, and shards would pass the work back and forth for nothing. */
    if (is_stale || !pool->usual_score) pool->usual_score = best->score;
    pool->usual_score += best->score / SMOOTHING - pool->usual_score / SMOOTHING;
    return pool->usual_score;
}

uint64_t eviction_survey(struct keyspace *keyspace, int64_t now) {
    const struct config *config = keyspace->config;
    int policy = config->maxmemory_policy;
    if (policy == POLICY_NOEVICTION || keyspace->evicts_nothing) return 0;
    size_t total = 0;
    for (unsigned i = 0; i < keyspace->used_databases; i++) total += eligible_count(keyspace, i);
    if (total == 0) return 0;

    if (!keyspace->eviction_pool)
        keyspace->eviction_pool = memory_allocate_zeroed(sizeof(struct eviction_pool));
    struct eviction_pool *pool = keyspace->eviction_pool;
    if (pool->policy != policy || is_random(policy)) pool->usual_score = pool->count = 0;
    pool->policy = policy;
    pool->choice = total;
    if (now - pool->sampled_at > SAMPLE_LIFE) pool->credit = 0;
    if (adaptive_is_chosen(config)) return survey_adaptively(keyspace, now);
    const struct candidate *best =
        find_best(keyspace, is_random(policy) ? 1 : config->maxmemory_samples, now);
    return is_random(policy) ? 1 : score_of(keyspace, best->entry, now);
}

const struct entry *eviction_candidate(const struct keyspace *keyspace) {
    const struct eviction_pool *pool = keyspace->eviction_pool;
    CHECK(pool->count > 0);
    return pool->candidates[pool->count - 1].entry;
}

void eviction_evict(struct keyspace *keyspace) {
    struct eviction_pool *pool = keyspace->eviction_pool;
    CHECK(pool->count > 0);
    const struct candidate *best = &pool->candidates[--pool->count];
    uint32_t access = best->entry->access;
    keyspace_remove(keyspace, best->database, best->hash, best->entry, EVENT_EVICTED);
    if (adaptive_is_chosen(keyspace->config))
        adaptive_evicted(keyspace, best->database, best->hash, access);
}

size_t eviction_choice(const struct keyspace *keyspace) {
    return keyspace->eviction_pool->choice;
}

bool eviction_scores_tie(const struct config *config) {
    return is_random(config->maxmemory_policy) || access_is_lfu(config);
}
