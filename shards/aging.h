/* Keeps the shards' copies of the adaptive policies' clock together. See
 * core/keyspace/adaptive.h. */
#pragma once

#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>

struct shard;

/* The sums of what the shards have contributed. */
struct aging_totals {
    _Atomic uint64_t clock;
    _Atomic size_t population;
};

/* A shard's side. */
struct aging {
    uint64_t base;      /* its clock, less what it has yet to contribute */
    size_t population;  /* as contributed */
    double share;       /* of the clock's recent progress */
    uint64_t looked_at; /* its clock when it last had its score renewed */
};

/* Before the shard, which must be held, runs a batch. */
void aging_catch_up(struct shard *shard);
