/* Counts and times the commands that one thread runs in a row, for its tally, the slow log, the
 * latency monitor and the stall detector. Only the thread of `runner` may use it.
 *
 * This is on by default and every command pays for it. So the clock is read once for each: one
 * command's end is the next one's start. While nothing wants the time, it is not read at all. */
#pragma once

#include "core/commands/call.h"
#include "shards/origin.h"

struct waiter;

struct meter {
    struct origin *runner;
    struct command_tally *commands;
    struct stopwatch stopwatch;
    uint64_t lap;       /* when the last command ended; 0 while nothing wants the time */
    uint64_t slow_from; /* nanoseconds from which a command may be worth a record */
    bool keeps_histograms;
};

/* What is noted before a command. */
struct meter_start {
    uint64_t time;
    size_t reply_mark;
};

/* Call it before the first command, and again after any work that is not to count toward the next.
 */
void meter_restart(struct meter *meter, struct origin *runner);

static inline struct meter_start meter_begin(const struct meter *meter, const struct call *call) {
    stall_note(&meter->runner->pulse, call->command->name);
    return (struct meter_start){meter->lap, reply_mark(call->reply)};
}

/* The time since the start, or 0. */
static inline uint64_t meter_lap(struct meter *meter, struct meter_start start) {
    if (!start.time) return 0;
    meter->lap = stopwatch_read(meter->stopwatch);
    return stopwatch_between(start.time, meter->lap);
}

/* What a script did since its last command is not the next one's time. */
static inline struct meter_start meter_begin_nested(struct meter *meter, const struct call *call) {
    if (call->nesting == NESTED_IN_SCRIPT && meter->lap)
        meter->lap = stopwatch_read(meter->stopwatch);
    return (struct meter_start){meter->lap, reply_mark(call->reply)};
}

/* After any command but a piece. */
void meter_end(struct meter *meter, struct call *call, struct meter_start start);

/* After a piece, which is a job of this part. */
void meter_end_piece(struct meter *meter, struct part *part, const struct job *job,
                     struct call *call, struct meter_start start);

/* For a blocked command that is answered without being run again. `reply` matters only if it is
 * an error. */
void meter_end_wait(struct meter *meter, const struct waiter *waiter, struct bytes reply);

/* Records the times of a batch's split commands. For its origin, once the batch is finished. */
void meter_join_pieces(struct origin *runner, struct batch *batch);

/* The same for every batch so far, before a handler in SCOPE_SERVER looks. */
void meter_join_all_pieces(struct origin *runner);

/* The rare cases of meter_add_time. */
void meter_add_time_slowly(struct meter *meter, const struct call *call, uint64_t nanoseconds);

static inline void meter_add_call(struct meter *meter, const struct command *command) {
    meter->commands[command->id].calls++;
    meter->runner->counters.total_commands_processed++;
}

/* It reads only the call's command, arguments and client. */
static inline void meter_add_time(struct meter *meter, const struct call *call,
                                  uint64_t nanoseconds) {
    struct command_tally *tally = &meter->commands[call->command->id];
    tally->nanoseconds += nanoseconds;
    if (UNLIKELY(nanoseconds >= meter->slow_from || (meter->keeps_histograms && !tally->histogram)))
        meter_add_time_slowly(meter, call, nanoseconds);
    if (meter->keeps_histograms) histogram_add(tally->histogram, nanoseconds);
}

/* meter_end, with its commonest case inline. An ordinary command always replies. */
static inline __attribute__((always_inline)) void
meter_end_quickly(struct meter *meter, struct call *call, struct meter_start start) {
    if (UNLIKELY(!call->command->is_ordinary ||
                 call->reply->output->data[start.reply_mark] == '-')) {
        meter_end(meter, call, start);
        return;
    }
    meter_add_call(meter, call->command);
    if (start.time) meter_add_time(meter, call, meter_lap(meter, start));
}
