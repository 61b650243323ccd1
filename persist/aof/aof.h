/* The append-only file of a running server. docs/persistence.md says what it promises. */
#pragma once

#include "persist/load.h"
#include "persist/snapshot.h"

struct aof;

/* Main thread, after the reactors have started and before any client is served. It touches no file
 * until it is told to. */
struct aof *aof_create(struct engine *engine, struct snapshots *snapshots);

/* Main thread. The first comes before the loader, the snapshots and the reactors stop, and ends
 * rewriting. The second comes after them, and syncs and closes the files. */
void aof_stop(struct aof *aof);
void aof_free(struct aof *aof);

/* Starting under `appendonly yes`, on the loader's thread. Each `error` names the file, the cause
 * and the remedy. */

enum aof_contents { AOF_HOLDS_NOTHING, AOF_HOLDS_DATA, AOF_IS_UNUSABLE };

/* Locks the folder. `size` is for loader_begin. It may also be called by the main thread. */
enum aof_contents aof_open(struct aof *aof, uint64_t *size, struct buffer *error);

/* Between loader_begin and loader_end. Loads what the folder holds, Shoal's or Redis's, and returns
 * once the data, wherever it came from, is in Shoal's files and writes are being logged. */
bool aof_load(struct aof *aof, struct loader *loader, struct buffer *error);

/* For loading again: with the gate closed, ends the logging and waits until the files are whole.
 * aof_open and aof_load follow. */
void aof_unload(struct aof *aof);

/* For replication. */

/* In SCOPE_SERVER. The data is about to be replaced: logging ends before the batch at hand, and the
 * files stay as they are. Then it has been, or the attempt is over: a rewrite follows. */
void aof_begin_replacement(struct aof *aof);
void aof_end_replacement(struct aof *aof);

/* Whether the data as of that batch would survive a power cut. Any thread. */
bool aof_is_synced(struct aof *aof, uint64_t number);

struct aof_replicas {
    /* For WAITAOF, with the hub held: the place in the stream that covers all earlier batches, and
     * how many replicas have synced it. When that grows, call blocking_poke. `will_wait` says that
     * a count below `wanted` makes a client wait. */
    uint64_t (*mark)(struct aof_replicas *replicas);
    int64_t (*count)(struct aof_replicas *replicas, uint64_t mark, int64_t wanted, bool will_wait);
    /* With the hub held. */
    bool (*is_replica)(struct aof_replicas *replicas);
};

/* Before any client is served. */
void aof_set_replicas(struct aof *aof, struct aof_replicas *replicas);

/* In SCOPE_SERVER. Takes on the settings, and so switches on or off. */
void aof_apply_config(struct aof *aof);

struct aof_status {
    bool is_enabled, is_rewriting, is_scheduled;
    bool lacks_base; /* it is enabled, but the files do not hold the data yet */
    bool has_write_error;
    int64_t last_rewrite_seconds, current_rewrite_seconds; /* or -1 */
    uint64_t rewrites, failures_in_a_row, delayed_syncs;
    uint64_t size, base_size, unwritten;
};

/* Any thread. */
struct aof_status aof_status(struct aof *aof);
void aof_reset_statistics(struct aof *aof);

/* BGREWRITEAOF and WAITAOF. Their context is the `struct aof`. */
extern const struct command_family aof_commands;
