/* The bus's listeners and connections. */
#include <errno.h>
#include <netdb.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "cluster/bus/runtime.h"
#include "core/base/integer.h"
#include "core/base/memory.h"

enum {
    SOCKETS_MAX = 3 * MEMBERS_MAX,
    READ_SIZE = 1 << 16,
    READS_IN_A_TURN = 16,
    ACCEPTS_IN_A_TURN = 64,
    BUFFER_KEPT = 1 << 14,
    KEEPALIVE = 60, /* seconds */
    DEAF_TIME = 100,
};

#define SOCKET_OF(entry) LINK_OWNER(entry, struct bus_socket, in_bus)

bool sockets_listen(struct bus *bus, const struct config *config) {
    struct bus_sockets *sockets = &bus->sockets;
    struct buffer cause = {0};
    if (socket_open_listeners(&sockets->listeners, config, bus->port, bus->host.log, &cause) < 0)
        bus->host.log(LOG_LEVEL_WARNING, "The cluster bus %s", cause.data);
    else if (!sockets->listeners.count)
        bus->host.log(LOG_LEVEL_WARNING, "The cluster bus has no address to listen on: set 'bind'");
    buffer_free(&cause);
    sockets->scratch = memory_reallocate_uncounted(NULL, READ_SIZE);
    return sockets->listeners.count > 0;
}

/* Returns NULL, having closed the channel, if it cannot be made secure. */
static struct bus_socket *add_socket(struct bus *bus, struct channel channel, enum tls_role role) {
    struct bus_sockets *sockets = &bus->sockets;
    if (bus->machine->settings.is_bus_secure && !channel_secure(&channel, bus->host.tls, role)) {
        channel_close(&channel);
        return NULL;
    }
    struct bus_socket *socket = memory_reallocate_uncounted(NULL, sizeof *socket);
    *socket = (struct bus_socket){.channel = channel};
    socket_tune(channel.descriptor, KEEPALIVE);
    link_init(&socket->in_bus);
    link_append(&sockets->all, &socket->in_bus);
    sockets->count++;
    return socket;
}

static void free_socket(struct bus_sockets *sockets, struct bus_socket *socket) {
    channel_close(&socket->channel);
    buffer_free(&socket->input);
    buffer_free(&socket->output);
    link_remove(&socket->in_bus);
    sockets->count--;
    free(socket);
}

struct bus_link *sockets_connect(void *context, const char *ip, uint16_t port) {
    struct bus_sockets *sockets = &((struct bus *)context)->sockets;
    char service[INTEGER_TEXT_MAX + 1] = {0};
    integer_format(service, port);
    struct addrinfo *found,
        hints = {.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
    if (getaddrinfo(ip, service, &hints, &found) != 0) return NULL;
    struct channel channel;
    bool has_begun =
        channel_connect(&channel, found->ai_addr, found->ai_addrlen, sockets->source_address);
    freeaddrinfo(found);
    struct bus_socket *socket = has_begun ? add_socket(context, channel, TLS_CLIENT) : NULL;
    return socket ? &socket->link : NULL;
}

static void read_end(int descriptor, bool is_peer, char ip[ADDRESS_SIZE]) {
    struct sockaddr_storage address;
    struct sockaddr *any = (struct sockaddr *)&address;
    socklen_t length = sizeof address;
    char text[ADDRESS_SIZE];
    int failure =
        is_peer ? getpeername(descriptor, any, &length) : getsockname(descriptor, any, &length);
    if (!failure && getnameinfo(any, length, text, sizeof text, NULL, 0, NI_NUMERICHOST) == 0)
        name_read_address(ip, bytes_of(text));
}

static void accept_some(struct bus *bus, int listener) {
    struct bus_sockets *sockets = &bus->sockets;
    for (int i = 0; i < ACCEPTS_IN_A_TURN; i++) {
        int descriptor = accept4(listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (descriptor < 0) {
            if (errno != EAGAIN) sockets->deaf_until = bus->machine->now + DEAF_TIME;
            return;
        }
        struct bus_link link = {.is_inbound = true};
        read_end(descriptor, true, link.peer);
        read_end(descriptor, false, link.local);
        if (sockets->count >= SOCKETS_MAX || !link.peer[0]) {
            close(descriptor);
            continue;
        }
        struct bus_socket *socket =
            add_socket(bus, (struct channel){descriptor}, TLS_SERVER_TO_NODES);
        if (!socket) continue;
        socket->link = link;
        machine_link_opened(bus->machine, &socket->link);
    }
}

static bool has_output(const struct bus_socket *socket) {
    return socket->written < socket->output.length;
}

/* The limit is on what waits behind a full socket, so one long packet does not break a link. */
void sockets_send(void *context, struct bus_link *link, struct bytes packet) {
    uint64_t limit = ((struct bus *)context)->sockets.output_limit;
    struct bus_socket *socket = (struct bus_socket *)link;
    if (limit && socket->is_blocked &&
        socket->output.length - socket->written + packet.length > limit)
        socket->has_overflowed = true;
    if (!socket->has_overflowed) buffer_append(&socket->output, packet);
}

static void drop_front(struct buffer *buffer, size_t count) {
    buffer_drop(buffer, count);
    if (!buffer->length) buffer_reset(buffer, BUFFER_KEPT);
}

static void write_some(struct bus *bus, struct bus_socket *socket) {
    struct buffer *output = &socket->output;
    socket->is_blocked = false;
    while (has_output(socket) && !socket->is_blocked) {
        ssize_t count =
            channel_write(&socket->channel, (struct bytes){output->data + socket->written,
                                                           output->length - socket->written});
        if (count < 0 && errno != EAGAIN && errno != EINTR) {
            machine_close_link(bus->machine, &socket->link);
            return;
        }
        if (count > 0) socket->written += (size_t)count;
        socket->is_blocked = count <= 0;
    }
    if (socket->written < output->length / 2) return;
    drop_front(output, socket->written);
    socket->written = 0;
}

/* Returns false if it stopped before the channel ran dry. */
static bool read_some(struct bus *bus, struct bus_socket *socket) {
    struct buffer *input = &socket->input;
    for (int i = 0; i < READS_IN_A_TURN; i++) {
        ssize_t count = channel_read(&socket->channel, bus->sockets.scratch, READ_SIZE);
        if (count < 0 && (errno == EAGAIN || errno == EINTR)) return true;
        struct bytes fresh = {bus->sockets.scratch, (size_t)count};
        if (count <= 0) {
            machine_close_link(bus->machine, &socket->link);
        } else if (input->length) {
            buffer_append(input, fresh);
            drop_front(input, machine_receive(bus->machine, &socket->link, buffer_bytes(input)));
        } else {
            size_t used = machine_receive(bus->machine, &socket->link, fresh);
            buffer_append(input, (struct bytes){fresh.data + used, fresh.length - used});
        }
        if (socket->link.is_closed) return true;
    }
    return false;
}

static void serve(struct bus *bus, struct bus_socket *socket) {
    if (socket->link.is_established) {
        socket->has_more_input = !read_some(bus, socket);
        if (!socket->link.is_closed && socket->is_blocked) write_some(bus, socket);
    } else if (channel_connect_error(&socket->channel)) {
        machine_close_link(bus->machine, &socket->link);
    } else {
        machine_link_opened(bus->machine, &socket->link);
    }
}

static void tend(struct bus *bus, struct bus_socket *socket) {
    struct machine *machine = bus->machine;
    struct bus_link *link = &socket->link;
    if (link->is_closed) return;
    if (socket->has_overflowed) {
        machine->counters.overflowed_links++;
        machine_log(machine, LOG_LEVEL_WARNING,
                    "Dropping the bus link with %s: its output exceeds cluster-link-sendbuf-limit",
                    link->peer);
    }
    /* A peer that pings and never reads must not fill the memory with answers. */
    bool is_deaf = link->is_inbound && socket->output.length - socket->written > PACKET_MAX;
    if (socket->has_overflowed || is_deaf || machine_link_is_stray(machine, link))
        machine_close_link(machine, link);
    else if (has_output(socket) && !socket->is_blocked)
        write_some(bus, socket);
}

static void watch(struct bus_sockets *sockets, int descriptor, short events) {
    struct pollfd *entry = buffer_push(&sockets->polled, sizeof *entry);
    *entry = (struct pollfd){descriptor, events, 0};
}

void sockets_poll(struct bus *bus, int timeout) {
    struct bus_sockets *sockets = &bus->sockets;
    sockets->polled.length = 0;
    watch(sockets, bus->wake, POLLIN);
    for (size_t i = 0; i < sockets->listeners.count; i++)
        watch(sockets, sockets->listeners.descriptors[i],
              bus->machine->now < sockets->deaf_until ? 0 : POLLIN);
    FOR_EACH_LINK (entry, &sockets->all) {
        struct bus_socket *socket = SOCKET_OF(entry);
        tend(bus, socket);
        if (socket->link.is_closed) {
            free_socket(sockets, socket);
            continue;
        }
        short events = POLLOUT;
        if (socket->link.is_established)
            events = channel_events(&socket->channel, has_output(socket));
        watch(sockets, socket->channel.descriptor, events);
        if (socket->has_more_input) timeout = 0;
    }
    struct pollfd *polled = (struct pollfd *)sockets->polled.data;
    pthread_mutex_unlock(&bus->lock);
    (void)poll(polled, sockets->polled.length / sizeof *polled, timeout);
    if (polled[0].revents) (void)eventfd_read(bus->wake, &(eventfd_t){0});
    struct bus_progress progress = bus->host.progress(bus->host.context);
    machine_note_progress(bus_lock(bus), progress);
    const struct pollfd *next = polled + 1 + sockets->listeners.count;
    FOR_EACH_LINK (entry, &sockets->all) {
        struct bus_socket *socket = SOCKET_OF(entry);
        bool is_ready = (next++)->revents || socket->has_more_input;
        if (is_ready && !socket->link.is_closed) serve(bus, socket);
    }
    for (size_t i = 0; i < sockets->listeners.count; i++)
        if (polled[1 + i].revents) accept_some(bus, sockets->listeners.descriptors[i]);
}

size_t sockets_memory(const struct bus *bus) {
    size_t memory = 0;
    FOR_EACH_LINK (entry, &bus->sockets.all) {
        const struct bus_socket *socket = SOCKET_OF(entry);
        memory += sizeof *socket + socket->input.capacity + socket->output.capacity;
    }
    return memory;
}

void sockets_close(struct bus *bus) {
    struct bus_sockets *sockets = &bus->sockets;
    FOR_EACH_LINK (entry, &sockets->all) {
        machine_close_link(bus->machine, &SOCKET_OF(entry)->link);
        free_socket(sockets, SOCKET_OF(entry));
    }
    socket_close_listeners(&sockets->listeners);
    buffer_free(&sockets->polled);
    free(sockets->scratch);
    sockets->scratch = NULL;
}
