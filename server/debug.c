/* DEBUG. It holds the hub and every shard, but is in SCOPE_HUB so that it can block. */
#include <inttypes.h>
#include <time.h>

#include "core/base/real.h"
#include "core/commands/key.h"
#include "core/config/option.h"
#include "core/keyspace/access.h"
#include "persist/aof/aof.h"
#include "persist/digest.h"
#include "persist/rdb/write.h"
#include "server/access.h"
#include "server/data.h"
#include "server/log.h"
#include "shards/blocking.h"
#include "shards/origin.h"
#include "shards/session.h"

static struct data *data_of(const struct call *call) {
    return ((struct server *)call->server)->data;
}

static void reply_digest(struct call *call, digest_sum digest) {
    char text[DIGEST_TEXT_SIZE];
    digest_format(text, digest);
    reply_status(call->reply, text);
}

static void digest(struct call *call) {
    digest_sum sum = 0;
    for (size_t shard = 0; shard < call->reach->held_count; shard++) {
        for (unsigned i = 0; i < call->config->databases; i++) {
            struct table_iterator iterator = {.table =
                                                  &call->reach->held[shard]->databases[i]->table};
            for (const struct entry *entry; (entry = table_next(&iterator));)
                sum += digest_entry(entry, i);
        }
    }
    reply_digest(call, sum);
}

/* Like DIGEST, it sees a key whose time is up, and leaves it there. */
static void digest_values(struct call *call) {
    struct call timeless = *call;
    timeless.is_from_source = true;
    reply_array(call->reply, call->argc - 2);
    for (size_t i = 2; i < call->argc; i++) {
        struct key key;
        key_open(&key, &timeless, call->argv[i], KEY_FOR_SERVER);
        reply_digest(call, key.entry ? digest_value(key.entry) : 0);
    }
}

/* Tools that size keys read this line. Under a policy that counts uses there are no times. */
static void describe_object(struct call *call) {
    enum { CLOCK_MASK = (1 << 24) - 1 };
    struct key key;
    key_open(&key, call, call->argv[2], KEY_FOR_SERVER);
    if (!key.entry) {
        reply_error(call->reply, "ERR no such key");
        return;
    }
    struct buffer value = {0}, line = {0};
    rdb_write_value(&value, key.entry, call->config);
    buffer_format(&line, "Value at:%p refcount:1 encoding:%s serializedlength:%zu",
                  (const void *)key.entry, entry_encoding(key.entry),
                  value.length - 1 /* the type */);
    if (!access_counts_frequency(call->config)) {
        int64_t idle = access_idle_milliseconds(key.entry->access, call->now);
        buffer_format(&line, " lru:%" PRId64 " lru_seconds_idle:%" PRId64,
                      (call->now - idle) / 1000 & CLOCK_MASK, idle / 1000);
    }
    reply_status(call->reply, line.data);
    buffer_free(&value);
    buffer_free(&line);
}

static void log_command(struct call *call) {
    log_write(LOG_LEVEL_WARNING, "DEBUG LOG: %.*s", BYTES_SHOWN(call->argv[2], 4096));
    reply_ok(call->reply);
}

/* tools/reference.py writes docs/options.md from this. */
static void list_options(struct call *call) {
    static const char *const statuses[] = {
        [OPTION_WORKS] = "works", [OPTION_MOOT] = "moot", [OPTION_REFUSED] = "refused"};
    static const char *const changes[] = {[OPTION_LIVE] = "live",
                                          [OPTION_FIXED] = "fixed",
                                          [OPTION_PROTECTED] = "protected",
                                          [OPTION_AT_START] = "at-start"};
    reply_array(call->reply, OPTION_COUNT);
    for (const struct option *row = option_table; row < option_table + OPTION_COUNT; row++) {
        const char *const texts[][2] = {{"name", row->name},
                                        {"alias", row->alias ? row->alias : ""},
                                        {"file", basename(row->file)},
                                        {"status", statuses[row->status]},
                                        {"change", changes[row->change]},
                                        {"type", row->type_as_written},
                                        {"default", row->initial},
                                        {"help", row->help}};
        reply_map(call->reply, COUNT_OF(texts) + 2);
        for (size_t i = 0; i < COUNT_OF(texts); i++) {
            reply_bulk_text(call->reply, texts[i][0]);
            reply_bulk_text(call->reply, texts[i][1]);
        }
        reply_bulk_text(call->reply, "least");
        reply_integer(call->reply, row->least);
        reply_bulk_text(call->reply, "most");
        reply_integer(call->reply, row->most);
    }
}

static void sleep_command(struct call *call) {
    double seconds;
    if (!call_double(call, call->argv[2], &seconds)) return;
    if (seconds < 0 || seconds > INT32_MAX) {
        reply_error(call->reply, "ERR value is out of range");
        return;
    }
    struct timespec left = {(time_t)seconds, (long)((seconds - (double)(time_t)seconds) * 1e9)};
    call->reach->hold_server(call, true);
    while (nanosleep(&left, &left) != 0) {
    }
    call->reach->hold_server(call, false);
    reply_ok(call->reply);
}

static void set_active_expire(struct call *call) {
    int64_t is_on;
    if (!call_integer(call, call->argv[2], &is_on)) return;
    execution_of(call)->engine->expires_lazily = !is_on;
    reply_ok(call->reply);
}

static void start_reload(struct call *call, struct data_reload reload) {
    if (call->nesting != NOT_NESTED) {
        reply_error(call->reply, "ERR DEBUG %.*s is not allowed inside a transaction",
                    BYTES_SHOWN(call->argv[1], 16));
        return;
    }
    /* No gate stops a master's stream, so what it wrote between the save and the load would go. */
    if (execution_of(call)->engine->gate.frozen & FROZEN_AS_REPLICA) {
        reply_error(call->reply, "ERR DEBUG %.*s is not allowed on a replica",
                    BYTES_SHOWN(call->argv[1], 16));
        return;
    }
    uint64_t number = data_reload(data_of(call), call, reload);
    if (number) call_block(call, &(struct block_request){.mark = number});
}

static void reload(struct call *call) {
    struct data_reload reload = {.saves = true, .empties = true};
    for (size_t i = 2; i < call->argc; i++) {
        if (bytes_is(call->argv[i], "merge")) {
            reload.merges = true;
        } else if (bytes_is(call->argv[i], "noflush")) {
            reload.empties = false;
        } else if (bytes_is(call->argv[i], "nosave")) {
            reload.saves = false;
        } else {
            reply_error(call->reply,
                        "ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.");
            return;
        }
    }
    start_reload(call, reload);
}

static void load_aof(struct call *call) {
    struct aof_status status = aof_status(((struct server *)call->server)->aof);
    if (!status.is_enabled || status.lacks_base || status.has_write_error)
        reply_error(call->reply, "ERR the append-only file does not hold the present data");
    else
        start_reload(call, (struct data_reload){.is_from_aof = true});
}

/* The command, run again while its client waits. */
static void resume(struct call *call) {
    if (data_reply_to_reload(data_of(call), call->mark, call->reply)) return;
    if (!call_block(call, &(struct block_request){.mark = call->mark}))
        reply_error(call->reply, "ERR the wait was ended, but loading goes on");
}

static void help(struct call *call);

static const struct subcommand {
    const char *name;
    void (*run)(struct call *call);
    size_t least, most; /* arguments after the name */
    bool blocks;
    const char *syntax, *summary;
} subcommands[] = {
    {"digest", digest, 0, 0, false, "DIGEST", "    Gives a digest of all keys."},
    {"digest-value", digest_values, 0, SIZE_MAX, false, "DIGEST-VALUE [key ...]",
     "    Gives a digest of each key's value."},
    {"loadaof", load_aof, 0, 0, true, "LOADAOF",
     "    Removes all data and loads the append-only file."},
    {"log", log_command, 1, 1, false, "LOG text", "    Writes the text to the log."},
    {"object", describe_object, 1, 1, false, "OBJECT key",
     "    Gives a value's encoding, its size in a dump and its idle time."},
    {"options", list_options, 0, 0, false, "OPTIONS",
     "    Describes every option, without its present value."},
    {"reload", reload, 0, SIZE_MAX, true, "RELOAD [MERGE] [NOFLUSH] [NOSAVE]",
     "    Saves the dump, removes all data and loads the dump. With MERGE its keys replace "
     "others."},
    {"set-active-expire", set_active_expire, 1, 1, false, "SET-ACTIVE-EXPIRE 0|1",
     "    With 0, a key whose time is up stays until a command meets it."},
    {"sleep", sleep_command, 1, 1, false, "SLEEP seconds", "    Stops the server for that long."},
    {"help", help, 0, 0, false, "HELP", "    Lists the subcommands."},
};

static void help(struct call *call) {
    reply_array(call->reply, 1 + 2 * COUNT_OF(subcommands));
    reply_status(call->reply, "DEBUG <subcommand> [<arg> [value] [opt] ...]. Subcommands are:");
    for (size_t i = 0; i < COUNT_OF(subcommands); i++) {
        reply_status(call->reply, subcommands[i].syntax);
        reply_status(call->reply, subcommands[i].summary);
    }
}

static void refuse(struct call *call) {
    for (size_t i = 0; i < COUNT_OF(subcommands); i++) {
        if (!bytes_is(call->argv[1], subcommands[i].name)) continue;
        call_subcommand_error(call);
        return;
    }
    reply_error(call->reply,
                "ERR unknown subcommand '%.*s': Shoal has only some of Redis's. Try DEBUG HELP.",
                BYTES_SHOWN(call->argv[1], 128));
}

static const struct subcommand *find_subcommand(const struct bytes *argv, size_t argc) {
    for (const struct subcommand *row = subcommands; row < subcommands + COUNT_OF(subcommands);
         row++)
        if (bytes_is(argv[1], row->name) && argc - 2 >= row->least && argc - 2 <= row->most)
            return row;
    return NULL;
}

static void debug_command(struct call *call) {
    const struct subcommand *subcommand = find_subcommand(call->argv, call->argc);
    if (call->mark) {
        resume(call);
    } else if (!server_access_is_enabled(call, call->config->enable_debug_command)) {
        call->error = CALL_IS_REFUSED;
        reply_error(call->reply,
                    "ERR DEBUG command not allowed. If the enable-debug-command option is set to "
                    "\"local\", you can run it from a local connection, otherwise you need to set "
                    "this option in the configuration file, and then restart the server.");
    } else if (subcommand) {
        subcommand->run(call);
    } else {
        refuse(call);
    }
}

static unsigned debug_needs(const struct scripts *scripts, const struct bytes *argv, size_t argc) {
    (void)scripts;
    const struct subcommand *subcommand = find_subcommand(argv, argc);
    return NEEDS_EVERYTHING | (subcommand && subcommand->blocks ? NEEDS_TO_BLOCK : 0);
}

/* clang-format off */
static const struct command rows[] = {
    {"debug", debug_command, -2, COMMAND_ADMIN | COMMAND_NOSCRIPT | COMMAND_LOADING | COMMAND_STALE,
     {{0}}, "subcommand [argument ...]", "Inspects or disturbs the server, for tests.", "1.0.0",
     .scope = SCOPE_HUB, .needs = debug_needs},
};
/* clang-format on */

COMMAND_FAMILY(debug_commands, "server", 0, rows);
