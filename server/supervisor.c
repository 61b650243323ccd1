/* A thread looks at the server once a period, while there is a reason to. Time is only ever granted
 * for progress: bytes loaded, bytes saved, or a turn of every reactor. */
#include "server/supervisor.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "core/base/clock.h"
#include "core/config/option.h"
#include "persist/load.h"
#include "persist/snapshot.h"
#include "server/log.h"
#include "server/server.h"
#include "shards/thread.h"

/* In the order of the option's words. */
enum manager { MANAGER_UPSTART, MANAGER_SYSTEMD, MANAGER_AUTO, MANAGER_NONE };

enum stage { STAGE_STARTING, STAGE_SERVING, STAGE_STOPPING, STAGE_ENDED };

enum {
    MILLION = 1000000,
    LONGEST_PERIOD = MILLION, /* microseconds */
    EXTENSION = 60,           /* seconds that each sign of progress earns */
};

struct supervisor {
    struct task look_at_load; /* first */
    enum manager manager;
    uint64_t watchdog; /* microseconds; 0 without one */
    const struct server *server;
    pthread_t thread;

    /* For the rest. Messages are sent under it, so that an old status never follows a newer one. */
    pthread_mutex_t lock;
    pthread_cond_t changed;
    enum stage stage;
    bool is_saving, is_replica, has_complained;
    int64_t shutdown_timeout;
    uint64_t loaded_bytes, saved_bytes; /* when they were last looked at */
    unsigned turns[CONFIG_MAX_SHARDS];  /* when the watchdog was last fed */
};

PRINTF_LIKE(2) static void notify(struct supervisor *supervisor, const char *format, ...) {
    if (supervisor->manager != MANAGER_SYSTEMD) return;
    char message[256];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    int outcome = sd_notify(false, message);
    if (outcome < 0 && !supervisor->has_complained)
        log_write(LOG_LEVEL_WARNING, "Cannot notify systemd: %s", strerrordesc_np(-outcome));
    supervisor->has_complained = outcome < 0;
}

static void extend_timeout(struct supervisor *supervisor, int64_t seconds) {
    notify(supervisor, "EXTEND_TIMEOUT_USEC=%" PRId64, seconds * MILLION);
}

static void show_status(struct supervisor *supervisor) {
    if (supervisor->stage != STAGE_SERVING) return;
    notify(supervisor, "STATUS=%s",
           supervisor->is_saving    ? "Saving the data before stopping"
           : supervisor->is_replica ? "Ready to accept connections, as a replica"
                                    : "Ready to accept connections");
}

static void look_at_load(struct task *task, struct call *call) {
    (void)call;
    struct supervisor *supervisor = (struct supervisor *)task;
    struct load_status load = loader_status(supervisor->server->loader);
    pthread_mutex_lock(&supervisor->lock);
    if (supervisor->stage == STAGE_STARTING && load.loaded_bytes != supervisor->loaded_bytes) {
        notify(supervisor, "STATUS=Loading the data: %" PRIu64 " of %" PRIu64 " MB",
               load.loaded_bytes >> 20, load.total_bytes >> 20);
        extend_timeout(supervisor, EXTENSION);
    }
    supervisor->loaded_bytes = load.loaded_bytes;
    pthread_mutex_unlock(&supervisor->lock);
}

/* A save that holds the reactors stands in for them while it advances. */
static void feed_watchdog(struct supervisor *supervisor, bool has_saved_more) {
    const struct server *server = supervisor->server;
    unsigned count = server->engine->shard_count, turned = 0;
    for (unsigned i = 0; i < count; i++)
        turned += reactors_turns(server->reactors, i) != supervisor->turns[i];
    if (turned == count || has_saved_more) {
        notify(supervisor, "WATCHDOG=1");
        for (unsigned i = 0; i < count; i++)
            supervisor->turns[i] = reactors_turns(server->reactors, i);
    }
    /* An idle reactor takes no turns by itself. */
    engine_notify_all(server->engine);
}

/* systemd's watchdog runs only from READY to STOPPING, and feeding it would start it. */
static void look(struct supervisor *supervisor) {
    if (supervisor->stage == STAGE_STARTING)
        task_post(supervisor->server->engine, &supervisor->look_at_load);
    if (supervisor->stage != STAGE_SERVING) return;
    uint64_t saved_bytes = snapshots_written_now(supervisor->server->snapshots);
    bool has_saved_more = saved_bytes != supervisor->saved_bytes;
    supervisor->saved_bytes = saved_bytes;
    if (supervisor->watchdog) feed_watchdog(supervisor, has_saved_more);
    if (supervisor->is_saving && has_saved_more) extend_timeout(supervisor, EXTENSION);
}

static void *run(void *context) {
    struct supervisor *supervisor = context;
    int64_t period = LONGEST_PERIOD;
    if (supervisor->watchdog && supervisor->watchdog / 4 < LONGEST_PERIOD)
        period = (int64_t)supervisor->watchdog / 4;
    pthread_mutex_lock(&supervisor->lock);
    while (supervisor->stage != STAGE_ENDED) {
        look(supervisor);
        bool has_reason =
            supervisor->stage == STAGE_STARTING || supervisor->is_saving || supervisor->watchdog;
        thread_wait_until(&supervisor->changed, &supervisor->lock,
                          has_reason ? clock_steady() + (period + 999) / 1000 : INT64_MAX);
    }
    pthread_mutex_unlock(&supervisor->lock);
    return NULL;
}

static enum manager find_manager(enum manager wanted) {
    bool has_upstart = getenv("UPSTART_JOB"), has_systemd = getenv("NOTIFY_SOCKET");
    if (wanted == MANAGER_AUTO)
        return has_upstart ? MANAGER_UPSTART : has_systemd ? MANAGER_SYSTEMD : MANAGER_NONE;
    if (wanted == MANAGER_NONE || (wanted == MANAGER_UPSTART ? has_upstart : has_systemd))
        return wanted;
    log_write(LOG_LEVEL_WARNING, "'supervised' is ignored, because %s",
              wanted == MANAGER_UPSTART ? "UPSTART_JOB is not set"
                                        : "NOTIFY_SOCKET is not set; a unit needs Type=notify");
    return MANAGER_NONE;
}

struct supervisor *supervisor_create(const struct config *config) {
    struct supervisor *supervisor = memory_reallocate_uncounted(NULL, sizeof *supervisor);
    *supervisor = (struct supervisor){{look_at_load},
                                      find_manager(config->supervised),
                                      .lock = PTHREAD_MUTEX_INITIALIZER,
                                      .changed = PTHREAD_COND_INITIALIZER};
    if (sd_watchdog_enabled(false, &supervisor->watchdog) <= 0) supervisor->watchdog = 0;
    return supervisor;
}

void supervisor_free(struct supervisor *supervisor) {
    free(supervisor);
}

const char *supervisor_name(const struct supervisor *supervisor) {
    return option_table[OPTION_ID_supervised].choices[supervisor->manager];
}

bool supervisor_is_present(const struct supervisor *supervisor) {
    return supervisor->manager != MANAGER_NONE;
}

void supervisor_start(struct supervisor *supervisor, const struct server *server) {
    if (supervisor->manager != MANAGER_SYSTEMD) return;
    supervisor->server = server;
    notify(supervisor, "STATUS=Starting");
    CHECK(thread_start(&supervisor->thread, "supervisor", run, supervisor) == 0);
}

static void announce_change(struct supervisor *supervisor) {
    pthread_cond_signal(&supervisor->changed);
    pthread_mutex_unlock(&supervisor->lock);
}

void supervisor_note_ready(struct supervisor *supervisor) {
    /* Upstart's "expect stop" waits for this, and answers with SIGCONT. */
    if (supervisor->manager == MANAGER_UPSTART) kill(getpid(), SIGSTOP);
    pthread_mutex_lock(&supervisor->lock);
    supervisor->stage = STAGE_SERVING;
    show_status(supervisor);
    notify(supervisor, "READY=1");
    announce_change(supervisor);
}

/* Only now that there is no way back, as systemd kills a service that says so and goes on. */
void supervisor_note_stopping(struct supervisor *supervisor) {
    pthread_mutex_lock(&supervisor->lock);
    supervisor->stage = STAGE_STOPPING;
    notify(supervisor, "STOPPING=1\nSTATUS=Stopping");
    extend_timeout(supervisor, supervisor->shutdown_timeout + EXTENSION); /* for the replicas */
    announce_change(supervisor);
}

void supervisor_stop(struct supervisor *supervisor) {
    if (supervisor->manager != MANAGER_SYSTEMD) return;
    pthread_mutex_lock(&supervisor->lock);
    supervisor->stage = STAGE_ENDED;
    announce_change(supervisor);
    pthread_join(supervisor->thread, NULL);
}

void supervisor_reconfigure(struct supervisor *supervisor, const struct config *config) {
    pthread_mutex_lock(&supervisor->lock);
    supervisor->shutdown_timeout = config->shutdown_timeout;
    bool was_replica = supervisor->is_replica;
    supervisor->is_replica = config->replicaof.host[0];
    if (supervisor->is_replica != was_replica) show_status(supervisor);
    pthread_mutex_unlock(&supervisor->lock);
}

void supervisor_note_saving(struct supervisor *supervisor, bool is_saving) {
    pthread_mutex_lock(&supervisor->lock);
    bool was_saving = supervisor->is_saving;
    supervisor->is_saving = is_saving;
    if (is_saving != was_saving) show_status(supervisor);
    announce_change(supervisor);
}
