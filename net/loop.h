/* One thread's event loop, on io_uring or epoll. A turn is loop_wait, loop_dispatch, the caller's
 * own work, and loop_flush. Only loop_wake may be called from another thread.
 *
 * loop_wait touches no connection, so that another thread may inspect them during it. */
#pragma once

#include "core/base/bytes.h"
#include "net/chunk.h"
#include "net/message.h"

struct channel;
struct connection;
struct loop;
struct tls;

enum loop_backend { LOOP_IO_URING, LOOP_EPOLL };

/* All are called from loop_dispatch and nowhere else. `owner` is what connection_open was given. */
struct loop_handlers {
    /* The handler owns the descriptor. When accepting fails it gets a negative errno instead, and
     * the loop tries again a little later. `tls` is what loop_listen was given. */
    void (*accepted)(void *context, int descriptor, struct tls *tls);
    /* The chunk is released after the call. The loop has few, so retain it only briefly. */
    void (*received)(void *owner, struct chunk *chunk);
    /* The peer will send no more, but may still be reading. */
    void (*ended)(void *owner);
    /* The connection is gone, by failure or on request. This is its last event, and always comes.
     */
    void (*closed)(void *owner);
    /* TLS has failed on this socket, which the loop is about to close. */
    void (*failed)(void *context, int descriptor, const char *cause);
};

/* Call on the thread that will run it. On failure returns NULL and writes the cause to `error`. */
struct loop *loop_create(enum loop_backend backend, const struct loop_handlers *handlers,
                         void *context, char *error, size_t error_size);

/* Closes the connections that remain, without events. Every chunk must have been released. Call on
 * the loop's thread. */
void loop_free(struct loop *loop);

/* Starts and stops accepting on a non-blocking listening socket, which the caller keeps owning.
 * Sockets that the kernel accepted before loop_unlisten still reach `accepted`, and a busy loop may
 * keep the port taken for a few more turns. `tls` is NULL for a plain port. */
void loop_listen(struct loop *loop, int descriptor, struct tls *tls);
void loop_unlisten(struct loop *loop, int descriptor);

/* Enters the kernel: starts what loop_flush prepared and collects events. It waits up to `timeout`
 * milliseconds (-1: without limit) for the first, unless loop_dispatch has work already. */
void loop_wait(struct loop *loop, int timeout);
void loop_dispatch(struct loop *loop);

/* Sends, or prepares to send, what was written to connections since the last flush. */
void loop_flush(struct loop *loop);

/* Gives up a slice of the buffers that the loop keeps for reuse, but not the chunks that are on
 * offer to io_uring. `*cursor` starts at 0. Returns whether there are more. */
bool loop_trim(struct loop *loop, unsigned *cursor);

/* Ends the current loop_wait, or else the next. Any thread. */
void loop_wake(struct loop *loop);

/* Takes over a connected socket and starts receiving. With `tls` it is the server of a TLS
 * connection, which is closed unless the handshake ends within ten seconds. */
struct connection *connection_open(struct loop *loop, int descriptor, struct tls *tls, void *owner);

/* Takes over a connected socket, sends a short last message and closes it, all without events. With
 * `tls` that takes a handshake, and while 16 are under way further sockets are just closed. */
void loop_refuse(struct loop *loop, int descriptor, struct tls *tls, const char *message);

/* Gives another thread a channel to write to, on a second descriptor, while the loop goes on
 * reading. Nothing may be unsent. What is written to a secure connection itself is dropped from now
 * on. Returns false with errno set. Another thread may call it while the loop is held still. */
bool connection_share(struct connection *connection, struct channel *channel);

/* Queues a copy of the bytes. The queue has no bound of its own: watch connection_unsent. Whenever
 * the queue shrinks from 16 KB or more, or while paused, the caller gets a turn to notice. */
void connection_write(struct connection *connection, struct bytes data);
/* The same, but a large message is retained instead of copied. */
void connection_write_message(struct connection *connection, struct message *message);
size_t connection_unsent(const struct connection *connection);

/* While paused, the socket is left to fill up, and a peer that leaves may go unnoticed. Input that
 * was already on its way still arrives. */
void connection_pause(struct connection *connection, bool paused);

/* Both end `received` and `ended` events, and make later writes do nothing. connection_finish sends
 * what is queued first, unless the peer takes none of it for a minute; connection_abort drops it,
 * and may follow connection_finish. */
void connection_finish(struct connection *connection);
void connection_abort(struct connection *connection);
