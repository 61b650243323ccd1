/* The users in force, and the checks on what clients send. The users change only in SCOPE_SERVER,
 * so any reactor and any handler may call these. */
#pragma once

#include "core/acl/users.h"
#include "core/commands/client.h"

enum acl_context {
    ACL_AT_TOP,
    ACL_WHILE_QUEUEING,
    ACL_AT_EXEC,
    ACL_IN_SCRIPT,
};

struct acl_request {
    struct client *client;
    const struct command *command;
    const struct bytes *argv;
    size_t argc;
    unsigned database;
    enum acl_context context;
    const struct command *outer; /* the EXEC, EVAL or FCALL that it is part of, or NULL */
};

struct acl_denial {
    const struct acl_request *request;
    enum acl_reason reason;
    struct bytes user, object;
};

struct acl {
    struct acl_users users;
    const struct acl_user *default_user; /* one of them */
    /* Counts and logs. Any thread. */
    void (*report)(struct acl *acl, const struct acl_denial *denial);
};

static inline struct acl_grammar acl_grammar_of(const struct command_table *commands,
                                                const struct config *config) {
    return (struct acl_grammar){commands, config->acl_pubsub_default == 0 /* allchannels */};
}

/* Whether a new connection is logged in as the default user. */
static inline bool acl_is_open(const struct acl *acl) {
    return acl->default_user->needs_no_password && acl->default_user->is_enabled;
}

static inline bool acl_needs_password(const struct client *client) {
    return !client->authenticated && !acl_is_open(client->acl);
}

static inline bool acl_limits(const struct client *client) {
    return client->user && !client->user->is_unlimited;
}

static inline bool acl_permits(const struct client *client, const struct command *command,
                               const struct bytes *argv, size_t argc) {
    return !acl_limits(client) ||
           acl_user_judge(client->user, command, argv, argc).reason == ACL_PERMITTED;
}

/* For a client that acl_limits. If the request is not permitted, it reports that, writes the error
 * and returns true. */
bool acl_refuse(const struct acl_request *request, struct reply *reply);

/* The same for a command of the transaction or script that `outer` runs. It counts the refusal. */
bool acl_refuse_nested(struct call *outer, const struct call *nested, const struct command *command,
                       const struct bytes *argv, size_t argc);

/* Whether the call may read keys that no argument names. */
static inline bool acl_reads_all_keys(const struct call *call) {
    return !acl_limits(call->client) ||
           acl_user_reads_all_keys(call->client->user, call->command, call->argv, call->argc);
}

/* "User x has no permissions to ...". Keys and channels are named only with `names_object`. */
void acl_explain(struct buffer *text, const struct acl_denial *denial, bool names_object);

/* What the user's rules make of the request. The reason may be ACL_PERMITTED. */
struct acl_denial acl_examine(const struct acl_user *user, const struct acl_request *request);

/* For a call that owns its client. Returns false after replying. */
bool acl_log_in(struct call *call, struct bytes name, struct bytes password);
