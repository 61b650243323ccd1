/* A reactor's side of the engine: it gathers its clients' requests into batches, helps to run them,
 * and delivers the replies. Only its reactor's thread may call these, except where noted.
 *
 * A turn is origin_begin_turn, the sessions' events, origin_step until it returns false, and
 * origin_end_turn. */
#pragma once

#include "core/base/heap.h"
#include "core/base/link.h"
#include "core/base/random.h"
#include "shards/client_memory.h"
#include "shards/engine.h"
#include "shards/hot_keys.h"
#include "shards/mailbox.h"
#include "shards/stall.h"

/* Each row is a field of INFO's stats section. */
#define ORIGIN_COUNTERS(COUNTER)                      \
    COUNTER(total_connections_received)               \
    COUNTER(total_commands_processed)                 \
    COUNTER(total_net_input_bytes)                    \
    COUNTER(total_net_output_bytes)                   \
    COUNTER(rejected_connections)                     \
    COUNTER(total_error_replies)                      \
    COUNTER(total_reads_processed)                    \
    COUNTER(evicted_clients)                          \
    COUNTER(eventloop_cycles)                         \
    COUNTER(reactor_stalls)                           \
    COUNTER(client_query_buffer_limit_disconnections) \
    COUNTER(client_output_buffer_limit_disconnections)

struct origin_counters {
#define FIELD(name) uint64_t name;
    ORIGIN_COUNTERS(FIELD)
#undef FIELD
};

/* The counters at some moment, from which rates are worked out. */
struct origin_sample {
    int64_t time;
    struct origin_counters counters;
};

struct origin {
    _Alignas(MEMORY_LINE) atomic_int activity;
    atomic_uint script_state;  /* see busy.c */
    atomic_bool awaits_commit; /* see commit.c */
    struct mailbox mailbox;

    _Alignas(MEMORY_LINE) struct engine *engine;
    unsigned index;
    int64_t now; /* at the start of the turn; after it, perhaps at its end */

    /* Batches are numbered from 1. Those after `delivered` up to `published` are under way. */
    uint64_t delivered, published;
    struct batch *open; /* the next one, once it is being filled */
    struct batch *batches[ORIGIN_BATCHES];
    /* A stack, so that the next batch is the one that is still in the cache. */
    struct batch *spares[ORIGIN_BATCHES];
    unsigned spare_count;

    struct shard_set errands; /* shards that this thread must see running before it sleeps */
    unsigned steps_left;      /* in this turn, so that the network is not kept waiting */
    uint64_t upkeep_batch;    /* the last one sent for the shard's own work */

    struct session *own_session; /* for tasks; it is in no list */
    struct link sessions;
    struct link ready;     /* sessions that can go on as soon as there is room in a batch */
    struct link waiting;   /* sessions that wait for their replies */
    struct link postponed; /* sessions that wait for the end of a pause */
    struct link backed_up; /* sessions that wait for their clients to read */
    struct link held;      /* sessions that wait for a change of the users */
    struct heap timers;    /* of blocked sessions */
    unsigned interested[INTEREST_KINDS]; /* how many sessions have each */
    int64_t next_sweep;                  /* 0 if none is planned */
    bool has_slow_readers;
    struct reactor_purge purge;

    /* The host sets the first while it could not take a turn from inside a script. */
    bool is_dispatching, is_inside_script;
    bool is_draining; /* set by the host when the server is ending */
    /* See admit_refresh. */
    const char *busy_error;
    unsigned throttles;
    bool is_monitored, is_restricted;

    struct buffer scratch, reply;
    struct arena spare_arena; /* for requests that are read without a batch */
    struct random random;
    struct origin_counters counters;
    struct origin_sample samples[2]; /* the older first */
    struct tally tally;
    struct client_ledger ledger;
    struct hot_keys hot_keys;
    struct pulse pulse;
};

void origin_init(struct origin *origin, struct engine *engine, unsigned index, uint64_t seed);
void origin_free(struct origin *origin);

/* Between two turns: frees the batches and buffers that it keeps for reuse. */
void origin_free_spares(struct origin *origin);

void origin_begin_turn(struct origin *origin);

/* Does one thing: publishes a batch, runs one on a shard, delivers one, or lets a session go on.
 * Returns false if there was nothing to do, or the turn has gone on long enough. */
bool origin_step(struct origin *origin);

/* Returns how many milliseconds the reactor may sleep unless woken; -1 for ever. */
int origin_end_turn(struct origin *origin);

/* Makes sure that the origin takes another turn. Any thread. */
void origin_notify(struct origin *origin);

/* The batch to add to; NULL if all are under way. */
struct batch *origin_open_batch(struct origin *origin);

/* Publishes the open batch now. Returns false if there is none, or it is empty. */
bool origin_publish(struct origin *origin);

static inline struct batch *origin_batch(const struct origin *origin, uint64_t number) {
    return origin->batches[number % ORIGIN_BATCHES];
}

/* A batch is large enough to hide the cost of a ticket, and small enough to stay in the cache. Nor
 * may the batches that wait behind a busy script hold all the loop's chunks. */
enum {
    ORIGIN_RIPE_LOAD = 512,
    ORIGIN_FULL_LOAD = 1024,
    ORIGIN_FULL_BYTES = 1024 * 1024,
    ORIGIN_FULL_CHUNKS = 224,
};

static inline bool origin_batch_is_full(const struct batch *batch) {
    return batch->load >= ORIGIN_FULL_LOAD || batch->input_bytes >= ORIGIN_FULL_BYTES ||
           batch->chunks.length >= ORIGIN_FULL_CHUNKS * sizeof(struct chunk *);
}

/* Whether to step now, before taking more input. */
static inline bool origin_is_ripe(const struct origin *origin) {
    return origin->open &&
           (origin->open->load >= ORIGIN_RIPE_LOAD || origin_batch_is_full(origin->open));
}

/* The sample from which to work out current rates: one to two seconds old under load. */
const struct origin_sample *origin_recent_sample(const struct origin *origin, int64_t now);

/* Whether it has no sessions and no batches under way. */
bool origin_is_drained(const struct origin *origin);
