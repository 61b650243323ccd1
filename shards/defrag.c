/* A pass starts for one of three reasons: `activedefrag` and its thresholds, `maxmemory`, or the
 * growth of a cluster's node.
 *
 * Under `maxmemory`, values of a new size take new pages while eviction only leaves gaps in the old
 * ones. Evicting more would not empty those, and a pass frees little before its end. So a pass
 * starts when it would gain a *margin*, and must end before the pages that it does not drain have
 * grown by another. While it is behind that pace, it takes all the time it can and clients' writes
 * wait.
 *
 * `is_running` is the right to begin a pass, `pass` publishes its plain fields, and `sweepers`
 * hands them to the shard that ends it. The atomics are sequentially consistent: none is written
 * more than once in a slice. */
#include "shards/defrag.h"

#include "core/base/stopwatch.h"
#include "shards/batch.h"
#include "shards/budget.h"
#include "shards/upkeep.h"

enum {
    /* The blocks that threads keep at hand blur the totals by about this. */
    LEAST_GAIN = 256 * 1024,
    FOLLOW_UP = 10000, /* milliseconds after a pass in which less waste starts another */
    OWN_PERCENT = 25,  /* for the work that no option asks for */
    PAGES_PER_STEP = 128,
    GREATEST_EFFORT = 8000,
};

/* In nanoseconds. A client may have to wait for a slice, so it grows with the batch. */
enum { SHORTEST_SLICE = 10000, SLICE_PER_JOB = 200, LONGEST_SLICE = 250000 };

static int64_t least(int64_t first, int64_t second) {
    return first < second ? first : second;
}

static int64_t most(int64_t first, int64_t second) {
    return first > second ? first : second;
}

/* What is due. */

static bool is_near_limit(const struct engine *engine, struct memory_totals totals) {
    int64_t limit = budget_limit(engine);
    return limit && totals.active + purge_margin(limit, totals) > limit;
}

static double waste_percent(int64_t waste, struct memory_totals totals) {
    return 100 * (double)waste / (double)most(totals.allocated, 1);
}

/* The tables of all slots outgrow a size at about the same time, and the last few of them keep
 * that size's pages: a sixth more memory for small keys. */
static bool has_outgrown_pages(struct engine *engine, struct memory_totals totals, int64_t gain) {
    if (!engine->config->cluster_enabled) return false;
    int64_t floor = atomic_load(&engine->defrag.least_allocated), margin = purge_margin(0, totals);
    if (totals.allocated < floor - margin)
        atomic_store(&engine->defrag.least_allocated, totals.allocated);
    return gain >= margin && totals.allocated > floor + margin;
}

static bool is_wanted(const struct engine *engine) {
    return engine->config->activedefrag || budget_limit(engine) || engine->config->cluster_enabled;
}

static bool is_pass_due(struct engine *engine, struct memory_totals totals, int64_t now) {
    const struct config *config = engine->config;
    int64_t stuck = atomic_load(&engine->defrag.stuck), gain = totals.drainable - stuck;
    if (gain < 0) atomic_store(&engine->defrag.stuck, totals.drainable);
    bool has_outgrown = has_outgrown_pages(engine, totals, gain);
    if (gain < LEAST_GAIN || engine->gate.frozen & FROZEN_FOR_LOADING) return false;
    if (has_outgrown ||
        (is_near_limit(engine, totals) && gain >= purge_margin(budget_limit(engine), totals)))
        return true;
    /* Or the end of a long run of deletions would leave up to that much behind. */
    bool follows_up = now - atomic_load(&engine->defrag.ended_at) < FOLLOW_UP;
    return config->activedefrag &&
           gain >= config->active_defrag_ignore_bytes / (follows_up ? 8 : 1) &&
           waste_percent(gain, totals) >= (double)config->active_defrag_threshold_lower;
}

/* Of a shard's time, for a pass. */
static int64_t percent_for(const struct engine *engine, struct memory_totals totals) {
    const struct config *config = engine->config;
    int64_t own = is_near_limit(engine, totals) ? OWN_PERCENT : 0;
    if (!config->activedefrag) return OWN_PERCENT;
    int64_t waste = (int64_t)waste_percent(totals.drainable, totals);
    int64_t lower = config->active_defrag_threshold_lower;
    int64_t range = most(config->active_defrag_threshold_upper - lower, 1);
    int64_t gentlest = least(config->active_defrag_cycle_min, config->active_defrag_cycle_max);
    return most(own, gentlest + (config->active_defrag_cycle_max - gentlest) *
                                    least(most(waste - lower, 0), range) / range);
}

static bool is_behind(struct engine *engine, struct memory_totals totals) {
    struct defrag *defrag = &engine->defrag;
    int64_t limit = budget_limit(engine);
    if (!limit || engine->gate.errors[GATE_STOPPING][0]) return false;
    double progress = (double)atomic_load(&defrag->swept) / (double)most(defrag->allocated, 1);
    return (double)(totals.active - totals.draining - defrag->baseline) >
           (double)purge_margin(limit, totals) * (1 + 7 * progress) / 8;
}

static bool must_purge(const struct shard *shard, struct memory_totals totals, int64_t now) {
    return purge_is_due(&shard->defrag.purge, now) ||
           purge_is_urgent(budget_limit(shard->engine), totals);
}

static void join_pass(struct shard *shard, struct memory_totals totals, int64_t now) {
    struct defrag *defrag = &shard->engine->defrag;
    struct defrag_share *share = &shard->defrag;
    if (atomic_load(&defrag->is_running)) {
        if (share->pass == atomic_load(&defrag->pass)) return;
        share->pass++;
        share->stage = DEFRAG_SWEEPING;
        return;
    }
    if (share->sweep.keys_skipped && !shard->keyspace.capture) {
        share->sweep.keys_skipped = 0;
        atomic_store(&defrag->stuck, 0);
    }
    if (!is_pass_due(shard->engine, totals, now) || atomic_exchange(&defrag->is_running, true))
        return;
    defrag->began_at = now;
    share->stage = DEFRAG_BEGINNING;
}

/* Steps. */

static void set_throttle(struct engine *engine, bool is_throttled) {
    if (is_throttled != ((atomic_load(&engine->throttles) & THROTTLE_FOR_DEFRAG) != 0))
        engine_throttle(engine, THROTTLE_FOR_DEFRAG, is_throttled);
}

static void ask_all(struct engine *engine) {
    for (unsigned i = 0; i < engine->shard_count; i++) upkeep_ask(&engine->shards[i]);
}

static void step_in_beginning(struct shard *shard) {
    struct defrag *defrag = &shard->engine->defrag;
    if (!memory_begin_draining(PAGES_PER_STEP)) return;
    memory_flush();
    struct memory_totals totals = memory_totals();
    int64_t room = most(budget_limit(shard->engine) - totals.active, 0);
    defrag->baseline = totals.active - totals.draining + room;
    defrag->allocated = totals.allocated;
    atomic_store(&defrag->least_allocated, totals.allocated);
    atomic_store(&defrag->swept, 0);
    atomic_store(&defrag->sweepers, shard->engine->shard_count);
    shard->defrag.pass = atomic_fetch_add(&defrag->pass, 1) + 1;
    shard->defrag.stage = DEFRAG_SWEEPING;
    ask_all(shard->engine);
}

static void step_in_sweeping(struct shard *shard) {
    struct engine *engine = shard->engine;
    struct defrag_share *share = &shard->defrag;
    int64_t effort = least(engine->config->active_defrag_max_scan_fields, GREATEST_EFFORT);
    uint64_t before = share->sweep.blocks.bytes;
    bool is_done =
        !is_wanted(engine) || keyspace_sweep_step(&share->sweep, &shard->keyspace, (size_t)effort);
    atomic_fetch_add(&engine->defrag.swept, share->sweep.blocks.bytes - before);
    if (!is_done) return;
    keyspace_sweep_reset(&share->sweep);
    memory_flush();
    share->stuck = 0;
    share->stage =
        atomic_fetch_sub(&engine->defrag.sweepers, 1) == 1 ? DEFRAG_ENDING : DEFRAG_RESTING;
}

static void step_in_ending(struct shard *shard, int64_t now) {
    struct engine *engine = shard->engine;
    struct defrag *defrag = &engine->defrag;
    if (!memory_end_draining(PAGES_PER_STEP, &shard->defrag.stuck)) return;
    atomic_store(&defrag->stuck, is_wanted(engine) ? shard->defrag.stuck : 0);
    atomic_store(&defrag->ended_at, now);
    defrag->milliseconds += most(now - defrag->began_at, 0);
    set_throttle(engine, false);
    shard->defrag.stage = DEFRAG_RESTING;
    atomic_store(&defrag->is_running, false);
    ask_all(engine); /* the next may be due already */
}

/* Returns false if there was nothing to do. */
static bool step(struct shard *shard, int64_t now) {
    struct defrag_share *share = &shard->defrag;
    if (must_purge(shard, memory_totals(), now) && purge_step(&share->purge)) return true;
    switch (share->stage) {
    case DEFRAG_RESTING:
        return false;
    case DEFRAG_BEGINNING:
        step_in_beginning(shard);
        break;
    case DEFRAG_SWEEPING:
        step_in_sweeping(shard);
        break;
    case DEFRAG_ENDING:
        step_in_ending(shard, now);
        break;
    }
    return true;
}

/* Slices. */

/* Returns whether to hurry. Only a shard that the pass still waits for starts the throttle, so the
 * pass's end stops it. */
static bool keep_pace(struct shard *shard) {
    if (shard->defrag.stage == DEFRAG_RESTING) return false;
    if (shard->defrag.stage != DEFRAG_SWEEPING) /* these stages are short */
        return is_near_limit(shard->engine, memory_totals());
    bool hurries = is_behind(shard->engine, memory_totals());
    set_throttle(shard->engine, hurries);
    return hurries;
}

static bool must_hurry(struct shard *shard) {
    return keep_pace(shard) || purge_is_urgent(budget_limit(shard->engine), memory_totals());
}

static size_t job_count(const struct shard *shard, const struct batch *batch) {
    return part_job_count(&batch->parts[shard->index]) + part_job_count(&batch->late);
}

static int64_t slice_for(const struct shard *shard, const struct batch *batch, bool hurries) {
    size_t jobs = job_count(shard, batch);
    int64_t slice = hurries ? LONGEST_SLICE
                            : least(SHORTEST_SLICE + SLICE_PER_JOB * (int64_t)jobs, LONGEST_SLICE);
    /* Shards that are lent work one after the other. */
    return shard_set_has(&batch->lent, shard->index) ? slice / shard_set_count(&batch->lent)
                                                     : slice;
}

/* Returns when the next slice is due. */
static int64_t work(struct shard *shard, const struct batch *batch, int64_t percent) {
    struct defrag_share *share = &shard->defrag;
    struct stopwatch stopwatch = shard->engine->host.stopwatch;
    uint64_t start = stopwatch_read(stopwatch);
    /* It can save for as long as its reactor's shortest sleep may take. */
    int64_t earned = (int64_t)stopwatch_between(share->stamp, start) / 100 * percent;
    share->credit = least(share->credit + earned, percent * (2 * MILLISECOND / 100));
    share->stamp = start;
    if (job_count(shard, batch)) share->served_at = start;
    bool hurries = must_hurry(shard);
    if (share->credit > 0 || hurries) {
        int64_t slice = slice_for(shard, batch, hurries), spent;
        memory_flush();
        bool has_more;
        do {
            has_more = step(shard, batch->time);
            spent = (int64_t)stopwatch_between(start, stopwatch_read(stopwatch));
        } while (has_more && spent < slice);
        /* A thread that lost its processor meanwhile does not owe all that time. */
        if (!hurries) share->credit -= least(spent, 2 * (int64_t)LONGEST_SLICE);
        hurries = must_hurry(shard);
    }
    if (hurries) return 1;
    /* While clients' batches come often they carry the slices. A run of empty ones would keep the
     * processor from a thread that a request has woken. */
    bool is_in_demand = stopwatch_between(share->served_at, start) < LONGEST_SLICE;
    if (share->credit > 0) return is_in_demand ? batch->time + 1 : 1;
    return batch->time + 1 - share->credit * 100 / percent / MILLISECOND;
}

void defrag_work(struct shard *shard, const struct batch *batch) {
    struct engine *engine = shard->engine;
    struct defrag_share *share = &shard->defrag;
    if (!engine->host.tidies_memory) return;
    struct memory_totals totals = memory_totals();
    if (share->stage == DEFRAG_RESTING) join_pass(shard, totals, batch->time);
    purge_plan(&share->purge, totals, batch->time);
    share->due = share->purge.time;
    if (must_purge(shard, totals, batch->time))
        share->due = work(shard, batch, OWN_PERCENT);
    else if (share->stage != DEFRAG_RESTING)
        share->due = work(shard, batch, percent_for(engine, totals));
}

struct defrag_statistics defrag_statistics(struct engine *engine, int64_t now) {
    struct defrag_statistics sum = {0};
    if (atomic_load(&engine->defrag.is_running)) {
        sum.percent = (unsigned)percent_for(engine, memory_totals());
        sum.current_milliseconds = most(now - engine->defrag.began_at, 0);
    }
    sum.total_milliseconds = engine->defrag.milliseconds + sum.current_milliseconds;
    for (unsigned i = 0; i < engine->shard_count; i++) {
        const struct keyspace_sweep *sweep = &engine->shards[i].defrag.sweep;
        sum.hits += sweep->blocks.moved;
        sum.misses += sweep->blocks.left;
        sum.key_hits += sweep->keys_moved;
        sum.key_misses += sweep->keys_left;
    }
    return sum;
}

void defrag_reset_statistics(struct engine *engine) {
    engine->defrag.milliseconds = 0;
    for (unsigned i = 0; i < engine->shard_count; i++) {
        struct keyspace_sweep *sweep = &engine->shards[i].defrag.sweep;
        sweep->blocks.moved = sweep->blocks.left = sweep->keys_moved = sweep->keys_left = 0;
    }
}
