#include "shards/access.h"

#include "shards/blocking.h"
#include "shards/busy.h"
#include "shards/hub.h"

static void report(struct acl *acl, const struct acl_denial *denial) {
    access_log_add(&LINK_OWNER(acl, struct access, acl)->log, denial);
}

void access_init(struct engine *engine) {
    struct access *access = &engine->access;
    struct acl_user *user = acl_user_create_default(engine->config->requirepass);
    access->acl = (struct acl){.default_user = user, .report = report};
    acl_users_put(&access->acl.users, user);
    access->nobody = acl_user_create(BYTES("(deleted)"), &(struct acl_grammar){0});
    access_log_init(&access->log);
}

void access_free(struct engine *engine) {
    acl_users_free(&engine->access.acl.users);
    acl_user_free(engine->access.nobody);
    access_log_free(&engine->access.log);
}

bool access_refuses(struct session *session, const struct command *command,
                    const struct bytes *argv, size_t argc, struct reply *reply) {
    struct client *client = &session->client;
    return acl_limits(client) &&
           acl_refuse(&(struct acl_request){client, command, argv, argc, client->database,
                                            client->transaction ? ACL_WHILE_QUEUEING : ACL_AT_TOP},
                      reply);
}

bool access_refuses_waiter(struct call *call) {
    struct acl_request request = {call->client, call->command, call->argv, call->argc,
                                  call->database};
    if (!acl_limits(call->client) || !acl_refuse(&request, call->reply)) return false;
    call->reach->count_refusal(call, call->command, buffer_bytes(call->reply->output));
    return true;
}

/* The claim. */

unsigned access_needs_claim(const struct scripts *scripts, const struct bytes *argv, size_t argc) {
    (void)scripts;
    (void)argv;
    (void)argc;
    return NEEDS_TO_CHANGE_USERS;
}

bool access_may_route(struct session *session, unsigned needs) {
    const struct session *claimant = atomic_load(&session->origin->engine->access.claimant);
    if (claimant == session || session->client.is_source) return true;
    if (claimant) {
        session->hold = HOLD_FOR_CLAIMANT;
        return false;
    }
    if (!(needs & NEEDS_TO_CHANGE_USERS)) return true;
    session->hold = HOLD_FOR_REPLIES;
    session->follow_up = FOLLOW_UP_CLAIM;
    return false;
}

/* If it fails, the request sends it again. Those who waited for the last claim go first, so that a
 * pipeline of changes starves nobody. */
void access_claim(struct call *call) {
    struct engine *engine = execution_of(call)->engine;
    if (atomic_load(&engine->access.claimant)) return;
    for (unsigned i = 0; i < engine->shard_count; i++)
        if (!link_is_alone(&engine->origins[i].held)) return;
    atomic_store(&engine->access.claimant, session_of(call->client));
}

void access_resume_held(struct origin *origin) {
    if (LIKELY(link_is_alone(&origin->held))) return;
    /* The claimant may be waiting for a script, which one of them may want to kill. */
    if (atomic_load(&origin->engine->access.claimant) && !busy_error(origin->engine)) return;
    while (!link_is_alone(&origin->held)) link_append(&origin->ready, origin->held.next);
}

void access_release(struct session *session) {
    struct engine *engine = session->origin->engine;
    if (LIKELY(atomic_load(&engine->access.claimant) != session)) return;
    atomic_store(&engine->access.claimant, NULL);
    access_resume_held(session->origin);
    engine_notify_all(engine);
}

/* Changes. */

static bool may_keep_subscriptions(const struct session *session) {
    static const enum topic_kind kinds[] = {TOPIC_CHANNEL, TOPIC_PATTERN, TOPIC_SHARD_CHANNEL};
    for (size_t i = 0; session->recipient && i < COUNT_OF(kinds); i++) {
        FOR_EACH_LINK (link, &session->recipient->subscriptions[kinds[i]].list) {
            if (!acl_user_has_channel(session->client.user, topic_subscribed(link),
                                      kinds[i] == TOPIC_PATTERN))
                return false;
        }
    }
    return true;
}

/* Gives it the user that now has its user's name. */
static void review_session(struct call *call, struct session *session) {
    struct access *access = &session->origin->engine->access;
    struct client *client = &session->client;
    const struct acl_user *user = acl_users_find(&access->acl.users, bytes_of(client->user->name));
    client->user = user ? user : access->nobody;
    bool is_closed = !user || !may_keep_subscriptions(session);
    if (is_closed && session_is_open(session)) session_kill(session, session_of(call->client));
    session_note_client(session);
}

/* Those of one user that was replaced or removed, or with NULL of all. */
static void review_sessions(struct call *call, const struct acl_user *old) {
    struct engine *engine = execution_of(call)->engine;
    struct access *access = &engine->access;
    access->acl.default_user = acl_users_find(&access->acl.users, BYTES("default"));
    for (unsigned i = 0; i < engine->shard_count; i++) {
        FOR_EACH_LINK (member, &engine->origins[i].sessions) {
            struct session *session = LINK_OWNER(member, struct session, member);
            const struct acl_user *user = session->client.user;
            if (old ? user == old : user && user != access->nobody) review_session(call, session);
        }
    }
}

void access_put_user(struct call *call, struct acl_user *user) {
    struct acl_user *old = acl_users_put(&call->client->acl->users, user);
    if (old) review_sessions(call, old);
    acl_user_free(old);
}

bool access_delete_user(struct call *call, struct bytes name) {
    struct acl_user *old = acl_users_remove(&call->client->acl->users, name);
    if (!old) return false;
    review_sessions(call, old);
    acl_user_free(old);
    return true;
}

void access_replace_users(struct call *call, struct acl_users users) {
    struct acl_users old = call->client->acl->users;
    call->client->acl->users = users;
    review_sessions(call, NULL);
    acl_users_free(&old);
}

bool access_is_protected(const struct engine *engine) {
    return engine->config->protected_mode && engine->access.acl.default_user->needs_no_password;
}
