#include "shards/origin.h"

#include "shards/blocking.h"
#include "shards/budget.h"
#include "shards/busy.h"
#include "shards/deliver.h"
#include "shards/hub.h"
#include "shards/meter.h"
#include "shards/session.h"
#include "shards/upkeep.h"

/* `activity` is only ever exchanged, in sequential consistency. So either a notifier sees ASLEEP
 * and wakes the reactor, or the reactor sees NOTIFIED and does not sleep; and a turn that begins
 * after a notification sees whatever was written before it. */
enum { AWAKE, ASLEEP, NOTIFIED };

enum { SWEEP_PERIOD = 1000, SAMPLE_PERIOD = 1000, LONGEST_SLEEP = 10000 }; /* milliseconds */
enum { STEPS_PER_TURN = 64, KEPT_SCRATCH = 256 * 1024 };

void origin_init(struct origin *origin, struct engine *engine, unsigned index, uint64_t seed) {
    origin->engine = engine;
    origin->index = index;
    origin->random = (struct random){seed};
    origin->now = engine->host.clock(engine->host.context);
    origin->samples[0].time = origin->samples[1].time = origin->now;
    link_init(&origin->sessions);
    link_init(&origin->ready);
    link_init(&origin->waiting);
    link_init(&origin->postponed);
    link_init(&origin->backed_up);
    link_init(&origin->ledger.touched);
    link_init(&origin->ledger.sending);
    origin->hot_keys.random = (struct random){~seed};
    link_init(&origin->held);
    origin->own_session = session_open_own(origin);
}

bool origin_is_drained(const struct origin *origin) {
    return link_is_alone(&origin->sessions) && origin->delivered == origin->published;
}

void origin_free_spares(struct origin *origin) {
    while (origin->spare_count)
        batch_free(origin->spares[--origin->spare_count], origin->engine->shard_count);
    buffer_free(&origin->scratch);
    buffer_free(&origin->reply);
    arena_free(&origin->spare_arena);
}

void origin_free(struct origin *origin) {
    CHECK(origin_is_drained(origin));
    origin_free_spares(origin);
    if (origin->open) batch_free(origin->open, origin->engine->shard_count);
    session_free(origin->own_session);
    hot_keys_reset(&origin->hot_keys);
}

void origin_notify(struct origin *origin) {
    const struct engine_host *host = &origin->engine->host;
    if (atomic_exchange(&origin->activity, NOTIFIED) == ASLEEP)
        host->wake(host->context, origin->index);
}

const struct origin_sample *origin_recent_sample(const struct origin *origin, int64_t now) {
    return &origin->samples[now - origin->samples[0].time > 3 * (int64_t)SAMPLE_PERIOD];
}

static bool has_free_batch(const struct origin *origin) {
    return origin->published - origin->delivered < ORIGIN_BATCHES;
}

/* Far beyond the limit, no command runs ahead of an eviction that waits for a reactor to wake. */
static void consult_budget(struct engine *engine, struct batch *batch) {
    batch->is_short_of_memory = budget_is_short(engine);
    if (batch->is_short_of_memory && budget_is_exceeded(engine) && !budget_is_exhausted(engine))
        batch_make_serial(batch, &engine->all_shards);
}

struct batch *origin_open_batch(struct origin *origin) {
    if (!origin->open) {
        if (!has_free_batch(origin)) return NULL;
        origin->open = origin->spare_count ? origin->spares[--origin->spare_count]
                                           : batch_create(origin, origin->engine->shard_count);
        origin->batches[(origin->published + 1) % ORIGIN_BATCHES] = origin->open;
        origin->open->number = origin->published + 1;
    }
    if (origin->open->load == 0) consult_budget(origin->engine, origin->open);
    return origin->open;
}

static void put_aside(struct origin *origin, struct batch *batch) {
    batch_reset(batch, origin->engine->shard_count);
    origin->spares[origin->spare_count++] = batch;
}

static struct shard *own_shard(const struct origin *origin) {
    return &origin->engine->shards[origin->index];
}

static bool needs_sweeping(const struct origin *origin) {
    return origin->has_slow_readers ||
           (origin->engine->config->timeout && !link_is_alone(&origin->sessions));
}

static void sweep_sessions(struct origin *origin) {
    int64_t timeout = origin->engine->config->timeout;
    /* While the reactor was held up, or the clock jumped, no client could be heard. */
    int64_t delay = origin->next_sweep ? origin->now - origin->next_sweep : 0;
    origin->next_sweep = origin->now + SWEEP_PERIOD;
    origin->has_slow_readers = false;
    FOR_EACH_LINK (member, &origin->sessions) {
        struct session *session = LINK_OWNER(member, struct session, member);
        if (session->over_soft_limit_at) session_check_output(session);
        if (!timeout || !session_is_open(session) || session->client.is_source ||
            session->role == CLIENT_IS_REPLICA)
            continue;
        session->active_at += delay;
        /* A client that waits for the server, or is still reading a long reply, is not idle. */
        size_t unsent = origin->engine->host.unsent(session->link);
        if (!session_is_answered(session) || session->announced & ~(unsigned)INTEREST_CHANGES ||
            session->deferred || (unsent && unsent != session->swept_unsent) ||
            session->active_at > origin->now)
            session->active_at = origin->now;
        session->swept_unsent = unsent;
        if (origin->now - session->active_at > timeout * 1000) session_drop(session);
    }
}

static bool looks_after_hub(const struct origin *origin) {
    return origin->index == 0 && hub_has_backlog(origin->engine->hub);
}

/* When the shard next needs a batch from here. One at a time is enough. */
static int64_t next_upkeep(const struct origin *origin) {
    if (origin->upkeep_batch > origin->delivered || !has_free_batch(origin) || origin->is_draining)
        return DEADLINE_NEVER;
    int64_t time = upkeep_time(own_shard(origin));
    return time > UPKEEP_NOW && looks_after_hub(origin) ? UPKEEP_NOW : time;
}

/* Sessions that wait only for room in a batch can be refused without one. */
static void answer_while_busy(struct origin *origin) {
    struct link answerable;
    link_init(&answerable);
    FOR_EACH_LINK (queue, &origin->ready) {
        if (session_is_answered(LINK_OWNER(queue, struct session, queue)))
            link_append(&answerable, queue);
    }
    while (!link_is_alone(&answerable))
        session_resume(LINK_OWNER(answerable.next, struct session, queue));
}

void origin_begin_turn(struct origin *origin) {
    struct engine *engine = origin->engine;
    (void)atomic_exchange(&origin->activity, AWAKE);
    origin->now = engine->host.clock(engine->host.context);
    origin->steps_left = STEPS_PER_TURN + 2 * engine->shard_count;
    if (origin->now - origin->samples[1].time >= SAMPLE_PERIOD) {
        origin->samples[0] = origin->samples[1];
        origin->samples[1] = (struct origin_sample){origin->now, origin->counters};
    }
    client_memory_begin_turn(origin);
    bool has_gone_back = origin->next_sweep > origin->now + SWEEP_PERIOD;
    if (has_gone_back || !needs_sweeping(origin)) origin->next_sweep = 0;
    if (needs_sweeping(origin) && origin->now >= origin->next_sweep) sweep_sessions(origin);
    for (struct session *session; (session = blocking_take_overdue(origin));)
        session_follow_up(session, FOLLOW_UP_TIMEOUT);
    while (!link_is_alone(&origin->postponed) && origin->now >= engine->pause.writes_until &&
           !atomic_load(&engine->throttles))
        link_append(&origin->ready, origin->postponed.next);
    access_resume_held(origin);
    if (!has_free_batch(origin) && busy_error(engine)) answer_while_busy(origin);
    int64_t upkeep = next_upkeep(origin);
    if (upkeep <= origin->now) {
        struct batch *batch = origin_open_batch(origin);
        shard_set_add(&batch->shards, origin->index);
        if (looks_after_hub(origin)) shard_set_add(&batch->shards, engine->shard_count);
        if (upkeep == UPKEEP_NOW_WITH_EVERYTHING) batch_make_serial(batch, &engine->all_shards);
        batch->load++;
        origin->upkeep_batch = batch->number;
    }
}

bool origin_publish(struct origin *origin) {
    struct batch *batch = origin->open;
    if (!batch) return false;
    origin->open = NULL;
    if (batch->load == 0) { /* all its requests were answered at once */
        put_aside(origin, batch);
        return false;
    }
    origin->published++;
    hot_keys_see(&origin->hot_keys, batch);
    shard_submit(origin, batch);
    return true;
}

static bool deliver(struct origin *origin) {
    struct engine *engine = origin->engine;
    struct batch *batch =
        origin->delivered < origin->published ? origin_batch(origin, origin->delivered + 1) : NULL;
    bool is_finished = batch && shard_batch_is_finished(batch);
    mailbox_collect(&origin->mailbox); /* after that, so that the batch's own pushes are in */
    const struct parcel *parcel = origin->mailbox.first;
    if (parcel && batch && parcel->ticket > batch->ticket) parcel = NULL;
    uint64_t wanted = parcel ? parcel->commit_number : is_finished ? batch->commit_number : 0;
    if (wanted > origin->mailbox.released)
        origin->mailbox.released = commit_released(origin, wanted);
    if (wanted > origin->mailbox.released) return false;
    stall_note(&origin->pulse, "the delivery of replies");
    if (deliver_pushes(origin, batch ? batch->ticket : UINT64_MAX)) return true;
    if (!is_finished) return false;
    if (batch->commit_number) commit_drop_unsafe(batch);
    if (batch->ticket) order_retire(&engine->order, batch);
    meter_join_pieces(origin, batch);
    deliver_batch(batch);
    put_aside(origin, batch);
    origin->delivered++;
    FOR_EACH_LINK (queue, &origin->waiting) {
        if (session_is_answered(LINK_OWNER(queue, struct session, queue)))
            link_append(&origin->ready, queue);
    }
    return true;
}

/* Its own shard comes first: by the time that is done, the others' reactors may have done theirs.
 */
static bool run_errand(struct origin *origin) {
    unsigned index =
        shard_is_runnable(own_shard(origin)) ? origin->index : shard_set_next(&origin->errands, 0);
    if (index == NO_SHARD || origin->is_inside_script) return false;
    shard_set_remove(&origin->errands, index);
    stall_note(&origin->pulse, "expiry or a snapshot");
    return shard_serve(&origin->engine->shards[index], origin);
}

static bool resume_sessions(struct origin *origin) {
    if (link_is_alone(&origin->ready) || !has_free_batch(origin)) return false;
    while (!link_is_alone(&origin->ready) && has_free_batch(origin) && !origin_is_ripe(origin))
        session_resume(LINK_OWNER(origin->ready.next, struct session, queue));
    return true;
}

bool origin_step(struct origin *origin) {
    if (origin_publish(origin)) return true;
    if (origin->steps_left == 0) return false;
    origin->steps_left--;
    if (UNLIKELY(origin->ledger.wants_eviction) && client_memory_admit(origin)) return true;
    return task_admit(origin) || deliver(origin) || run_errand(origin) || resume_sessions(origin);
}

int origin_end_turn(struct origin *origin) {
    buffer_reset(&origin->scratch, KEPT_SCRATCH);
    buffer_reset(&origin->reply, KEPT_SCRATCH);
    bool has_work = client_memory_end_turn(origin);
    FOR_EACH_LINK (link, &origin->backed_up)
        has_work |= session_review_backlog(LINK_OWNER(link, struct session, backlog_link));
    if (has_work || origin->steps_left == 0) return 0;
    if (atomic_exchange(&origin->activity, ASLEEP) == NOTIFIED) return 0;
    int64_t time = next_upkeep(origin);
    if (heap_earliest(&origin->timers) < time) time = heap_earliest(&origin->timers) + 1;
    int64_t pause_end = origin->engine->pause.writes_until;
    if (!link_is_alone(&origin->postponed) && pause_end < time &&
        (pause_end > origin->now || !atomic_load(&origin->engine->throttles)))
        time = pause_end;
    if (needs_sweeping(origin) && origin->next_sweep < time) time = origin->next_sweep;
    if (time == DEADLINE_NEVER) return -1;
    origin->now = origin->engine->host.clock(origin->engine->host.context);
    /* The clock may be set forward meanwhile. */
    if (time - origin->now > LONGEST_SLEEP) return LONGEST_SLEEP;
    return time > origin->now ? (int)(time - origin->now) : 0;
}
