/* MODULE, for tools that ask: there are no modules. */
#include "core/commands/call.h"
#include "server/access.h"

static void list_command(struct call *call) {
    reply_array(call->reply, 0);
}

static void refuse_command(struct call *call) {
    if (server_access_is_enabled(call, call->config->enable_module_command))
        reply_error(call->reply, "ERR Modules are not supported by Shoal");
    else
        reply_error(call->reply, "ERR MODULE command not allowed by enable-module-command, and "
                                 "modules are not supported by Shoal");
}

enum {
    FOR_ADMIN = COMMAND_ADMIN | COMMAND_NOSCRIPT,
    CHANGES_MODULES = FOR_ADMIN | COMMAND_NO_ASYNC_LOADING,
};

/* clang-format off */
static const struct command rows[] = {
    {"module", NULL, -2, 0, {{0}}, "", "Answers for modules, which are not supported.", "4.0.0"},
    {"module|help", NULL, 2, COMMAND_LOADING | COMMAND_STALE, {{0}}, "",
     "Lists these subcommands.", "5.0.0"},
    {"module|list", list_command, 2, FOR_ADMIN, {{0}}, "",
     "Gives an empty list.", "4.0.0", .scope = SCOPE_CLIENT},
    {"module|load", refuse_command, -3, CHANGES_MODULES, {{0}}, "path [arg [arg ...]]",
     "Fails: modules are not supported.", "4.0.0", .scope = SCOPE_SERVER},
    {"module|loadex", refuse_command, -3, CHANGES_MODULES, {{0}},
     "path [CONFIG name value [CONFIG name value ...]] [ARGS args [args ...]]",
     "Fails: modules are not supported.", "7.0.0", .scope = SCOPE_SERVER},
    {"module|unload", refuse_command, 3, CHANGES_MODULES, {{0}}, "name",
     "Fails: modules are not supported.", "4.0.0", .scope = SCOPE_SERVER},
};
/* clang-format on */

COMMAND_FAMILY(module_commands, "server", 0, rows);
