/* Admits new connections and spreads them over the reactors. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "net/socket.h"
#include "shards/origin.h"
#include "shards/reactor_private.h"
#include "shards/session.h"

struct arrival {
    /* ThreadSanitizer cannot see that a ck_ring orders memory, so this says it again. */
    atomic_int descriptor;
    uint64_t id;
    struct tls *tls; /* NULL on a plain port */
    struct socket_ends ends;
};

#ifdef __SANITIZE_THREAD__
/* Only the ring's own slots: races on what it carries are still reported. OpenSSL is not
 * instrumented, so its calls of libc are seen but the atomics that order them are not. */
const char *__tsan_default_suppressions(void);
const char *__tsan_default_suppressions(void) {
    return "race:ck_ring\ncalled_from_lib:libcrypto.so\ncalled_from_lib:libssl.so\n";
}
#endif

static struct session *open_session(struct reactor *reactor, struct arrival *arrival) {
    int descriptor = atomic_load_explicit(&arrival->descriptor, memory_order_acquire);
    struct session_address address = {descriptor, arrival->ends.is_unix, arrival->ends.peer,
                                      arrival->ends.local};
    struct session *session = session_open(reactor->origin, arrival->id, &address);
    if (arrival->tls) session->job_flags |= JOB_IS_SECURE;
    session->link = connection_open(reactor->loop, descriptor, arrival->tls, session);
    free(arrival);
    return session;
}

void acceptor_take_arrivals(struct reactor *reactor) {
    struct arrival *arrival;
    while (ck_ring_dequeue_spsc(&reactor->arrivals, reactor->arrival_slots, &arrival))
        open_session(reactor, arrival);
}

static unsigned connections_of(struct reactor *reactor) {
    return atomic_load_explicit(&reactor->connection_count, memory_order_relaxed);
}

static struct reactor *least_busy(struct reactors *group, int64_t *total) {
    struct reactor *least = group->members;
    *total = 0;
    for (unsigned i = 0; i < group->count; i++) {
        *total += connections_of(&group->members[i]);
        if (connections_of(&group->members[i]) < connections_of(least)) least = &group->members[i];
    }
    return least;
}

static const char *refusal(const struct engine *engine, const struct socket_ends *ends,
                           int64_t connected) {
    const struct config *config = engine->config;
    if (connected >= config->maxclients) return "-ERR max number of clients reached\r\n";
    if (ends->is_local || !access_is_protected(engine)) return NULL;
    return "-DENIED Redis is running in protected mode because protected mode is enabled and no "
           "password is set for the default user. In this mode connections are only accepted from "
           "the loopback interface. To accept others, set a password with 'requirepass', or, if "
           "the server cannot be reached from the internet, set 'protected-mode no'.\r\n";
}

void acceptor_accepted(void *context, int descriptor, struct tls *tls) {
    enum { COMPLAINT_PERIOD = 10000 /* milliseconds */ };
    struct reactor *reactor = context;
    struct reactors *group = reactor->group;
    const struct config *config = group->engine->config;
    if (descriptor < 0) {
        if (reactor->origin->now - group->last_complaint < COMPLAINT_PERIOD) return;
        group->last_complaint = reactor->origin->now;
        group->engine->host.log(LOG_LEVEL_WARNING, "Cannot accept a connection: %s",
                                strerrordesc_np(-descriptor));
        return;
    }
    if (atomic_load(&group->phase) != PHASE_SERVING) {
        close(descriptor);
        return;
    }
    struct arrival *arrival = memory_reallocate_uncounted(NULL, sizeof *arrival);
    socket_describe(descriptor, &arrival->ends);
    int64_t connected;
    struct reactor *target = least_busy(group, &connected);
    const char *message = refusal(group->engine, &arrival->ends, connected);
    if (message) {
        reactor->origin->counters.rejected_connections++;
        loop_refuse(reactor->loop, descriptor, tls, message);
        free(arrival);
        return;
    }
    if (!arrival->ends.is_unix) socket_tune(descriptor, (int)config->tcp_keepalive);
    arrival->id = ++group->last_client_id;
    arrival->tls = tls;
    atomic_store_explicit(&arrival->descriptor, descriptor, memory_order_release);
    if (ck_ring_size(&target->arrivals) + 1 >= REACTOR_ARRIVALS) target = reactor;
    atomic_fetch_add_explicit(&target->connection_count, 1, memory_order_relaxed);
    if (target == reactor) {
        open_session(reactor, arrival);
        return;
    }
    CHECK(ck_ring_enqueue_spsc(&target->arrivals, target->arrival_slots, arrival));
    origin_notify(target->origin);
}

/* As any stranger can cause it, it is not logged by default. */
void acceptor_failed(void *context, int descriptor, const char *cause) {
    const struct reactor *reactor = context;
    struct socket_ends ends;
    socket_describe(descriptor, &ends);
    reactor->group->engine->host.log(LOG_LEVEL_VERBOSE, "TLS with %s failed: %s", ends.peer, cause);
}

struct listener_change {
    int descriptor;
    enum { START_LISTENING, STOP_LISTENING, OPEN_FEED } kind;
    struct tls *tls;
};

static void change_listener(struct reactors *group, struct listener_change change) {
    pthread_mutex_lock(&group->lock);
    *(struct listener_change *)buffer_push(&group->listener_changes, sizeof change) = change;
    atomic_store(&group->has_listener_changes, true);
    pthread_mutex_unlock(&group->lock);
    origin_notify(group->members[0].origin);
}

void reactors_listen(struct reactors *reactors, int descriptor, struct tls *tls) {
    change_listener(reactors, (struct listener_change){descriptor, START_LISTENING, tls});
}

void reactors_unlisten(struct reactors *reactors, int descriptor) {
    change_listener(reactors, (struct listener_change){descriptor, STOP_LISTENING});
}

int reactors_open_feed(struct reactors *reactors) {
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0) return -errno;
    CHECK(fcntl(ends[1], F_SETFL, O_NONBLOCK) == 0);
    change_listener(reactors, (struct listener_change){ends[1], OPEN_FEED});
    return ends[0];
}

static void open_feed(struct reactor *reactor, int descriptor) {
    if (atomic_load(&reactor->group->phase) != PHASE_SERVING) {
        close(descriptor);
        return;
    }
    struct arrival *arrival = memory_reallocate_uncounted(NULL, sizeof *arrival);
    *arrival = (struct arrival){descriptor, ++reactor->group->last_client_id};
    session_make_source(open_session(reactor, arrival));
}

void acceptor_update_listeners(struct reactor *reactor) {
    struct reactors *group = reactor->group;
    if (!atomic_load(&group->has_listener_changes)) return;
    pthread_mutex_lock(&group->lock);
    const struct listener_change *changes = (const void *)group->listener_changes.data;
    for (size_t i = 0; i < group->listener_changes.length / sizeof *changes; i++) {
        if (changes[i].kind == OPEN_FEED) {
            open_feed(reactor, changes[i].descriptor);
        } else if (changes[i].kind == START_LISTENING) {
            loop_listen(reactor->loop, changes[i].descriptor, changes[i].tls);
        } else {
            loop_unlisten(reactor->loop, changes[i].descriptor);
            close(changes[i].descriptor);
        }
    }
    buffer_free(&group->listener_changes);
    atomic_store(&group->has_listener_changes, false);
    pthread_mutex_unlock(&group->lock);
}
