/* SORT and SORT_RO. */
#include <errno.h>
#include <math.h>
#include <stdlib.h>

#include "core/acl/acl.h"
#include "core/base/arena.h"
#include "core/commands/effects.h"
#include "core/commands/families.h"
#include "core/commands/list_key.h"
#include "core/types/hash.h"
#include "core/types/set.h"
#include "core/types/string.h"
#include "core/types/zset.h"

/* Redis reads patterns, numbers and text to collate as C strings. */
static struct bytes before_nul(struct bytes text) {
    return (struct bytes){text.data, strnlen(text.data, text.length)};
}

/* What follows BY or GET: "prefix*suffix", "prefix*suffix->field", "#", or a constant. */
struct pattern {
    bool is_element, names_keys;
    struct bytes prefix, suffix;
    struct bytes field; /* empty if the keys are strings */
};

static struct pattern read_pattern(struct bytes text) {
    struct bytes searched = before_nul(text);
    const char *star = memchr(searched.data, '*', searched.length);
    if (!star) return (struct pattern){.is_element = bytes_equal(searched, BYTES("#"))};
    const char *end = text.data + text.length, *searched_end = searched.data + searched.length;
    const char *arrow = memmem(star, (size_t)(searched_end - star), "->", 2);
    bool has_field = arrow && arrow + 2 < searched_end;
    return (struct pattern){
        .names_keys = true,
        .prefix = {text.data, (size_t)(star - text.data)},
        .suffix = {star + 1, (size_t)((has_field ? arrow : end) - star - 1)},
        .field = has_field ? (struct bytes){arrow + 2, (size_t)(end - arrow - 2)} : BYTES(""),
    };
}

enum option {
    OPTION_ASC,
    OPTION_DESC,
    OPTION_ALPHA,
    OPTION_LIMIT,
    OPTION_BY,
    OPTION_GET,
    OPTION_STORE,
    OPTION_INVALID
};

static const struct {
    const char *name;
    size_t words;
} options[] = {{"asc", 1}, {"desc", 1}, {"alpha", 1}, {"limit", 3},
               {"by", 2},  {"get", 2},  {"store", 2}, {NULL, 1}};

/* The option at `index`. Routing and the handler both use this, so they see the same keys. */
static enum option option_at(const struct bytes *argv, size_t argc, size_t index) {
    enum option option = OPTION_ASC;
    while (option < OPTION_INVALID && !bytes_is(argv[index], options[option].name)) option++;
    return index + options[option].words <= argc ? option : OPTION_INVALID;
}

struct item {
    struct bytes element;
    union {
        double score;
        struct bytes text; /* `data` is NULL if BY found nothing */
    };
    size_t place; /* in the source */
};

struct sort {
    struct call *call;
    bool descending, alpha, keeps_order;
    int64_t offset, limit;
    struct pattern by;
    struct buffer gets; /* of struct pattern */
    const struct bytes *destination;

    struct buffer items; /* of struct item */
    size_t first, count; /* those that LIMIT selects */
    struct arena texts;
    struct buffer scratch;
};

/* The keys that a pattern names could be in any slot, and the user may have no right to them. */
static bool allows_pattern(struct call *call, const char *option) {
    if (call->config->cluster_enabled)
        reply_error(call->reply, "ERR %s option of SORT denied in Cluster mode.", option);
    else if (!acl_reads_all_keys(call))
        reply_error(call->reply,
                    "ERR %s option of SORT denied due to insufficient ACL permissions.", option);
    else
        return true;
    return false;
}

static void add_get(struct sort *sort, struct pattern pattern) {
    *(struct pattern *)buffer_push(&sort->gets, sizeof pattern) = pattern;
}

static bool read_option(struct sort *sort, enum option option, const struct bytes *values) {
    switch (option) {
    case OPTION_ASC:
    case OPTION_DESC:
        sort->descending = option == OPTION_DESC;
        return true;
    case OPTION_ALPHA:
        sort->alpha = true;
        return true;
    case OPTION_LIMIT:
        return call_integer(sort->call, values[0], &sort->offset) &&
               call_integer(sort->call, values[1], &sort->limit);
    case OPTION_BY:
        sort->by = read_pattern(values[0]);
        sort->keeps_order |= !sort->by.names_keys;
        return !sort->by.names_keys || allows_pattern(sort->call, "BY");
    case OPTION_GET:
        add_get(sort, read_pattern(values[0]));
        return allows_pattern(sort->call, "GET");
    case OPTION_STORE:
        sort->destination = values;
        return true;
    default:
        reply_syntax_error(sort->call->reply);
        return false;
    }
}

static bool read_options(struct sort *sort, bool may_store) {
    const struct call *call = sort->call;
    for (size_t i = 2; i < call->argc;) {
        enum option option = option_at(call->argv, call->argc, i);
        if (option == OPTION_STORE && !may_store) option = OPTION_INVALID;
        if (!read_option(sort, option, call->argv + i + 1)) return false;
        i += options[option].words;
    }
    if (sort->keeps_order) sort->by = (struct pattern){0};
    return true;
}

/* What the pattern gives for an element, or false. It lasts until the keyspace changes. */
static bool look_up(struct sort *sort, const struct pattern *pattern, struct bytes element,
                    struct bytes *value) {
    *value = element;
    if (!pattern->names_keys) return pattern->is_element;
    sort->scratch.length = 0;
    buffer_append(&sort->scratch, pattern->prefix);
    buffer_append(&sort->scratch, element);
    buffer_append(&sort->scratch, pattern->suffix);
    struct key key;
    key_open(&key, sort->call, buffer_bytes(&sort->scratch), KEY_FOR_READ);
    if (!key.entry || key.entry->type != (pattern->field.length ? TYPE_HASH : TYPE_STRING))
        return false;
    if (pattern->field.length) return hash_get(key.entry, pattern->field, value);
    *value = string_bytes(key.entry);
    return true;
}

/* Reading the source. */

static void add_item(struct sort *sort, struct bytes element, bool must_copy) {
    if (must_copy)
        element.data =
            memcpy(arena_allocate(&sort->texts, element.length + 1), element.data, element.length);
    size_t place = sort->items.length / sizeof(struct item);
    *(struct item *)buffer_push(&sort->items, sizeof(struct item)) =
        (struct item){.element = element, .place = place};
}

static void add_zset_item(void *sort, struct zset_element element) {
    add_item(sort, element.member, false);
}

/* Adds `count` elements, after skipping some. A set has no order to reverse. */
static void add_items(struct sort *sort, const struct entry *source, bool reversed, size_t skipped,
                      size_t count) {
    struct bytes element;
    if (source->type == TYPE_ZSET) {
        struct zset_span span = {reversed ? zset_count(source) - skipped - count : skipped, count};
        zset_visit(source, span, reversed, add_zset_item, sort);
    } else if (source->type == TYPE_LIST) {
        struct list_iterator iterator;
        list_iterate(&iterator, source, reversed ? LIST_TAIL : LIST_HEAD, skipped);
        for (; count > 0 && list_next(&iterator, &element); count--) add_item(sort, element, true);
        list_iterator_close(&iterator);
    } else {
        struct set_iterator iterator = set_iterate(source);
        for (size_t i = 0; i < skipped + count && set_next(&iterator, &element); i++)
            if (i >= skipped) add_item(sort, element, true);
    }
}

static size_t source_count(const struct entry *source) {
    if (source->type == TYPE_LIST) return list_count(source);
    return source->type == TYPE_SET ? set_count(source) : zset_count(source);
}

/* Ordering. */

static const char *terminated(struct sort *sort, struct bytes text) {
    sort->scratch.length = 0;
    buffer_append(&sort->scratch, text);
    *(char *)buffer_push(&sort->scratch, 1) = '\0';
    return sort->scratch.data;
}

/* Unlike other commands, SORT takes empty text as 0 and allows spaces before a number. */
static bool read_score(struct sort *sort, struct bytes text, double *score) {
    int64_t integer;
    if (integer_parse(text, &integer)) {
        *score = (double)integer;
        return true;
    }
    const char *string = terminated(sort, text);
    char *end;
    errno = 0;
    *score = strtod(string, &end);
    return *end == '\0' && errno != ERANGE && !isnan(*score);
}

/* Text whose bytewise order is the order wanted. What is stored never depends on the locale. */
static struct bytes collation_key(struct sort *sort, struct bytes text) {
    locale_t locale = sort->call->config->locale_collate.locale;
    if (sort->destination) return text;
    if (!locale) return before_nul(text);
    const char *string = terminated(sort, text);
    size_t size = strxfrm_l(NULL, string, 0, locale) + 1;
    char *key = arena_allocate(&sort->texts, size);
    return (struct bytes){key, strxfrm_l(key, string, size, locale)};
}

static bool weigh(struct sort *sort, struct item *item) {
    struct bytes weight = item->element;
    bool found = !sort->by.names_keys || look_up(sort, &sort->by, item->element, &weight);
    if (sort->alpha) {
        item->text = found ? collation_key(sort, weight) : (struct bytes){0};
        return true;
    }
    item->score = 0;
    return !found || read_score(sort, weight, &item->score);
}

/* Items that are otherwise equal keep their order, whichever the direction. */
static int compare_items(const void *left_item, const void *right_item, void *context) {
    const struct item *left = left_item, *right = right_item;
    const struct sort *sort = context;
    int order;
    if (!sort->alpha) {
        order = (left->score > right->score) - (left->score < right->score);
        if (order == 0) order = bytes_compare(left->element, right->element);
    } else if (left->text.data && right->text.data) {
        order = bytes_compare(left->text, right->text);
    } else {
        order = (left->text.data != NULL) - (right->text.data != NULL);
    }
    if (order == 0) return (left->place > right->place) - (left->place < right->place);
    return (order < 0) == sort->descending ? 1 : -1;
}

static void swap_items(struct item *left, struct item *right) {
    struct item held = *left;
    *left = *right;
    *right = held;
}

/* Quickselect: brings the `least` first items to the front, in any order, in linear time. */
static void select_least(struct sort *sort, struct item *items, size_t count, size_t least) {
    while (least > 0 && least < count) {
        struct item *pivot = &items[count - 1];
        swap_items(pivot, &items[random_below(sort->call->random, count)]);
        size_t below = 0;
        for (struct item *item = items; item < pivot; item++)
            if (compare_items(item, pivot, sort) < 0) swap_items(item, &items[below++]);
        swap_items(pivot, &items[below]);
        if (least <= below) {
            count = below;
        } else {
            items += below + 1;
            count -= below + 1;
            least -= below + 1;
        }
    }
}

/* Leaves the result in the items from `first` on. Returns false after replying with an error. */
static bool find_result(struct sort *sort, const struct entry *source) {
    size_t total = source_count(source), skipped = sort->offset < 0 ? 0 : (size_t)sort->offset;
    if (skipped > total) skipped = total;
    sort->count = total - skipped;
    if (sort->limit >= 0 && (size_t)sort->limit < sort->count) sort->count = (size_t)sort->limit;

    if (sort->keeps_order && source->type == TYPE_SET &&
        (sort->destination || sort->call->nesting == NESTED_IN_SCRIPT)) {
        /* A set's own order differs from server to server. What is stored or scripted must not. */
        sort->alpha = true;
    } else if (sort->keeps_order) {
        if (sort->count > 0) add_items(sort, source, sort->descending, skipped, sort->count);
        return true;
    }
    add_items(sort, source, false, 0, total);
    struct item *items = (struct item *)sort->items.data;
    CHECK(items != NULL);
    for (size_t i = 0; i < total; i++) {
        if (weigh(sort, &items[i])) continue;
        reply_error(sort->call->reply, "ERR One or more scores can't be converted into double");
        return false;
    }
    select_least(sort, items, total, skipped + sort->count);
    select_least(sort, items, skipped + sort->count, skipped);
    qsort_r(items + skipped, sort->count, sizeof *items, compare_items, sort);
    sort->first = skipped;
    return true;
}

/* The result. */

static size_t result_count(const struct sort *sort) {
    return sort->count * (sort->gets.length / sizeof(struct pattern));
}

static bool result_at(struct sort *sort, size_t index, struct bytes *value) {
    const struct pattern *gets = (const struct pattern *)sort->gets.data;
    const struct item *items = (const struct item *)sort->items.data + sort->first;
    size_t columns = sort->gets.length / sizeof *gets;
    return look_up(sort, &gets[index % columns], items[index / columns].element, value);
}

static void reply_result(struct sort *sort) {
    struct reply *reply = sort->call->reply;
    reply_array(reply, result_count(sort));
    for (size_t i = 0; i < result_count(sort); i++) {
        struct bytes value;
        if (result_at(sort, i, &value))
            reply_bulk(reply, value);
        else
            reply_null(reply);
    }
}

static void store_result(struct sort *sort) {
    struct call *call = sort->call;
    struct list *list = list_create();
    for (size_t i = 0; i < result_count(sort); i++) {
        struct bytes value;
        if (!result_at(sort, i, &value)) value = BYTES("");
        if (!list_accept_element(call, value)) {
            list_free(list);
            return;
        }
        list_push(list, LIST_TAIL, list_element_of(value), call->config);
    }
    struct key key;
    key_open(&key, call, *sort->destination, KEY_FOR_REPLACEMENT);
    if (list->count > 0) {
        list_key_store(&key, list, ENTRY_NO_DEADLINE);
        key_changed(&key, EVENT_LIST, "sortstore");
        /* The locale, and the order of equal texts, differ from server to server. */
        if (sort->alpha) effects_rebuild(call, key.name);
    } else {
        list_free(list);
        if (key.entry) key_delete_and_report(&key);
    }
    reply_integer(call->reply, (int64_t)result_count(sort));
}

static void sort_key(struct sort *sort) {
    struct key key;
    key_open(&key, sort->call, sort->call->argv[1], KEY_FOR_READ);
    if (key.entry && key.entry->type != TYPE_SET && key.entry->type != TYPE_ZSET &&
        !key_expect(&key, TYPE_LIST))
        return;
    if (key.entry && !find_result(sort, key.entry)) return;
    if (sort->gets.length == 0) add_get(sort, (struct pattern){.is_element = true});
    if (sort->destination)
        store_result(sort);
    else
        reply_result(sort);
}

static void run_sort(struct call *call, bool may_store) {
    struct sort sort = {.call = call, .limit = -1};
    if (read_options(&sort, may_store)) sort_key(&sort);
    buffer_free(&sort.gets);
    buffer_free(&sort.items);
    buffer_free(&sort.scratch);
    arena_free(&sort.texts);
}

static void sort_command(struct call *call) {
    run_sort(call, true);
}

static void sort_ro_command(struct call *call) {
    run_sort(call, false);
}

/* Visits STORE's key, given a visitor, and returns whether patterns will look up keys. */
static bool sort_keys(const struct bytes *argv, size_t argc, struct key_visitor *visitor) {
    bool get_looks_up = false, has_by = false, keeps_order = false;
    size_t destination = 0;
    for (size_t i = 2; i < argc;) {
        enum option option = option_at(argv, argc, i);
        if (option == OPTION_STORE) destination = i + 1;
        if (option == OPTION_GET) get_looks_up |= read_pattern(argv[i + 1]).names_keys;
        if (option == OPTION_BY) {
            has_by = true;
            keeps_order |= !read_pattern(argv[i + 1]).names_keys;
        }
        i += options[option].words;
    }
    if (destination && visitor) visitor->visit(visitor, destination, KEY_OW | KEY_UPDATE);
    return get_looks_up || (has_by && !keeps_order);
}

static bool sort_ro_keys(const struct bytes *argv, size_t argc, struct key_visitor *visitor) {
    (void)visitor;
    return sort_keys(argv, argc, NULL);
}

#define SORT_SYNTAX "key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC|DESC] [ALPHA]"

/* clang-format off */
static const struct command rows[] = {
    {"sort", sort_command, -2, COMMAND_WRITE | COMMAND_DENYOOM, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     SORT_SYNTAX " [STORE destination]",
     "Orders the elements of a list, set or sorted set, and gives or stores the result.", "1.0.0",
     /* The keys of patterns, and STORE's. A pattern can read "STORE", so neither has a keyword. */
     .more_keys = sort_keys,
     .more_key_specs = KEY_SPECS({KEY_RO | KEY_ACCESS}, {KEY_OW | KEY_UPDATE})},
    {"sort_ro", sort_ro_command, -2, COMMAND_READONLY, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     SORT_SYNTAX, "Gives the elements of a list, set or sorted set in order.", "7.0.0",
     .more_keys = sort_ro_keys},
};
/* clang-format on */

COMMAND_FAMILY(sort_commands, "generic",
               CATEGORY_LIST | CATEGORY_SET | CATEGORY_SORTEDSET | CATEGORY_DANGEROUS, rows);
