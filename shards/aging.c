/* Everything here is a hint that orders nothing, so the atomics are relaxed. A shard contributes
 * only changes that matter, so that the totals' cache line is mostly just read. */
#include "shards/aging.h"

#include "shards/budget.h"
#include "shards/upkeep.h"

enum { MOST_GROWTH = 1024 };

#define CLOCK_STEP (ADAPTIVE_TICK / 16)
#define SHARE_MEMORY (32.0 * ADAPTIVE_TICK)
#define SCORE_LIFE (16 * ADAPTIVE_TICK)

static void share_population(struct shard *shard, struct aging_totals *totals) {
    size_t keys = adaptive_population(&shard->keyspace), given = shard->aging.population;
    if (keys > given + given / 32 || keys < given - given / 32) {
        atomic_fetch_add_explicit(&totals->population, keys - given, memory_order_relaxed);
        shard->aging.population = keys;
    }
    keys = atomic_load_explicit(&totals->population, memory_order_relaxed);
    /* History goes by the keys that a shard creates, not by those it holds. Otherwise one that had
     * lost its keys could never find out that they come back. */
    shard->keyspace.adaptive.history = (size_t)((double)keys * shard->aging.share);
    /* A cache that is still filling goes at the pace that it will have when full. */
    int64_t used = budget_used(shard->engine);
    int64_t growth = used > 0 ? budget_limit(shard->engine) / used : 0;
    if (growth > 1) keys *= (size_t)(growth < MOST_GROWTH ? growth : MOST_GROWTH);
    shard->keyspace.adaptive.population = keys;
}

/* The keys of a shard that runs no batches grow old while its score stands still. So whoever moves
 * the clock past a multiple of SCORE_LIFE has all the others look again. */
static void ask_others(struct shard *shard) {
    struct engine *engine = shard->engine;
    if (!budget_limit(engine)) return;
    for (unsigned i = 0; i < engine->shard_count; i++) {
        struct shard *other = &engine->shards[i];
        if (other != shard && atomic_load_explicit(&other->eviction_score, memory_order_relaxed))
            upkeep_ask(other);
    }
}

static void share_clock(struct shard *shard, struct aging_totals *totals) {
    struct aging *aging = &shard->aging;
    uint64_t *clock = &shard->keyspace.adaptive.clock, own = *clock - aging->base;
    uint64_t given = own >= CLOCK_STEP ? own : 0, old_base = aging->base;
    if (given) {
        uint64_t before = atomic_fetch_add_explicit(&totals->clock, own, memory_order_relaxed);
        if (before % SCORE_LIFE + own >= SCORE_LIFE) ask_others(shard);
    }
    aging->base = atomic_load_explicit(&totals->clock, memory_order_relaxed);
    *clock = aging->base + own - given;
    if (aging->base != old_base) {
        double passed = (double)(aging->base - old_base);
        aging->share = (aging->share * SHARE_MEMORY + (double)given) / (SHARE_MEMORY + passed);
    }
    if (*clock / SCORE_LIFE == aging->looked_at / SCORE_LIFE) return;
    aging->looked_at = *clock;
    shard->survey_time = 0;
}

void aging_catch_up(struct shard *shard) {
    if (adaptive_is_chosen(shard->engine->config)) {
        share_clock(shard, &shard->engine->aging);
        share_population(shard, &shard->engine->aging);
    }
    adaptive_tend(&shard->keyspace);
}
