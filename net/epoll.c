/* The epoll back end. Sockets are level-triggered: a request costs one read, with no second one to
 * find the socket empty, and the kernel rotates the ready ones, which keeps turns fair. A socket's
 * registration changes only when it is paused, starved or full. */
#include <errno.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "core/base/check.h"
#include "net/backend.h"

enum { EVENTS_PER_TURN = 256, READS_PER_EVENT = 4, ACCEPTS_PER_EVENT = 64 };

/* An event's pointer is a connection, a listener plus this, or NULL for a wake-up. */
enum { LISTENER_TAG = 1 };

struct epoll_loop {
    struct loop loop;
    int descriptor, event_count;
    struct epoll_event events[EVENTS_PER_TURN];
};

static struct epoll_loop *epoll_of(struct loop *loop) {
    return (struct epoll_loop *)loop;
}

/* A socket with no events leaves the set, which would otherwise keep reporting its hang-up. */
static bool change_events(struct loop *loop, int descriptor, void *subject, uint32_t old_events,
                          uint32_t events) {
    int operation = EPOLL_CTL_MOD;
    if (!old_events) operation = EPOLL_CTL_ADD;
    if (!events) operation = EPOLL_CTL_DEL;
    struct epoll_event event = {.events = events, .data.ptr = subject};
    return epoll_ctl(epoll_of(loop)->descriptor, operation, descriptor, &event) == 0;
}

static bool open_epoll(struct loop *loop, const char **step) {
    *step = "creating an epoll instance";
    epoll_of(loop)->descriptor = epoll_create1(EPOLL_CLOEXEC);
    return epoll_of(loop)->descriptor >= 0 &&
           change_events(loop, loop->wake_descriptor, NULL, 0, EPOLLIN | EPOLLET);
}

static void close_epoll(struct loop *loop) {
    if (epoll_of(loop)->descriptor >= 0) close(epoll_of(loop)->descriptor);
}

static void watch_listener(struct loop *loop, struct listener *listener) {
    bool active = listener_is_active(listener);
    if (active == listener->armed) return;
    if (change_events(loop, listener->descriptor, (char *)listener + LISTENER_TAG,
                      active ? 0 : EPOLLIN, active ? EPOLLIN : 0) ||
        !active)
        listener->armed = active;
    else
        listener_rest(loop, listener);
}

static bool watch(struct connection *connection) {
    uint32_t events = connection_wants_input(connection) ? EPOLLIN : 0;
    if (connection->epoll.full && connection->state != CONNECTION_CLOSING) events |= EPOLLOUT;
    if (LIKELY(events == connection->epoll.events)) return events != 0;
    if (change_events(connection->loop, connection->descriptor, connection,
                      connection->epoll.events, events) ||
        !events)
        connection->epoll.events = events;
    else
        connection_abort(connection);
    return connection->epoll.events != 0;
}

static void send_output(struct connection *connection) {
    if (connection->epoll.full) return;
    const int flags = MSG_DONTWAIT | MSG_NOSIGNAL;
    struct bytes front = output_front(&connection->output);
    ssize_t result;
    if (LIKELY(front.length == connection->output.length)) {
        result = send(connection->descriptor, front.data, front.length, flags);
    } else {
        struct iovec pieces[OUTPUT_MOST_PIECES];
        struct msghdr message = {.msg_iov = pieces};
        message.msg_iovlen = output_gather(&connection->output, pieces);
        result = sendmsg(connection->descriptor, &message, flags);
    }
    connection_sent(connection, result < 0 ? -errno : result);
    connection->epoll.full = connection_has_output(connection);
}

static void receive(struct loop *loop, struct connection *connection) {
    for (int i = 0; i < READS_PER_EVENT && connection_wants_input(connection); i++) {
        if (UNLIKELY(loop->chunks.available == 0)) {
            connection_starve(connection);
            return;
        }
        struct chunk *chunk = chunk_pool_take(&loop->chunks);
        ssize_t result = recv(connection->descriptor, chunk->data, CHUNK_SIZE, MSG_DONTWAIT);
        connection_received(connection, chunk, result < 0 ? -errno : result);
        if (LIKELY(result < CHUNK_SIZE)) return;
    }
}

static void accept_some(struct loop *loop, struct listener *listener) {
    for (int i = 0; i < ACCEPTS_PER_EVENT && listener_is_active(listener); i++) {
        int descriptor = accept4(listener->descriptor, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        listener_accepted(loop, listener, descriptor < 0 ? -errno : descriptor);
        if (descriptor < 0) return;
    }
}

static void wait_for_events(struct loop *loop, int timeout) {
    struct epoll_loop *epoll = epoll_of(loop);
    epoll->event_count = epoll_wait(epoll->descriptor, epoll->events, EVENTS_PER_TURN, timeout);
    CHECK(epoll->event_count >= 0 || errno == EINTR);
}

static void dispatch(struct loop *loop) {
    struct epoll_loop *epoll = epoll_of(loop);
    for (int i = 0; i < epoll->event_count; i++) {
        void *subject = epoll->events[i].data.ptr;
        uint32_t events = epoll->events[i].events;
        if (!subject) continue;
        if (UNLIKELY((uintptr_t)subject & LISTENER_TAG)) {
            accept_some(loop, (void *)((char *)subject - LISTENER_TAG));
            continue;
        }
        struct connection *connection = subject;
        if (events & (EPOLLIN | EPOLLERR | EPOLLHUP)) receive(loop, connection);
        if (events & (EPOLLOUT | EPOLLERR | EPOLLHUP)) {
            connection->epoll.full = false;
            connection_mark(connection);
        }
    }
    epoll->event_count = 0;
}

static unsigned supply(struct loop *loop) {
    return loop->chunks.available;
}

const struct backend epoll_backend = {
    .loop_size = sizeof(struct epoll_loop),
    .open = open_epoll,
    .close = close_epoll,
    .wait = wait_for_events,
    .dispatch = dispatch,
    .watch_listener = watch_listener,
    .send = send_output,
    .watch = watch,
    .supply = supply,
};
