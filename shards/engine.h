/* The shards, their origins and the order between them: the whole server but for threads, sockets
 * and the clock, which its host supplies. Reactor N runs origin N and looks after shard N.
 *
 * Unless noted, its own fields are fixed once it is created, so any thread may read them. */
#pragma once

#include "core/base/link.h"
#include "core/base/slot.h"
#include "core/base/stopwatch.h"
#include "core/commands/command_table.h"
#include "net/message.h"
#include "shards/access.h"
#include "shards/aging.h"
#include "shards/commit.h"
#include "shards/defrag.h"
#include "shards/gate.h"
#include "shards/interest.h"
#include "shards/latency.h"
#include "shards/order.h"
#include "shards/slot_map.h"
#include "shards/slowlog.h"
#include "shards/tally.h"
#include "shards/task.h"

struct engine_host {
    void *context;
    int64_t (*clock)(void *context); /* Unix milliseconds */
    struct stopwatch stopwatch;      /* for statistics alone */
    bool tidies_memory;              /* see defrag.h; a simulation could not replay that */

    /* Ends the sleep of a reactor. Any thread. */
    void (*wake)(void *context, unsigned reactor);

    /* Keep every reactor but the calling one between two turns, and let them go on. */
    void (*hold_others)(void *context, unsigned reactor);
    void (*release_others)(void *context, unsigned reactor);

    /* Has the calling reactor take a turn without waiting, from inside a job. */
    void (*take_turn)(void *context, unsigned reactor);

    void (*log)(enum log_level level, const char *format, ...) PRINTF_LIKE(2);

    /* A session's link to its client, as in net/loop.h. */
    void (*write)(void *link, struct bytes data);
    void (*write_message)(void *link, struct message *message);
    size_t (*unsent)(void *link);
    void (*pause)(void *link, bool paused);
    void (*finish)(void *link);
    void (*abort)(void *link);
};

/* The batches that an origin may have open or unanswered. When all are, its clients wait. */
enum { ORIGIN_BATCHES = 4 };

/* CLIENT PAUSE, in Unix milliseconds. It changes only in SCOPE_SERVER. */
struct engine_pause {
    int64_t writes_until, all_until;
    int64_t asked_until; /* by clients; a failover holds writes beyond that */
    bool is_for_failover;
};

/* Takes what is published to the other nodes of a cluster. It is called with the hub held. */
struct relay {
    void (*publish)(struct relay *relay, struct bytes channel, struct bytes message,
                    bool is_sharded);
};

struct engine {
    struct order order;
    struct interests interests;
    struct commit_state commit;
    struct task_queue tasks;

    /* See budget.c. */
    _Alignas(MEMORY_LINE) _Atomic int64_t used_memory;
    _Atomic int64_t peak_memory;
    struct defrag defrag;

    _Alignas(MEMORY_LINE) _Atomic int64_t client_memory; /* see client_memory.c */
    _Alignas(MEMORY_LINE) struct aging_totals aging;

    _Alignas(MEMORY_LINE) struct engine_host host;
    const struct config *config;
    const struct command_table *commands;
    void *server; /* given to handlers */
    unsigned shard_count;
    struct shard *shards; /* and after them one without keys, through which the hub is held */
    struct hub *hub;
    struct link keyless_waiters; /* the hub's: see blocking_poke */
    struct scripts *scripts;
    struct engine_pause pause;
    atomic_uint throttles;    /* see engine_throttle */
    atomic_uint busy_scripts; /* see busy.c */
    _Atomic int64_t scripts_end_at;
    atomic_bool has_cut_script; /* one that had written, so that later effects must not be kept */
    struct {
        const struct call *call;
        const struct script_run *run;
    } busy_function; /* it changes only while the server is held */
    struct origin *origins;
    struct keyspace **keyspaces; /* of each shard */
    struct shard_set all_shards;
    struct gate gate;
    bool expires_lazily; /* DEBUG SET-ACTIVE-EXPIRE 0; it changes only with every shard held */
    const struct command *source_command; /* one that only sources see; set in SCOPE_SERVER */
    unsigned throttled_slot;              /* see THROTTLE_FOR_MIGRATION; set in SCOPE_SERVER */
    struct relay *relay;                  /* NULL outside cluster mode */

    /* See redirect.h. NULL outside cluster mode. */
    struct slot_map *slot_map;
    bool needs_slots; /* one shard on its own does not */
    uint8_t shard_of_slot[SLOT_VALUES];
    bool is_slot_in_doubt[SLOT_VALUES];

    struct access access;
    atomic_uint freeing_reactors; /* see purge.c */

    /* Each has its own lock. */
    _Alignas(MEMORY_LINE) struct slowlog slowlog;
    struct latency_monitor latency;
    struct error_codes error_codes;
};

/* With config->shards shards. The same seed and the same calls give the same results. */
struct engine *engine_create(const struct engine_host *host, const struct config *config,
                             const struct command_table *commands, void *server, uint64_t seed);

/* No origin may have sessions or batches left. */
void engine_free(struct engine *engine);

/* How far a batch's time, which never goes back, is ahead of a clock that was set back. What ends a
 * wait goes by the clock, so this is taken off. Any thread. */
int64_t engine_clock_lag(const struct engine *engine, int64_t time);

/* After a change to `asked_until` or `is_for_failover`. */
void engine_update_pause(struct engine *engine);

/* Has every reactor take another turn. Any thread. */
void engine_notify_all(struct engine *engine);

enum throttle_cause {
    THROTTLE_FOR_SNAPSHOT = 1,
    THROTTLE_FOR_LOG = 2,
    THROTTLE_FOR_REPLICAS = 4,
    THROTTLE_FOR_MIGRATION = 8, /* spares writes that keep to a slot other than `throttled_slot` */
    THROTTLE_FOR_DEFRAG = 16,
};

/* While throttled for any cause, clients' new writes wait as in a pause. It bounds what writes can
 * pile up for a slow disk or replica. Any thread. */
void engine_throttle(struct engine *engine, enum throttle_cause cause, bool is_throttled);

/* SLOT_NONE where it would make no difference. */
static inline unsigned engine_slot_of(const struct engine *engine, struct bytes key) {
    return engine->needs_slots ? slot_of_key(key) : SLOT_NONE;
}

static inline unsigned engine_shard_of(const struct engine *engine, struct bytes key) {
    return engine->shard_count == 1 ? 0 : engine->shard_of_slot[slot_of_key(key)];
}
