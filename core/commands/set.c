/* The commands on sets. */
#include <stdlib.h>

#include "core/base/memory.h"
#include "core/commands/effects.h"
#include "core/commands/families.h"
#include "core/commands/key.h"
#include "core/commands/sample.h"
#include "core/commands/scan.h"
#include "core/types/set_algebra.h"

static size_t count_members(const struct key *key) {
    return key->entry ? set_count(key->entry) : 0;
}

static bool has_member(const struct key *key, struct bytes member) {
    return key->entry && set_contains(key->entry, member);
}

/* Returns how many are new. */
static size_t add_members(struct key *key, const struct bytes *members, size_t count) {
    const struct config *config = key->call->config;
    if (!key->entry) key_store(key, TYPE_SET, FORM_INTEGERS, 0, ENTRY_NO_DEADLINE);
    struct entry *set = key->entry;
    set_expect(&set, count, config);
    size_t added = 0;
    for (size_t i = 0; i < count; i++) added += set_add(&set, members[i], config);
    key_follow(key, set);
    if (added) key_changed(key, EVENT_SET, "sadd");
    return added;
}

static void report_removal(struct key *key, struct entry *set, const char *event) {
    key_follow(key, set);
    key_changed(key, EVENT_SET, event);
    if (!set_count(set)) key_delete_emptied(key);
}

/* Returns how many were there. */
static size_t remove_members(struct key *key, const struct bytes *members, size_t count) {
    struct entry *set = key->entry;
    size_t removed = 0;
    for (size_t i = 0; set && i < count; i++) removed += set_remove(&set, members[i]);
    if (removed) report_removal(key, set, "srem");
    return removed;
}

static void reply_members(struct reply *reply, const struct entry *set) {
    reply_set(reply, set ? set_count(set) : 0);
    if (!set) return;
    struct set_iterator iterator = set_iterate(set);
    for (struct bytes member; set_next(&iterator, &member);) reply_bulk(reply, member);
}

static void sadd(struct call *call) {
    struct key key;
    if (!key_write(&key, call, call->argv[1], TYPE_SET)) return;
    reply_integer(call->reply, (int64_t)add_members(&key, call->argv + 2, call->argc - 2));
}

static void srem(struct call *call) {
    struct key key;
    if (!key_write(&key, call, call->argv[1], TYPE_SET)) return;
    reply_integer(call->reply, (int64_t)remove_members(&key, call->argv + 2, call->argc - 2));
}

static void smove(struct call *call) {
    struct key source;
    struct key target;
    key_open(&source, call, call->argv[1], KEY_FOR_WRITE);
    key_open(&target, call, call->argv[2], KEY_FOR_WRITE);
    if (source.entry && !(key_expect(&source, TYPE_SET) && key_expect(&target, TYPE_SET))) return;
    const struct bytes *member = &call->argv[3];
    if (key_is_same(&source, &target)) {
        reply_integer(call->reply, has_member(&source, *member));
        return;
    }
    bool was_there = remove_members(&source, member, 1) > 0;
    if (was_there) add_members(&target, member, 1);
    reply_integer(call->reply, was_there);
}

static void scard(struct call *call) {
    struct key key;
    if (!key_read(&key, call, call->argv[1], TYPE_SET)) return;
    reply_integer(call->reply, (int64_t)count_members(&key));
}

static void sismember(struct call *call) {
    struct key key;
    if (!key_read(&key, call, call->argv[1], TYPE_SET)) return;
    reply_integer(call->reply, has_member(&key, call->argv[2]));
}

static void smismember(struct call *call) {
    struct key key;
    if (!key_read(&key, call, call->argv[1], TYPE_SET)) return;
    reply_array(call->reply, call->argc - 2);
    for (size_t i = 2; i < call->argc; i++)
        reply_integer(call->reply, has_member(&key, call->argv[i]));
}

static void smembers(struct call *call) {
    struct key key;
    if (key_read(&key, call, call->argv[1], TYPE_SET)) reply_members(call->reply, key.entry);
}

static struct bytes member_at(const struct population *members, const void *element,
                              char digits[INTEGER_TEXT_MAX]) {
    if (!members->width) return record_name(element);
    return (struct bytes){digits, integer_format(digits, integers_read(element, members->width))};
}

static const char *next_member(const char *record) {
    return record_end(record, TYPE_SET);
}

static void write_member(const struct population *members, struct reply *reply, const void *element,
                         bool with_value) {
    (void)with_value;
    char digits[INTEGER_TEXT_MAX];
    reply_bulk(reply, member_at(members, element, digits));
}

static struct population population_of(const struct entry *set) {
    struct population members = {.next = next_member, .write = write_member};
    if (!set) return members;
    members.count = set_count(set);
    members.table = records_table(set);
    if (set->form == FORM_INLINE) members.first = records_iterate(set).next;
    if (set->form == FORM_INTEGERS) {
        struct integers integers = integers_of(set);
        members.first = integers.data;
        members.width = integers.width;
    }
    return members;
}

static void srandmember(struct call *call) {
    struct sample_request request;
    struct key key;
    if (!sample_read_request(&request, call, NULL) ||
        !key_read(&key, call, call->argv[1], TYPE_SET))
        return;
    struct population members = population_of(key.entry);
    sample_reply(&request, call, &members);
}

/* Removes and writes `count` random members. The set has at least so many. */
static void pop_members(struct key *key, size_t count) {
    struct entry *set = key->entry;
    struct effect_series removals;
    effect_series_begin(&removals, key->call, BYTES("SREM"), key->name);
    for (size_t i = 0; i < count; i++) {
        struct population members = population_of(set);
        char digits[INTEGER_TEXT_MAX];
        struct bytes member = member_at(&members, sample_one(&members, key->call->random), digits);
        reply_bulk(key->call->reply, member);
        effect_series_add(&removals, &member, 1);
        set_remove(&set, member);
    }
    effect_series_end(&removals);
    if (count) report_removal(key, set, "spop");
}

static void spop(struct call *call) {
    if (call->argc > 3) {
        reply_syntax_error(call->reply);
        return;
    }
    bool has_count = call->argc == 3;
    int64_t count = 1;
    if (has_count && !call_count(call, call->argv[2], &count)) return;
    struct key key;
    if (!key_write(&key, call, call->argv[1], TYPE_SET)) return;
    if (!key.entry) {
        if (has_count)
            reply_set(call->reply, 0);
        else
            reply_null(call->reply);
    } else if (has_count && (size_t)count >= set_count(key.entry)) {
        reply_members(call->reply, key.entry);
        key_changed(&key, EVENT_SET, "spop");
        key_delete_emptied(&key);
        CALL_EFFECT(call, BYTES("DEL"), key.name);
    } else {
        if (has_count) reply_set(call->reply, (size_t)count);
        pop_members(&key, (size_t)count);
    }
}

static void scan_member(struct scan *scan, struct bytes member) {
    if (!scan_matches(scan, member)) return;
    reply_bulk(scan->call->reply, member);
    scan->written++;
}

static void scan_record(void *scan, void *record) {
    scan_member(scan, record_name(record));
}

static uint32_t scan_members(struct scan *scan, const struct entry *set) {
    const struct table *table = records_table(set);
    if (table) return scan_table(scan, table, (uint32_t)scan->cursor, scan_record);
    struct set_iterator iterator = set_iterate(set);
    for (struct bytes member; set_next(&iterator, &member);) scan_member(scan, member);
    return 0;
}

static void sscan(struct call *call) {
    struct scan scan;
    struct key key;
    if (!scan_read_cursor(&scan, call, call->argv[2]) ||
        !key_read(&key, call, call->argv[1], TYPE_SET) ||
        (key.entry && !scan_read_options(&scan, 3, false)))
        return;
    scan_begin(&scan);
    scan_finish(&scan, key.entry ? scan_members(&scan, key.entry) : 0);
}

/* The sets that `count` arguments name, to be released with free(). NULL after an error reply. */
static const struct entry **open_operands(struct call *call, size_t first, size_t count) {
    const struct entry **sets =
        memory_reallocate_uncounted(NULL, count * sizeof(const struct entry *));
    for (size_t i = 0; i < count; i++) {
        struct key key;
        if (!key_read(&key, call, call->argv[first + i], TYPE_SET)) {
            free(sets);
            return NULL;
        }
        sets[i] = key.entry;
    }
    return sets;
}

static void write_bulk(void *reply, struct bytes member) {
    reply_bulk(reply, member);
}

static void sinter(struct call *call) {
    const struct entry **sets = open_operands(call, 1, call->argc - 1);
    if (!sets) return;
    size_t mark = reply_mark(call->reply);
    size_t found = set_intersect(sets, call->argc - 1, SIZE_MAX, write_bulk, call->reply);
    reply_insert(call->reply, mark, reply_set, found);
    free(sets);
}

static void sintercard(struct call *call) {
    int64_t count;
    if (!call_integer_between(call, call->argv[1], 1, INT64_MAX,
                              "ERR numkeys should be greater than 0", &count))
        return;
    if ((size_t)count > call->argc - 2) {
        reply_error(call->reply, "ERR Number of keys can't be greater than number of args");
        return;
    }
    int64_t limit = 0;
    for (size_t i = 2 + (size_t)count; i < call->argc; i += 2) {
        if (!bytes_is(call->argv[i], "limit") || i + 1 == call->argc) {
            reply_syntax_error(call->reply);
            return;
        }
        if (!call_integer_between(call, call->argv[i + 1], 0, INT64_MAX,
                                  "ERR LIMIT can't be negative", &limit))
            return;
    }
    const struct entry **sets = open_operands(call, 2, (size_t)count);
    if (!sets) return;
    size_t found = set_intersect(sets, (size_t)count, limit ? (size_t)limit : SIZE_MAX, NULL, NULL);
    reply_integer(call->reply, (int64_t)found);
    free(sets);
}

/* The result for the keys from argv[first] on; NULL after an error reply. */
static struct entry *combine(struct call *call, size_t first, set_operation *operation) {
    const struct entry **sets = open_operands(call, first, call->argc - first);
    if (!sets) return NULL;
    struct entry *result = operation(sets, call->argc - first, call->config);
    free(sets);
    return result;
}

static void combine_and_reply(struct call *call, set_operation *operation) {
    struct entry *result = combine(call, 1, operation);
    if (!result) return;
    reply_members(call->reply, result);
    set_free(result);
}

static void combine_and_store(struct call *call, set_operation *operation, const char *event) {
    struct entry *result = combine(call, 2, operation);
    if (!result) return;
    struct key key;
    key_open(&key, call, call->argv[1], KEY_FOR_REPLACEMENT);
    size_t count = set_count(result);
    if (count) {
        /* The value's bytes are the set, or the pointer to it, so they carry it over either way. */
        struct bytes value = entry_bytes(result);
        memcpy(key_store(&key, TYPE_SET, result->form, value.length, ENTRY_NO_DEADLINE), value.data,
               value.length);
        memory_free(result);
        key_changed(&key, EVENT_SET, event);
    } else {
        set_free(result);
        if (key.entry) key_delete_and_report(&key);
    }
    reply_integer(call->reply, (int64_t)count);
}

static void sunion(struct call *call) {
    combine_and_reply(call, set_union);
}

static void sdiff(struct call *call) {
    combine_and_reply(call, set_difference);
}

static void sinterstore(struct call *call) {
    combine_and_store(call, set_intersection, "sinterstore");
}

static void sunionstore(struct call *call) {
    combine_and_store(call, set_union, "sunionstore");
}

static void sdiffstore(struct call *call) {
    combine_and_store(call, set_difference, "sdiffstore");
}

static void prefetch_members(const void *object, const struct bytes *argv, size_t argc,
                             unsigned stage, struct wishes *wishes) {
    records_prefetch(object, argv + 2, argc - 2, 1, stage, wishes);
}

#define OPERANDS_FROM(first) KEYS_FROM(first, -1, 1, KEY_RO | KEY_ACCESS)

/* clang-format off */
static const struct command rows[] = {
    {"sadd", sadd, -3, COMMAND_WRITE | COMMAND_DENYOOM | COMMAND_FAST,
     {KEY_AT(1, KEY_RW | KEY_INSERT)},
     "key member [member ...]", "Puts members in a set, and counts the new ones.", "1.0.0",
     .prefetch = prefetch_members},
    {"scard", scard, 2, COMMAND_READONLY | COMMAND_FAST, {KEY_AT(1, KEY_RO)},
     "key", "Counts a set's members.", "1.0.0"},
    {"sdiff", sdiff, -2, COMMAND_READONLY, {OPERANDS_FROM(1)},
     "key [key ...]", "Lists the members of the first set that no other has.", "1.0.0"},
    {"sdiffstore", sdiffstore, -3, COMMAND_WRITE | COMMAND_DENYOOM,
     {KEY_AT(1, KEY_OW | KEY_UPDATE), OPERANDS_FROM(2)},
     "destination key [key ...]", "Replaces a key with the result of SDIFF.", "1.0.0"},
    {"sinter", sinter, -2, COMMAND_READONLY, {OPERANDS_FROM(1)},
     "key [key ...]", "Lists the members that all the sets have.", "1.0.0"},
    {"sintercard", sintercard, -3, COMMAND_READONLY, {KEYS_COUNTED_AT(1, KEY_RO | KEY_ACCESS)},
     "numkeys key [key ...] [LIMIT limit]", "Counts the members that all the sets have.", "7.0.0"},
    {"sinterstore", sinterstore, -3, COMMAND_WRITE | COMMAND_DENYOOM,
     {KEY_AT(1, KEY_RW | KEY_UPDATE), OPERANDS_FROM(2)},
     "destination key [key ...]", "Replaces a key with the result of SINTER.", "1.0.0"},
    {"sismember", sismember, 3, COMMAND_READONLY | COMMAND_FAST, {KEY_AT(1, KEY_RO)},
     "key member", "Tells whether a set has a member.", "1.0.0", .prefetch = prefetch_members},
    {"smembers", smembers, 2, COMMAND_READONLY, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key", "Reads a whole set.", "1.0.0"},
    {"smismember", smismember, -3, COMMAND_READONLY | COMMAND_FAST,
     {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key member [member ...]", "Tells, for each member, whether a set has it.", "6.2.0",
     .prefetch = prefetch_members},
    {"smove", smove, 4, COMMAND_WRITE | COMMAND_FAST,
     {KEY_AT(1, KEY_RW | KEY_ACCESS | KEY_DELETE), KEY_AT(2, KEY_RW | KEY_INSERT)},
     "source destination member", "Takes a member out of one set and puts it in another.", "1.0.0"},
    {"spop", spop, -2, COMMAND_WRITE | COMMAND_FAST, {KEY_AT(1, KEY_RW | KEY_ACCESS | KEY_DELETE)},
     "key [count]", "Takes random members out of a set.", "1.0.0"},
    {"srandmember", srandmember, -2, COMMAND_READONLY, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key [count]", "Picks members at random; a negative count allows repeats.", "1.0.0"},
    {"srem", srem, -3, COMMAND_WRITE | COMMAND_FAST, {KEY_AT(1, KEY_RW | KEY_DELETE)},
     "key member [member ...]", "Removes members from a set, and the key with the last of them.",
     "1.0.0", .prefetch = prefetch_members},
    {"sscan", sscan, -3, COMMAND_READONLY, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key cursor [MATCH pattern] [COUNT count]", "Reads a set a few members at a time.", "2.8.0"},
    {"sunion", sunion, -2, COMMAND_READONLY, {OPERANDS_FROM(1)},
     "key [key ...]", "Lists the members that any of the sets has.", "1.0.0"},
    {"sunionstore", sunionstore, -3, COMMAND_WRITE | COMMAND_DENYOOM,
     {KEY_AT(1, KEY_OW | KEY_UPDATE), OPERANDS_FROM(2)},
     "destination key [key ...]", "Replaces a key with the result of SUNION.", "1.0.0"},
};
/* clang-format on */

COMMAND_FAMILY(set_commands, "set", CATEGORY_SET, rows);
