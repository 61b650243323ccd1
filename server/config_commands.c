/* CONFIG GET, SET, REWRITE and RESETSTAT. */
#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "cluster/node.h"
#include "core/base/glob.h"
#include "core/base/integer.h"
#include "core/commands/call.h"
#include "core/config/option.h"
#include "persist/saver.h"
#include "server/access.h"
#include "server/config_rewrite.h"
#include "server/log.h"
#include "server/process.h"
#include "server/server.h"
#include "server/tls_options.h"
#include "shards/engine.h"

/* An option answers to two names, which CONFIG treats as separate parameters. */
enum { PARAMETER_COUNT = 2 * OPTION_COUNT, NAME_SHOWN = 1024 };

static const struct option *parameter_option(size_t parameter) {
    return &option_table[parameter / 2];
}

/* NULL if there is no such parameter. */
static const char *parameter_name(size_t parameter) {
    const struct option *option = parameter_option(parameter);
    if (option->change == OPTION_AT_START) return NULL;
    return parameter % 2 ? option->alias : option->name;
}

/* PARAMETER_COUNT if there is none. */
static size_t find_parameter(struct bytes name) {
    const struct option *option = option_find(name);
    if (!option || option->change == OPTION_AT_START) return PARAMETER_COUNT;
    return 2 * (size_t)(option - option_table) + !bytes_is(name, option->name);
}

static bool is_maxmemory(const struct option *option) {
    return option == &option_table[OPTION_ID_maxmemory_setting];
}

static bool is_pattern(struct bytes text) {
    return memchr(text.data, '*', text.length) || memchr(text.data, '?', text.length) ||
           memchr(text.data, '[', text.length);
}

static void config_get(struct call *call) {
    const struct server *server = call->server;
    /* A name asked for in full comes back in the client's own letter case. */
    struct bytes names[PARAMETER_COUNT] = {0};
    size_t count = 0;
    for (size_t i = 2; i < call->argc; i++) {
        struct bytes wanted = call->argv[i];
        bool pattern = is_pattern(wanted);
        for (size_t parameter = 0; parameter < PARAMETER_COUNT; parameter++) {
            const char *name = parameter_name(parameter);
            if (!name || names[parameter].data) continue;
            if (pattern ? !glob_match(wanted, bytes_of(name), true) : !bytes_is(wanted, name))
                continue;
            names[parameter] = pattern ? bytes_of(name) : wanted;
            count++;
        }
    }

    struct buffer value = {0};
    reply_map(call->reply, count);
    for (size_t parameter = 0; parameter < PARAMETER_COUNT; parameter++) {
        if (!names[parameter].data) continue;
        value.length = 0;
        if (is_maxmemory(parameter_option(parameter))) /* tools expect bytes, not a percentage */
            buffer_append(&value, INTEGER_TEXT(server->config.maxmemory));
        else
            option_format(parameter_option(parameter), &server->config, &value);
        reply_bulk(call->reply, names[parameter]);
        reply_bulk(call->reply, buffer_bytes(&value));
    }
    buffer_free(&value);
}

static void reply_set_failed(struct call *call, struct bytes name, struct bytes cause) {
    reply_error(call->reply, "ERR CONFIG SET failed (possibly related to argument '%.*s') - %.*s",
                BYTES_SHOWN(name, NAME_SHOWN), (int)cause.length, cause.data);
}

static bool is_restated(const struct call *call, const struct option *option, struct bytes value) {
    if (!option->restatable) return false;
    struct buffer present = {0};
    option_format(option, call->config, &present);
    bool is_same = bytes_equal(value, buffer_bytes(&present));
    buffer_free(&present);
    return is_same;
}

/* Whether each name is that of a different parameter that may change. Replies if not. */
static bool check_names(struct call *call) {
    bool seen[PARAMETER_COUNT] = {0};
    for (size_t i = 2; i < call->argc; i += 2) {
        size_t parameter = find_parameter(call->argv[i]);
        if (parameter == PARAMETER_COUNT) {
            reply_error(call->reply,
                        "ERR Unknown option or number of arguments for CONFIG SET - '%.*s'",
                        BYTES_SHOWN(call->argv[i], NAME_SHOWN));
            return false;
        }
        const struct option *option = parameter_option(parameter);
        enum option_change change =
            is_restated(call, option, call->argv[i + 1]) ? OPTION_LIVE : option->change;
        if (change == OPTION_PROTECTED &&
            server_access_is_enabled(call, call->config->enable_protected_configs))
            change = OPTION_LIVE;
        const char *cause = change == OPTION_FIXED       ? "can't set immutable config"
                            : change == OPTION_PROTECTED ? "can't set protected config"
                            : seen[parameter]            ? "duplicate parameter"
                                                         : NULL;
        if (cause) {
            reply_set_failed(call, call->argv[i], bytes_of(cause));
            return false;
        }
        seen[parameter] = true;
    }
    return true;
}

/* Returns the name at fault, with the cause in `error`, or NULL. */
static const char *set_values(const struct call *call, struct config *config,
                              struct buffer *error) {
    for (size_t i = 2; i < call->argc; i += 2) {
        size_t parameter = find_parameter(call->argv[i]);
        const struct option *option = parameter_option(parameter);
        if (!option_set(option, config, call->argv[i + 1], error)) return parameter_name(parameter);
        if (is_maxmemory(option))
            config->maxmemory = process_memory_share(config->maxmemory_setting);
    }
    return NULL;
}

/* Files are opened by relative names, and the next start looks for them in `dir`. */
static const char *objection_to_moving(const struct server *server, const struct config *previous) {
    if (previous->cluster_enabled) return "it cannot be changed in cluster mode";
    if (previous->appendonly) return "it cannot be changed while appendonly is on";
    if (server->engine->gate.errors[GATE_LOADING][0])
        return "it cannot be changed while data is being loaded";
    return saver_status(server->saver).is_saving ? "it cannot be changed during a background save"
                                                 : NULL;
}

/* Makes `dir` absolute, and goes there. */
static bool enter_directory(struct server *server, const struct config *previous,
                            struct buffer *error) {
    struct config *config = &server->config;
    if (strcmp(config->dir, previous->dir) == 0) return true;
    char path[PATH_MAX];
    const char *cause = realpath(config->dir, path) ? NULL : strerror(errno);
    if (!cause && strcmp(path, previous->dir) != 0) cause = objection_to_moving(server, previous);
    if (!cause && chdir(path) != 0) cause = strerror(errno);
    if (cause) buffer_format(error, "%s", cause);
    return !cause && option_set(&option_table[OPTION_ID_dir], config, bytes_of(path), error);
}

/* Like server_apply_config. */
static const char *apply(struct call *call, const struct config *previous, struct buffer *error) {
    struct server *server = call->server;
    const struct config *config = &server->config;
    if (!enter_directory(server, previous, error)) return "dir";
    bool reloads_tls = tls_options_ask_for_reload(call->argv + 2, call->argc - 2);
    const char *culprit = server_apply_config(server, previous, reloads_tls, error);
    if (culprit && strcmp(config->dir, previous->dir) != 0 && chdir(previous->dir) != 0)
        log_write(LOG_LEVEL_WARNING, "Cannot return to %s: %m", previous->dir);
    /* Restating it must not undo what ACL SETUSER did. */
    if (!culprit && strcmp(config->requirepass, previous->requirepass) != 0) {
        struct acl_user *user = acl_user_copy(call->client->acl->default_user);
        acl_user_set_password(user, config->requirepass);
        access_put_user(call, user);
    }
    return culprit;
}

static void config_set(struct call *call) {
    if (call->argc % 2) {
        reply_syntax_error(call->reply);
        return;
    }
    if (!check_names(call)) return;

    struct server *server = call->server;
    struct config previous;
    struct buffer error = {0};
    config_copy(&previous, &server->config);
    const char *culprit = set_values(call, &server->config, &error);
    if (!culprit) culprit = apply(call, &previous, &error);
    if (!culprit && server->node) node_catch_up(server->node, call);

    for (size_t i = 2; i < call->argc; i += 2) {
        const struct option *option = option_find(call->argv[i]);
        if (culprit) {
            option_copy(option, &server->config, &previous);
        } else if (option->status == OPTION_MOOT) {
            log_write(LOG_LEVEL_NOTICE, "CONFIG SET: '%s' has no effect in Shoal: %s", option->name,
                      option->help);
        }
    }
    if (culprit) {
        server->config.maxmemory = previous.maxmemory;
        reply_set_failed(call, bytes_of(culprit), buffer_bytes(&error));
    } else {
        reply_ok(call->reply);
    }
    buffer_free(&error);
    config_free(&previous);
}

static unsigned config_set_needs(const struct scripts *scripts, const struct bytes *argv,
                                 size_t argc) {
    (void)scripts;
    for (size_t i = 2; i < argc; i += 2)
        if (option_find(argv[i]) == &option_table[OPTION_ID_requirepass])
            return NEEDS_TO_CHANGE_USERS;
    return 0;
}

static bool follows_secret_option(const struct bytes *argv, size_t argc, size_t index) {
    (void)argc;
    const struct option *option = index > 2 ? option_find(argv[index - 1]) : NULL;
    return option && (option->secret || option == &option_table[OPTION_ID_masteruser]);
}

static void config_rewrite_command(struct call *call) {
    const struct server *server = call->server;
    struct buffer error = {0};
    if (!server->config_file) {
        reply_error(call->reply, "ERR The server is running without a config file");
    } else if (config_rewrite_file(server, &error)) {
        log_write(LOG_LEVEL_NOTICE, "CONFIG REWRITE: %s is up to date", server->config_file);
        reply_ok(call->reply);
    } else {
        log_write(LOG_LEVEL_WARNING, "CONFIG REWRITE failed: %.*s", (int)error.length, error.data);
        reply_error(call->reply, "ERR Rewriting config file: %.*s", (int)error.length, error.data);
    }
    buffer_free(&error);
}

static void config_resetstat(struct call *call) {
    server_reset_statistics(call->server);
    reply_ok(call->reply);
}

enum { CONFIG_FLAGS = COMMAND_ADMIN | COMMAND_NOSCRIPT | COMMAND_LOADING | COMMAND_STALE };

static const struct command rows[] = {
    {"config", NULL, -2, .summary = "Reads and changes the server's settings.", .since = "2.0.0"},
    {"config|get", config_get, -3, CONFIG_FLAGS, .syntax = "parameter [parameter ...]",
     .summary = "Returns the options whose names match any of the patterns.", .since = "2.0.0",
     .scope = SCOPE_SERVER},
    {"config|set", config_set, -4, CONFIG_FLAGS, .syntax = "parameter value [parameter value ...]",
     .summary = "Changes all of the options, or none if any cannot be changed.", .since = "2.0.0",
     .scope = SCOPE_SERVER, .needs = config_set_needs, .is_secret = follows_secret_option},
    {"config|rewrite", config_rewrite_command, 2, CONFIG_FLAGS,
     .summary = "Writes the running settings to the configuration file.", .since = "2.8.0",
     .scope = SCOPE_SERVER},
    {"config|resetstat", config_resetstat, 2, CONFIG_FLAGS,
     .summary = "Sets the counters of INFO to zero.", .since = "2.0.0", .scope = SCOPE_SERVER},
    {"config|help", NULL, 2, COMMAND_LOADING | COMMAND_STALE,
     .summary = "Lists the subcommands of CONFIG.", .since = "5.0.0"},
};

COMMAND_FAMILY(config_commands, "server", 0, rows);
