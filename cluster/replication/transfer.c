/* A full sync, as the replica. Unless there is nothing to lose, the whole snapshot is received and
 * checked, in a file or in memory, before the old data goes. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "cluster/replication/link.h"
#include "core/base/clock.h"
#include "core/base/integer.h"
#include "core/scripting/scripts.h"
#include "persist/file.h"
#include "persist/rdb/frame.h"

enum { DISKLESS_DISABLED, DISKLESS_ON_EMPTY, DISKLESS_SWAP };
enum { SLICE = 256 * 1024, KEEP_ALIVE_PERIOD = 1000 };

struct transfer {
    struct load_source source;
    struct master_link *link;
    /* It ends after `left` bytes, or else with the mark. */
    char mark[REPLICATION_ID_LENGTH];
    bool has_mark, has_ended;
    uint64_t left, size;

    int file; /* -1 while it is loaded straight from the socket */
    off_t file_read;
    int64_t kept_alive_at;
    bool is_empty, may_load;
    const char *id;
    uint64_t offset;
    int64_t database;
};

static bool read_header(struct transfer *transfer) {
    struct master_link *link = transfer->link;
    const char *line;
    if (!link_read_line(link, &line)) return false;
    transfer->has_mark =
        strncmp(line, "$EOF:", 5) == 0 && strlen(line) == 5 + REPLICATION_ID_LENGTH;
    if (transfer->has_mark)
        memcpy(transfer->mark, line + 5, REPLICATION_ID_LENGTH);
    else if (line[0] != '$' || !integer_parse_unsigned(bytes_of(line + 1), &transfer->left) ||
             transfer->left > INT64_MAX)
        return link_fail(link, "in place of a snapshot it sends %s", line);
    replication_lock(link->replication);
    link->replication->sync_total = (int64_t)transfer->left;
    link->replication->sync_read = (int64_t)link_unread(link).length;
    replication_unlock(link->replication);
    return true;
}

/* How many unread bytes are surely the snapshot's. After a mark the master sends nothing until it
 * is acknowledged, so the mark can only be the last thing received. */
static size_t available(struct transfer *transfer) {
    struct bytes unread = link_unread(transfer->link);
    if (!transfer->has_mark) {
        transfer->has_ended = transfer->left == 0;
        return unread.length < transfer->left ? unread.length : transfer->left;
    }
    if (unread.length == REPLICATION_ID_LENGTH &&
        memcmp(unread.data, transfer->mark, unread.length) == 0) {
        transfer->link->consumed += unread.length;
        transfer->has_ended = true;
    }
    return unread.length > REPLICATION_ID_LENGTH ? unread.length - REPLICATION_ID_LENGTH : 0;
}

/* The next bytes, at most `most`; none at the end. They last until the next call. */
static bool receive(struct transfer *transfer, size_t most, struct bytes *data) {
    size_t length = 0;
    while (!transfer->has_ended && (length = available(transfer)) == 0)
        if (!transfer->has_ended && !link_receive(transfer->link, INT32_MAX)) return false;
    *data = (struct bytes){link_unread(transfer->link).data, length < most ? length : most};
    transfer->link->consumed += data->length;
    transfer->size += data->length;
    if (!transfer->has_mark) transfer->left -= data->length;
    return true;
}

/* Frames what has arrived, to find damage and what Shoal cannot hold. Returns whether it may go on.
 */
static bool check_more(struct transfer *transfer, struct rdb_framer *framer, struct buffer *pending,
                       bool *is_whole) {
    struct bytes input = buffer_bytes(pending);
    struct rdb_record record;
    enum rdb_found found = RDB_FOUND_KEY;
    while (!*is_whole && found != RDB_NEEDS_MORE) {
        found = rdb_frame(framer, &input, &record);
        if (found == RDB_FOUND_ERROR)
            return link_fail(transfer->link, "its snapshot is refused: %s", framer->error.data);
        if (found == RDB_FOUND_KEY && record.database >= transfer->link->settings.databases)
            return link_fail(transfer->link, "it has keys in database %u, beyond 'databases'",
                             record.database);
        *is_whole = found == RDB_FOUND_END;
    }
    buffer_drop(pending, *is_whole ? pending->length : pending->length - input.length);
    return true;
}

/* Into `draft`, or without one into the transfer's file. */
static bool store(struct transfer *transfer, struct file_draft *draft) {
    struct rdb_framer framer;
    rdb_framer_init(&framer, transfer->link->settings.checks_sums);
    struct buffer pending = {0};
    bool is_whole = false;
    bool is_well = true;
    for (struct bytes data;
         is_well && (is_well = receive(transfer, SLICE, &data)) && data.length;) {
        buffer_append(&pending, data);
        bool is_written =
            draft ? file_draft_write(draft, data) : file_write_all(transfer->file, data);
        is_well = (is_written || link_fail(transfer->link, "cannot store its snapshot: %m")) &&
                  check_more(transfer, &framer, &pending, &is_whole);
    }
    buffer_free(&pending);
    rdb_framer_free(&framer);
    return is_well && (is_whole || link_fail(transfer->link, "its snapshot is cut short"));
}

static ssize_t read_source(struct load_source *source, void *target, size_t size) {
    struct transfer *transfer = (struct transfer *)source;
    struct master_link *link = transfer->link;
    if (clock_steady() - transfer->kept_alive_at >= KEEP_ALIVE_PERIOD) {
        transfer->kept_alive_at = clock_steady();
        (void)link_write(link, BYTES("\n"));
    }
    if (transfer->file >= 0) {
        ssize_t result = pread(transfer->file, target, size, transfer->file_read);
        if (result > 0) transfer->file_read += result;
        return result;
    }
    struct bytes data;
    if (!receive(transfer, size, &data)) {
        errno = ECONNABORTED;
        return -1;
    }
    memcpy(target, data.data, data.length);
    return (ssize_t)data.length;
}

static void note_aux(struct load_source *source, struct bytes name, struct bytes value) {
    struct transfer *transfer = (struct transfer *)source;
    int64_t database;
    if (bytes_is(name, "repl-stream-db") && integer_parse(value, &database) && database >= 0 &&
        database < transfer->link->settings.databases)
        transfer->database = database;
}

static void look_for_keys(void *context, struct call *call) {
    struct transfer *transfer = context;
    transfer->is_empty = libraries_count(call->scripts) == 0;
    for (size_t shard = 0; shard < call->reach->held_count; shard++)
        for (int64_t database = 0; database < call->config->databases; database++)
            transfer->is_empty &= call->reach->held[shard]->databases[database]->table.count == 0;
}

/* From here until the gate opens again, no client can change the role. */
static void give_up_data(void *context, struct call *call) {
    (void)call;
    struct transfer *transfer = context;
    struct replication *replication = transfer->link->replication;
    replication_lock(replication);
    transfer->may_load = link_is_current(transfer->link);
    if (transfer->may_load) {
        gate_set(&replication->engine->gate, GATE_LOADING, LOAD_ERROR);
        sender_drop_all(replication, "this server's own data is being replaced");
        replication->has_history = false;
        replication->is_replacing = true;
        aof_begin_replacement(replication->setup.aof);
    }
    replication_unlock(replication);
}

static void adopt_history(void *context, struct call *call) {
    (void)call;
    struct transfer *transfer = context;
    struct replication *replication = transfer->link->replication;
    replication_lock(replication);
    replication->settled = transfer->offset;
    history_begin(replication);
    memcpy(replication->id, transfer->id, REPLICATION_ID_LENGTH);
    replication->database = (int)transfer->database;
    role_end_replacement(replication);
    replication_unlock(replication);
}

static bool load(struct transfer *transfer) {
    struct master_link *link = transfer->link;
    const struct replication_setup *setup = &link->replication->setup;
    task_run(link->replication->engine, give_up_data, transfer);
    if (!transfer->may_load) return false;
    loader_begin(setup->loader, transfer->file >= 0 ? transfer->size : transfer->left, true);
    struct buffer error = {0};
    bool is_loaded = load_rdb(setup->loader, &transfer->source, &error) ||
                     link_fail(link, "its snapshot is refused: %s", error.data);
    for (struct bytes rest; is_loaded && !transfer->has_ended;)
        is_loaded = receive(transfer, SLICE, &rest);
    if (is_loaded)
        task_run(link->replication->engine, adopt_history, transfer);
    else
        loader_begin(setup->loader, 0, true); /* half a snapshot is no prefix of any history */
    loader_end(setup->loader);
    buffer_free(&error);
    buffer_free(&transfer->source.rest);
    link->heard_at = clock_steady();
    return is_loaded;
}

static bool store_as_dump(struct transfer *transfer) {
    struct master_link *link = transfer->link;
    char name[32];
    (void)snprintf(name, sizeof name, "temp-sync-%d.rdb", getpid());
    struct file_draft draft;
    if (!file_draft_open(&draft, name, true))
        return link_fail(link, "cannot store its snapshot: %m");
    transfer->file = open(name, O_RDONLY | O_CLOEXEC);
    bool is_loaded = (transfer->file >= 0 || link_fail(link, "cannot store its snapshot: %m")) &&
                     store(transfer, &draft) && load(transfer);
    if (transfer->file >= 0) close(transfer->file);
    if (!is_loaded)
        file_draft_discard(&draft);
    else if (!file_draft_commit(&draft, link->settings.dump_name))
        REPLICATION_LOG(link->replication, WARNING, "Cannot keep the master's snapshot as %s: %m",
                        link->settings.dump_name);
    link->heard_at = clock_steady();
    return is_loaded;
}

static bool store_and_load(struct transfer *transfer, bool is_in_memory) {
    struct master_link *link = transfer->link;
    if (!is_in_memory && link->settings.keeps_dump) return store_as_dump(transfer);
    transfer->file = is_in_memory ? memfd_create("snapshot", MFD_CLOEXEC) : file_open_unnamed();
    if (transfer->file < 0) return link_fail(link, "cannot store its snapshot: %m");
    bool is_loaded = store(transfer, NULL) && load(transfer);
    close(transfer->file);
    return is_loaded;
}

bool link_transfer(struct master_link *link, const char *id, uint64_t offset) {
    struct transfer transfer = {
        .source = {read_source, note_aux, .keeps_expired_keys = true},
        .link = link,
        .file = -1,
        .id = id,
        .offset = offset,
    };
    if (!read_header(&transfer)) return false;
    REPLICATION_LOG(link->replication, NOTICE, "MASTER <-> REPLICA sync: receiving a snapshot");
    int mode = link->settings.diskless_load;
    if (mode != DISKLESS_DISABLED) task_run(link->replication->engine, look_for_keys, &transfer);
    bool is_loaded =
        transfer.is_empty ? load(&transfer) : store_and_load(&transfer, mode == DISKLESS_SWAP);
    if (is_loaded)
        REPLICATION_LOG(link->replication, NOTICE,
                        "MASTER <-> REPLICA sync: Finished with success");
    return is_loaded;
}
