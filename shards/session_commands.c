/* Commands that end or hold back what sessions are doing, and those that the server sends on a
 * session's behalf. */
#include "core/commands/transaction.h"
#include "shards/blocking.h"
#include "shards/families.h"
#include "shards/hub.h"
#include "shards/origin.h"

static void reset_command(struct call *call) {
    if (call->client->interests) hub_reset(hub_of(call), session_of(call->client));
    client_reset(call->client);
    reply_status(call->reply, "RESET");
}

static void client_pause_command(struct call *call) {
    struct session *session = session_of(call->client);
    struct engine *engine = session->origin->engine;
    if (call->argc > 4) {
        call_subcommand_error(call);
        return;
    }
    bool is_all = call->argc == 3 || bytes_is(call->argv[3], "all");
    if (!is_all && !bytes_is(call->argv[3], "write")) {
        reply_error(call->reply, "ERR CLIENT PAUSE mode must be WRITE or ALL");
        return;
    }
    int64_t duration;
    if (!call_timeout(call, call->argv[2], &duration)) return;
    int64_t now = call->now - engine_clock_lag(engine, call->now), end = now + duration;
    /* A pause never shortens or weakens one that is in force. */
    bool was_all = now < engine->pause.all_until;
    if (end > engine->pause.asked_until) engine->pause.asked_until = end;
    if (is_all || was_all) engine->pause.all_until = engine->pause.asked_until;
    engine_update_pause(engine);
    /* Writes that were admitted before may have later tickets, and must not outlast the reply. */
    if (call->nesting == NOT_NESTED)
        session->follow_up = FOLLOW_UP_FENCE;
    else
        reply_ok(call->reply);
}

static void client_unpause_command(struct call *call) {
    struct engine *engine = session_of(call->client)->origin->engine;
    engine->pause.asked_until = engine->pause.all_until = 0;
    engine_update_pause(engine);
    reply_ok(call->reply);
}

static void client_unblock_command(struct call *call) {
    if (call->argc > 4) {
        call_subcommand_error(call);
        return;
    }
    bool is_error = call->argc == 4 && bytes_is(call->argv[3], "error");
    if (call->argc == 4 && !is_error && !bytes_is(call->argv[3], "timeout")) {
        reply_error(call->reply, "ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR");
        return;
    }
    int64_t id;
    if (!call_integer(call, call->argv[2], &id)) return;
    struct session *target = session_find(execution_of(call)->engine, (uint64_t)id);
    if (!target || !target->waiter || !target->waiter->places) {
        reply_integer(call->reply, 0);
        return;
    }
    struct buffer answer = {0};
    struct reply reply = {&answer, target->client.protocol};
    if (is_error)
        reply_error(&reply, "UNBLOCKED client unblocked via CLIENT UNBLOCK");
    else
        blocking_reply_to_timeout(call, target->waiter, &reply);
    struct execution *execution = execution_of(call);
    bool was_blocked = blocking_answer(target->waiter, execution->journal, buffer_bytes(&answer));
    if (was_blocked) meter_end_wait(&execution->meter, target->waiter, buffer_bytes(&answer));
    reply_integer(call->reply, was_blocked);
    buffer_free(&answer);
}

enum { ANY_TIME = COMMAND_NOSCRIPT | COMMAND_LOADING | COMMAND_STALE };

/* clang-format off */
static const struct command rows[] = {
    {"reset", reset_command, 1, ANY_TIME | COMMAND_FAST | COMMAND_NO_AUTH | COMMAND_ALLOW_BUSY,
     {{0}}, "", "Makes the connection as it was when new.", "6.2.0", .scope = SCOPE_CLIENT,
     .traits = TRAIT_CHANGES_CLIENT | TRAIT_ENDS_WATCHES | TRAIT_NEVER_QUEUED |
               TRAIT_FOR_SUBSCRIBERS | TRAIT_ALWAYS_HEARD},
    {"client|pause", client_pause_command, -3, COMMAND_ADMIN | ANY_TIME, {{0}},
     "timeout [WRITE|ALL]", "Holds back all commands, or those that write, for some milliseconds.",
     "3.0.0", .scope = SCOPE_SERVER},
    {"client|unpause", client_unpause_command, 2, COMMAND_ADMIN | ANY_TIME, {{0}}, "",
     "Ends a pause.", "6.2.0", .scope = SCOPE_SERVER},
    {"client|unblock", client_unblock_command, -3, COMMAND_ADMIN | ANY_TIME, {{0}},
     "client-id [TIMEOUT|ERROR]", "Ends another client's wait for a key.", "5.0.0",
     .scope = SCOPE_SERVER},
};
/* clang-format on */

COMMAND_FAMILY(session_commands, "connection", CATEGORY_CONNECTION, rows);

static void unwatch(struct call *call) {
    transaction_unwatch(call->client);
}

static void time_out(struct call *call) {
    struct waiter *waiter = session_of(call->client)->waiter;
    if (!blocking_withdraw(waiter)) return;
    blocking_reply_to_timeout(call, waiter, call->reply);
    meter_end_wait(&execution_of(call)->meter, waiter, BYTES(""));
}

static void fence(struct call *call) {
    reply_ok(call->reply);
}

static void review(struct call *call) {
    hub_note_interests(session_of(call->client));
}

static void farewell(struct call *call) {
    struct session *session = session_of(call->client);
    if (session->waiter) blocking_withdraw(session->waiter);
    transaction_unwatch(call->client);
    execute_catch_up_hub(execution_of(call));
    hub_forget(hub_of(call), session);
}

const struct command follow_up_commands[] = {
    [FOLLOW_UP_UNWATCH] = {"", unwatch, .traits = TRAIT_INTERNAL},
    [FOLLOW_UP_TIMEOUT] = {"", time_out, .traits = TRAIT_INTERNAL},
    [FOLLOW_UP_FENCE] = {"", fence, .traits = TRAIT_INTERNAL},
    [FOLLOW_UP_REVIEW] = {"", review, .traits = TRAIT_INTERNAL},
    [FOLLOW_UP_CLAIM] = {"", access_claim, .scope = SCOPE_SERVER, .traits = TRAIT_INTERNAL},
    [FOLLOW_UP_FAREWELL] = {"", farewell, .traits = TRAIT_INTERNAL},
};
