/* A non-blocking TCP connection for a thread that polls by itself, outside any event loop: a link
 * to another node, with or without TLS. One thread at a time.
 *
 * A caller that keeps to two rules need not know whether a channel is secure:
 * - Poll cannot see input that is decrypted already. So read with room for CHANNEL_READ_SIZE bytes,
 *   which leaves none behind, or else read again whenever a read fills the room.
 * - Bytes that a write did not take may be encrypted already. So the next write must begin with all
 *   of them. They may have moved, and more may follow them. */
#pragma once

#include <sys/socket.h>
#include <sys/uio.h>

#include "core/base/bytes.h"
#include "net/tls.h"

enum { CHANNEL_READ_SIZE = 16 * 1024 };

/* For an accepted socket, write (struct channel){descriptor}. It may be moved, but not copied. */
struct channel {
    int descriptor;            /* -1 while closed */
    struct tls_stream *stream; /* NULL unless it is secure */
};

#define CHANNEL_CLOSED ((struct channel){.descriptor = -1})

/* Begins to connect, from `source_address` unless that is "". The descriptor becomes writable when
 * channel_connect_error has the outcome. Returns false with errno set, and the channel closed. */
bool channel_connect(struct channel *channel, const struct sockaddr *address, socklen_t length,
                     const char *source_address);

/* 0 once connected, else an errno. */
int channel_connect_error(const struct channel *channel);

/* Turns to TLS, before the first read or write; it need not have connected yet. The handshake goes
 * on inside reads and writes, under the caller's own time limit. Returns false, with errno set, if
 * TLS is not configured. */
bool channel_secure(struct channel *channel, struct tls *tls, enum tls_role role);

/* Like recv and send: -1 with errno EAGAIN means to poll for channel_events. */
ssize_t channel_read(struct channel *channel, void *data, size_t size);
ssize_t channel_write(struct channel *channel, struct bytes data);
ssize_t channel_write_pieces(struct channel *channel, const struct iovec *pieces, size_t count);
/* Some of a file from `offset` on; 0 at its end. The socket must be non-blocking. */
ssize_t channel_write_file(struct channel *channel, int file, off_t offset);

/* Describes the errno of a failed read or write, a failure of TLS too. The text lasts for ever. */
const char *channel_describe_error(const struct channel *channel, int cause);

/* What to poll for. After any event, try both to read and to write. */
short channel_events(const struct channel *channel, bool has_output);

/* Ends the connection, and any wait for it. Another thread may be reading or writing meanwhile. */
void channel_shut_down(const struct channel *channel);

/* Does nothing to a closed channel. */
void channel_close(struct channel *channel);
