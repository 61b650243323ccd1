/* Runs the jobs of a batch. The calling thread, that of `runner`, must hold the shards. */
#pragma once

#include "core/commands/call.h"
#include "shards/meter.h"
#include "shards/shard.h"

/* One thread at work on a batch, with some shards held. */
struct execution {
    struct reach reach; /* first, so that a call leads back here */
    struct origin *runner;
    struct engine *engine;
    struct batch *batch;
    struct shard_set held;
    bool has_hub, has_everything;
    unsigned job_flags;      /* of the job at hand */
    struct journal *journal; /* of all the held keyspaces */
    struct meter meter;
};

static inline struct execution *execution_of(const struct call *call) {
    return (struct execution *)call->reach;
}

/* A call with the fields that all calls of the execution share. */
struct call execution_call(const struct execution *execution, struct reply *reply);

/* Runs the command of a waiter once more. */
void execute_again(struct execution *execution, struct call *call);

/* The steps of a batch, in their order. For each shard that takes part: expiry, and its ordinary
 * jobs unless the batch is serial. A shard that is not lent also does its upkeep. */
void execute_arrival(struct origin *runner, struct batch *batch, struct shard *shard);
/* With the lent shards: the jobs that are left, and their upkeep. */
void execute_lent(struct origin *runner, struct batch *batch);
/* With the hub, unless the batch is serial: its jobs, and the events of all the others. */
void execute_hub(struct origin *runner, struct batch *batch);

/* Tells the journal what to record. Call it again when the settings may have changed. */
void execute_choose_events(const struct execution *execution);

/* With the hub held: has it take the events so far, so that it is at the job at hand. */
void execute_catch_up_hub(struct execution *execution);
