/* One command being run: all that a handler is given. A handler is plain single-threaded code, and
 * writes exactly one reply. It belongs to the thread that runs the handler. */
#pragma once

#include "core/commands/command.h"
#include "core/commands/reply.h"
#include "core/keyspace/keyspace.h"

#define ERROR_OUT_OF_MEMORY "OOM command not allowed when used memory > 'maxmemory'."

/* What a blocking command waits for. */
struct block_request {
    /* Among those that the row declares. A command in SCOPE_HUB has none: it is run again by
     * blocking_poke, and at its deadline once more as if nested. */
    const struct bytes *keys;
    size_t key_count;
    enum value_type type;
    int64_t deadline; /* Unix milliseconds; 0 for none */
    /* Whether to run the command again also when a key is deleted or gets another type. */
    bool minds_deletion;
    /* Optional: call->argc arguments to run it with from now on. They are copied. */
    const struct bytes *argv;
    uint64_t mark, second_mark; /* for the handler's own use: see struct call */
};

/* A script while it runs. */
struct script_run {
    const char *name; /* a function's, or a script's SHA-1 */
    bool is_function, has_written;
    int64_t started_at; /* 0 until it is first attended to */
};

/* The keyspaces that a call may touch, and what the engine does for the few commands that need more
 * than keys. Only `held` and `owner` are for ordinary handlers. */
struct reach {
    struct keyspace *const *held; /* all of them, in shard order, if the scope is every shard */
    size_t held_count;
    /* The keyspace that owns a key. It checks that the call holds it. */
    struct keyspace *(*owner)(const struct reach *reach, struct bytes key);

    /* See call_nested and call_block. */
    void (*run)(struct call *call);
    void (*block)(struct call *call, const struct block_request *request);

    /* Whether enough is held to run this command, whose arguments satisfy its arity. */
    bool (*covers)(const struct reach *reach, const struct command *command,
                   const struct bytes *argv, size_t argc);

    /* In cluster mode: why the script of this call may not run a command that `covers` allows, or
     * NULL. With `only_slot`, the command's slot is joined to that, and must not make it mixed. */
    const char *(*misplacement)(struct call *call, const struct command *command,
                                const struct bytes *argv, size_t argc, unsigned *only_slot);

    /* Counts a command that a script was refused, with that error. `command` may be NULL. */
    void (*count_refusal)(struct call *call, const struct command *command, struct bytes reply);

    /* Evicts if need be. Returns false if a command that needs memory must be refused. */
    bool (*make_room)(struct call *call);

    /* Why commands of which some have `any_flags` and each has `all_flags` are refused now, or
     * NULL. Each command is checked as it runs; this is for those that must be refused as a whole.
     */
    const char *(*refusal)(const struct call *call, uint32_t any_flags, uint32_t all_flags);

    /* Keeps every other thread still, or lets them go on. Not for SCOPE_SERVER, which has that. */
    void (*hold_server)(struct call *call, bool is_held);

    /* A script calls this every millisecond or so. Once it has, it also does just before its first
     * write, and at its end with `is_over`. Past `busy-reply-threshold` it answers other clients.
     * Returns false if the script must be stopped. */
    bool (*attend)(struct call *call, struct script_run *run, bool is_over);

    unsigned thread; /* from 0 to config->shards - 1; no two calls run on one at once */
};

enum nesting { NOT_NESTED, NESTED_IN_TRANSACTION, NESTED_IN_SCRIPT };

/* What an error reply stands for in the statistics. */
enum call_error {
    CALL_FAILS,
    CALL_IS_REFUSED,      /* the command was not allowed to begin */
    CALL_PASSES_ERROR_ON, /* it fails with the error of a nested command, which is counted */
};

struct call {
    const struct command *command;
    /* The arguments outlive the call. argv[0] is the name as it was sent, except in a command whose
     * row has a `join`: that may run in parts, and must not read it. */
    const struct bytes *argv;
    size_t argc;
    struct reply *reply;

    int64_t now; /* Unix milliseconds; it stands still during a call and never goes back */
    unsigned database;
    const struct config *config;
    const struct reach *reach;
    struct keyspace *home; /* the owner of argv[1], if that is known; else NULL */
    uint64_t home_hash;    /* with `home`: its keyspace_hash, or 0 if that is not known */
    struct random *random;
    const struct command_table *commands;

    struct scripts *scripts;

    struct client *client;
    bool owns_client;     /* it may change the client: see client.h */
    bool leaves_no_trace; /* CLIENT NO-TOUCH */
    bool is_tracked;      /* the keys that it reads are remembered for CLIENT TRACKING */
    /* It repeats what happened in a file's or a master's past, so no key's time is up for it. */
    bool is_from_source;
    bool has_effects;      /* see call_effect */
    uint8_t muted_effects; /* EFFECT_ bits, from redis.set_repl */
    bool is_out_of_memory; /* for a script in a transaction: make_room failed as that began */
    enum nesting nesting;
    /* When a blocked command runs again, those of its block_request; else 0. */
    uint64_t mark, second_mark;
    struct journal *journal;
    enum call_error error; /* a handler may set it as it replies with an error */
    void *attachment;      /* for EXEC its queue, and for a blocking command its waiter */
    void *server;          /* for the handlers of upper layers */
};

/* Runs a command of a transaction or script, whose arguments satisfy its arity. `nested` is a copy
 * of the outer call, with `nesting` set. The caller has asked make_room as it sees fit. */
static inline void call_nested(struct call *nested, const struct command *command,
                               const struct bytes *argv, size_t argc) {
    nested->command = command;
    nested->argv = argv;
    nested->argc = argc;
    nested->home = NULL;
    nested->attachment = NULL;
    nested->reach->run(nested);
}

/* For a handler that found nothing and has not replied. The handler is run again whenever a key has
 * changed and has the type, until it replies; at the deadline the client gets a null array. Returns
 * false, and does nothing, inside a transaction or script and for a source: the handler then
 * replies at once. */
static inline bool call_block(struct call *call, const struct block_request *request) {
    if (call->nesting != NOT_NESTED || call->is_from_source) return false;
    call->reach->block(call, request);
    return true;
}

/* A command that reports a change is logged and replicated as it was sent. One whose outcome
 * depends on the time or on chance, or that cannot be repeated as it is, gives its effects itself
 * instead: it calls this once for each, with the command's name first, or with a count of 0 for
 * none. */
void call_effect(struct call *call, const struct bytes *words, size_t count);

#define CALL_EFFECT(call, ...)                             \
    call_effect(call, (const struct bytes[]){__VA_ARGS__}, \
                COUNT_OF(((const struct bytes[]){__VA_ARGS__})))

/* Gives the command as its own effect, with these arguments after its name. */
void call_effect_as_sent(struct call *call, const struct bytes *argv, size_t argc);

/* If not, the handler need not work them out. */
static inline bool call_wants_effects(const struct call *call) {
    return call->journal->effects != NULL;
}

/* The readers of arguments return false after they have replied with an error. */
bool call_integer(struct call *call, struct bytes text, int64_t *value);
bool call_double(struct call *call, struct bytes text, double *value);
/* An integer that is not negative. */
bool call_count(struct call *call, struct bytes text, int64_t *count);
/* A duration that can be added to call->now. */
bool call_timeout(struct call *call, struct bytes text, int64_t *milliseconds);
/* Reads a timeout in seconds, and gives the `deadline` of a block_request. */
bool call_deadline(struct call *call, struct bytes text, int64_t *deadline);

/* Replies with `error` (such as "ERR numkeys should be greater than 0") if the text is no integer
 * or is out of bounds. With NULL it gives the usual error for either case. */
bool call_integer_between(struct call *call, struct bytes text, int64_t least, int64_t most,
                          const char *error, int64_t *value);

/* "ERR wrong number of arguments for ..." */
void call_arity_error(struct call *call);

/* "ERR unknown subcommand or wrong number of arguments for ...", from a subcommand's handler. */
void call_subcommand_error(struct call *call);

/* For what needs more than one database. Returns true after replying. */
bool call_refuses_in_cluster(struct call *call, const char *name);
