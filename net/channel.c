#include "net/channel.h"

#include <errno.h>
#include <netdb.h>
#include <poll.h>
#include <sys/sendfile.h>
#include <unistd.h>

#include "net/tls_stream.h"

enum {
    FILE_SLICE = 1024 * 1024,
    /* In one call, so that other channels get their turn, and a loop the stream's lock. */
    MOST_ENCRYPTED = 8 * TLS_RECORD_SIZE,
};

_Static_assert((int)CHANNEL_READ_SIZE >= (int)TLS_RECORD_SIZE, "a read must hold any record");

static bool bind_source(int descriptor, int family, const char *address) {
    if (!address[0]) return true;
    struct addrinfo *found;
    if (getaddrinfo(address, NULL,
                    &(struct addrinfo){.ai_family = family, .ai_socktype = SOCK_STREAM},
                    &found) != 0) {
        errno = EADDRNOTAVAIL;
        return false;
    }
    bool is_bound = bind(descriptor, found->ai_addr, found->ai_addrlen) == 0;
    freeaddrinfo(found);
    return is_bound;
}

bool channel_connect(struct channel *channel, const struct sockaddr *address, socklen_t length,
                     const char *source_address) {
    *channel = (struct channel){
        .descriptor = socket(address->sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)};
    if (channel->descriptor < 0) return false;
    if (bind_source(channel->descriptor, address->sa_family, source_address) &&
        (connect(channel->descriptor, address, length) == 0 || errno == EINPROGRESS))
        return true;
    int cause = errno;
    channel_close(channel);
    errno = cause;
    return false;
}

int channel_connect_error(const struct channel *channel) {
    int cause = 0;
    (void)getsockopt(channel->descriptor, SOL_SOCKET, SO_ERROR, &cause, &(socklen_t){sizeof cause});
    return cause;
}

bool channel_secure(struct channel *channel, struct tls *tls, enum tls_role role) {
    channel->stream = tls_stream_on_socket(tls, role, channel->descriptor);
    if (!channel->stream) errno = ENOKEY;
    return channel->stream != NULL;
}

ssize_t channel_read(struct channel *channel, void *data, size_t size) {
    if (channel->stream) return tls_stream_read(channel->stream, NULL, data, size);
    return recv(channel->descriptor, data, size, MSG_DONTWAIT);
}

ssize_t channel_write(struct channel *channel, struct bytes data) {
    if (channel->stream)
        return channel_write_pieces(channel, &(struct iovec){(void *)data.data, data.length}, 1);
    return send(channel->descriptor, data.data, data.length, MSG_DONTWAIT | MSG_NOSIGNAL);
}

ssize_t channel_write_pieces(struct channel *channel, const struct iovec *pieces, size_t count) {
    if (!channel->stream)
        return sendmsg(channel->descriptor,
                       &(struct msghdr){.msg_iov = (struct iovec *)pieces, .msg_iovlen = count},
                       MSG_DONTWAIT | MSG_NOSIGNAL);
    ssize_t total = 0;
    for (size_t i = 0; i < count; i++) {
        struct bytes rest = {pieces[i].iov_base, pieces[i].iov_len};
        while (rest.length > 0) {
            if (total >= MOST_ENCRYPTED) return total;
            ssize_t result = tls_stream_write(channel->stream, rest);
            if (result < 0) return total ? total : -1;
            rest = (struct bytes){rest.data + result, rest.length - (size_t)result};
            total += result;
        }
    }
    return total;
}

ssize_t channel_write_file(struct channel *channel, int file, off_t offset) {
    if (!channel->stream) return sendfile(channel->descriptor, file, &offset, FILE_SLICE);
    char data[4 * TLS_RECORD_SIZE];
    ssize_t length = pread(file, data, sizeof data, offset);
    return length > 0 ? channel_write(channel, (struct bytes){data, (size_t)length}) : length;
}

const char *channel_describe_error(const struct channel *channel, int cause) {
    const char *failure = channel->stream ? tls_stream_failure(channel->stream) : NULL;
    return failure ? failure : strerrordesc_np(cause);
}

short channel_events(const struct channel *channel, bool has_output) {
    short awaited = 0;
    if (channel->stream) awaited = tls_stream_awaited(channel->stream);
    if (awaited) return awaited;
    return has_output ? POLLIN | POLLOUT : POLLIN;
}

void channel_shut_down(const struct channel *channel) {
    if (channel->stream) tls_stream_end(channel->stream);
    shutdown(channel->descriptor, SHUT_RDWR);
}

void channel_close(struct channel *channel) {
    if (channel->stream) {
        tls_stream_end(channel->stream);
        tls_stream_release(channel->stream);
    }
    if (channel->descriptor >= 0) close(channel->descriptor);
    *channel = CHANNEL_CLOSED;
}
