/* One client: its unread input, its state, and its place in its origin's batches. Only the origin's
 * thread may call these, or a handler in SCOPE_SERVER where noted. */
#pragma once

#include "core/base/link.h"
#include "core/commands/client.h"
#include "net/reader.h"
#include "shards/origin.h"

/* What a request that was put off waits for. */
enum session_hold { HOLD_FOR_REPLIES, HOLD_FOR_PAUSE, HOLD_FOR_CLAIMANT };

/* Jobs that the server sends on a session's behalf, once its commands are answered. */
enum session_follow_up {
    FOLLOW_UP_NONE,
    FOLLOW_UP_UNWATCH,  /* after an EXEC that was refused */
    FOLLOW_UP_TIMEOUT,  /* of its blocked command */
    FOLLOW_UP_FENCE,    /* answers OK, once every batch that was published before has run */
    FOLLOW_UP_REVIEW,   /* takes away the interests that the server has ended for it */
    FOLLOW_UP_CLAIM,    /* before a change of the users: see access.h */
    FOLLOW_UP_FAREWELL, /* ends its wait, its watches and its interests */
};

struct session {
    struct client client;
    struct origin *origin;
    void *link; /* the host's name for the connection; NULL once that is closed */
    struct reader reader;
    const struct command_table *commands;
    const struct command *last_command;

    uint64_t last_batch; /* the number of the newest batch that has its commands */
    uint64_t late_batch; /* and of the newest in which one of them is late */
    bool must_wait;      /* it reads nothing until all its commands are answered */
    bool has_ended;      /* no more input will come */
    bool is_dropped;     /* it gets no more replies */
    bool is_paused;
    bool is_backed_up; /* its requests wait until it has read some replies */
    bool is_stopped;   /* it asked for a shutdown, and is not read any further */

    /* The origin's own view of the client, which a job may be changing: see session_note_client. */
    bool is_ordinary; /* its requests need no special treatment */
    bool is_limited;  /* they would need none, but that its user may not send all */
    bool needs_password, is_evictable;
    bool is_muted; /* for the current request */
    enum client_role role;
    uint16_t job_flags; /* of all its jobs */
    unsigned announced; /* interests */

    struct deferred *deferred; /* a request that was put off */
    enum session_hold hold;
    enum session_follow_up follow_up;
    struct waiter *waiter;       /* from a blocking command until its reply */
    struct recipient *recipient; /* the hub's; NULL while the client has no interests */

    /* For a master: how far in its stream its commands are admitted, and are known to have run. */
    uint64_t admitted_offset, applied_offset;

    struct link member;       /* of origin->sessions */
    struct link queue;        /* of origin->ready, waiting, postponed or held, if any */
    struct link backlog_link; /* of origin->backed_up */
    int64_t opened_at, active_at;
    int64_t over_soft_limit_at; /* 0 while its output is under the limit */
    size_t swept_unsent;
    int descriptor;
    bool is_unix;
    char *peer, *local; /* addresses */

    /* See client_memory.c. */
    size_t subscription_memory; /* it changes like the client's own state */
    size_t held_arguments;      /* the size of the request that is deferred or blocked */
    size_t counted_memory, state_memory;
    struct link ledger_link;
};

struct session_address {
    int descriptor;
    bool is_unix;
    const char *peer, *local;
};

struct session *session_open(struct origin *origin, uint64_t id,
                             const struct session_address *address);

/* The session on whose behalf tasks run. It has no link, and the origin frees it. */
struct session *session_open_own(struct origin *origin);
void session_free(struct session *session);

/* Makes a new session a source: see struct client. */
void session_make_source(struct session *session);

/* The events of its link. After session_closed it frees itself, once no batch refers to it. */
void session_receive(struct session *session, struct chunk *chunk);
void session_end(struct session *session);
void session_closed(struct session *session);

/* For the origin: the session has come to the front of `ready`, or all its batches are answered. */
void session_resume(struct session *session);

/* Call after the client may have changed, when no job owns it. A handler in SCOPE_SERVER may too.
 */
void session_note_client(struct session *session);

void session_follow_up(struct session *session, enum session_follow_up follow_up);

void session_write(struct session *session, struct bytes data);
void session_push(struct session *session, struct message *message, bool is_reply);

/* For a handler in SCOPE_SERVER at `ticket`: how far in its stream a master's commands have run. */
uint64_t session_applied_offset(const struct session *session, uint64_t ticket);

/* The open session with this id, or NULL. For a handler in SCOPE_SERVER. */
struct session *session_find(struct engine *engine, uint64_t id);

static inline bool session_is_answered(const struct session *session) {
    return session->last_batch <= session->origin->delivered;
}

/* Drops the client if its unsent output is beyond its limits. With none, it may make it wait. */
void session_check_output(struct session *session);
void session_drop_for_output(struct session *session);

/* For a session that is backed up: lets it go on if it has read enough, and returns whether. */
bool session_review_backlog(struct session *session);

/* Closes the connection at once. */
void session_drop(struct session *session);

/* For a handler in SCOPE_SERVER, on any origin's session. None of the victim's commands runs after
 * this one, and its connection is closed. `own` is the caller, which first gets its reply. */
void session_kill(struct session *victim, const struct session *own);

static inline struct session *session_of(struct client *client) {
    return (struct session *)client;
}

static inline bool session_awaits_unpause(const struct session *session) {
    return session->deferred && session->hold == HOLD_FOR_PAUSE;
}

static inline bool session_is_open(const struct session *session) {
    return session->link && !session->is_dropped;
}

/* Whether other clients can see it. */
static inline bool session_is_listed(const struct session *session) {
    return session_is_open(session) &&
           (!session->client.is_source || session->role == CLIENT_IS_MASTER);
}
