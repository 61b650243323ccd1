/* An origin measures a session whenever that may have grown, and adds the differences to one total.
 * Nothing tells it when output drains, so the total may be too high for a while. It only decides
 * when to look: the eviction itself holds the server, measures every session, and closes the
 * largest. The origin that finds the total too high sends that job itself, so that all its later
 * batches wait for it.
 *
 * The total is a hint, so it is relaxed. */
#include "shards/client_memory.h"

#include <inttypes.h>
#include <malloc.h>
#include <stdlib.h>

#include "core/commands/transaction.h"
#include "shards/blocking.h"
#include "shards/route.h"
#include "shards/session.h"

enum {
    CONNECTION_BYTES = 160,  /* what the host keeps for a link */
    SPARE_INPUT = 64 * 1024, /* a large buffer's pages take no memory until they are written to */
    REVISITS = 16,           /* of sessions that are sending, in each turn */
};

static size_t input_memory(const struct reader *reader) {
    size_t held = reader_memory(reader);
    return held && held > reader->chunk->length + SPARE_INPUT ? reader->chunk->length : held;
}

static size_t queued_memory(const struct client *client) {
    return client->transaction ? client->transaction->bytes : 0;
}

/* What a job that owns the client may change. */
static size_t state_memory(const struct session *session) {
    const struct client *client = &session->client;
    return malloc_usable_size(client->name) + malloc_usable_size(client->library_name) +
           malloc_usable_size(client->library_version) + client->watch_memory +
           session->subscription_memory + queued_memory(client);
}

static struct client_memory measure(const struct session *session, size_t state) {
    struct client_memory memory = {
        .input = input_memory(&session->reader),
        .arguments = session->deferred || session->waiter ? session->held_arguments : 0,
        .output = session->origin->engine->host.unsent(session->link),
    };
    memory.total = sizeof *session + malloc_usable_size(session->peer) +
                   malloc_usable_size(session->local) + malloc_usable_size(session->waiter) +
                   CONNECTION_BYTES + state + memory.input + memory.arguments + memory.output;
    return memory;
}

struct client_memory client_memory_of(const struct session *session) {
    struct client_memory memory = measure(session, state_memory(session));
    memory.queued = queued_memory(&session->client);
    return memory;
}

static void set_share(struct session *session, size_t bytes) {
    session->origin->ledger.unshared += (int64_t)bytes - (int64_t)session->counted_memory;
    session->counted_memory = bytes;
}

/* Returns whether it has output that counts. */
static bool recount(struct session *session, bool is_server_held) {
    if (is_server_held || !session->must_wait || session_is_answered(session))
        session->state_memory = state_memory(session);
    struct client_memory memory = {0};
    if (session_is_open(session) && session->is_evictable)
        memory = measure(session, session->state_memory);
    set_share(session, memory.total);
    return memory.output;
}

static void share(struct origin *origin) {
    if (!origin->ledger.unshared) return;
    atomic_fetch_add_explicit(&origin->engine->client_memory, origin->ledger.unshared,
                              memory_order_relaxed);
    origin->ledger.unshared = 0;
}

static int64_t total_seen_by(struct origin *origin) {
    return atomic_load_explicit(&origin->engine->client_memory, memory_order_relaxed) +
           origin->ledger.unshared;
}

static void note_eviction(struct session *session, size_t bytes) {
    session->origin->counters.evicted_clients++;
    session->origin->engine->host.log(LOG_LEVEL_NOTICE,
                                      "Evicting client id=%" PRIu64
                                      " addr=%s: it takes at least %zu bytes of maxmemory-clients",
                                      session->client.id, session->peer, bytes);
    set_share(session, 0);
}

int64_t client_memory_reply_limit(const struct session *session, const struct config *config) {
    int64_t hard = config->client_output_buffer_limit.of[CLIENT_CLASS_NORMAL].hard;
    int64_t limit = client_is_evictable(&session->client) ? client_memory_limit(config) : 0;
    return limit && (!hard || limit < hard) ? limit : hard;
}

void client_memory_overflow(struct session *session) {
    const struct config *config = session->origin->engine->config;
    int64_t hard = config->client_output_buffer_limit.of[CLIENT_CLASS_NORMAL].hard;
    int64_t limit = client_memory_limit(config);
    if (!limit || !session->is_evictable || (hard && hard <= limit)) {
        session_drop_for_output(session);
    } else if (session_is_open(session)) {
        note_eviction(session, (size_t)limit);
        session_drop(session);
    }
}

void client_memory_update(struct session *session) {
    struct origin *origin = session->origin;
    struct client_ledger *ledger = &origin->ledger;
    size_t before = session->counted_memory;
    recount(session, false);
    link_append(&ledger->touched, &session->ledger_link);
    if (session->counted_memory <= before) return;
    if (session->counted_memory > (size_t)ledger->limit) { /* whatever the others take */
        note_eviction(session, session->counted_memory);
        session_drop(session);
    }
    ledger->wants_eviction |= total_seen_by(origin) > ledger->limit;
}

void client_memory_forget(struct session *session) {
    set_share(session, 0);
    link_remove(&session->ledger_link);
}

static int compare_shares(const void *left, const void *right) {
    size_t first = (*(struct session *const *)left)->counted_memory;
    size_t second = (*(struct session *const *)right)->counted_memory;
    return (first < second) - (first > second);
}

static void evict_largest(struct call *call) {
    struct engine *engine = execution_of(call)->engine;
    int64_t limit = client_memory_limit(engine->config), total = 0;
    if (!limit) return;
    struct buffer found = {0};
    for (unsigned i = 0; i < engine->shard_count; i++) {
        struct origin *origin = &engine->origins[i];
        origin->ledger.wants_eviction = false;
        FOR_EACH_LINK (member, &origin->sessions) {
            struct session *session = LINK_OWNER(member, struct session, member);
            if (recount(session, true)) link_append(&origin->ledger.sending, &session->ledger_link);
            total += (int64_t)session->counted_memory;
            *(struct session **)buffer_push(&found, sizeof(struct session *)) = session;
        }
    }
    struct session **sessions = (struct session **)found.data;
    size_t count = found.length / sizeof(struct session *);
    if (count && total > limit) qsort(sessions, count, sizeof(struct session *), compare_shares);
    for (size_t i = 0; i < count && total > limit; i++) {
        total -= (int64_t)sessions[i]->counted_memory;
        note_eviction(sessions[i], sessions[i]->counted_memory);
        session_kill(sessions[i], NULL);
    }
    buffer_free(&found);
    for (unsigned i = 0; i < engine->shard_count; i++) share(&engine->origins[i]);
}

void client_memory_begin_turn(struct origin *origin) {
    struct client_ledger *ledger = &origin->ledger;
    int64_t limit = client_memory_limit(origin->engine->config);
    /* Nothing was counted while there was no limit. */
    if (UNLIKELY(limit != ledger->limit)) ledger->wants_eviction = limit && origin->index == 0;
    ledger->limit = limit;
}

static bool can_send_eviction(const struct origin *origin) {
    return origin->ledger.wants_eviction && origin->ledger.eviction_batch <= origin->delivered &&
           origin->published - origin->delivered < ORIGIN_BATCHES && !origin->is_draining;
}

bool client_memory_admit(struct origin *origin) {
    static const struct command eviction = {"the eviction of clients", evict_largest,
                                            .scope = SCOPE_SERVER, .traits = TRAIT_INTERNAL};
    if (LIKELY(!can_send_eviction(origin))) return false;
    struct batch *batch = origin_open_batch(origin);
    route_request(&(struct routed){origin->own_session, batch, &eviction, route_no_arguments, 1,
                                   JOB_FROM_SOURCE},
                  &ROUTE_NO_NEEDS);
    origin->ledger.wants_eviction = false;
    origin->ledger.eviction_batch = batch->number;
    return true;
}

static void revisit(struct client_ledger *ledger, struct link *link) {
    if (recount(LINK_OWNER(link, struct session, ledger_link), false))
        link_append(&ledger->sending, link);
    else
        link_remove(link);
}

bool client_memory_end_turn(struct origin *origin) {
    struct client_ledger *ledger = &origin->ledger;
    if (LIKELY(!ledger->limit)) return false;
    const struct link *last = ledger->sending.previous;
    for (unsigned i = 0; i < REVISITS && !link_is_alone(&ledger->sending); i++) {
        struct link *first = ledger->sending.next;
        revisit(ledger, first);
        if (first == last) break;
    }
    while (!link_is_alone(&ledger->touched)) revisit(ledger, ledger->touched.next);
    bool has_grown = ledger->unshared > 0;
    share(origin);
    ledger->wants_eviction |= has_grown && total_seen_by(origin) > ledger->limit;
    return can_send_eviction(origin);
}
