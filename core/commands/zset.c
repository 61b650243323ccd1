/* Sorted sets: the commands that add, look up, remove and pop members. */
#include <stdio.h>

#include "core/base/real.h"
#include "core/commands/families.h"
#include "core/commands/sample.h"
#include "core/commands/scan.h"
#include "core/commands/zset_key.h"
#include "core/types/zset_packed.h"

enum { COUNT_CHANGED = ZSET_INCREMENT << 1 };

static unsigned add_option(struct bytes word) {
    if (word.length == 4) return bytes_is(word, "incr") ? ZSET_INCREMENT : 0;
    if (word.length != 2) return 0;
    if (bytes_is(word, "nx")) return ZSET_ONLY_NEW;
    if (bytes_is(word, "xx")) return ZSET_ONLY_EXISTING;
    if (bytes_is(word, "gt")) return ZSET_ONLY_GREATER;
    if (bytes_is(word, "lt")) return ZSET_ONLY_LESS;
    return bytes_is(word, "ch") ? COUNT_CHANGED : 0;
}

/* The error for these options before `left` more arguments, if any. */
static const char *add_problem(unsigned options, size_t left) {
    unsigned exclusive = options & (ZSET_ONLY_NEW | ZSET_ONLY_GREATER | ZSET_ONLY_LESS);
    if (left == 0 || left % 2) return "syntax error";
    if (options & ZSET_ONLY_NEW && options & ZSET_ONLY_EXISTING)
        return "XX and NX options at the same time are not compatible";
    if (exclusive & (exclusive - 1))
        return "GT, LT, and/or NX options at the same time are not compatible";
    if (options & ZSET_INCREMENT && left > 2)
        return "INCR option supports a single increment-element pair";
    return NULL;
}

static void increment(struct key *key, struct zset_element element, unsigned options) {
    struct reply *reply = key->call->reply;
    enum zset_outcome outcome = zset_key_add(key, &element, options);
    if (outcome == ZSET_ADDED || outcome == ZSET_UPDATED) key_changed(key, EVENT_ZSET, "zincr");
    if (outcome == ZSET_NOT_A_NUMBER)
        reply_error(reply, "ERR resulting score is not a number (NaN)");
    else if (outcome == ZSET_DECLINED)
        reply_null(reply);
    else
        reply_double(reply, element.score);
}

static void add(struct call *call, unsigned options) {
    size_t first = 2;
    for (unsigned option; first < call->argc && (option = add_option(call->argv[first])); first++)
        options |= option;
    const char *problem = add_problem(options, call->argc - first);
    if (problem) {
        reply_error(call->reply, "ERR %s", problem);
        return;
    }
    /* One bad score refuses them all. Reading the later ones twice costs less than keeping them. */
    struct zset_element element = {call->argv[first + 1], 0};
    for (size_t end = call->argc; end > first; end -= 2)
        if (!call_double(call, call->argv[end - 2], &element.score)) return;
    struct key key;
    if (!key_write(&key, call, call->argv[1], TYPE_ZSET)) return;
    zset_key_expect(&key, (call->argc - first) / 2, options);
    if (options & ZSET_INCREMENT) {
        increment(&key, element, options);
        return;
    }

    int64_t added = 0, updated = 0;
    for (size_t i = first; i < call->argc; i += 2) {
        if (i > first) CHECK(real_parse(call->argv[i], &element.score));
        element.member = call->argv[i + 1];
        enum zset_outcome outcome = zset_key_add(&key, &element, options);
        added += outcome == ZSET_ADDED;
        updated += outcome == ZSET_UPDATED;
    }
    if (added + updated > 0) key_changed(&key, EVENT_ZSET, "zadd");
    reply_integer(call->reply, options & COUNT_CHANGED ? added + updated : added);
}

static void zadd(struct call *call) {
    add(call, 0);
}

static void zincrby(struct call *call) {
    add(call, ZSET_INCREMENT);
}

static void zrem(struct call *call) {
    struct key key;
    if (!key_write(&key, call, call->argv[1], TYPE_ZSET)) return;
    int64_t removed = 0;
    struct entry *entry = key.entry;
    for (size_t i = 2; entry && i < call->argc; i++)
        removed += zset_remove_member(&entry, call->argv[i]);
    if (removed > 0) {
        key_follow(&key, entry);
        key_changed(&key, EVENT_ZSET, "zrem");
        if (zset_count(entry) == 0) key_delete_emptied(&key);
    }
    reply_integer(call->reply, removed);
}

static void zcard(struct call *call) {
    struct key key;
    if (key_read(&key, call, call->argv[1], TYPE_ZSET))
        reply_integer(call->reply, (int64_t)zset_count(key.entry));
}

static void reply_score(const struct key *key, struct bytes member) {
    double score;
    if (zset_score(key->entry, member, &score))
        reply_double(key->call->reply, score);
    else
        reply_null(key->call->reply);
}

static void zscore(struct call *call) {
    struct key key;
    if (key_read(&key, call, call->argv[1], TYPE_ZSET)) reply_score(&key, call->argv[2]);
}

static void zmscore(struct call *call) {
    struct key key;
    if (!key_read(&key, call, call->argv[1], TYPE_ZSET)) return;
    reply_array(call->reply, call->argc - 2);
    for (size_t i = 2; i < call->argc; i++) reply_score(&key, call->argv[i]);
}

static void reply_rank(struct call *call, bool descending) {
    bool with_score = call->argc == 4;
    if (call->argc > 4) {
        call_arity_error(call);
        return;
    }
    if (with_score && !bytes_is(call->argv[3], "withscore")) {
        reply_syntax_error(call->reply);
        return;
    }
    struct key key;
    if (!key_read(&key, call, call->argv[1], TYPE_ZSET)) return;
    size_t rank;
    double score;
    if (!zset_rank(key.entry, call->argv[2], &rank, &score)) {
        (with_score ? reply_null_array : reply_null)(call->reply);
        return;
    }
    if (with_score) reply_array(call->reply, 2);
    reply_integer(call->reply, (int64_t)(descending ? zset_count(key.entry) - 1 - rank : rank));
    if (with_score) reply_double(call->reply, score);
}

static void zrank(struct call *call) {
    reply_rank(call, false);
}

static void zrevrank(struct call *call) {
    reply_rank(call, true);
}

static void pop(struct call *call, bool highest) {
    bool has_count = call->argc == 3;
    int64_t count = 1;
    if (call->argc > 3) {
        reply_syntax_error(call->reply);
        return;
    }
    if (has_count && !call_count(call, call->argv[2], &count)) return;
    struct key key;
    if (key_write(&key, call, call->argv[1], TYPE_ZSET))
        zset_key_pop(&key, highest, (size_t)count,
                     has_count ? ZSET_LIST_WITH_SCORES : ZSET_LIST_FLAT);
}

static void zpopmin(struct call *call) {
    pop(call, false);
}

static void zpopmax(struct call *call) {
    pop(call, true);
}

static const char *next_packed(const char *element) {
    return zset_packed_skip(element, 1);
}

static void write_sample(const struct population *population, struct reply *reply,
                         const void *chosen, bool with_score) {
    const char *cursor = chosen;
    struct zset_element element =
        population->table ? zset_item_element(chosen) : zset_packed_read(&cursor);
    reply_bulk(reply, element.member);
    if (with_score) reply_double(reply, element.score);
}

static void zrandmember(struct call *call) {
    struct sample_request request;
    struct key key;
    if (!sample_read_request(&request, call, "withscores") ||
        !key_read(&key, call, call->argv[1], TYPE_ZSET))
        return;
    struct population population = {.next = next_packed, .write = write_sample};
    if (key.entry && key.entry->form == FORM_OBJECT) {
        population.table = &((const struct zset *)entry_object(key.entry))->table;
        population.count = population.table->count;
    } else if (key.entry) {
        population.first = entry_value(key.entry);
        population.count = packed_read_number(&population.first);
    }
    sample_reply(&request, call, &population);
}

/* ZSCAN gives scores as strings in RESP3 too, and those of a large set with 17 digits. */
static void scan_element(struct scan *scan, struct zset_element element, bool is_large) {
    if (!scan_matches(scan, element.member)) return;
    char text[REAL_TEXT_MAX];
    size_t length = is_large ? (size_t)snprintf(text, sizeof text, "%.17g", element.score)
                             : real_format(text, element.score);
    reply_bulk(scan->call->reply, element.member);
    reply_bulk(scan->call->reply, (struct bytes){text, length});
    scan->written += 2;
}

static void scan_item(void *scan, void *item) {
    scan_element(scan, zset_item_element(item), true);
}

static void zscan(struct call *call) {
    struct scan scan;
    struct key key;
    if (!scan_read_cursor(&scan, call, call->argv[2]) ||
        !key_read(&key, call, call->argv[1], TYPE_ZSET) ||
        (key.entry && !scan_read_options(&scan, 3, false)))
        return;
    scan_begin(&scan);
    uint32_t next = 0;
    if (key.entry && key.entry->form == FORM_OBJECT) {
        const struct zset *zset = entry_object(key.entry);
        next = scan_table(&scan, &zset->table, (uint32_t)scan.cursor, scan_item);
    } else {
        struct zset_iterator iterator;
        zset_iterate(&iterator, key.entry);
        for (struct zset_element element; zset_next(&iterator, &element);)
            scan_element(&scan, element, false);
    }
    scan_finish(&scan, next);
}

#define READS KEY_AT(1, KEY_RO | KEY_ACCESS)
#define POPS (KEY_RW | KEY_ACCESS | KEY_DELETE)

/* clang-format off */
static const struct command rows[] = {
    {"zadd", zadd, -4, COMMAND_WRITE | COMMAND_DENYOOM | COMMAND_FAST,
     {KEY_AT(1, KEY_RW | KEY_UPDATE)},
     "key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]",
     "Adds members, or changes their scores.", "1.2.0", .prefetch = zset_prefetch_member},
    {"zcard", zcard, 2, COMMAND_READONLY | COMMAND_FAST, {KEY_AT(1, KEY_RO)},
     "key", "Counts the members.", "1.2.0"},
    {"zincrby", zincrby, 4, COMMAND_WRITE | COMMAND_DENYOOM | COMMAND_FAST,
     {KEY_AT(1, KEY_RW | KEY_ACCESS | KEY_UPDATE)},
     "key increment member", "Adds to a member's score, which starts at zero.", "1.2.0",
     .prefetch = zset_prefetch_member},
    {"zmscore", zmscore, -3, COMMAND_READONLY | COMMAND_FAST, {READS},
     "key member [member ...]", "Gives the scores of several members.", "6.2.0"},
    {"zpopmax", zpopmax, -2, COMMAND_WRITE | COMMAND_FAST, {KEY_AT(1, POPS)},
     "key [count]", "Takes the members with the highest scores.", "5.0.0"},
    {"zpopmin", zpopmin, -2, COMMAND_WRITE | COMMAND_FAST, {KEY_AT(1, POPS)},
     "key [count]", "Takes the members with the lowest scores.", "5.0.0"},
    {"zrandmember", zrandmember, -2, COMMAND_READONLY, {READS},
     "key [count [WITHSCORES]]", "Picks members at random.", "6.2.0"},
    {"zrank", zrank, -3, COMMAND_READONLY | COMMAND_FAST, {READS},
     "key member [WITHSCORE]", "Counts the members below a member.", "2.0.0",
     .prefetch = zset_prefetch_member},
    {"zrem", zrem, -3, COMMAND_WRITE | COMMAND_FAST, {KEY_AT(1, KEY_RW | KEY_DELETE)},
     "key member [member ...]", "Removes members.", "1.2.0", .prefetch = zset_prefetch_member},
    {"zrevrank", zrevrank, -3, COMMAND_READONLY | COMMAND_FAST, {READS},
     "key member [WITHSCORE]", "Counts the members above a member.", "2.0.0",
     .prefetch = zset_prefetch_member},
    {"zscan", zscan, -3, COMMAND_READONLY, {READS},
     "key cursor [MATCH pattern] [COUNT count]",
     "Lists members and their scores, a few in each call.", "2.8.0"},
    {"zscore", zscore, 3, COMMAND_READONLY | COMMAND_FAST, {READS},
     "key member", "Gives a member's score.", "1.2.0", .prefetch = zset_prefetch_member},
};
/* clang-format on */

COMMAND_FAMILY(zset_commands, "sorted-set", CATEGORY_SORTEDSET, rows);
