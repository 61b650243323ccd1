#include "shards/execute.h"

#include "shards/blocking.h"
#include "shards/budget.h"
#include "shards/hub.h"
#include "shards/origin.h"
#include "shards/prefetch.h"
#include "shards/run.h"
#include "shards/upkeep.h"

static bool passes_hub(const struct engine *engine, const struct batch *batch) {
    return shard_set_has(&batch->shards, engine->shard_count);
}

/* What is loaded is not news. */
static bool is_loading(const struct engine *engine) {
    return engine->gate.frozen & FROZEN_FOR_LOADING;
}

void execute_choose_events(const struct execution *execution) {
    struct journal *journal = execution->journal;
    unsigned interests = journal->events ? execution->batch->interests : 0;
    journal->wants_changes = interests & INTEREST_CHANGES;
    journal->wanted_classes = interests & INTEREST_MESSAGES && !is_loading(execution->engine)
                                  ? execution->engine->config->notify_keyspace_events
                                  : 0;
}

/* Events go to `part`. The caller sets what is held. */
static void begin(struct execution *execution, struct origin *runner, struct batch *batch,
                  struct journal *journal, struct part *part) {
    struct engine *engine = runner->engine;
    *execution =
        (struct execution){.runner = runner, .engine = engine, .batch = batch, .journal = journal};
    run_init_reach(execution);
    journal->effects =
        batch->interests & INTEREST_EFFECTS && !is_loading(engine) ? &part->effects : NULL;
    journal->events = passes_hub(engine, batch) ? &part->events : NULL;
    execute_choose_events(execution);
    journal->sequence = SEQUENCE_BEFORE;
    journal->client = NULL;
}

/* The batch's buffers are about to be another thread's. */
static void end(struct journal *journal) {
    journal->events = journal->effects = NULL;
    journal->wants_changes = false;
    journal->wanted_classes = 0;
}

struct call execution_call(const struct execution *execution, struct reply *reply) {
    struct engine *engine = execution->engine;
    return (struct call){
        .reply = reply,
        .now = execution->batch->time,
        .config = engine->config,
        .reach = &execution->reach,
        .random = &execution->runner->random,
        .commands = engine->commands,
        .scripts = engine->scripts,
        .journal = execution->journal,
        .server = engine->server,
    };
}

static inline void serve_waiters(struct execution *execution) {
    if (UNLIKELY(execution->journal->ready.length)) blocking_serve(execution);
}

/* A pipeline must not pile up replies far beyond its client's limit before the origin looks. */
static void limit_output(struct part *part, struct job *job, size_t start, size_t limit) {
    if (job == part_jobs(part) || job[-1].session != job->session) part->session_start = start;
    if (!limit || start - part->session_start <= limit) return;
    part->output.length = start;
    job->flags |= JOB_OVERFLOWED;
}

static inline void run_in_part(struct execution *execution, struct part *part, struct job *job,
                               struct call *call) {
    size_t start = part->output.length;
    run_job(execution, part, job, call);
    int64_t limit = call->config->client_output_buffer_limit.of[CLIENT_CLASS_NORMAL].hard;
    if (UNLIKELY(limit | call->config->maxmemory_clients) && !(job->flags & JOB_FROM_SOURCE))
        limit_output(part, job, start,
                     (size_t)client_memory_reply_limit(job->session, call->config));
    job->reply_end = part->output.length;
    serve_waiters(execution);
}

static void run_part(struct execution *execution, struct part *part) {
    struct reply reply = {&part->output};
    struct call call = execution_call(execution, &reply);
    struct prefetcher prefetcher;
    prefetch_start(&prefetcher, execution->engine, part);
    struct job *jobs = part_jobs(part);
    if (UNLIKELY(part->output_guess) && part->jobs.length)
        buffer_reserve(&part->output, part->output_guess);
    if (part->jobs.length) meter_restart(&execution->meter, execution->runner);
    const struct job_key *keys = (const struct job_key *)part->keys.data;
    for (size_t i = 0, first_key = 0, count = part_job_count(part); i < count; i++) {
        prefetch_for(&prefetcher, &jobs[i]);
        call.home_hash = first_key < jobs[i].keys_end ? keys[first_key].hash : 0;
        first_key = jobs[i].keys_end;
        run_in_part(execution, part, &jobs[i], &call);
    }
}

static void do_upkeep(struct execution *execution, struct shard *shard) {
    stall_note(&execution->runner->pulse, "the upkeep of a shard");
    execution->journal->sequence = SEQUENCE_AFTER;
    execution->journal->client = NULL;
    upkeep_trim(shard, execution->batch);
    serve_waiters(execution);
}

void execute_arrival(struct origin *runner, struct batch *batch, struct shard *shard) {
    struct part *part = &batch->parts[shard->index];
    struct execution execution;
    begin(&execution, runner, batch, &shard->keyspace.own_journal, part);
    shard_set_add(&execution.held, shard->index);
    execution.reach.held = &runner->engine->keyspaces[shard->index];
    execution.reach.held_count = 1;
    upkeep_capture(shard, batch);
    aging_catch_up(shard);
    upkeep_expire(shard, batch);
    serve_waiters(&execution);
    if (!batch->is_serial) run_part(&execution, part);
    if (!shard_set_has(&batch->lent, shard->index)) {
        do_upkeep(&execution, shard);
        upkeep_plan(shard, batch);
    }
    end(execution.journal);
}

/* Gives the hub a part's events, up to those of the job with this sequence number. */
static inline void take_events(struct hub *hub, struct part *part, uint32_t sequence) {
    while (part->events_taken < part->events.length) {
        const struct event *event = (const void *)(part->events.data + part->events_taken);
        if (event->sequence > sequence) return;
        part->events_taken += event_size(event->length);
        hub_take_event(hub, event);
    }
}

static void take_events_of_all(struct hub *hub, struct batch *batch, uint32_t sequence) {
    FOR_EACH_SHARD (index, &batch->shards) take_events(hub, &batch->parts[index], sequence);
}

void execute_catch_up_hub(struct execution *execution) {
    struct hub *hub = execution->engine->hub;
    CHECK(execution->has_hub);
    if (execution->batch->is_serial) take_events(hub, &execution->batch->late, SEQUENCE_AFTER);
    hub_advance(hub, execution->journal->sequence);
}

static void run_next_of(struct execution *execution, struct part *part, struct call *call) {
    call->reply->output = &part->output;
    run_in_part(execution, part, &part_jobs(part)[part->jobs_run++], call);
}

/* The ordinary jobs of a serial batch. Each sees only its own shard as `held`, as it would alone.
 */
static void run_in_turn(struct execution *execution) {
    struct engine *engine = execution->engine;
    struct batch *batch = execution->batch;
    struct reach whole = execution->reach;
    struct reply reply;
    struct call call = execution_call(execution, &reply);
    meter_restart(&execution->meter, execution->runner);
    for (size_t i = 0; i < batch_job_count(batch); i++) {
        unsigned source = batch_sources(batch)[i];
        execution->reach.held = &engine->keyspaces[source];
        execution->reach.held_count = source < engine->shard_count;
        run_next_of(execution, &batch->parts[source], &call);
    }
    execution->reach = whole;
}

void execute_lent(struct origin *runner, struct batch *batch) {
    struct engine *engine = runner->engine;
    struct journal journal = {0};
    struct execution execution;
    begin(&execution, runner, batch, &journal, &batch->late);
    execution.held = batch->lent;
    shard_set_remove(&execution.held, engine->shard_count);
    struct keyspace *held[CONFIG_MAX_SHARDS];
    size_t count = 0;
    FOR_EACH_SHARD (index, &execution.held) {
        held[count] = engine->keyspaces[index];
        held[count++]->journal = &journal;
    }
    execution.reach.held = held;
    execution.reach.held_count = count;
    execution.has_hub = batch->is_serial;
    execution.has_everything = batch->is_serial && count == engine->shard_count;

    if (batch->is_serial) {
        hub_begin_batch(engine->hub, batch);
        take_events_of_all(engine->hub, batch, SEQUENCE_BEFORE);
        for (unsigned i = 0; execution.has_everything && i < count; i++)
            blocking_adopt_stalled(&execution, &engine->shards[i]);
        if (execution.has_everything && batch->is_short_of_memory)
            budget_make_room(engine, &execution.held, batch->time);
        serve_waiters(&execution);
        run_in_turn(&execution);
    }
    run_part(&execution, &batch->late);
    FOR_EACH_SHARD (index, &execution.held) do_upkeep(&execution, &engine->shards[index]);
    if (batch->is_serial) {
        execute_catch_up_hub(&execution);
        commit_batch(engine, batch);
        hub_end_batch(engine->hub);
    }
    FOR_EACH_SHARD (index, &execution.held) {
        engine->keyspaces[index]->journal = &engine->keyspaces[index]->own_journal;
        upkeep_plan(&engine->shards[index], batch);
    }
    buffer_free(&journal.ready);
}

void execute_hub(struct origin *runner, struct batch *batch) {
    struct engine *engine = runner->engine;
    struct hub *hub = engine->hub;
    struct part *own = &batch->parts[engine->shard_count];
    stall_note(&runner->pulse, "the hub");
    bool has_work = own->jobs.length || batch->late.events.length || hub_has_backlog(hub);
    FOR_EACH_SHARD (index, &batch->shards) has_work |= batch->parts[index].events.length > 0;
    if (!has_work) {
        commit_batch(engine, batch);
        return;
    }

    struct journal journal = {0};
    struct execution execution;
    begin(&execution, runner, batch, &journal, own);
    execution.has_hub = true;
    struct reply reply;
    struct call call = execution_call(&execution, &reply);
    hub_begin_batch(hub, batch);
    take_events_of_all(hub, batch, SEQUENCE_BEFORE);
    for (size_t i = 0; i < batch_job_count(batch); i++) {
        struct part *part = &batch->parts[batch_sources(batch)[i]];
        if (part == own) {
            meter_restart(&execution.meter, runner);
            run_next_of(&execution, own, &call);
        }
        take_events(hub, part, SEQUENCE_FIRST + (uint32_t)i);
    }
    take_events(hub, &batch->late, SEQUENCE_AFTER);
    take_events_of_all(hub, batch, SEQUENCE_AFTER);
    commit_batch(engine, batch);
    hub_end_batch(hub);
}
