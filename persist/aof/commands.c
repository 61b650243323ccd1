/* BGREWRITEAOF and WAITAOF. */
#include "persist/aof/state.h"

static void bgrewriteaof(struct call *call) {
    struct aof *aof = call->command->context;
    if (aof_status(aof).is_rewriting) {
        reply_error(call->reply, "ERR Background append only file rewriting already in progress");
        return;
    }
    pthread_mutex_lock(&aof->lock);
    aof->is_requested = aof->phase == AOF_IDLE;
    aof->retry_at = 0;
    aof_start_threads(aof);
    pthread_cond_signal(&aof->has_chores);
    pthread_mutex_unlock(&aof->lock);
    if (call->nesting != NOT_NESTED || snapshots_are_busy(aof->snapshots))
        reply_status(call->reply, "Background append only file rewriting scheduled");
    else
        reply_status(call->reply, "Background append only file rewriting started");
}

/* If not, and the caller will wait, it is run again once that changes. */
static bool is_synced(struct aof *aof, uint64_t number, bool will_wait) {
    pthread_mutex_lock(&aof->lock);
    bool is_done = aof->is_attached && aof->synced >= number;
    if (!is_done && will_wait && number < aof->awaited) aof->awaited = number;
    pthread_mutex_unlock(&aof->lock);
    return is_done;
}

/* The client's earlier commands are in earlier batches, so it waits for all of those. */
static void waitaof(struct call *call) {
    struct aof *aof = call->command->context;
    struct aof_replicas *replicas = aof->replicas;
    int64_t local, wanted, timeout;
    if (!call_integer_between(call, call->argv[1], 0, 1, NULL, &local) ||
        !call_count(call, call->argv[2], &wanted) || !call_timeout(call, call->argv[3], &timeout))
        return;
    if (replicas && replicas->is_replica(replicas)) {
        reply_error(call->reply,
                    "ERR WAITAOF cannot be used with replica instances. Please also note that "
                    "writes to replicas are just local and are not propagated.");
        return;
    }
    if (local && !call->config->appendonly) {
        reply_error(call->reply,
                    "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
        return;
    }
    struct block_request request = {.deadline = timeout ? call->now + timeout : 0,
                                    .mark = call->mark,
                                    .second_mark = call->second_mark};
    if (!call->mark) {
        request.mark = aof->last_number + 1;
        request.second_mark = replicas ? replicas->mark(replicas) : 0;
    }
    bool may_wait = call->nesting == NOT_NESTED;
    bool is_local = is_synced(aof, request.mark - 1, may_wait && local);
    int64_t count = replicas ? replicas->count(replicas, request.second_mark, wanted, may_wait) : 0;
    if ((is_local < local || count < wanted) && call_block(call, &request)) return;
    reply_array(call->reply, 2);
    reply_integer(call->reply, is_local);
    reply_integer(call->reply, count);
}

/* clang-format off */
static const struct command rows[] = {
    {"bgrewriteaof", bgrewriteaof, 1, COMMAND_ADMIN | COMMAND_NOSCRIPT | COMMAND_NO_ASYNC_LOADING,
     {{0}}, "", "Replaces the append-only file with a snapshot, in the background.", "1.0.0",
     .scope = SCOPE_SERVER},
    {"waitaof", waitaof, 4, COMMAND_NOSCRIPT, {{0}}, "numlocal numreplicas timeout",
     "Waits until earlier writes are synced to the append-only file, here or on replicas.",
     "7.2.0", CATEGORY_CONNECTION, SCOPE_HUB, .traits = TRAIT_CHANGES_CLIENT,
     .needs = command_needs_to_block, .group = "generic"},
};
/* clang-format on */

COMMAND_FAMILY(aof_commands, "server", 0, rows);
