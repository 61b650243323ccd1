/* What runs the machine in a server. Private to cluster/bus/, but for the last few functions.
 *
 * One lock guards the machine and nearly all else. Nothing that can wait is done under it. The bus
 * thread polls the sockets, the store's thread writes nodes.conf and the log, and the resolver's
 * looks up names. Commands take the lock on their own threads. */
#pragma once

#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>

#include "cluster/bus/machine.h"
#include "core/base/link.h"
#include "net/channel.h"
#include "net/socket.h"

/* Only the bus thread makes, closes and frees one. */
struct bus_socket {
    struct bus_link link; /* first, so that each is a pointer to the other */
    struct link in_bus;
    struct channel channel;
    struct buffer input, output;
    size_t written;  /* of the output */
    bool is_blocked; /* the last write found no room */
    bool has_overflowed, has_more_input;
};

struct bus_sockets {
    struct tcp_listeners listeners;
    size_t count;
    int64_t deaf_until; /* after running out of descriptors */
    struct link all;
    struct buffer polled; /* of struct pollfd; the bus thread's own */
    char *scratch;        /* likewise, for reading */
    uint64_t output_limit;
    char source_address[HOST_SIZE];
};

struct bus_store {
    char path[PATH_MAX];
    int descriptor; /* holds the file's lock */
    pthread_t thread;
    bool is_running;
    pthread_cond_t has_work, has_tried;
    uint64_t failed_version; /* of the last save that failed, and its errno */
    int failure;
    struct buffer log; /* lines, each a byte for the level, the text and a NUL */
};

/* Published messages on their way to the bus thread. */
struct bus_outbox {
    pthread_mutex_t lock; /* guards the next two, so that a publisher never waits for the machine */
    struct buffer queued;
    uint64_t dropped;
    struct buffer taken; /* the bus thread's own, like the rest */
    size_t position;
    bool is_awaited; /* the lock was taken, so there may be more */
};

struct bus {
    struct bus_host host;
    pthread_mutex_t lock;
    struct machine *machine;
    int64_t clock_base;
    uint16_t port;
    enum log_level log_level;
    int wake;
    pthread_t thread;
    bool is_running, is_stopping, has_told_of_view;
    /* Copies for those who do not take the lock. They guard no other data, so are relaxed. */
    atomic_bool has_new_view, has_peers;
    struct bus_sockets sockets;
    struct bus_store store;
    struct bus_outbox outbox;
    struct resolver *resolver;
};

/* Locks the file, and reads it if it is there. These two log why they fail. */
bool store_open(struct bus *bus, const char *path, struct buffer *text);
bool store_save_first(struct bus *bus);
void *store_run(void *context);
void store_log(void *context, enum log_level level, const char *text);
void store_close(struct bus *bus);

/* Logs why it fails. */
bool sockets_listen(struct bus *bus, const struct config *config);
/* With the lock held, which it lets go of while it waits: one round of writing and reading. */
void sockets_poll(struct bus *bus, int timeout);
void sockets_close(struct bus *bus);
size_t sockets_memory(const struct bus *bus);
struct bus_link *sockets_connect(void *context, const char *ip, uint16_t port);
void sockets_send(void *context, struct bus_link *link, struct bytes packet);

/* For commands, on any thread. The machine may be read and changed between these two. */
struct machine *bus_lock(struct bus *bus);
void bus_unlock(struct bus *bus);

/* With the lock held, which it lets go of while it waits for every change so far to reach the disk.
 * Returns 0, or the errno of a save that failed; that is then tried again each second. */
int bus_await_save(struct bus *bus);
