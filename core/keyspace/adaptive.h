/* The adaptive policies: they evict the key that is expected to bring the fewest hits for the room
 * and time that it takes, by what reuse.h has learned from the traffic. Only the thread that holds
 * the shard may call this.
 *
 * Time is counted in new keys, so the request rate does not matter: REUSE_TICKS_PER_FILL ticks pass
 * while as many keys are created as the server holds when full. All shards keep one time, so that
 * their costs compare and the keys of an unused shard grow old. Each runs its own copy of the
 * clock, and whoever runs the shards keeps the copies together. */
#pragma once

#include "core/config/config.h"
#include "core/keyspace/entry.h"
#include "core/keyspace/ghosts.h"

struct keyspace;

#define ADAPTIVE_TICK ((uint64_t)1 << 32)

/* Zeroed at first. It allocates nothing until keys are surveyed for eviction. */
struct adaptive {
    /* Whoever runs the shards sets these. */
    uint64_t clock;    /* in parts of ADAPTIVE_TICK; it wraps */
    size_t population; /* the keys of a fill, over all shards: see adaptive_population */
    size_t history;    /* this shard's share of all keys, for each of which it may spend 4 bytes */

    struct reuse *reuse;
    uint32_t learned_at; /* a tick */
    struct ghosts ghosts;

    /* For keys that were last used under another policy. */
    bool follows_lfu;
    uint32_t began_at; /* a tick */
};

static inline bool adaptive_is_chosen(const struct config *config) {
    return config->maxmemory_policy >= POLICY_VOLATILE_ADAPTIVE;
}

/* The shard's share of the keys that set the pace of the clock. */
size_t adaptive_population(const struct keyspace *keyspace);

/* Call it often, under any policy. It frees a slice of what is no longer needed. */
void adaptive_tend(struct keyspace *keyspace);
void adaptive_free(struct adaptive *adaptive);

/* See access.h. */
uint32_t adaptive_with_frequency(const struct keyspace *keyspace, unsigned frequency);
uint32_t adaptive_created(struct keyspace *keyspace, unsigned database, uint64_t hash);
uint32_t adaptive_touched(struct keyspace *keyspace, const struct entry *entry, int64_t now);
unsigned adaptive_frequency(uint32_t access);

/* Starts loading what the creation or eviction of this key will read. */
void adaptive_prefetch(const struct adaptive *adaptive, unsigned database, uint64_t hash);

/* A survey begins with this, and may then call the rest. `choice` is the number of keys that may be
 * evicted. Returns whether the scores have changed. */
bool adaptive_learn(struct keyspace *keyspace, size_t choice);

/* Whether time has passed that too few samples tell of. */
bool adaptive_lacks_samples(const struct adaptive *adaptive);

/* Counts a key that was drawn at random, and returns its score. */
uint64_t adaptive_sampled(struct keyspace *keyspace, struct entry *entry, int64_t now);

/* These are for keys that have been sampled. */
uint64_t adaptive_score(const struct adaptive *adaptive, const struct entry *entry);
bool adaptive_was_reused(const struct entry *entry);
void adaptive_evicted(struct keyspace *keyspace, unsigned database, uint64_t hash, uint32_t access);
