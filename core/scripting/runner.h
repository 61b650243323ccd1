/* Runs a script or function for a call, and the commands that it calls in turn. Only the thread
 * that runs the call may use it. */
#pragma once

#include "core/scripting/interpreter.h"

struct runner {
    struct activation activation; /* first, so that it leads back here */
    struct call *call;
    const struct script *script; /* one of these two */
    const struct function *function;
    size_t key_count;

    struct call nested;
    struct reply nested_reply;
    struct script_run run;
    bool is_read_only, allows_stale;
    bool is_out_of_memory; /* until its first write, commands that need memory are refused */
    bool keeps_to_slot;
    unsigned slot; /* in cluster mode, of the keys that it has declared or used */
    bool is_attended;
    bool is_seeded;
    uint64_t seed; /* of math.random */
};

/* Reads `numkeys`, which is the number given. Returns false after replying. */
bool runner_check_key_count(struct call *call, int64_t count);

/* Each writes the call's reply. */
void runner_run_script(struct call *call, const struct script *script, size_t key_count);
void runner_run_function(struct call *call, const struct function *function, size_t key_count);

/* Whether the code compiles. If not, it replies. */
bool runner_check_code(struct call *call, struct bytes code);

/* Raises an error while a library is being loaded. */
struct runner *runner_of(lua_State *lua);

/* Runs a command, or refuses it. The reply is all of the interpreter's `scratch`. */
void runner_call(lua_State *lua, struct runner *runner, const struct bytes *argv, size_t argc);
