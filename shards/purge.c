#include "shards/purge.h"

#include "shards/execute.h"
#include "shards/families.h"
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
    if (purge->is_thorough) memory_release_uncounted();
    *purge = (struct purge){0};
    return false;
}

static void purge_command(struct call *call) {
    struct engine *engine = execution_of(call)->engine;
    for (unsigned i = 0; i < engine->shard_count; i++)
        engine->shards[i].defrag.purge = (struct purge){call->now, .is_thorough = true};
    reply_ok(call->reply);
}

/* clang-format off */
static const struct command rows[] = {
    {"memory|purge", purge_command, 2, 0, {{0}},
     "", "Starts returning free memory to the system.", "4.0.0", .scope = SCOPE_SERVER},
};
/* clang-format on */

COMMAND_FAMILY(purge_commands, "server", 0, rows);
