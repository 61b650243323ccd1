/* What the files of replication share. Unless noted, it is all under `lock`, which no thread holds
 * while it waits for a task or a socket. */
#pragma once

#include <pthread.h>

#include "cluster/replication/backlog.h"
#include "cluster/replication/replication.h"
#include "net/channel.h"
#include "net/socket.h"
#include "shards/session.h"

enum { NO_DATABASE = -1 };

/* The threads cannot read `config`, so they have this copy. Times are in milliseconds. */
struct settings {
    int64_t timeout, ping_period, backlog_ttl, diskless_delay, shutdown_timeout, max_lag;
    uint64_t backlog_size;
    size_t diskless_replicas, min_replicas;
    struct output_limit limit;
    bool is_diskless, delays_packets, checks_sums, keeps_dump, panics, uses_tls;
    int64_t databases;
    int diskless_load, keepalive, port;
    char *user, *password, *address, *source_address, *dump_name;
};

enum replica_state {
    REPLICA_WAITING,   /* for a snapshot to begin */
    REPLICA_IN_FILE,   /* for it to be written to a file */
    REPLICA_IN_SOCKET, /* the snapshot's thread is writing to its socket */
    REPLICA_SENDING_FILE,
    /* The stream waits for its first acknowledgement, or it could not tell the end of a diskless
     * snapshot. */
    REPLICA_LOADING,
    REPLICA_ONLINE,
};

/* What a connection has said with REPLCONF. */
struct peer {
    struct client_extension extension;
    struct replication *replication;
    struct session *session;
    struct replica *replica; /* after SYNC, until either ends */
    char address[CONFIG_MAX_HOST + 1];
    int port;
    bool takes_diskless, takes_new_id, wants_only_snapshot;
};

/* Its session reads the acknowledgements, and this writes to a second descriptor of the same
 * socket. */
struct replica {
    struct link link;
    struct peer *peer; /* NULL once the session is gone */
    struct channel channel;
    char address[CONFIG_MAX_HOST + 1];
    int port;
    enum replica_state state;
    bool is_dropped; /* the sender frees it, once the snapshot's thread has let go */
    bool is_blocked; /* its socket is full */
    bool acknowledges, takes_diskless, wants_only_snapshot;
    bool has_answered; /* with an acknowledgement */
    bool is_protected; /* it was dropped for lagging before: now writes wait for it instead */

    struct buffer preamble; /* goes first */
    int file;               /* -1 unless it is sending one */
    off_t file_sent, file_size;

    uint64_t sent, acknowledged, synced; /* offsets */
    int64_t heard_at, moved_at, asked_at, kept_alive_at, over_soft_limit_at, lagged_at;
};

enum link_state {
    LINK_NONE,
    LINK_CONNECT,
    LINK_CONNECTING,
    LINK_HANDSHAKE,
    LINK_SYNC,
    LINK_CONNECTED
};
enum failover_state { FAILOVER_NONE, FAILOVER_WAITING, FAILOVER_IN_PROGRESS };

struct database_switch {
    uint64_t offset;
    int database;
};

/* A task that knows its way back here. */
struct replication_task {
    struct task task;
    struct replication *replication;
};

struct replication {
    struct replication_setup setup; /* fixed, like the next */
    struct engine *engine;
    pthread_mutex_t lock;
    pthread_cond_t session_gone; /* the master's */
    struct settings settings;
    struct replication_statistics statistics;
    bool has_started, is_stopping;
    bool is_paused;       /* see replication_pause */
    bool takes_no_writes; /* since `closing` ran */
    struct replication_task closing;

    /* The history that the data follows. The former id is good up to `former_end`. */
    char id[REPLICATION_ID_LENGTH + 1], former_id[REPLICATION_ID_LENGTH + 1];
    int64_t former_end; /* -1 without one */
    bool has_history;   /* the backlog's end is the data's offset */
    struct backlog backlog;
    /* Replicas may be sent up to here. On a replica, it is what has surely been applied. */
    uint64_t settled;
    int database; /* that the stream has selected at `settled` */

    /* history.c */
    struct commit_sink sink;
    bool has_sink;
    bool is_sealed; /* its end is in the last dump, so nothing may be added */
    struct effect_merger merger;
    uint64_t seen_ticket;
    size_t seen_late;
    uint64_t write_end;             /* after the last write */
    uint64_t asked_end;             /* after the last request to acknowledge */
    uint64_t large_end, large_size; /* the largest recent batch */
    int64_t pinged_at, reviewed_at, alone_since;

    /* sender.c and full_sync.c */
    struct link replicas;
    pthread_t sender;
    int sender_wake; /* an eventfd */
    bool is_sender_asleep, is_throttling;
    struct full_sync *full_sync;
    struct buffer laggards; /* of struct master_address */
    struct replication_task review;

    /* role.c and the link */
    struct master_address master;
    _Atomic uint64_t generation; /* raised to make the link start over; read without the lock too */
    enum link_state link_state;
    pthread_t link_thread;
    int link_wake; /* an eventfd */
    struct session *master_session;
    struct buffer switches; /* of struct database_switch, after `settled` */
    int64_t heard_master_at, link_down_at;
    int64_t heard_stream_at; /* before the link went down; 0 if this master has sent none */
    int64_t sync_total, sync_read;
    bool has_disk_trouble;
    bool is_replacing; /* a full sync has taken the old data, and none has brought the new */
    struct aof_replicas for_aof;

    struct {
        enum failover_state state;
        struct master_address target;
        int64_t deadline; /* 0 for none */
        bool is_forced;
    } failover;

    /* From the dump that was loaded at start. */
    struct {
        char id[REPLICATION_ID_LENGTH + 1];
        int64_t offset, database;
    } saved;
};

#define FOR_EACH_REPLICA(name, replication)                                        \
    for (struct replica * (name) = (struct replica *)(replication)->replicas.next; \
         &(name)->link != &(replication)->replicas; (name) = (struct replica *)(name)->link.next)

#define REPLICATION_LOG(replication, level, ...) \
    (replication)->engine->host.log(LOG_LEVEL_##level, __VA_ARGS__)

static inline bool replication_is_replica(const struct replication *replication) {
    return replication->master.host[0] != '\0';
}

/* This is what clients are told is online. */
static inline bool replica_has_snapshot(const struct replica *replica) {
    return !replica->is_dropped &&
           (replica->state == REPLICA_LOADING || replica->state == REPLICA_ONLINE);
}

static inline struct replication *replication_of(const struct call *call) {
    return call->command->context;
}

static inline void replication_lock(struct replication *replication) {
    pthread_mutex_lock(&replication->lock);
}

static inline void replication_unlock(struct replication *replication) {
    pthread_mutex_unlock(&replication->lock);
}

/* history.c. Those that take a call need SCOPE_SERVER as well as the lock. */

/* Has batches record their effects from now on. Only a later task can rely on it. */
void history_prepare(struct replication *replication);
/* Stops that, and gives up the history. */
void history_abandon(struct replication *replication);
/* Brings `settled` up to the job at hand. */
void history_catch_up(struct replication *replication, struct call *call);
/* Starts a history of its own at `settled`. */
void history_begin(struct replication *replication);
/* Goes on under another id, remembering the former one. */
void history_rename(struct replication *replication, const char *id);
/* Adds what a master says of its own accord, between two batches. */
void history_inject(struct replication *replication, struct bytes command);
void history_ask_for_acknowledgements(struct replication *replication);
/* On a replica: everything up to `offset` has been applied. */
void history_settle(struct replication *replication, uint64_t offset);
/* Forgets what neither `repl-backlog-size` nor a replica needs. */
void history_trim(struct replication *replication);
void history_write_aux(const struct replication *replication, struct buffer *aux);

/* sender.c */
void *sender_run(void *context);
void sender_wake(struct replication *replication);
void sender_drop(struct replication *replication, struct replica *replica, const char *reason);
void sender_drop_all(struct replication *replication, const char *reason);
void sender_set_online(struct replication *replication, struct replica *replica);
bool sender_was_laggard(struct replication *replication, const struct replica *replica);
size_t sender_count_good(struct replication *replication);
/* Whether every online replica has received the whole stream and acknowledged its writes. */
bool sender_is_done(struct replication *replication);

/* full_sync.c: requests a snapshot, if it is time for the replicas that wait. */
void full_sync_consider(struct replication *replication);

/* replica_commands.c: lets WAITAOF count replicas. */
void replica_commands_serve_aof(struct replication *replication);

/* link.c */
void *link_run(void *context);

/* role.c. All need SCOPE_SERVER as well as the lock. */
void role_follow(struct replication *replication, struct call *call,
                 const struct master_address *master);
void role_promote(struct replication *replication, struct call *call);
/* The append-only file keeps the old data until then. */
void role_end_replacement(struct replication *replication);
void role_update_gate(struct replication *replication);
/* `failure` is NULL if the target has taken over. */
void role_end_failover(struct replication *replication, struct call *call, const char *failure);
bool role_needs_review(const struct replication *replication); /* only the lock */
/* The task `review`, which takes the lock itself. */
void role_review(struct task *task, struct call *call);

/* describe.c: the handler of ROLE. */
void describe_role(struct call *call);
