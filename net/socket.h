/* Listening sockets, and the options and addresses of accepted ones. Any thread. */
#pragma once

#include "core/base/buffer.h"
#include "core/config/config.h"

enum { SOCKET_ADDRESS_MAX = 112 };

/* These return a descriptor, or a negative errno after writing the cause to `error`. They fail if
 * another server is listening there. `address` is an IPv4 or IPv6 address, a host name, "*" or
 * "::*". An address or family that this machine lacks gives -EADDRNOTAVAIL. `permissions` of 0
 * leaves the mode to the umask. */
int socket_listen_tcp(const char *address, int port, int backlog, char *error, size_t error_size);
int socket_listen_unix(const char *path, unsigned permissions, int backlog, char *error,
                       size_t error_size);

struct tcp_listeners {
    int descriptors[CONFIG_MAX_BIND];
    size_t count;
};

/* Listens at `port`, unless that is 0, on the addresses of `bind`, with `tcp-backlog` and
 * `socket-mark-id`. An optional address that this machine lacks is logged and skipped. Returns 0,
 * or a negative errno with nothing left open and the cause in `error`. */
int socket_open_listeners(struct tcp_listeners *tcp, const struct config *config, int64_t port,
                          void (*log)(enum log_level level, const char *format, ...),
                          struct buffer *error);
void socket_close_listeners(struct tcp_listeners *tcp);

struct socket_ends {
    char peer[SOCKET_ADDRESS_MAX], local[SOCKET_ADDRESS_MAX]; /* "ip:port", "[ip]:port", "path:0" */
    bool is_unix;
    bool is_local; /* a Unix socket, or a peer on a loopback address */
};

void socket_describe(int descriptor, struct socket_ends *ends);

/* For an accepted TCP socket: no delay, and keep-alive probes after `keepalive` seconds unless 0.
 */
void socket_tune(int descriptor, int keepalive);

/* Sends a short last message without blocking, and closes the socket. */
void socket_refuse(int descriptor, const char *message);
