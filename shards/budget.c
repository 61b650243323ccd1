/* Shards evict side by side, each from its own keys. To keep that fair, each shows the others the
 * score of its best candidate. One whose candidate is clearly better kept than another shard's asks
 * that shard to evict instead.
 *
 * Under LFU and the random policies scores tie, and a shard that gets no writes would keep its keys
 * for ever. So each also shows its turnover: its evictions, each as a share of its keys. Among
 * shards that tie, one that is ahead asks the one that is furthest behind, which gives every key
 * about the same chance.
 *
 * Scores and turnovers are hints, so they are read and written relaxed. */
#include "shards/budget.h"

#include "core/keyspace/eviction.h"
#include "shards/upkeep.h"

enum { SLICE = 128 /* keys */, COLLECTING_EFFORT = 256, MOST_RIVALS = 8 };

/* Turnovers. They wrap, so only their differences count. */
#define ALL_KEYS ((int64_t)1 << 32)
#define ALLOWED_LEAD (ALL_KEYS / 16)
#define SHOWN_STEP (ALL_KEYS / 64)

void budget_settle(struct engine *engine) {
    int64_t change = memory_take_change();
    if (change == 0) return;
    int64_t used =
        atomic_fetch_add_explicit(&engine->used_memory, change, memory_order_relaxed) + change;
    int64_t peak = atomic_load_explicit(&engine->peak_memory, memory_order_relaxed);
    while (used > peak && !atomic_compare_exchange_weak(&engine->peak_memory, &peak, used)) {
    }
}

static uint64_t shown_score(struct shard *shard) {
    return atomic_load_explicit(&shard->eviction_score, memory_order_relaxed);
}

static struct shard *best_source(struct engine *engine) {
    struct shard *best = engine->shards;
    for (unsigned i = 1; i < engine->shard_count; i++)
        if (shown_score(&engine->shards[i]) > shown_score(best)) best = &engine->shards[i];
    return best;
}

/* Near the limit every batch asks, so it must not read the lines of all shards. */
static bool has_candidates(struct engine *engine) {
    if (engine->config->maxmemory_policy == POLICY_NOEVICTION) return false;
    for (unsigned i = 0; i < engine->shard_count; i++)
        if (shown_score(&engine->shards[i]) > 0) return true;
    return false;
}

bool budget_is_exhausted(struct engine *engine) {
    return budget_is_exceeded(engine) && !has_candidates(engine);
}

bool budget_is_short(struct engine *engine) {
    /* The batches that are on their way may add this much, and so cross the limit. Were they run
     * shard by shard, a pipeline could have one write refused and a later one accepted. */
    enum { IN_FLIGHT = 8 * 1024 * 1024 };
    int64_t limit = budget_limit(engine);
    if (!limit) return false;
    int64_t excess = budget_used(engine) - limit;
    if (excess <= -IN_FLIGHT) return false;
    return excess > limit / 32 || !has_candidates(engine);
}

static bool is_comparable(uint64_t score, uint64_t other) {
    return score > 0 && score >= other - other / 4;
}

/* What is already discarded goes before any key. */
static uint64_t survey(struct shard *shard, int64_t now) {
    uint64_t score =
        shard->keyspace.garbage.length ? UINT64_MAX : eviction_survey(&shard->keyspace, now);
    /* Others read this line often, so it is written only for a change that matters to them. */
    uint64_t shown = shown_score(shard);
    if (score > shown + shown / 16 || score < shown - shown / 16 || shown == UINT64_MAX)
        atomic_store_explicit(&shard->eviction_score, score, memory_order_relaxed);
    return score;
}

/* How far the shard's turnover is ahead of what the other shows. */
static int64_t lead_over(const struct shard *shard, struct shard *other) {
    return (int64_t)(shard->turnover -
                     atomic_load_explicit(&other->shown_turnover, memory_order_relaxed));
}

/* The others that a shard compares itself with for one eviction: the one that mattered last time,
 * and the next few in turn. Were it all of them, the total cost would grow with the square of their
 * number. */
struct rivals {
    struct shard *list[MOST_RIVALS];
    unsigned count;
};

static struct rivals next_rivals(struct shard *shard) {
    struct engine *engine = shard->engine;
    struct rivals rivals;
    rivals.count = 0;
    if (engine->shard_count > MOST_RIVALS) {
        rivals.list[rivals.count++] = shard;
        rivals.list[rivals.count++] = &engine->shards[shard->chief_rival];
    }
    while (rivals.count < MOST_RIVALS && rivals.count < engine->shard_count) {
        rivals.list[rivals.count++] = &engine->shards[shard->next_rival];
        if (++shard->next_rival == engine->shard_count) shard->next_rival = 0;
    }
    return rivals;
}

/* The shard itself, unless one that ties with the best is well behind it. */
static struct shard *next_in_turn(struct shard *shard, const struct rivals *rivals,
                                  uint64_t best_score) {
    struct shard *next = shard;
    int64_t longest = ALLOWED_LEAD, most_behind = -ALL_KEYS;
    for (unsigned i = 0; i < rivals->count; i++) {
        struct shard *other = rivals->list[i];
        int64_t lead = lead_over(shard, other);
        if (lead < most_behind) most_behind = lead;
        if (lead <= longest || shown_score(other) < best_score - best_score / 16) continue;
        longest = lead;
        next = other;
    }
    /* One whose keys were better kept, or that had none, does not owe all that it missed. */
    if (next == shard) shard->turnover += (uint64_t)(-most_behind - ALL_KEYS);
    return next;
}

/* After a survey of the shard that gave `score`. NULL if no shard has anything to free. */
static struct shard *choose_source(struct shard *shard, uint64_t score) {
    if (score == 0) {
        struct shard *best = best_source(shard->engine);
        return shown_score(best) ? best : NULL;
    }
    struct rivals rivals = next_rivals(shard);
    struct shard *best = shard;
    for (unsigned i = 0; i < rivals.count; i++)
        if (shown_score(rivals.list[i]) > shown_score(best)) best = rivals.list[i];
    uint64_t best_score = shown_score(best);
    struct shard *source = shard;
    if (best != shard && !is_comparable(score, best_score))
        source = best;
    else if (score != UINT64_MAX && eviction_scores_tie(shard->engine->config))
        source = next_in_turn(shard, &rivals, best_score);
    shard->chief_rival = (source == shard ? best : source)->index;
    return source;
}

static void free_some(struct shard *shard) {
    if (shard->keyspace.garbage.length) {
        keyspace_collect(&shard->keyspace, COLLECTING_EFFORT);
        return;
    }
    eviction_evict(&shard->keyspace);
    if (!eviction_scores_tie(shard->engine->config)) return;
    shard->turnover += ALL_KEYS / eviction_choice(&shard->keyspace);
    if (lead_over(shard, shard) >= SHOWN_STEP)
        atomic_store_explicit(&shard->shown_turnover, shard->turnover, memory_order_relaxed);
}

enum outcome { ROOM_MADE, SLICE_USED, LEFT_TO_OTHERS, NOTHING_TO_FREE };

static enum outcome evict_slice(struct engine *engine, const struct shard_set *held,
                                struct shard *shard, int64_t now) {
    for (unsigned left = SLICE; left > 0; left--) {
        if (!budget_is_exceeded(engine)) return ROOM_MADE;
        struct shard *source = choose_source(shard, survey(shard, now));
        if (source == shard) {
            free_some(shard);
        } else if (!source) {
            return NOTHING_TO_FREE;
        } else if (shard_set_has(held, source->index)) {
            shard = source;
        } else {
            upkeep_ask(source);
            return LEFT_TO_OTHERS;
        }
    }
    return SLICE_USED;
}

static enum outcome evict(struct engine *engine, const struct shard_set *held, struct shard *shard,
                          int64_t now) {
    if (!budget_is_exceeded(engine)) return ROOM_MADE;
    uint64_t start = latency_begin(engine);
    enum outcome outcome = evict_slice(engine, held, shard, now);
    latency_end(engine, LATENCY_EVICTION_CYCLE, start);
    return outcome;
}

bool budget_make_room(struct engine *engine, const struct shard_set *held, int64_t now) {
    /* A script without keys, in a transaction that needs only the hub. */
    if (shard_set_next(held, 0) == NO_SHARD) return !budget_is_exhausted(engine);
    /* Any of them, or one would give up all its comparable keys before another gave any. */
    unsigned start = shard_set_next(held, 0);
    uint64_t skipped = random_below(&engine->keyspaces[start]->random, shard_set_count(held));
    for (; skipped > 0; skipped--) start = shard_set_next(held, start + 1);
    struct shard *first = &engine->shards[start];
    if (evict(engine, held, first, now) != NOTHING_TO_FREE) return true;
    /* The others may have gained candidates since they last showed a score. */
    FOR_EACH_SHARD (index, held) survey(&engine->shards[index], now);
    return evict(engine, held, first, now) != NOTHING_TO_FREE;
}

/* Also below the limit, so that every shard that has candidates is known as a source by then. */
static void keep_score_current(struct shard *shard, int64_t now) {
    enum { PERIOD = 100 /* milliseconds */ };
    if (shown_score(shard) != 0 && shown_score(shard) != UINT64_MAX &&
        now - shard->survey_time < PERIOD)
        return;
    shard->survey_time = now;
    survey(shard, now);
}

/* A shard that no client touches runs no batches, while its keys grow colder than its score says.
 */
static void refresh_another(struct shard *shard, int64_t now) {
    enum { PERIOD = 100 /* milliseconds */ };
    struct engine *engine = shard->engine;
    if (engine->shard_count < 2 || now - shard->refresh_time < PERIOD) return;
    shard->refresh_time = now;
    shard->refreshed = (shard->refreshed + 1) % (engine->shard_count - 1);
    upkeep_ask(&engine->shards[(shard->index + 1 + shard->refreshed) % engine->shard_count]);
}

bool budget_trim(struct shard *shard, int64_t now) {
    struct engine *engine = shard->engine;
    if (!budget_limit(engine)) return true;
    keep_score_current(shard, now);
    struct shard_set held = {0};
    shard_set_add(&held, shard->index);
    enum outcome outcome = evict(engine, &held, shard, now);
    if (shard->keyspace.counters.evicted_keys != shard->evicted_before) refresh_another(shard, now);
    shard->evicted_before = shard->keyspace.counters.evicted_keys;
    return outcome != SLICE_USED;
}
