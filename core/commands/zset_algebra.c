/* Sorted sets: unions, intersections and differences. A plain set may be an input too, and its
 * members then have the score 1. */
#include <math.h>
#include <stdlib.h>

#include "core/base/hash.h"
#include "core/base/real.h"
#include "core/commands/families.h"
#include "core/commands/zset_key.h"
#include "core/types/set.h"

enum operation { UNION, INTERSECTION, DIFFERENCE };
enum output { OUTPUT_LIST, OUTPUT_STORE, OUTPUT_COUNT };
enum aggregate { AGGREGATE_SUM, AGGREGATE_MIN, AGGREGATE_MAX };

struct input {
    const struct entry *entry; /* NULL for a missing key */
    size_t count, position;
    double weight;
};

struct request {
    enum operation operation;
    enum output output;
    enum aggregate aggregate;
    bool with_scores;
    int64_t limit; /* 0 is none */
    struct input *inputs;
    size_t input_count;
};

static bool is_plain_set(const struct entry *entry) {
    return entry && entry->type == TYPE_SET;
}

static bool input_score(const struct input *input, struct bytes member, double *score) {
    if (!is_plain_set(input->entry)) return zset_score(input->entry, member, score);
    *score = 1;
    return set_contains(input->entry, member);
}

struct input_iterator {
    bool is_plain;
    union {
        struct set_iterator plain;
        struct zset_iterator sorted;
    };
};

static void input_iterate(struct input_iterator *iterator, const struct input *input) {
    iterator->is_plain = is_plain_set(input->entry);
    if (iterator->is_plain)
        iterator->plain = set_iterate(input->entry);
    else
        zset_iterate(&iterator->sorted, input->entry);
}

static bool input_next(struct input_iterator *iterator, struct zset_element *element) {
    if (!iterator->is_plain) return zset_next(&iterator->sorted, element);
    element->score = 1;
    return set_next(&iterator->plain, &element->member);
}

/* Infinity times zero, and the sum of opposite infinities, count as zero. */
static double zero_if_nan(double score) {
    return isnan(score) ? 0 : score;
}

static double aggregate(enum aggregate how, double total, double score) {
    if (how == AGGREGATE_SUM) return zero_if_nan(total + score);
    return (how == AGGREGATE_MIN ? score < total : score > total) ? score : total;
}

static int compare_inputs(const void *first, const void *second) {
    const struct input *left = first, *right = second;
    if (left->count != right->count) return left->count < right->count ? -1 : 1;
    return (left->position > right->position) - (left->position < right->position);
}

/* Besides saving an intersection work, this is the order in which Redis adds scores up, and the
 * order decides how a sum is rounded. */
static void put_smallest_first(const struct request *request) {
    qsort(request->inputs, request->input_count, sizeof *request->inputs, compare_inputs);
}

static void unite(const struct request *request, struct zset *result) {
    put_smallest_first(request);
    for (size_t i = 0; i < request->input_count; i++) {
        struct input_iterator iterator;
        input_iterate(&iterator, &request->inputs[i]);
        for (struct zset_element element; input_next(&iterator, &element);) {
            element.score = zero_if_nan(element.score * request->inputs[i].weight);
            uint64_t hash = hash_bytes(element.member);
            struct zset_item *item = zset_find(result, hash, element.member);
            if (item)
                item->score = aggregate(request->aggregate, item->score, element.score);
            else
                zset_stage(result, hash, element);
        }
    }
    zset_order(result);
}

/* For an element of the first input: whether all the others have it, and its combined score. */
static bool is_in_all(const struct request *request, struct zset_element *element) {
    const struct input *inputs = request->inputs;
    double own_score = element->score;
    element->score = zero_if_nan(own_score * inputs[0].weight);
    for (size_t i = 1; i < request->input_count; i++) {
        double score = own_score;
        if (inputs[i].entry != inputs[0].entry && !input_score(&inputs[i], element->member, &score))
            return false;
        element->score = aggregate(request->aggregate, element->score, score * inputs[i].weight);
    }
    return true;
}

/* Returns the size of the intersection. `result` may be NULL. */
static int64_t intersect(const struct request *request, struct zset *result) {
    put_smallest_first(request);
    int64_t count = 0;
    struct input_iterator iterator;
    input_iterate(&iterator, &request->inputs[0]);
    for (struct zset_element element; input_next(&iterator, &element);) {
        if (!is_in_all(request, &element)) continue;
        if (result) zset_insert(result, hash_bytes(element.member), element);
        if (++count == request->limit) break;
    }
    return count;
}

/* Each input costs the lesser of its own size and the first one's: the larger inputs are asked
 * about the first one's members, and the members of the smaller ones are struck out afterwards. */
static void subtract(struct request request, struct zset *result) {
    const struct input first = *request.inputs++;
    request.input_count--;
    put_smallest_first(&request);
    const struct input *larger = request.inputs, *end = request.inputs + request.input_count;
    while (larger < end && larger->count < first.count) larger++;

    struct input_iterator iterator;
    struct zset_element element;
    for (input_iterate(&iterator, &first); input_next(&iterator, &element);) {
        const struct input *other = larger;
        for (double score; other < end && !input_score(other, element.member, &score);) other++;
        if (other == end) zset_insert(result, hash_bytes(element.member), element);
    }
    for (const struct input *other = request.inputs; other < larger; other++) {
        for (input_iterate(&iterator, other); input_next(&iterator, &element);) {
            uint64_t hash = hash_bytes(element.member);
            struct zset_item *item = zset_find(result, hash, element.member);
            if (item) zset_remove(result, hash, item);
        }
    }
}

static bool open_inputs(struct call *call, size_t first, const struct request *request) {
    for (size_t i = 0; i < request->input_count; i++) {
        struct key key;
        key_open(&key, call, call->argv[first + i], KEY_FOR_READ);
        bool is_plain = is_plain_set(key.entry);
        if (!is_plain && !key_expect(&key, TYPE_ZSET)) return false;
        size_t count = is_plain ? set_count(key.entry) : zset_count(key.entry);
        request->inputs[i] = (struct input){key.entry, count, i, 1};
    }
    return true;
}

static bool read_weights(struct call *call, size_t first, const struct request *request) {
    for (size_t i = 0; i < request->input_count; i++) {
        if (!real_parse(call->argv[first + i], &request->inputs[i].weight)) {
            reply_error(call->reply, "ERR weight value is not a float");
            return false;
        }
    }
    return true;
}

static bool parse_aggregate(struct bytes word, enum aggregate *how) {
    *how = bytes_is(word, "min") ? AGGREGATE_MIN : AGGREGATE_SUM;
    if (bytes_is(word, "max")) *how = AGGREGATE_MAX;
    return *how != AGGREGATE_SUM || bytes_is(word, "sum");
}

static bool read_options(struct call *call, size_t index, struct request *request) {
    bool combines = request->operation != DIFFERENCE && request->output != OUTPUT_COUNT;
    while (index < call->argc) {
        struct bytes option = call->argv[index++];
        size_t left = call->argc - index;
        if (combines && left >= request->input_count && bytes_is(option, "weights")) {
            if (!read_weights(call, index, request)) return false;
            index += request->input_count;
        } else if (combines && left > 0 && bytes_is(option, "aggregate") &&
                   parse_aggregate(call->argv[index], &request->aggregate)) {
            index++;
        } else if (request->output == OUTPUT_LIST && bytes_is(option, "withscores")) {
            request->with_scores = true;
        } else if (request->output == OUTPUT_COUNT && left > 0 && bytes_is(option, "limit")) {
            if (!call_integer_between(call, call->argv[index++], 0, INT64_MAX,
                                      "ERR LIMIT can't be negative", &request->limit))
                return false;
        } else {
            reply_syntax_error(call->reply);
            return false;
        }
    }
    return true;
}

static void answer(struct call *call, const struct request *request) {
    if (request->output == OUTPUT_COUNT) {
        reply_integer(call->reply, intersect(request, NULL));
        return;
    }
    struct zset *result = zset_create();
    if (request->operation == UNION)
        unite(request, result);
    else if (request->operation == INTERSECTION)
        intersect(request, result);
    else
        subtract(*request, result);

    if (request->output == OUTPUT_STORE) {
        zset_key_store(call, call->argv[1], result, call->command->name);
        return;
    }
    struct zset_lister lister = {call->reply,
                                 request->with_scores ? ZSET_LIST_WITH_SCORES : ZSET_LIST_MEMBERS};
    zset_list_begin(&lister, result->tree.count);
    struct zset_iterator iterator;
    zset_iterate_tree(&iterator, &result->tree);
    for (struct zset_element element; zset_next(&iterator, &element);)
        zset_list_element(&lister, element);
    zset_free(result);
}

static void combine(struct call *call, enum operation operation, enum output output) {
    size_t first = output == OUTPUT_STORE ? 3 : 2;
    int64_t key_count;
    if (!call_integer(call, call->argv[first - 1], &key_count)) return;
    if (key_count < 1) {
        reply_error(call->reply, "ERR at least 1 input key is needed for '%s' command",
                    call->command->name);
        return;
    }
    if ((size_t)key_count > call->argc - first) {
        reply_syntax_error(call->reply);
        return;
    }
    struct buffer scratch = {0};
    struct request request = {operation, output, .input_count = (size_t)key_count};
    request.inputs = buffer_push(&scratch, request.input_count * sizeof *request.inputs);
    if (open_inputs(call, first, &request) &&
        read_options(call, first + request.input_count, &request))
        answer(call, &request);
    buffer_free(&scratch);
}

static void zunion(struct call *call) {
    combine(call, UNION, OUTPUT_LIST);
}

static void zunionstore(struct call *call) {
    combine(call, UNION, OUTPUT_STORE);
}

static void zinter(struct call *call) {
    combine(call, INTERSECTION, OUTPUT_LIST);
}

static void zinterstore(struct call *call) {
    combine(call, INTERSECTION, OUTPUT_STORE);
}

static void zintercard(struct call *call) {
    combine(call, INTERSECTION, OUTPUT_COUNT);
}

static void zdiff(struct call *call) {
    combine(call, DIFFERENCE, OUTPUT_LIST);
}

static void zdiffstore(struct call *call) {
    combine(call, DIFFERENCE, OUTPUT_STORE);
}

#define INPUTS(index) KEYS_COUNTED_AT(index, KEY_RO | KEY_ACCESS)
#define DESTINATION KEY_AT(1, KEY_OW | KEY_UPDATE)
#define COMBINING "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>]"

/* clang-format off */
static const struct command rows[] = {
    {"zdiff", zdiff, -3, COMMAND_READONLY, {INPUTS(1)},
     "numkeys key [key ...] [WITHSCORES]",
     "Lists the members of the first key that no other has.", "6.2.0"},
    {"zdiffstore", zdiffstore, -4, COMMAND_WRITE | COMMAND_DENYOOM, {DESTINATION, INPUTS(2)},
     "destination numkeys key [key ...]",
     "Replaces a key with the members that ZDIFF would list.", "6.2.0"},
    {"zinter", zinter, -3, COMMAND_READONLY, {INPUTS(1)},
     COMBINING " [WITHSCORES]", "Lists the members that every key has.", "6.2.0"},
    {"zintercard", zintercard, -3, COMMAND_READONLY, {INPUTS(1)},
     "numkeys key [key ...] [LIMIT limit]", "Counts the members that every key has.", "7.0.0"},
    {"zinterstore", zinterstore, -4, COMMAND_WRITE | COMMAND_DENYOOM, {DESTINATION, INPUTS(2)},
     "destination " COMBINING, "Replaces a key with the members that ZINTER would list.", "2.0.0"},
    {"zunion", zunion, -3, COMMAND_READONLY, {INPUTS(1)},
     COMBINING " [WITHSCORES]", "Lists the members that any of the keys has.", "6.2.0"},
    {"zunionstore", zunionstore, -4, COMMAND_WRITE | COMMAND_DENYOOM, {DESTINATION, INPUTS(2)},
     "destination " COMBINING, "Replaces a key with the members that ZUNION would list.", "2.0.0"},
};
/* clang-format on */

COMMAND_FAMILY(zset_algebra_commands, "sorted-set", CATEGORY_SORTEDSET, rows);
