/* The table `redis`. */
#include <math.h>

#include "core/acl/acl.h"
#include "core/base/integer.h"
#include "core/base/real.h"
#include "core/commands/client.h"
#include "core/commands/command_table.h"
#include "core/keyspace/effect.h"
#include "core/scripting/convert.h"
#include "core/scripting/runner.h"
#include "core/scripting/sandbox.h"

enum { REDIS_VERSION_NUMBER = 0x070206, LOGGED_MAX = 4096 };
/* The REPL_ constants have the same bits, with the opposite sense. */
enum { REPLICATE_TO_ALL = EFFECT_NOT_LOGGED | EFFECT_NOT_REPLICATED };

static size_t format_number(char text[REAL_TEXT_MAX], double number) {
    if (isnan(number) && signbit(number)) return (size_t)(stpcpy(text, "-nan") - text);
    return real_format(text, number + 0.0); /* which makes -0 into 0 */
}

/* The arguments on the stack. Returns NULL, or why they will not do. */
static const char *read_arguments(lua_State *lua, struct interpreter *interpreter,
                                  struct bytes **arguments, size_t *count) {
    size_t argc = *count = (size_t)lua_gettop(lua);
    if (argc == 0) return "ERR Please specify at least one argument for this redis lib call";
    struct bytes *argv = *arguments = (struct bytes *)buffer_reserve(
        &interpreter->arguments, argc * (sizeof *argv + REAL_TEXT_MAX));
    char *digits = (char *)(argv + argc);
    for (size_t i = 0; i < argc; i++) {
        int type = lua_type(lua, (int)i + 1);
        if (type == LUA_TSTRING) {
            argv[i] = interpreter_text(lua, (int)i + 1);
        } else if (type == LUA_TNUMBER) {
            argv[i] = (struct bytes){digits, format_number(digits, lua_tonumber(lua, (int)i + 1))};
            digits += argv[i].length;
        } else {
            return "ERR Lua redis lib command arguments must be strings or integers";
        }
    }
    return NULL;
}

/* Pushes the reply, and returns false if that is an error. */
static bool run_command(lua_State *lua) {
    struct interpreter *interpreter = interpreter_of(lua);
    struct bytes *argv;
    size_t argc;
    const char *error = read_arguments(lua, interpreter, &argv, &argc);
    if (UNLIKELY(error)) {
        convert_push_error(lua, bytes_of(error));
        return false;
    }
    runner_call(lua, runner_of(lua), argv, argc);
    convert_from_reply(lua, buffer_bytes(&interpreter->scratch));
    if (LIKELY(interpreter->scratch.data[0] != '-')) return true;
    lua_pushvalue(lua, -1);
    lua_rawseti(lua, LUA_REGISTRYINDEX, KEPT_COUNTED);
    return false;
}

static int redis_call(lua_State *lua) {
    return run_command(lua) ? 1 : lua_error(lua);
}

static int redis_pcall(lua_State *lua) {
    run_command(lua);
    return 1;
}

static int redis_acl_check_cmd(lua_State *lua) {
    const struct runner *runner = runner_of(lua);
    struct bytes *argv;
    size_t argc;
    const char *error = read_arguments(lua, interpreter_of(lua), &argv, &argc);
    if (error) interpreter_raise(lua, error);
    const struct command *command = command_table_match(runner->call->commands, argv, argc);
    if (!command) interpreter_raise(lua, "ERR Invalid command passed to redis.acl_check_cmd()");
    lua_pushboolean(lua, acl_permits(runner->call->client, command, argv, argc));
    return 1;
}

static bool has_one_string(lua_State *lua) {
    if (lua_gettop(lua) == 1 && lua_type(lua, 1) == LUA_TSTRING) return true;
    convert_push_error(lua, BYTES("ERR wrong number or type of arguments"));
    return false;
}

static int redis_error_reply(lua_State *lua) {
    if (!has_one_string(lua)) return 1;
    const char *text = lua_tostring(lua, 1);
    convert_push_error(lua, bytes_of(text + (text[0] == '-')));
    return 1;
}

static int redis_status_reply(lua_State *lua) {
    if (has_one_string(lua)) interpreter_wrap(lua, KEPT_OK);
    return 1;
}

static int redis_sha1hex(lua_State *lua) {
    if (lua_gettop(lua) != 1) interpreter_raise(lua, "ERR wrong number of arguments");
    char sha[SCRIPT_SHA_LENGTH + 1];
    script_digest(lua_isstring(lua, 1) ? interpreter_text(lua, 1) : BYTES(""), sha);
    lua_pushlstring(lua, sha, SCRIPT_SHA_LENGTH);
    return 1;
}

static int redis_log(lua_State *lua) {
    if (lua_gettop(lua) < 2)
        interpreter_raise(lua, "ERR redis.log() requires two arguments or more.");
    if (!lua_isnumber(lua, 1))
        interpreter_raise(lua, "ERR First argument must be a number (log level).");
    int64_t level = interpreter_truncate(lua_tonumber(lua, 1));
    if (level < LOG_LEVEL_DEBUG || level > LOG_LEVEL_WARNING)
        interpreter_raise(lua, "ERR Invalid debug level.");
    struct interpreter *interpreter = interpreter_of(lua);
    struct buffer *line = &interpreter->scratch;
    line->length = 0;
    for (int i = 2; i <= lua_gettop(lua) && line->length < LOGGED_MAX; i++) {
        struct bytes text = interpreter_text(lua, i);
        if (text.data)
            buffer_format(line, "%s%.*s", i > 2 ? " " : "", BYTES_SHOWN(text, LOGGED_MAX));
    }
    interpreter->scripts->log((enum log_level)level, "%.*s", (int)line->length,
                              buffer_bytes(line).data);
    return 0;
}

static int redis_setresp(lua_State *lua) {
    if (lua_gettop(lua) != 1) interpreter_raise(lua, "ERR redis.setresp() requires one argument.");
    int64_t protocol = interpreter_truncate(lua_tonumber(lua, 1));
    if (protocol != 2 && protocol != 3) interpreter_raise(lua, "ERR RESP version must be 2 or 3.");
    runner_of(lua)->nested_reply.protocol = (uint8_t)protocol;
    return 0;
}

static int redis_set_repl(lua_State *lua) {
    if (lua_gettop(lua) != 1) interpreter_raise(lua, "ERR redis.set_repl() requires one argument.");
    int64_t targets = interpreter_truncate(lua_tonumber(lua, 1));
    if (targets < 0 || targets > REPLICATE_TO_ALL)
        interpreter_raise(lua, "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, "
                               "REPL_ALL or REPL_NONE.");
    runner_of(lua)->nested.muted_effects = (uint8_t)(REPLICATE_TO_ALL & ~targets);
    return 0;
}

/* Effects are always what is replicated. */
static int redis_replicate_commands(lua_State *lua) {
    lua_pushboolean(lua, true);
    return 1;
}

/* What redis.breakpoint and redis.debug do outside a debugging session. */
static int redis_breakpoint(lua_State *lua) {
    lua_pushboolean(lua, false);
    return 1;
}

static int redis_debug(lua_State *lua) {
    (void)lua;
    return 0;
}

static void set_number(lua_State *lua, const char *name, int value) {
    lua_pushinteger(lua, value);
    lua_setfield(lua, -2, name);
}

void api_fill_for_loading(lua_State *lua) {
    luaL_setfuncs(lua, (const luaL_Reg[]){{"log", redis_log}, {0}}, 0);
    set_number(lua, "LOG_DEBUG", LOG_LEVEL_DEBUG);
    set_number(lua, "LOG_VERBOSE", LOG_LEVEL_VERBOSE);
    set_number(lua, "LOG_NOTICE", LOG_LEVEL_NOTICE);
    set_number(lua, "LOG_WARNING", LOG_LEVEL_WARNING);
    set_number(lua, "REDIS_VERSION_NUM", REDIS_VERSION_NUMBER);
    lua_pushliteral(lua, REDIS_VERSION);
    lua_setfield(lua, -2, "REDIS_VERSION");
}

void api_fill(lua_State *lua, bool is_for_functions) {
    static const luaL_Reg common[] = {
        {"acl_check_cmd", redis_acl_check_cmd},
        {"call", redis_call},
        {"error_reply", redis_error_reply},
        {"pcall", redis_pcall},
        {"set_repl", redis_set_repl},
        {"setresp", redis_setresp},
        {"sha1hex", redis_sha1hex},
        {"status_reply", redis_status_reply},
        {0},
    };
    static const luaL_Reg for_scripts[] = {
        {"breakpoint", redis_breakpoint},
        {"debug", redis_debug},
        {"replicate_commands", redis_replicate_commands},
        {0},
    };
    api_fill_for_loading(lua);
    luaL_setfuncs(lua, common, 0);
    if (!is_for_functions) luaL_setfuncs(lua, for_scripts, 0);
    set_number(lua, "REPL_NONE", 0);
    set_number(lua, "REPL_AOF", EFFECT_NOT_LOGGED);
    set_number(lua, "REPL_REPLICA", EFFECT_NOT_REPLICATED);
    set_number(lua, "REPL_SLAVE", EFFECT_NOT_REPLICATED);
    set_number(lua, "REPL_ALL", REPLICATE_TO_ALL);
}
