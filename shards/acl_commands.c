/* The ACL subcommands that need no files and no randomness. */
#include "core/commands/describe.h"
#include "shards/access.h"
#include "shards/families.h"

enum { SHOWN_MAX = 1024 };

static const struct acl_users *users_of(const struct call *call) {
    return &call->client->acl->users;
}

static void reply_fault(struct call *call, const struct bytes *rules, struct acl_fault fault) {
    struct buffer rule = {0};
    for (size_t i = fault.first; i < fault.first + fault.count && rule.length < SHOWN_MAX; i++)
        buffer_format(&rule, "%s%.*s", i > fault.first ? " " : "",
                      BYTES_SHOWN(rules[i], SHOWN_MAX));
    if (fault.cause)
        reply_error(call->reply, "ERR Error in ACL SETUSER modifier '%s': %s", rule.data,
                    fault.cause);
    else
        reply_error(call->reply, "ERR Unmatched parenthesis in acl selector starting at '%s'.",
                    rule.data);
    buffer_free(&rule);
}

static void setuser_command(struct call *call) {
    struct bytes name = call->argv[2];
    const char *bad_name = acl_user_check_name(name);
    if (bad_name) {
        reply_error(call->reply, "ERR %s", bad_name);
        return;
    }
    struct acl_grammar grammar = acl_grammar_of(call->commands, call->config);
    const struct acl_user *old = acl_users_find(users_of(call), name);
    struct acl_user *user = old ? acl_user_copy(old) : acl_user_create(name, &grammar);
    struct acl_fault fault;
    if (acl_user_apply(user, &grammar, call->argv + 3, call->argc - 3, &fault)) {
        access_put_user(call, user);
        reply_ok(call->reply);
    } else {
        acl_user_free(user);
        reply_fault(call, call->argv + 3, fault);
    }
}

static void deluser_command(struct call *call) {
    for (size_t i = 2; i < call->argc; i++) {
        if (!bytes_equal(call->argv[i], BYTES("default"))) continue;
        reply_error(call->reply, "ERR The 'default' user cannot be removed");
        return;
    }
    int64_t count = 0;
    for (size_t i = 2; i < call->argc; i++) count += access_delete_user(call, call->argv[i]);
    reply_integer(call->reply, count);
}

static void getuser_command(struct call *call) {
    const struct acl_user *user = acl_users_find(users_of(call), call->argv[2]);
    if (user)
        acl_user_reply(user, call->reply);
    else
        reply_null(call->reply);
}

static void list_command(struct call *call) {
    const struct acl_users *users = users_of(call);
    struct buffer line = {0};
    reply_array(call->reply, acl_users_count(users));
    for (size_t i = 0; i < acl_users_count(users); i++) {
        line.length = 0;
        acl_user_describe(acl_users_at(users, i), &line);
        reply_bulk(call->reply, buffer_bytes(&line));
    }
    buffer_free(&line);
}

static void users_command(struct call *call) {
    const struct acl_users *users = users_of(call);
    reply_array(call->reply, acl_users_count(users));
    for (size_t i = 0; i < acl_users_count(users); i++)
        reply_bulk_text(call->reply, acl_users_at(users, i)->name);
}

static void whoami_command(struct call *call) {
    if (call->client->user)
        reply_bulk_text(call->reply, call->client->user->name);
    else
        reply_null(call->reply);
}

static void cat_command(struct call *call) {
    if (call->argc > 3) {
        call_subcommand_error(call);
        return;
    }
    size_t mark = reply_mark(call->reply), count = 0;
    uint32_t category = call->argc == 3 ? describe_category_named(call->argv[2]) : 0;
    if (call->argc == 2) {
        for (; describe_category_name(count); count++)
            reply_bulk_text(call->reply, describe_category_name(count));
    } else if (!category) {
        reply_error(call->reply, "ERR Unknown category '%.*s'", BYTES_SHOWN(call->argv[2], 128));
        return;
    }
    for (size_t id = 0; id < command_table_count(call->commands); id++) {
        const struct command *command = command_table_row(call->commands, id);
        if (!(command->categories & category)) continue;
        reply_bulk_text(call->reply, command->name);
        count++;
    }
    reply_insert(call->reply, mark, reply_array, count);
}

static void reply_verdict(struct reply *reply, const struct acl_denial *denial) {
    if (denial->reason == ACL_PERMITTED) {
        reply_ok(reply);
        return;
    }
    struct buffer text = {0};
    acl_explain(&text, denial, true);
    reply_bulk(reply, buffer_bytes(&text));
    buffer_free(&text);
}

static void dryrun_command(struct call *call) {
    const struct acl_user *user = acl_users_find(users_of(call), call->argv[2]);
    struct acl_request request = {.argv = call->argv + 3, .argc = call->argc - 3};
    request.command = command_table_match(call->commands, request.argv, request.argc);
    if (!user) {
        reply_error(call->reply, "ERR User '%.*s' not found",
                    BYTES_SHOWN(call->argv[2], SHOWN_MAX));
    } else if (!request.command) {
        reply_error(call->reply, "ERR Command '%.*s' not found",
                    BYTES_SHOWN(call->argv[3], SHOWN_MAX));
    } else if (!command_accepts(request.command, request.argc)) {
        command_refuse_arity(request.command, call->reply);
    } else {
        struct acl_denial denial = acl_examine(user, &request);
        reply_verdict(call->reply, &denial);
    }
}

static bool is_setuser_secret(const struct bytes *argv, size_t argc, size_t index) {
    (void)argv;
    (void)argc;
    return index > 1;
}

/* The command that is tried may be one that takes a password. */
static bool is_dryrun_secret(const struct bytes *argv, size_t argc, size_t index) {
    (void)argv;
    (void)argc;
    return index > 3;
}

enum {
    ANY_TIME = COMMAND_LOADING | COMMAND_STALE,
    FOR_ANYONE = ANY_TIME | COMMAND_NOSCRIPT,
    FOR_ADMIN = FOR_ANYONE | COMMAND_ADMIN,
};

/* clang-format off */
static const struct command rows[] = {
    {"acl", NULL, -2, 0, {{0}}, "", "Manages users and their rights.", "6.0.0"},
    {"acl|help", NULL, 2, ANY_TIME, {{0}}, "", "Lists these subcommands.", "6.0.0"},
    {"acl|cat", cat_command, -2, FOR_ANYONE, {{0}}, "[category]",
     "Lists the categories, or the commands in one.", "6.0.0", .scope = SCOPE_CLIENT},
    {"acl|whoami", whoami_command, 2, FOR_ANYONE, {{0}}, "",
     "Names the connection's user.", "6.0.0", .scope = SCOPE_CLIENT},
    {"acl|setuser", setuser_command, -3, FOR_ADMIN, {{0}}, "username [rule [rule ...]]",
     "Creates a user if need be, and applies all of the rules or none.", "6.0.0",
     .scope = SCOPE_SERVER, .needs = access_needs_claim, .is_secret = is_setuser_secret},
    {"acl|deluser", deluser_command, -3, FOR_ADMIN, {{0}}, "username [username ...]",
     "Removes users, and closes their connections.", "6.0.0",
     .scope = SCOPE_SERVER, .needs = access_needs_claim},
    {"acl|getuser", getuser_command, 3, FOR_ADMIN, {{0}}, "username",
     "Gives a user's flags, password hashes and rights.", "6.0.0", .scope = SCOPE_SERVER},
    {"acl|list", list_command, 2, FOR_ADMIN, {{0}}, "",
     "Gives each user as a line of an ACL file.", "6.0.0", .scope = SCOPE_SERVER},
    {"acl|users", users_command, 2, FOR_ADMIN, {{0}}, "",
     "Names the users.", "6.0.0", .scope = SCOPE_SERVER},
    {"acl|dryrun", dryrun_command, -4, FOR_ADMIN, {{0}}, "username command [arg [arg ...]]",
     "Tells whether a user may send a request, without running it.", "7.0.0",
     .scope = SCOPE_SERVER, .is_secret = is_dryrun_secret},
    {"acl|log", access_log_command, -2, FOR_ADMIN, {{0}}, "[count|RESET]",
     "Gives the newest denials, ten unless told, or forgets all.", "6.0.0", .scope = SCOPE_SERVER},
};
/* clang-format on */

COMMAND_FAMILY(acl_commands, "server", 0, rows);
