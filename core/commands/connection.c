/* Commands that concern only the caller's own connection. */
#include "core/acl/acl.h"
#include "core/base/integer.h"
#include "core/commands/client.h"
#include "core/commands/database.h"
#include "core/commands/families.h"

/* CLIENT LIST separates its fields with spaces and its clients with newlines. */
static bool is_label(struct bytes text) {
    for (size_t i = 0; i < text.length; i++)
        if (text.data[i] < '!' || text.data[i] > '~') return false;
    return true;
}

static bool check_name(struct call *call, struct bytes name) {
    if (is_label(name)) return true;
    reply_error(call->reply,
                "ERR Client names cannot contain spaces, newlines or special characters.");
    return false;
}

static void auth_command(struct call *call) {
    if (call->argc > 3)
        reply_syntax_error(call->reply);
    else if (call->argc == 2 && call->client->acl->default_user->needs_no_password)
        reply_error(call->reply,
                    "ERR AUTH <password> called without any password configured for the default "
                    "user. Are you sure your configuration is correct?");
    else if (acl_log_in(call, call->argc == 3 ? call->argv[1] : BYTES("default"),
                        call->argv[call->argc - 1]))
        reply_ok(call->reply);
}

static bool is_auth_secret(const struct bytes *argv, size_t argc, size_t index) {
    (void)argv;
    (void)argc;
    return index > 0;
}

static bool is_hello_secret(const struct bytes *argv, size_t argc, size_t index) {
    (void)argc;
    return (index > 1 && bytes_is(argv[index - 1], "auth")) ||
           (index > 2 && bytes_is(argv[index - 2], "auth"));
}

static void describe_server(struct call *call) {
    struct reply *reply = call->reply;
    reply_map(reply, 7);
    reply_bulk_text(reply, "server");
    reply_bulk_text(reply, "redis");
    reply_bulk_text(reply, "version");
    reply_bulk_text(reply, REDIS_VERSION);
    reply_bulk_text(reply, "proto");
    reply_integer(reply, reply->protocol);
    reply_bulk_text(reply, "id");
    reply_integer(reply, (int64_t)call->client->id);
    reply_bulk_text(reply, "mode");
    reply_bulk_text(reply, call->config->cluster_enabled ? "cluster" : "standalone");
    reply_bulk_text(reply, "role");
    reply_bulk_text(reply, call->config->replicaof.host[0] ? "replica" : "master");
    reply_bulk_text(reply, "modules");
    reply_array(reply, 0);
}

static void hello_command(struct call *call) {
    struct client *client = call->client;
    int64_t protocol = client->protocol;
    if (call->argc > 1 && !integer_parse(call->argv[1], &protocol)) {
        reply_error(call->reply, "ERR Protocol version is not an integer or out of range");
        return;
    }
    if (protocol != 2 && protocol != 3) {
        reply_error(call->reply, "NOPROTO unsupported protocol version");
        return;
    }
    const struct bytes *credentials = NULL;
    const struct bytes *name = NULL;
    for (size_t i = 2; i < call->argc; i++) {
        if (bytes_is(call->argv[i], "auth") && i + 2 < call->argc) {
            credentials = &call->argv[i + 1];
            i += 2;
        } else if (bytes_is(call->argv[i], "setname") && i + 1 < call->argc) {
            name = &call->argv[++i];
            if (!check_name(call, *name)) return;
        } else {
            reply_error(call->reply, "ERR Syntax error in HELLO option '%.*s'",
                        BYTES_SHOWN(call->argv[i], 1024));
            return;
        }
    }
    if (credentials && !acl_log_in(call, credentials[0], credentials[1])) return;
    if (acl_needs_password(client)) {
        reply_error(call->reply,
                    "NOAUTH HELLO must be called with the client already authenticated, otherwise "
                    "the HELLO <proto> AUTH <user> <pass> option can be used to authenticate the "
                    "client and select the RESP protocol version at the same time");
        return;
    }
    if (name) client_set_label(&client->name, *name);
    client->protocol = call->reply->protocol = (uint8_t)protocol;
    describe_server(call);
}

static void ping_command(struct call *call) {
    if (call->argc > 2) {
        call_arity_error(call);
    } else if (call->client->interests & INTEREST_MESSAGES && call->reply->protocol == 2 &&
               call->nesting != NESTED_IN_SCRIPT) {
        reply_array(call->reply, 2);
        reply_bulk_text(call->reply, "pong");
        reply_bulk(call->reply, call->argc == 2 ? call->argv[1] : BYTES(""));
    } else if (call->argc == 2) {
        reply_bulk(call->reply, call->argv[1]);
    } else {
        reply_status(call->reply, "PONG");
    }
}

static void echo_command(struct call *call) {
    reply_bulk(call->reply, call->argv[1]);
}

static void select_command(struct call *call) {
    int64_t database;
    if (!call_integer_between(call, call->argv[1], INT32_MIN, INT32_MAX, NULL, &database)) return;
    if (database != 0 && call_refuses_in_cluster(call, "SELECT")) return;
    if (!database_check_index(call, database)) return;
    call->database = (unsigned)database;
    if (call->nesting != NESTED_IN_SCRIPT) call->client->database = call->database;
    reply_ok(call->reply);
}

static void quit_command(struct call *call) {
    call->client->quitting = true;
    reply_ok(call->reply);
}

static void set_switch(struct call *call, bool *is_on) {
    if (!bytes_is(call->argv[2], "on") && !bytes_is(call->argv[2], "off")) {
        reply_syntax_error(call->reply);
        return;
    }
    *is_on = bytes_is(call->argv[2], "on");
    reply_ok(call->reply);
}

static void client_no_touch_command(struct call *call) {
    set_switch(call, &call->client->no_touch);
}

static void client_no_evict_command(struct call *call) {
    set_switch(call, &call->client->no_evict);
}

/* In a transaction it replies whatever it is told, as EXEC has promised that many replies. */
static void client_reply_command(struct call *call) {
    struct client *client = call->client;
    bool is_on = bytes_is(call->argv[2], "on");
    if (is_on || bytes_is(call->argv[2], "off")) {
        client->replies_are_off = !is_on;
        client->skip_countdown = 0;
    } else if (bytes_is(call->argv[2], "skip")) {
        client->skip_countdown = 2;
    } else {
        reply_syntax_error(call->reply);
        return;
    }
    if (is_on || call->nesting != NOT_NESTED) reply_ok(call->reply);
}

static void client_id_command(struct call *call) {
    reply_integer(call->reply, (int64_t)call->client->id);
}

static void client_getname_command(struct call *call) {
    if (call->client->name)
        reply_bulk_text(call->reply, call->client->name);
    else
        reply_null(call->reply);
}

static void client_setname_command(struct call *call) {
    if (!check_name(call, call->argv[2])) return;
    client_set_label(&call->client->name, call->argv[2]);
    reply_ok(call->reply);
}

static void client_setinfo_command(struct call *call) {
    struct bytes attribute = call->argv[2];
    bool is_name = bytes_is(attribute, "lib-name");
    if (!is_name && !bytes_is(attribute, "lib-ver")) {
        reply_error(call->reply, "ERR Unrecognized option '%.*s'", BYTES_SHOWN(attribute, 1024));
    } else if (!is_label(call->argv[3])) {
        reply_error(call->reply, "ERR %.*s cannot contain spaces, newlines or special characters.",
                    BYTES_SHOWN(attribute, 1024));
    } else {
        client_set_label(is_name ? &call->client->library_name : &call->client->library_version,
                         call->argv[3]);
        reply_ok(call->reply);
    }
}

enum {
    ANY_TIME = COMMAND_LOADING | COMMAND_STALE,
    OWN_STATE = COMMAND_NOSCRIPT | ANY_TIME,
    HANDSHAKE = OWN_STATE | COMMAND_FAST | COMMAND_NO_AUTH | COMMAND_ALLOW_BUSY,
};

/* clang-format off */
static const struct command rows[] = {
    {"auth", auth_command, -2, HANDSHAKE, {{0}}, "[username] password",
     "Logs the connection in.", "1.0.0", .scope = SCOPE_CLIENT,
     .traits = TRAIT_CHANGES_CLIENT, .is_secret = is_auth_secret},
    {"hello", hello_command, -1, HANDSHAKE, {{0}},
     "[protover [AUTH username password] [SETNAME clientname]]",
     "Chooses the protocol version and describes the server.", "6.0.0", .scope = SCOPE_CLIENT,
     .traits = TRAIT_CHANGES_CLIENT, .is_secret = is_hello_secret},
    {"ping", ping_command, -1, COMMAND_FAST, {{0}}, "[message]",
     "Answers PONG, or the message.", "1.0.0", .scope = SCOPE_CLIENT,
     .traits = TRAIT_FOR_SUBSCRIBERS},
    {"echo", echo_command, 2, ANY_TIME | COMMAND_FAST, {{0}}, "message",
     "Answers with the message.", "1.0.0", .scope = SCOPE_CLIENT},
    {"select", select_command, 2, ANY_TIME | COMMAND_FAST, {{0}}, "index",
     "Switches the connection to another database.", "1.0.0", .scope = SCOPE_CLIENT},
    {"quit", quit_command, -1, HANDSHAKE, {{0}}, "",
     "Closes the connection after the replies so far.", "1.0.0", .scope = SCOPE_CLIENT,
     .traits = TRAIT_FOR_SUBSCRIBERS | TRAIT_NEVER_QUEUED},
    {"client", NULL, -2, 0, {{0}}, "", "Inspects and manages connections.", "2.4.0"},
    {"client|help", NULL, 2, ANY_TIME, {{0}}, "", "Lists these subcommands.", "5.0.0"},
    {"client|id", client_id_command, 2, OWN_STATE, {{0}}, "",
     "Gives the connection's number.", "5.0.0", .scope = SCOPE_CLIENT},
    {"client|getname", client_getname_command, 2, OWN_STATE, {{0}}, "",
     "Gives the connection's name.", "2.6.9", .scope = SCOPE_CLIENT},
    {"client|setname", client_setname_command, 3, OWN_STATE, {{0}}, "connection-name",
     "Names the connection.", "2.6.9", .scope = SCOPE_CLIENT,
     .traits = TRAIT_CHANGES_CLIENT},
    {"client|setinfo", client_setinfo_command, 4, OWN_STATE, {{0}},
     "<LIB-NAME libname|LIB-VER libver>",
     "Records which library the connection comes from.", "7.2.0", .scope = SCOPE_CLIENT,
     .traits = TRAIT_CHANGES_CLIENT},
    {"client|reply", client_reply_command, 3, OWN_STATE, {{0}}, "<ON|OFF|SKIP>",
     "Turns replies on or off, or skips that of the next command.", "3.2.0", .scope = SCOPE_CLIENT,
     .traits = TRAIT_ALWAYS_HEARD},
    {"client|no-touch", client_no_touch_command, 3, OWN_STATE, {{0}}, "<ON|OFF>",
     "Keeps the connection's commands from counting as a use of their keys.", "7.2.0",
     .scope = SCOPE_CLIENT, .traits = TRAIT_CHANGES_CLIENT},
    {"client|no-evict", client_no_evict_command, 3, COMMAND_ADMIN | OWN_STATE, {{0}}, "<ON|OFF>",
     "Exempts the connection from maxmemory-clients.", "7.0.0",
     .scope = SCOPE_CLIENT, .traits = TRAIT_CHANGES_CLIENT},
};
/* clang-format on */

COMMAND_FAMILY(connection_commands, "connection", CATEGORY_CONNECTION, rows);
