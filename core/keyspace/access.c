#include "core/keyspace/access.h"

/* By time: seconds, which wrap after 194 days.
 * By frequency: minutes in the upper 16 bits, which wrap after 45 days, and the count below. */
enum { SECONDS_MASK = (1 << 24) - 1, MINUTES_MASK = 0xffff };

static uint32_t seconds(int64_t now) {
    return (uint32_t)((uint64_t)now / 1000) & SECONDS_MASK;
}

static uint32_t minutes(int64_t now) {
    return (uint32_t)((uint64_t)now / 60000) & MINUTES_MASK;
}

uint32_t access_initial(const struct keyspace *keyspace, int64_t now) {
    if (!access_counts_frequency(keyspace->config)) return seconds(now);
    return access_with_frequency(keyspace, ACCESS_FIRST_COUNT, now);
}

uint32_t access_created(struct keyspace *keyspace, unsigned database, uint64_t hash, int64_t now) {
    return adaptive_is_chosen(keyspace->config) ? adaptive_created(keyspace, database, hash)
                                                : access_initial(keyspace, now);
}

uint32_t access_touched(struct keyspace *keyspace, const struct entry *entry, int64_t now) {
    const struct config *config = keyspace->config;
    if (!access_counts_frequency(config)) return seconds(now);
    if (adaptive_is_chosen(config)) return adaptive_touched(keyspace, entry, now);
    unsigned count = access_lfu_count(config, entry->access, now);
    uint64_t odds =
        count > ACCESS_FIRST_COUNT ? (count - ACCESS_FIRST_COUNT) * config->lfu_log_factor + 1 : 1;
    if (count < ACCESS_MAX_COUNT && random_below(&keyspace->random, odds) == 0) count++;
    return minutes(now) << 8 | count;
}

uint32_t access_with_idle_seconds(int64_t idle, int64_t now) {
    return (seconds(now) - (uint32_t)idle) & SECONDS_MASK;
}

uint32_t access_with_frequency(const struct keyspace *keyspace, unsigned frequency, int64_t now) {
    if (adaptive_is_chosen(keyspace->config)) return adaptive_with_frequency(keyspace, frequency);
    return minutes(now) << 8 | frequency;
}

int64_t access_idle_milliseconds(uint32_t access, int64_t now) {
    return (int64_t)((seconds(now) - access) & SECONDS_MASK) * 1000;
}

unsigned access_frequency(const struct config *config, uint32_t access, int64_t now) {
    return adaptive_is_chosen(config) ? adaptive_frequency(access)
                                      : access_lfu_count(config, access, now);
}

unsigned access_lfu_count(const struct config *config, uint32_t access, int64_t now) {
    unsigned count = access & ACCESS_MAX_COUNT;
    uint32_t idle = (minutes(now) - (access >> 8)) & MINUTES_MASK;
    if (idle == 0 || config->lfu_decay_time == 0) return count;
    int64_t decay = idle / config->lfu_decay_time;
    return decay < count ? count - (unsigned)decay : 0;
}
