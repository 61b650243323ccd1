#include "shards/purge.h"

#include "net/loop.h"
#include "shards/execute.h"
#include "shards/families.h"
#include "shards/origin.h"
#include "shards/shard.h"

enum {
    MIB = 1024 * 1024,
    KEPT_IDLE = MIB,
    DELAY = 1000, /* milliseconds in which empty pages may be used again */
};

int64_t purge_margin(int64_t limit, struct memory_totals totals) {
    int64_t share = (limit > totals.allocated ? limit : totals.allocated) / 32;
    return share > MIB ? share : MIB;
}

void purge_plan(struct purge *purge, struct memory_totals totals, int64_t now) {
    if (totals.idle > KEPT_IDLE && !purge->time) purge->time = now + DELAY;
}

bool purge_is_urgent(int64_t limit, struct memory_totals totals) {
    return limit && totals.idle > KEPT_IDLE &&
           totals.active + totals.idle > limit + 2 * purge_margin(limit, totals);
}

bool purge_step(struct purge *purge) {
    if (memory_release_page()) return true;
    purge->time = 0;
    return false;
}

/* malloc can return memory only on the thread that allocated it, and a batch's buffers come from
 * every thread that ran a part. So no reactor scrubs until all have freed. Their count is
 * sequentially consistent, like the notification that follows it. */
bool purge_reactor(struct origin *origin, struct loop *loop) {
    struct engine *engine = origin->engine;
    struct reactor_purge *purge = &origin->purge;
    stall_note(&origin->pulse, "MEMORY PURGE");
    if (memory_scrub_step(&purge->scrub)) return true; /* perhaps that of an earlier purge */
    if (purge->stage == PURGE_SCRUBBING) purge->stage = PURGE_OVER;
    if (purge->stage == PURGE_ASKED)
        *purge = (struct reactor_purge){PURGE_FREEING, .last_batch = origin->published};
    if (purge->stage == PURGE_FREEING) {
        origin_free_spares(origin);
        if (origin->delivered < purge->last_batch) return false;
        if (loop_trim(loop, &purge->cursor)) return true;
        purge->stage = PURGE_WAITING;
        if (atomic_fetch_sub(&engine->freeing_reactors, 1) == 1) engine_notify_all(engine);
    }
    if (purge->stage != PURGE_WAITING || atomic_load(&engine->freeing_reactors) > 0) return false;
    memory_begin_scrub(&purge->scrub);
    purge->stage = PURGE_SCRUBBING;
    return true;
}

static void purge_command(struct call *call) {
    struct engine *engine = execution_of(call)->engine;
    for (unsigned i = 0; i < engine->shard_count; i++) {
        engine->shards[i].defrag.purge.time = call->now;
        engine->origins[i].purge.stage = PURGE_ASKED;
    }
    atomic_store(&engine->freeing_reactors, engine->shard_count);
    engine_notify_all(engine);
    reply_ok(call->reply);
}

/* clang-format off */
static const struct command rows[] = {
    {"memory|purge", purge_command, 2, 0, {{0}},
     "", "Starts returning free memory to the system.", "4.0.0", .scope = SCOPE_SERVER},
};
/* clang-format on */

COMMAND_FAMILY(purge_commands, "server", 0, rows);
