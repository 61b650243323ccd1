#include "net/socket.h"

#include <arpa/inet.h>
#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum {
    STREAM = SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC,
    LONGEST_KEEPALIVE = 32767, /* Linux takes no more */
    KEEPALIVE_PROBES = 3,
    CAUSE_MAX = 256,
};

union address {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
    struct sockaddr_un file;
};

static bool set_option(int descriptor, int level, int option, int value) {
    return setsockopt(descriptor, level, option, &value, sizeof value) == 0;
}

static int close_failed(int descriptor) {
    int cause = errno;
    close(descriptor);
    return -cause;
}

static int listen_at(const struct addrinfo *address, int backlog) {
    int descriptor = socket(address->ai_family, STREAM, 0);
    if (descriptor < 0)
        return errno == EAFNOSUPPORT || errno == EPROTONOSUPPORT ? -EADDRNOTAVAIL : -errno;
    if (!set_option(descriptor, SOL_SOCKET, SO_REUSEADDR, 1) ||
        (address->ai_family == AF_INET6 && !set_option(descriptor, IPPROTO_IPV6, IPV6_V6ONLY, 1)) ||
        bind(descriptor, address->ai_addr, address->ai_addrlen) < 0 ||
        listen(descriptor, backlog) < 0)
        return close_failed(descriptor);
    return descriptor;
}

static int refuse_tcp(const char *address, int port, const char *cause, int result, char *error,
                      size_t error_size) {
    bool is_v6 = strchr(address, ':');
    (void)snprintf(error, error_size, "cannot listen on %s%s%s:%d: %s", is_v6 ? "[" : "", address,
                   is_v6 ? "]" : "", port, cause);
    return result;
}

int socket_listen_tcp(const char *address, int port, int backlog, char *error, size_t error_size) {
    if (port < 0 || port > UINT16_MAX)
        return refuse_tcp(address, port, "there is no such port", -EINVAL, error, error_size);
    char service[sizeof "65535"];
    (void)snprintf(service, sizeof service, "%hu", (unsigned short)port);
    bool is_any = strcmp(address, "*") == 0 || strcmp(address, "::*") == 0;
    struct addrinfo *found, hints = {.ai_flags = AI_PASSIVE | AI_NUMERICSERV,
                                     .ai_family = strchr(address, ':') ? AF_INET6 : AF_INET,
                                     .ai_socktype = SOCK_STREAM};
    int failure = getaddrinfo(is_any ? NULL : address, service, &hints, &found);
    int result = -EADDRNOTAVAIL;
    if (failure) return refuse_tcp(address, port, gai_strerror(failure), result, error, error_size);
    /* Moving on from an address that is in use would let a second server start. */
    for (const struct addrinfo *each = found; each && result == -EADDRNOTAVAIL;
         each = each->ai_next)
        result = listen_at(each, backlog);
    freeaddrinfo(found);
    if (result >= 0) return result;
    return refuse_tcp(address, port, strerror(-result), result, error, error_size);
}

/* Removes a socket file that nobody listens on. Otherwise returns false with errno set. */
static bool remove_stale(const union address *address) {
    struct stat status;
    if (lstat(address->file.sun_path, &status) < 0) return errno == ENOENT;
    if (!S_ISSOCK(status.st_mode)) {
        errno = ENOTSOCK;
        return false;
    }
    int probe = socket(AF_UNIX, STREAM, 0);
    if (probe < 0) return false;
    bool stale = connect(probe, &address->any, sizeof address->file) < 0 && errno == ECONNREFUSED;
    close(probe);
    errno = EADDRINUSE;
    return stale && unlink(address->file.sun_path) == 0;
}

static int listen_on_file(const char *path, unsigned permissions, int backlog) {
    union address address = {.file.sun_family = AF_UNIX};
    size_t length = strlen(path);
    if (length == 0) return -ENOENT;
    if (length >= sizeof address.file.sun_path) return -ENAMETOOLONG;
    memcpy(address.file.sun_path, path, length + 1);
    if (!remove_stale(&address)) return -errno;
    int descriptor = socket(AF_UNIX, STREAM, 0);
    if (descriptor < 0) return -errno;
    if (bind(descriptor, &address.any, sizeof address.file) < 0) return close_failed(descriptor);
    /* Nobody can connect before listen, so the mode that the umask gave is never exposed. */
    if ((permissions == 0 || chmod(path, permissions) == 0) && listen(descriptor, backlog) == 0)
        return descriptor;
    int result = close_failed(descriptor);
    unlink(path);
    return result;
}

int socket_listen_unix(const char *path, unsigned permissions, int backlog, char *error,
                       size_t error_size) {
    int result = listen_on_file(path, permissions, backlog);
    if (result >= 0) return result;
    const char *cause = strerror(-result);
    if (result == -ENOTSOCK) cause = "a file that is not a socket has that name";
    if (result == -ENAMETOOLONG) cause = "the path of a socket may have at most 107 bytes";
    (void)snprintf(error, error_size, "cannot listen on %s: %s", path, cause);
    return result;
}

/* Accepted sockets inherit the mark. */
static int listen_marked(const char *address, int64_t port, const struct config *config,
                         char cause[CAUSE_MAX]) {
    int descriptor =
        socket_listen_tcp(address, (int)port, (int)config->tcp_backlog, cause, CAUSE_MAX);
    if (descriptor < 0 || !config->socket_mark_id ||
        set_option(descriptor, SOL_SOCKET, SO_MARK, (int)config->socket_mark_id))
        return descriptor;
    (void)snprintf(cause, CAUSE_MAX, "cannot set socket-mark-id, which takes CAP_NET_ADMIN: %m");
    return close_failed(descriptor);
}

int socket_open_listeners(struct tcp_listeners *tcp, const struct config *config, int64_t port,
                          void (*log)(enum log_level level, const char *format, ...),
                          struct buffer *error) {
    tcp->count = 0;
    for (size_t i = 0; port && i < config->bind.count; i++) {
        const char *address = config->bind.addresses[i];
        bool is_optional = address[0] == '-';
        char cause[CAUSE_MAX];
        int descriptor = listen_marked(address + is_optional, port, config, cause);
        if (descriptor >= 0) {
            tcp->descriptors[tcp->count++] = descriptor;
        } else if (is_optional && descriptor == -EADDRNOTAVAIL) {
            log(LOG_LEVEL_NOTICE, "Skipping an optional address: %s", cause);
        } else {
            buffer_format(error, "%s", cause);
            socket_close_listeners(tcp);
            return descriptor;
        }
    }
    return 0;
}

void socket_close_listeners(struct tcp_listeners *tcp) {
    while (tcp->count > 0) close(tcp->descriptors[--tcp->count]);
}

static void format_address(const union address *address, char text[SOCKET_ADDRESS_MAX]) {
    char host[INET6_ADDRSTRLEN];
    if (address->any.sa_family == AF_INET) {
        inet_ntop(AF_INET, &address->v4.sin_addr, host, sizeof host);
        (void)snprintf(text, SOCKET_ADDRESS_MAX, "%s:%d", host, ntohs(address->v4.sin_port));
    } else if (address->any.sa_family == AF_INET6) {
        inet_ntop(AF_INET6, &address->v6.sin6_addr, host, sizeof host);
        (void)snprintf(text, SOCKET_ADDRESS_MAX, "[%s]:%d", host, ntohs(address->v6.sin6_port));
    } else if (address->any.sa_family == AF_UNIX) {
        (void)snprintf(text, SOCKET_ADDRESS_MAX, "%.*s:0", (int)sizeof address->file.sun_path,
                       address->file.sun_path);
    } else {
        (void)snprintf(text, SOCKET_ADDRESS_MAX, "?:0"); /* the peer has gone already */
    }
}

static bool is_loopback(const union address *address) {
    if (address->any.sa_family == AF_INET)
        return ntohl(address->v4.sin_addr.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
    return address->any.sa_family == AF_INET6 && IN6_IS_ADDR_LOOPBACK(&address->v6.sin6_addr);
}

void socket_describe(int descriptor, struct socket_ends *ends) {
    union address local = {.file = {0}}, peer = {.file = {0}};
    (void)getsockname(descriptor, &local.any, &(socklen_t){sizeof local});
    (void)getpeername(descriptor, &peer.any, &(socklen_t){sizeof peer});
    ends->is_unix = local.any.sa_family == AF_UNIX;
    ends->is_local = ends->is_unix || is_loopback(&peer);
    format_address(&local, ends->local);
    format_address(ends->is_unix ? &local : &peer, ends->peer);
}

void socket_tune(int descriptor, int keepalive) {
    set_option(descriptor, IPPROTO_TCP, TCP_NODELAY, 1);
    if (keepalive <= 0) return;
    if (keepalive > LONGEST_KEEPALIVE) keepalive = LONGEST_KEEPALIVE;
    /* A dead peer is dropped after twice the given time, as the option is documented. */
    int interval = keepalive < KEEPALIVE_PROBES ? 1 : keepalive / KEEPALIVE_PROBES;
    set_option(descriptor, IPPROTO_TCP, TCP_KEEPIDLE, keepalive);
    set_option(descriptor, IPPROTO_TCP, TCP_KEEPINTVL, interval);
    set_option(descriptor, IPPROTO_TCP, TCP_KEEPCNT, KEEPALIVE_PROBES);
    set_option(descriptor, SOL_SOCKET, SO_KEEPALIVE, 1);
}

void socket_refuse(int descriptor, const char *message) {
    (void)send(descriptor, message, strlen(message), MSG_DONTWAIT | MSG_NOSIGNAL);
    /* Closing on an unread request would reset the connection, which may destroy the message. */
    char unread[16 * 1024];
    (void)recv(descriptor, unread, sizeof unread, MSG_DONTWAIT);
    close(descriptor);
}
