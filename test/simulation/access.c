/* A user's rights are taken away and given back while its clients send pipelines, on many shards
 * under a seeded scheduler. Each change must fall at one place in every pipeline, and no write may
 * come after the change that forbids it. Meanwhile another client changes users and hangs up at any
 * moment, which must hold up nobody.
 *
 *     access-test [FIRST_SEED [COUNT]]
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "test/simulation/world.h"

enum {
    WORKERS = 5,
    ADMIN = WORKERS,
    MEDDLER,
    PEERS,
    ROUNDS = 12,
    STEPS = 300,
    DEFAULT_SEEDS = 300
};

#define READ_ALL "MGET k0 k1 k2 k3\n"

struct trial {
    uint64_t seed;
    struct random random;
    struct world world;
    struct peer peers[PEERS];
    size_t sent[WORKERS];
    unsigned connections;
};

static uint64_t split_pipelines;

static void require(const struct trial *trial, bool holds, const struct peer *peer,
                    const char *what) {
    if (holds) return;
    printf("seed %" PRIu64 " on %u shards: %s\n%.*s", trial->seed, trial->world.engine->shard_count,
           what, BYTES_SHOWN(buffer_bytes(&peer->received), 4000));
    exit(EXIT_FAILURE);
}

static unsigned draw(struct trial *trial, unsigned limit) {
    return (unsigned)random_below(&trial->random, limit);
}

static void connect_peer(struct trial *trial, unsigned number) {
    world_connect(&trial->world, &trial->peers[number], trial->connections++,
                  draw(trial, trial->world.engine->shard_count));
}

/* The reply lasts until the peer is sent anything else. */
static struct bytes ask(struct trial *trial, unsigned number, const char *request) {
    trial->peers[number].received.length = 0;
    world_send(&trial->peers[number], bytes_of(request));
    world_settle(&trial->world);
    return buffer_bytes(&trial->peers[number].received);
}

static void work(struct trial *trial, unsigned number) {
    /* The origin answers PING by itself. */
    static const char *const requests[] = {"INCR k0\n",         "INCR k1\n", "INCR k2\n",
                                           "INCR k3\n",         "PING\n",    "EXISTS k0 k1 k2\n",
                                           "SMOVE s t member\n"};
    for (unsigned left = 1 + draw(trial, 4); left > 0; left--, trial->sent[number]++)
        world_send(&trial->peers[number], bytes_of(requests[draw(trial, COUNT_OF(requests))]));
}

static void interleave(struct trial *trial, const char *change) {
    for (unsigned step = 0; step < STEPS; step++) {
        unsigned roll = draw(trial, 100);
        if (step == STEPS / 3) {
            world_send(&trial->peers[ADMIN], bytes_of(change));
        } else if (roll < 2) {
            world_disconnect(&trial->peers[MEDDLER]);
            buffer_free(&trial->peers[MEDDLER].received);
            connect_peer(trial, MEDDLER);
        } else if (roll < 5) {
            world_send(&trial->peers[MEDDLER], BYTES("ACL SETUSER worker on\n"));
        } else if (roll < 20) {
            work(trial, draw(trial, WORKERS));
        } else {
            world_step(&trial->world, draw(trial, trial->world.engine->shard_count));
        }
    }
    world_settle(&trial->world);
}

/* Every reply is one line. */
static void check_pipeline(struct trial *trial, unsigned number, bool ends_denied) {
    struct peer *peer = &trial->peers[number];
    size_t count = 0, changed = 0;
    for (size_t at = 0; at < peer->received.length; count++) {
        const char *line = peer->received.data + at;
        bool has_changed = (*line == '-') == ends_denied;
        require(trial, has_changed || !changed, peer,
                "a pipeline saw the old rights after the new");
        changed += has_changed;
        at += (size_t)((const char *)rawmemchr(line, '\n') - line) + 1;
    }
    require(trial, count == trial->sent[number], peer, "a request was not answered");
    split_pipelines += changed > 0 && changed < count;
    peer->received.length = trial->sent[number] = 0;
}

static void run_round(struct trial *trial, bool revokes) {
    struct peer *admin = &trial->peers[ADMIN];
    admin->received.length = 0;
    interleave(trial,
               revokes ? "ACL SETUSER worker -@all\n" READ_ALL : "ACL SETUSER worker +@all\n");
    for (unsigned i = 0; i < WORKERS; i++) check_pipeline(trial, i, revokes);
    require(trial, bytes_starts_with(buffer_bytes(&admin->received), BYTES("+OK\r\n")), admin,
            "the change was not acknowledged");
    if (!revokes) return;
    struct buffer first = admin->received;
    admin->received = (struct buffer){0};
    struct bytes counts = {first.data + strlen("+OK\r\n"), first.length - strlen("+OK\r\n")};
    require(trial, bytes_equal(counts, ask(trial, ADMIN, READ_ALL)), admin,
            "a write came after the change that forbids it");
    buffer_free(&first);
}

static void simulate(uint64_t seed, const struct command_table *commands) {
    static const unsigned shard_counts[] = {1, 2, 3, 4, 8};
    struct trial *trial = memory_reallocate_uncounted(NULL, sizeof *trial);
    *trial = (struct trial){seed, {seed}};
    world_init(&trial->world, shard_counts[draw(trial, COUNT_OF(shard_counts))]);
    world_start(&trial->world, commands, seed);
    for (unsigned i = 0; i < PEERS; i++) connect_peer(trial, i);
    /* In half of the runs it is unlimited while it has its commands. */
    ask(trial, ADMIN,
        draw(trial, 2) ? "ACL SETUSER worker on nopass ~* &* +@all\n"
                       : "ACL SETUSER worker on nopass ~k* ~s ~t +@all\n");
    for (unsigned i = 0; i < WORKERS; i++) {
        require(trial, bytes_equal(ask(trial, i, "AUTH worker x\n"), BYTES("+OK\r\n")),
                &trial->peers[i], "it could not log in");
        trial->peers[i].received.length = 0;
    }
    for (unsigned round = 0; round < ROUNDS; round++) run_round(trial, round % 2 == 0);
    world_free(&trial->world, trial->peers, PEERS);
    free(trial);
}

int main(int argc, char **argv) {
    uint64_t seeds = world_try_seeds(argc, argv, DEFAULT_SEEDS, simulate);
    printf("%" PRIu64 " seeds; a change fell inside %" PRIu64 " pipelines\n", seeds,
           split_pipelines);
    return split_pipelines ? EXIT_SUCCESS : EXIT_FAILURE;
}
