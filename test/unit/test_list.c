#include <criterion/criterion.h>
#include <inttypes.h>

#include "core/base/memory.h"
#include "core/base/random.h"
#include "core/types/list.h"

enum { VALUE_COUNT = 64, MODEL_MAX = 1500, LONGEST = 70000 };

/* A list, and an array of the same values. */
struct trial {
    struct config config;
    struct random random;
    struct list *list;
    struct bytes values[VALUE_COUNT];
    size_t value_count;
    char digits[VALUE_COUNT][INTEGER_TEXT_MAX];
    uint8_t model[MODEL_MAX + 1];
    size_t count;
};

static size_t below(struct trial *trial, size_t bound) {
    return random_below(&trial->random, bound);
}

/* Short texts and integers of every width come first, and then the lengths at which tags change. */
static void make_values(struct trial *trial) {
    static char letters[LONGEST];
    static const size_t lengths[] = {199, 200, 255, 256, 1000, 8191, 8192, LONGEST};
    for (size_t i = 0; i < LONGEST; i++) letters[i] = (char)('a' + i % 7);
    struct bytes *value = trial->values;
    for (size_t length = 0; length < 24; length++) *value++ = (struct bytes){letters, length};
    for (unsigned i = 0; i < 32; i++) {
        uint64_t bits = (UINT64_C(1) << (i / 4 * 8 + 7)) - i % 2;
        int64_t integer = (int64_t)(i & 2 ? ~bits : bits);
        if (i == 28 || i == 30) integer = i == 28 ? 0 : -1; /* these two would repeat others */
        *value++ = (struct bytes){trial->digits[i], integer_format(trial->digits[i], integer)};
    }
    for (size_t i = 0; i < COUNT_OF(lengths); i++) *value++ = (struct bytes){letters, lengths[i]};
}

static void model_splice(struct trial *trial, size_t index, size_t removed, size_t added) {
    memmove(trial->model + index + added, trial->model + index + removed,
            trial->count - index - removed);
    trial->count += added - removed;
}

static size_t model_remove(struct trial *trial, enum list_end from, uint8_t value, size_t limit) {
    size_t removed = 0;
    for (size_t passed = 0; passed < trial->count && removed < limit;) {
        size_t index = from == LIST_HEAD ? passed : trial->count - 1 - passed;
        if (trial->model[index] == value) {
            model_splice(trial, index, 1, 0);
            removed++;
        } else {
            passed++;
        }
    }
    return removed;
}

static void discard(struct object *object) {
    while (object && !object->class->release(object, 3)) continue;
}

static void change(struct trial *trial, bool growing) {
    uint8_t value = (uint8_t)below(trial, trial->value_count);
    struct list_element element = list_element_of(trial->values[value]);
    enum list_end end = below(trial, 2) ? LIST_HEAD : LIST_TAIL;
    size_t choice = below(trial, 100), index = below(trial, trial->count);
    if (trial->count < 2 || (choice < (growing ? 65U : 30U) && trial->count < MODEL_MAX)) {
        list_push(trial->list, end, element, &trial->config);
        index = end == LIST_HEAD ? 0 : trial->count;
        model_splice(trial, index, 0, 1);
        trial->model[index] = value;
    } else if (choice < 88 || trial->count == MODEL_MAX) {
        size_t count = !growing && below(trial, 50) == 0 ? index : 1;
        discard(list_drop(trial->list, end, count, &trial->config));
        model_splice(trial, end == LIST_HEAD ? 0 : trial->count - count, count, 0);
    } else if (choice < 92) {
        index = below(trial, trial->count + 1);
        list_insert(trial->list, index, element, &trial->config);
        model_splice(trial, index, 0, 1);
        trial->model[index] = value;
    } else if (choice < 97) {
        list_set(trial->list, index, element, &trial->config);
        trial->model[index] = value;
    } else {
        size_t limit = !growing && below(trial, 3) == 0 ? SIZE_MAX : 1 + below(trial, 3);
        size_t removed = list_remove(trial->list, end, element, limit, &trial->config);
        CHECK(removed == model_remove(trial, end, value, limit));
    }
}

/* Reads at most `most` elements, from a random place in a random direction. */
static void check_elements(struct trial *trial, size_t most) {
    CHECK(trial->list->count == trial->count);
    if (trial->count == 0) return;
    void *object = trial->list;
    struct entry *entry = memory_allocate(entry_size(0, false, sizeof object));
    *entry = (struct entry){.type = TYPE_LIST, .form = FORM_OBJECT};
    memcpy(entry_value(entry), &object, sizeof object);

    enum list_end from = below(trial, 2) ? LIST_HEAD : LIST_TAIL;
    uint8_t outermost = trial->model[from == LIST_HEAD ? 0 : trial->count - 1];
    CHECK(list_element_equal(list_peek(entry, from), list_element_of(trial->values[outermost])));

    size_t passed = most == SIZE_MAX ? 0 : below(trial, trial->count);
    struct list_iterator iterator;
    list_iterate(&iterator, entry, from, passed);
    for (struct bytes text; most > 0 && list_next(&iterator, &text); most--, passed++) {
        CHECK(passed < trial->count);
        uint8_t value = trial->model[from == LIST_HEAD ? passed : trial->count - 1 - passed];
        CHECK(bytes_equal(text, trial->values[value]));
    }
    CHECK(most == 0 || passed == trial->count);
    list_iterator_close(&iterator);
    memory_free(entry);
}

static void check_chunks(const struct trial *trial) {
    const struct list_chunk *first = &trial->list->first, *chunk = first;
    size_t chunk_count = 1, count = 0, depth = (size_t)trial->config.list_compress_depth;
    for (; chunk->next != first; chunk = chunk->next) chunk_count++;
    chunk = first;
    for (size_t i = 0; i < chunk_count; i++, chunk = chunk->next) {
        CHECK(chunk->next->previous == chunk);
        CHECK(chunk->count > 0 || chunk_count == 1);
        CHECK(trial->config.list_max_listpack_size <= 0 ||
              chunk->count <= trial->config.list_max_listpack_size);
        bool is_deep = depth > 0 && i >= depth && i + depth < chunk_count;
        CHECK(is_deep == (chunk->packing != LIST_PLAIN));
        count += chunk->count;
    }
    CHECK(count == trial->count);
}

static void run_trial(int64_t chunk_option, int64_t depth, size_t value_count, uint64_t seed) {
    struct trial trial = {
        .config = {.list_max_listpack_size = chunk_option, .list_compress_depth = depth},
        .random = {seed},
        .value_count = value_count,
    };
    make_values(&trial);
    int64_t memory_before = memory_change();
    trial.list = list_create();
    struct object_place place = {0};
    for (unsigned step = 0; step < 6000; step++) {
        struct object *swept = &trial.list->object;
        if (swept->class->sweep(&swept, &place, &(struct memory_sweep){0})) place.stage = 0;
        trial.list = (struct list *)swept;
        change(&trial, step % 3000 < 2000);
        check_elements(&trial, step % 128 == 0 ? SIZE_MAX : 3);
        if (step % 4 == 0) check_chunks(&trial);
        if (step % 500 == 0) {
            struct object *original = &trial.list->object;
            trial.list = (struct list *)original->class->clone(original);
            discard(original);
        }
    }
    struct object *object = &trial.list->object;
    cr_assert_eq((int64_t)object->class->memory(object, 0), memory_change() - memory_before);
    discard(object);
    cr_assert_eq(memory_change(), memory_before, "seed %" PRIu64 " leaks", seed);
}

Test(list, agrees_with_an_array_under_every_setting) {
    static const int64_t chunk_options[] = {-5, -2, -1, 0, 3, 40};
    static const size_t value_counts[] = {3, 56, VALUE_COUNT};
    uint64_t seed = 1;
    for (size_t i = 0; i < COUNT_OF(chunk_options); i++)
        for (size_t j = 0; j < COUNT_OF(value_counts); j++, seed++)
            run_trial(chunk_options[i], (int64_t)((i + j) % 3), value_counts[j], seed);
}

static struct list *make_list(size_t count, struct bytes text, const struct config *config) {
    struct list *list = list_create();
    for (size_t i = 0; i < count; i++) list_push(list, LIST_TAIL, list_element_of(text), config);
    return list;
}

Test(list, a_queue_of_steady_length_stays_in_its_block) {
    struct config config = {.list_max_listpack_size = -2};
    struct bytes text = BYTES("sixteen letters.");
    struct list *list = make_list(100, text, &config);
    for (unsigned step = 0; step < 2000; step++) {
        const char *block = list->first.block;
        enum list_end end = step < 1000 ? LIST_TAIL : LIST_HEAD;
        list_push(list, end, list_element_of(text), &config);
        cr_assert_null(list_drop(list, list_opposite(end), 1, &config));
        cr_assert(step < 2 || list->first.block == block, "moved at step %u", step);
    }
    list_free(list);
}

Test(list, the_largest_chunk_counts_all_its_empty_elements) {
    struct config config = {.list_max_listpack_size = -5};
    struct list *list = make_list(LIST_CHUNK_MAX + 10, BYTES(""), &config);
    cr_assert_eq(list->first.count, LIST_CHUNK_MAX - 1);
    cr_assert_eq(list->first.next->count, 11);
    list_free(list);
}

Test(list, is_freed_in_slices) {
    struct config config = {.list_max_listpack_size = 1};
    struct object *object = &make_list(1000, BYTES("x"), &config)->object;
    size_t slices = 1;
    while (!object->class->release(object, 100)) slices++;
    cr_assert_eq(slices, 20);
}
