/* The atomics here are sequentially consistent, like the notifications that follow them. */
#include "shards/upkeep.h"

#include "shards/budget.h"
#include "shards/origin.h"

enum {
    EFFORT = 512, /* keys looked at or blocks freed in one slice: some tens of microseconds */
    GRAIN = 8,    /* milliseconds; deadlines this close share one wake-up */
};

/* A share for each job, so that no load can outrun the upkeep. */
static size_t effort(const struct shard *shard, const struct batch *batch) {
    return EFFORT +
           16 * (part_job_count(&batch->parts[shard->index]) + part_job_count(&batch->late));
}

/* A slice lasts as long as the shard has done other things since the last one, within limits, so
 * that a snapshot gets about half of a busy processor. */
void upkeep_capture(struct shard *shard, const struct batch *batch) {
    enum { SHORTEST = 100 * 1000, LONGEST = 500 * 1000 }; /* nanoseconds */
    struct capture *capture = shard->keyspace.capture;
    if (LIKELY(!capture)) return;
    struct stopwatch stopwatch = shard->engine->host.stopwatch;
    uint64_t start = stopwatch_read(stopwatch);
    uint64_t gap = stopwatch_between(shard->captured_at, start);
    uint64_t end = start + (gap < SHORTEST ? SHORTEST : gap < LONGEST ? gap : LONGEST);
    while (capture->step(capture, batch->time) && stopwatch_read(stopwatch) < end) {
    }
    shard->captured_at = stopwatch_read(stopwatch);
}

void upkeep_expire(struct shard *shard, const struct batch *batch) {
    const struct gate *gate = &shard->engine->gate;
    bool is_paused =
        batch->time < shard->engine->pause.writes_until || gate->errors[GATE_STOPPING][0];
    shard->keyspace.is_frozen = is_paused || gate->frozen;
    shard->keyspace.evicts_nothing = is_paused || gate->frozen & ~(unsigned)FROZEN_AS_REPLICA;
    if (shard->keyspace.next_deadline >= batch->time || shard->engine->expires_lazily) return;
    uint64_t start = latency_begin(shard->engine);
    keyspace_expire_due(&shard->keyspace, batch->time, effort(shard, batch));
    latency_end(shard->engine, LATENCY_EXPIRE_CYCLE, start);
}

void upkeep_trim(struct shard *shard, const struct batch *batch) {
    struct keyspace *keyspace = &shard->keyspace;
    if (atomic_load(&shard->is_asked)) atomic_store(&shard->is_asked, false);
    if (keyspace->garbage.length) keyspace_collect(keyspace, 2 * effort(shard, batch));
    shard->has_more_to_evict = !budget_trim(shard, batch->time);
    defrag_work(shard, batch);
}

static int64_t next_time(const struct shard *shard, int64_t now) {
    const struct keyspace *keyspace = &shard->keyspace;
    if (shard->stalled.length) return UPKEEP_NOW_WITH_EVERYTHING;
    if (shard->has_more_to_evict || keyspace->garbage.length) return UPKEEP_NOW;
    if (keyspace->capture && keyspace->capture->is_ready(keyspace->capture)) return UPKEEP_NOW;
    if (shard->engine->gate.frozen || shard->engine->gate.errors[GATE_STOPPING][0])
        return DEADLINE_NEVER;
    if (now < shard->engine->pause.writes_until) return shard->engine->pause.writes_until;
    int64_t time = shard->engine->expires_lazily ? DEADLINE_NEVER : keyspace->next_deadline;
    if (time < now || keyspace->is_frozen) return UPKEEP_NOW;
    return time < DEADLINE_NEVER - GRAIN ? time + GRAIN - time % GRAIN : time;
}

/* Returns when to look again. */
static int64_t check_alarm(struct shard *shard, int64_t now) {
    struct shard_alarm *alarm = &shard->alarm;
    if (!alarm->task) return DEADLINE_NEVER;
    int64_t time = alarm->time;
    if (shard->keyspace.changes >= alarm->changes && alarm->time_if_changed < time)
        time = alarm->time_if_changed;
    if (now < time) return time;
    task_post(shard->engine, alarm->task);
    alarm->task = NULL;
    return DEADLINE_NEVER;
}

void upkeep_plan(struct shard *shard, const struct batch *batch) {
    int64_t time = next_time(shard, batch->time), alarm = check_alarm(shard, batch->time);
    if (alarm < time) time = alarm;
    if (shard->defrag.due && shard->defrag.due < time) time = shard->defrag.due;
    int64_t planned = atomic_load(&shard->upkeep_time);
    if (time != planned) atomic_store(&shard->upkeep_time, time);
    if (time < planned) origin_notify(&shard->engine->origins[shard->index]);
}

int64_t upkeep_time(struct shard *shard) {
    int64_t time = atomic_load(&shard->upkeep_time);
    return time > UPKEEP_NOW && atomic_load(&shard->is_asked) ? UPKEEP_NOW : time;
}

void upkeep_ask(struct shard *shard) {
    if (!atomic_exchange(&shard->is_asked, true))
        origin_notify(&shard->engine->origins[shard->index]);
}
