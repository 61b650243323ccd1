/* Making a library from its source. While that runs it sees one global, `redis`, with little more
 * than register_function in it. */
#include "core/base/clock.h"
#include "core/base/memory.h"
#include "core/scripting/sandbox.h"
#include "core/scripting/shebang.h"

/* Of this thread's processor time, so that a library loads on a busy machine as on an idle one. */
enum { LOADING_MILLISECONDS_MAX = 500 };

struct loading {
    struct activation activation; /* first, so that it leads back here */
    struct library *library;
    struct bytes code;
    bool has_compiled;
    int64_t deadline;
};

static int64_t processor_time(void) {
    return clock_read_microseconds(CLOCK_THREAD_CPUTIME_ID) / 1000;
}

static const char *check_time(struct activation *activation) {
    const struct loading *loading = (const struct loading *)activation;
    return processor_time() > loading->deadline ? "ERR FUNCTION LOAD timeout" : NULL;
}

/* The places on the stack of register_function's arguments, once they are read. */
enum { SLOT_NAME = 1, SLOT_CALLBACK, SLOT_DESCRIPTION, SLOT_NAMED };

static unsigned read_flags(lua_State *lua) {
    unsigned flags = 0;
    for (int i = 1; lua_rawgeti(lua, -1, i), !lua_isnil(lua, -1); i++) {
        unsigned bit = lua_isstring(lua, -1) ? 0 : SCRIPT_FLAG_COUNT;
        while (bit < SCRIPT_FLAG_COUNT &&
               !bytes_is(interpreter_text(lua, -1), script_flag_names[bit]))
            bit++;
        if (bit == SCRIPT_FLAG_COUNT) interpreter_raise(lua, "ERR unknown flag given");
        flags |= 1U << bit;
        lua_pop(lua, 1);
    }
    lua_pop(lua, 1);
    return flags;
}

static void require(lua_State *lua, bool condition, const char *error) {
    if (!condition) interpreter_raise(lua, error);
}

/* Pops a value whose key is below it. */
static void read_named_argument(lua_State *lua, unsigned *flags) {
    require(lua, lua_isstring(lua, -2),
            "ERR named argument key given to redis.register_function is not a string");
    struct bytes key = interpreter_text(lua, -2);
    if (bytes_is(key, "function_name")) {
        require(lua, lua_isstring(lua, -1),
                "ERR function_name argument given to redis.register_function must be a string");
        lua_replace(lua, SLOT_NAME);
    } else if (bytes_is(key, "description")) {
        require(lua, lua_isstring(lua, -1),
                "ERR description argument given to redis.register_function must be a string");
        lua_replace(lua, SLOT_DESCRIPTION);
    } else if (bytes_is(key, "callback")) {
        require(lua, lua_isfunction(lua, -1),
                "ERR callback argument given to redis.register_function must be a function");
        lua_replace(lua, SLOT_CALLBACK);
    } else {
        require(lua, bytes_is(key, "flags"),
                "ERR unknown argument given to redis.register_function");
        require(lua, lua_istable(lua, -1),
                "ERR flags argument to redis.register_function must be a table representing "
                "function flags");
        *flags = read_flags(lua);
        lua_pop(lua, 1);
    }
}

/* Returns the flags. */
static unsigned read_arguments(lua_State *lua) {
    int count = lua_gettop(lua);
    require(lua, count == 1 || count == 2,
            "ERR wrong number of arguments to redis.register_function");
    lua_settop(lua, SLOT_DESCRIPTION);
    if (count == 2) {
        require(lua, lua_isstring(lua, SLOT_NAME),
                "ERR first argument to redis.register_function must be a string");
        require(lua, lua_isfunction(lua, SLOT_CALLBACK),
                "ERR second argument to redis.register_function must be a function");
        return 0;
    }
    require(lua, lua_istable(lua, 1),
            "ERR calling redis.register_function with a single argument is only applicable to Lua "
            "table (representing named arguments).");
    lua_pushvalue(lua, 1);
    lua_pushnil(lua);
    lua_replace(lua, SLOT_NAME);
    unsigned flags = 0;
    for (lua_pushnil(lua); lua_next(lua, SLOT_NAMED);) read_named_argument(lua, &flags);
    require(lua, !lua_isnil(lua, SLOT_NAME),
            "ERR redis.register_function must get a function name argument");
    require(lua, !lua_isnil(lua, SLOT_CALLBACK),
            "ERR redis.register_function must get a callback argument");
    return flags;
}

static int register_function(lua_State *lua) {
    struct activation *activation = interpreter_of(lua)->activation;
    require(lua, activation->attend == check_time,
            "ERR redis.register_function can only be called on FUNCTION LOAD command");
    struct library *library = ((struct loading *)activation)->library;
    unsigned flags = read_arguments(lua);
    struct bytes name = interpreter_text(lua, SLOT_NAME);
    struct bytes description = interpreter_text(lua, SLOT_DESCRIPTION);
    require(lua, shebang_is_name(name), "ERR " ERROR_BAD_NAME);
    for (size_t i = 0; i < library_function_count(library); i++)
        require(lua, strcasecmp(library_function(library, i)->name, name.data) != 0,
                "ERR Function already exists in the library");
    /* The copies below are outside the heap, but a loop could make any number of them. */
    interpreter_reserve(lua, library->memory + name.length + description.length);
    lua_pushvalue(lua, SLOT_CALLBACK);
    int reference = luaL_ref(lua, LUA_REGISTRYINDEX);

    struct function *function = memory_allocate(sizeof *function);
    *function = (struct function){shebang_copy_text(name),
                                  description.data ? shebang_copy_text(description) : NULL, flags,
                                  reference, library};
    *(struct function **)buffer_push(&library->functions, sizeof(struct function *)) = function;
    library->memory +=
        memory_size(function) + memory_size(function->name) + memory_size(function->description);
    return 0;
}

static void run_source(lua_State *lua, struct activation *activation) {
    struct loading *loading = (struct loading *)activation;
    if (!interpreter_compile(lua, loading->code, "@user_function", true))
        interpreter_raise(lua, lua_tostring(lua, -1));
    loading->has_compiled = true;
    lua_newtable(lua);
    lua_newtable(lua);
    api_fill_for_loading(lua);
    lua_pushcfunction(lua, register_function);
    lua_setfield(lua, -2, "register_function");
    sandbox_make_strict(lua);
    sandbox_seal(lua);
    lua_setfield(lua, -2, "redis");
    sandbox_make_strict(lua);
    sandbox_set_globals(lua);
    loading->deadline = processor_time() + LOADING_MILLISECONDS_MAX;
    lua_call(lua, 0, 0);
}

struct library *library_build(struct scripts *scripts, struct bytes source, struct buffer *error) {
    struct shebang shebang;
    if (!shebang_read_library(source, &shebang, error)) return NULL;
    struct library *library = memory_allocate(sizeof *library + source.length);
    *library = (struct library){.name = shebang.name, .length = source.length};
    memcpy(library->source, source.data, source.length);
    library->memory = memory_size(library) + memory_size(library->name);

    struct interpreter *interpreter =
        interpreter_open(&scripts->library_interpreter, scripts, true);
    struct loading loading = {
        {run_source, check_time},
        library,
        {source.data + shebang.code_start, source.length - shebang.code_start},
    };
    bool has_run = interpreter_protect(interpreter, &loading.activation);
    interpreter_push(interpreter->lua, KEPT_GLOBALS);
    sandbox_set_globals(interpreter->lua);
    if (!has_run)
        buffer_format(error, "Error %s: %s",
                      loading.has_compiled ? "registering functions" : "compiling function",
                      interpreter->error.data);
    else if (library_function_count(library) == 0)
        buffer_format(error, "No functions registered");
    if (!has_run || library_function_count(library) == 0) {
        library_free(scripts, library);
        library = NULL;
    }
    interpreter_settle(&scripts->library_interpreter);
    return library;
}

void library_free(struct scripts *scripts, struct library *library) {
    for (size_t i = 0; i < library_function_count(library); i++) {
        struct function *function = library_function(library, i);
        luaL_unref(scripts->library_interpreter->lua, LUA_REGISTRYINDEX, function->reference);
        memory_free(function->name);
        memory_free(function->description);
        memory_free(function);
    }
    buffer_free(&library->functions);
    memory_free(library->name);
    memory_free(library);
}
