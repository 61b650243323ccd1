/* Applies the master's stream. Whole commands and transactions go into the backlog and, as one
 * pipeline, into a feed, which runs them on all shards in their order. Replicas of this server get
 * them once they have run, and so never run ahead of it. */
#include <inttypes.h>
#include <stdlib.h>

#include "cluster/replication/framer.h"
#include "cluster/replication/link.h"
#include "core/base/clock.h"
#include "core/base/integer.h"
#include "persist/feed.h"

enum { ACKNOWLEDGE_PERIOD = 1000, SYNC_CHECK_PERIOD = 20 }; /* milliseconds */
enum { MOST_UNSETTLED = 4 * 1024 * 1024 };

struct applier {
    struct master_link *link;
    struct feed *feed;
    struct framer framer;
    /* What may be passed on: all whole commands but an unfinished transaction. */
    size_t whole_bytes, whole_commands, framed_commands;
    bool is_in_transaction, owes_acknowledgement;
    struct buffer switches;   /* not yet passed on */
    uint64_t passed, settled; /* offsets */
    int64_t acknowledged_at;
    /* The offset that is on disk, and a later one that will be once the log has synced this batch.
     */
    uint64_t synced, awaited_offset, awaited_batch;
};

static void note_error(void *context, uint64_t command, struct bytes error) {
    (void)command;
    struct replication *replication = context;
    REPLICATION_LOG(replication, WARNING, "== CRITICAL == A command from the master failed: %.*s",
                    BYTES_SHOWN(error, 256));
    replication_lock(replication);
    replication->statistics.failed_commands++;
    bool panics = replication->settings.panics;
    replication_unlock(replication);
    if (!panics) return;
    REPLICATION_LOG(replication, WARNING, "Stopping, as propagation-error-behavior asks");
    abort();
}

static bool frame(struct applier *applier) {
    struct bytes input = link_unread(applier->link);
    struct framer *framer = &applier->framer;
    for (enum framed framed; (framed = framer_next(framer, input)) != FRAMED_NOTHING;) {
        if (framed == FRAMED_ERROR)
            return link_fail(applier->link, "its stream is not RESP after offset %" PRIu64,
                             applier->passed + framer->start);
        if (framed == FRAMED_SELECT) {
            if (framer->database < 0 || framer->database >= applier->link->settings.databases)
                return link_fail(applier->link,
                                 "it selects database %" PRId64 ", beyond 'databases'",
                                 framer->database);
            *(struct database_switch *)buffer_push(&applier->switches,
                                                   sizeof(struct database_switch)) =
                (struct database_switch){applier->passed + framer->start, (int)framer->database};
        }
        applier->owes_acknowledgement |= framed == FRAMED_GETACK;
        applier->framed_commands++;
        if (framed == FRAMED_MULTI || framed == FRAMED_EXEC)
            applier->is_in_transaction = framed == FRAMED_MULTI;
        if (applier->is_in_transaction) continue;
        applier->whole_bytes = framer->start;
        applier->whole_commands = applier->framed_commands;
    }
    return true;
}

static bool feed_closed(struct applier *applier) {
    return link_fail(applier->link, "its connection was closed here");
}

static bool pass_on(struct applier *applier) {
    struct master_link *link = applier->link;
    struct replication *replication = link->replication;
    struct bytes commands = {link_unread(link).data, applier->whole_bytes};
    if (commands.length == 0) return true;
    replication_lock(replication);
    bool may_pass =
        link_is_current(link) &&
        (!replication->has_disk_trouble || link_fail(link, "this server cannot write to its disk"));
    if (may_pass) {
        backlog_append(&replication->backlog, commands);
        buffer_append(&replication->switches, buffer_bytes(&applier->switches));
    }
    replication_unlock(replication);
    if (!may_pass) return false;
    if (!feed_write(applier->feed, commands, applier->whole_commands) || !feed_flush(applier->feed))
        return feed_closed(applier);
    applier->switches.length = 0;
    applier->passed += commands.length;
    link->consumed += commands.length;
    applier->framer.start -= commands.length;
    applier->framer.scanned -= commands.length;
    applier->framed_commands -= applier->whole_commands;
    applier->whole_bytes = applier->whole_commands = 0;
    return true;
}

static bool settle(struct applier *applier) {
    struct replication *replication = applier->link->replication;
    if (applier->settled == applier->passed) return true;
    if (!feed_finish(applier->feed)) return feed_closed(applier);
    applier->settled = applier->passed;
    replication_lock(replication);
    bool is_alive = link_is_current(applier->link);
    if (is_alive) history_settle(replication, applier->settled);
    replication_unlock(replication);
    return is_alive;
}

/* Returns whether more is on disk than the master has been told. */
static bool follow_log(struct applier *applier) {
    struct aof *aof = applier->link->replication->setup.aof;
    uint64_t logged = atomic_load(&applier->link->replication->engine->commit.given);
    uint64_t before = applier->synced;
    if (!aof_status(aof).is_enabled) {
        applier->awaited_offset = applier->synced = 0;
        return false;
    }
    if (applier->awaited_offset && aof_is_synced(aof, applier->awaited_batch))
        applier->synced = applier->awaited_offset;
    if (aof_is_synced(aof, logged)) applier->synced = applier->settled;
    if (applier->synced >= applier->awaited_offset) {
        applier->awaited_offset = applier->synced < applier->settled ? applier->settled : 0;
        applier->awaited_batch = logged;
    }
    return applier->synced > before;
}

static bool acknowledge(struct applier *applier) {
    char offset[INTEGER_TEXT_MAX + 1];
    char synced[INTEGER_TEXT_MAX + 1];
    offset[integer_format_unsigned(offset, applier->settled)] = '\0';
    synced[integer_format_unsigned(synced, applier->synced)] = '\0';
    applier->owes_acknowledgement = false;
    applier->acknowledged_at = clock_steady();
    return applier->synced ? LINK_SEND(applier->link, "REPLCONF", "ACK", offset, "FACK", synced)
                           : LINK_SEND(applier->link, "REPLCONF", "ACK", offset);
}

/* While input keeps coming, it reads ahead of what has run. */
static bool take_turn(struct applier *applier) {
    struct master_link *link = applier->link;
    if (!frame(applier) || !pass_on(applier)) return false;
    int64_t due = applier->acknowledged_at + ACKNOWLEDGE_PERIOD - clock_steady();
    bool must_acknowledge = applier->owes_acknowledgement || due <= 0;
    if (!must_acknowledge && applier->passed > applier->settled &&
        applier->passed - applier->settled < MOST_UNSETTLED) {
        size_t unread = link_unread(link).length;
        if (!link_receive(link, 0)) return false;
        if (link_unread(link).length > unread) return true;
    }
    if (!settle(applier)) return false;
    if ((follow_log(applier) || must_acknowledge) && !acknowledge(applier)) return false;
    replication_lock(link->replication);
    bool is_alive = link->replication->master_session;
    replication_unlock(link->replication);
    if (!is_alive) return feed_closed(applier);
    return link_receive(link, applier->awaited_offset ? SYNC_CHECK_PERIOD
                              : must_acknowledge      ? ACKNOWLEDGE_PERIOD
                                                      : (int)due);
}

static bool open_feed(struct applier *applier) {
    struct master_link *link = applier->link;
    struct replication *replication = link->replication;
    applier->feed = feed_open(replication->setup.reactors, note_error, replication);
    if (!applier->feed) return link_fail(link, "%m");
    replication_lock(replication);
    applier->passed = applier->settled = replication->settled;
    if (replication->database == NO_DATABASE) replication->database = 0;
    int database = replication->database;
    replication_unlock(replication);
    char generation[INTEGER_TEXT_MAX];
    struct bytes select[] = {BYTES("SELECT"), INTEGER_TEXT(database)};
    struct bytes introduction[] = {
        BYTES("REPLCONF"),
        BYTES("shoal-link"),
        {generation, integer_format_unsigned(generation, link->generation)}};
    return (feed_write_words(applier->feed, select, COUNT_OF(select)) &&
            feed_write_words(applier->feed, introduction, COUNT_OF(introduction)) &&
            feed_finish(applier->feed)) ||
           feed_closed(applier);
}

void link_apply(struct master_link *link) {
    struct replication *replication = link->replication;
    struct applier applier = {.link = link, .owes_acknowledgement = true};
    if (open_feed(&applier)) {
        while (take_turn(&applier)) {
        }
        settle(&applier);
    }
    if (applier.feed) feed_close(applier.feed);
    buffer_free(&applier.switches);
    /* As the session goes, it says how much was applied. */
    replication_lock(replication);
    while (replication->master_session)
        pthread_cond_wait(&replication->session_gone, &replication->lock);
    if (atomic_load(&replication->generation) == link->generation) {
        backlog_truncate(&replication->backlog, replication->settled);
        replication->switches.length = 0;
        replication->link_down_at = clock_steady();
        replication->heard_stream_at = replication->heard_master_at;
    }
    replication_unlock(replication);
}
