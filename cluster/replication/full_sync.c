/* One snapshot for all the replicas that wait for one: straight into their sockets, at the pace of
 * the slowest, or into a file without a name that the sender then sends to each at its own. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "cluster/replication/state.h"
#include "core/base/clock.h"
#include "persist/file.h"

struct full_sync {
    struct snapshot_target target;
    struct replication *replication;
    bool is_diskless;
    int file;
    off_t size;
    char mark[REPLICATION_ID_LENGTH + 1]; /* ends a diskless snapshot */
};

static bool is_in(const struct replica *replica, enum replica_state state) {
    return replica->state == state && !replica->is_dropped;
}

static bool may_be_diskless(struct replication *replication) {
    bool is_diskless = replication->settings.is_diskless;
    FOR_EACH_REPLICA (replica, replication)
        if (is_in(replica, REPLICA_WAITING)) is_diskless &= replica->takes_diskless;
    return is_diskless;
}

static bool begin(struct snapshot_target *target, struct call *call, struct buffer *aux) {
    struct full_sync *sync = (struct full_sync *)target;
    struct replication *replication = sync->replication;
    replication_lock(replication);
    history_catch_up(replication, call);
    bool is_master = !replication_is_replica(replication);
    if (is_master && !replication->has_history) history_begin(replication);
    if (is_master)
        replication->database = NO_DATABASE; /* a new replica may not read the AUX field */
    sync->is_diskless = may_be_diskless(replication);
    size_t count = 0;
    FOR_EACH_REPLICA (replica, replication) {
        if (!is_in(replica, REPLICA_WAITING)) continue;
        count++;
        replica->state = sync->is_diskless ? REPLICA_IN_SOCKET : REPLICA_IN_FILE;
        replica->sent = replication->settled;
        if (replica->acknowledges)
            buffer_format(&replica->preamble, "+FULLRESYNC %s %" PRIu64 "\r\n", replication->id,
                          replication->settled);
        if (sync->is_diskless) buffer_format(&replica->preamble, "$EOF:%s\r\n", sync->mark);
    }
    if (count) {
        REPLICATION_LOG(replication, NOTICE, "Starting a snapshot for %zu replicas, %s", count,
                        sync->is_diskless ? "into their sockets" : "into a file");
        history_write_aux(replication, aux);
    } else {
        replication->full_sync = NULL;
        free(sync);
    }
    sender_wake(replication);
    replication_unlock(replication);
    return count > 0;
}

/* Lets go of the lock meanwhile. Dropping the replica shuts its socket down, which ends the wait.
 */
static void send_whole(struct replication *replication, struct replica *replica,
                       struct bytes data) {
    int timeout =
        replication->settings.timeout < INT32_MAX ? (int)replication->settings.timeout : INT32_MAX;
    size_t sent = 0;
    const char *failure = NULL;
    replication_unlock(replication);
    while (sent < data.length && !failure) {
        ssize_t result =
            channel_write(&replica->channel, (struct bytes){data.data + sent, data.length - sent});
        if (result >= 0)
            sent += (size_t)result;
        else if (errno != EAGAIN && errno != EINTR)
            failure = channel_describe_error(&replica->channel, errno);
        else if (poll(&(struct pollfd){replica->channel.descriptor, POLLOUT}, 1, timeout) == 0)
            failure = "it has read nothing of its snapshot for repl-timeout";
    }
    replication_lock(replication);
    replication->statistics.output_bytes += sent;
    if (failure) sender_drop(replication, replica, failure);
}

/* Returns whether any replica is left. */
static bool send_to_all(struct replication *replication, struct bytes data) {
    bool has_any = false;
    FOR_EACH_REPLICA (replica, replication) {
        if (!is_in(replica, REPLICA_IN_SOCKET)) continue;
        if (replica->preamble.length)
            send_whole(replication, replica, buffer_bytes(&replica->preamble));
        replica->preamble.length = 0;
        send_whole(replication, replica, data);
        has_any |= !replica->is_dropped;
    }
    return has_any;
}

static bool write_to_file(struct full_sync *sync, struct bytes data) {
    if (sync->file < 0) sync->file = file_open_unnamed();
    sync->size += (off_t)data.length;
    if (sync->file >= 0 && file_write_all(sync->file, data)) return true;
    REPLICATION_LOG(sync->replication, WARNING, "Cannot write the snapshot for replicas: %m");
    return false;
}

static bool write_data(struct snapshot_target *target, struct bytes data) {
    struct full_sync *sync = (struct full_sync *)target;
    struct replication *replication = sync->replication;
    if (!sync->is_diskless && !write_to_file(sync, data)) return false;
    replication_lock(replication);
    bool is_wanted = sync->is_diskless && send_to_all(replication, data);
    FOR_EACH_REPLICA (replica, replication) is_wanted |= is_in(replica, REPLICA_IN_FILE);
    replication_unlock(replication);
    return is_wanted;
}

static void hand_over_file(const struct full_sync *sync, struct replica *replica) {
    replica->file = fcntl(sync->file, F_DUPFD_CLOEXEC, 0);
    replica->file_size = sync->size;
    replica->state = REPLICA_SENDING_FILE;
    buffer_format(&replica->preamble, "$%jd\r\n", (intmax_t)sync->size);
    if (replica->file < 0) sender_drop(sync->replication, replica, strerrordesc_np(errno));
}

static void finish(struct snapshot_target *target, bool is_complete) {
    struct full_sync *sync = (struct full_sync *)target;
    struct replication *replication = sync->replication;
    replication_lock(replication);
    if (is_complete && sync->is_diskless) send_to_all(replication, bytes_of(sync->mark));
    FOR_EACH_REPLICA (replica, replication) {
        if (replica->state != REPLICA_IN_SOCKET && replica->state != REPLICA_IN_FILE) continue;
        replica->state = REPLICA_LOADING;
        replica->heard_at = replica->moved_at = clock_steady();
        if (!is_complete)
            sender_drop(replication, replica, "its snapshot failed");
        else if (!sync->is_diskless)
            hand_over_file(sync, replica);
        else if (replica->wants_only_snapshot || replica->has_answered)
            sender_set_online(replication, replica);
    }
    replication->full_sync = NULL;
    sender_wake(replication);
    replication_unlock(replication);
    if (sync->file >= 0) close(sync->file);
    free(sync);
}

void full_sync_consider(struct replication *replication) {
    if (replication->full_sync) return;
    const struct settings *settings = &replication->settings;
    int64_t now = clock_steady();
    size_t count = 0;
    bool has_waited = false;
    FOR_EACH_REPLICA (replica, replication) {
        if (!is_in(replica, REPLICA_WAITING)) continue;
        count++;
        has_waited |= now - replica->asked_at >= settings->diskless_delay;
    }
    bool are_enough = settings->diskless_replicas && count >= settings->diskless_replicas;
    if (count == 0 || (may_be_diskless(replication) && !has_waited && !are_enough)) return;
    struct full_sync *sync = replication->full_sync =
        memory_reallocate_uncounted(NULL, sizeof *sync);
    *sync = (struct full_sync){{begin, write_data, finish}, replication, .file = -1};
    replication_random_id(sync->mark);
    /* Without the lock, which `begin` and `finish` take. */
    replication_unlock(replication);
    snapshot_request(replication->setup.snapshots, &sync->target);
    replication_lock(replication);
}
