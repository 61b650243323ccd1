/* Makes the state at one ticket into one standard RDB stream, without a fork, while the server
 * runs. There is one snapshot at a time; whoever wants one waits in line. */
#pragma once

#include "core/commands/call.h"

struct engine;
struct snapshots;

/* Where a snapshot goes: a file, the base of the append-only file, or replicas. */
struct snapshot_target {
    /* In SCOPE_SERVER, at the snapshot's ticket. It may append AUX fields to `aux`. Returning false
     * withdraws the request, and nothing else is called. */
    bool (*begin)(struct snapshot_target *target, struct call *call, struct buffer *aux);

    /* These two are called on the thread that writes snapshots, and may block. Meanwhile the walk
     * waits, and so in the end do clients' writes. Returning false cancels the snapshot. */
    bool (*write)(struct snapshot_target *target, struct bytes data);
    /* The last call, after which the target may be freed or requested again. */
    void (*finish)(struct snapshot_target *target, bool is_complete);

    bool is_aof_base;
    struct snapshot_target *next; /* private */
};

/* Main thread, after the reactors have started, and before they stop. Stopping cancels a snapshot
 * that is under way, and calls `finish` for the targets that wait too; later requests are ignored.
 * Freeing comes between reactors_stop and reactors_free. */
struct snapshots *snapshots_start(struct engine *engine);
void snapshots_stop(struct snapshots *snapshots);
void snapshots_free(struct snapshots *snapshots);

/* Has the writing thread call `prepare` before each snapshot. Before any is requested. */
void snapshots_on_writing(struct snapshots *snapshots, void (*prepare)(bool is_aof_base));

/* Begins in a task, and so in a batch of its own, once no other is under way. A target that is
 * waiting already keeps its place. Any thread. */
void snapshot_request(struct snapshots *snapshots, struct snapshot_target *target);

/* Whether one is under way. Any thread. */
bool snapshots_are_busy(struct snapshots *snapshots);

/* Begins at once, or returns false if another is under way. In SCOPE_SERVER. */
bool snapshot_begin_now(struct snapshots *snapshots, struct snapshot_target *target,
                        struct call *call);

/* Writes a whole snapshot on the calling thread, which makes all three calls to the target, while
 * every client waits. One that is under way is not disturbed. In SCOPE_SERVER. */
void snapshot_write_now(struct snapshots *snapshots, struct snapshot_target *target,
                        struct call *call);

/* The bytes that all such calls have written so far, as a sign of progress. Any thread. */
uint64_t snapshots_written_now(const struct snapshots *snapshots);
