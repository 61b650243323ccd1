#include "core/commands/transaction.h"

#include <stdlib.h>

#include "core/acl/acl.h"
#include "core/base/memory.h"
#include "core/commands/families.h"
#include "core/commands/key.h"
#include "core/keyspace/observed.h"

void transaction_add(struct transaction *transaction, const struct command *command,
                     const struct bytes *argv, size_t argc, unsigned needs) {
    if (transaction->has_failed) return;
    size_t size = arguments_size(argv, argc);
    const struct bytes *copy =
        arguments_copy(arena_allocate(&transaction->arena, size), argv, argc);
    *(struct queued_command *)buffer_push(&transaction->commands, sizeof(struct queued_command)) =
        (struct queued_command){command, copy, argc};
    transaction->bytes += size + sizeof(struct queued_command);
    transaction->flags |= command->flags | (needs & NEEDS_MEMORY ? COMMAND_DENYOOM : 0);
    transaction->has_script |= (command->traits & TRAIT_RUNS_SCRIPT) != 0;
    transaction->missing_flags |= ~command->flags;
    transaction->uses_client |= command->scope == SCOPE_CLIENT || command->scope == SCOPE_SERVER ||
                                command->traits & TRAIT_CHANGES_CLIENT;
}

void transaction_free(struct transaction *transaction) {
    if (!transaction) return;
    buffer_free(&transaction->commands);
    arena_free(&transaction->arena);
    free(transaction);
}

void transaction_unwatch(struct client *client) {
    while (client->watches) {
        struct watch *watch = client->watches;
        client->watches = watch->next;
        link_remove(&watch->link);
        observed_release(watch->observed);
        memory_free(watch);
        client->watch_memory = 0;
    }
}

static void multi_command(struct call *call) {
    if (call->client->transaction) {
        reply_error(call->reply, "ERR MULTI calls can not be nested");
        return;
    }
    call->client->transaction = memory_reallocate_uncounted(NULL, sizeof(struct transaction));
    *call->client->transaction = (struct transaction){0};
    reply_ok(call->reply);
}

static void discard_command(struct call *call) {
    if (!call->client->transaction) {
        reply_error(call->reply, "ERR DISCARD without MULTI");
        return;
    }
    client_end_transaction(call->client);
    transaction_unwatch(call->client);
    reply_ok(call->reply);
}

static bool is_watched_by(struct observed *observed, const struct client *client) {
    FOR_EACH_LINK (link, &observed->watches) {
        if (LINK_OWNER(link, struct watch, link)->owner == client) return true;
    }
    return false;
}

static void watch_command(struct call *call) {
    struct client *client = call->client;
    if (client->transaction) {
        reply_error(call->reply, "ERR WATCH inside MULTI is not allowed");
        return;
    }
    for (size_t i = 1; i < call->argc; i++) {
        struct key key; /* opened, so that a key whose time is up goes before the watch begins */
        key_open(&key, call, call->argv[i], KEY_FOR_SERVER);
        struct observed *observed = observed_acquire(key.keyspace, key.database, key.name);
        if (is_watched_by(observed, client)) continue;
        struct watch *watch = memory_allocate(sizeof *watch);
        *watch = (struct watch){.observed = observed, .owner = client, .next = client->watches};
        link_init(&watch->link);
        link_append(&observed->watches, &watch->link);
        client->watches = watch;
        client->watch_memory += memory_size(watch) + memory_size(observed);
    }
    reply_ok(call->reply);
}

static void unwatch_command(struct call *call) {
    transaction_unwatch(call->client);
    reply_ok(call->reply);
}

/* Ends the watches, and returns whether any key changed or expired meanwhile. */
static bool end_watches(struct call *call) {
    bool is_tripped = false;
    for (const struct watch *watch = call->client->watches; watch; watch = watch->next) {
        struct key key;
        key_open_in(&key, call, watch->observed->database, observed_name(watch->observed),
                    KEY_FOR_SERVER);
        is_tripped |= watch->is_tripped;
    }
    transaction_unwatch(call->client);
    return is_tripped;
}

static void run_commands(struct call *call, const struct transaction *transaction) {
    reply_array(call->reply, transaction_count(transaction));
    struct call nested = *call;
    nested.nesting = NESTED_IN_TRANSACTION;
    for (size_t i = 0; i < transaction_count(transaction); i++) {
        const struct queued_command *queued = &transaction_queue(transaction)[i];
        if (UNLIKELY(acl_limits(call->client)) &&
            acl_refuse_nested(call, &nested, queued->command, queued->argv, queued->argc))
            continue;
        call_nested(&nested, queued->command, queued->argv, queued->argc);
        if (!transaction->uses_client) continue;
        nested.database = call->client->database;
        nested.leaves_no_trace = call->client->no_touch;
        nested.is_tracked = client_tracks_reads(call->client);
    }
}

static void exec_command(struct call *call) {
    const struct transaction *transaction = call->attachment;
    if (!transaction) {
        reply_error(call->reply, "ERR EXEC without MULTI");
        return;
    }
    /* A client that has watches waits for its EXEC, so no other thread is changing them. */
    bool is_tripped = call->owns_client && end_watches(call);
    const char *refusal =
        call->reach->refusal(call, transaction->flags, ~transaction->missing_flags);
    bool needs_memory = transaction->flags & COMMAND_DENYOOM;
    /* Decided once, so that nothing is evicted or refused halfway. */
    call->is_out_of_memory =
        !refusal && (needs_memory || transaction->has_script) && !call->reach->make_room(call);
    if (needs_memory && call->is_out_of_memory) refusal = ERROR_OUT_OF_MEMORY;
    if (transaction->has_failed) {
        reply_error(call->reply, "EXECABORT Transaction discarded because of previous errors.");
    } else if (refusal) {
        reply_error(call->reply, "EXECABORT Transaction discarded because of: %s", refusal);
        call->error = CALL_IS_REFUSED;
    } else if (is_tripped) {
        reply_null_array(call->reply);
    } else {
        run_commands(call, transaction);
    }
}

enum {
    ANY_TIME = COMMAND_NOSCRIPT | COMMAND_LOADING | COMMAND_STALE,
    QUICK = ANY_TIME | COMMAND_FAST | COMMAND_ALLOW_BUSY,
};

/* clang-format off */
static const struct command rows[] = {
    {"multi", multi_command, 1, QUICK, {{0}}, "",
     "Starts queueing commands, to be run as one.", "1.2.0",
     .scope = SCOPE_CLIENT, .traits = TRAIT_NEVER_QUEUED},
    {"exec", exec_command, 1, ANY_TIME | COMMAND_SKIP_SLOWLOG, {{0}}, "",
     "Runs the queued commands as one, unless a watched key has changed.", "1.2.0",
     .traits = TRAIT_NEVER_QUEUED | TRAIT_ENDS_WATCHES | TRAIT_RUNS_QUEUE},
    {"discard", discard_command, 1, QUICK, {{0}}, "",
     "Drops the queued commands and the watches.", "2.0.0",
     .scope = SCOPE_CLIENT, .traits = TRAIT_NEVER_QUEUED | TRAIT_ENDS_WATCHES},
    {"watch", watch_command, -2, QUICK, {KEYS_FROM(1, -1, 1, KEY_RO)}, "key [key ...]",
     "Makes the next EXEC fail if any of these keys changes before it.", "2.2.0",
     .traits = TRAIT_NEVER_QUEUED | TRAIT_CHANGES_CLIENT},
    {"unwatch", unwatch_command, 1, QUICK, {{0}}, "",
     "Ends all watches.", "2.2.0", .scope = SCOPE_CLIENT, .traits = TRAIT_ENDS_WATCHES},
};
/* clang-format on */

COMMAND_FAMILY(transaction_commands, "transactions", CATEGORY_TRANSACTION, rows);
