/* The thread that sends to replicas and keeps their time. It sleeps for good while the server
 * neither has nor is a replica. */
#include <errno.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "cluster/replication/state.h"
#include "core/base/clock.h"

enum { TICK = 100, SECOND = 1000 }; /* milliseconds */
enum { MOST_PIECES = 16, MOST_LAGGARDS = 64 };

void sender_wake(struct replication *replication) {
    if (replication->is_sender_asleep) CHECK(eventfd_write(replication->sender_wake, 1) == 0);
    replication->is_sender_asleep = false;
}

void sender_drop(struct replication *replication, struct replica *replica, const char *reason) {
    if (replica->is_dropped) return;
    REPLICATION_LOG(replication, NOTICE, "Closing the link to replica %s:%d: %s", replica->address,
                    replica->port, reason);
    replica->is_dropped = true;
    channel_shut_down(&replica->channel); /* its session then sees the end too */
    sender_wake(replication);
}

void sender_drop_all(struct replication *replication, const char *reason) {
    FOR_EACH_REPLICA (replica, replication) sender_drop(replication, replica, reason);
}

void sender_set_online(struct replication *replication, struct replica *replica) {
    if (replica->wants_only_snapshot) {
        sender_drop(replication, replica, "it has the snapshot that it asked for");
        return;
    }
    REPLICATION_LOG(replication, NOTICE, "Synchronization with replica %s:%d succeeded",
                    replica->address, replica->port);
    replica->state = REPLICA_ONLINE;
    replica->heard_at = replica->moved_at = clock_steady();
    if (replication->settings.min_replicas)
        task_post(replication->engine, &replication->review.task);
    sender_wake(replication);
}

size_t sender_count_good(struct replication *replication) {
    int64_t now = clock_steady();
    size_t count = 0;
    FOR_EACH_REPLICA (replica, replication)
        count += !replica->is_dropped && replica->state == REPLICA_ONLINE &&
                 (now - replica->heard_at) / SECOND * SECOND <= replication->settings.max_lag;
    return count;
}

bool sender_is_done(struct replication *replication) {
    FOR_EACH_REPLICA (replica, replication) {
        if (replica->is_dropped || replica->state != REPLICA_ONLINE) continue;
        int in_kernel = 0;
        (void)ioctl(replica->channel.descriptor, SIOCOUTQ, &in_kernel);
        if (replica->sent < replication->settled || in_kernel > 0) return false;
        /* Otherwise its next acknowledgement would meet a reset, and it would read no further. */
        if (replica->has_answered && replica->acknowledged < replication->write_end) return false;
    }
    return true;
}

/* Returns how many bytes went. */
static size_t note_result(struct replication *replication, struct replica *replica, ssize_t result,
                          int cause) {
    if (result > 0) {
        replica->moved_at = clock_steady();
        replication->statistics.output_bytes += (size_t)result;
        return (size_t)result;
    }
    if (result < 0 && cause == EAGAIN)
        replica->is_blocked = true;
    else if (result == 0 || cause != EINTR)
        sender_drop(replication, replica,
                    channel_describe_error(&replica->channel, result ? cause : EIO));
    return 0;
}

static void send_preamble(struct replication *replication, struct replica *replica) {
    struct buffer *preamble = &replica->preamble;
    ssize_t result = channel_write(&replica->channel, buffer_bytes(preamble));
    buffer_drop(preamble, note_result(replication, replica, result, errno));
}

/* This and the next let go of the lock while they send. Only this thread frees a replica. */
static void send_file(struct replication *replication, struct replica *replica) {
    off_t offset = replica->file_sent;
    replication_unlock(replication);
    ssize_t result = channel_write_file(&replica->channel, replica->file, offset);
    int cause = errno;
    replication_lock(replication);
    replica->file_sent += (off_t)note_result(replication, replica, result, cause);
    if (replica->file_sent < replica->file_size) return;
    close(replica->file);
    replica->file = -1;
    sender_set_online(replication, replica);
}

static void send_stream(struct replication *replication, struct replica *replica) {
    struct backlog_block *blocks[MOST_PIECES];
    struct iovec pieces[MOST_PIECES];
    size_t count = 0;
    for (uint64_t offset = replica->sent; count < MOST_PIECES && offset < replication->settled;
         count++) {
        struct bytes piece =
            backlog_borrow(&replication->backlog, offset, replication->settled, &blocks[count]);
        pieces[count] = (struct iovec){(void *)piece.data, piece.length};
        offset += piece.length;
    }
    replication_unlock(replication);
    ssize_t result = channel_write_pieces(&replica->channel, pieces, count);
    int cause = errno;
    replication_lock(replication);
    for (size_t i = 0; i < count; i++) backlog_release(blocks[i]);
    replica->sent += note_result(replication, replica, result, cause);
}

static bool has_output(const struct replication *replication, const struct replica *replica) {
    return !replica->is_dropped && replica->state != REPLICA_IN_SOCKET &&
           (replica->preamble.length || replica->state == REPLICA_SENDING_FILE ||
            (replica->state == REPLICA_ONLINE && replica->sent < replication->settled));
}

static void send_some(struct replication *replication, struct replica *replica) {
    if (replica->preamble.length)
        send_preamble(replication, replica);
    else if (replica->state == REPLICA_SENDING_FILE)
        send_file(replication, replica);
    else
        send_stream(replication, replica);
}

bool sender_was_laggard(struct replication *replication, const struct replica *replica) {
    struct master_address *laggards = (struct master_address *)replication->laggards.data;
    size_t count = replication->laggards.length / sizeof *laggards;
    for (size_t i = 0; i < count; i++) {
        if (laggards[i].port != replica->port || strcmp(laggards[i].host, replica->address) != 0)
            continue;
        laggards[i] = laggards[count - 1];
        replication->laggards.length -= sizeof *laggards;
        return true;
    }
    return false;
}

static void drop_laggard(struct replication *replication, struct replica *replica) {
    if (replication->laggards.length == MOST_LAGGARDS * sizeof(struct master_address))
        replication->laggards.length = 0;
    struct master_address *laggard = buffer_push(&replication->laggards, sizeof *laggard);
    memcpy(laggard->host, replica->address, sizeof laggard->host);
    laggard->port = replica->port;
    replication->statistics.dropped_for_output++;
    sender_drop(replication, replica, "it lags beyond client-output-buffer-limit");
}

/* A replica that is dropped for lagging comes back for a full sync, during which it lags again. To
 * end that loop, writes wait for it the second time, until it has kept up, or been silent, for
 * `repl-timeout`. Nor is it ever blamed for one large write, or for what the backlog holds anyway.
 * Returns whether writes must wait. */
static bool apply_limits(struct replication *replication, struct replica *replica, int64_t now) {
    const struct settings *settings = &replication->settings;
    if (replica->state == REPLICA_WAITING || replica->wants_only_snapshot) return false;
    uint64_t lag = replication->settled - replica->sent;
    if (replica->sent < replication->large_end)
        lag -= lag < replication->large_size ? lag : replication->large_size;
    if (lag <= settings->backlog_size) lag = 0;
    /* Just after a sync even a slow one may have caught up for a moment, into socket buffers. */
    if (lag || replica->state != REPLICA_ONLINE || !replica->lagged_at) replica->lagged_at = now;
    if (now - replica->lagged_at > settings->timeout) replica->is_protected = false;
    if (!settings->limit.soft || lag < (uint64_t)settings->limit.soft)
        replica->over_soft_limit_at = 0;
    else if (!replica->over_soft_limit_at)
        replica->over_soft_limit_at = now;
    bool is_over = (settings->limit.hard && lag >= (uint64_t)settings->limit.hard) ||
                   (replica->over_soft_limit_at &&
                    (now - replica->over_soft_limit_at) / SECOND > settings->limit.soft_seconds);
    if (is_over && !replica->is_protected) drop_laggard(replication, replica);
    return is_over && replica->is_protected;
}

static void keep_time(struct replication *replication, struct replica *replica, int64_t now) {
    int64_t timeout = replication->settings.timeout;
    enum replica_state state = replica->state;
    if (state == REPLICA_WAITING || state == REPLICA_IN_FILE) {
        if (now - replica->kept_alive_at < SECOND || replica->preamble.length) return;
        replica->kept_alive_at = now;
        buffer_append(&replica->preamble, BYTES("\n"));
    } else if (state != REPLICA_IN_SOCKET) {
        /* One that is loading its snapshot does not acknowledge or read, but sends empty lines. */
        struct tcp_info socket;
        socklen_t size = sizeof socket;
        int64_t silence = now - replica->heard_at;
        if (silence > timeout &&
            getsockopt(replica->channel.descriptor, IPPROTO_TCP, TCP_INFO, &socket, &size) == 0)
            silence = socket.tcpi_last_data_recv;
        bool must_speak = replica->acknowledges && state != REPLICA_SENDING_FILE;
        if (must_speak ? silence > timeout
                       : replica->is_blocked && now - replica->moved_at > timeout)
            sender_drop(replication, replica, "it has been silent for repl-timeout");
    }
}

static void free_dropped(struct replication *replication) {
    FOR_EACH_LINK (link, &replication->replicas) {
        struct replica *replica = (struct replica *)link;
        if (!replica->is_dropped || replica->state == REPLICA_IN_SOCKET) continue;
        if (replica->peer) replica->peer->replica = NULL;
        if (replica->file >= 0) close(replica->file);
        channel_close(&replica->channel);
        buffer_free(&replica->preamble);
        link_remove(link);
        free(replica);
        replication->alone_since = clock_steady();
        if (replication->settings.min_replicas)
            task_post(replication->engine, &replication->review.task);
    }
}

static void look_after(struct replication *replication, int64_t now) {
    bool throttles = false;
    FOR_EACH_REPLICA (replica, replication) {
        if (replica->is_dropped) continue;
        throttles |= apply_limits(replication, replica, now);
        keep_time(replication, replica, now);
    }
    if (throttles != replication->is_throttling)
        engine_throttle(replication->engine, THROTTLE_FOR_REPLICAS, throttles);
    replication->is_throttling = throttles;
    free_dropped(replication);
    history_trim(replication);
    if (replication->is_stopping) return;
    full_sync_consider(replication);
    /* A failover waits for the offsets to meet. */
    if (now - replication->pinged_at >= replication->settings.ping_period &&
        replication->failover.state == FAILOVER_NONE) {
        replication->pinged_at = now;
        history_inject(replication, BYTES("*1\r\n$4\r\nping\r\n"));
    }
    bool is_urgent = replication->failover.state == FAILOVER_WAITING;
    if (role_needs_review(replication) &&
        now - replication->reviewed_at >= (is_urgent ? TICK / 10 : SECOND)) {
        replication->reviewed_at = now;
        task_post(replication->engine, &replication->review.task);
    }
}

static void wait_for_work(struct replication *replication, struct buffer *watched) {
    int timeout = replication->has_sink || !link_is_alone(&replication->replicas) ? TICK : -1;
    if (replication->failover.state == FAILOVER_WAITING) timeout = TICK / 10;
    watched->length = 0;
    *(struct pollfd *)buffer_push(watched, sizeof(struct pollfd)) =
        (struct pollfd){replication->sender_wake, POLLIN};
    FOR_EACH_REPLICA (replica, replication) {
        if (!has_output(replication, replica)) continue;
        if (!replica->is_blocked) timeout = 0;
        *(struct pollfd *)buffer_push(watched, sizeof(struct pollfd)) =
            (struct pollfd){replica->channel.descriptor, POLLOUT};
    }
    struct pollfd *descriptors = (struct pollfd *)watched->data;
    size_t count = watched->length / sizeof *descriptors;
    replication->is_sender_asleep = timeout != 0;
    replication_unlock(replication);
    (void)poll(descriptors, count, timeout);
    if (descriptors[0].revents) (void)eventfd_read(replication->sender_wake, &(eventfd_t){0});
    replication_lock(replication);
    replication->is_sender_asleep = false;
    FOR_EACH_REPLICA (replica, replication)
        for (size_t i = 1; i < count; i++)
            if (descriptors[i].fd == replica->channel.descriptor && descriptors[i].revents)
                replica->is_blocked = false;
}

void *sender_run(void *context) {
    struct replication *replication = context;
    struct buffer watched = {0};
    replication_lock(replication);
    while (!replication->is_stopping || !link_is_alone(&replication->replicas)) {
        wait_for_work(replication, &watched);
        FOR_EACH_REPLICA (replica, replication)
            if (has_output(replication, replica) && !replica->is_blocked)
                send_some(replication, replica);
        look_after(replication, clock_steady());
    }
    replication_unlock(replication);
    buffer_free(&watched);
    return NULL;
}
