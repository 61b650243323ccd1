/* Starting, configuring and stopping. */
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/random.h>
#include <time.h>
#include <unistd.h>

#include "cluster/replication/link.h"
#include "core/base/clock.h"
#include "core/base/integer.h"
#include "shards/thread.h"

void replication_random_id(char id[REPLICATION_ID_LENGTH + 1]) {
    CHECK(getrandom(id, REPLICATION_ID_LENGTH, 0) == REPLICATION_ID_LENGTH);
    for (size_t i = 0; i < REPLICATION_ID_LENGTH; i++) id[i] = "0123456789abcdef"[id[i] & 15];
    id[REPLICATION_ID_LENGTH] = '\0';
}

void settings_copy(struct settings *copy, const struct settings *settings) {
    *copy = *settings;
    char **texts[] = {&copy->user, &copy->password, &copy->address, &copy->source_address,
                      &copy->dump_name};
    for (size_t i = 0; i < COUNT_OF(texts); i++) *texts[i] = memory_copy_text(*texts[i]);
}

void settings_free(struct settings *settings) {
    free(settings->user);
    free(settings->password);
    free(settings->address);
    free(settings->source_address);
    free(settings->dump_name);
}

static int64_t milliseconds(int64_t seconds) {
    return seconds < INT32_MAX ? seconds * 1000 : (int64_t)INT32_MAX * 1000;
}

static void read_settings(struct replication *replication) {
    enum { SMALLEST_BACKLOG = 16 * 1024 };
    const struct config *config = replication->setup.config;
    int64_t port = config->tls_replication && config->tls_port ? config->tls_port : config->port;
    struct settings settings = {
        .timeout = milliseconds(config->repl_timeout),
        .ping_period = milliseconds(config->repl_ping_replica_period),
        .backlog_ttl = milliseconds(config->repl_backlog_ttl),
        .diskless_delay = milliseconds(config->repl_diskless_sync_delay),
        .shutdown_timeout = milliseconds(config->shutdown_timeout),
        .max_lag = milliseconds(config->min_replicas_max_lag),
        .backlog_size = config->repl_backlog_size > SMALLEST_BACKLOG
                            ? (uint64_t)config->repl_backlog_size
                            : SMALLEST_BACKLOG,
        .diskless_replicas = (size_t)config->repl_diskless_sync_max_replicas,
        .min_replicas = config->min_replicas_max_lag ? (size_t)config->min_replicas_to_write : 0,
        .limit = config->client_output_buffer_limit.of[CLIENT_CLASS_REPLICA],
        .is_diskless = config->repl_diskless_sync,
        .delays_packets = config->repl_disable_tcp_nodelay,
        .checks_sums = config->rdbchecksum,
        .keeps_dump = !config->rdb_del_sync_files || config->save.count || config->appendonly,
        .panics = config->propagation_error_behavior != 0,
        .uses_tls = config->tls_replication,
        .diskless_load = config->repl_diskless_load,
        .keepalive = (int)config->tcp_keepalive,
        .port = (int)(config->replica_announce_port ? config->replica_announce_port : port),
        .databases = config->databases,
        .user = config->masteruser,
        .password = config->masterauth,
        .address = config->replica_announce_ip,
        .source_address = config->bind_source_addr,
        .dump_name = config->dbfilename,
    };
    settings_free(&replication->settings);
    settings_copy(&replication->settings, &settings);
}

struct replication *replication_create(const struct replication_setup *setup) {
    struct replication *replication = memory_allocate_zeroed(sizeof *replication);
    replication->setup = *setup;
    replication->engine = reactors_engine(setup->reactors);
    pthread_mutex_init(&replication->lock, NULL);
    pthread_cond_init(&replication->session_gone, NULL);
    link_init(&replication->replicas);
    replication->review.task.run = role_review;
    replication->review.replication = replication;
    replication->sender_wake = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    replication->link_wake = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    CHECK(replication->sender_wake >= 0 && replication->link_wake >= 0);
    history_begin(replication);
    replication->has_history = false;
    replication->master = setup->config->replicaof;
    replication->link_state = replication_is_replica(replication) ? LINK_CONNECT : LINK_NONE;
    replication->saved.offset = -1;
    read_settings(replication);
    replica_commands_serve_aof(replication);
    return replication;
}

void replication_note_aux(struct replication *replication, struct bytes name, struct bytes value) {
    if (bytes_is(name, "repl-id") && value.length == REPLICATION_ID_LENGTH) {
        memcpy(replication->saved.id, value.data, value.length);
        if (strspn(replication->saved.id, "0123456789abcdef") != value.length)
            replication->saved.id[0] = '\0';
    }
    if (bytes_is(name, "repl-offset")) (void)integer_parse(value, &replication->saved.offset);
    if (bytes_is(name, "repl-stream-db")) (void)integer_parse(value, &replication->saved.database);
}

bool replication_can_resume(const struct replication *replication) {
    return replication->saved.id[0] && replication->saved.offset >= 0 &&
           replication->saved.offset < INT64_MAX / 2 && replication->saved.database >= 0 &&
           replication->saved.database < replication->settings.databases;
}

/* A master goes on under a new id, as it may have written more after the dump before it stopped. */
static void resume_history(struct replication *replication) {
    char id[REPLICATION_ID_LENGTH + 1];
    replication->settled = (uint64_t)replication->saved.offset;
    history_begin(replication);
    memcpy(id, replication->id, sizeof id);
    memcpy(replication->id, replication->saved.id, sizeof id);
    if (replication_is_replica(replication))
        replication->database = (int)replication->saved.database;
    else
        history_rename(replication, id);
    replication->alone_since = clock_steady();
}

/* The gate is still closed, so no write is on its way without its effects. */
static void prepare(void *context, struct call *call) {
    (void)call;
    struct replication *replication = context;
    replication_lock(replication);
    if (replication_can_resume(replication)) resume_history(replication);
    if (replication->has_history || replication_is_replica(replication))
        history_prepare(replication);
    role_update_gate(replication);
    replication_unlock(replication);
}

void replication_prepare(struct replication *replication) {
    task_run(replication->engine, prepare, replication);
}

void replication_start(struct replication *replication) {
    CHECK(thread_start(&replication->sender, "to-replicas", sender_run, replication) == 0);
    CHECK(thread_start(&replication->link_thread, "from-master", link_run, replication) == 0);
    replication->has_started = true;
}

void replication_configure(struct replication *replication) {
    replication_lock(replication);
    read_settings(replication);
    role_update_gate(replication);
    sender_wake(replication);
    replication_unlock(replication);
}

void replication_write_aux(struct replication *replication, struct call *call, struct buffer *aux) {
    replication_lock(replication);
    history_catch_up(replication, call);
    history_ask_for_acknowledgements(replication);
    if (replication->has_history) history_write_aux(replication, aux);
    replication->is_sealed = true;
    replication_unlock(replication);
}

struct replication_statistics replication_statistics(struct replication *replication, bool resets) {
    replication_lock(replication);
    if (resets) replication->statistics = (struct replication_statistics){0};
    struct replication_statistics statistics = replication->statistics;
    statistics.memory = backlog_memory(&replication->backlog);
    replication_unlock(replication);
    return statistics;
}

/* A signal that asks for no save has not closed the gate. */
static void refuse_writes(struct task *task, struct call *call) {
    struct replication *replication = ((struct replication_task *)task)->replication;
    replication_lock(replication);
    gate_set(&replication->engine->gate, GATE_STOPPING, "ERR The server is shutting down");
    history_catch_up(replication, call);
    history_ask_for_acknowledgements(replication);
    replication->takes_no_writes = true;
    replication_unlock(replication);
}

/* It does not wait for the task beyond its time, as a script may be holding the shards. */
static void linger(struct replication *replication) {
    if (link_is_alone(&replication->replicas)) return;
    replication->closing.task.run = refuse_writes;
    replication->closing.replication = replication;
    task_post(replication->engine, &replication->closing.task);
    int64_t end = clock_steady() + replication->settings.shutdown_timeout;
    while (!replication->takes_no_writes || !sender_is_done(replication)) {
        if (clock_steady() >= end) {
            REPLICATION_LOG(replication, WARNING, "A replica still lags after shutdown-timeout");
            return;
        }
        replication_unlock(replication);
        usleep(2000);
        replication_lock(replication);
    }
}

void replication_stop(struct replication *replication, bool lingers) {
    if (!replication->has_started) return;
    replication_lock(replication);
    if (lingers) linger(replication);
    replication->is_stopping = true;
    atomic_fetch_add(&replication->generation, 1);
    CHECK(eventfd_write(replication->link_wake, 1) == 0);
    sender_drop_all(replication, "this server is stopping");
    sender_wake(replication);
    replication_unlock(replication);
    loader_cancel(replication->setup.loader);
    pthread_join(replication->link_thread, NULL);
    pthread_join(replication->sender, NULL);
}

void replication_free(struct replication *replication) {
    close(replication->sender_wake);
    close(replication->link_wake);
    backlog_reset(&replication->backlog, 0);
    effect_merger_free(&replication->merger);
    buffer_free(&replication->laggards);
    buffer_free(&replication->switches);
    settings_free(&replication->settings);
    memory_free(replication);
}
