/* One connection's TLS. A channel's stream reads and writes its socket. A loop's is handed what was
 * received, and puts its records in an output queue. Private to net/.
 *
 * Any thread: each call takes the stream's lock, so that a loop may go on reading while a channel
 * on another thread writes. */
#pragma once

#include <sys/types.h>

#include "net/output.h"
#include "net/tls.h"

enum { TLS_RECORD_SIZE = 16 * 1024 }; /* the most plain text in one */

struct tls_stream;

/* Both return NULL if `tls` has no credentials. */
struct tls_stream *tls_stream_on_socket(struct tls *tls, enum tls_role role, int descriptor);
struct tls_stream *tls_stream_on_queue(struct tls *tls, struct output *queue,
                                       struct output_pool *pool);

/* Adds an owner. Records go to `descriptor` from now on, until either owner lets go. */
void tls_stream_share(struct tls_stream *stream, int descriptor);
void tls_stream_release(struct tls_stream *stream);

/* Like recv, after as much of the handshake as is possible. A stream on a queue consumes `input`,
 * and gives EAGAIN only once nothing is left in either. One on a socket takes NULL, and keeps
 * nothing back if `size` is TLS_RECORD_SIZE or more. A failure of TLS itself is EPROTO. */
ssize_t tls_stream_read(struct tls_stream *stream, struct bytes *input, char *data, size_t size);

/* Like send, for one record. After EAGAIN the next call must begin with the same bytes. */
ssize_t tls_stream_write(struct tls_stream *stream, struct bytes data);

/* Tells the peer that no more will come, unless the stream has done so, or has failed. */
void tls_stream_end(struct tls_stream *stream);

/* POLLIN or POLLOUT, whichever the handshake waits for, or 0 after it. */
short tls_stream_awaited(struct tls_stream *stream);

/* The cause of EPROTO. It lasts for ever. */
const char *tls_stream_failure(struct tls_stream *stream);
