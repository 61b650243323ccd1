/* What the loop, its connections and the two back ends share. Private to net/. The loop's thread.
 *
 * Calls and events only note a change and mark the connection. loop_flush then brings the kernel
 * in line with each marked connection once, and is the only place where one is closed or freed. So
 * a handler may do anything to any connection without spoiling the events that are still to come.
 */
#pragma once

#include <sys/queue.h>
#include <sys/types.h>

#include "core/base/check.h"
#include "net/chunk_pool.h"
#include "net/loop.h"
#include "net/output.h"

enum connection_state {
    CONNECTION_OPEN,
    CONNECTION_FINISHING, /* sending the last output, and discarding input */
    /* All is with the kernel. Closing while input comes would reset the connection and destroy
     * output on its way, so input is discarded until the peer has everything. */
    CONNECTION_LINGERING,
    CONNECTION_CLOSING, /* waiting for the back end to let go */
};

enum connection_notice { NOTICE_NOT_DUE, NOTICE_QUEUED, NOTICE_GIVEN };

/* What a connection with TLS has besides. See secure.c. */
struct secure {
    struct tls_stream *stream;
    struct output plain; /* not yet encrypted */
    bool is_in_handshake;
    bool is_shared; /* a channel does the writing */
};

struct connection {
    struct loop *loop;
    void *owner;
    struct secure *secure; /* NULL without TLS */
    struct output output;  /* as it goes to the socket */
    STAILQ_ENTRY(connection) marked_link;
    enum connection_state state;
    uint32_t presumed_sent; /* the front of `output`, during a send that reports only failure */
    int descriptor;
    bool marked, paused, ended;
    bool starved; /* waiting in line for a chunk */
    union {
        struct {
            LIST_ENTRY(connection) quiet_link;
            bool receiving, sending;
            bool rationed;   /* receives one chunk at a time */
            bool fell_short; /* the last send did, so the next must wait for room */
        } uring;
        struct {
            uint32_t events;
            bool full; /* the socket takes no more output for now */
        } epoll;
    };

    enum connection_notice notice; /* the `closed` event */
    bool is_refused;               /* it has no owner */
    bool under_review;
    unsigned idle_reviews;
    size_t undelivered; /* at the last review */
    int64_t review_time;
    LIST_ENTRY(connection) link;
    STAILQ_ENTRY(connection) gone_link;
    TAILQ_ENTRY(connection) starved_link, review_link;
};

/* A stopped listener is used again rather than freed, as events may still name it. */
struct listener {
    struct listener *next;
    struct tls *tls;
    int descriptor; /* -1 once stopped */
    bool resting;   /* after a failure */
    bool armed;     /* the kernel knows it */
};

struct backend {
    size_t loop_size; /* of the back end's structure, which starts with a struct loop */
    /* Returns false with errno set, and what failed in `step`. `close` follows even then. */
    bool (*open)(struct loop *loop, const char **step);
    void (*close)(struct loop *loop);
    void (*wait)(struct loop *loop, int timeout);
    void (*dispatch)(struct loop *loop);
    /* Starts or stops accepting, according to listener_is_active. */
    void (*watch_listener)(struct loop *loop, struct listener *listener);
    /* Sends some of the output, unless it is waiting to do so already. */
    void (*send)(struct connection *connection);
    /* Asks for the events that the connection needs now, and no others. Returns whether the kernel
     * still refers to the connection; if so, it will be marked when that changes. */
    bool (*watch)(struct connection *connection);
    /* How many chunks could be received now. */
    unsigned (*supply)(struct loop *loop);
};

extern const struct backend epoll_backend, uring_backend;

struct loop {
    const struct backend *backend;
    struct loop_handlers handlers;
    void *context;
    struct chunk_pool chunks;
    struct output_pool blocks;
    STAILQ_HEAD(, connection) marked, gone;
    TAILQ_HEAD(, connection) starved, reviews;
    bool hurried; /* the next wait must not sleep */
    /* Milliseconds on the monotonic clock; 0 when nothing is due. */
    int64_t review_time, accept_time;
    int review_period;
    int wake_descriptor; /* never read: both back ends report every write to it */
    struct listener *listeners;
    LIST_HEAD(, connection) connections;
    size_t connection_count, refusal_count;
};

static inline bool listener_is_active(const struct listener *listener) {
    return listener->descriptor >= 0 && !listener->resting;
}

static inline bool connection_wants_input(const struct connection *connection) {
    return !connection->paused && !connection->ended && !connection->starved &&
           connection->state != CONNECTION_CLOSING;
}

static inline size_t connection_unencrypted(const struct connection *connection) {
    return UNLIKELY(connection->secure) ? connection->secure->plain.length : 0;
}

static inline bool connection_has_output(const struct connection *connection) {
    return connection->output.length > 0 || connection_unencrypted(connection) > 0;
}

static inline void connection_mark(struct connection *connection) {
    if (connection->marked) return;
    connection->marked = true;
    STAILQ_INSERT_TAIL(&connection->loop->marked, connection, marked_link);
}

/* Stops accepting for a while. */
void listener_rest(struct loop *loop, struct listener *listener);

/* The back ends report to these. A result is a descriptor or a length, or a negative errno.
 * connection_received takes over the reference to `chunk`, which may be NULL if nothing came. */
void listener_accepted(struct loop *loop, struct listener *listener, int result);
void connection_received(struct connection *connection, struct chunk *chunk, ssize_t result);
void connection_sent(struct connection *connection, ssize_t result);
void connection_starve(struct connection *connection);

/* Gives the owner `length` bytes of plain text, or for 0 the end of its input. */
static inline void connection_deliver(struct connection *connection, struct chunk *chunk,
                                      size_t length) {
    const struct loop_handlers *handlers = &connection->loop->handlers;
    bool is_open = connection->state == CONNECTION_OPEN;
    if (LIKELY(length > 0)) {
        chunk->length = length;
        if (LIKELY(is_open)) handlers->received(connection->owner, chunk);
    } else if (!connection->ended) { /* TLS has an end of its own, before the socket's */
        connection->ended = true;
        connection_mark(connection);
        if (is_open) handlers->ended(connection->owner);
    }
}

/* secure.c. secure_open fails if `tls` has no credentials. secure_flush moves what it can from the
 * plain text to the output, with the notice of the end once the connection is not open. */
bool secure_open(struct connection *connection, struct tls *tls);
void secure_receive(struct connection *connection, struct bytes records);
void secure_flush(struct connection *connection);
void secure_close(struct connection *connection);

/* The loop's calls for all of its connections. */
void connections_flush(struct loop *loop);
void connections_review(struct loop *loop, int64_t now);
void connections_report_gone(struct loop *loop);
