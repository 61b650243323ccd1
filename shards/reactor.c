#include <sched.h>
#include <stdio.h>
#include <time.h>

#include "core/base/clock.h"
#include "shards/busy.h"
#include "shards/origin.h"
#include "shards/reactor_private.h"
#include "shards/session.h"
#include "shards/thread.h"

/* Scripts count on this much, whatever `ulimit -s` says. */
enum { STACK_SIZE = 8 * 1024 * 1024 };

static int64_t host_clock(void *context) {
    (void)context;
    return clock_unix();
}

/* Threads that outlive the reactors call it too. In sequential consistency, either this sees the
 * end or the reactor sees the waker, and keeps its loop for it. */
static void host_wake(void *context, unsigned index) {
    struct reactors *group = context;
    struct reactor *reactor = &group->members[index];
    atomic_fetch_add(&reactor->wakers, 1);
    if (atomic_load(&group->phase) != PHASE_ENDING) loop_wake(reactor->loop);
    atomic_fetch_sub(&reactor->wakers, 1);
}

/* The caller holds every shard, so there is only one caller at a time, and a reactor in its turn
 * never waits for a shard: this cannot deadlock. */
static void host_hold_others(void *context, unsigned own) {
    struct reactors *group = context;
    pthread_mutex_unlock(&group->members[own].turn);
    pthread_mutex_lock(&group->turnstile);
    atomic_store(&group->is_holding, true);
    for (unsigned i = 0; i < group->count; i++) pthread_mutex_lock(&group->members[i].turn);
}

static void host_release_others(void *context, unsigned own) {
    struct reactors *group = context;
    for (unsigned i = 0; i < group->count; i++)
        if (i != own) pthread_mutex_unlock(&group->members[i].turn);
    atomic_store(&group->is_holding, false);
    pthread_mutex_unlock(&group->turnstile);
}

static void host_write(void *link, struct bytes data) {
    connection_write(link, data);
}

static void host_write_message(void *link, struct message *message) {
    connection_write_message(link, message);
}

static size_t host_unsent(void *link) {
    return connection_unsent(link);
}

static void host_pause(void *link, bool paused) {
    connection_pause(link, paused);
}

static void host_finish(void *link) {
    connection_finish(link);
}

static void host_abort(void *link) {
    connection_abort(link);
}

static void on_received(void *owner, struct chunk *chunk) {
    struct origin *origin = ((struct session *)owner)->origin;
    session_receive(owner, chunk);
    if (origin_is_ripe(origin))
        while (origin_step(origin)) {
        }
}

static void on_ended(void *owner) {
    session_end(owner);
}

static void on_closed(void *owner) {
    const struct origin *origin = ((struct session *)owner)->origin;
    struct reactors *group = origin->engine->host.context;
    if (!((struct session *)owner)->client.is_source)
        atomic_fetch_sub_explicit(&group->members[origin->index].connection_count, 1,
                                  memory_order_relaxed);
    session_closed(owner);
}

static void report(struct reactors *group) {
    pthread_mutex_lock(&group->lock);
    group->reported++;
    pthread_cond_broadcast(&group->changed);
    pthread_mutex_unlock(&group->lock);
}

static void await_reports(struct reactors *group, unsigned count) {
    pthread_mutex_lock(&group->lock);
    while (group->reported < count) pthread_cond_wait(&group->changed, &group->lock);
    group->reported = 0;
    pthread_mutex_unlock(&group->lock);
}

static void set_phase(struct reactors *group, enum phase phase) {
    pthread_mutex_lock(&group->lock);
    atomic_store(&group->phase, phase);
    pthread_cond_broadcast(&group->changed);
    pthread_mutex_unlock(&group->lock);
}

static void enter_turn(struct reactor *reactor) {
    struct reactors *group = reactor->group;
    if (UNLIKELY(atomic_load(&group->is_holding))) {
        pthread_mutex_lock(&group->turnstile);
        pthread_mutex_unlock(&group->turnstile);
    }
    pthread_mutex_lock(&reactor->turn);
}

/* Returns how long to wait for events. */
static int take_turn(struct reactor *reactor, bool is_draining) {
    struct origin *origin = reactor->origin;
    unsigned turns = atomic_load_explicit(&reactor->turns, memory_order_relaxed);
    atomic_store_explicit(&reactor->turns, turns + 1, memory_order_relaxed);
    origin->is_draining |= is_draining;
    origin_begin_turn(origin);
    if (origin->index == 0) acceptor_update_listeners(reactor);
    acceptor_take_arrivals(reactor);
    if (is_draining) {
        FOR_EACH_LINK (member, &origin->sessions)
            session_drop(LINK_OWNER(member, struct session, member));
    }
    origin->is_dispatching = true;
    stall_note(&origin->pulse, "the network");
    loop_dispatch(reactor->loop);
    origin->is_dispatching = false;
    while (origin_step(origin)) {
    }
    stall_note(&origin->pulse, "the network");
    loop_flush(reactor->loop);
    return origin_end_turn(origin);
}

static void host_take_turn(void *context, unsigned index) {
    struct reactor *reactor = &((struct reactors *)context)->members[index];
    pthread_mutex_unlock(&reactor->turn);
    loop_wait(reactor->loop, 0);
    enter_turn(reactor);
    take_turn(reactor, false);
    stall_note(&reactor->origin->pulse, "a busy script");
}

static void serve(struct reactor *reactor) {
    struct reactors *group = reactor->group;
    bool has_reported = false;
    for (int timeout = 0;;) {
        loop_wait(reactor->loop, timeout);
        enum phase phase = atomic_load(&group->phase);
        if (phase == PHASE_ENDING) return;
        enter_turn(reactor);
        stall_begin_turn(group->detector, reactor->origin);
        timeout = take_turn(reactor, phase == PHASE_DRAINING);
        if (UNLIKELY(reactor->origin->purge.stage) && purge_reactor(reactor->origin, reactor->loop))
            timeout = 0;
        stall_end_turn(reactor->origin);
        bool is_drained = phase == PHASE_DRAINING && origin_is_drained(reactor->origin);
        pthread_mutex_unlock(&reactor->turn);
        if (is_drained && !has_reported) report(group);
        has_reported |= is_drained;
    }
}

static void *run_reactor(void *context) {
    static const struct loop_handlers handlers = {acceptor_accepted, on_received, on_ended,
                                                  on_closed, acceptor_failed};
    struct reactor *reactor = context;
    struct reactors *group = reactor->group;
    group->prepare_thread();
    reactor->loop =
        loop_create(group->backend, &handlers, reactor, reactor->error, sizeof reactor->error);
    report(group);

    pthread_mutex_lock(&group->lock);
    while (atomic_load(&group->phase) == PHASE_STARTING)
        pthread_cond_wait(&group->changed, &group->lock);
    pthread_mutex_unlock(&group->lock);
    if (atomic_load(&group->phase) != PHASE_ENDING) serve(reactor);

    /* Until all have left their turns, one may still be waking another. */
    pthread_barrier_wait(&group->exit);
    while (atomic_load(&reactor->wakers)) sched_yield();
    if (reactor->loop) loop_free(reactor->loop);
    return NULL;
}

static void join_threads(struct reactors *group, unsigned count) {
    pthread_barrier_wait(&group->exit);
    for (unsigned i = 0; i < count; i++) pthread_join(group->members[i].thread, NULL);
    pthread_barrier_destroy(&group->exit);
}

/* Returns NULL, or why it failed. */
static const char *start_threads(struct reactors *group, enum loop_backend backend) {
    group->backend = backend;
    set_phase(group, PHASE_STARTING);
    const char *error = NULL;
    unsigned started = 0;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_SIZE);
    while (started < group->count && !error) {
        struct reactor *reactor = &group->members[started];
        char name[16];
        (void)snprintf(name, sizeof name, "reactor-%u", (uint8_t)started);
        int failure = thread_start_with(&reactor->thread, &attributes, name, run_reactor, reactor);
        if (failure) error = strerrordesc_np(failure);
        started += !failure;
    }
    pthread_attr_destroy(&attributes);
    pthread_barrier_init(&group->exit, NULL, started + 1);
    await_reports(group, started);
    for (unsigned i = 0; i < started && !error; i++)
        if (!group->members[i].loop) error = group->members[i].error;
    set_phase(group, error ? PHASE_ENDING : PHASE_SERVING);
    if (error) join_threads(group, started);
    return error;
}

static struct reactors *create_group(const struct reactors_setup *setup) {
    struct reactors *group = memory_allocate_zeroed(sizeof *group);
    group->count = (unsigned)setup->config->shards;
    group->prepare_thread = setup->prepare_thread;
    group->members = memory_allocate_lines(group->count * sizeof(struct reactor));
    pthread_mutex_init(&group->turnstile, NULL);
    pthread_mutex_init(&group->lock, NULL);
    pthread_cond_init(&group->changed, NULL);
    struct engine_host host = {
        .context = group,
        .clock = host_clock,
        .stopwatch = setup->stopwatch,
        .tidies_memory = true,
        .wake = host_wake,
        .hold_others = host_hold_others,
        .release_others = host_release_others,
        .log = setup->log,
        .take_turn = host_take_turn,
        .write = host_write,
        .write_message = host_write_message,
        .unsent = host_unsent,
        .pause = host_pause,
        .finish = host_finish,
        .abort = host_abort,
    };
    group->engine =
        engine_create(&host, setup->config, setup->commands, setup->server, setup->seed);
    for (unsigned i = 0; i < group->count; i++) {
        struct reactor *reactor = &group->members[i];
        reactor->group = group;
        reactor->origin = &group->engine->origins[i];
        pthread_mutex_init(&reactor->turn, NULL);
        ck_ring_init(&reactor->arrivals, REACTOR_ARRIVALS);
    }
    return group;
}

struct reactors *reactors_start(const struct reactors_setup *setup) {
    struct reactors *group = create_group(setup);
    group->detector = stall_detector_start(group->engine);
    if (!group->detector)
        setup->log(LOG_LEVEL_WARNING, "Stalls are logged only once they are over: no thread: %m");
    int wanted = setup->config->io_backend;
    const char *error =
        start_threads(group, wanted == IO_BACKEND_EPOLL ? LOOP_EPOLL : LOOP_IO_URING);
    if (error && wanted == IO_BACKEND_AUTO) {
        setup->log(LOG_LEVEL_NOTICE, "Using epoll, because io_uring is not available: %s", error);
        error = start_threads(group, LOOP_EPOLL);
    }
    if (!error) return group;
    setup->log(LOG_LEVEL_WARNING, "Cannot start %u reactors on %s: %s", group->count,
               reactors_backend(group), error);
    stall_detector_stop(group->detector);
    reactors_free(group);
    return NULL;
}

static void enter_phase(struct reactors *group, enum phase phase) {
    set_phase(group, phase);
    for (unsigned i = 0; i < group->count; i++) loop_wake(group->members[i].loop);
}

void reactors_stop(struct reactors *reactors) {
    busy_stop_all(reactors->engine);
    /* Between two of the acceptor's turns, so that no connection reaches a drained reactor. */
    pthread_mutex_lock(&reactors->members[0].turn);
    enter_phase(reactors, PHASE_DRAINING);
    pthread_mutex_unlock(&reactors->members[0].turn);
    await_reports(reactors, reactors->count);
    enter_phase(reactors, PHASE_ENDING);
    join_threads(reactors, reactors->count);
    stall_detector_stop(reactors->detector);
}

void reactors_free(struct reactors *reactors) {
    engine_free(reactors->engine);
    buffer_free(&reactors->listener_changes);
    memory_free(reactors->members);
    memory_free(reactors);
}

struct engine *reactors_engine(const struct reactors *reactors) {
    return reactors->engine;
}

int64_t reactors_cpu_microseconds(const struct reactors *reactors, unsigned index) {
    clockid_t clock;
    if (pthread_getcpuclockid(reactors->members[index].thread, &clock) != 0) return 0;
    return clock_read_microseconds(clock);
}

unsigned reactors_turns(const struct reactors *reactors, unsigned index) {
    return atomic_load_explicit(&reactors->members[index].turns, memory_order_relaxed);
}

const char *reactors_backend(const struct reactors *reactors) {
    return reactors->backend == LOOP_IO_URING ? "io_uring" : "epoll";
}
