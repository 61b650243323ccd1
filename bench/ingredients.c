/* What it costs to order and route batches, in the engine's own code. Prints one line of JSON: for
 * each cost, its nanoseconds on one CPU and on two. See bench/shards.py, which names them.
 *
 *   ingredients [CPU CPU]
 *
 * Two threads take turns at a step, and only the steps are timed. On one CPU a step finds its cache
 * lines where the last step left them; on two, every line that it writes comes from the other core.
 * Only one thread works at a time, so they can share a simulated world. */
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "net/loop.h"
#include "test/simulation/world.h"

enum { SHARDS = 32, TURNS = 1001, ORDERS = 64, SKIPS = 128 };
enum { MISSES = 64, FAR_BYTES = 128 * 1024 * 1024 };

struct trial {
    double (*step)(struct trial *trial, unsigned side); /* returns nanoseconds */
    int cpus[2];
    struct order orders[ORDERS];
    struct batch batch;
    uint64_t cursor;
    struct world world;
    struct peer peers[2];
    struct buffer request;
    uint8_t *far; /* as much memory as a million keys take */
    struct random random;
    struct loop *loops[2];
    pthread_barrier_t barrier;
    double samples[TURNS];
    _Alignas(MEMORY_LINE)
        atomic_uint turn; /* sequentially consistent: it hands over all the rest */
};

struct side {
    struct trial *trial;
    unsigned index;
};

static double read_clock(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (double)now.tv_sec * 1e9 + (double)now.tv_nsec;
}

static void pin(const struct side *side) {
    cpu_set_t set;
    CPU_ZERO(&set);
    CPU_SET(side->trial->cpus[side->index], &set);
    if (sched_setaffinity(0, sizeof set, &set) == 0) return;
    perror("ingredients: cannot use that CPU");
    exit(1);
}

static void *take_turns(void *argument) {
    const struct side *side = argument;
    struct trial *trial = side->trial;
    pin(side);
    for (unsigned turn = side->index; turn < TURNS; turn += 2) {
        while (atomic_load(&trial->turn) != turn)
            if (trial->cpus[0] == trial->cpus[1]) sched_yield();
        trial->samples[turn] = trial->step(trial, side->index);
        atomic_store(&trial->turn, turn + 1);
    }
    return NULL;
}

/* A sample is the CPU time of waking the other reactor's loop, sleeping, and being woken. */
static void *exchange_messages(void *argument) {
    static const struct loop_handlers handlers;
    const struct side *side = argument;
    struct trial *trial = side->trial;
    pin(side);
    char error[256];
    struct loop *loop = loop_create(LOOP_IO_URING, &handlers, NULL, error, sizeof error);
    if (!loop) loop = loop_create(LOOP_EPOLL, &handlers, NULL, error, sizeof error);
    CHECK(loop);
    trial->loops[side->index] = loop;
    pthread_barrier_wait(&trial->barrier);
    for (unsigned turn = side->index; turn < TURNS; turn += 2) {
        double start = read_clock(CLOCK_THREAD_CPUTIME_ID);
        while (atomic_load(&trial->turn) != turn) {
            loop_wait(loop, -1);
            loop_dispatch(loop);
            loop_flush(loop);
        }
        atomic_store(&trial->turn, turn + 1);
        loop_wake(trial->loops[!side->index]);
        trial->samples[turn] = read_clock(CLOCK_THREAD_CPUTIME_ID) - start;
    }
    pthread_barrier_wait(&trial->barrier);
    loop_free(loop);
    return NULL;
}

static int compare(const void *first, const void *second) {
    double a = *(const double *)first, b = *(const double *)second;
    return (a > b) - (a < b);
}

static double median(struct trial *trial, void *(*run)(void *side)) {
    struct side sides[2] = {{trial, 0}, {trial, 1}};
    pthread_t threads[2];
    atomic_store(&trial->turn, 0);
    for (unsigned i = 0; i < 2; i++) CHECK(pthread_create(&threads[i], NULL, run, &sides[i]) == 0);
    for (unsigned i = 0; i < 2; i++) pthread_join(threads[i], NULL);
    qsort(trial->samples, TURNS, sizeof *trial->samples, compare);
    return trial->samples[TURNS / 2];
}

static void publish(struct order *order, struct batch *batch) {
    static _Atomic uint64_t interests;
    order_advance_time(order, 1);
    order_take_ticket(order, batch, &interests);
    CHECK(order_place(order, batch));
}

/* One ticket from each of many orders, so that none finds its lines warmed by the one before. */
static double ticket_step(struct trial *trial, unsigned side) {
    (void)side;
    struct batch batch = {0};
    double start = read_clock(CLOCK_MONOTONIC);
    for (unsigned i = 0; i < ORDERS; i++) {
        publish(&trial->orders[i], &batch);
        order_retire(&trial->orders[i], &batch);
    }
    return (read_clock(CLOCK_MONOTONIC) - start) / ORDERS;
}

/* Leaves batches that are not for shard 0, and after them one that is. */
static void lay_slots(struct trial *trial) {
    struct batch other = {0};
    for (unsigned i = 0; i < SKIPS; i++) {
        publish(trial->orders, &other);
        if (i == 0) trial->cursor = other.ticket;
        order_retire(trial->orders, &other);
    }
    shard_set_add(&trial->batch.shards, 0);
    publish(trial->orders, &trial->batch);
}

static double skip_step(struct trial *trial, unsigned side) {
    (void)side;
    double start = read_clock(CLOCK_MONOTONIC);
    CHECK(order_find(trial->orders, &trial->cursor, 0) == &trial->batch);
    double spent = read_clock(CLOCK_MONOTONIC) - start;
    order_retire(trial->orders, &trial->batch);
    lay_slots(trial);
    return spent / SKIPS;
}

/* Each read needs the one before it. */
static double miss_step(struct trial *trial, unsigned side) {
    (void)side;
    double start = read_clock(CLOCK_MONOTONIC);
    size_t value = 0;
    for (unsigned i = 0; i < MISSES; i++)
        value = ((volatile uint8_t *)trial->far)[(random_next(&trial->random) + value) % FAR_BYTES];
    return (read_clock(CLOCK_MONOTONIC) - start) / MISSES;
}

/* One batch from request to reply, all of it on the sender's reactor. */
static double batch_step(struct trial *trial, unsigned side) {
    struct peer *peer = &trial->peers[side];
    peer->received.length = 0;
    double start = read_clock(CLOCK_MONOTONIC);
    world_send(peer, buffer_bytes(&trial->request));
    while (world_step(&trial->world, side)) {
    }
    double spent = read_clock(CLOCK_MONOTONIC) - start;
    CHECK(session_is_answered(peer->session) && peer->received.data[0] != '-');
    return spent;
}

/* The time of a batch that names SHARDS keys, spread over `spread` shards: a GET for each, or one
 * SUNION, which needs them lent. */
static double batch_cost(struct trial *trial, bool is_lent, unsigned spread) {
    struct buffer *request = &trial->request;
    request->length = 0;
    if (is_lent) buffer_format(request, "*%d\r\n$6\r\nSUNION\r\n", SHARDS + 1);
    for (unsigned number = 0, found = 0; found < SHARDS; number++) {
        char key[16];
        size_t length = (size_t)snprintf(key, sizeof key, "key:%08u", number);
        if (engine_shard_of(trial->world.engine, (struct bytes){key, length}) != found % spread)
            continue;
        buffer_format(request, "%s$%zu\r\n%s\r\n", is_lent ? "" : "*2\r\n$3\r\nGET\r\n", length,
                      key);
        found++;
    }
    trial->step = batch_step;
    return median(trial, take_turns);
}

static double cost_of_each_shard(struct trial *trial, bool is_lent) {
    return (batch_cost(trial, is_lent, SHARDS) - batch_cost(trial, is_lent, 2)) / (SHARDS - 2);
}

static void report(struct trial *trial, const char *title) {
    trial->step = ticket_step;
    double ticket = median(trial, take_turns);
    lay_slots(trial);
    trial->step = skip_step;
    double skip = median(trial, take_turns);
    order_retire(trial->orders, &trial->batch);
    trial->step = miss_step;
    double miss = median(trial, take_turns);
    double part = cost_of_each_shard(trial, false), lending = cost_of_each_shard(trial, true);
    printf("\"%s\": {\"ticket\": %.1f, \"skip\": %.1f, \"part\": %.1f, \"hand-over\": %.1f, "
           "\"miss\": %.1f, \"message\": %.1f}",
           title, ticket, skip, part, lending, miss, median(trial, exchange_messages));
}

int main(int argc, char **argv) {
    static struct trial trial;
    struct command_table *commands = world_create_commands();
    world_init(&trial.world, SHARDS);
    world_start(&trial.world, commands, 1);
    for (unsigned i = 0; i < 2; i++) world_connect(&trial.world, &trial.peers[i], i, i);
    world_settle(&trial.world);
    for (unsigned i = 0; i < ORDERS; i++) order_init(&trial.orders[i], SKIPS);
    pthread_barrier_init(&trial.barrier, NULL, 2);
    trial.far = memset(memory_reallocate_uncounted(NULL, FAR_BYTES), 1, FAR_BYTES);

    trial.cpus[0] = trial.cpus[1] = argc == 3 ? (int)strtol(argv[1], NULL, 10) : 0;
    printf("{");
    report(&trial, "one CPU");
    trial.cpus[1] = argc == 3 ? (int)strtol(argv[2], NULL, 10) : 1;
    printf(", ");
    report(&trial, "two CPUs");
    printf("}\n");

    for (unsigned i = 0; i < ORDERS; i++) order_free(&trial.orders[i]);
    buffer_free(&trial.request);
    free(trial.far);
    world_free(&trial.world, trial.peers, 2);
    command_table_free(commands);
    return 0;
}
