/* The bits in which an entry remembers its use: a time under the LRU policies, a logarithmic count
 * with the time of its last decay under the LFU ones, and under the adaptive ones what adaptive.c
 * describes. One thread at a time. */
#pragma once

#include "core/keyspace/keyspace.h"

enum { ACCESS_FIRST_COUNT = 5, ACCESS_MAX_COUNT = 255 };

static inline bool access_is_lfu(const struct config *config) {
    return config->maxmemory_policy == POLICY_ALLKEYS_LFU ||
           config->maxmemory_policy == POLICY_VOLATILE_LFU;
}

/* Whether keys have a frequency to show and save, rather than an idle time. */
static inline bool access_counts_frequency(const struct config *config) {
    return access_is_lfu(config) || adaptive_is_chosen(config);
}

/* The bits for a key created now, which may have a past as an evicted one; for a key that starts
 * afresh; and for one used now. */
uint32_t access_created(struct keyspace *keyspace, unsigned database, uint64_t hash, int64_t now);
uint32_t access_initial(const struct keyspace *keyspace, int64_t now);
uint32_t access_touched(struct keyspace *keyspace, const struct entry *entry, int64_t now);

/* The bits for a key that was saved with this use. */
uint32_t access_with_idle_seconds(int64_t idle, int64_t now);
uint32_t access_with_frequency(const struct keyspace *keyspace, unsigned frequency, int64_t now);

int64_t access_idle_milliseconds(uint32_t access, int64_t now);
unsigned access_frequency(const struct config *config, uint32_t access, int64_t now);
/* Reads the bits as LFU's, whatever the policy is now. */
unsigned access_lfu_count(const struct config *config, uint32_t access, int64_t now);
