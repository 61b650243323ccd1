/* The link's socket. Every wait also ends when the server wants another master, or stops. */
#include <errno.h>
#include <inttypes.h>
#include <netdb.h>
#include <poll.h>
#include <stdio.h>
#include <sys/eventfd.h>

#include "cluster/replication/link.h"
#include "core/base/clock.h"

enum { RECEIVE_SIZE = 256 * 1024, LONGEST_LINE = 4096 };

bool link_fail(struct master_link *link, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    if (!link->failure.length) buffer_format_list(&link->failure, format, arguments);
    va_end(arguments);
    return false;
}

bool link_is_current(struct master_link *link) {
    return atomic_load(&link->replication->generation) == link->generation ||
           link_fail(link, "it is no longer wanted");
}

/* Returns 1 if the socket is ready, 0 if it is not yet, and -1 on failure. */
static int await(struct master_link *link, short events, int64_t patience) {
    int wake = link->replication->link_wake;
    struct pollfd watched[] = {{link->channel.descriptor, events}, {wake, POLLIN}};
    int64_t left = link->heard_at + link->settings.timeout - clock_steady();
    if (left < patience) patience = left > 0 ? left : 0;
    (void)poll(watched, COUNT_OF(watched), patience < INT32_MAX ? (int)patience : INT32_MAX);
    if (watched[1].revents) (void)eventfd_read(wake, &(eventfd_t){0});
    if (!link_is_current(link)) return -1;
    if (watched[0].revents || left > 0) return watched[0].revents != 0;
    link_fail(link, "the master has been silent for repl-timeout");
    return -1;
}

static bool await_room(struct master_link *link) {
    /* Input matters here only to a handshake. */
    short events = channel_events(&link->channel, true) & POLLOUT ? POLLOUT : POLLIN;
    int result;
    while ((result = await(link, events, INT64_MAX)) == 0) {
    }
    return result > 0;
}

/* After a read or write that moved nothing. */
static bool may_try_again(struct master_link *link) {
    int cause = errno;
    return cause == EAGAIN || cause == EINTR ||
           link_fail(link, "%s%s", cause == EPROTO ? "TLS failed: " : "",
                     channel_describe_error(&link->channel, cause));
}

static bool connect_to(struct master_link *link, const struct addrinfo *address) {
    const struct settings *settings = &link->settings;
    struct channel *channel = &link->channel;
    link->heard_at = clock_steady();
    if (!channel_connect(channel, address->ai_addr, address->ai_addrlen, settings->source_address))
        return settings->source_address[0] && errno == EADDRNOTAVAIL
                   ? link_fail(link, "bind-source-addr: %m")
                   : link_fail(link, "%m");
    if (!await_room(link)) return false;
    int cause = channel_connect_error(channel);
    if (cause) return link_fail(link, "%s", strerrordesc_np(cause));
    socket_tune(channel->descriptor, settings->keepalive);
    return !settings->uses_tls ||
           channel_secure(channel, link->replication->setup.tls, TLS_CLIENT) ||
           link_fail(link, "TLS failed: %m");
}

bool link_connect(struct master_link *link) {
    if (!link->master.port) return link_fail(link, "it has no port");
    char port[24];
    (void)snprintf(port, sizeof port, "%" PRId64, link->master.port);
    struct addrinfo *found;
    int result = getaddrinfo(link->master.host, port,
                             &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found);
    if (result != 0) return link_fail(link, "%s", gai_strerror(result));
    bool is_connected = false;
    for (const struct addrinfo *address = found; address && !is_connected && link_is_current(link);
         address = address->ai_next) {
        channel_close(&link->channel);
        link->failure.length = 0;
        is_connected = connect_to(link, address);
    }
    freeaddrinfo(found);
    return is_connected;
}

bool link_write(struct master_link *link, struct bytes data) {
    while (data.length > 0) {
        ssize_t result = channel_write(&link->channel, data);
        if (result >= 0)
            data = (struct bytes){data.data + result, data.length - (size_t)result};
        else if (!may_try_again(link) || !await_room(link))
            return false;
    }
    return true;
}

bool link_send(struct master_link *link, const char *const *words, size_t count) {
    struct buffer request = {0};
    struct reply writer = {&request, 2};
    reply_array(&writer, count);
    for (size_t i = 0; i < count; i++) reply_bulk_text(&writer, words[i]);
    bool is_well = link_write(link, buffer_bytes(&request));
    buffer_free(&request);
    return is_well;
}

static void drop_consumed(struct master_link *link) {
    struct buffer *input = &link->input;
    if (link->consumed == 0) return;
    buffer_drop(input, link->consumed);
    link->consumed = 0;
    if (input->length == 0) buffer_reset(input, 4 * (size_t)RECEIVE_SIZE);
}

bool link_receive(struct master_link *link, int patience) {
    drop_consumed(link);
    int ready = await(link, channel_events(&link->channel, false), patience);
    if (ready <= 0) return ready == 0;
    ssize_t result =
        channel_read(&link->channel, buffer_reserve(&link->input, RECEIVE_SIZE), RECEIVE_SIZE);
    if (result == 0) return link_fail(link, "the master closed the connection");
    if (result < 0) return may_try_again(link);
    link->input.length += (size_t)result;
    link->heard_at = clock_steady();
    struct replication *replication = link->replication;
    replication_lock(replication);
    replication->heard_master_at = link->heard_at;
    replication->statistics.input_bytes += (size_t)result;
    replication->sync_read += result;
    link->settings.timeout = replication->settings.timeout;
    replication_unlock(replication);
    return true;
}

bool link_read_line(struct master_link *link, const char **line) {
    for (;;) {
        struct bytes unread = link_unread(link);
        char *end = memchr(unread.data, '\n', unread.length);
        if (!end) {
            if (unread.length > LONGEST_LINE)
                return link_fail(link, "the master does not speak the replication protocol");
            if (!link_receive(link, INT32_MAX)) return false;
            continue;
        }
        link->consumed += (size_t)(end + 1 - unread.data);
        if (end > unread.data && end[-1] == '\r') end--;
        *end = '\0';
        *line = unread.data;
        if (end > unread.data) return true;
    }
}
