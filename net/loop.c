#include "net/loop.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

#include "core/base/check.h"
#include "core/base/clock.h"
#include "core/base/memory.h"
#include "net/backend.h"

enum { ACCEPT_RETRY_MILLISECONDS = 100, REVIEW_MILLISECONDS = 1000 };

static void release(struct loop *loop) {
    while (loop->listeners) {
        struct listener *listener = loop->listeners;
        loop->listeners = listener->next;
        free(listener);
    }
    if (loop->wake_descriptor >= 0) close(loop->wake_descriptor);
    chunk_pool_free(&loop->chunks);
    output_pool_free(&loop->blocks);
    free(loop);
}

static bool open_loop(struct loop *loop, const char **step) {
    *step = "creating an eventfd";
    loop->wake_descriptor = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    if (loop->wake_descriptor < 0) return false;
    *step = "mapping receive buffers";
    if (!chunk_pool_init(&loop->chunks)) return false;
    if (loop->backend->open(loop, step)) return true;
    int cause = errno;
    loop->backend->close(loop);
    errno = cause;
    return false;
}

struct loop *loop_create(enum loop_backend backend, const struct loop_handlers *handlers,
                         void *context, char *error, size_t error_size) {
    const struct backend *chosen = backend == LOOP_IO_URING ? &uring_backend : &epoll_backend;
    struct loop *loop = memory_reallocate_uncounted(NULL, chosen->loop_size);
    memset(loop, 0, chosen->loop_size);
    loop->backend = chosen;
    loop->handlers = *handlers;
    loop->context = context;
    loop->review_period = REVIEW_MILLISECONDS;
    STAILQ_INIT(&loop->marked);
    STAILQ_INIT(&loop->gone);
    TAILQ_INIT(&loop->starved);
    TAILQ_INIT(&loop->reviews);
    const char *step;
    if (open_loop(loop, &step)) return loop;
    (void)snprintf(error, error_size, "%s: %s", step, strerror(errno));
    release(loop);
    return NULL;
}

static void turn_away(void *context, int descriptor, struct tls *tls) {
    (void)context;
    (void)tls;
    if (descriptor >= 0) close(descriptor);
}

static void forget(void *owner) {
    (void)owner;
}

static bool is_in_use(const struct loop *loop) {
    for (const struct listener *listener = loop->listeners; listener; listener = listener->next)
        if (listener->armed) return true;
    return !LIST_EMPTY(&loop->connections);
}

void loop_free(struct loop *loop) {
    loop->handlers = (struct loop_handlers){.accepted = turn_away, .closed = forget};
    for (struct listener *listener = loop->listeners; listener; listener = listener->next)
        if (listener->descriptor >= 0) loop_unlisten(loop, listener->descriptor);
    for (struct connection *connection = LIST_FIRST(&loop->connections); connection;
         connection = LIST_NEXT(connection, link))
        connection_abort(connection);
    /* The kernel must be done with the buffers before they go. The first wait also starts the
     * sends that the caller's last flush prepared. */
    while (is_in_use(loop)) {
        loop_wait(loop, -1);
        loop_dispatch(loop);
        loop_flush(loop);
    }
    loop->backend->close(loop);
    release(loop);
}

void loop_listen(struct loop *loop, int descriptor, struct tls *tls) {
    struct listener *listener = loop->listeners;
    while (listener && (listener->descriptor >= 0 || listener->armed)) listener = listener->next;
    if (!listener) {
        listener = memory_reallocate_uncounted(NULL, sizeof *listener);
        listener->next = loop->listeners;
        loop->listeners = listener;
    }
    *listener = (struct listener){.next = listener->next, .tls = tls, .descriptor = descriptor};
    loop->backend->watch_listener(loop, listener);
}

void loop_unlisten(struct loop *loop, int descriptor) {
    for (struct listener *listener = loop->listeners; listener; listener = listener->next) {
        if (listener->descriptor != descriptor) continue;
        listener->resting = true;
        loop->backend->watch_listener(loop, listener);
        listener->descriptor = -1;
    }
}

void listener_rest(struct loop *loop, struct listener *listener) {
    listener->resting = true;
    loop->backend->watch_listener(loop, listener);
    if (!loop->accept_time) loop->accept_time = clock_steady() + ACCEPT_RETRY_MILLISECONDS;
}

void listener_accepted(struct loop *loop, struct listener *listener, int result) {
    if (result < 0) {
        bool harmless = result == -EAGAIN || result == -EINTR || result == -ECONNABORTED;
        if (harmless || !listener_is_active(listener)) return;
        /* The cause, usually a lack of descriptors, will last: trying again now would spin. */
        listener_rest(loop, listener);
    }
    loop->handlers.accepted(loop->context, result, listener->tls);
}

static void resume_accepting(struct loop *loop) {
    loop->accept_time = 0;
    for (struct listener *listener = loop->listeners; listener; listener = listener->next) {
        if (listener->descriptor < 0) continue;
        listener->resting = false;
        loop->backend->watch_listener(loop, listener);
    }
}

static int shorten(int timeout, int64_t deadline) {
    if (LIKELY(deadline == 0)) return timeout;
    int64_t left = deadline - clock_steady();
    if (left <= 0) return 0;
    return timeout >= 0 && timeout < left ? timeout : (int)left;
}

static bool has_work(struct loop *loop) {
    return loop->hurried || !STAILQ_EMPTY(&loop->marked) || !STAILQ_EMPTY(&loop->gone) ||
           (!TAILQ_EMPTY(&loop->starved) && loop->backend->supply(loop) > 0);
}

void loop_wait(struct loop *loop, int timeout) {
    timeout = has_work(loop) ? 0 : shorten(shorten(timeout, loop->review_time), loop->accept_time);
    loop->hurried = false;
    loop->backend->wait(loop, timeout);
}

void loop_dispatch(struct loop *loop) {
    loop->backend->dispatch(loop);
    if (UNLIKELY(loop->review_time || loop->accept_time)) {
        int64_t now = clock_steady();
        connections_review(loop, now);
        if (loop->accept_time && loop->accept_time <= now) resume_accepting(loop);
    }
    connections_report_gone(loop);
}

void loop_flush(struct loop *loop) {
    connections_flush(loop);
}

bool loop_trim(struct loop *loop, unsigned *cursor) {
    output_pool_free(&loop->blocks);
    return chunk_pool_trim(&loop->chunks, cursor);
}

void loop_wake(struct loop *loop) {
    CHECK(eventfd_write(loop->wake_descriptor, 1) == 0);
}
