#include "server/data.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cluster/replication/replication.h"
#include "core/base/clock.h"
#include "persist/aof/aof.h"
#include "persist/load.h"
#include "persist/saver.h"
#include "server/daemon.h"
#include "server/log.h"
#include "server/metrics.h"
#include "server/process.h"
#include "shards/blocking.h"
#include "shards/busy.h"
#include "shards/thread.h"

/* How the loading thread tells the main one that it is done. */
#define LOADED_SIGNAL SIGRTMAX

struct data {
    struct load_source dump; /* first, so that its callbacks find the rest */
    int descriptor;          /* of the dump; -1 while it is not open */
    struct buffer path;

    struct server *server;
    pthread_t main_thread, thread;
    pthread_mutex_t lock; /* for starting and joining the thread */
    bool has_thread, uses_aof;
    /* Whoever sets it decides how the first load ends: its thread, which then opens the gate, or
     * the main one, which was told to stop. It is sequentially consistent. */
    atomic_bool is_decided;

    /* These belong to the hub. */
    bool is_reloading;
    uint64_t reloads; /* that have begun */
    struct data_reload reload;

    struct buffer error; /* empty unless the last load failed */
};

static ssize_t read_dump(struct load_source *source, void *target, size_t size) {
    return read(((struct data *)source)->descriptor, target, size);
}

/* Only at the start: afterwards a dump is no longer the server's place in a stream. */
static void note_aux_field(struct load_source *source, struct bytes name, struct bytes value) {
    struct replication *replication = ((struct data *)source)->server->replication;
    replication_note_aux(replication, name, value);
    source->keeps_expired_keys = replication_can_resume(replication) || source->keeps_expired_keys;
}

struct data *data_create(struct server *server) {
    struct data *data = memory_allocate(sizeof *data);
    *data = (struct data){{read_dump, note_aux_field},
                          .descriptor = -1,
                          .server = server,
                          .main_thread = pthread_self(),
                          .lock = PTHREAD_MUTEX_INITIALIZER};
    server->loader = loader_create(server->reactors);
    return data;
}

static void join_thread(struct data *data) {
    pthread_mutex_lock(&data->lock);
    bool has_thread = data->has_thread;
    pthread_t thread = data->thread;
    data->has_thread = false;
    pthread_mutex_unlock(&data->lock);
    if (has_thread) pthread_join(thread, NULL);
}

void data_stop(struct data *data) {
    loader_cancel(data->server->loader);
    busy_stop_all(data->server->engine);
    join_thread(data);
}

void data_free(struct data *data) {
    loader_free(data->server->loader);
    buffer_free(&data->path);
    buffer_free(&data->error);
    memory_free(data);
}

/* Returns its size, or -1 with errno set and the cause in `error`. */
static int64_t open_dump(struct data *data) {
    struct stat status;
    data->descriptor = open(data->path.data, O_RDONLY | O_CLOEXEC);
    if (data->descriptor >= 0) {
        (void)posix_fadvise(data->descriptor, 0, 0, POSIX_FADV_SEQUENTIAL);
        return fstat(data->descriptor, &status) == 0 ? status.st_size : 0;
    }
    int cause = errno;
    buffer_format(&data->error, "%s cannot be opened: %s", data->path.data, strerrordesc_np(cause));
    errno = cause;
    return -1;
}

static bool load_dump(struct data *data) {
    struct buffer cause = {0};
    bool is_loaded = load_rdb(data->server->loader, &data->dump, &cause);
    if (!is_loaded) buffer_format(&data->error, "%s: %s", data->path.data, cause.data);
    buffer_free(&cause);
    buffer_free(&data->dump.rest);
    close(data->descriptor);
    data->descriptor = -1;
    return is_loaded;
}

/* Commands that were replayed are not clients' work. */
static void forget_replay(void *server, struct call *call) {
    (void)call;
    server_reset_statistics(server);
}

/* After a failure the gate stays closed, so that nobody sees or saves a part of the data. */
static void *load_first(void *context) {
    struct data *data = context;
    struct loader *loader = data->server->loader;
    int64_t began = clock_unix_microseconds();
    bool is_loaded = (data->descriptor < 0 || load_dump(data)) &&
                     (!data->uses_aof || aof_load(data->server->aof, loader, &data->error));
    if (is_loaded && !atomic_exchange(&data->is_decided, true)) {
        data->dump.aux = NULL;
        data->dump.keeps_expired_keys = false;
        if (data->uses_aof) task_run(data->server->engine, forget_replay, data->server);
        replication_prepare(data->server->replication);
        struct load_status status = loader_end(loader);
        log_write(LOG_LEVEL_NOTICE,
                  "DB loaded from disk: %.3f seconds, %" PRIu64 " keys, and %" PRIu64
                  " that had expired",
                  (double)(clock_unix_microseconds() - began) / 1e6, status.keys_loaded,
                  status.keys_expired);
    }
    pthread_kill(data->main_thread, LOADED_SIGNAL);
    return NULL;
}

static bool start_thread(struct data *data, void *(*run)(void *data)) {
    pthread_mutex_lock(&data->lock);
    if (data->has_thread) pthread_join(data->thread, NULL);
    int failure = loader_is_cancelled(data->server->loader)
                      ? ECANCELED
                      : thread_start(&data->thread, "loader", run, data);
    data->has_thread = !failure;
    if (failure)
        buffer_format(&data->error, "there is no thread for loading: %s", strerrordesc_np(failure));
    pthread_mutex_unlock(&data->lock);
    return !failure;
}

static enum data_outcome give_up(const struct data *data) {
    log_write(LOG_LEVEL_WARNING, "Cannot start: %s", data->error.data);
    return DATA_FAILED;
}

static void start_listening(struct server *server) {
    listeners_start(&server->listeners, server->reactors);
    metrics_start(server->metrics);
    daemon_release();
}

/* Clients may have written already, so the signal is left for the main thread's next wait, which
 * saves. */
static void pass_on(int received) {
    sigset_t loaded;
    sigemptyset(&loaded);
    sigaddset(&loaded, LOADED_SIGNAL);
    CHECK(sigwait(&loaded, &(int){0}) == 0);
    CHECK(raise(received) == 0);
}

/* With the gate closed. */
static enum data_outcome load_while_listening(struct data *data, void *(*load)(void *data),
                                              const sigset_t *signals) {
    sigset_t awaited = *signals;
    sigaddset(&awaited, LOADED_SIGNAL);
    pthread_sigmask(SIG_BLOCK, &awaited, NULL);
    start_listening(data->server);
    if (!start_thread(data, load)) return give_up(data);
    int received;
    do {
        CHECK(sigwait(&awaited, &received) == 0);
    } while (received == SIGHUP);
    if (atomic_exchange(&data->is_decided, true)) {
        if (received != LOADED_SIGNAL) pass_on(received);
        return DATA_LOADED;
    }
    if (received != LOADED_SIGNAL) {
        log_write(LOG_LEVEL_NOTICE, "Told to stop while loading, so nothing is saved");
        return DATA_INTERRUPTED;
    }
    join_thread(data);
    return give_up(data);
}

enum data_outcome data_load_at_start(struct data *data, const sigset_t *signals) {
    struct server *server = data->server;
    data->uses_aof = server->config.appendonly;
    uint64_t size = 0;
    enum aof_contents contents =
        data->uses_aof ? aof_open(server->aof, &size, &data->error) : AOF_HOLDS_NOTHING;
    if (contents == AOF_IS_UNUSABLE) return give_up(data);
    buffer_format(&data->path, "%s", server->config.dbfilename);
    if (contents == AOF_HOLDS_DATA) {
        log_write(LOG_LEVEL_NOTICE, "Loading the append-only file, of %" PRIu64 " bytes", size);
    } else {
        int64_t dump_size = open_dump(data);
        if (dump_size < 0 && errno != ENOENT) return give_up(data);
        data->error.length = 0;
        if (dump_size >= 0) {
            size = (uint64_t)dump_size;
            log_write(LOG_LEVEL_NOTICE, "Loading %s, of %" PRIu64 " bytes", data->path.data, size);
        } else if (!data->uses_aof) {
            data->dump.aux = NULL;
            replication_prepare(server->replication);
            start_listening(server);
            return DATA_LOADED;
        }
    }
    loader_begin(server->loader, size, false);
    return load_while_listening(data, load_first, signals);
}

static void end_reload(void *context, struct call *call) {
    struct data *data = context;
    data->is_reloading = false;
    if (!data->reload.is_from_aof) aof_end_replacement(data->server->aof);
    blocking_poke(execution_of(call));
}

static void prepare_reload(void *context, struct call *call) {
    struct data *data = context;
    aof_begin_replacement(data->server->aof);
    data->path.length = 0;
    buffer_format(&data->path, "%s", call->config->dbfilename);
    if (data->reload.saves && !saver_save_now(data->server->saver, call))
        buffer_format(&data->error, "it could not be saved first; see the log");
}

/* The gate closes before the dump is saved, or the writes in between would be lost. */
static void *reload_dump(void *context) {
    struct data *data = context;
    struct loader *loader = data->server->loader;
    loader_begin(loader, 0, false);
    task_run(data->server->engine, prepare_reload, data);
    int64_t size = data->error.length ? -1 : open_dump(data);
    if (size >= 0) {
        loader_begin(loader, (uint64_t)size, data->reload.empties);
        load_dump(data);
    }
    if (data->error.length) log_write(LOG_LEVEL_WARNING, "Cannot reload: %s", data->error.data);
    /* A server that is stopping must not save a part of the data. */
    if (!loader_is_cancelled(loader)) loader_end(loader);
    task_run(data->server->engine, end_reload, data);
    return NULL;
}

/* After a failure the data is only a part of the files, so the server stops without saving. */
static void *reload_aof(void *context) {
    struct data *data = context;
    struct server *server = data->server;
    uint64_t size;
    loader_begin(server->loader, 0, false);
    aof_unload(server->aof);
    if (aof_open(server->aof, &size, &data->error) != AOF_IS_UNUSABLE) {
        loader_begin(server->loader, size, true);
        aof_load(server->aof, server->loader, &data->error);
    }
    if (data->error.length) {
        log_write(LOG_LEVEL_WARNING, "Cannot reload, so shutting down: %s", data->error.data);
        kill(getpid(), SHUTDOWN_SIGNAL);
        return NULL;
    }
    loader_end(server->loader);
    task_run(server->engine, end_reload, data);
    return NULL;
}

uint64_t data_reload(struct data *data, struct call *call, struct data_reload reload) {
    if (data->is_reloading || loader_status(data->server->loader).is_loading) {
        reply_error(call->reply, LOAD_ERROR);
        return 0;
    }
    data->reload = reload;
    data->error.length = 0;
    data->dump.replaces_keys = reload.merges;
    data->is_reloading = start_thread(data, reload.is_from_aof ? reload_aof : reload_dump);
    if (data->is_reloading) return ++data->reloads;
    reply_error(call->reply, "ERR %s", data->error.data);
    return 0;
}

bool data_reply_to_reload(const struct data *data, uint64_t number, struct reply *reply) {
    CHECK(number == data->reloads); /* whoever waited for an earlier one was answered at its end */
    if (data->is_reloading) return false;
    if (data->error.length)
        reply_error(reply, "ERR Error trying to load the RDB dump: %s", data->error.data);
    else
        reply_ok(reply);
    return true;
}

void data_put_info(const struct data *data, struct info *info) {
    struct load_status status = loader_status(data->server->loader);
    info_put(info, "loading", status.is_loading);
    info_put(info, "async_loading", 0);
    info_put(info, "rdb_last_load_keys_expired", (int64_t)status.keys_expired);
    info_put(info, "rdb_last_load_keys_loaded", (int64_t)status.keys_loaded);
    if (!status.is_loading) return;
    double done = (double)status.loaded_bytes, total = (double)status.total_bytes;
    double seconds = (double)(info->now - status.started_at) / 1000;
    info_put(info, "loading_start_time", status.started_at / 1000);
    info_put(info, "loading_total_bytes", (int64_t)status.total_bytes);
    info_put(info, "loading_loaded_bytes", (int64_t)status.loaded_bytes);
    info_put_ratio(info, "loading_loaded_perc", total > 0 ? 100 * done / total : 0, "");
    info_put(info, "loading_eta_seconds",
             done > 0 && total > done ? (int64_t)(seconds * (total - done) / done) : 1);
}
