#include "server/http.h"

#include <errno.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "core/base/clock.h"
#include "net/socket.h"

enum { LONGEST_REQUEST = 8192, ACCEPTS_PER_TURN = 8 };
enum { LIFETIME = 10000, REST = 100 }; /* milliseconds */

bool http_init(struct http *http) {
    pthread_mutex_init(&http->lock, NULL);
    http->wake_descriptor = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    return http->wake_descriptor >= 0;
}

static void end_exchange(struct http_exchange *exchange) {
    if (exchange->state == HTTP_UNUSED) return;
    close(exchange->descriptor);
    buffer_free(&exchange->data);
    exchange->state = HTTP_UNUSED;
}

void http_close(struct http *http) {
    for (size_t i = 0; i < HTTP_CONNECTIONS; i++) end_exchange(&http->exchanges[i]);
    pthread_mutex_lock(&http->lock);
    socket_close_listeners(&http->listeners);
    pthread_mutex_unlock(&http->lock);
}

void http_free(struct http *http) {
    if (http->wake_descriptor >= 0) close(http->wake_descriptor);
    pthread_mutex_destroy(&http->lock);
}

void http_wake(struct http *http) {
    CHECK(eventfd_write(http->wake_descriptor, 1) == 0);
}

static bool has_failed(ssize_t result) {
    return result == 0 || (result < 0 && errno != EAGAIN && errno != EINTR);
}

static void send_response(struct http_exchange *exchange) {
    ssize_t sent = send(exchange->descriptor, exchange->data.data + exchange->sent,
                        exchange->data.length - exchange->sent, MSG_NOSIGNAL);
    if (has_failed(sent)) end_exchange(exchange);
    if (sent <= 0) return;
    exchange->sent += (size_t)sent;
    if (exchange->sent < exchange->data.length) return;
    /* Closing with input unread would reset the connection, and might destroy the response. */
    shutdown(exchange->descriptor, SHUT_WR);
    exchange->state = HTTP_LINGERING;
}

void http_respond(struct http_exchange *exchange, const char *status, struct bytes body) {
    exchange->data.length = 0;
    buffer_format(&exchange->data,
                  "HTTP/1.1 %s\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
                  "Content-Length: %zu\r\nAllow: GET, HEAD\r\nX-Content-Type-Options: nosniff\r\n"
                  "Connection: close\r\n\r\n",
                  status, body.length);
    if (exchange->wants_body) buffer_append(&exchange->data, body);
    exchange->state = HTTP_WRITING;
    send_response(exchange);
}

/* The headers say nothing that matters here. */
static void parse_request(struct http_exchange *exchange) {
    char *rest = exchange->data.data;
    rest[strcspn(rest, "\r\n")] = '\0';
    const char *method = strsep(&rest, " "), *target = strsep(&rest, " ");
    if (!rest || strncmp(rest, "HTTP/1.", 7) != 0) {
        http_respond(exchange, "400 Bad Request", BYTES("This port speaks HTTP/1.\n"));
    } else if (strcmp(method, "GET") != 0 && strcmp(method, "HEAD") != 0) {
        http_respond(exchange, "405 Method Not Allowed", BYTES("Use GET or HEAD.\n"));
    } else {
        exchange->wants_body = method[0] == 'G';
        exchange->path = (struct bytes){target, strcspn(target, "?")};
        exchange->asked_at = clock_steady();
        exchange->state = HTTP_WAITING;
    }
}

static void receive_request(struct http_exchange *exchange) {
    struct buffer *data = &exchange->data;
    size_t room = LONGEST_REQUEST - data->length;
    ssize_t received = recv(exchange->descriptor, buffer_reserve(data, room + 1), room, 0);
    if (has_failed(received)) end_exchange(exchange);
    if (received <= 0) return;
    data->length += (size_t)received;
    data->data[data->length] = '\0';
    /* One that speaks another protocol would wait in vain after its first line. */
    const char *end = memchr(data->data, '\n', data->length);
    bool is_foreign = end && !memmem(data->data, (size_t)(end - data->data), " HTTP/1.", 8);
    if (is_foreign || memmem(data->data, data->length, "\n\r\n", 3) ||
        memmem(data->data, data->length, "\n\n", 2))
        parse_request(exchange);
    else if (data->length == LONGEST_REQUEST)
        http_respond(exchange, "431 Request Header Fields Too Large",
                     BYTES("A request may have 8 KB.\n"));
}

static void discard_input(struct http_exchange *exchange) {
    char unwanted[4096];
    if (has_failed(recv(exchange->descriptor, unwanted, sizeof unwanted, 0)))
        end_exchange(exchange);
}

/* A newcomer is never turned away, or idle peers could shut the real ones out. It takes the place
 * of the oldest among those that have the least to lose. */
static struct http_exchange *make_room(struct http *http) {
    static const int worth[] = {[HTTP_UNUSED] = 0,
                                [HTTP_LINGERING] = 1,
                                [HTTP_READING] = 2,
                                [HTTP_WRITING] = 2,
                                [HTTP_WAITING] = 3};
    struct http_exchange *least = http->exchanges;
    for (struct http_exchange *other = least + 1; other < http->exchanges + HTTP_CONNECTIONS;
         other++) {
        int lead = worth[other->state] - worth[least->state];
        if (lead < 0 || (lead == 0 && other->deadline < least->deadline)) least = other;
    }
    end_exchange(least);
    return least;
}

/* Returns a negative errno if there is none. */
static int accept_from(struct http *http, size_t index) {
    pthread_mutex_lock(&http->lock);
    int descriptor = -EAGAIN;
    if (index < http->listeners.count) {
        descriptor =
            accept4(http->listeners.descriptors[index], NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (descriptor < 0) descriptor = -errno;
    }
    pthread_mutex_unlock(&http->lock);
    return descriptor;
}

static void accept_some(struct http *http, size_t index) {
    for (int i = 0; i < ACCEPTS_PER_TURN; i++) {
        int descriptor = accept_from(http, index);
        /* The cause, usually a lack of descriptors, will last. */
        if (descriptor < 0 && descriptor != -EAGAIN && descriptor != -ECONNABORTED)
            http->resting_until = clock_steady() + REST;
        if (descriptor < 0) return;
        struct socket_ends ends;
        socket_describe(descriptor, &ends);
        struct http_exchange *exchange = make_room(http);
        *exchange = (struct http_exchange){HTTP_READING, .is_local = ends.is_local,
                                           .descriptor = descriptor, .wants_body = true,
                                           .deadline = clock_steady() + LIFETIME};
        receive_request(exchange);
    }
}

/* The exchanges come first in `polled`, then the wake-up and the listeners. Returns how many. */
static size_t await_events(struct http *http, struct pollfd *polled, int64_t until) {
    int64_t now = clock_steady();
    size_t count = 0;
    for (; count < HTTP_CONNECTIONS; count++) {
        const struct http_exchange *exchange = &http->exchanges[count];
        bool is_active = exchange->state != HTTP_UNUSED && exchange->state != HTTP_WAITING;
        polled[count] = (struct pollfd){is_active ? exchange->descriptor : -1,
                                        exchange->state == HTTP_WRITING ? POLLOUT : POLLIN};
        if (is_active && exchange->deadline < until) until = exchange->deadline;
    }
    polled[count++] = (struct pollfd){http->wake_descriptor, POLLIN};
    bool is_resting = now < http->resting_until;
    if (is_resting && http->resting_until < until) until = http->resting_until;
    pthread_mutex_lock(&http->lock);
    for (size_t i = 0; !is_resting && i < http->listeners.count; i++)
        polled[count++] = (struct pollfd){http->listeners.descriptors[i], POLLIN};
    pthread_mutex_unlock(&http->lock);
    (void)poll(polled, count, until == INT64_MAX ? -1 : until > now ? (int)(until - now) : 0);
    return count;
}

void http_turn(struct http *http, int64_t until) {
    struct pollfd polled[HTTP_CONNECTIONS + 1 + CONFIG_MAX_BIND];
    size_t count = await_events(http, polled, until);
    int64_t now = clock_steady();
    for (size_t i = 0; i < HTTP_CONNECTIONS; i++) {
        struct http_exchange *exchange = &http->exchanges[i];
        if (exchange->state != HTTP_WAITING && now >= exchange->deadline) end_exchange(exchange);
        if (!polled[i].revents) continue;
        if (exchange->state == HTTP_READING)
            receive_request(exchange);
        else if (exchange->state == HTTP_WRITING)
            send_response(exchange);
        else if (exchange->state == HTTP_LINGERING)
            discard_input(exchange);
    }
    eventfd_t wakes;
    if (polled[HTTP_CONNECTIONS].revents) (void)eventfd_read(http->wake_descriptor, &wakes);
    for (size_t i = HTTP_CONNECTIONS + 1; i < count; i++)
        if (polled[i].revents) accept_some(http, i - HTTP_CONNECTIONS - 1);
}
