/* Access control in the engine: how a change of the users takes its place in the one history.
 *
 * Origins judge requests as they admit them, so no job may be admitted before a change and run
 * after it. A request that changes users is therefore put off, and first sends a job that *claims*
 * admission for its session. That job runs with every reactor between two turns, so whatever was
 * admitted until then has a ticket, and the request gets a later one. Until it is answered, other
 * clients' requests wait if they need a job. What an origin answers by itself does not wait: it
 * comes before or after the change as it finds the users.
 *
 * The commands of transactions and scripts, and blocked ones, are judged again as they run. */
#pragma once

#include <stdatomic.h>

#include "core/acl/acl.h"
#include "shards/access_log.h"

struct engine;
struct origin;
struct session;

struct access {
    /* Set in SCOPE_SERVER, and cleared by that session's origin, which then notifies all. It is
     * sequentially consistent, like the notification. */
    _Atomic(struct session *) claimant;
    struct acl acl;
    struct acl_user *nobody; /* of the clients whose user was deleted, until they are gone */
    struct access_log log;
};

/* With only the default user, and `requirepass`. */
void access_init(struct engine *engine);
void access_free(struct engine *engine);

/* Whether protected mode turns away those who are not local. Any reactor. */
bool access_is_protected(const struct engine *engine);

/* These are for the session's origin. */

/* Writes the error, and returns true, if the session's user may not send this. */
bool access_refuses(struct session *session, const struct command *command,
                    const struct bytes *argv, size_t argc, struct reply *reply);

/* Whether a request with these NEEDS_ flags may become a job now. If not it must be put off, and
 * session->hold is set. */
bool access_may_route(struct session *session, unsigned needs);

/* Ends the session's claim, if it has one. */
void access_release(struct session *session);

/* At the start of a turn: lets the sessions go on that need wait no longer. */
void access_resume_held(struct origin *origin);

/* The handler of FOLLOW_UP_CLAIM. */
void access_claim(struct call *call);

/* With the waiter's shards held: like access_refuses, for a blocked command that is to run again.
 * It counts the refusal. */
bool access_refuses_waiter(struct call *call);

/* The `needs` of a command that calls any of the rest. */
unsigned access_needs_claim(const struct scripts *scripts, const struct bytes *argv, size_t argc);

/* These are for SCOPE_SERVER, and take the users that they are given. They close the connections of
 * users that are gone, and those with a subscription that is no longer permitted. */

void access_put_user(struct call *call, struct acl_user *user);
/* Returns whether there was one. Not for the default user. */
bool access_delete_user(struct call *call, struct bytes name);
/* The set has a default user. */
void access_replace_users(struct call *call, struct acl_users users);
