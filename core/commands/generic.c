/* The commands that test, delete, rename and copy keys of any type. */
#include "core/commands/database.h"
#include "core/commands/families.h"
#include "core/commands/key.h"

/* UNLINK is the same: a large value is always freed in slices. */
static void del_command(struct call *call) {
    int64_t deleted = 0;
    for (size_t i = 1; i < call->argc; i++) {
        struct key key;
        key_open(&key, call, call->argv[i], KEY_FOR_REPLACEMENT);
        if (!key.entry) continue;
        key_delete_and_report(&key);
        deleted++;
    }
    reply_integer(call->reply, deleted);
}

static void count_existing(struct call *call, enum key_intent intent) {
    int64_t found = 0;
    for (size_t i = 1; i < call->argc; i++) {
        struct key key;
        key_open(&key, call, call->argv[i], intent);
        found += key.entry != NULL;
    }
    reply_integer(call->reply, found);
}

static void exists_command(struct call *call) {
    count_existing(call, KEY_FOR_INSPECTION);
}

/* It marks its keys as used even under CLIENT NO-TOUCH. */
static void touch_command(struct call *call) {
    struct call touching = *call;
    touching.leaves_no_trace = false;
    count_existing(&touching, KEY_FOR_READ);
}

static void type_command(struct call *call) {
    struct key key;
    key_open(&key, call, call->argv[1], KEY_FOR_INSPECTION);
    reply_status(call->reply, key.entry ? entry_type_name(key.entry->type) : "none");
}

static void rename_key(struct call *call, bool may_replace) {
    struct key source, target;
    key_open(&source, call, call->argv[1], KEY_FOR_REPLACEMENT);
    if (!source.entry) {
        reply_error(call->reply, "ERR no such key");
        return;
    }
    key_open(&target, call, call->argv[2], KEY_FOR_REPLACEMENT);
    bool moves = !key_is_same(&source, &target) && (may_replace || !target.entry);
    if (moves) {
        key_move(&target, &source);
        key_changed_too(&source, EVENT_GENERIC, "rename_from");
        key_changed(&target, EVENT_GENERIC, "rename_to");
    }
    if (may_replace)
        reply_ok(call->reply);
    else
        reply_integer(call->reply, moves);
}

static void rename_command(struct call *call) {
    rename_key(call, true);
}

static void renamenx_command(struct call *call) {
    rename_key(call, false);
}

static bool is_elsewhere(struct call *call, unsigned database, struct bytes name) {
    if (database != call->database || !bytes_equal(name, call->argv[1])) return true;
    reply_error(call->reply, "ERR source and destination objects are the same");
    return false;
}

static void move_command(struct call *call) {
    if (call_refuses_in_cluster(call, "MOVE")) return;
    unsigned database;
    if (!database_read_index(call, call->argv[2], &database) ||
        !is_elsewhere(call, database, call->argv[1]))
        return;
    struct key source, target;
    key_open(&source, call, call->argv[1], KEY_FOR_REPLACEMENT);
    if (source.entry) key_open_in(&target, call, database, call->argv[1], KEY_FOR_REPLACEMENT);
    bool moves = source.entry && !target.entry;
    if (moves) {
        key_move(&target, &source);
        key_changed_too(&source, EVENT_GENERIC, "move_from");
        key_changed(&target, EVENT_GENERIC, "move_to");
    }
    reply_integer(call->reply, moves);
}

static void copy_command(struct call *call) {
    unsigned database = call->database;
    bool may_replace = false;
    for (size_t i = 3; i < call->argc; i++) {
        if (bytes_is(call->argv[i], "replace")) {
            may_replace = true;
        } else if (bytes_is(call->argv[i], "db") && i + 1 < call->argc) {
            if (!database_read_index(call, call->argv[++i], &database)) return;
        } else {
            reply_syntax_error(call->reply);
            return;
        }
    }
    if (!is_elsewhere(call, database, call->argv[2])) return;
    struct key source, target;
    key_open(&source, call, call->argv[1], KEY_FOR_READ);
    if (source.entry) key_open_in(&target, call, database, call->argv[2], KEY_FOR_REPLACEMENT);
    bool copies = source.entry && (may_replace || !target.entry);
    if (copies) {
        key_copy(&target, &source);
        key_changed(&target, EVENT_GENERIC, "copy_to");
    }
    reply_integer(call->reply, copies);
}

/* clang-format off */
static const struct command rows[] = {
    {"del", del_command, -2, COMMAND_WRITE, {KEYS_FROM(1, -1, 1, KEY_RM | KEY_DELETE)},
     "key [key ...]", "Removes keys.", "1.0.0", .join = JOIN_SUM},
    {"unlink", del_command, -2, COMMAND_WRITE | COMMAND_FAST,
     {KEYS_FROM(1, -1, 1, KEY_RM | KEY_DELETE)},
     "key [key ...]", "Removes keys, exactly as DEL does.", "4.0.0", .join = JOIN_SUM},
    {"exists", exists_command, -2, COMMAND_READONLY | COMMAND_FAST, {KEYS_FROM(1, -1, 1, KEY_RO)},
     "key [key ...]", "Counts how many of the keys exist.", "1.0.0", .join = JOIN_SUM},
    {"touch", touch_command, -2, COMMAND_READONLY | COMMAND_FAST, {KEYS_FROM(1, -1, 1, KEY_RO)},
     "key [key ...]", "Marks keys as used, and counts those that exist.", "3.2.1",
     .join = JOIN_SUM},
    {"type", type_command, 2, COMMAND_READONLY | COMMAND_FAST, {KEY_AT(1, KEY_RO)},
     "key", "Names the type of a key's value.", "1.0.0"},
    {"rename", rename_command, 3, COMMAND_WRITE,
     {KEY_AT(1, KEY_RW | KEY_ACCESS | KEY_DELETE), KEY_AT(2, KEY_OW | KEY_UPDATE)},
     "key newkey", "Gives a key a new name, replacing any key of that name.", "1.0.0"},
    {"renamenx", renamenx_command, 3, COMMAND_WRITE | COMMAND_FAST,
     {KEY_AT(1, KEY_RW | KEY_ACCESS | KEY_DELETE), KEY_AT(2, KEY_OW | KEY_INSERT)},
     "key newkey", "Gives a key a new name, unless that is taken.", "1.0.0"},
    {"move", move_command, 3, COMMAND_WRITE | COMMAND_FAST,
     {KEY_AT(1, KEY_RW | KEY_ACCESS | KEY_UPDATE)},
     "key db", "Puts a key in another database, unless it exists there.", "1.0.0"},
    {"copy", copy_command, -3, COMMAND_WRITE | COMMAND_DENYOOM,
     {KEY_AT(1, KEY_RO | KEY_ACCESS), KEY_AT(2, KEY_OW | KEY_UPDATE)},
     "source destination [DB destination-db] [REPLACE]",
     "Gives a second key the same value and expiry.", "6.2.0"},
};
/* clang-format on */

COMMAND_FAMILY(generic_commands, "generic", CATEGORY_KEYSPACE, rows);
