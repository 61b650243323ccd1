/* The sockets that `bind`, `port`, `tls-port` and `unixsocket` ask for. The main thread before and
 * after the reactors run, and handlers in SCOPE_SERVER. */
#pragma once

#include "net/socket.h"
#include "net/tls.h"
#include "shards/reactor.h"

enum port_kind { PORT_PLAIN, PORT_TLS, PORT_KINDS };

struct listeners {
    struct tcp_listeners tcp[PORT_KINDS];
    int unix_socket; /* -1 without one */
    char *unix_path; /* absolute */
    struct tls *tls;
};

/* On failure nothing is left open, and the cause is in `error`. */
bool listeners_open(struct listeners *listeners, const struct config *config, struct tls *tls,
                    struct buffer *error);
void listeners_start(const struct listeners *listeners, struct reactors *reactors);

/* Moves to the TCP addresses of `config`, where they differ. On failure all the old ones still
 * listen, and it returns the name of the option at fault with the cause in `error`. Otherwise NULL.
 */
const char *listeners_rebind(struct listeners *listeners, struct reactors *reactors,
                             const struct config *config, const struct config *previous,
                             struct buffer *error);

void listeners_close(struct listeners *listeners);

bool listeners_bind_differs(const struct config *config, const struct config *previous);

/* The one port that stands for the server: the plain one, or without it the one for TLS. */
static inline int64_t listeners_main_port(const struct config *config) {
    return config->port ? config->port : config->tls_port;
}

/* Adds the `listenerN` lines. */
struct info;
void listeners_describe(struct info *info);
