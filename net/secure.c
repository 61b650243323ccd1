/* TLS on a loop's connection. The back ends move records as they move any bytes.
 *
 * Input is decrypted in full as it arrives, so none waits where the kernel cannot see it. Output
 * waits as plain text, and is encrypted a little ahead of the socket: shared messages stay shared,
 * and a large reply takes many short turns. */
#include <errno.h>
#include <sys/socket.h>

#include "net/backend.h"
#include "net/tls_stream.h"

enum {
    MOST_ENCRYPTED_AHEAD = 64 * 1024,
    /* TLS answers some records by itself, where the owner's limits do not see it. */
    MOST_QUEUED_RECORDS = 4 * MOST_ENCRYPTED_AHEAD,
};

bool secure_open(struct connection *connection, struct tls *tls) {
    struct tls_stream *stream =
        tls_stream_on_queue(tls, &connection->output, &connection->loop->blocks);
    if (!stream) return false;
    connection->secure = memory_reallocate_uncounted(NULL, sizeof(struct secure));
    *connection->secure = (struct secure){.stream = stream, .is_in_handshake = true};
    return true;
}

static void drop_plain(struct connection *connection) {
    struct output *plain = &connection->secure->plain;
    output_consume(plain, &connection->loop->blocks, plain->length);
}

void secure_close(struct connection *connection) {
    drop_plain(connection);
    tls_stream_release(connection->secure->stream);
    free(connection->secure);
    connection->secure = NULL;
}

/* Only for output that no back end has seen yet. What does not fit stays in the queue. */
static void send_at_once(struct connection *connection) {
    while (connection->output.length > 0) {
        struct bytes front = output_front(&connection->output);
        ssize_t sent =
            send(connection->descriptor, front.data, front.length, MSG_DONTWAIT | MSG_NOSIGNAL);
        if (sent <= 0) return;
        output_consume(&connection->output, &connection->loop->blocks, (size_t)sent);
    }
}

static void free_chunk(struct chunk *chunk) {
    free(chunk);
}

/* Records that have arrived cannot wait for a chunk. No more arrive while the pool is empty. */
static struct chunk *take_chunk(struct loop *loop) {
    if (LIKELY(loop->chunks.available > 0)) return chunk_pool_take(&loop->chunks);
    struct chunk *chunk = memory_reallocate_uncounted(NULL, sizeof *chunk + CHUNK_SIZE);
    *chunk = (struct chunk){.data = (char *)(chunk + 1), .references = 1, .recycle = free_chunk};
    return chunk;
}

/* Finishing, unlike aborting, lets the alert that names the cause reach the peer. */
static void give_up(struct connection *connection, int cause) {
    struct secure *secure = connection->secure;
    struct loop *loop = connection->loop;
    if (cause == EPROTO)
        loop->handlers.failed(loop->context, connection->descriptor,
                              tls_stream_failure(secure->stream));
    secure->is_in_handshake = false;
    drop_plain(connection);
    connection_finish(connection);
    connection_mark(connection);
}

static bool wants_records(const struct connection *connection) {
    return !connection->ended &&
           (connection->state == CONNECTION_OPEN ||
            (connection->state == CONNECTION_FINISHING && connection->secure->is_in_handshake));
}

void secure_receive(struct connection *connection, struct bytes records) {
    struct secure *secure = connection->secure;
    for (ssize_t result = 1; result > 0 && wants_records(connection);) {
        bool was_idle = connection->output.length == 0;
        struct chunk *chunk = take_chunk(connection->loop);
        result = tls_stream_read(secure->stream, &records, chunk->data, CHUNK_SIZE);
        int cause = errno;
        if (UNLIKELY(secure->is_in_handshake)) {
            secure->is_in_handshake = result <= 0 && tls_stream_awaited(secure->stream);
            /* Or a first command would find the end of the handshake as pending output. */
            if (was_idle) send_at_once(connection);
        }
        if (result >= 0)
            connection_deliver(connection, chunk, (size_t)result);
        else if (cause != EAGAIN)
            give_up(connection, cause);
        chunk_release(chunk);
    }
    if (connection->output.length > MOST_QUEUED_RECORDS) connection_abort(connection);
    if (connection_has_output(connection)) connection_mark(connection);
}

static void encrypt_some(struct connection *connection) {
    struct secure *secure = connection->secure;
    while (secure->plain.length > 0 && connection->output.length < MOST_ENCRYPTED_AHEAD) {
        ssize_t result = tls_stream_write(secure->stream, output_front(&secure->plain));
        if (result < 0) {
            if (errno != EAGAIN) connection_abort(connection);
            return;
        }
        output_consume(&secure->plain, &connection->loop->blocks, (size_t)result);
    }
}

void secure_flush(struct connection *connection) {
    struct secure *secure = connection->secure;
    if (secure->is_in_handshake) {
        if (connection->ended) connection_abort(connection);
        return;
    }
    if (secure->is_shared) drop_plain(connection);
    if (connection->state != CONNECTION_CLOSING) encrypt_some(connection);
    if (LIKELY(connection->state == CONNECTION_OPEN) || secure->plain.length > 0) return;
    bool was_idle = connection->output.length == 0;
    tls_stream_end(secure->stream);
    if (was_idle) send_at_once(connection);
}
