#include "net/channel.h"

#include <errno.h>
#include <netdb.h>
#include <poll.h>
#include <unistd.h>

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

ssize_t channel_read(struct channel *channel, void *data, size_t size) {
    return recv(channel->descriptor, data, size, MSG_DONTWAIT);
}

ssize_t channel_write(struct channel *channel, struct bytes data) {
    return send(channel->descriptor, data.data, data.length, MSG_DONTWAIT | MSG_NOSIGNAL);
}

short channel_events(const struct channel *channel, bool has_output) {
    (void)channel;
    return has_output ? POLLIN | POLLOUT : POLLIN;
}

void channel_close(struct channel *channel) {
    if (channel->descriptor >= 0) close(channel->descriptor);
    *channel = CHANNEL_CLOSED;
}
