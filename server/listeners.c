#include "server/listeners.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "server/info.h"
#include "server/log.h"
#include "server/process.h"

enum { CAUSE_MAX = 256 };

static int64_t port_of(const struct config *config, enum port_kind kind) {
    return kind == PORT_TLS ? config->tls_port : config->port;
}

/* These two return 0 or a descriptor, or a negative errno. */
static int open_tcp(struct tcp_listeners *tcp, const struct config *config, enum port_kind kind,
                    struct buffer *error) {
    int64_t port = port_of(config, kind);
    if (!port || config->port != config->tls_port)
        return socket_open_listeners(tcp, config, port, log_write, error);
    buffer_format(error, "'port' and 'tls-port' must differ: set 'port 0' for TLS alone");
    return -EINVAL;
}

static int open_all(struct listeners *listeners, const struct config *config,
                    struct buffer *error) {
    int result = 0;
    for (enum port_kind kind = 0; kind < PORT_KINDS && result == 0; kind++)
        result = open_tcp(&listeners->tcp[kind], config, kind, error);
    if (result == 0 && config->unixsocket[0]) {
        char cause[CAUSE_MAX];
        result = socket_listen_unix(config->unixsocket, (unsigned)config->unixsocketperm,
                                    (int)config->tcp_backlog, cause, sizeof cause);
        if (result >= 0) {
            listeners->unix_socket = result;
            listeners->unix_path = process_absolute_path(config->unixsocket);
        } else {
            buffer_format(error, "%s", cause);
        }
    }
    if (result < 0) listeners_close(listeners);
    return result;
}

/* The kernel takes down a killed server's io_uring, and the sockets that it listened on, a moment
 * after the process has gone. So an address that is in use gets a second to come free. */
bool listeners_open(struct listeners *listeners, const struct config *config, struct tls *tls,
                    struct buffer *error) {
    enum { TRIES = 50, PAUSE = 20000 /* microseconds */ };
    *listeners = (struct listeners){.unix_socket = -1, .tls = tls};
    int result;
    for (int tries = 1;
         (result = open_all(listeners, config, error)) == -EADDRINUSE && tries < TRIES; tries++) {
        error->length = 0;
        usleep(PAUSE);
    }
    if (result < 0) return false;
    if (listeners->tcp[PORT_PLAIN].count > 0 || listeners->tcp[PORT_TLS].count > 0 ||
        listeners->unix_socket >= 0)
        return true;
    buffer_format(error, "nothing to listen on: set 'port' and 'bind', or 'unixsocket'");
    return false;
}

static void start_tcp(const struct listeners *listeners, enum port_kind kind,
                      struct reactors *reactors) {
    const struct tcp_listeners *tcp = &listeners->tcp[kind];
    for (size_t i = 0; i < tcp->count; i++)
        reactors_listen(reactors, tcp->descriptors[i], kind == PORT_TLS ? listeners->tls : NULL);
}

void listeners_start(const struct listeners *listeners, struct reactors *reactors) {
    for (enum port_kind kind = 0; kind < PORT_KINDS; kind++) start_tcp(listeners, kind, reactors);
    if (listeners->unix_socket >= 0) reactors_listen(reactors, listeners->unix_socket, NULL);
}

bool listeners_bind_differs(const struct config *config, const struct config *previous) {
    if (config->bind.count != previous->bind.count) return true;
    for (size_t i = 0; i < config->bind.count; i++)
        if (strcmp(config->bind.addresses[i], previous->bind.addresses[i]) != 0) return true;
    return false;
}

static bool must_move(const struct config *config, const struct config *previous,
                      enum port_kind kind) {
    return port_of(config, kind) != port_of(previous, kind) ||
           listeners_bind_differs(config, previous);
}

/* The new addresses may overlap the old. A socket that is shut down gives way, but keeps its
 * address and can listen again. */
static void give_way(const struct listeners *listeners, const struct config *config,
                     const struct config *previous, bool gives_way) {
    for (enum port_kind kind = 0; kind < PORT_KINDS; kind++) {
        int64_t port = port_of(previous, kind);
        if (!must_move(config, previous, kind) ||
            (port != config->port && port != config->tls_port))
            continue;
        const struct tcp_listeners *old = &listeners->tcp[kind];
        for (size_t i = 0; i < old->count; i++) {
            if (gives_way)
                shutdown(old->descriptors[i], SHUT_RDWR);
            else if (listen(old->descriptors[i], (int)previous->tcp_backlog) != 0)
                log_write(LOG_LEVEL_WARNING, "Cannot listen on a former address again: %m");
        }
    }
}

/* Returns the kind that failed, with nothing left open, or PORT_KINDS. */
static enum port_kind open_moved(struct tcp_listeners opened[PORT_KINDS],
                                 const struct config *config, const struct config *previous) {
    struct buffer cause = {0};
    enum port_kind kind = 0;
    while (kind < PORT_KINDS && (!must_move(config, previous, kind) ||
                                 open_tcp(&opened[kind], config, kind, &cause) == 0))
        kind++;
    if (kind == PORT_KINDS) return kind;
    log_write(LOG_LEVEL_WARNING, "Keeping the addresses as they were: %s", cause.data);
    buffer_free(&cause);
    for (enum port_kind done = 0; done < kind; done++) socket_close_listeners(&opened[done]);
    return kind;
}

const char *listeners_rebind(struct listeners *listeners, struct reactors *reactors,
                             const struct config *config, const struct config *previous,
                             struct buffer *error) {
    struct tcp_listeners opened[PORT_KINDS] = {0};
    give_way(listeners, config, previous, true);
    enum port_kind failed = open_moved(opened, config, previous);
    if (failed != PORT_KINDS) {
        give_way(listeners, config, previous, false);
        if (port_of(config, failed) == port_of(previous, failed)) {
            buffer_format(error, "Failed to bind to specified addresses.");
            return "bind";
        }
        buffer_format(error, "Unable to listen on this port. Check server logs.");
        return failed == PORT_TLS ? "tls-port" : "port";
    }
    for (enum port_kind kind = 0; kind < PORT_KINDS; kind++) {
        if (!must_move(config, previous, kind)) continue;
        struct tcp_listeners *old = &listeners->tcp[kind];
        for (size_t i = 0; i < old->count; i++) {
            shutdown(old->descriptors[i], SHUT_RDWR);
            reactors_unlisten(reactors, old->descriptors[i]);
        }
        *old = opened[kind];
        start_tcp(listeners, kind, reactors);
    }
    return NULL;
}

void listeners_close(struct listeners *listeners) {
    for (enum port_kind kind = 0; kind < PORT_KINDS; kind++)
        socket_close_listeners(&listeners->tcp[kind]);
    if (listeners->unix_socket < 0) return;
    unlink(listeners->unix_path);
    free(listeners->unix_path);
    close(listeners->unix_socket);
}

static void describe_tcp(struct info *info, enum port_kind kind) {
    const struct config *config = info->config;
    if (!port_of(config, kind)) return;
    struct buffer text = {0};
    buffer_format(&text, "name=%s", kind == PORT_TLS ? "tls" : "tcp");
    for (size_t i = 0; i < config->bind.count; i++)
        buffer_format(&text, ",bind=%s", config->bind.addresses[i]);
    buffer_format(&text, ",port=%" PRId64, port_of(config, kind));
    info_put_text(info, kind == PORT_TLS ? "listener2" : "listener0", text.data);
    buffer_free(&text);
}

void listeners_describe(struct info *info) {
    describe_tcp(info, PORT_PLAIN);
    if (info->config->unixsocket[0]) {
        struct buffer text = {0};
        buffer_format(&text, "name=unix,bind=%s", info->config->unixsocket);
        info_put_text(info, "listener1", text.data);
        buffer_free(&text);
    }
    describe_tcp(info, PORT_TLS);
}
