#include "shards/engine.h"

#include <stdlib.h>

#include "core/scripting/scripts.h"
#include "shards/blocking.h"
#include "shards/budget.h"
#include "shards/hub.h"
#include "shards/origin.h"
#include "shards/shard.h"

struct engine *engine_create(const struct engine_host *host, const struct config *config,
                             const struct command_table *commands, void *server, uint64_t seed) {
    CHECK(config->shards >= 1 && config->shards <= CONFIG_MAX_SHARDS);
    unsigned count = (unsigned)config->shards;
    struct engine *engine = memory_allocate_lines(sizeof *engine);
    engine->host = *host;
    engine->config = config;
    engine->commands = commands;
    engine->server = server;
    engine->shard_count = count;
    engine->shards = memory_allocate_lines((count + 1) * sizeof(struct shard));
    engine->origins = memory_allocate_lines(count * sizeof(struct origin));
    engine->keyspaces = memory_allocate(count * sizeof(struct keyspace *));
    order_init(&engine->order, (size_t)count * ORIGIN_BATCHES);
    engine->needs_slots = count > 1 || config->cluster_enabled;
    /* A cluster gives a node ranges of slots, each of which must spread over all its shards. */
    for (unsigned slot = 0; slot < SLOT_COUNT; slot++)
        engine->shard_of_slot[slot] =
            (uint8_t)(config->cluster_enabled ? slot % count : slot * count / SLOT_COUNT);

    access_init(engine);
    struct random seeds = {seed};
    for (unsigned i = 0; i < count; i++) {
        shard_init(&engine->shards[i], engine, i, random_next(&seeds));
        origin_init(&engine->origins[i], engine, i, random_next(&seeds));
        engine->keyspaces[i] = &engine->shards[i].keyspace;
        shard_set_add(&engine->all_shards, i);
    }
    shard_init(&engine->shards[count], engine, count, 0);
    link_init(&engine->keyless_waiters);
    engine->hub = hub_create(engine, random_next(&seeds));
    engine->scripts = scripts_create(config, host->log);
    tally_init(engine);
    slowlog_init(&engine->slowlog);
    pthread_mutex_init(&engine->latency.lock, NULL);
    budget_settle(engine);
    return engine;
}

void engine_free(struct engine *engine) {
    for (unsigned i = 0; i < engine->shard_count; i++) {
        origin_free(&engine->origins[i]);
        blocking_drop_stalled(&engine->shards[i]);
        keyspace_sweep_reset(&engine->shards[i].defrag.sweep);
        keyspace_free(&engine->shards[i].keyspace);
    }
    pthread_mutex_destroy(&engine->latency.lock);
    access_free(engine);
    slowlog_free(&engine->slowlog);
    tally_free(engine);
    scripts_free(engine->scripts);
    hub_free(engine->hub);
    free(engine->slot_map);
    order_free(&engine->order);
    memory_free(engine->keyspaces);
    memory_free(engine->origins);
    memory_free(engine->shards);
    memory_free(engine);
}

void engine_notify_all(struct engine *engine) {
    for (unsigned i = 0; i < engine->shard_count; i++) origin_notify(&engine->origins[i]);
}

void engine_throttle(struct engine *engine, enum throttle_cause cause, bool is_throttled) {
    if (is_throttled)
        atomic_fetch_or(&engine->throttles, cause);
    else if (atomic_fetch_and(&engine->throttles, ~(unsigned)cause) == cause)
        engine_notify_all(engine);
}

int64_t engine_clock_lag(const struct engine *engine, int64_t time) {
    int64_t clock = engine->host.clock(engine->host.context);
    return time > clock ? time - clock : 0;
}

void engine_update_pause(struct engine *engine) {
    engine->pause.writes_until =
        engine->pause.is_for_failover ? INT64_MAX : engine->pause.asked_until;
    engine_notify_all(engine);
}
