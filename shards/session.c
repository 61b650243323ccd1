#include "shards/session.h"

#include <inttypes.h>
#include <stdlib.h>

#include "core/commands/transaction.h"
#include "shards/admit.h"
#include "shards/blocking.h"
#include "shards/hub.h"

enum {
    PAUSING_BACKLOG = 256 * 1024,         /* unread input at which a waiting client is paused */
    UNAUTHENTICATED_OUTPUT = 1024 * 1024, /* unsent bytes */
    LEAST_BACKPRESSURE = 1024 * 1024,     /* the loop tells only of long queues that shrink */
};

/* It is a chunk, so that a batch can keep it as it keeps other input. */
struct deferred {
    struct chunk chunk;
    size_t argc;
    struct bytes argv[];
};

struct session *session_open(struct origin *origin, uint64_t id,
                             const struct session_address *address) {
    struct session *session = memory_reallocate_uncounted(NULL, sizeof *session);
    *session = (struct session){
        .origin = origin,
        .commands = origin->engine->commands,
        .opened_at = origin->now,
        .active_at = origin->now,
        .descriptor = address->descriptor,
        .is_unix = address->is_unix,
        .peer = memory_copy_text(address->peer),
        .local = memory_copy_text(address->local),
    };
    client_init(&session->client, id, &origin->engine->access.acl);
    link_init(&session->member);
    link_init(&session->queue);
    link_init(&session->backlog_link);
    link_init(&session->ledger_link);
    if (origin->ledger.limit) link_append(&origin->ledger.touched, &session->ledger_link);
    link_append(&origin->sessions, &session->member);
    origin->counters.total_connections_received++;
    session_note_client(session);
    return session;
}

struct session *session_open_own(struct origin *origin) {
    struct session *session = session_open(origin, 0, &(struct session_address){-1, false, "", ""});
    link_remove(&session->member);
    session_make_source(session);
    return session;
}

void session_make_source(struct session *session) {
    session->client.is_source = session->client.authenticated = true;
    session->client.user = NULL;
    session->commands = command_table_for_sources(session->commands);
    session->job_flags = JOB_FROM_SOURCE;
    session->origin->counters.total_connections_received--;
    session_note_client(session);
}

void session_free(struct session *session) {
    link_remove(&session->member);
    link_remove(&session->queue);
    link_remove(&session->backlog_link);
    client_memory_forget(session);
    if (session->deferred) chunk_release(&session->deferred->chunk);
    reader_free(&session->reader);
    client_free(&session->client);
    free(session->peer);
    free(session->local);
    free(session);
}

static const struct engine_host *host_of(const struct session *session) {
    return &session->origin->engine->host;
}

void session_note_client(struct session *session) {
    const struct client *client = &session->client;
    session->needs_password = acl_needs_password(client);
    session->is_ordinary = client->authenticated && !client->transaction && !client->interests &&
                           !client->no_touch && !client->replies_are_off &&
                           !client->skip_countdown && !client->asking_countdown &&
                           !session->is_muted && client->role != CLIENT_IS_REPLICA;
    session->is_limited = session->is_ordinary && acl_limits(client);
    session->is_ordinary &= !session->is_limited;
    session->role = client->role;
    session->job_flags &= (uint16_t)~JOB_READS_REPLICAS;
    if (client->reads_replicas) session->job_flags |= JOB_READS_REPLICAS;
    session->is_evictable = client_is_evictable(client);
    unsigned kept = session->waiter ? session->announced & (INTEREST_KEYS | INTEREST_FAR_KEYS) : 0;
    /* A command that is on its way may be about to give it one. */
    if (session->must_wait) kept = session->announced;
    interest_announce(session, client->interests | kept);
}

/* session_resume follows once all its commands are answered. */
static void await_replies(struct session *session) {
    struct origin *origin = session->origin;
    session->must_wait = true;
    link_append(session_is_answered(session) ? &origin->ready : &origin->waiting, &session->queue);
}

void session_follow_up(struct session *session, enum session_follow_up follow_up) {
    session->follow_up = follow_up;
    await_replies(session);
}

void session_drop(struct session *session) {
    session->is_dropped = true;
    if (session->link) host_of(session)->abort(session->link);
}

static void drop_because(struct session *session, const char *reason) {
    host_of(session)->log(LOG_LEVEL_WARNING, "Closing client id=%" PRIu64 " addr=%s: %s",
                          session->client.id, session->peer, reason);
    session_drop(session);
}

void session_drop_for_output(struct session *session) {
    if (!session_is_open(session)) return;
    session->origin->counters.client_output_buffer_limit_disconnections++;
    drop_because(session, "its unread replies passed the output buffer limit");
}

/* A web page can make a browser post to a port, with commands in the body. */
static inline bool is_http(struct bytes name) {
    char first = (char)(name.length >= 4 ? name.data[0] | 0x20 : 0);
    return UNLIKELY(first == 'p' || first == 'h') && name.length <= 5 &&
           (bytes_is(name, "post") || bytes_is(name, "host:"));
}

static void free_deferred(struct chunk *chunk) {
    free(chunk);
}

static void defer(struct session *session, const struct request *request) {
    if (!session->deferred) {
        size_t size = sizeof(struct deferred) + arguments_size(request->argv, request->argc);
        struct deferred *deferred = session->deferred = memory_reallocate_uncounted(NULL, size);
        deferred->chunk = (struct chunk){.references = 1, .recycle = free_deferred};
        deferred->argc = request->argc;
        session->held_arguments = size;
        arguments_copy(deferred->argv, request->argv, request->argc);
    }
    /* A client that gave up during a pause does not expect its write to happen after it. A throttle
     * is only the server being slow, and must lose nothing. */
    struct origin *origin = session->origin;
    bool has_given_up = session->has_ended && origin->now < origin->engine->pause.writes_until;
    if (session->hold == HOLD_FOR_CLAIMANT) {
        link_append(&origin->held, &session->queue);
        return;
    }
    if (session->hold == HOLD_FOR_PAUSE && !has_given_up) {
        link_append(&origin->postponed, &session->queue);
        return;
    }
    if (session->hold == HOLD_FOR_PAUSE) session->client.quitting = true;
    await_replies(session);
}

/* Returns false if it was put off. */
static inline bool offer(struct session *session, struct batch *batch,
                         const struct request *request) {
    if (batch) {
        batch->input_bytes += request->size;
        batch_retain_chunk(batch, request->chunk);
    }
    session->admitted_offset += request->size;
    if (UNLIKELY(!admit_request(session, batch, request->argv, request->argc))) {
        defer(session, request);
        return false;
    }
    if (UNLIKELY(session->role == CLIENT_IS_MASTER) && batch &&
        (session->must_wait || !session->client.transaction))
        batch->master = (struct batch_master){session, session->admitted_offset};
    return true;
}

static bool offer_deferred(struct session *session, struct batch *batch) {
    struct deferred *deferred = session->deferred;
    struct request request = {
        .argv = deferred->argv, .argc = deferred->argc, .chunk = &deferred->chunk};
    bool is_admitted = offer(session, batch, &request);
    if (session_is_answered(session)) access_release(session); /* it did not become a job */
    if (!is_admitted) return false;
    session->deferred = NULL;
    chunk_release(&deferred->chunk);
    return true;
}

/* Returns false if it stopped because the batch is full. */
static bool read_into(struct session *session, struct batch *batch) {
    const struct config *config = session->origin->engine->config;
    struct arena *arena = batch ? &batch->arena : &session->origin->spare_arena;
    if (session->deferred && !offer_deferred(session, batch)) return true;
    struct request request;
    request.argc = 0;
    /* While it must wait, a job may own the client. */
    while (!session->must_wait && !session->client.quitting) {
        if (batch && origin_batch_is_full(batch)) return false;
        struct reader_limits limits = {
            session->job_flags & JOB_FROM_SOURCE ? INT64_MAX : config->proto_max_bulk_len,
            !session->needs_password};
        enum reader_result result = reader_next(&session->reader, &limits, arena, &request);
        if (result == READER_NEEDS_INPUT) {
            if (!session->has_ended) return true;
            session->client.quitting = true;
        } else if (result == READER_ERROR) {
            admit_protocol_error(session, batch, request.error);
            session->client.quitting = true;
        } else if (is_http(request.argv[0])) {
            drop_because(session, "it sent an HTTP request, perhaps as a cross-protocol attack");
            return true;
        } else if (!offer(session, batch, &request) ||
                   UNLIKELY(session->is_dropped | session->is_backed_up)) {
            return true;
        }
    }
    if (session->waiter && request.argc)
        session->held_arguments = arguments_size(request.argv, request.argc);
    await_replies(session);
    return true;
}

/* What waits only because the server is behind is bounded by pausing, and is no fault. */
static void limit_input(struct session *session) {
    struct origin *origin = session->origin;
    size_t unread = reader_unread(&session->reader);
    bool is_behind = !link_is_alone(&session->queue);
    bool pause = is_behind && unread >= PAUSING_BACKLOG;
    if (pause != session->is_paused) host_of(session)->pause(session->link, pause);
    session->is_paused = pause;
    if (is_behind || session->client.is_source) return;
    if (session->client.transaction) unread += session->client.transaction->bytes;
    if (unread > (size_t)origin->engine->config->client_query_buffer_limit) {
        origin->counters.client_query_buffer_limit_disconnections++;
        drop_because(session, "its requests passed client-query-buffer-limit");
    }
}

static void read_requests(struct session *session) {
    struct origin *origin = session->origin;
    if (link_is_alone(&session->queue) && !session->waiter && !session->is_stopped &&
        !session->is_backed_up) {
        stall_note(&origin->pulse, "the reading of requests");
        admit_refresh(origin);
        /* A master's commands have batches to themselves: see session_applied_offset. */
        bool is_master = session->role == CLIENT_IS_MASTER;
        if (is_master) origin_publish(origin);
        struct batch *batch = origin_open_batch(origin);
        bool can_read = batch || (origin->busy_error && session_is_answered(session));
        if (!can_read || !read_into(session, batch)) link_append(&origin->ready, &session->queue);
        if (!batch) arena_reset(&origin->spare_arena);
        if (is_master) origin_publish(origin);
    }
    reader_set_aside(&session->reader);
    limit_input(session);
    if (UNLIKELY(origin->ledger.limit)) client_memory_update(session);
}

void session_receive(struct session *session, struct chunk *chunk) {
    struct origin *origin = session->origin;
    if (!session->client.is_source) {
        origin->counters.total_reads_processed++;
        origin->counters.total_net_input_bytes += chunk->length;
    }
    if (session->is_dropped) return;
    session->active_at = origin->now;
    reader_feed(&session->reader, chunk);
    read_requests(session);
}

void session_end(struct session *session) {
    session->has_ended = true;
    if (session_awaits_unpause(session) || session->waiter)
        await_replies(session);
    else if (!session->is_dropped)
        read_requests(session);
}

void session_closed(struct session *session) {
    session->link = NULL;
    await_replies(session);
}

/* With all its commands answered. Returns false if the server has more to do for it first. */
static bool settle(struct session *session) {
    struct client *client = &session->client;
    bool is_blocked = session->waiter && blocking_review(session);
    session_note_client(session);
    if (!is_blocked && session->follow_up == FOLLOW_UP_TIMEOUT) session->follow_up = FOLLOW_UP_NONE;
    client->quitting |= is_blocked && session->has_ended;
    bool is_leaving = !session_is_open(session) || client->quitting;
    if (is_leaving || !session->deferred) access_release(session);
    if (is_leaving && (is_blocked || client->watches || client->interests))
        session->follow_up = FOLLOW_UP_FAREWELL;
    if (session->follow_up == FOLLOW_UP_NONE) return true;
    struct batch *batch = origin_open_batch(session->origin);
    if (batch) admit_follow_up(session, batch);
    await_replies(session);
    return false;
}

void session_resume(struct session *session) {
    link_remove(&session->queue);
    session->must_wait = false;
    if (session_is_answered(session) && !settle(session)) return;
    if (!session->link)
        session_free(session);
    else if (session->is_dropped)
        session_drop(session);
    else if (session->client.quitting)
        host_of(session)->finish(session->link);
    else
        read_requests(session);
}

void session_write(struct session *session, struct bytes data) {
    if (UNLIKELY(!session_is_open(session))) return;
    if (!session->client.is_source) session->origin->counters.total_net_output_bytes += data.length;
    host_of(session)->write(session->link, data);
}

void session_push(struct session *session, struct message *message, bool is_reply) {
    if (session_is_open(session)) {
        session->origin->counters.total_net_output_bytes += message->length;
        host_of(session)->write_message(session->link, message);
        session_check_output(session);
    }
    if (!is_reply) return;
    session->waiter->is_settled = true;
    session->active_at = session->origin->now;
    await_replies(session);
}

struct session *session_find(struct engine *engine, uint64_t id) {
    for (unsigned i = 0; i < engine->shard_count; i++) {
        FOR_EACH_LINK (member, &engine->origins[i].sessions) {
            struct session *session = LINK_OWNER(member, struct session, member);
            if (session->client.id == id && session_is_listed(session)) return session;
        }
    }
    return NULL;
}

static struct output_limit output_limit_of(const struct session *session) {
    if (session->needs_password) return (struct output_limit){.hard = UNAUTHENTICATED_OUTPUT};
    enum client_class class =
        session->announced & INTEREST_MESSAGES ? CLIENT_CLASS_PUBSUB : CLIENT_CLASS_NORMAL;
    return session->origin->engine->config->client_output_buffer_limit.of[class];
}

/* A small request may have a large reply, so it is better to let the requests pile up. They are
 * still read: a client may write all of them before it reads anything. A client that has a limit is
 * left to reach that. */
static bool must_back_up(const struct session *session, int64_t unsent) {
    const struct origin *origin = session->origin;
    int64_t most = origin->engine->config->reply_backpressure;
    struct output_limit limit = output_limit_of(session);
    return most && unsent >= most && unsent >= LEAST_BACKPRESSURE && !limit.hard && !limit.soft &&
           !(origin->ledger.limit && session->is_evictable) && session->role == CLIENT_IS_PLAIN;
}

bool session_review_backlog(struct session *session) {
    if (session_is_open(session) &&
        must_back_up(session, 2 * (int64_t)host_of(session)->unsent(session->link)))
        return false;
    session->is_backed_up = false;
    link_remove(&session->backlog_link);
    if (link_is_alone(&session->queue)) link_append(&session->origin->ready, &session->queue);
    return true;
}

void session_check_output(struct session *session) {
    struct origin *origin = session->origin;
    if (UNLIKELY(origin->ledger.limit)) client_memory_update(session);
    if (!session_is_open(session) || session->client.is_source) return;
    int64_t unsent = (int64_t)host_of(session)->unsent(session->link);
    if (UNLIKELY(unsent >= LEAST_BACKPRESSURE) && must_back_up(session, unsent)) {
        session->is_backed_up = true;
        link_append(&origin->backed_up, &session->backlog_link);
    }
    struct output_limit limit = output_limit_of(session);
    if (LIKELY(!limit.hard && !limit.soft)) return;

    if (!limit.soft || unsent < limit.soft) {
        session->over_soft_limit_at = 0;
    } else {
        if (!session->over_soft_limit_at) session->over_soft_limit_at = origin->now;
        origin->has_slow_readers = true;
    }
    if ((limit.hard && unsent >= limit.hard) ||
        (session->over_soft_limit_at &&
         (origin->now - session->over_soft_limit_at) / 1000 > limit.soft_seconds))
        session_drop_for_output(session);
}

static void cancel_jobs(struct part *part, const struct session *session) {
    for (size_t i = 0; i < part_job_count(part); i++)
        if (part_jobs(part)[i].session == session) part_jobs(part)[i].flags |= JOB_CANCELLED;
}

uint64_t session_applied_offset(const struct session *session, uint64_t ticket) {
    const struct origin *origin = session->origin;
    uint64_t offset = session->applied_offset;
    for (uint64_t number = origin->delivered + 1;
         !session->is_dropped && number <= origin->published; number++) {
        const struct batch *batch = origin_batch(origin, number);
        if (batch->master.session == session && batch->ticket && batch->ticket < ticket)
            offset = batch->master.offset;
    }
    return offset;
}

void session_kill(struct session *victim, const struct session *own) {
    if (victim == own) {
        victim->client.quitting = true;
        return;
    }
    /* Every shard is held, so each of these jobs has either run or not begun. */
    struct origin *origin = victim->origin;
    for (uint64_t number = origin->delivered + 1; number <= victim->last_batch; number++) {
        struct batch *batch = origin_batch(origin, number);
        FOR_EACH_SHARD (shard, &batch->shards) cancel_jobs(&batch->parts[shard], victim);
        cancel_jobs(&batch->late, victim);
    }
    if (victim->waiter) blocking_withdraw(victim->waiter);
    hub_disconnect(origin->engine->hub, victim);
    victim->applied_offset = session_applied_offset(victim, origin->engine->hub->batch->ticket);
    victim->is_dropped = true;
    await_replies(victim);
    origin_notify(origin);
}
