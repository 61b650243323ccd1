/* The detector's thread sleeps until the earliest deadline that is still ahead, or for ever if
 * there is none. A deadline stays in place after its turn, so a busy reactor wakes the thread once
 * in each threshold, and an idle one never.
 *
 * A reactor stores `deadline` and then loads `next_look`; the thread stores `next_look` and then
 * loads `deadline`. These are sequentially consistent, so one of them sees the other. The rest only
 * end up in a line of the log, and are relaxed. */
#include "shards/stall.h"

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>

#include "core/base/clock.h"
#include "core/base/stopwatch.h"
#include "shards/session.h"
#include "shards/thread.h"

#define QUIET_PERIOD ((uint64_t)10000 * MILLISECOND) /* after a line about a reactor */

enum { SHOWN_ARGUMENT = 64 };

struct stall_detector {
    _Atomic uint64_t next_look;
    atomic_bool is_stopping;
    sem_t wake;
    pthread_t thread;
    struct engine *engine;
    struct report {
        uint64_t deadline, quiet_until;
    } reports[]; /* the thread's own: the latest about each reactor */
};

/* Returns when to look at this reactor again, or UINT64_MAX. */
static uint64_t look_at(struct origin *origin, struct report *report, uint64_t now) {
    struct pulse *pulse = &origin->pulse;
    uint64_t deadline = atomic_load(&pulse->deadline);
    if (deadline > now) return deadline;
    const char *doing = atomic_load_explicit(&pulse->doing, memory_order_relaxed);
    uint64_t began = atomic_load_explicit(&pulse->began, memory_order_relaxed);
    bool is_over = !began || began >= deadline;
    if (is_over || deadline == report->deadline) return UINT64_MAX;
    atomic_store_explicit(&pulse->sighting, doing, memory_order_relaxed);
    if (now < report->quiet_until) return report->quiet_until;
    *report = (struct report){deadline, now + QUIET_PERIOD};
    origin->engine->host.log(LOG_LEVEL_WARNING,
                             "Reactor %u has been held for %" PRIu64 " ms, and is still in %s",
                             origin->index, (now - began) / MILLISECOND, doing);
    return UINT64_MAX;
}

static uint64_t look(struct stall_detector *detector, uint64_t now) {
    uint64_t next = UINT64_MAX;
    for (unsigned i = 0; i < detector->engine->shard_count; i++) {
        uint64_t time = look_at(&detector->engine->origins[i], &detector->reports[i], now);
        if (time < next) next = time;
    }
    return next;
}

static void rest(struct stall_detector *detector, uint64_t nanoseconds) {
    int64_t end = clock_read_microseconds(CLOCK_MONOTONIC) + (int64_t)(nanoseconds / 1000) + 1;
    sem_clockwait(&detector->wake, CLOCK_MONOTONIC,
                  &(struct timespec){end / 1000000, end % 1000000 * 1000});
}

static void *watch_reactors(void *context) {
    struct stall_detector *detector = context;
    while (!atomic_load(&detector->is_stopping)) {
        atomic_store(&detector->next_look, UINT64_MAX);
        uint64_t now = stopwatch_read(detector->engine->host.stopwatch);
        uint64_t next = look(detector, now);
        atomic_store(&detector->next_look, next);
        if (next == UINT64_MAX)
            sem_wait(&detector->wake);
        else
            rest(detector, next - now);
    }
    return NULL;
}

static void free_detector(struct stall_detector *detector) {
    sem_destroy(&detector->wake);
    memory_free(detector);
}

struct stall_detector *stall_detector_start(struct engine *engine) {
    struct stall_detector *detector =
        memory_allocate_zeroed(sizeof *detector + engine->shard_count * sizeof(struct report));
    detector->engine = engine;
    sem_init(&detector->wake, 0, 0);
    int failure = thread_start(&detector->thread, "stall-detector", watch_reactors, detector);
    if (!failure) return detector;
    free_detector(detector);
    errno = failure;
    return NULL;
}

void stall_detector_stop(struct stall_detector *detector) {
    if (!detector) return;
    atomic_store(&detector->is_stopping, true);
    sem_post(&detector->wake);
    pthread_join(detector->thread, NULL);
    free_detector(detector);
}

void stall_begin_turn(struct stall_detector *detector, struct origin *origin) {
    struct pulse *pulse = &origin->pulse;
    uint64_t now = stopwatch_read(origin->engine->host.stopwatch);
    uint64_t threshold = (uint64_t)origin->engine->config->stall_threshold * MILLISECOND;
    pulse->culprit_time = 0;
    stall_note(pulse, "its timers");
    atomic_store_explicit(&pulse->sighting, NULL, memory_order_relaxed);
    atomic_store_explicit(&pulse->began, now, memory_order_relaxed);
    atomic_store(&pulse->deadline, threshold ? now + threshold : 0);
    if (threshold && detector && UNLIKELY(now + threshold < atomic_load(&detector->next_look)) &&
        atomic_exchange(&detector->next_look, 0))
        sem_post(&detector->wake);
}

/* A quiet period does not hide a stall that is much worse than the one that began it. */
static void report_ended(struct origin *origin, uint64_t time, uint64_t now) {
    struct pulse *pulse = &origin->pulse;
    if (now - pulse->logged_at < QUIET_PERIOD && time < 2 * pulse->logged_time) {
        pulse->unlogged++;
        return;
    }
    const char *sighting = atomic_load_explicit(&pulse->sighting, memory_order_relaxed);
    struct buffer line = {0};
    buffer_format(&line, "Reactor %u was held for %" PRIu64 " ms", origin->index,
                  time / MILLISECOND);
    if (pulse->culprit_time)
        buffer_format(&line, ", %" PRIu64 " ms of it by %s", pulse->culprit_time / MILLISECOND,
                      pulse->culprit);
    else if (sighting)
        buffer_format(&line, ", and was found in %s", sighting);
    if (pulse->unlogged)
        buffer_format(&line, " (earlier stalls that were not logged: %" PRIu64 ")",
                      pulse->unlogged);
    origin->engine->host.log(LOG_LEVEL_WARNING, "%s", line.data);
    buffer_free(&line);
    pulse->logged_at = now;
    pulse->logged_time = time;
    pulse->unlogged = 0;
}

void stall_end_turn(struct origin *origin) {
    struct pulse *pulse = &origin->pulse;
    uint64_t now = stopwatch_read(origin->engine->host.stopwatch);
    uint64_t time =
        stopwatch_between(atomic_load_explicit(&pulse->began, memory_order_relaxed), now);
    uint64_t deadline = atomic_load_explicit(&pulse->deadline, memory_order_relaxed);
    atomic_store_explicit(&pulse->began, 0, memory_order_relaxed);
    origin->counters.eventloop_cycles++;
    if (LIKELY(now < deadline || !deadline)) return;
    origin->counters.reactor_stalls++;
    report_ended(origin, time, now);
}

/* Logs travel further than the data should, so only the first argument is shown: it is a key, a
 * pattern or a script, and hardly ever a value. */
void stall_blame(struct pulse *pulse, const struct call *call, uint64_t nanoseconds) {
    if (nanoseconds <= pulse->culprit_time) return;
    size_t first = strchr(call->command->name, '|') ? 2 : 1;
    struct buffer text = {0};
    buffer_format(&text, "%s", call->command->name);
    if (call->argc > first) {
        struct bytes shown = command_shown_argument(call->command, call->argv, call->argc, first);
        buffer_format(&text, " '%.*s%s'", BYTES_SHOWN(shown, SHOWN_ARGUMENT),
                      shown.length > SHOWN_ARGUMENT ? "..." : "");
    }
    if (call->argc > first + 1) buffer_format(&text, " and %zu more", call->argc - first - 1);
    (void)snprintf(pulse->culprit, sizeof pulse->culprit, "%s from client id=%" PRIu64 " addr=%s",
                   text.data, call->client->id, session_of(call->client)->peer);
    pulse->culprit_time = nanoseconds;
    buffer_free(&text);
}
