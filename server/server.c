/* Starting, reconfiguring and stopping. */
#include "server/server.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "cluster/migration/migrator.h"
#include "cluster/node.h"
#include "cluster/replication/replication.h"
#include "core/base/clock.h"
#include "core/base/hash.h"
#include "persist/aof/aof.h"
#include "persist/dump_commands.h"
#include "persist/saver.h"
#include "server/access.h"
#include "server/crash.h"
#include "server/data.h"
#include "server/log.h"
#include "server/metrics.h"
#include "server/placement.h"
#include "server/process.h"
#include "server/service.h"
#include "server/supervisor.h"
#include "server/tls_options.h"
#include "shards/budget.h"
#include "shards/families.h"
#include "shards/origin.h"

/* Descriptors other than clients': listeners, files, two for each event loop, and two
 * generations of segments. */
static uint64_t reserved_descriptors(const struct config *config) {
    return 40 + 4 * (uint64_t)config->shards + metrics_descriptors(config);
}

/* How many clients the limit on descriptors allows, after raising it as far as needed. */
static int64_t possible_clients(const struct config *config) {
    uint64_t reserved = reserved_descriptors(config);
    uint64_t allowed = process_allow_descriptors((uint64_t)config->maxclients + reserved);
    if (allowed >= (uint64_t)config->maxclients + reserved) return config->maxclients;
    return allowed > reserved ? (int64_t)(allowed - reserved) : 0;
}

const char *server_apply_config(struct server *server, const struct config *previous,
                                bool reloads_tls, struct buffer *error) {
    const struct config *config = &server->config;
    if (config->appendonly != previous->appendonly &&
        server->engine->gate.errors[GATE_LOADING][0]) {
        buffer_format(error, "it cannot be changed while data is being loaded");
        return "appendonly";
    }
    if (server->node) {
        const char *culprit =
            node_check_config(config, previous, listeners_bind_differs(config, previous), error);
        if (culprit) return culprit;
    }
    /* A limit that was lowered from outside must not stand in the way of other options. */
    int64_t clients =
        config->maxclients == previous->maxclients ? config->maxclients : possible_clients(config);
    if (clients < config->maxclients) {
        buffer_format(error,
                      "The operating system is not able to handle the specified number of clients, "
                      "try with %" PRId64,
                      clients);
        return "maxclients";
    }
    if (!metrics_rebind(server->metrics, config, previous)) {
        buffer_format(error, "Failed to bind to specified addresses.");
        return "bind";
    }
    struct tls_credentials *credentials = NULL;
    const char *culprit = service_apply_config(server, config, previous, error);
    if (!culprit) culprit = tls_options_prepare(&credentials, config, previous, reloads_tls, error);
    if (!culprit)
        culprit = listeners_rebind(&server->listeners, server->reactors, config, previous, error);
    if (culprit) {
        tls_credentials_free(credentials);
        metrics_rebind(server->metrics, previous, config);
        service_undo_config(server, previous);
        return culprit;
    }
    tls_options_install(server, credentials);
    log_set_level(config->loglevel);
    aof_apply_config(server->aof);
    saver_reconfigure(server->saver);
    replication_configure(server->replication);
    if (server->node) bus_configure(node_bus(server->node), config);
    shutdown_reconfigure(&server->shutdown, config);
    /* Their timers depend on the settings. Eviction follows by itself, as every shard is lent. */
    engine_notify_all(server->engine);
    return NULL;
}

static bool fit_to_machine(struct config *config) {
    config->maxmemory = process_memory_share(config->maxmemory_setting);
    if (config->shards == 0) {
        unsigned cpus = process_cpu_count();
        config->shards = cpus < CONFIG_MAX_SHARDS ? cpus : CONFIG_MAX_SHARDS;
    }
    if (config->cluster_enabled) config->databases = 1;
    int64_t clients = possible_clients(config);
    if (clients == 0) {
        log_write(LOG_LEVEL_WARNING,
                  "Cannot start: the limit on open files (ulimit -n) must be above %" PRIu64,
                  reserved_descriptors(config));
        return false;
    }
    if (clients < config->maxclients)
        log_write(LOG_LEVEL_WARNING,
                  "maxclients is lowered from %" PRId64 " to %" PRId64
                  " by the limit on open files (ulimit -n)",
                  config->maxclients, clients);
    config->maxclients = clients;
    return true;
}

static bool write_pidfile(const char *path) {
    if (!path[0]) return false;
    FILE *file = fopen(path, "we");
    bool is_written = file && fprintf(file, "%d\n", getpid()) > 0;
    if (file && fclose(file) != 0) is_written = false;
    if (!is_written) log_write(LOG_LEVEL_WARNING, "Cannot write the pidfile %s: %m", path);
    return is_written;
}

/* clang-format off */
static const struct command_family *const families[] = {
    SHARDS_FAMILIES(FAMILY_ADDRESS)
    &acl_file_commands,
    &aof_commands,
    &cluster_commands,
    &config_commands,
    &debug_commands,
    &dump_commands,
    &function_dump_commands,
    &info_commands,
    &memory_report_commands,
    &migrate_commands,
    &module_commands,
    &replica_commands,
    &role_commands,
    &saver_commands,
    &shutdown_commands,
    &slot_commands,
};
/* clang-format on */

static bool prepare_commands(struct server *server, struct acl_users *users) {
    server->commands = command_table_create(families, COUNT_OF(families));
    struct buffer error = {0};
    bool is_valid = server_access_prepare(server, users, &error);
    if (!is_valid) log_complain("%s", error.data);
    buffer_free(&error);
    return is_valid;
}

bool server_check(struct server *server) {
    struct acl_users users = {0};
    bool is_valid = prepare_commands(server, &users);
    if (is_valid) puts("The configuration is valid.");
    acl_users_free(&users);
    command_table_free(server->commands);
    return is_valid;
}

static bool start_reactors(struct server *server) {
    struct stopwatch_mark mark = stopwatch_mark();
    struct {
        uint64_t hash, engine;
    } seeds;
    process_random_bytes(&seeds, sizeof seeds);
    hash_set_seed(seeds.hash);
    _Static_assert(sizeof server->run_id == REPLICATION_ID_LENGTH + 1, "they are made alike");
    replication_random_id(server->run_id);
    server->started_at = clock_unix();
    struct acl_users users = {0};
    if (!prepare_commands(server, &users)) return false;
    struct stopwatch stopwatch =
        process_has_steady_cycles() ? stopwatch_calibrate(mark) : (struct stopwatch){0};
    server->reactors = reactors_start(&(struct reactors_setup){&server->config, server->commands,
                                                               server, seeds.engine, log_write,
                                                               stopwatch, crash_prepare_thread});
    if (!server->reactors) {
        acl_users_free(&users);
        return false;
    }
    server->engine = reactors_engine(server->reactors);
    server_access_start(server, users);
    server->snapshots = snapshots_start(server->engine);
    snapshots_on_writing(server->snapshots, placement_enter_snapshot);
    server->saver = saver_create(server->engine, server->snapshots, server->commands);
    shutdown_init(&server->shutdown, &server->config);
    server->aof = aof_create(server->engine, server->snapshots);
    command_table_give_context(server->commands, &aof_commands, server->aof);
    server->migrator = migrator_create(server->engine, server->tls);
    command_table_give_context(server->commands, &migrate_commands, server->migrator);
    budget_settle(server->engine);
    server->startup_memory = budget_used(server->engine);
    return true;
}

static void add_replication_aux(void *replication, struct call *call, struct buffer *aux) {
    replication_write_aux(replication, call, aux);
}

static void create_replication(struct server *server) {
    server->replication = replication_create(&(struct replication_setup){
        server->reactors, server->snapshots, server->loader, &server->config, server->aof,
        server->tls, service_follow_role});
    command_table_give_context(server->commands, &replica_commands, server->replication);
    command_table_give_context(server->commands, &role_commands, server->replication);
    if (server->node) node_use_replication(server->node, server->replication);
    saver_add_shutdown_aux(server->saver, add_replication_aux, server->replication);
}

/* Returns false if cluster mode is on and cannot start. */
static bool create_node(struct server *server) {
    if (!server->config.cluster_enabled) return true;
    server->node = node_create(server->engine, &server->config, server->tls);
    command_table_give_context(server->commands, &cluster_commands, server->node);
    return server->node != NULL;
}

static void await_shutdown(struct server *server, int64_t port, const sigset_t *signals) {
    replication_start(server->replication);
    if (server->node) node_start(server->node);
    log_write(LOG_LEVEL_NOTICE,
              "Ready to accept connections: Shoal " SHOAL_VERSION ", port %" PRId64
              ", %u shards on %s",
              port, server->engine->shard_count, reactors_backend(server->reactors));
    saver_start(server->saver);
    supervisor_note_ready(server->supervisor);
    shutdown_await(&server->shutdown, server->engine, signals);
}

/* Returns false if the data could not be loaded. */
static bool serve(struct server *server, const sigset_t *signals) {
    const struct config *config = &server->config;
    char *pidfile = write_pidfile(config->pidfile) ? process_absolute_path(config->pidfile) : NULL;
    int64_t port = listeners_main_port(config); /* which clients may soon change */
    server->data = data_create(server);
    bool may_serve = create_node(server);
    create_replication(server);
    supervisor_start(server->supervisor, server);
    enum data_outcome outcome = may_serve ? data_load_at_start(server->data, signals) : DATA_FAILED;
    if (outcome == DATA_LOADED) await_shutdown(server, port, signals);
    supervisor_note_stopping(server->supervisor);
    metrics_stop(server->metrics);
    /* Before a busy script is stopped, or half of it might be saved. */
    saver_stop(server->saver);
    aof_stop(server->aof);
    if (outcome != DATA_LOADED) data_stop(server->data); /* its thread uses replication */
    replication_stop(server->replication, !atomic_load(&server->shutdown.is_hasty));
    if (server->node) bus_stop(node_bus(server->node));
    snapshots_stop(server->snapshots);
    data_stop(server->data);
    migrator_stop(server->migrator);
    supervisor_stop(server->supervisor);
    reactors_stop(server->reactors);
    aof_free(server->aof);
    if (pidfile) unlink(pidfile);
    free(pidfile);
#ifndef SHOAL_MIMALLOC
    /* Freeing every key would only delay the exit, but it lets a sanitizer find leaks. */
    snapshots_free(server->snapshots);
    reactors_free(server->reactors);
#endif
    if (server->node) node_free(server->node);
    migrator_free(server->migrator);
    replication_free(server->replication);
    saver_free(server->saver);
    data_free(server->data);
    if (outcome != DATA_FAILED) log_write(LOG_LEVEL_NOTICE, "Shoal is now ready to exit, bye bye");
    return outcome != DATA_FAILED;
}

bool server_run(struct server *server) {
    /* Blocked before any thread starts, so that only sigwait sees them. */
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGHUP);
    sigaddset(&signals, SHUTDOWN_SIGNAL);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    (void)signal(SIGPIPE, SIG_IGN);

    server->has_automatic_shards = server->config.shards == 0;
    if (!fit_to_machine(&server->config)) return false;
    struct buffer error = {0};
    server->tls = tls_create();
    if (!tls_options_start(server, &error) || !metrics_open(server, &error) ||
        !listeners_open(&server->listeners, &server->config, server->tls, &error)) {
        log_write(LOG_LEVEL_WARNING, "Cannot start: %s", error.data);
        buffer_free(&error);
        metrics_free(server->metrics);
        tls_free(server->tls);
        return false;
    }
    bool has_started = start_reactors(server) && serve(server, &signals);
    metrics_free(server->metrics);
    listeners_close(&server->listeners);
    tls_free(server->tls);
    command_table_free(server->commands);
    return has_started;
}
