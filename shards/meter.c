#include "shards/meter.h"

#include "shards/blocking.h"
#include "shards/latency.h"
#include "shards/session.h"
#include "shards/slowlog.h"

/* The time of a command's pieces in one part. */
struct piece_time {
    const struct job *job;
    uint64_t nanoseconds;
};

static uint64_t in_nanoseconds(int64_t count, uint64_t unit) {
    uint64_t product;
    return count < 0 || __builtin_mul_overflow((uint64_t)count, unit, &product) ? UINT64_MAX
                                                                                : product;
}

static uint64_t slowlog_threshold(const struct config *config) {
    return config->slowlog_max_len ? in_nanoseconds(config->slowlog_log_slower_than, 1000)
                                   : UINT64_MAX;
}

/* Returns whether anything wants the time. */
static bool read_settings(struct meter *meter, struct origin *runner) {
    const struct config *config = runner->engine->config;
    meter->runner = runner;
    meter->commands = runner->tally.commands;
    meter->stopwatch = runner->engine->host.stopwatch;
    meter->keeps_histograms = config->latency_tracking;
    meter->slow_from = slowlog_threshold(config);
    uint64_t monitored = in_nanoseconds(config->latency_monitor_threshold, 1000000);
    if (monitored && monitored < meter->slow_from) meter->slow_from = monitored;
    bool wants_time = meter->keeps_histograms || meter->slow_from != UINT64_MAX;
    /* The stall detector can name a command without its time. */
    uint64_t blamed = stall_blame_threshold(config);
    if (blamed < meter->slow_from) meter->slow_from = blamed;
    return wants_time;
}

void meter_restart(struct meter *meter, struct origin *runner) {
    meter->lap = read_settings(meter, runner) ? stopwatch_read(meter->stopwatch) : 0;
}

void meter_add_time_slowly(struct meter *meter, const struct call *call, uint64_t nanoseconds) {
    struct engine *engine = meter->runner->engine;
    const struct command *command = call->command;
    struct histogram **histogram = &meter->commands[command->id].histogram;
    if (meter->keeps_histograms && !*histogram) {
        *histogram = memory_reallocate_uncounted(NULL, sizeof **histogram);
        **histogram = (struct histogram){0};
    }
    if (nanoseconds >= slowlog_threshold(engine->config) &&
        !(command->flags & COMMAND_SKIP_SLOWLOG))
        slowlog_add(engine, call, nanoseconds / 1000);
    if (nanoseconds >= stall_blame_threshold(engine->config))
        stall_blame(&meter->runner->pulse, call, nanoseconds);
    latency_note(engine, command->flags & COMMAND_FAST ? LATENCY_FAST_COMMAND : LATENCY_COMMAND,
                 nanoseconds);
    if (meter->lap) meter->lap = stopwatch_read(meter->stopwatch);
}

static struct bytes reply_since(const struct call *call, struct meter_start start) {
    struct bytes all = buffer_bytes(call->reply->output);
    return (struct bytes){all.data + start.reply_mark, all.length - start.reply_mark};
}

static bool is_error(struct bytes reply) {
    return reply.length && reply.data[0] == '-';
}

static void add_outcome(struct meter *meter, const struct command *command, struct bytes reply,
                        enum call_error error) {
    meter_add_call(meter, command);
    if (!is_error(reply)) return;
    meter->commands[command->id].failures++;
    if (error != CALL_PASSES_ERROR_ON) tally_error(meter->runner, reply);
}

void meter_end(struct meter *meter, struct call *call, struct meter_start start) {
    const struct command *command = call->command;
    struct bytes reply = reply_since(call, start);
    uint64_t nanoseconds = meter_lap(meter, start);
    enum call_error error = call->error;
    call->error = CALL_FAILS;
    /* It may have changed the settings. */
    if (command->scope == SCOPE_SERVER) meter_restart(meter, meter->runner);
    if (command->traits & TRAIT_INTERNAL) return;
    if (error == CALL_IS_REFUSED) {
        tally_refusal(meter->runner, command, reply);
        return;
    }
    bool may_block =
        command->flags & COMMAND_BLOCKING || (command->scope == SCOPE_HUB && command->needs);
    struct waiter *waiter = may_block ? call->attachment : NULL;
    if (waiter) {
        nanoseconds = waiter->nanoseconds += nanoseconds;
        if (reply.length == 0) return;
    }
    add_outcome(meter, command, reply, error);
    if (start.time) meter_add_time(meter, call, nanoseconds);
}

void meter_end_wait(struct meter *meter, const struct waiter *waiter, struct bytes reply) {
    struct call call = {waiter->command, waiter->argv, waiter->argc,
                        .client = &waiter->session->client};
    add_outcome(meter, waiter->command, reply, CALL_FAILS);
    if (meter->lap) meter_add_time(meter, &call, waiter->nanoseconds);
}

/* Pieces fail all alike or not at all, so the first speaks for them. Their times meet only when the
 * batch is finished, so that the threads share nothing meanwhile. */
void meter_end_piece(struct meter *meter, struct part *part, const struct job *job,
                     struct call *call, struct meter_start start) {
    if (UNLIKELY(call->error == CALL_IS_REFUSED)) {
        call->error = CALL_FAILS;
        if (job->flags & JOB_FIRST_PIECE)
            tally_refusal(meter->runner, job->command, reply_since(call, start));
        return;
    }
    if (job->flags & JOB_FIRST_PIECE)
        add_outcome(meter, job->command, reply_since(call, start), CALL_FAILS);
    bool has_sibling_next =
        job + 1 < part_jobs(part) + part_job_count(part) && job[1].attachment == job->attachment;
    if (!start.time || has_sibling_next) return;
    *(struct piece_time *)buffer_push(&part->piece_times, sizeof(struct piece_time)) =
        (struct piece_time){job, meter_lap(meter, start)};
}

static void add_pieces(const struct buffer *times) {
    const struct piece_time *pieces = (const struct piece_time *)times->data;
    for (size_t i = 0; i < times->length / sizeof *pieces; i++) {
        struct whole_request *whole = pieces[i].job->attachment;
        whole->nanoseconds += pieces[i].nanoseconds;
    }
}

static void record_wholes(struct meter *meter, const struct buffer *times) {
    const struct piece_time *pieces = (const struct piece_time *)times->data;
    struct call call = {0};
    for (size_t i = 0; i < times->length / sizeof *pieces; i++) {
        const struct job *job = pieces[i].job;
        struct whole_request *whole = job->attachment;
        if (whole->is_timed) continue;
        whole->is_timed = true;
        call.command = job->command;
        call.argv = whole->argv;
        call.argc = whole->argc;
        call.client = &job->session->client;
        meter_add_time(meter, &call, whole->nanoseconds);
    }
}

void meter_join_pieces(struct origin *runner, struct batch *batch) {
    if (!batch->has_pieces) return;
    struct meter meter = {0};
    read_settings(&meter, runner);
    FOR_EACH_SHARD (index, &batch->shards) add_pieces(&batch->parts[index].piece_times);
    FOR_EACH_SHARD (index, &batch->shards) {
        record_wholes(&meter, &batch->parts[index].piece_times);
        batch->parts[index].piece_times.length = 0;
    }
}

/* Every shard is held, so a command's pieces have either all run or not begun. */
void meter_join_all_pieces(struct origin *runner) {
    const struct engine *engine = runner->engine;
    for (unsigned i = 0; i < engine->shard_count; i++) {
        const struct origin *origin = &engine->origins[i];
        for (uint64_t number = origin->delivered + 1; number <= origin->published; number++)
            meter_join_pieces(runner, origin_batch(origin, number));
    }
}
