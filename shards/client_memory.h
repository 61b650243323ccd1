/* What each client costs in memory, and `maxmemory-clients`: one budget for the clients of all
 * origins. Only the origin's thread may call these, except where noted. */
#pragma once

#include "core/base/link.h"
#include "core/commands/client.h"

struct origin;
struct session;

/* An origin's share of the bookkeeping. */
struct client_ledger {
    int64_t limit;       /* as of this turn; 0 for none */
    int64_t unshared;    /* the change that engine->client_memory lacks */
    struct link touched; /* sessions to measure again once the turn's output has been sent */
    struct link sending; /* sessions that had output left then */
    bool wants_eviction;
    uint64_t eviction_batch; /* the last one sent for that */
};

/* In bytes. */
struct client_memory {
    size_t input;     /* the buffer of requests that are not parsed yet */
    size_t arguments; /* of a request that is blocked or put off */
    size_t queued;    /* in a transaction */
    size_t output;
    size_t total; /* with the connection itself, its names, watches and subscriptions */
};

/* For a handler in SCOPE_SERVER. The session has a link. */
struct client_memory client_memory_of(const struct session *session);

static inline bool client_is_evictable(const struct client *client) {
    return !client->no_evict && !client->is_source && client->role == CLIENT_IS_PLAIN;
}

/* 0 for none. Any thread that may read the settings. */
static inline int64_t client_memory_limit(const struct config *config) {
    enum { LEAST = 128 * 1024 }; /* so that a mistake does not lock everybody out */
    int64_t limit = config->maxmemory_clients;
    if (!limit || (limit < 0 && !config->maxmemory)) return 0;
    if (limit < 0) limit = config->maxmemory / 100 * -limit;
    return limit > LEAST ? limit : LEAST;
}

/* The most bytes of replies in a row that a batch keeps for the session, or 0. Any thread that runs
 * one of its jobs. */
int64_t client_memory_reply_limit(const struct session *session, const struct config *config);

/* Closes a session whose replies passed that. */
void client_memory_overflow(struct session *session);

/* Call while ledger.limit is set, after the session may have grown. It may drop the session. */
void client_memory_update(struct session *session);

/* Before the session is freed. */
void client_memory_forget(struct session *session);

void client_memory_begin_turn(struct origin *origin);
/* For an origin with no open batch: puts an eviction in one if that is due, and returns whether. */
bool client_memory_admit(struct origin *origin);
/* After the turn's output has been sent. Returns whether it needs another turn at once. */
bool client_memory_end_turn(struct origin *origin);
