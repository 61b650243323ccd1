#include "server/access.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "core/config/access.h"
#include "net/socket.h"
#include "server/config_files.h"
#include "server/log.h"
#include "server/process.h"
#include "shards/session.h"

/* A relative path stays where it was at the start, whatever becomes of `dir`. */
static char *locate_file(const struct config *config) {
    struct buffer path = {0};
    if (*config->aclfile != '/') buffer_format(&path, "%s/", config->dir);
    buffer_format(&path, "%s", config->aclfile);
    return path.data;
}

static void warn_of_legacy_text(const struct config_lines *lines) {
    for (size_t i = 0; i < lines->count; i++) {
        if (!config_access_has_legacy_text(&lines->list[i])) continue;
        struct buffer message = {0};
        config_line_fail(
            &lines->list[i], &message,
            "this user's line is not UTF-8; its bytes are used as they are, so the same "
            "text in UTF-8 will not match them");
        log_write(LOG_LEVEL_WARNING, "%s", message.data);
        buffer_free(&message);
    }
}

static bool make_users(const struct server *server, const struct config_lines *lines,
                       struct acl_users *users, struct buffer *error) {
    const char *password = server->config.requirepass;
    struct acl_grammar grammar = acl_grammar_of(server->commands, &server->config);
    if (!config_access_make_users(lines, &grammar, password, users, error)) return false;
    warn_of_legacy_text(lines);
    const struct acl_user *user = acl_users_find(users, BYTES("default"));
    if (*password && (user->needs_no_password || !acl_user_has_password(user, bytes_of(password))))
        log_write(LOG_LEVEL_WARNING,
                  "'requirepass' has no effect, because the user 'default' is declared with %s",
                  user->needs_no_password ? "'nopass': NO PASSWORD IS NEEDED" : "other passwords");
    return true;
}

static bool read_file(const struct server *server, struct acl_users *users, struct buffer *error) {
    struct buffer text = {0};
    struct config_lines lines = {0};
    bool is_valid = config_files_read_text(server->acl_file, &text, error) &&
                    config_access_read_file(server->acl_file, buffer_bytes(&text), &lines, error) &&
                    make_users(server, &lines, users, error);
    /* A failed template or copy leaves such a file, and with it no password. */
    if (is_valid && !lines.count)
        log_write(LOG_LEVEL_WARNING, "%s declares no user", server->acl_file);
    config_lines_free(&lines);
    buffer_free(&text);
    return is_valid;
}

bool server_access_prepare(struct server *server, struct acl_users *users, struct buffer *error) {
    const struct config *config = &server->config;
    if (!config_access_rename(&config->rename_command, server->commands, error)) return false;
    if (!*config->aclfile) return make_users(server, &config->user, users, error);
    if (config->user.count)
        return config_line_fail(config->user.list, error,
                                "'user' cannot be combined with 'aclfile'; declare all users in "
                                "one of the two");
    server->acl_file = locate_file(config);
    return read_file(server, users, error);
}

static void put_in_force(void *users, struct call *call) {
    access_replace_users(call, *(struct acl_users *)users);
}

void server_access_start(struct server *server, struct acl_users users) {
    task_run(server->engine, put_in_force, &users);
}

bool server_access_is_enabled(const struct call *call, int setting) {
    enum { ENABLED_LOCALLY = 2 }; /* after no and yes */
    if (setting != ENABLED_LOCALLY) return setting;
    struct socket_ends ends;
    socket_describe(session_of(call->client)->descriptor, &ends);
    return ends.is_local;
}

static bool has_file(struct call *call) {
    if (*call->config->aclfile) return true;
    reply_error(call->reply,
                "ERR This Redis instance is not configured to use an ACL file. You may want to "
                "specify users via the ACL SETUSER command and then issue a CONFIG REWRITE "
                "(assuming you have a Redis configuration file set) in order to store users in the "
                "Redis configuration.");
    return false;
}

static void load_command(struct call *call) {
    if (!has_file(call)) return;
    struct acl_users users = {0};
    struct buffer error = {0};
    if (read_file(call->server, &users, &error)) {
        access_replace_users(call, users);
        reply_ok(call->reply);
    } else {
        reply_error(call->reply,
                    "ERR %s. WARNING: ACL errors detected, no change to the previously active ACL "
                    "rules was performed",
                    error.data);
    }
    buffer_free(&error);
}

/* NULL, or why it failed. */
static const char *write_file(const char *path, struct bytes text) {
    struct stat status;
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode)) return "it is not a regular file";
    if (text.length > (size_t)CONFIG_FILES_MAX_MIB << 20) return "it would be too large to load";
    return config_files_replace(path, text) ? NULL : strerror(errno);
}

static void save_command(struct call *call) {
    if (!has_file(call)) return;
    const struct server *server = call->server;
    const struct acl_users *users = &call->client->acl->users;
    struct buffer text = {0};
    for (size_t i = 0; i < acl_users_count(users); i++) {
        acl_user_describe(acl_users_at(users, i), &text);
        buffer_append(&text, BYTES("\n"));
    }
    const char *cause = write_file(server->acl_file, buffer_bytes(&text));
    if (cause) {
        log_write(LOG_LEVEL_WARNING, "ACL SAVE cannot write '%s': %s", server->acl_file, cause);
        reply_error(call->reply,
                    "ERR There was an error trying to save the ACLs. Cannot write '%s': %s",
                    server->acl_file, cause);
    } else {
        reply_ok(call->reply);
    }
    buffer_free(&text);
}

static void genpass_command(struct call *call) {
    enum { DEFAULT_BITS = 256, MOST_BITS = 4096, STEP = 256 /* that no signal cuts short */ };
    int64_t bits = DEFAULT_BITS;
    if (call->argc > 3) {
        call_subcommand_error(call);
        return;
    }
    if (call->argc == 3 && !call_integer(call, call->argv[2], &bits)) return;
    if (bits <= 0 || bits > MOST_BITS) {
        reply_error(call->reply,
                    "ERR ACL GENPASS argument must be the number of bits for the output password, "
                    "a positive number up to %d",
                    MOST_BITS);
        return;
    }
    size_t length = ((size_t)bits + 3) / 4;
    char *password = reply_bulk_reserve(call->reply, length);
    for (size_t done = 0; done < length; done += STEP)
        process_random_bytes(password + done, length - done < STEP ? length - done : STEP);
    for (size_t i = 0; i < length; i++) password[i] = "0123456789abcdef"[password[i] & 15];
}

enum { ANY_TIME = COMMAND_NOSCRIPT | COMMAND_LOADING | COMMAND_STALE };

/* clang-format off */
static const struct command rows[] = {
    {"acl|load", load_command, 2, COMMAND_ADMIN | ANY_TIME, {{0}}, "",
     "Replaces all users with those of the ACL file, unless it has a fault.", "6.0.0",
     .scope = SCOPE_SERVER, .needs = access_needs_claim},
    {"acl|save", save_command, 2, COMMAND_ADMIN | ANY_TIME, {{0}}, "",
     "Writes all users to the ACL file.", "6.0.0", .scope = SCOPE_SERVER},
    {"acl|genpass", genpass_command, -2, ANY_TIME, {{0}}, "[bits]",
     "Makes a random password, of 256 bits unless told.", "6.0.0", .scope = SCOPE_CLIENT},
};
/* clang-format on */

COMMAND_FAMILY(acl_file_commands, "server", 0, rows);
