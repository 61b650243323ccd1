/* Redis's replication protocol, as master, as replica, and as both at once. Two threads of its own
 * do the waiting: one sends the stream to replicas, and one follows the master. */
#pragma once

#include "persist/aof/aof.h"
#include "persist/load.h"
#include "persist/snapshot.h"

struct replication;

/* What it needs from the rest of the server. */
struct replication_setup {
    struct reactors *reactors;
    struct snapshots *snapshots;
    struct loader *loader;
    struct config *config; /* REPLICAOF keeps `replicaof` up to date */
    struct aof *aof;
    struct tls *tls;
    void (*follow_role)(struct call *call); /* in SCOPE_SERVER, after `replicaof` has changed */
};

/* Main thread, before any client is served. */
struct replication *replication_create(const struct replication_setup *setup);

/* For the thread that loads data at start: an AUX field of the dump, and then the end of loading.
 * replication_prepare runs a task, and must come before the gate opens. */
void replication_note_aux(struct replication *replication, struct bytes name, struct bytes value);
/* Whether the fields so far name a place in a stream. Keys whose time is up must then be loaded
 * too. */
bool replication_can_resume(const struct replication *replication);
void replication_prepare(struct replication *replication);

/* For the main thread, once the gate is open: from now on a full sync may use the loader. */
void replication_start(struct replication *replication);

/* These three are for SCOPE_SERVER. */
void replication_configure(struct replication *replication);
/* For the last save before a shutdown, so that the next start can resume. */
void replication_write_aux(struct replication *replication, struct call *call, struct buffer *aux);
void replication_describe(struct replication *replication, struct call *call, struct buffer *text);

/* For a cluster's node, in SCOPE_SERVER. An empty host makes it a master, and with port 0 it is a
 * replica that connects to nobody. Does nothing if it is so already. */
void replication_set_master(struct replication *replication, struct call *call,
                            const struct master_address *master);
/* Pauses writes and keeps the stream still, or ends that. */
void replication_pause(struct replication *replication, bool is_paused);
/* The offset as of the job at hand. */
uint64_t replication_settle(struct replication *replication, struct call *call);

struct replication_progress {
    uint64_t offset;
    int64_t silence; /* milliseconds since this master's stream was heard; INT64_MAX if never */
    bool is_replacing;
};

/* Any thread. It waits for no task, disk or socket. */
struct replication_progress replication_progress(struct replication *replication);

struct replication_statistics {
    uint64_t sync_full, sync_partial_ok, sync_partial_err, dropped_for_output, failed_commands;
    uint64_t input_bytes, output_bytes;
    size_t memory;
};

/* Any thread. */
struct replication_statistics replication_statistics(struct replication *replication, bool resets);

/* Main thread, before snapshots and reactors stop. With `lingers`, replicas first get up to
 * `shutdown-timeout` to receive the rest of the stream. */
void replication_stop(struct replication *replication, bool lingers);
/* After the reactors have stopped. */
void replication_free(struct replication *replication);

enum { REPLICATION_ID_LENGTH = 40 };

/* Hexadecimal digits and a NUL. Any thread. */
void replication_random_id(char id[REPLICATION_ID_LENGTH + 1]);

extern const struct command_family replica_commands, role_commands;
