#include "core/scripting/runner.h"

#include "core/acl/acl.h"
#include "core/commands/command_table.h"
#include "core/scripting/convert.h"
#include "core/scripting/shebang.h"

#define SCRIPT_NAME "@user_script"

enum { FIRST_KEY = 3 }; /* in the call's arguments */

struct runner *runner_of(lua_State *lua) {
    struct runner *runner = interpreter_of(lua)->activation->runner;
    if (UNLIKELY(!runner)) interpreter_raise(lua, "ERR not allowed while a library is loading");
    return runner;
}

static const char *attend(struct activation *activation) {
    struct runner *runner = activation->runner;
    runner->is_attended = true;
    if (runner->call->reach->attend(runner->call, &runner->run, false)) return NULL;
    return "ERR Script killed by user with SCRIPT KILL...";
}

static const char *find_objection(struct runner *runner, const struct command *command,
                                  const struct bytes *argv, size_t argc) {
    const struct reach *reach = runner->call->reach;
    if (!command) return "ERR Unknown Redis command called from script";
    if (!command_accepts(command, argc))
        return "ERR Wrong number of args calling Redis command from script";
    if (command->flags & COMMAND_NOSCRIPT)
        return "ERR This Redis command is not allowed from script";
    /* Given every other flag, nothing but staleness can be the reason for a refusal. */
    if (UNLIKELY(runner->allows_stale) &&
        reach->refusal(runner->call, 0, command->flags | ~(uint32_t)COMMAND_STALE))
        return "ERR Can not execute the command on a stale replica";
    if (runner->is_read_only &&
        (command->flags & COMMAND_WRITE || command->traits & TRAIT_MAY_REPLICATE))
        return "ERR Write commands are not allowed from read-only scripts.";
    if (runner->is_out_of_memory && command->flags & COMMAND_DENYOOM && !runner->run.has_written)
        return ERROR_OUT_OF_MEMORY;
    if (!reach->covers(reach, command, argv, argc))
        return "ERR Script reached beyond its KEYS, though it seemed to keep to them";
    if (LIKELY(!runner->call->config->cluster_enabled)) return NULL;
    return reach->misplacement(runner->call, command, argv, argc,
                               runner->keeps_to_slot ? &runner->slot : NULL);
}

void runner_call(lua_State *lua, struct runner *runner, const struct bytes *argv, size_t argc) {
    interpreter_tick(lua); /* a command may take far longer than its few instructions */
    const struct command *command = command_table_match(runner->call->commands, argv, argc);
    const char *objection = find_objection(runner, command, argv, argc);
    struct reply *reply = &runner->nested_reply;
    reply_rewind(reply, 0);
    if (UNLIKELY(acl_limits(runner->call->client)) && command && command_accepts(command, argc) &&
        !(command->flags & COMMAND_NOSCRIPT) &&
        acl_refuse_nested(runner->call, &runner->nested, command, argv, argc))
        return;
    if (UNLIKELY(objection)) {
        reply_error(reply, "%s", objection);
        runner->call->reach->count_refusal(runner->call, command, buffer_bytes(reply->output));
        return;
    }
    if (command->flags & COMMAND_WRITE && !runner->run.has_written) {
        /* A kill is settled before the first write: from then on it is refused. */
        runner->run.has_written = true;
        const char *stop_error = runner->is_attended ? attend(&runner->activation) : NULL;
        if (stop_error) interpreter_stop(lua, stop_error);
    }
    call_nested(&runner->nested, command, argv, argc);
}

struct arguments {
    const struct bytes *first;
    size_t count;
};

static struct arguments keys_of(const struct runner *runner) {
    return (struct arguments){runner->call->argv + FIRST_KEY, runner->key_count};
}

static struct arguments others_of(const struct runner *runner) {
    size_t first = FIRST_KEY + runner->key_count;
    return (struct arguments){runner->call->argv + first, runner->call->argc - first};
}

static void fill_table(lua_State *lua, struct arguments arguments) {
    for (size_t i = 0; i < arguments.count; i++) {
        lua_pushlstring(lua, arguments.first[i].data, arguments.first[i].length);
        lua_rawseti(lua, -2, (int)i + 1);
    }
}

static void push_table(lua_State *lua, struct arguments arguments) {
    lua_createtable(lua, (int)arguments.count, 0);
    fill_table(lua, arguments);
}

/* Making and collecting two tables is a sixth of the cost of a short script, so one that the last
 * script cannot have changed is used again. The globals are at the bottom of the stack. */
static void set_global(lua_State *lua, enum kept name, struct argument_table *table,
                       struct arguments arguments, bool is_only_read) {
    bool fits = table->is_reusable && arguments.count <= table->capacity;
    table->is_reusable = false;
    if (!fits) {
        interpreter_push(lua, name);
        push_table(lua, arguments);
        lua_rawset(lua, 1);
        table->capacity = arguments.count;
    } else if (arguments.count || table->count) {
        interpreter_push(lua, name);
        lua_rawget(lua, 1);
        fill_table(lua, arguments);
        for (size_t i = arguments.count; i < table->count; i++) {
            lua_pushnil(lua);
            lua_rawseti(lua, -2, (int)i + 1);
        }
    }
    table->count = arguments.count;
    table->is_reusable = is_only_read;
}

static void compile(lua_State *lua, struct bytes code) {
    if (interpreter_compile(lua, code, SCRIPT_NAME, true)) return;
    interpreter_raise(lua, lua_pushfstring(lua, "ERR Error compiling script (new function): %s",
                                           lua_tostring(lua, -1)));
}

static void push_compiled(lua_State *lua, const struct script *script) {
    interpreter_push(lua, KEPT_COMPILED);
    lua_rawgeti(lua, -1, script->number);
    if (LIKELY(!lua_isnil(lua, -1))) return;
    compile(lua, script_code(script));
    lua_pushvalue(lua, -1);
    lua_rawseti(lua, -4, script->number);
}

static void write_result(lua_State *lua, const struct runner *runner) {
    if (lua_istable(lua, -1)) interpreter_note_outcome(lua);
    convert_to_reply(lua, runner->call->reply, runner->nested_reply.protocol);
}

static void run_script(lua_State *lua, struct activation *activation) {
    const struct runner *runner = activation->runner;
    struct interpreter *interpreter = interpreter_of(lua);
    enum confinement confinement = runner->script->confinement;
    interpreter_push(lua, KEPT_GLOBALS);
    set_global(lua, KEPT_KEYS, &interpreter->keys, keys_of(runner),
               confinement != CONFINEMENT_NONE);
    set_global(lua, KEPT_ARGV, &interpreter->others, others_of(runner),
               confinement == CONFINEMENT_WITH_ARGV);
    push_compiled(lua, runner->script);
    lua_call(lua, 0, 1);
    write_result(lua, runner);
}

static void run_function(lua_State *lua, struct activation *activation) {
    const struct runner *runner = activation->runner;
    lua_rawgeti(lua, LUA_REGISTRYINDEX, runner->function->reference);
    push_table(lua, keys_of(runner));
    push_table(lua, others_of(runner));
    lua_call(lua, 2, 1);
    write_result(lua, runner);
}

static bool apply_cluster_flags(struct runner *runner, unsigned flags) {
    runner->keeps_to_slot = !(flags & (SCRIPT_UNDECLARED | SCRIPT_ALLOW_CROSS_SLOT_KEYS));
    runner->slot = runner->key_count ? slot_of_key(runner->call->argv[FIRST_KEY]) : SLOT_NONE;
    if (!(flags & SCRIPT_NO_CLUSTER)) return true;
    reply_error(runner->call->reply,
                "ERR Can not run script on cluster, 'no-cluster' flag is set.");
    return false;
}

/* Returns false after replying. */
static bool apply_flags(struct runner *runner, unsigned flags) {
    struct call *call = runner->call;
    bool is_declared = !(flags & SCRIPT_UNDECLARED);
    runner->is_read_only = flags & SCRIPT_NO_WRITES || call->command->flags & COMMAND_READONLY;
    runner->allows_stale = flags & SCRIPT_ALLOW_STALE;
    if (is_declared && !(flags & SCRIPT_NO_WRITES) && runner->is_read_only) {
        reply_error(call->reply,
                    "ERR Can not execute a script with write flag using *_ro command.");
        return false;
    }
    if (call->config->cluster_enabled && !apply_cluster_flags(runner, flags)) return false;
    bool lacks_room = call->nesting == NESTED_IN_TRANSACTION
                          ? call->is_out_of_memory
                          : !runner->is_read_only && !call->reach->make_room(call);
    runner->is_out_of_memory = lacks_room && !runner->is_read_only && !(flags & SCRIPT_ALLOW_OOM);
    /* A script that declares its flags is refused now or never, like one command. */
    const char *refusal =
        is_declared && runner->is_out_of_memory
            ? ERROR_OUT_OF_MEMORY
            : call->reach->refusal(call, is_declared && !runner->is_read_only ? COMMAND_WRITE : 0,
                                   runner->allows_stale ? COMMAND_STALE : 0);
    if (LIKELY(!refusal)) return true;
    reply_error(call->reply, "%s", refusal);
    call->error = CALL_IS_REFUSED;
    return false;
}

static void run(struct runner *runner, struct interpreter **place, unsigned flags) {
    struct call *call = runner->call;
    if (!apply_flags(runner, flags)) return;
    struct interpreter *interpreter =
        interpreter_open(place, call->scripts, runner->run.is_function);
    runner->activation.attend = attend;
    runner->activation.runner = runner;
    runner->nested_reply = (struct reply){&interpreter->scratch, 2};
    runner->nested.reply = &runner->nested_reply;
    runner->nested.nesting = NESTED_IN_SCRIPT;
    runner->nested.owns_client = false;

    size_t mark = reply_mark(call->reply);
    if (UNLIKELY(!interpreter_protect(interpreter, &runner->activation))) {
        struct bytes where = buffer_bytes(&interpreter->error_place);
        reply_rewind(call->reply, mark);
        reply_error(call->reply, "%s script: %s%s%.*s.", interpreter->error.data, runner->run.name,
                    where.length ? ", on " : "", (int)where.length, where.data);
    }
    if (UNLIKELY(runner->activation.passes_error_on)) call->error = CALL_PASSES_ERROR_ON;
    if (UNLIKELY(runner->is_attended)) call->reach->attend(call, &runner->run, true);
    interpreter_settle(place);
}

void runner_run_script(struct call *call, const struct script *script, size_t key_count) {
    struct runner runner = {{run_script},     call,
                            .script = script, .key_count = key_count,
                            .nested = *call,  .run.name = script->sha};
    run(&runner, &call->scripts->interpreters[call->reach->thread], script->flags);
}

void runner_run_function(struct call *call, const struct function *function, size_t key_count) {
    struct runner runner = {
        {run_function},       call,
        .function = function, .key_count = key_count,
        .nested = *call,      .run = {.is_function = true, .name = function->name}};
    run(&runner, &call->scripts->library_interpreter, function->flags);
}

bool runner_check_key_count(struct call *call, int64_t count) {
    if (count >= 0 && (size_t)count <= call->argc - FIRST_KEY) return true;
    reply_error(call->reply, "ERR Number of keys can't be %s",
                count < 0 ? "negative" : "greater than number of args");
    return false;
}

struct trial {
    struct activation activation;
    struct bytes code;
};

static void try_compiling(lua_State *lua, struct activation *activation) {
    compile(lua, ((struct trial *)activation)->code);
}

bool runner_check_code(struct call *call, struct bytes code) {
    struct interpreter **place = &call->scripts->interpreters[call->reach->thread];
    struct interpreter *interpreter = interpreter_open(place, call->scripts, false);
    struct trial trial = {{try_compiling}, code};
    bool compiles = interpreter_protect(interpreter, &trial.activation);
    if (!compiles) reply_error(call->reply, "%s", interpreter->error.data);
    interpreter_settle(place);
    return compiles;
}
