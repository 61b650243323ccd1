/* Clients that leave, kill and pause each other at any moment, and a shutdown in the middle of it.
 * Their replies follow from no one history, so this checks only that nothing crashes, hangs or is
 * left behind.
 *
 *     chaos-test [FIRST_SEED [COUNT]]
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "test/simulation/workload.h"
#include "test/simulation/world.h"

enum { CLIENTS = 8, EVENTS = 6000, DEFAULT_SEEDS = 100, PATIENCE = 20 * 1000 * 1000 /* steps */ };
enum { EVERY_NOTIFICATION = (1 << (sizeof CONFIG_EVENT_LETTERS - 1)) - 1 };

/* # is a client's id. */
static const char *const disturbances[] = {
    "CLIENT KILL ID # SKIPME no",
    "CLIENT KILL TYPE pubsub",
    "MULTI\nRPUSH l0 x\nPUBLISH c0 x\nCLIENT KILL ID # SKIPME no\nRPUSH l1 x\nGET k0\nEXEC",
    "CLIENT UNBLOCK #",
    "MULTI\nCLIENT UNBLOCK # ERROR\nCLIENT KILL ID #\nEXEC",
    "CLIENT PAUSE 5 WRITE",
    "CLIENT PAUSE 3",
    "MULTI\nCLIENT PAUSE 4\nSET k0 1\nEXEC",
    "CLIENT UNPAUSE",
    "CLIENT TRACKING ON REDIRECT #",
    "CLIENT TRACKING ON BCAST REDIRECT #",
    "CLIENT REPLY OFF",
    "CLIENT REPLY SKIP",
    "CLIENT REPLY ON",
    "CLIENT NO-TOUCH ON",
    "CLIENT LIST",
    "MONITOR",
    "RESET",
    "QUIT",
    "MULTI",
    "EXEC",
    "EXEC x",
    "\"unbalanced",
    "BLPOP l0 l1 l2 0.003",
    "BLMOVE l0 l1 LEFT LEFT 0.002",
    "PEXPIRE l0 2",
    "XGROUP CREATE s0 g $ MKSTREAM\nXGROUP CREATE s1 g $ MKSTREAM\nPEXPIRE s1 3",
    "XREADGROUP GROUP g c BLOCK 9 STREAMS s0 s1 > >",
    "XREAD BLOCK 0 STREAMS s0 s1 $ $",
    "XADD s0 * f v",
    "EVAL \"for i=1,40 do redis.call('set','t'..i,i,'px',i*4) end\" 0",
    "SETRANGE k1 30000 x",
    "EVAL \"for i=1,3000 do redis.call('sadd',KEYS[1],'m'..i) end\" 1 k2\nUNLINK k2",
};

struct run {
    uint64_t seed, enabled;
    struct random random;
    struct world world;
    struct workload workload;
    struct peer peers[CLIENTS];
    struct buffer unsent[CLIENTS];
    unsigned opened;
};

static void require(const struct run *run, bool condition, const char *what) {
    if (condition) return;
    printf("seed %" PRIu64 " on %u shards: %s\n", run->seed, run->world.engine->shard_count, what);
    exit(EXIT_FAILURE);
}

static unsigned below(struct run *run, uint64_t bound) {
    return (unsigned)random_below(&run->random, bound);
}

static void add_command(struct run *run, struct buffer *text) {
    unsigned index = below(run, 6 * COUNT_OF(disturbances));
    if (index >= COUNT_OF(disturbances) || !(run->enabled >> index & 1)) {
        workload_add(&run->workload, text);
        return;
    }
    for (const char *next = disturbances[index]; *next; next++) {
        if (*next == '#')
            buffer_format(text, "%u", run->peers[below(run, CLIENTS)].number + 1);
        else
            buffer_append(text, (struct bytes){next, 1});
    }
    buffer_append(text, BYTES("\n"));
}

static void send_some(struct run *run, unsigned client) {
    struct buffer *text = &run->unsent[client];
    size_t length = 1 + below(run, below(run, 300) ? 80 : 30000);
    while (text->length < length) add_command(run, text);
    world_send(&run->peers[client], (struct bytes){text->data, length});
    memmove(text->data, text->data + length, text->length -= length);
}

static void act(struct run *run, unsigned client) {
    struct peer *peer = &run->peers[client];
    if (!peer->session) {
        buffer_free(&peer->received);
        run->unsent[client].length = 0;
        world_connect(&run->world, peer, run->opened++, below(run, run->world.engine->shard_count));
    } else if (peer->is_closing || below(run, 60) == 0) {
        world_disconnect(peer);
    } else if (!peer->session->has_ended && !peer->is_paused) {
        if (below(run, 60) == 0)
            world_end_input(peer);
        else
            send_some(run, client);
    }
}

static void disturb(struct run *run) {
    struct world *world = &run->world;
    unsigned shards = world->engine->shard_count, stalled = NO_SHARD, odds = 2 + below(run, 12);
    for (unsigned left = below(run, EVENTS); left > 0; left--) {
        if (below(run, 300) == 0) stalled = below(run, 2 * (uint64_t)shards);
        if (below(run, 40) == 0) world->clock += below(run, 4);
        if (below(run, 2000) == 0) world->clock -= below(run, 50);
        if (below(run, 200) == 0)
            engine_throttle(world->engine, THROTTLE_FOR_LOG, below(run, 4) == 0);
        if (below(run, odds) == 0) act(run, below(run, CLIENTS));
        for (unsigned steps = 1 + below(run, shards); steps > 0; steps--) {
            unsigned reactor = below(run, shards);
            if (reactor != stalled) world_step(world, reactor);
        }
    }
    engine_throttle(world->engine, THROTTLE_FOR_LOG, false);
}

/* Every client has sent all that it will, so the server must come to close each. */
static void wind_down(struct run *run) {
    for (unsigned i = 0; i < CLIENTS; i++) {
        struct peer *peer = &run->peers[i];
        if (peer->session && !peer->session->has_ended) world_end_input(peer);
    }
    struct world *world = &run->world;
    for (world_settle(world); world->clock < world->engine->pause.writes_until; world_settle(world))
        world->clock = world->engine->pause.writes_until;
    for (unsigned i = 0; i < CLIENTS; i++) {
        const struct peer *peer = &run->peers[i];
        require(run, !peer->session || peer->is_closing,
                "every reactor sleeps while a client waits");
    }
}

/* As the reactors do: each says once that it is drained, and all stop when the last has. */
static void shut_down(struct run *run) {
    struct world *world = &run->world;
    struct engine *engine = world->engine;
    for (unsigned i = 0; i < CLIENTS; i++)
        if (run->peers[i].session) world_disconnect(&run->peers[i]);
    for (unsigned i = 0; i < engine->shard_count; i++) {
        engine->origins[i].is_draining = true;
        world->reactors[i].is_woken = true;
    }
    struct shard_set reported = {0};
    for (unsigned steps = 0; shard_set_count(&reported) < engine->shard_count; steps++) {
        require(run, steps < PATIENCE, "the shutdown never ends");
        unsigned reactor = below(run, engine->shard_count);
        world->clock += below(run, 2);
        if (world_step(world, reactor) && !world->reactors[reactor].is_in_turn &&
            origin_is_drained(&engine->origins[reactor]))
            shard_set_add(&reported, reactor);
    }
    for (unsigned i = 0; i < engine->shard_count; i++)
        require(run, origin_is_drained(&engine->origins[i]), "a drained reactor began a batch");
    require(run, !interest_kinds(atomic_load(&engine->interests.summary)), "an interest is left");
}

static void choose_settings(struct run *run) {
    struct config *config = &run->world.config;
    if (below(run, 2)) config->notify_keyspace_events = EVERY_NOTIFICATION;
    if (below(run, 4) == 0) config->client_output_buffer_limit.of[CLIENT_CLASS_NORMAL].hard = 200;
    if (below(run, 4) == 0) config->tracking_table_max_keys = 2;
    if (below(run, 3) == 0) config->maxmemory_clients = 1;
    if (below(run, 3)) return;
    config->maxmemory_policy = (int)below(run, POLICY_ALLKEYS_ADAPTIVE + 1);
    config->maxmemory = atomic_load(&run->world.engine->used_memory) + below(run, 40000);
}

static void simulate(uint64_t seed, const struct command_table *commands) {
    static const unsigned shard_counts[] = {1, 2, 2, 3, 4, 4, 8, 16};
    struct run *run = memset(memory_reallocate_uncounted(NULL, sizeof *run), 0, sizeof *run);
    run->seed = seed;
    run->random = (struct random){seed};
    run->enabled = random_next(&run->random);
    run->enabled |= random_next(&run->random);
    workload_init(&run->workload, random_next(&run->random));
    world_init(&run->world, shard_counts[below(run, COUNT_OF(shard_counts))]);
    world_start(&run->world, commands, seed);
    choose_settings(run);
    disturb(run);
    if (below(run, 2)) wind_down(run);
    shut_down(run);
    world_free(&run->world, run->peers, CLIENTS);
    for (unsigned i = 0; i < CLIENTS; i++) buffer_free(&run->unsent[i]);
    free(run);
}

int main(int argc, char **argv) {
    printf("%" PRIu64 " runs end cleanly\n", world_try_seeds(argc, argv, DEFAULT_SEEDS, simulate));
    return EXIT_SUCCESS;
}
