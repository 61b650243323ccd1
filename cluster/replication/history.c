/* The replication stream. On a master it is made here, from the effects of each batch in the order
 * of the one history. On a replica the link adds the master's bytes as they are. */
#include <stdio.h>

#include "cluster/replication/state.h"
#include "persist/rdb/write.h"
#include "shards/execute.h"

static void select_database(struct replication *replication, unsigned database) {
    if (replication->database == (int)database) return;
    replication->database = (int)database;
    char text[48];
    int digits = snprintf(NULL, 0, "%u", database);
    int length =
        snprintf(text, sizeof text, "*2\r\n$6\r\nSELECT\r\n$%d\r\n%u\r\n", digits, database);
    backlog_append(&replication->backlog, (struct bytes){text, (size_t)length});
}

static bool next_effect(struct replication *replication, struct effect *effect) {
    while (effect_merger_next(&replication->merger, effect))
        if (!(effect->muted & EFFECT_NOT_REPLICATED)) return true;
    return false;
}

/* The effects of one job are a transaction, so that no reader of a replica sees half of them. */
static void append_effects(struct replication *replication) {
    struct backlog *backlog = &replication->backlog;
    struct effect next;
    bool is_in_transaction = false;
    for (bool has_next = next_effect(replication, &next); has_next;) {
        struct effect effect = next;
        has_next = next_effect(replication, &next);
        bool goes_on = has_next && next.sequence == effect.sequence &&
                       effect.sequence != SEQUENCE_BEFORE && effect.sequence != SEQUENCE_AFTER;
        select_database(replication, effect.database);
        if (goes_on && !is_in_transaction) backlog_append(backlog, BYTES("*1\r\n$5\r\nMULTI\r\n"));
        backlog_append(backlog, effect.command);
        if (!goes_on && is_in_transaction) backlog_append(backlog, BYTES("*1\r\n$4\r\nEXEC\r\n"));
        is_in_transaction = goes_on;
    }
}

static void publish(struct replication *replication) {
    replication->settled = replication->backlog.end;
    history_trim(replication);
    if (!link_is_alone(&replication->replicas)) sender_wake(replication);
}

/* Takes the effects that it has not seen. Only a serial batch is seen more than once, and all that
 * its jobs add is in the late part's list. */
static void take_effects(struct replication *replication, const struct batch *batch) {
    bool is_new = batch->ticket != replication->seen_ticket;
    size_t seen = is_new ? 0 : replication->seen_late;
    replication->seen_ticket = batch->ticket;
    replication->seen_late = batch->late.effects.length;
    if (!replication->has_history || replication_is_replica(replication)) return;
    if (is_new) {
        FOR_EACH_SHARD (shard, &batch->shards)
            effect_merger_add(&replication->merger, buffer_bytes(&batch->parts[shard].effects));
    }
    struct bytes late = buffer_bytes(&batch->late.effects);
    effect_merger_add(&replication->merger, (struct bytes){late.data + seen, late.length - seen});
    uint64_t start = replication->backlog.end;
    append_effects(replication);
    uint64_t end = replication->backlog.end;
    if (end == start) return;
    replication->write_end = end;
    if (end - start >= replication->large_size ||
        replication->large_end <= replication->backlog.start) {
        replication->large_end = end;
        replication->large_size = end - start;
    }
    publish(replication);
}

static uint64_t take_batch(struct commit_sink *sink, const struct batch *batch) {
    struct replication *replication = LINK_OWNER(sink, struct replication, sink);
    if (!commit_has_effects(batch)) return 0;
    replication_lock(replication);
    take_effects(replication, batch);
    replication_unlock(replication);
    return 0;
}

void history_prepare(struct replication *replication) {
    if (replication->has_sink) return;
    replication->has_sink = true;
    replication->sink.take = take_batch;
    commit_want_effects(replication->engine, 1);
    commit_add_sink(replication->engine, &replication->sink);
}

static void forget_former(struct replication *replication) {
    memset(replication->former_id, '0', REPLICATION_ID_LENGTH);
    replication->former_end = -1;
}

void history_abandon(struct replication *replication) {
    replication->has_sink = replication->has_history = false;
    commit_remove_sink(replication->engine, &replication->sink);
    commit_want_effects(replication->engine, -1);
    backlog_reset(&replication->backlog, replication->settled);
    replication_random_id(replication->id);
    forget_former(replication);
}

void history_catch_up(struct replication *replication, struct call *call) {
    const struct batch *batch = execution_of(call)->batch;
    take_effects(replication, batch);
    if (replication->master_session)
        history_settle(replication,
                       session_applied_offset(replication->master_session, batch->ticket));
}

void history_begin(struct replication *replication) {
    replication->has_history = true;
    replication->database = NO_DATABASE;
    replication->write_end = replication->settled;
    replication->asked_end = replication->large_end = replication->large_size = 0;
    replication->switches.length = 0;
    backlog_reset(&replication->backlog, replication->settled);
    replication_random_id(replication->id);
    forget_former(replication);
}

void history_rename(struct replication *replication, const char *id) {
    memcpy(replication->former_id, replication->id, REPLICATION_ID_LENGTH);
    replication->former_end = (int64_t)replication->settled;
    memcpy(replication->id, id, REPLICATION_ID_LENGTH);
    sender_drop_all(replication, "it must learn the new replication id");
}

void history_inject(struct replication *replication, struct bytes command) {
    if (!replication->has_history || replication_is_replica(replication) ||
        replication->is_sealed || replication->is_paused || link_is_alone(&replication->replicas))
        return;
    backlog_append(&replication->backlog, command);
    publish(replication);
}

void history_ask_for_acknowledgements(struct replication *replication) {
    if (replication->asked_end > replication->write_end) return;
    history_inject(replication, BYTES("*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n"));
    replication->asked_end = replication->backlog.end;
}

void history_settle(struct replication *replication, uint64_t offset) {
    if (offset <= replication->settled) return;
    replication->settled = offset;
    struct database_switch *switches = (struct database_switch *)replication->switches.data;
    size_t count = replication->switches.length / sizeof *switches;
    size_t passed = 0;
    while (passed < count && switches[passed].offset <= offset)
        replication->database = switches[passed++].database;
    buffer_drop(&replication->switches, passed * sizeof *switches);
    history_trim(replication);
    if (!link_is_alone(&replication->replicas)) sender_wake(replication);
}

void history_trim(struct replication *replication) {
    uint64_t size = replication->settings.backlog_size;
    uint64_t start = replication->settled > size ? replication->settled - size : 0;
    FOR_EACH_REPLICA (replica, replication)
        if (!replica->is_dropped && replica->state != REPLICA_WAITING &&
            !replica->wants_only_snapshot && replica->sent < start)
            start = replica->sent;
    if (start > replication->backlog.start) backlog_trim(&replication->backlog, start);
}

void history_write_aux(const struct replication *replication, struct buffer *aux) {
    rdb_write_aux_integer(aux, "repl-stream-db",
                          replication->database == NO_DATABASE ? 0 : replication->database);
    rdb_write_aux(aux, "repl-id", (struct bytes){replication->id, REPLICATION_ID_LENGTH});
    rdb_write_aux_integer(aux, "repl-offset", (int64_t)replication->settled);
}
