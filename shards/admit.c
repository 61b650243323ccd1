#include "shards/admit.h"

#include "core/commands/transaction.h"
#include "core/keyspace/observed.h"
#include "shards/blocking.h"
#include "shards/budget.h"
#include "shards/busy.h"
#include "shards/families.h"
#include "shards/meter.h"
#include "shards/origin.h"
#include "shards/redirect.h"
#include "shards/route.h"

void admit_refresh(struct origin *origin) {
    struct engine *engine = origin->engine;
    origin->busy_error = busy_error(engine);
    origin->is_monitored =
        interest_kinds(atomic_load(&engine->interests.summary)) & INTEREST_COMMANDS;
    origin->throttles = atomic_load(&engine->throttles);
    origin->is_restricted =
        origin->busy_error || origin->throttles || origin->now < engine->pause.writes_until;
    origin->is_restricted |= atomic_load(&engine->access.claimant) != NULL;
}

void admit_protocol_error(struct session *session, struct batch *batch, const char *text) {
    struct reply reply = route_begin_reply(session);
    reply_error(&reply, "ERR %s", text);
    tally_error(session->origin, buffer_bytes(reply.output));
    session->is_muted = false;
    route_finish_reply(session, batch);
}

static bool is_exec(const struct command *command) {
    return command && command->traits & TRAIT_RUNS_QUEUE;
}

/* Jobs meet the gate as they run. This is for what is queued or answered at once. */
static const char *gate_objection(const struct session *session, const struct command *command) {
    const struct gate *gate = &session->origin->engine->gate;
    if (session->client.is_source ||
        (!session->client.transaction && command->scope != SCOPE_CLIENT))
        return NULL;
    const char *disk =
        gate->errors[gate->errors[GATE_SAVE_FAILED][0] ? GATE_SAVE_FAILED : GATE_DISK];
    bool is_ping = disk[0] && strcmp(command->name, "ping") == 0;
    return is_ping ? disk : gate_error(gate, command->flags, command->flags);
}

static unsigned needs_of(const struct engine *engine, const struct command *command,
                         const struct bytes *argv, size_t argc) {
    unsigned needs = command->flags & COMMAND_WRITE || command->traits & TRAIT_MAY_REPLICATE
                         ? NEEDS_TO_WRITE
                         : 0;
    if (command->needs) return needs | command->needs(engine->scripts, argv, argc);
    return needs | (command->flags & COMMAND_BLOCKING ? NEEDS_TO_BLOCK : 0);
}

static bool needs_memory(const struct routed *request) {
    const struct command *command = request->command;
    return command->flags & COMMAND_DENYOOM ||
           needs_of(request->session->origin->engine, command, request->argv, request->argc) &
               NEEDS_MEMORY;
}

/* Writes the error, and returns true, if the request may not run at all. */
static bool find_objection(const struct routed *request, struct reply *reply) {
    const struct session *session = request->session;
    const struct client *client = &session->client;
    const struct origin *origin = session->origin;
    const struct command *command = request->command;
    if (!command || !command_accepts(command, request->argc))
        command_table_refuse(session->commands, request->argv, request->argc, reply);
    else if (acl_needs_password(client) && !(command->flags & COMMAND_NO_AUTH))
        reply_error(reply, "NOAUTH Authentication required.");
    else if (client->transaction && command->flags & COMMAND_NO_MULTI)
        reply_error(reply, "ERR Command not allowed inside a transaction");
    else if (access_refuses(request->session, command, request->argv, request->argc, reply) ||
             (client->transaction &&
              redirect_refuses_to_queue(origin->engine, command, request->argv, request->argc,
                                        request->job_flags, reply)))
        return true;
    else if (gate_objection(session, command))
        reply_error(reply, "%s", gate_objection(session, command));
    else if (client->transaction && !client->is_source && session_is_answered(session) &&
             budget_is_exhausted(origin->engine) && needs_memory(request))
        reply_error(reply, ERROR_OUT_OF_MEMORY);
    else if (client->interests & INTEREST_MESSAGES && client->protocol == 2 &&
             !(command->traits & TRAIT_FOR_SUBSCRIBERS))
        reply_error(
            reply,
            "ERR Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / "
            "RESET are allowed in this context",
            command->name);
    else if (origin->busy_error && !client->is_source && !(command->flags & COMMAND_ALLOW_BUSY))
        reply_error(reply, "%s", origin->busy_error);
    else if (client->interests & INTEREST_COMMANDS &&
             (command->flags & (COMMAND_READONLY | COMMAND_WRITE) ||
              command->traits & TRAIT_MAY_REPLICATE))
        reply_error(reply, "ERR Replica can't interact with the keyspace");
    return reply_mark(reply) > 0;
}

/* A refusal spoils the transaction that is being queued, and a refused EXEC ends it. */
static void refuse(const struct routed *request, struct reply *reply) {
    struct session *session = request->session;
    struct client *client = &session->client;
    if (is_exec(request->command)) {
        size_t code = strncmp(reply->output->data, "-ERR ", 5) == 0 ? 5 : 1;
        struct buffer cause = *reply->output;
        *reply->output = (struct buffer){0};
        reply_error(reply, "EXECABORT Transaction discarded because of: %.*s",
                    (int)(cause.length - code - 2), cause.data + code);
        buffer_free(&cause);
        client_end_transaction(client);
        if (client->watches) session_follow_up(session, FOLLOW_UP_UNWATCH);
    } else if (client->transaction) {
        client->transaction->has_failed = true;
    }
    tally_refusal(session->origin, request->command, buffer_bytes(reply->output));
    route_finish_reply(session, request->batch);
}

/* What the request, or the transaction that it runs, needs in all. */
struct plan {
    struct route_needs route;
    unsigned needs, interests;
    bool changes_client, may_change_protocol, runs_script;
};

static void plan_command(struct plan *plan, const struct engine *engine,
                         const struct command *command, const struct bytes *argv, size_t argc) {
    plan->needs |= needs_of(engine, command, argv, argc);
    plan->interests |= command->interests;
    plan->changes_client |= (command->traits & TRAIT_CHANGES_CLIENT) != 0;
    plan->may_change_protocol |=
        command->scope == SCOPE_CLIENT && command->traits & TRAIT_CHANGES_CLIENT;
    plan->runs_script |= (command->traits & TRAIT_RUNS_SCRIPT) != 0;
}

static void plan_transaction(struct plan *plan, struct origin *origin,
                             const struct transaction *transaction) {
    for (size_t i = 0; !transaction->has_failed && i < transaction_count(transaction); i++) {
        const struct queued_command *queued = &transaction_queue(transaction)[i];
        plan_command(plan, origin->engine, queued->command, queued->argv, queued->argc);
        route_add_needs(&plan->route, origin, queued->command, queued->argv, queued->argc);
    }
    plan->needs &= ~(unsigned)NEEDS_TO_BLOCK;
    plan->changes_client |= transaction->uses_client;
}

static void add_watched_shards(struct route_needs *needs, const struct session *session) {
    for (const struct watch *watch = session->client.watches; watch; watch = watch->next)
        shard_set_add(&needs->shards,
                      engine_shard_of(session->origin->engine, observed_name(watch->observed)));
}

static struct plan make_plan(const struct routed *request) {
    const struct session *session = request->session;
    const struct client *client = &session->client;
    struct origin *origin = session->origin;
    const struct command *command = request->command;
    struct plan plan = {ROUTE_NO_NEEDS};
    uint32_t flags = command->flags;
    plan_command(&plan, origin->engine, command, request->argv, request->argc);
    if (is_exec(command) && client->transaction) {
        plan_transaction(&plan, origin, client->transaction);
        flags |= client->transaction->flags;
    }
    if (command->traits & TRAIT_ENDS_WATCHES && client->watches) {
        add_watched_shards(&plan.route, session);
        plan.changes_client = true;
    }
    bool may_grow = flags & COMMAND_DENYOOM || (plan.runs_script && plan.needs & NEEDS_TO_WRITE);
    plan.route.all_shards |= may_grow && request->batch && request->batch->is_short_of_memory;
    plan.route.all_shards |= (plan.needs & NEEDS_EVERYTHING) != 0;
    plan.route.hub |= (plan.needs & NEEDS_EVERYTHING) != 0;
    plan.route.may_block = plan.needs & NEEDS_TO_BLOCK;
    /* The hub reads the state of a client that it sends to, and must keep its pushes in their
     * place. */
    if (command->scope == SCOPE_CLIENT || plan.changes_client)
        plan.route.hub |=
            !origin->busy_error &&
            (client->interests || (origin->is_monitored && command->scope == SCOPE_CLIENT));
    if (plan.changes_client && client->interests) plan.route.hub = true;
    /* Before a job runs, its client may have become the target of a REDIRECT. */
    if (plan.may_change_protocol && command->traits & TRAIT_ENDS_WATCHES &&
        (is_exec(command) || client->watches))
        plan.route.hub = true;
    return plan;
}

static void run_at_origin(const struct routed *request) {
    struct session *session = request->session;
    struct origin *origin = session->origin;
    const struct engine *engine = origin->engine;
    struct reply reply = route_begin_reply(session);
    struct call call = {
        .command = request->command,
        .argv = request->argv,
        .argc = request->argc,
        .reply = &reply,
        .now = origin->now,
        .database = session->client.database,
        .config = engine->config,
        .random = &origin->random,
        .commands = engine->commands,
        .scripts = engine->scripts,
        .client = &session->client,
        .owns_client = true,
        .server = engine->server,
    };
    struct meter meter;
    meter_restart(&meter, origin);
    struct meter_start start = meter_begin(&meter, &call);
    request->command->handler(&call);
    meter_end(&meter, &call, start);
    session_note_client(session);
    route_finish_reply(session, request->batch);
}

static bool runs_at_origin(const struct routed *request, const struct plan *plan) {
    const struct command *command = request->command;
    /* What may stop a busy script cannot wait for the shards that it holds. */
    if (request->session->origin->busy_error && command->traits & TRAIT_STOPS_SCRIPTS) return true;
    return command->scope == SCOPE_CLIENT && !plan->route.hub &&
           shard_set_next(&plan->route.shards, 0) == NO_SHARD;
}

static void route_planned(struct routed *request, const struct plan *plan) {
    struct session *session = request->session;
    struct client *client = &session->client;
    const struct command *command = request->command;
    if (plan->changes_client || command->scope == SCOPE_CLIENT || command->scope == SCOPE_SERVER) {
        request->job_flags |= JOB_OWNS_CLIENT;
        session->must_wait = true;
    }
    if (is_exec(command) && client->transaction) {
        request->attachment = client->transaction;
        batch_adopt_transaction(request->batch, client->transaction);
        client->transaction = NULL;
    }
    if (client->no_touch) request->job_flags |= JOB_LEAVES_NO_TRACE;
    if (client_tracks_reads(client)) request->job_flags |= JOB_TRACKED;
    if (plan->interests) interest_announce(session, session->announced | plan->interests);
    request->batch->may_run_long |= plan->runs_script;
    route_request(request, &plan->route);
}

static bool is_throttled(const struct routed *request, const struct plan *plan) {
    const struct origin *origin = request->session->origin;
    const struct engine *engine = origin->engine;
    if (origin->throttles != THROTTLE_FOR_MIGRATION) return origin->throttles != 0;
    if (engine->throttled_slot >= SLOT_COUNT || plan->route.all_shards) return true;
    unsigned slot = redirect_slot(plan->route.slot, request->command, request->argv, request->argc);
    return slot >= SLOT_COUNT || slot == engine->throttled_slot;
}

static bool is_paused(const struct routed *request, const struct plan *plan) {
    const struct origin *origin = request->session->origin;
    const struct engine_pause *pause = &origin->engine->pause;
    if (!(plan->needs & NEEDS_TO_WRITE)) return origin->now < pause->all_until;
    return origin->now < pause->writes_until || is_throttled(request, plan);
}

static bool put_off(struct session *session, enum session_hold hold) {
    session->hold = hold;
    return false;
}

/* Once for each request, though it may be offered several times. */
static void count_down(struct session *session, const struct command *command) {
    struct client *client = &session->client;
    if (session->deferred) return;
    if (client->skip_countdown) client->skip_countdown--;
    if (client->asking_countdown && !client->transaction) client->asking_countdown--;
    if (client->caching_countdown && !client->transaction &&
        (client->caching_countdown == 1 || !command || strncmp(command->name, "client|", 7) != 0))
        client->caching_countdown--;
    session->is_muted = (client->replies_are_off || client->skip_countdown) &&
                        !(command && command->traits & TRAIT_ALWAYS_HEARD);
    session->is_muted |= session->role == CLIENT_IS_REPLICA;
}

static void match_source_command(struct routed *request) {
    const struct command *command = request->session->origin->engine->source_command;
    if (!request->session->client.is_source || !command || !request->batch ||
        !bytes_is(request->argv[0], command->name) || !command_accepts(command, request->argc))
        return;
    request->command = command;
    request->batch->has_heavy_jobs = true;
}

__attribute__((noinline)) static bool admit_in_general(struct routed *request) {
    if (!request->command && !request->session->client.transaction) match_source_command(request);
    struct session *session = request->session;
    struct origin *origin = session->origin;
    const struct command *command = request->command;
    count_down(session, command);
    if (session->client.asking_countdown) request->job_flags |= JOB_ASKING;
    /* The busy script may be its own, and a pipeline is not refused for that. */
    if (origin->busy_error && !session_is_answered(session) &&
        !(command && command->flags & COMMAND_ALLOW_BUSY))
        return put_off(session, HOLD_FOR_REPLIES);
    /* A denial is logged, and so must come after the client's earlier commands. */
    if (command && !session_is_answered(session) &&
        !acl_permits(&session->client, command, request->argv, request->argc))
        return put_off(session, HOLD_FOR_REPLIES);
    struct reply reply = route_begin_reply(session);
    if (find_objection(request, &reply)) {
        refuse(request, &reply);
        return true;
    }
    struct plan plan = make_plan(request);
    if (session->role != CLIENT_IS_REPLICA && is_paused(request, &plan))
        return put_off(session, HOLD_FOR_PAUSE);
    if (session->client.transaction && !(command->traits & TRAIT_NEVER_QUEUED)) {
        transaction_add(session->client.transaction, command, request->argv, request->argc,
                        plan.needs);
        reply_status(&reply, "QUEUED");
        route_finish_reply(session, request->batch);
        return true;
    }
    bool is_local = runs_at_origin(request, &plan);
    if ((plan.changes_client && !session_is_answered(session)) || (!is_local && !request->batch))
        return put_off(session, HOLD_FOR_REPLIES);
    if (!is_local && !access_may_route(session, plan.needs)) return false;
    if (is_local)
        run_at_origin(request);
    else
        route_planned(request, &plan);
    return true;
}

bool admit_request(struct session *session, struct batch *batch, const struct bytes *argv,
                   size_t argc) {
    struct origin *origin = session->origin;
    const struct command *command = command_table_match(session->commands, argv, argc);
    struct routed request = {session, batch, command, argv, argc, session->job_flags};
    session->last_command = command;
    if (UNLIKELY(!command || !command->is_ordinary || !command_accepts(command, argc) ||
                 origin->is_restricted || batch->is_short_of_memory ||
                 (!session->is_ordinary &&
                  !(session->is_limited && acl_permits(&session->client, command, argv, argc))))) {
        bool is_admitted = admit_in_general(&request);
        if (!session->must_wait) session_note_client(session);
        return is_admitted;
    }
    if (LIKELY(command->is_plain))
        route_plain(&request);
    else
        route_request(&request, &ROUTE_NO_NEEDS);
    return true;
}

void admit_follow_up(struct session *session, struct batch *batch) {
    enum session_follow_up follow_up = session->follow_up;
    struct routed request = {
        session, batch, &follow_up_commands[follow_up], route_no_arguments, 1, JOB_OWNS_CLIENT};
    struct route_needs needs = {.hub = follow_up != FOLLOW_UP_UNWATCH,
                                .all_shards = follow_up == FOLLOW_UP_FENCE,
                                .slot = SLOT_NONE};
    if (follow_up == FOLLOW_UP_UNWATCH || follow_up == FOLLOW_UP_FAREWELL)
        add_watched_shards(&needs, session);
    if (session->waiter) {
        shard_set_merge(&needs.shards, &session->waiter->shards);
        session->waiter->is_settled = true;
    }
    session->follow_up = FOLLOW_UP_NONE;
    session->must_wait = true;
    route_request(&request, &needs);
}
