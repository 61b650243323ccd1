/* The list commands that do not block. */
#include "core/commands/families.h"
#include "core/commands/list_key.h"

static void push(struct call *call, enum list_end end, bool creates) {
    struct key key;
    if (!key_write(&key, call, call->argv[1], TYPE_LIST)) return;
    if (!key.entry && !creates) {
        reply_integer(call->reply, 0);
        return;
    }
    for (size_t i = 2; i < call->argc; i++)
        if (!list_accept_element(call, call->argv[i])) return;
    for (size_t i = 2; i < call->argc; i++)
        list_key_push(&key, end, list_element_of(call->argv[i]));
    key_changed(&key, EVENT_LIST, end == LIST_HEAD ? "lpush" : "rpush");
    reply_integer(call->reply, (int64_t)list_count(key.entry));
}

static void lpush(struct call *call) {
    push(call, LIST_HEAD, true);
}

static void rpush(struct call *call) {
    push(call, LIST_TAIL, true);
}

static void lpushx(struct call *call) {
    push(call, LIST_HEAD, false);
}

static void rpushx(struct call *call) {
    push(call, LIST_TAIL, false);
}

static void pop(struct call *call, enum list_end end) {
    if (call->argc > 3) {
        call_arity_error(call);
        return;
    }
    bool has_count = call->argc == 3;
    int64_t count = 1;
    if (has_count && !call_count(call, call->argv[2], &count)) return;
    struct key key;
    if (!key_write(&key, call, call->argv[1], TYPE_LIST)) return;
    if (!key.entry)
        (has_count ? reply_null_array : reply_null)(call->reply);
    else if (has_count)
        list_pop_many(&key, end, (size_t)count);
    else
        list_pop_one(&key, end);
}

static void lpop(struct call *call) {
    pop(call, LIST_HEAD);
}

static void rpop(struct call *call) {
    pop(call, LIST_TAIL);
}

static struct bytes end_name(enum list_end end) {
    return end == LIST_HEAD ? BYTES("LEFT") : BYTES("RIGHT");
}

/* A form that blocks has its timeout last. */
static void move(struct call *call, enum list_end from, enum list_end to) {
    bool blocks = call->command->flags & COMMAND_BLOCKING;
    struct block_request request = {&call->argv[1], 1, TYPE_LIST};
    if (blocks && !call_deadline(call, call->argv[call->argc - 1], &request.deadline)) return;
    struct key source, target;
    if (!key_write(&source, call, call->argv[1], TYPE_LIST)) return;
    if (!source.entry) {
        if (!blocks || !call_block(call, &request)) reply_null(call->reply);
    } else if (key_write(&target, call, call->argv[2], TYPE_LIST)) {
        list_move(&source, from, &target, to);
        if (blocks)
            CALL_EFFECT(call, BYTES("LMOVE"), source.name, target.name, end_name(from),
                        end_name(to));
    }
}

/* These two serve the blocking forms as well. */
static void lmove(struct call *call) {
    enum list_end from, to;
    if (list_read_end(call, call->argv[3], &from) && list_read_end(call, call->argv[4], &to))
        move(call, from, to);
}

static void rpoplpush(struct call *call) {
    move(call, LIST_TAIL, LIST_HEAD);
}

static size_t length_of(const struct key *key) {
    return key->entry ? list_count(key->entry) : 0;
}

static void llen(struct call *call) {
    struct key key;
    if (key_read(&key, call, call->argv[1], TYPE_LIST))
        reply_integer(call->reply, (int64_t)length_of(&key));
}

/* Makes a negative index count from the tail. Returns whether the list has that element. */
static bool resolve_index(const struct key *key, int64_t *index) {
    int64_t length = (int64_t)length_of(key);
    if (*index < 0) *index += length;
    return *index >= 0 && *index < length;
}

static void lindex(struct call *call) {
    struct key key;
    int64_t index = 0;
    if (!key_read(&key, call, call->argv[1], TYPE_LIST)) return;
    if (key.entry && !call_integer(call, call->argv[2], &index)) return;
    if (resolve_index(&key, &index))
        list_reply_elements(&key, LIST_HEAD, (size_t)index, 1);
    else
        reply_null(call->reply);
}

static void lset(struct call *call) {
    struct key key;
    int64_t index;
    if (!key_write(&key, call, call->argv[1], TYPE_LIST)) return;
    if (!key.entry) {
        reply_error(call->reply, "ERR no such key");
        return;
    }
    if (!call_integer(call, call->argv[2], &index) || !list_accept_element(call, call->argv[3]))
        return;
    if (!resolve_index(&key, &index)) {
        reply_error(call->reply, "ERR index out of range");
        return;
    }
    list_set(list_key_begin_edit(&key), (size_t)index, list_element_of(call->argv[3]),
             call->config);
    list_key_finish_edit(&key);
    key_changed(&key, EVENT_LIST, "lset");
    reply_ok(call->reply);
}

struct range {
    size_t start, count;
};

/* For `key start stop`: opens the key and fits the range to its list. */
static bool open_range(struct call *call, enum key_intent intent, struct key *key,
                       struct range *range) {
    int64_t start, stop;
    if (!call_integer(call, call->argv[2], &start) || !call_integer(call, call->argv[3], &stop))
        return false;
    key_open(key, call, call->argv[1], intent);
    if (!key_expect(key, TYPE_LIST)) return false;
    if (!resolve_index(key, &start) && start < 0) start = 0;
    if (!resolve_index(key, &stop) && stop >= 0) stop = (int64_t)length_of(key) - 1;
    *range = (struct range){(size_t)start, start <= stop ? (size_t)(stop - start + 1) : 0};
    return true;
}

static void lrange(struct call *call) {
    struct key key;
    struct range range;
    if (!open_range(call, KEY_FOR_READ, &key, &range)) return;
    reply_array(call->reply, range.count);
    list_reply_elements(&key, LIST_HEAD, range.start, range.count);
}

static void ltrim(struct call *call) {
    struct key key;
    struct range range;
    if (!open_range(call, KEY_FOR_WRITE, &key, &range)) return;
    if (key.entry) {
        if (range.count > 0) {
            list_key_drop(&key, LIST_HEAD, range.start);
            list_key_drop(&key, LIST_TAIL, list_count(key.entry) - range.count);
        }
        key_changed(&key, EVENT_LIST, "ltrim");
        if (range.count == 0) key_delete_emptied(&key);
    }
    reply_ok(call->reply);
}

/* A walk over the places where an element occurs. */
struct search {
    struct list_iterator iterator;
    struct list_element wanted;
    size_t examined, limit;
};

static void search_begin(struct search *search, const struct key *key, enum list_end from,
                         struct bytes wanted, size_t limit) {
    list_iterate(&search->iterator, key->entry, from, 0);
    search->wanted = list_element_of(wanted);
    search->examined = 0;
    search->limit = limit;
}

/* After a success, the match is the last of the elements examined. */
static bool search_next(struct search *search) {
    struct list_element element;
    while (search->examined < search->limit && list_next_element(&search->iterator, &element)) {
        search->examined++;
        if (list_element_equal(element, search->wanted)) return true;
    }
    return false;
}

static void linsert(struct call *call) {
    bool is_before = bytes_is(call->argv[2], "before");
    if (!is_before && !bytes_is(call->argv[2], "after")) {
        reply_syntax_error(call->reply);
        return;
    }
    struct key key;
    if (!key_write(&key, call, call->argv[1], TYPE_LIST)) return;
    if (!key.entry) {
        reply_integer(call->reply, 0);
        return;
    }
    if (!list_accept_element(call, call->argv[4])) return;
    struct search search;
    search_begin(&search, &key, LIST_HEAD, call->argv[3], SIZE_MAX);
    bool found = search_next(&search);
    list_iterator_close(&search.iterator);
    if (found) {
        list_insert(list_key_begin_edit(&key), search.examined - is_before,
                    list_element_of(call->argv[4]), call->config);
        list_key_finish_edit(&key);
        key_changed(&key, EVENT_LIST, "linsert");
    }
    reply_integer(call->reply, found ? (int64_t)list_count(key.entry) : -1);
}

/* A count or rank whose sign tells the end from which to look. */
static size_t magnitude(int64_t number) {
    return number < 0 ? 0 - (size_t)number : (size_t)number;
}

static size_t unlimited_if_zero(size_t limit) {
    return limit == 0 ? SIZE_MAX : limit;
}

static void lrem(struct call *call) {
    struct key key;
    int64_t count;
    if (!call_integer(call, call->argv[2], &count) ||
        !key_write(&key, call, call->argv[1], TYPE_LIST))
        return;
    size_t removed = 0;
    if (key.entry) {
        removed = list_remove(list_key_begin_edit(&key), count < 0 ? LIST_TAIL : LIST_HEAD,
                              list_element_of(call->argv[3]), unlimited_if_zero(magnitude(count)),
                              call->config);
        list_key_finish_edit(&key);
        if (removed > 0) key_changed(&key, EVENT_LIST, "lrem");
        if (list_count(key.entry) == 0) key_delete_emptied(&key);
    }
    reply_integer(call->reply, (int64_t)removed);
}

struct lpos_options {
    int64_t rank, maxlen;
    int64_t count; /* negative without COUNT */
};

static bool read_lpos_option(struct call *call, size_t index, struct lpos_options *options) {
    if (index + 1 < call->argc) {
        struct bytes name = call->argv[index], value = call->argv[index + 1];
        if (bytes_is(name, "count"))
            return call_integer_between(call, value, 0, INT64_MAX, "ERR COUNT can't be negative",
                                        &options->count);
        if (bytes_is(name, "maxlen"))
            return call_integer_between(call, value, 0, INT64_MAX, "ERR MAXLEN can't be negative",
                                        &options->maxlen);
        if (bytes_is(name, "rank")) {
            if (!call_integer_between(call, value, -INT64_MAX, INT64_MAX, NULL, &options->rank))
                return false;
            if (options->rank == 0)
                reply_error(call->reply,
                            "ERR RANK can't be zero: use 1 to start from the first match, 2 from "
                            "the second ... or use negative to start from the end of the list");
            return options->rank != 0;
        }
    }
    reply_syntax_error(call->reply);
    return false;
}

/* Replies with each position, and returns how many there are. */
static size_t reply_positions(const struct key *key, struct bytes wanted,
                              struct lpos_options options) {
    enum list_end from = options.rank < 0 ? LIST_TAIL : LIST_HEAD;
    size_t most = options.count < 0 ? 1 : unlimited_if_zero((size_t)options.count), written = 0;
    struct search search;
    search_begin(&search, key, from, wanted, unlimited_if_zero((size_t)options.maxlen));
    for (size_t rank = 1; written < most && search_next(&search); rank++) {
        if (rank < magnitude(options.rank)) continue;
        size_t index = from == LIST_HEAD ? search.examined - 1 : length_of(key) - search.examined;
        reply_integer(key->call->reply, (int64_t)index);
        written++;
    }
    list_iterator_close(&search.iterator);
    return written;
}

static void lpos(struct call *call) {
    struct lpos_options options = {.rank = 1, .count = -1};
    for (size_t i = 3; i < call->argc; i += 2)
        if (!read_lpos_option(call, i, &options)) return;
    struct key key;
    if (!key_read(&key, call, call->argv[1], TYPE_LIST)) return;
    size_t mark = reply_mark(call->reply);
    size_t written = key.entry ? reply_positions(&key, call->argv[2], options) : 0;
    if (options.count >= 0)
        reply_insert(call->reply, mark, reply_array, written);
    else if (written == 0)
        reply_null(call->reply);
}

static void prefetch_head(const void *object, const struct bytes *argv, size_t argc, unsigned stage,
                          struct wishes *wishes) {
    (void)argv, (void)argc;
    list_prefetch(object, LIST_HEAD, stage, wishes);
}

static void prefetch_tail(const void *object, const struct bytes *argv, size_t argc, unsigned stage,
                          struct wishes *wishes) {
    (void)argv, (void)argc;
    list_prefetch(object, LIST_TAIL, stage, wishes);
}

static void prefetch_ends(const void *object, const struct bytes *argv, size_t argc, unsigned stage,
                          struct wishes *wishes) {
    prefetch_head(object, argv, argc, stage, wishes);
    prefetch_tail(object, argv, argc, stage, wishes);
}

enum {
    GROWS = COMMAND_WRITE | COMMAND_DENYOOM,
    READ = KEY_RO | KEY_ACCESS,
    PUSHED = KEY_RW | KEY_INSERT,
    POPPED = KEY_RW | KEY_ACCESS | KEY_DELETE,
};

/* clang-format off */
static const struct command rows[] = {
    {"lpush", lpush, -3, GROWS | COMMAND_FAST, {KEY_AT(1, PUSHED)}, "key element [element ...]",
     "Adds elements at the head of a list, creating it if need be.", "1.0.0",
     .prefetch = prefetch_head},
    {"rpush", rpush, -3, GROWS | COMMAND_FAST, {KEY_AT(1, PUSHED)}, "key element [element ...]",
     "Adds elements at the tail of a list, creating it if need be.", "1.0.0",
     .prefetch = prefetch_tail},
    {"lpushx", lpushx, -3, GROWS | COMMAND_FAST, {KEY_AT(1, PUSHED)}, "key element [element ...]",
     "Adds elements at the head of a list that exists.", "2.2.0", .prefetch = prefetch_head},
    {"rpushx", rpushx, -3, GROWS | COMMAND_FAST, {KEY_AT(1, PUSHED)}, "key element [element ...]",
     "Adds elements at the tail of a list that exists.", "2.2.0", .prefetch = prefetch_tail},
    {"lpop", lpop, -2, COMMAND_WRITE | COMMAND_FAST, {KEY_AT(1, POPPED)}, "key [count]",
     "Takes elements from the head of a list.", "1.0.0", .prefetch = prefetch_head},
    {"rpop", rpop, -2, COMMAND_WRITE | COMMAND_FAST, {KEY_AT(1, POPPED)}, "key [count]",
     "Takes elements from the tail of a list.", "1.0.0", .prefetch = prefetch_tail},
    {"blmove", lmove, 6, GROWS | COMMAND_BLOCKING, {KEY_AT(1, POPPED), KEY_AT(2, PUSHED)},
     "source destination LEFT|RIGHT LEFT|RIGHT timeout",
     "Like LMOVE, but waits while the source is empty.", "6.2.0"},
    {"brpoplpush", rpoplpush, 4, GROWS | COMMAND_BLOCKING, {KEY_AT(1, POPPED), KEY_AT(2, PUSHED)},
     "source destination timeout", "Like RPOPLPUSH, but waits while the source is empty.", "2.2.0"},
    {"lmove", lmove, 5, GROWS, {KEY_AT(1, POPPED), KEY_AT(2, PUSHED)},
     "source destination LEFT|RIGHT LEFT|RIGHT",
     "Moves an element from an end of one list to an end of another.", "6.2.0",
     .prefetch = prefetch_ends},
    {"rpoplpush", rpoplpush, 3, GROWS, {KEY_AT(1, POPPED), KEY_AT(2, PUSHED)}, "source destination",
     "Moves an element from the tail of one list to the head of another.", "1.2.0",
     .prefetch = prefetch_ends},
    {"llen", llen, 2, COMMAND_READONLY | COMMAND_FAST, {KEY_AT(1, KEY_RO)}, "key",
     "Counts the elements of a list.", "1.0.0"},
    {"lindex", lindex, 3, COMMAND_READONLY, {KEY_AT(1, READ)}, "key index",
     "Gives the element at one position of a list.", "1.0.0"},
    {"lrange", lrange, 4, COMMAND_READONLY, {KEY_AT(1, READ)}, "key start stop",
     "Gives the elements between two positions of a list.", "1.0.0"},
    {"lpos", lpos, -3, COMMAND_READONLY, {KEY_AT(1, READ)},
     "key element [RANK rank] [COUNT num-matches] [MAXLEN len]",
     "Finds the positions at which a list has an element.", "6.0.6"},
    {"lset", lset, 4, GROWS, {KEY_AT(1, KEY_RW | KEY_UPDATE)}, "key index element",
     "Replaces the element at one position of a list.", "1.0.0"},
    {"linsert", linsert, 5, GROWS, {KEY_AT(1, PUSHED)}, "key BEFORE|AFTER pivot element",
     "Adds an element to a list, next to the first occurrence of another.", "2.2.0"},
    {"lrem", lrem, 4, COMMAND_WRITE, {KEY_AT(1, KEY_RW | KEY_DELETE)}, "key count element",
     "Deletes occurrences of an element from a list.", "1.0.0"},
    {"ltrim", ltrim, 4, COMMAND_WRITE, {KEY_AT(1, KEY_RW | KEY_DELETE)}, "key start stop",
     "Keeps only the elements between two positions of a list.", "1.0.0"},
};
/* clang-format on */

COMMAND_FAMILY(list_commands, "list", CATEGORY_LIST, rows);
