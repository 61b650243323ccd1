/* The commands on a whole database, which has a part in every shard. */
#include "core/commands/database.h"

#include "core/base/glob.h"
#include "core/commands/families.h"
#include "core/commands/scan.h"

/* How many expired keys RANDOMKEY meets in its search for a live one. */
enum { RANDOM_KEY_TRIES = 1000 };

bool database_check_index(struct call *call, int64_t index) {
    if (index >= 0 && index < call->config->databases) return true;
    reply_error(call->reply, "ERR DB index is out of range");
    return false;
}

bool database_read_index(struct call *call, struct bytes text, unsigned *index) {
    int64_t number;
    if (!call_integer_between(call, text, INT32_MIN, INT32_MAX, NULL, &number) ||
        !database_check_index(call, number))
        return false;
    *index = (unsigned)number;
    return true;
}

static const struct table *table_in(const struct call *call, size_t shard) {
    return &call->reach->held[shard]->databases[call->database]->table;
}

/* With those that have expired but are not yet deleted. */
static size_t count_keys(const struct call *call) {
    size_t count = 0;
    for (size_t shard = 0; shard < call->reach->held_count; shard++)
        count += table_in(call, shard)->count;
    return count;
}

static void dbsize_command(struct call *call) {
    reply_integer(call->reply, (int64_t)count_keys(call));
}

static bool flush(struct call *call, unsigned database) {
    bool waits = call->argc == 2 && bytes_is(call->argv[1], "sync");
    if (call->argc > 2 || (call->argc == 2 && !waits && !bytes_is(call->argv[1], "async"))) {
        reply_syntax_error(call->reply);
        return false;
    }
    for (size_t shard = 0; shard < call->reach->held_count; shard++) {
        struct keyspace *keyspace = call->reach->held[shard];
        keyspace_flush(keyspace, database);
        if (waits) keyspace_collect(keyspace, SIZE_MAX);
    }
    reply_ok(call->reply);
    return true;
}

static void flushdb_command(struct call *call) {
    flush(call, call->database);
}

static void flushall_command(struct call *call) {
    struct flush_listener *listener = call->command->context;
    if (flush(call, KEYSPACE_ALL_DATABASES) && listener) listener->after_flush(listener, call);
}

static void swapdb_command(struct call *call) {
    if (call_refuses_in_cluster(call, "SWAPDB")) return;
    int64_t first, second;
    if (!call_integer_between(call, call->argv[1], INT32_MIN, INT32_MAX,
                              "ERR invalid first DB index", &first) ||
        !call_integer_between(call, call->argv[2], INT32_MIN, INT32_MAX,
                              "ERR invalid second DB index", &second) ||
        !database_check_index(call, first) || !database_check_index(call, second))
        return;
    for (size_t shard = 0; shard < call->reach->held_count; shard++)
        keyspace_swap(call->reach->held[shard], (unsigned)first, (unsigned)second);
    reply_ok(call->reply);
}

static void keys_command(struct call *call) {
    size_t mark = reply_mark(call->reply), count = 0;
    for (size_t shard = 0; shard < call->reach->held_count; shard++) {
        struct table_iterator iterator = {.table = table_in(call, shard)};
        for (const struct entry *entry; (entry = table_next(&iterator));) {
            if (entry_is_expired(entry, call->now) ||
                !glob_match(call->argv[1], entry_key(entry), false))
                continue;
            reply_bulk(call->reply, entry_key(entry));
            count++;
        }
    }
    reply_insert(call->reply, mark, reply_array, count);
}

/* If it meets only expired keys it answers with the last of them, as a Redis replica does: null
 * would wrongly say that the database is empty. */
static void randomkey_command(struct call *call) {
    for (size_t left = count_keys(call), tries = 1; left > 0; tries++) {
        size_t shard = 0, rank = random_below(call->random, left);
        while (rank >= table_in(call, shard)->count) rank -= table_in(call, shard++)->count;
        struct entry *entry = table_random(table_in(call, shard), call->random);
        if (!entry_is_expired(entry, call->now) || tries == RANDOM_KEY_TRIES) {
            reply_bulk(call->reply, entry_key(entry));
            return;
        }
        struct keyspace *keyspace = call->reach->held[shard];
        if (keyspace->is_frozen) continue;
        keyspace_remove(keyspace, call->database, keyspace_hash(keyspace, entry_key(entry)), entry,
                        EVENT_EXPIRED);
        left--;
    }
    reply_null(call->reply);
}

static void scan_entry(void *context, void *item) {
    struct scan *scan = context;
    const struct entry *entry = item;
    if (!scan_matches(scan, entry_key(entry)) || entry_is_expired(entry, scan->call->now) ||
        (scan->type.data && !bytes_is(scan->type, entry_type_name(entry->type))))
        return;
    reply_bulk(scan->call->reply, entry_key(entry));
    scan->written++;
}

/* The cursor is a shard in its upper half, and a position in that shard's table in its lower. */
static void scan_command(struct call *call) {
    struct scan scan;
    if (!scan_read_cursor(&scan, call, call->argv[1]) || !scan_read_options(&scan, 2, true)) return;
    size_t shard = scan.cursor >> 32, shard_count = call->reach->held_count;
    uint32_t position = (uint32_t)scan.cursor;
    /* With COUNT to spare, the scan runs on past the last key, and so knows that it is done. */
    if (count_keys(call) == scan.count) scan.count++;

    scan_begin(&scan);
    while (shard < shard_count && scan.examined < scan.count) {
        position = scan_table(&scan, table_in(call, shard), position, scan_entry);
        if (position != 0) break;
        shard++;
    }
    scan_finish(&scan, shard < shard_count ? (uint64_t)shard << 32 | position : 0);
}

/* clang-format off */
static const struct command database_rows[] = {
    {"dbsize", dbsize_command, 1, COMMAND_READONLY | COMMAND_FAST, {{0}},
     "", "Counts the keys of the selected database.", "1.0.0", 0, SCOPE_EACH_SHARD, JOIN_SUM},
    {"flushdb", flushdb_command, -1, COMMAND_WRITE, {{0}},
     "[ASYNC|SYNC]", "Empties the selected database.", "1.0.0",
     CATEGORY_DANGEROUS, SCOPE_EACH_SHARD, JOIN_SAME},
    {"flushall", flushall_command, -1, COMMAND_WRITE, {{0}},
     "[ASYNC|SYNC]", "Empties every database.", "1.0.0",
     CATEGORY_DANGEROUS, SCOPE_SERVER, JOIN_SAME},
    {"swapdb", swapdb_command, 3, COMMAND_WRITE | COMMAND_FAST, {{0}},
     "index1 index2", "Exchanges the contents of two databases.", "4.0.0",
     CATEGORY_DANGEROUS, SCOPE_ALL_SHARDS},
};

static const struct command listing_rows[] = {
    {"keys", keys_command, 2, COMMAND_READONLY, {{0}},
     "pattern", "Lists every key that matches a pattern.", "1.0.0",
     CATEGORY_DANGEROUS, SCOPE_EACH_SHARD, JOIN_ARRAYS},
    {"randomkey", randomkey_command, 1, COMMAND_READONLY, {{0}},
     "", "Picks a key at random.", "1.0.0", 0, SCOPE_ALL_SHARDS},
    {"scan", scan_command, -2, COMMAND_READONLY, {{0}},
     "cursor [MATCH pattern] [COUNT count] [TYPE type]", "Lists the keys a few at a time.", "2.8.0",
     0, SCOPE_ALL_SHARDS},
};
/* clang-format on */

COMMAND_FAMILY(database_commands, "server", CATEGORY_KEYSPACE, database_rows);
COMMAND_FAMILY(listing_commands, "generic", CATEGORY_KEYSPACE, listing_rows);
