#include "shards/blocking.h"

#include <stdlib.h>

#include "core/commands/key.h"
#include "core/keyspace/observed.h"
#include "shards/origin.h"
#include "shards/session.h"

struct waiter_place {
    struct link link;
    struct observed *observed;
    struct waiter *waiter;
};

static struct bytes *copy_arguments(const struct bytes *argv, size_t argc) {
    return arguments_copy(memory_reallocate_uncounted(NULL, arguments_size(argv, argc)), argv,
                          argc);
}

static void count_keys(const struct waiter *waiter, int change) {
    struct interests *interests = &waiter->session->origin->engine->interests;
    for (size_t i = 0; waiter->is_far && i < waiter->key_count; i++)
        interest_count_key(interests, waiter->keys[i], change);
}

void blocking_prepare(struct session *session, const struct command *command,
                      const struct bytes *keys, size_t key_count, const struct shard_set *shards) {
    bool pushes = command->flags & COMMAND_DENYOOM;
    struct waiter *waiter = session->waiter = memory_reallocate_uncounted(NULL, sizeof *waiter);
    *waiter = (struct waiter){
        .session = session,
        .command = command,
        .shards = *shards,
        .is_far =
            session->origin->engine->shard_count > 1 && (pushes || shard_set_count(shards) > 1),
        .is_muted = session->is_muted,
        .key_count = key_count,
    };
    if (waiter->is_far) waiter->keys = copy_arguments(keys, key_count);
    count_keys(waiter, 1);
    interest_announce(session, session->announced | INTEREST_KEYS |
                                   (waiter->is_far ? INTEREST_FAR_KEYS : 0));
}

static void stop_timer(struct waiter *waiter) {
    if (waiter->has_timer) heap_remove(&waiter->session->origin->timers, &waiter->timer);
    waiter->has_timer = false;
}

bool blocking_review(struct session *session) {
    struct waiter *waiter = session->waiter;
    if (waiter->has_blocked && !waiter->is_settled) {
        if (waiter->deadline && !waiter->has_timer) {
            heap_add(&session->origin->timers, &waiter->timer, waiter->deadline);
            waiter->has_timer = true;
        }
        return true;
    }
    stop_timer(waiter);
    count_keys(waiter, -1);
    free(waiter->keys);
    free(waiter->argv);
    free(waiter);
    session->waiter = NULL;
    return false;
}

struct session *blocking_take_overdue(struct origin *origin) {
    if (heap_earliest(&origin->timers) >= origin->now) return NULL;
    struct waiter *waiter = LINK_OWNER(origin->timers.nodes[0].place, struct waiter, timer);
    stop_timer(waiter);
    return waiter->session;
}

bool blocking_holds(const struct session *session) {
    return (session->waiter && session->waiter->places) || session_awaits_unpause(session);
}

static void add_place(struct waiter *waiter, struct link *queue, struct observed *observed) {
    struct waiter_place *place = &waiter->places[waiter->place_count++];
    *place = (struct waiter_place){.observed = observed, .waiter = waiter};
    link_init(&place->link);
    link_append(queue, &place->link);
    if (observed) observed->deletion_minders += waiter->minds_deletion;
}

void blocking_block(struct call *call, const struct block_request *request) {
    struct waiter *waiter = call->attachment;
    CHECK(waiter);
    if (waiter->has_blocked) return; /* it was run again, and keeps its place */
    waiter->has_blocked = true;
    if (request->deadline)
        waiter->deadline =
            request->deadline - engine_clock_lag(execution_of(call)->engine, call->now);
    waiter->mark = request->mark;
    waiter->second_mark = request->second_mark;
    waiter->argv = copy_arguments(request->argv ? request->argv : call->argv, call->argc);
    waiter->argc = call->argc;
    waiter->database = call->database;
    waiter->type = request->type;
    waiter->minds_deletion = request->minds_deletion;
    waiter->is_tracked = call->is_tracked;
    waiter->places = memory_allocate((request->key_count + 1) * sizeof *waiter->places);
    for (size_t i = 0; i < request->key_count; i++) {
        struct bytes name = request->keys[i];
        struct observed *observed =
            observed_acquire(call->reach->owner(call->reach, name), call->database, name);
        struct link *queue = &observed->waiters;
        bool is_repeated = !link_is_alone(queue) &&
                           LINK_OWNER(queue->previous, struct waiter_place, link)->waiter == waiter;
        if (!is_repeated) add_place(waiter, queue, observed);
    }
    if (request->key_count == 0)
        add_place(waiter, &execution_of(call)->engine->keyless_waiters, NULL);
}

bool blocking_withdraw(struct waiter *waiter) {
    if (!waiter->places) return false;
    for (size_t i = 0; i < waiter->place_count; i++) {
        link_remove(&waiter->places[i].link);
        if (!waiter->places[i].observed) continue;
        waiter->places[i].observed->deletion_minders -= waiter->minds_deletion;
        observed_release(waiter->places[i].observed);
    }
    memory_free(waiter->places);
    waiter->places = NULL;
    return true;
}

bool blocking_answer(struct waiter *waiter, struct journal *journal, struct bytes reply) {
    if (!blocking_withdraw(waiter)) return false;
    journal_add(journal, EVENT_IS_WAKE, 0, waiter->is_muted ? BYTES("") : reply)->client =
        &waiter->session->client;
    return true;
}

static void run_again(struct execution *execution, struct waiter *waiter, struct buffer *output) {
    struct client *client = &waiter->session->client;
    struct reply reply = {output, client->protocol};
    struct call call = execution_call(execution, &reply);
    call.command = waiter->command;
    call.argv = waiter->argv;
    call.argc = waiter->argc;
    call.database = waiter->database;
    call.client = execution->journal->client = client;
    call.leaves_no_trace = client->no_touch;
    call.is_tracked = waiter->is_tracked;
    call.attachment = waiter;
    call.mark = waiter->mark;
    call.second_mark = waiter->second_mark;
    output->length = 0;
    struct reply events = {execution->journal->events};
    size_t start = reply_mark(&events);
    if (!waiter->key_count || !access_refuses_waiter(&call)) execute_again(execution, &call);
    if (output->length == 0) return;
    size_t end = reply_mark(&events);
    blocking_answer(waiter, execution->journal, buffer_bytes(output));
    reply_hoist(&events, start, end); /* a reply comes before the pushes that its command causes */
}

void blocking_reply_to_timeout(const struct call *call, const struct waiter *waiter,
                               struct reply *reply) {
    if (waiter->key_count) {
        reply_null_array(reply);
        return;
    }
    struct call last = *call;
    last.command = waiter->command;
    last.argv = waiter->argv;
    last.argc = waiter->argc;
    last.reply = reply;
    last.mark = waiter->mark;
    last.second_mark = waiter->second_mark;
    last.nesting = NESTED_IN_TRANSACTION;
    waiter->command->handler(&last);
}

void blocking_poke(struct execution *execution) {
    struct client *client = execution->journal->client;
    struct buffer output = {0};
    FOR_EACH_LINK (link, &execution->engine->keyless_waiters)
        run_again(execution, LINK_OWNER(link, struct waiter_place, link)->waiter, &output);
    execution->journal->client = client;
    buffer_free(&output);
}

/* Returns false if a waiter whose turn it is cannot be served with what is held. */
static bool serve_key(struct execution *execution, struct observed *observed,
                      struct buffer *output) {
    struct call call = execution_call(execution, NULL);
    FOR_EACH_LINK (link, &observed->waiters) {
        struct waiter *waiter = LINK_OWNER(link, struct waiter_place, link)->waiter;
        struct key key;
        key_open_in(&key, &call, observed->database, observed_name(observed), KEY_FOR_SERVER);
        bool has_type = key.entry && key.entry->type == waiter->type;
        if (!has_type && !waiter->minds_deletion) {
            /* A long queue for an emptied list is not walked on every push. */
            if (!key.entry && observed->deletion_minders == 0) break;
            continue;
        }
        if (!execution->journal->events || (waiter->is_far && !execution->has_everything))
            return false;
        run_again(execution, waiter, output);
    }
    return true;
}

void blocking_serve(struct execution *execution) {
    struct journal *journal = execution->journal;
    struct client *client = journal->client;
    struct buffer output = {0};
    /* Serving may make more keys ready, and so move the list. */
    for (size_t i = 0; i < journal->ready.length / sizeof(struct observed *); i++) {
        struct observed *observed = ((struct observed **)journal->ready.data)[i];
        if (serve_key(execution, observed, &output)) {
            observed->is_ready = false;
            observed_release(observed);
        } else {
            struct shard *shard = LINK_OWNER(observed->keyspace, struct shard, keyspace);
            *(struct observed **)buffer_push(&shard->stalled, sizeof(struct observed *)) = observed;
        }
    }
    journal->ready.length = 0;
    journal->client = client;
    buffer_free(&output);
}

void blocking_adopt_stalled(struct execution *execution, struct shard *shard) {
    buffer_append(&execution->journal->ready, buffer_bytes(&shard->stalled));
    buffer_free(&shard->stalled);
}

void blocking_drop_stalled(struct shard *shard) {
    struct observed **keys = (struct observed **)shard->stalled.data;
    for (size_t i = 0; i < shard->stalled.length / sizeof(struct observed *); i++) {
        keys[i]->is_ready = false;
        observed_release(keys[i]);
    }
    buffer_free(&shard->stalled);
}
