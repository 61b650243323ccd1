/* EVAL, FCALL, and the subcommands of SCRIPT and FUNCTION that need only the registry. */
#include "core/base/glob.h"
#include "core/base/integer.h"
#include "core/commands/families.h"
#include "core/scripting/runner.h"
#include "core/scripting/shebang.h"

#define ERROR_NO_SCRIPT "NOSCRIPT No matching script. Please use EVAL."

static void reply_with_cause(struct call *call, struct buffer *error) {
    reply_error(call->reply, "ERR %s", error->data);
    buffer_free(error);
}

/* Returns NULL after replying. */
static const struct script *load_script(struct call *call, struct bytes body) {
    const struct script *script = scripts_find_by_body(call->scripts, body);
    if (LIKELY(script)) return script;
    struct shebang shebang;
    struct buffer error = {0};
    if (!shebang_read_script(body, &shebang, &error)) {
        reply_with_cause(call, &error);
        return NULL;
    }
    struct bytes code = {body.data + shebang.code_start, body.length - shebang.code_start};
    if (!runner_check_code(call, code)) return NULL;
    bool is_held = call->command->scope == SCOPE_SERVER;
    if (!is_held) call->reach->hold_server(call, true);
    /* If it was flushed after this call was admitted, another shard's call may have come first. */
    script = scripts_find_by_body(call->scripts, body);
    if (!script)
        script =
            scripts_add(call->scripts, call->commands, body, shebang.code_start, shebang.flags);
    if (!is_held) call->reach->hold_server(call, false);
    return script;
}

static bool read_key_count(struct call *call, int64_t *count) {
    return call_integer(call, call->argv[2], count) && runner_check_key_count(call, *count);
}

static void eval_command(struct call *call) {
    int64_t key_count;
    if (!read_key_count(call, &key_count)) return;
    const struct script *script = load_script(call, call->argv[1]);
    if (script) runner_run_script(call, script, (size_t)key_count);
}

static void evalsha_command(struct call *call) {
    int64_t key_count = 0;
    if (call->argv[1].length == SCRIPT_SHA_LENGTH && !read_key_count(call, &key_count)) return;
    const struct script *script = scripts_find_by_sha(call->scripts, call->argv[1]);
    if (script)
        runner_run_script(call, script, (size_t)key_count);
    else
        reply_error(call->reply, ERROR_NO_SCRIPT);
}

static void fcall_command(struct call *call) {
    const struct function *function = libraries_find_function(call->scripts, call->argv[1]);
    int64_t key_count;
    if (!function)
        reply_error(call->reply, "ERR Function not found");
    else if (!integer_parse(call->argv[2], &key_count))
        reply_error(call->reply, "ERR Bad number of keys provided");
    else if (runner_check_key_count(call, key_count))
        runner_run_function(call, function, (size_t)key_count);
}

static unsigned needs_for_flags(unsigned flags) {
    if (flags & SCRIPT_NO_WRITES) return 0;
    if (flags & SCRIPT_UNDECLARED) return NEEDS_TO_WRITE;
    return NEEDS_TO_WRITE | NEEDS_A_MASTER | (flags & SCRIPT_ALLOW_OOM ? 0 : NEEDS_MEMORY);
}

static unsigned script_needs(const struct script *script) {
    if (!script) return NEEDS_EVERYTHING | NEEDS_TO_WRITE;
    return (script->confinement == CONFINEMENT_NONE ? NEEDS_EVERYTHING : 0) |
           needs_for_flags(script->flags);
}

static unsigned eval_needs(const struct scripts *scripts, const struct bytes *argv, size_t argc) {
    (void)argc;
    const struct script *script = scripts_find_by_body(scripts, argv[1]);
    if (LIKELY(script)) return script_needs(script);
    struct shebang shebang;
    struct buffer error = {0};
    shebang_read_script(argv[1], &shebang, &error);
    buffer_free(&error);
    return NEEDS_EVERYTHING | needs_for_flags(shebang.flags);
}

static unsigned evalsha_needs(const struct scripts *scripts, const struct bytes *argv,
                              size_t argc) {
    (void)argc;
    return script_needs(scripts_find_by_sha(scripts, argv[1]));
}

static unsigned fcall_needs(const struct scripts *scripts, const struct bytes *argv, size_t argc) {
    (void)argc;
    const struct function *function = libraries_find_function(scripts, argv[1]);
    return NEEDS_EVERYTHING | needs_for_flags(function ? function->flags : SCRIPT_UNDECLARED);
}

static unsigned eval_ro_needs(const struct scripts *scripts, const struct bytes *argv,
                              size_t argc) {
    return eval_needs(scripts, argv, argc) & NEEDS_EVERYTHING;
}

static unsigned evalsha_ro_needs(const struct scripts *scripts, const struct bytes *argv,
                                 size_t argc) {
    return evalsha_needs(scripts, argv, argc) & NEEDS_EVERYTHING;
}

static unsigned fcall_ro_needs(const struct scripts *scripts, const struct bytes *argv,
                               size_t argc) {
    return fcall_needs(scripts, argv, argc) & NEEDS_EVERYTHING;
}

static void script_load_command(struct call *call) {
    const struct script *script = load_script(call, call->argv[2]);
    if (script) reply_bulk_text(call->reply, script->sha);
}

static void script_exists_command(struct call *call) {
    reply_array(call->reply, call->argc - 2);
    for (size_t i = 2; i < call->argc; i++)
        reply_integer(call->reply, scripts_find_by_sha(call->scripts, call->argv[i]) != NULL);
}

static bool has_flush_mode(const struct call *call) {
    return call->argc == 2 || (call->argc == 3 && (bytes_is(call->argv[2], "sync") ||
                                                   bytes_is(call->argv[2], "async")));
}

static void script_flush_command(struct call *call) {
    if (!has_flush_mode(call)) {
        reply_error(call->reply, "ERR SCRIPT FLUSH only support SYNC|ASYNC option");
        return;
    }
    scripts_flush(call->scripts);
    reply_ok(call->reply);
}

static void script_debug_command(struct call *call) {
    if (bytes_is(call->argv[2], "no"))
        reply_ok(call->reply);
    else if (bytes_is(call->argv[2], "yes") || bytes_is(call->argv[2], "sync"))
        reply_error(call->reply, "ERR Shoal has no Lua debugger");
    else
        reply_error(call->reply, "ERR Use SCRIPT DEBUG YES/SYNC/NO");
}

static void function_load_command(struct call *call) {
    for (size_t i = 2; i + 1 < call->argc; i++) {
        if (bytes_is(call->argv[i], "replace")) continue;
        reply_error(call->reply, "ERR Unknown option given: %.*s",
                    BYTES_SHOWN(call->argv[i], 1024));
        return;
    }
    struct scripts *scripts = call->scripts;
    struct buffer error = {0};
    if (!libraries_load(scripts, &call->argv[call->argc - 1], 1,
                        call->argc > 3 ? LIBRARIES_REPLACE : LIBRARIES_ADD, &error)) {
        reply_with_cause(call, &error);
        return;
    }
    libraries_report_change(call);
    reply_bulk_text(call->reply,
                    library_at(&scripts->libraries, libraries_count(scripts) - 1)->name);
}

static void function_delete_command(struct call *call) {
    if (!libraries_delete(call->scripts, call->argv[2])) {
        reply_error(call->reply, "ERR Library not found");
        return;
    }
    libraries_report_change(call);
    reply_ok(call->reply);
}

static void function_flush_command(struct call *call) {
    if (call->argc > 3) {
        call_subcommand_error(call);
    } else if (!has_flush_mode(call)) {
        reply_error(call->reply, "ERR FUNCTION FLUSH only supports SYNC|ASYNC option");
    } else {
        libraries_flush(call->scripts);
        libraries_report_change(call);
        reply_ok(call->reply);
    }
}

static void describe_function(struct reply *reply, const struct function *function) {
    reply_map(reply, 3);
    reply_bulk_text(reply, "name");
    reply_bulk_text(reply, function->name);
    reply_bulk_text(reply, "description");
    if (function->description)
        reply_bulk_text(reply, function->description);
    else
        reply_null(reply);
    reply_bulk_text(reply, "flags");
    reply_set(reply, (size_t)__builtin_popcount(function->flags));
    for (unsigned bit = 0; bit < SCRIPT_FLAG_COUNT; bit++)
        if (function->flags >> bit & 1) reply_status(reply, script_flag_names[bit]);
}

static void describe_library(struct reply *reply, const struct library *library, bool with_code) {
    reply_map(reply, 3 + with_code);
    reply_bulk_text(reply, "library_name");
    reply_bulk_text(reply, library->name);
    reply_bulk_text(reply, "engine");
    reply_bulk_text(reply, "LUA");
    reply_bulk_text(reply, "functions");
    reply_array(reply, library_function_count(library));
    for (size_t i = 0; i < library_function_count(library); i++)
        describe_function(reply, library_function(library, i));
    if (!with_code) return;
    reply_bulk_text(reply, "library_code");
    reply_bulk(reply, (struct bytes){library->source, library->length});
}

static void function_list_command(struct call *call) {
    const struct bytes *pattern = NULL;
    bool with_code = false;
    for (size_t i = 2; i < call->argc; i++) {
        if (!with_code && bytes_is(call->argv[i], "withcode")) {
            with_code = true;
        } else if (pattern || !bytes_is(call->argv[i], "libraryname")) {
            reply_error(call->reply, "ERR Unknown argument %.*s", BYTES_SHOWN(call->argv[i], 1024));
            return;
        } else if (++i == call->argc) {
            reply_error(call->reply, "ERR library name argument was not given");
            return;
        } else {
            pattern = &call->argv[i];
        }
    }
    size_t mark = reply_mark(call->reply), count = 0;
    for (size_t i = 0; i < libraries_count(call->scripts); i++) {
        const struct library *library = library_at(&call->scripts->libraries, i);
        if (pattern && !glob_match(*pattern, bytes_of(library->name), true)) continue;
        describe_library(call->reply, library, with_code);
        count++;
    }
    reply_insert(call->reply, mark, reply_array, count);
}

enum {
    RUNS = COMMAND_NOSCRIPT | COMMAND_STALE | COMMAND_SKIP_MONITOR | COMMAND_NO_MANDATORY_KEYS,
    READS = RUNS | COMMAND_READONLY,
    CHANGES_LIBRARIES = COMMAND_WRITE | COMMAND_NOSCRIPT,
};

#define ANY_KEYS \
    { KEYS_COUNTED_AT(2, KEY_RW | KEY_ACCESS | KEY_UPDATE) }
#define READ_KEYS \
    { KEYS_COUNTED_AT(2, KEY_RO | KEY_ACCESS) }
#define KEYS_AND_ARGUMENTS " numkeys [key [key ...]] [arg [arg ...]]"

/* Those that only read the registry run on a shard, which gives them their place in the history. */
/* clang-format off */
static const struct command rows[] = {
    {"eval", eval_command, -3, RUNS, ANY_KEYS, "script" KEYS_AND_ARGUMENTS,
     "Runs a Lua script.", "2.6.0", .traits = TRAIT_RUNS_SCRIPT, .needs = eval_needs},
    {"eval_ro", eval_command, -3, READS, READ_KEYS, "script" KEYS_AND_ARGUMENTS,
     "Runs a Lua script that may only read.", "7.0.0",
     .traits = TRAIT_RUNS_SCRIPT, .needs = eval_ro_needs},
    {"evalsha", evalsha_command, -3, RUNS, ANY_KEYS, "sha1" KEYS_AND_ARGUMENTS,
     "Runs a cached script.", "2.6.0", .traits = TRAIT_RUNS_SCRIPT, .needs = evalsha_needs},
    {"evalsha_ro", evalsha_command, -3, READS, READ_KEYS, "sha1" KEYS_AND_ARGUMENTS,
     "Runs a cached script that may only read.", "7.0.0",
     .traits = TRAIT_RUNS_SCRIPT, .needs = evalsha_ro_needs},
    {"fcall", fcall_command, -3, RUNS, ANY_KEYS, "function" KEYS_AND_ARGUMENTS,
     "Calls a function.", "7.0.0", .traits = TRAIT_RUNS_SCRIPT, .needs = fcall_needs},
    {"fcall_ro", fcall_command, -3, READS, READ_KEYS, "function" KEYS_AND_ARGUMENTS,
     "Calls a function that has the flag no-writes.", "7.0.0",
     .traits = TRAIT_RUNS_SCRIPT, .needs = fcall_ro_needs},
    {"script", NULL, -2, 0, {{0}}, "", "Manages Lua scripts.", "2.6.0"},
    {"script|help", NULL, 2, COMMAND_LOADING | COMMAND_STALE, {{0}}, "",
     "Lists these subcommands.", "5.0.0"},
    {"script|load", script_load_command, 3, COMMAND_NOSCRIPT | COMMAND_STALE, {{0}}, "script",
     "Caches a script and gives its SHA-1.", "2.6.0", .scope = SCOPE_SERVER},
    {"script|exists", script_exists_command, -3, COMMAND_NOSCRIPT, {{0}}, "sha1 [sha1 ...]",
     "Tells which scripts are cached.", "2.6.0"},
    {"script|flush", script_flush_command, -2, COMMAND_NOSCRIPT, {{0}}, "[ASYNC|SYNC]",
     "Forgets all scripts.", "2.6.0", .scope = SCOPE_SERVER},
    {"script|debug", script_debug_command, 3, COMMAND_NOSCRIPT, {{0}}, "<YES|SYNC|NO>",
     "Accepts only NO, as there is no debugger.", "3.2.0", .scope = SCOPE_CLIENT},
    {"function", NULL, -2, 0, {{0}}, "", "Manages libraries of functions.", "7.0.0"},
    {"function|help", NULL, 2, COMMAND_LOADING | COMMAND_STALE, {{0}}, "",
     "Lists these subcommands.", "7.0.0"},
    {"function|load", function_load_command, -3, CHANGES_LIBRARIES | COMMAND_DENYOOM, {{0}},
     "[REPLACE] function-code", "Loads a library and gives its name.", "7.0.0",
     .scope = SCOPE_SERVER},
    {"function|delete", function_delete_command, 3, CHANGES_LIBRARIES, {{0}}, "library-name",
     "Deletes a library and its functions.", "7.0.0", .scope = SCOPE_SERVER},
    {"function|flush", function_flush_command, -2, CHANGES_LIBRARIES, {{0}}, "[ASYNC|SYNC]",
     "Deletes all libraries.", "7.0.0", .scope = SCOPE_SERVER},
    {"function|list", function_list_command, -2, COMMAND_NOSCRIPT, {{0}},
     "[LIBRARYNAME library-name-pattern] [WITHCODE]",
     "Describes the libraries and their functions.", "7.0.0"},
};
/* clang-format on */

COMMAND_FAMILY(scripting_commands, "scripting", CATEGORY_SCRIPTING, rows);
