/* All of the bus that touches the disk: nodes.conf, and the log. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cluster/bus/runtime.h"
#include "core/base/clock.h"
#include "persist/file.h"

enum { FILE_MAX = 16 << 20, LOG_MAX = 1 << 20, RETRY_PERIOD = 1000 };

/* Every save puts a new file in place, so a lock counts only if the name still leads to it. */
static int open_locked(const char *path) {
    for (;;) {
        int descriptor = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0666);
        if (descriptor < 0) return -1;
        struct stat opened, named;
        int cause = 0;
        if (flock(descriptor, LOCK_EX | LOCK_NB) != 0 || fstat(descriptor, &opened) != 0 ||
            stat(path, &named) != 0)
            cause = errno;
        else if (!S_ISREG(opened.st_mode))
            cause = EINVAL;
        else if (opened.st_ino == named.st_ino)
            return descriptor;
        close(descriptor);
        errno = cause;
        if (cause) return -1;
    }
}

bool store_open(struct bus *bus, const char *path, struct buffer *text) {
    struct bus_store *store = &bus->store;
    store->descriptor = open_locked(path);
    /* The full path, as `dir` may change. */
    if (store->descriptor >= 0 && realpath(path, store->path) &&
        file_read_all(store->descriptor, text, FILE_MAX))
        return true;
    const char *cause = errno == EWOULDBLOCK
                            ? "another server is using it, and each node needs its "
                              "own cluster-config-file"
                        : errno == EINVAL ? "it is not a regular file"
                                          : strerror(errno);
    bus->host.log(LOG_LEVEL_WARNING, "Cannot use the cluster's file '%s': %s", path, cause);
    return false;
}

/* Returns 0 or an errno. The new file is locked before it gets the name. */
static int replace_file(struct bus_store *store, struct bytes text) {
    char temporary[PATH_MAX + sizeof ".tmp"];
    (void)snprintf(temporary, sizeof temporary, "%s.tmp", store->path);
    struct file_draft draft;
    if (!file_draft_open(&draft, temporary, false)) return errno;
    int held = fcntl(draft.descriptor, F_DUPFD_CLOEXEC, 0), cause = 0;
    if (held < 0 || flock(held, LOCK_EX | LOCK_NB) != 0 || !file_draft_write(&draft, text)) {
        cause = errno;
        file_draft_discard(&draft);
    } else if (!file_draft_commit(&draft, store->path)) {
        cause = errno;
    }
    if (held < 0) return cause;
    /* It may have got the name even so, if only the folder's sync failed. */
    struct stat status;
    bool is_in_place = !cause || (fstat(held, &status) == 0 && status.st_nlink > 0);
    close(is_in_place ? store->descriptor : held);
    if (is_in_place) store->descriptor = held;
    return cause;
}

/* With the lock held, which it lets go of meanwhile. */
static bool save(struct bus *bus) {
    struct bus_store *store = &bus->store;
    struct buffer text = {0};
    machine_begin_save(bus->machine, &text);
    pthread_mutex_unlock(&bus->lock);
    int cause = replace_file(store, buffer_bytes(&text));
    buffer_free(&text);
    if (cause && cause != store->failure)
        bus->host.log(LOG_LEVEL_WARNING, "Cannot save the cluster's file '%s': %s", store->path,
                      strerror(cause));
    if (!cause && store->failure)
        bus->host.log(LOG_LEVEL_NOTICE, "The cluster's file can be saved again");
    struct machine *machine = bus_lock(bus);
    store->failure = cause;
    if (cause)
        store->failed_version = machine->saving.version;
    else
        machine_end_save(machine);
    atomic_store_explicit(&bus->has_new_view, machine->has_new_view, memory_order_relaxed);
    pthread_cond_broadcast(&store->has_tried);
    CHECK(eventfd_write(bus->wake, 1) == 0);
    return !cause;
}

/* Likewise. */
static void write_log(struct bus *bus) {
    struct buffer lines = bus->store.log;
    bus->store.log = (struct buffer){0};
    pthread_mutex_unlock(&bus->lock);
    for (size_t at = 0; at < lines.length; at += strlen(lines.data + at + 1) + 2)
        bus->host.log((enum log_level)lines.data[at], "%s", lines.data + at + 1);
    buffer_free(&lines);
    pthread_mutex_lock(&bus->lock);
}

void store_log(void *context, enum log_level level, const char *text) {
    struct bus *bus = context;
    struct buffer *log = &bus->store.log;
    if (level < bus->log_level || log->length > LOG_MAX) return;
    *(char *)buffer_push(log, 1) = (char)level;
    buffer_append(log, (struct bytes){text, strlen(text) + 1});
    pthread_cond_signal(&bus->store.has_work);
}

bool store_save_first(struct bus *bus) {
    pthread_mutex_lock(&bus->lock);
    bool is_saved = save(bus);
    write_log(bus);
    pthread_mutex_unlock(&bus->lock);
    return is_saved;
}

void *store_run(void *context) {
    struct bus *bus = context;
    struct bus_store *store = &bus->store;
    int64_t retry_at = 0;
    pthread_mutex_lock(&bus->lock);
    while (!bus->is_stopping) {
        bool is_due = bus->machine->version != store->failed_version || clock_steady() >= retry_at;
        if (machine_needs_save(bus->machine) && is_due) {
            if (!save(bus)) retry_at = clock_steady() + RETRY_PERIOD;
            write_log(bus);
        } else if (store->log.length) {
            write_log(bus);
        } else {
            pthread_cond_wait(&store->has_work, &bus->lock); /* each tick signals while unsaved */
        }
    }
    if (machine_needs_save(bus->machine)) save(bus);
    write_log(bus);
    pthread_mutex_unlock(&bus->lock);
    return NULL;
}

int bus_await_save(struct bus *bus) {
    struct bus_store *store = &bus->store;
    machine_settle(bus->machine);
    uint64_t version = bus->machine->version;
    pthread_cond_signal(&store->has_work);
    while (bus->machine->durable.version < version) {
        if (store->failure && store->failed_version >= version) return store->failure;
        if (bus->is_stopping) return ESHUTDOWN;
        pthread_cond_wait(&store->has_tried, &bus->lock);
    }
    return 0;
}

void store_close(struct bus *bus) {
    if (bus->store.descriptor >= 0) close(bus->store.descriptor);
    buffer_free(&bus->store.log);
}
