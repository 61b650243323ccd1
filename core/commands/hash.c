/* The commands on hashes. */
#include "core/types/hash.h"

#include <math.h>

#include "core/base/integer.h"
#include "core/base/real.h"
#include "core/commands/families.h"
#include "core/commands/key.h"
#include "core/commands/sample.h"
#include "core/commands/scan.h"

static bool get_field(const struct key *key, struct bytes field, struct bytes *value) {
    return key->entry && hash_get(key->entry, field, value);
}

/* Sets `count` fields, each followed by its value, and returns how many are new. */
static size_t set_fields(struct key *key, const struct bytes *pairs, size_t count,
                         const char *event) {
    const struct config *config = key->call->config;
    if (!key->entry) key_store(key, TYPE_HASH, FORM_INLINE, 0, ENTRY_NO_DEADLINE);
    struct entry *hash = key->entry;
    hash_expect(&hash, count, config);
    size_t added = 0;
    for (size_t i = 0; i < count; i++)
        added += hash_set(&hash, pairs[2 * i], pairs[2 * i + 1], config);
    key_follow(key, hash);
    key_changed(key, EVENT_HASH, event);
    return added;
}

static bool open_for_pairs(struct key *key, struct call *call) {
    if (call->argc % 2 == 0) return key_write(key, call, call->argv[1], TYPE_HASH);
    call_arity_error(call);
    return false;
}

static void hset(struct call *call) {
    struct key key;
    if (!open_for_pairs(&key, call)) return;
    size_t added = set_fields(&key, call->argv + 2, call->argc / 2 - 1, "hset");
    reply_integer(call->reply, (int64_t)added);
}

static void hmset(struct call *call) {
    struct key key;
    if (!open_for_pairs(&key, call)) return;
    set_fields(&key, call->argv + 2, call->argc / 2 - 1, "hset");
    reply_ok(call->reply);
}

static void hsetnx(struct call *call) {
    struct key key;
    if (!key_write(&key, call, call->argv[1], TYPE_HASH)) return;
    struct bytes value;
    bool is_new = !get_field(&key, call->argv[2], &value);
    if (is_new) set_fields(&key, call->argv + 2, 1, "hset");
    reply_integer(call->reply, is_new);
}

static void hincrby(struct call *call) {
    int64_t increment;
    struct key key;
    if (!call_integer(call, call->argv[3], &increment) ||
        !key_write(&key, call, call->argv[1], TYPE_HASH))
        return;
    int64_t number = 0;
    struct bytes value;
    if (get_field(&key, call->argv[2], &value) && !integer_parse(value, &number)) {
        reply_error(call->reply, "ERR hash value is not an integer");
        return;
    }
    if (__builtin_add_overflow(number, increment, &number)) {
        reply_error(call->reply, "ERR increment or decrement would overflow");
        return;
    }
    char text[INTEGER_TEXT_MAX];
    struct bytes pair[] = {call->argv[2], {text, integer_format(text, number)}};
    set_fields(&key, pair, 1, "hincrby");
    reply_integer(call->reply, number);
}

static void hincrbyfloat(struct call *call) {
    long double increment;
    if (!real_parse_long(call->argv[3], &increment)) {
        reply_error(call->reply, "ERR value is not a valid float");
        return;
    }
    if (!isfinite(increment)) {
        reply_error(call->reply, "ERR value is NaN or Infinity");
        return;
    }
    struct key key;
    if (!key_write(&key, call, call->argv[1], TYPE_HASH)) return;
    long double number = 0;
    struct bytes value;
    if (get_field(&key, call->argv[2], &value) && !real_parse_long(value, &number)) {
        reply_error(call->reply, "ERR hash value is not a float");
        return;
    }
    number += increment;
    if (!isfinite(number)) {
        reply_error(call->reply, "ERR increment would produce NaN or Infinity");
        return;
    }
    char text[REAL_LONG_TEXT_MAX];
    struct bytes pair[] = {call->argv[2], {text, real_format_long(text, number)}};
    set_fields(&key, pair, 1, "hincrbyfloat");
    CALL_EFFECT(call, BYTES("HSET"), key.name, pair[0], pair[1]);
    reply_bulk(call->reply, pair[1]);
}

static void hdel(struct call *call) {
    struct key key;
    if (!key_write(&key, call, call->argv[1], TYPE_HASH)) return;
    struct entry *hash = key.entry;
    int64_t removed = 0;
    for (size_t i = 2; hash && i < call->argc; i++) removed += hash_remove(&hash, call->argv[i]);
    if (removed) {
        key_follow(&key, hash);
        key_changed(&key, EVENT_HASH, "hdel");
        if (!hash_count(hash)) key_delete_emptied(&key);
    }
    reply_integer(call->reply, removed);
}

static void reply_field(const struct key *key, struct bytes field) {
    struct bytes value;
    if (get_field(key, field, &value))
        reply_bulk(key->call->reply, value);
    else
        reply_null(key->call->reply);
}

static void hget(struct call *call) {
    struct key key;
    if (key_read(&key, call, call->argv[1], TYPE_HASH)) reply_field(&key, call->argv[2]);
}

static void hmget(struct call *call) {
    struct key key;
    if (!key_read(&key, call, call->argv[1], TYPE_HASH)) return;
    reply_array(call->reply, call->argc - 2);
    for (size_t i = 2; i < call->argc; i++) reply_field(&key, call->argv[i]);
}

static void hexists(struct call *call) {
    struct key key;
    if (!key_read(&key, call, call->argv[1], TYPE_HASH)) return;
    struct bytes value;
    reply_integer(call->reply, get_field(&key, call->argv[2], &value));
}

static void hstrlen(struct call *call) {
    struct key key;
    if (!key_read(&key, call, call->argv[1], TYPE_HASH)) return;
    struct bytes value;
    reply_integer(call->reply, get_field(&key, call->argv[2], &value) ? (int64_t)value.length : 0);
}

static void hlen(struct call *call) {
    struct key key;
    if (!key_read(&key, call, call->argv[1], TYPE_HASH)) return;
    reply_integer(call->reply, key.entry ? (int64_t)hash_count(key.entry) : 0);
}

static void reply_all(struct call *call, bool with_fields, bool with_values) {
    struct key key;
    if (!key_read(&key, call, call->argv[1], TYPE_HASH)) return;
    size_t count = key.entry ? hash_count(key.entry) : 0;
    (with_fields && with_values ? reply_map : reply_array)(call->reply, count);
    if (!key.entry) return;
    struct hash_iterator iterator = hash_iterate(key.entry);
    for (struct bytes field, value; hash_next(&iterator, &field, &value);) {
        if (with_fields) reply_bulk(call->reply, field);
        if (with_values) reply_bulk(call->reply, value);
    }
}

static void hgetall(struct call *call) {
    reply_all(call, true, true);
}

static void hkeys(struct call *call) {
    reply_all(call, true, false);
}

static void hvals(struct call *call) {
    reply_all(call, false, true);
}

static const char *next_field(const char *record) {
    return record_end(record, TYPE_HASH);
}

static void write_field(const struct population *population, struct reply *reply,
                        const void *record, bool with_value) {
    (void)population;
    reply_bulk(reply, record_name(record));
    if (with_value) reply_bulk(reply, record_value(record));
}

static void hrandfield(struct call *call) {
    struct sample_request request;
    struct key key;
    if (!sample_read_request(&request, call, "withvalues") ||
        !key_read(&key, call, call->argv[1], TYPE_HASH))
        return;
    struct population fields = {.next = next_field, .write = write_field};
    if (key.entry) {
        fields.count = hash_count(key.entry);
        fields.table = records_table(key.entry);
        fields.first = records_iterate(key.entry).next;
    }
    sample_reply(&request, call, &fields);
}

static void scan_field(void *context, void *record) {
    struct scan *scan = context;
    if (!scan_matches(scan, record_name(record))) return;
    write_field(NULL, scan->call->reply, record, true);
    scan->written += 2;
}

static uint32_t scan_fields(struct scan *scan, const struct entry *hash) {
    const struct table *table = records_table(hash);
    if (table) return scan_table(scan, table, (uint32_t)scan->cursor, scan_field);
    struct records_iterator iterator = records_iterate(hash);
    for (const char *record; (record = records_next(&iterator));) scan_field(scan, (void *)record);
    return 0;
}

static void hscan(struct call *call) {
    struct scan scan;
    struct key key;
    if (!scan_read_cursor(&scan, call, call->argv[2]) ||
        !key_read(&key, call, call->argv[1], TYPE_HASH) ||
        (key.entry && !scan_read_options(&scan, 3, false)))
        return;
    scan_begin(&scan);
    scan_finish(&scan, key.entry ? scan_fields(&scan, key.entry) : 0);
}

static void prefetch_fields(const void *object, const struct bytes *argv, size_t argc,
                            unsigned stage, struct wishes *wishes) {
    records_prefetch(object, argv + 2, argc - 2, 1, stage, wishes);
}

static void prefetch_pairs(const void *object, const struct bytes *argv, size_t argc,
                           unsigned stage, struct wishes *wishes) {
    records_prefetch(object, argv + 2, argc - 2, 2, stage, wishes);
}

enum {
    FAST_READ = COMMAND_READONLY | COMMAND_FAST,
    FAST_GROWTH = COMMAND_WRITE | COMMAND_DENYOOM | COMMAND_FAST,
};

/* clang-format off */
static const struct command rows[] = {
    {"hdel", hdel, -3, COMMAND_WRITE | COMMAND_FAST, {KEY_AT(1, KEY_RW | KEY_DELETE)},
     "key field [field ...]", "Removes fields from a hash, and the key with the last of them.",
     "2.0.0", .prefetch = prefetch_fields},
    {"hexists", hexists, 3, FAST_READ, {KEY_AT(1, KEY_RO)},
     "key field", "Tells whether a hash has a field.", "2.0.0", .prefetch = prefetch_fields},
    {"hget", hget, 3, FAST_READ, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key field", "Reads one field of a hash.", "2.0.0", .prefetch = prefetch_fields},
    {"hgetall", hgetall, 2, COMMAND_READONLY, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key", "Reads a whole hash.", "2.0.0"},
    {"hincrby", hincrby, 4, FAST_GROWTH, {KEY_AT(1, KEY_RW | KEY_ACCESS | KEY_UPDATE)},
     "key field increment", "Adds an integer to a field, which starts at 0.", "2.0.0",
     .prefetch = prefetch_pairs},
    {"hincrbyfloat", hincrbyfloat, 4, FAST_GROWTH, {KEY_AT(1, KEY_RW | KEY_ACCESS | KEY_UPDATE)},
     "key field increment", "Adds a floating-point number to a field, which starts at 0.", "2.6.0",
     .prefetch = prefetch_pairs},
    {"hkeys", hkeys, 2, COMMAND_READONLY, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key", "Lists a hash's fields without their values.", "2.0.0"},
    {"hlen", hlen, 2, FAST_READ, {KEY_AT(1, KEY_RO)},
     "key", "Counts a hash's fields.", "2.0.0"},
    {"hmget", hmget, -3, FAST_READ, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key field [field ...]", "Reads several fields of a hash.", "2.0.0",
     .prefetch = prefetch_fields},
    {"hmset", hmset, -4, FAST_GROWTH, {KEY_AT(1, KEY_RW | KEY_UPDATE)},
     "key field value [field value ...]", "An older form of HSET that replies with OK.", "2.0.0",
     .prefetch = prefetch_pairs},
    {"hrandfield", hrandfield, -2, COMMAND_READONLY, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key [count [WITHVALUES]]", "Picks fields at random; a negative count allows repeats.",
     "6.2.0"},
    {"hscan", hscan, -3, COMMAND_READONLY, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key cursor [MATCH pattern] [COUNT count]", "Reads a hash a few fields at a time.", "2.8.0"},
    {"hset", hset, -4, FAST_GROWTH, {KEY_AT(1, KEY_RW | KEY_UPDATE)},
     "key field value [field value ...]", "Writes fields of a hash, and counts the new ones.",
     "2.0.0", .prefetch = prefetch_pairs},
    {"hsetnx", hsetnx, 4, FAST_GROWTH, {KEY_AT(1, KEY_RW | KEY_INSERT)},
     "key field value", "Writes a field unless the hash has it already.", "2.0.0",
     .prefetch = prefetch_pairs},
    {"hstrlen", hstrlen, 3, FAST_READ, {KEY_AT(1, KEY_RO)},
     "key field", "Measures a field's value in bytes.", "3.2.0", .prefetch = prefetch_fields},
    {"hvals", hvals, 2, COMMAND_READONLY, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key", "Lists a hash's values without their fields.", "2.0.0"},
};
/* clang-format on */

COMMAND_FAMILY(hash_commands, "hash", CATEGORY_HASH, rows);
