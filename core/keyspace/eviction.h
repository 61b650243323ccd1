/* Chooses which of a shard's keys `maxmemory-policy` would give up first. When to evict, and from
 * which shard, is decided above. Only the thread that holds the shard may call this.
 *
 * Keys are sampled, and the best candidates of recent samples are kept in a small pool. */
#pragma once

#include "core/keyspace/keyspace.h"

/* Samples `maxmemory-samples` keys on average, and returns the best candidate's score, or 0
 * if the policy allows none. Scores of different shards compare by ratio; the higher should go
 * first. */
uint64_t eviction_survey(struct keyspace *keyspace, int64_t now);

/* Both are for the candidate of a survey that returned a score, with no change to the keys since.
 * The first is for simulations, which count the room that an eviction makes by the value alone. */
const struct entry *eviction_candidate(const struct keyspace *keyspace);
void eviction_evict(struct keyspace *keyspace);

/* How many keys the policy allowed to go, at the last survey that returned a score. */
size_t eviction_choice(const struct keyspace *keyspace);

/* Whether keys that nobody uses keep their score, so that many are alike for long. */
bool eviction_scores_tie(const struct config *config);
