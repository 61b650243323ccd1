/* A connection's life, which is the same on both back ends. */
#include <errno.h>
#include <fcntl.h>
#include <linux/sockios.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "core/base/check.h"
#include "core/base/clock.h"
#include "core/base/memory.h"
#include "net/backend.h"
#include "net/channel.h"
#include "net/socket.h"
#include "net/tls_stream.h"

enum { MOST_IDLE_REVIEWS = 60, MOST_HANDSHAKE_REVIEWS = 10, MOST_REFUSALS = 16 };

/* Every review is one period away when it is set, so the queue stays in order. */
static void start_review(struct loop *loop, struct connection *connection, int64_t now) {
    connection->under_review = true;
    connection->review_time = now + loop->review_period;
    if (TAILQ_EMPTY(&loop->reviews)) loop->review_time = connection->review_time;
    TAILQ_INSERT_TAIL(&loop->reviews, connection, review_link);
}

struct connection *connection_open(struct loop *loop, int descriptor, struct tls *tls,
                                   void *owner) {
    struct connection *connection = memory_reallocate_uncounted(NULL, sizeof *connection);
    *connection = (struct connection){
        .loop = loop, .owner = owner, .descriptor = descriptor, .undelivered = SIZE_MAX};
    LIST_INSERT_HEAD(&loop->connections, connection, link);
    loop->connection_count++;
    connection_mark(connection);
    if (tls && secure_open(connection, tls))
        start_review(loop, connection, clock_steady());
    else if (tls)
        connection_abort(connection);
    return connection;
}

void loop_refuse(struct loop *loop, int descriptor, struct tls *tls, const char *message) {
    if (!tls) {
        socket_refuse(descriptor, message);
    } else if (loop->refusal_count == MOST_REFUSALS) {
        close(descriptor);
    } else {
        struct connection *connection = connection_open(loop, descriptor, tls, NULL);
        connection->notice = NOTICE_GIVEN;
        connection->is_refused = true;
        loop->refusal_count++;
        connection_write(connection, bytes_of(message));
        connection_finish(connection);
    }
}

bool connection_share(struct connection *connection, struct channel *channel) {
    *channel = (struct channel){fcntl(connection->descriptor, F_DUPFD_CLOEXEC, 0)};
    if (channel->descriptor < 0) return false;
    /* Sending a file must not block. The back ends give their own flags with each call. */
    (void)fcntl(channel->descriptor, F_SETFL, O_NONBLOCK);
    if (!connection->secure) return true;
    connection->secure->is_shared = true;
    channel->stream = connection->secure->stream;
    tls_stream_share(channel->stream, channel->descriptor);
    return true;
}

static struct output *plain_text_of(struct connection *connection) {
    return UNLIKELY(connection->secure) ? &connection->secure->plain : &connection->output;
}

void connection_write(struct connection *connection, struct bytes data) {
    if (UNLIKELY(connection->state != CONNECTION_OPEN)) return;
    connection_mark(connection);
    output_append(plain_text_of(connection), &connection->loop->blocks, data);
}

void connection_write_message(struct connection *connection, struct message *message) {
    if (UNLIKELY(connection->state != CONNECTION_OPEN)) return;
    connection_mark(connection);
    output_append_message(plain_text_of(connection), &connection->loop->blocks, message);
}

size_t connection_unsent(const struct connection *connection) {
    return connection->output.length - connection->presumed_sent +
           connection_unencrypted(connection);
}

void connection_pause(struct connection *connection, bool paused) {
    if (connection->state != CONNECTION_OPEN || connection->paused == paused) return;
    connection->paused = paused;
    connection_mark(connection);
}

void connection_finish(struct connection *connection) {
    if (connection->state != CONNECTION_OPEN) return;
    connection->state = CONNECTION_FINISHING;
    connection->paused = false; /* a peer that cannot finish writing may never start to read */
    connection_mark(connection);
}

void connection_abort(struct connection *connection) {
    connection->state = CONNECTION_CLOSING;
    connection_mark(connection);
}

static bool is_passing(ssize_t result) {
    return result == -EAGAIN || result == -EINTR;
}

void connection_received(struct connection *connection, struct chunk *chunk, ssize_t result) {
    if (UNLIKELY(connection->secure) && result > 0)
        secure_receive(connection, (struct bytes){chunk->data, (size_t)result});
    else if (LIKELY(result >= 0))
        connection_deliver(connection, chunk, (size_t)result);
    else if (!is_passing(result))
        connection_abort(connection);
    if (chunk) chunk_release(chunk);
}

void connection_sent(struct connection *connection, ssize_t result) {
    if (LIKELY(result >= 0))
        output_consume(&connection->output, &connection->loop->blocks, (size_t)result);
    else if (!is_passing(result))
        connection_abort(connection);
    if (connection_has_output(connection) || connection->state != CONNECTION_OPEN)
        connection_mark(connection);
}

void connection_starve(struct connection *connection) {
    connection_mark(connection);
    if (connection->starved) return;
    connection->starved = true;
    TAILQ_INSERT_TAIL(&connection->loop->starved, connection, starved_link);
}

static void stop_starving(struct loop *loop, struct connection *connection) {
    if (connection->starved) TAILQ_REMOVE(&loop->starved, connection, starved_link);
    connection->starved = false;
}

static void stop_review(struct loop *loop, struct connection *connection) {
    if (connection->under_review) TAILQ_REMOVE(&loop->reviews, connection, review_link);
    connection->under_review = false;
    if (TAILQ_EMPTY(&loop->reviews)) loop->review_time = 0;
}

/* Whether a finished connection is still worth keeping. A peer that has received everything gets
 * one more period to read it, as some systems drop unread input on a reset. */
static bool passes_review(struct connection *connection) {
    int in_kernel = 0;
    (void)ioctl(connection->descriptor, SIOCOUTQ, &in_kernel);
    size_t undelivered =
        connection->output.length + connection_unencrypted(connection) + (size_t)in_kernel;
    bool moved = undelivered != connection->undelivered;
    connection->undelivered = undelivered;
    connection->idle_reviews = moved ? 0 : connection->idle_reviews + 1;
    return moved || (undelivered > 0 && connection->idle_reviews < MOST_IDLE_REVIEWS);
}

static bool may_go_on_with_handshake(struct loop *loop, struct connection *connection) {
    if (++connection->idle_reviews < MOST_HANDSHAKE_REVIEWS) return true;
    loop->handlers.failed(loop->context, connection->descriptor, "the handshake takes too long");
    return false;
}

void connections_review(struct loop *loop, int64_t now) {
    struct connection *connection;
    while ((connection = TAILQ_FIRST(&loop->reviews)) && connection->review_time <= now) {
        stop_review(loop, connection);
        bool is_in_handshake = connection->secure && connection->secure->is_in_handshake;
        if (connection->state == CONNECTION_CLOSING ||
            (connection->state == CONNECTION_OPEN && !is_in_handshake))
            continue;
        if (is_in_handshake ? may_go_on_with_handshake(loop, connection)
                            : passes_review(connection))
            start_review(loop, connection, now);
        else
            connection_abort(connection);
    }
    loop->review_time = connection ? connection->review_time : 0;
}

static void wind_down(struct loop *loop, struct connection *connection) {
    if (connection->state == CONNECTION_FINISHING && !connection_has_output(connection)) {
        if (!connection->ended) shutdown(connection->descriptor, SHUT_WR);
        connection->state = CONNECTION_LINGERING;
    }
    if (connection->state == CONNECTION_LINGERING && connection->ended)
        connection->state = CONNECTION_CLOSING;
    if (connection->state >= CONNECTION_LINGERING && connection->notice == NOTICE_NOT_DUE) {
        connection->notice = NOTICE_QUEUED;
        STAILQ_INSERT_TAIL(&loop->gone, connection, gone_link);
    }
    if (connection->state == CONNECTION_CLOSING) {
        stop_review(loop, connection);
        stop_starving(loop, connection);
    } else if (!connection->under_review) {
        start_review(loop, connection, clock_steady());
    }
}

/* The connection stays marked meanwhile, so that nothing done here queues it again. */
static void flush(struct loop *loop, struct connection *connection) {
    if (UNLIKELY(connection->secure)) secure_flush(connection);
    size_t unsent = connection_unsent(connection);
    if (connection->output.length > 0 && connection->state != CONNECTION_CLOSING) {
        loop->backend->send(connection);
        bool awaited = unsent >= OUTPUT_BLOCK_SIZE || connection->paused;
        if (awaited && connection_unsent(connection) < unsent) loop->hurried = true;
    }
    bool in_use;
    enum connection_state watched;
    do { /* again if the back end cannot watch it, and aborts it */
        if (UNLIKELY(connection->state != CONNECTION_OPEN)) wind_down(loop, connection);
        watched = connection->state;
        in_use = loop->backend->watch(connection);
    } while (UNLIKELY(connection->state != watched));
    connection->marked = false;
    if (LIKELY(in_use || connection->state != CONNECTION_CLOSING)) return;

    if (connection->secure) secure_close(connection);
    if (connection->descriptor >= 0) close(connection->descriptor);
    connection->descriptor = -1;
    output_consume(&connection->output, &loop->blocks, connection->output.length);
    if (connection->notice != NOTICE_GIVEN) return;
    LIST_REMOVE(connection, link);
    loop->connection_count--;
    loop->refusal_count -= connection->is_refused;
    free(connection);
}

static void feed_starved(struct loop *loop) {
    for (unsigned left = loop->backend->supply(loop); left > 0; left--) {
        struct connection *connection = TAILQ_FIRST(&loop->starved);
        if (!connection) return;
        stop_starving(loop, connection);
        connection_mark(connection);
    }
}

void connections_flush(struct loop *loop) {
    if (UNLIKELY(!TAILQ_EMPTY(&loop->starved))) feed_starved(loop);
    struct connection *connection;
    while ((connection = STAILQ_FIRST(&loop->marked))) {
        STAILQ_REMOVE_HEAD(&loop->marked, marked_link);
        flush(loop, connection);
    }
}

void connections_report_gone(struct loop *loop) {
    struct connection *connection;
    while ((connection = STAILQ_FIRST(&loop->gone))) {
        STAILQ_REMOVE_HEAD(&loop->gone, gone_link);
        connection->notice = NOTICE_GIVEN;
        connection_mark(connection);
        loop->handlers.closed(connection->owner);
    }
}
