#include "shards/run.h"

#include "shards/blocking.h"
#include "shards/budget.h"
#include "shards/busy.h"
#include "shards/hub.h"
#include "shards/monitor.h"
#include "shards/origin.h"
#include "shards/redirect.h"

static struct keyspace *find_owner(const struct reach *reach, struct bytes key) {
    const struct execution *execution = (const struct execution *)reach;
    unsigned shard = engine_shard_of(execution->engine, key);
    CHECK(shard_set_has(&execution->held, shard));
    return execution->engine->keyspaces[shard];
}

/* A visitor of the keys of a call. */
struct key_walk {
    struct key_visitor visitor;
    const struct execution *execution;
    const struct bytes *argv;
    unsigned database;
    bool is_covered;
};

static void check_key(struct key_visitor *visitor, size_t index, unsigned use) {
    (void)use;
    struct key_walk *walk = (struct key_walk *)visitor;
    const struct execution *execution = walk->execution;
    walk->is_covered &=
        shard_set_has(&execution->held, engine_shard_of(execution->engine, walk->argv[index]));
}

static bool covers(const struct reach *reach, const struct command *command,
                   const struct bytes *argv, size_t argc) {
    const struct execution *execution = (const struct execution *)reach;
    if (execution->has_everything || command->scope == SCOPE_CLIENT) return true;
    if (command->is_plain)
        return shard_set_has(&execution->held, engine_shard_of(execution->engine, argv[1]));
    struct key_walk walk = {{check_key}, execution, argv, .is_covered = true};
    return command->scope == SCOPE_KEYS &&
           !command_visit_keys(command, argv, argc, &walk.visitor) && walk.is_covered;
}

static void count_refusal(struct call *call, const struct command *command, struct bytes reply) {
    tally_refusal(execution_of(call)->runner, command, reply);
}

static bool make_room(struct call *call) {
    const struct execution *execution = execution_of(call);
    return LIKELY(!budget_is_exceeded(execution->engine)) || call->is_from_source ||
           budget_make_room(execution->engine, &execution->held, call->now);
}

static const char *refusal(const struct call *call, uint32_t any_flags, uint32_t all_flags) {
    const char *error = gate_error(&execution_of(call)->engine->gate, any_flags, all_flags);
    if (LIKELY(!error) || call->is_from_source || call->command->traits & TRAIT_INTERNAL)
        return NULL;
    /* A master that is stopping waits for its replicas' acknowledgements. */
    return strcmp(call->command->name, "replconf") == 0 ? NULL : error;
}

static inline bool refuse(struct call *call, const char *error) {
    if (LIKELY(!error)) return false;
    reply_error(call->reply, "%s", error);
    call->error = CALL_IS_REFUSED;
    return true;
}

/* A command in pieces has one effect, which follows the expiry of any of its keys. No piece knows
 * whether another has changed anything. */
static void finish_pieces(const struct job *job, struct call *call, size_t reply_start) {
    const struct whole_request *whole = job->attachment;
    if (job->command->may_write && call->reply->output->data[reply_start] != '-')
        call_effect_as_sent(call, whole->argv, whole->argc);
}

static void hold_server(struct call *call, bool is_held) {
    const struct execution *execution = execution_of(call);
    const struct engine_host *host = &execution->engine->host;
    (is_held ? host->hold_others : host->release_others)(host->context, execution->runner->index);
}

static void note_read(struct key_visitor *visitor, size_t index, unsigned use) {
    (void)use;
    const struct key_walk *walk = (const struct key_walk *)visitor;
    journal_add(walk->execution->journal, EVENT_IS_READ, walk->database, walk->argv[index]);
}

static void note_reads(const struct execution *execution, const struct call *call) {
    const struct command *command = call->command;
    if (!(command->flags & COMMAND_READONLY) || command->traits & TRAIT_RUNS_SCRIPT) return;
    struct key_walk walk = {{note_read}, execution, call->argv, call->database};
    command_visit_keys(command, call->argv, call->argc, &walk.visitor);
}

static inline void run_handler(struct execution *execution, struct call *call) {
    const struct command *command = call->command;
    if (LIKELY(command->scope < SCOPE_HUB)) {
        command->handler(call);
    } else {
        execute_catch_up_hub(execution);
        if (command->scope == SCOPE_SERVER) {
            hold_server(call, true);
            meter_join_all_pieces(execution->runner);
        }
        command->handler(call);
        if (command->scope == SCOPE_SERVER) hold_server(call, false);
        execute_choose_events(execution);
    }
}

/* Runs it, and gives the command as its own effect unless the handler has seen to that. */
static void run_with_effects(struct execution *execution, struct call *call) {
    uint64_t changes = call->journal->changes;
    call->has_effects = false;
    run_handler(execution, call);
    if (call->journal->changes != changes && !call->has_effects &&
        !(call->command->traits & (TRAIT_RUNS_QUEUE | TRAIT_RUNS_SCRIPT | TRAIT_INTERNAL)))
        call_effect_as_sent(call, call->argv, call->argc);
}

/* While somebody has an interest. */
__attribute__((noinline)) static void run_heard(struct execution *execution, struct call *call,
                                                unsigned job_flags) {
    /* What the hub has yet to send from before must still find the client as it was. */
    if (execution->has_hub && call->command->scope == SCOPE_CLIENT) execute_catch_up_hub(execution);
    bool is_monitored = execution->batch->interests & INTEREST_COMMANDS;
    bool shows_first = is_monitored && monitor_shows_first(call->command);
    if (shows_first) monitor_record(call, job_flags);
    if (job_flags & JOB_PIECE)
        run_handler(execution, call);
    else
        run_with_effects(execution, call);
    if (is_monitored && !shows_first) monitor_record(call, job_flags);
    if (call->is_tracked) note_reads(execution, call);
}

/* Every command that runs with shards or the hub passes through here, nested ones too. */
static inline void run_command(struct execution *execution, struct call *call, unsigned job_flags) {
    if (UNLIKELY(execution->batch->interests))
        run_heard(execution, call, job_flags);
    else
        run_handler(execution, call);
}

static void run_nested(struct call *call) {
    struct execution *execution = execution_of(call);
    struct meter_start start = meter_begin_nested(&execution->meter, call);
    uint32_t flags = call->command->flags;
    if (!refuse(call, refusal(call, flags, flags))) run_command(execution, call, 0);
    meter_end_quickly(&execution->meter, call, start);
}

void execute_again(struct execution *execution, struct call *call) {
    meter_restart(&execution->meter, execution->runner);
    struct meter_start start = meter_begin(&execution->meter, call);
    const struct waiter *waiter = call->attachment;
    if (!waiter->key_count || redirect_is_settled(execution->engine, waiter->slot) ||
        !redirect_refuses(call, waiter->slot, waiter->job_flags))
        run_with_effects(execution, call);
    if (call->is_tracked) note_reads(execution, call);
    meter_end(&execution->meter, call, start);
}

void run_init_reach(struct execution *execution) {
    execution->reach = (struct reach){
        .owner = find_owner,
        .run = run_nested,
        .block = blocking_block,
        .covers = covers,
        .misplacement = redirect_check_nested,
        .count_refusal = count_refusal,
        .make_room = make_room,
        .refusal = refusal,
        .hold_server = hold_server,
        .attend = busy_attend,
        .thread = execution->runner->index,
    };
}

void run_job(struct execution *execution, struct part *part, struct job *job, struct call *call) {
    const struct command *command = job->command;
    struct journal *journal = execution->journal;
    if (UNLIKELY(job->flags & JOB_CANCELLED)) return;
    call->command = command;
    call->argv = job->argv;
    call->argc = job->argc;
    call->database = job->database;
    call->home = job->home == NO_SHARD ? NULL : execution->engine->keyspaces[job->home];
    call->reply->protocol = job->protocol;
    call->client = journal->client = &job->session->client;
    call->owns_client = job->flags & JOB_OWNS_CLIENT;
    call->leaves_no_trace = job->flags & JOB_LEAVES_NO_TRACE;
    call->is_tracked = job->flags & JOB_TRACKED;
    call->is_from_source = job->flags & JOB_FROM_SOURCE;
    call->attachment = job->attachment;
    journal->sequence = job->sequence;
    struct meter_start start = meter_begin(&execution->meter, call);
    size_t reply_start = reply_mark(call->reply);
    /* The pieces of a command must all decide alike, so only its admission can refuse them memory.
     * Nor may one evict a key that another has just written. */
    bool is_piece = job->flags & JOB_PIECE;
    execution->job_flags = job->flags;
    if (redirect_is_settled(execution->engine, job->slot) ||
        !redirect_refuses(call, job->slot, job->flags)) {
        bool lacks_memory = UNLIKELY(budget_is_exceeded(execution->engine)) &&
                            command->flags & COMMAND_DENYOOM && !is_piece && !make_room(call);
        if (!refuse(call, lacks_memory ? ERROR_OUT_OF_MEMORY
                                       : refusal(call, command->flags, command->flags)))
            run_command(execution, call, job->flags);
    }
    if (UNLIKELY(job->flags & JOB_LAST_PIECE)) finish_pieces(job, call, reply_start);
    if (job->flags & JOB_PIECE)
        meter_end_piece(&execution->meter, part, job, call, start);
    else
        meter_end_quickly(&execution->meter, call, start);
}
