#include <criterion/criterion.h>
#include <stdlib.h>

#include "core/base/hash.h"
#include "core/base/memory.h"
#include "core/base/slot.h"
#include "core/table/deadline.h"
#include "core/table/table.h"

enum { ITEMS = 60000 };

/* The model is the array itself: each item knows whether it should be in the table. */
static struct item {
    uint32_t key;
    bool is_present, has_stayed;
    unsigned visits;
    int64_t deadline;
} items[ITEMS];

static struct table table;
static struct deadline_queue queue;
static struct random generator;

static struct bytes key_of(const void *item) {
    return (struct bytes){item, sizeof(uint32_t)};
}

enum { STRIDE = 3, CROWDED_GROUP = 4, LAST_GROUP = 16381 };

/* Half of the items share a group, which so has many segments, and many groups stay empty. */
static uint64_t group_of(const struct item *item) {
    return item->key % 2 ? CROWDED_GROUP : LAST_GROUP - item->key % 5000 * STRIDE;
}

static uint64_t hash_item(const void *item) {
    uint64_t hash = hash_bytes(key_of(item));
    if (!table.stride) return hash;
    return group_of(item) << (64 - TABLE_GROUP_BITS) | hash >> TABLE_GROUP_BITS;
}

static int64_t deadline_of(const void *item) {
    return ((const struct item *)item)->deadline;
}

static bool matches(const void *item, struct bytes key) {
    return bytes_equal(key_of(item), key);
}

static void set_up(void) {
    static const struct table_class class = {hash_item};
    table_init(&table, &class);
    queue = (struct deadline_queue){.deadline_of = deadline_of};
    table.deadlines = &queue;
    generator = (struct random){7};
    for (uint32_t i = 0; i < ITEMS; i++) items[i] = (struct item){i, .deadline = DEADLINE_NEVER};
    (void)memory_take_change();
}

static void count_visit(void *context, void *item) {
    (void)context;
    ((struct item *)item)->visits++;
}

static void tear_down(void) {
    deadline_queue_clear(&queue);
    table.deadlines = NULL;
    table_drain(&table, SIZE_MAX, count_visit, NULL);
    cr_assert_eq(memory_change(), 0);
}

TestSuite(table, .init = set_up, .fini = tear_down);

static void set_up_divided(void) {
    set_up();
    table_divide(&table, STRIDE);
}

TestSuite(divided_table, .init = set_up_divided, .fini = tear_down);

#define TEST_BOTH_KINDS(name)   \
    static void name(void);     \
    Test(table, name) {         \
        name();                 \
    }                           \
    Test(divided_table, name) { \
        name();                 \
    }                           \
    static void name(void)

static void set_present(struct item *item, bool is_present) {
    const void *found = table_find(&table, hash_item(item), key_of(item), matches);
    if (found != (item->is_present ? item : NULL)) cr_assert_fail("key %u", item->key);
    if (is_present && !item->is_present) table_insert(&table, hash_item(item), item);
    if (!is_present && item->is_present) table_remove(&table, hash_item(item), item);
    item->is_present = is_present;
    item->has_stayed &= is_present;
}

static struct item *any_item(void) {
    return &items[random_below(&generator, ITEMS)];
}

static void churn(size_t changes, unsigned percent_present) {
    for (; changes > 0; changes--)
        set_present(any_item(), random_below(&generator, 100) < percent_present);
}

static void expect_each_visited_once(void) {
    size_t count = 0;
    for (struct item *item = items; item < items + ITEMS; item++) {
        if (item->visits != item->is_present) cr_assert_fail("key %u", item->key);
        count += item->visits;
        item->visits = 0;
    }
    cr_assert_gt(count, 0);
}

TEST_BOTH_KINDS(agrees_with_a_model_while_growing_and_shrinking) {
    static const unsigned percents[] = {100, 50, 1, 90, 0};
    for (size_t i = 0; i < COUNT_OF(percents); i++) {
        churn(3 * (size_t)ITEMS, percents[i]);
        struct table_iterator iterator = {.table = &table};
        for (struct item *item; (item = table_next(&iterator));) item->visits++;
        expect_each_visited_once();
    }
    for (size_t i = 0; i < ITEMS; i++) set_present(&items[i], false);
    cr_assert_eq(table.count, 0);
    cr_assert_eq(memory_change(), table.stride ? (int64_t)table_memory(&table) : 0);
}

TEST_BOTH_KINDS(scan_visits_what_stays_exactly_once_while_the_table_is_resized) {
    static const unsigned percents[] = {100, 0, 70, 2};
    churn(500, 100);
    for (size_t i = 0; i < COUNT_OF(percents); i++) {
        for (struct item *item = items; item < items + ITEMS; item++) {
            item->has_stayed = item->is_present;
            item->visits = 0;
        }
        uint32_t cursor = 0;
        size_t steps = 0;
        do {
            cursor = table_scan(&table, cursor, count_visit, NULL);
            churn(steps++ < 2000 ? 100 : 1, percents[i]);
        } while (cursor);
        size_t stayed = 0;
        for (struct item *item = items; item < items + ITEMS; item++) {
            if (item->visits > 1 || item->visits < item->has_stayed)
                cr_assert_fail("key %u", item->key);
            stayed += item->has_stayed;
        }
        cr_assert_gt(stayed, 0);
    }
}

Test(table, takes_at_most_eleven_bytes_an_item_at_every_size) {
    for (size_t i = 0; i < ITEMS; i++) {
        set_present(&items[i], true);
        if (i > 1000 && i % 100 == 0)
            cr_assert_leq(table_memory(&table), 11 * table.count, "%zu", i);
    }
    cr_assert_eq((int64_t)table_memory(&table), memory_change());
}

Test(table, keeps_lookups_short_while_keys_come_and_go) {
    enum { HELD = 15600 }; /* eight segments, each nearly full */
    for (size_t i = 0; i < ITEMS; i++) {
        set_present(&items[i], true);
        if (i >= HELD) set_present(&items[i - HELD], false);
    }
    size_t spills = 0;
    for (size_t cell = 0; cell >> table.depth == 0;
         cell += table_span(&table, table.directory[cell]))
        spills += table.directory[cell]->spills;
    cr_assert_lt(spills, HELD / 2);
}

Test(table, draws_every_item_equally_often_from_unequal_segments) {
    enum { EACH = 200 };
    for (size_t i = 0; i < ITEMS; i++)
        if (table_position(&table, hash_item(&items[i])) >> 28 == 0 || i < 1000)
            set_present(&items[i], true);
    for (size_t i = 0; i < EACH * table.count; i++)
        count_visit(NULL, table_random(&table, &generator));
    for (struct item *item = items; item < items + ITEMS; item++)
        if (item->is_present && abs((int)item->visits - EACH) > 80)
            cr_assert_fail("%u", item->visits);
}

Test(divided_table, draws_every_item_equally_often_from_unequal_parts) {
    enum { EACH = 200 };
    for (size_t i = 0; i < 9000; i++)
        if (i % 2 || i < 1000) set_present(&items[i], true);
    for (size_t i = 0; i < EACH * table.count; i++)
        count_visit(NULL, table_random(&table, &generator));
    for (struct item *item = items; item < items + ITEMS; item++)
        if (item->is_present && abs((int)item->visits - EACH) > 80)
            cr_assert_fail("%u", item->visits);
}

Test(divided_table, keeps_each_group_in_a_part_of_its_own) {
    churn(ITEMS, 100);
    for (uint64_t group = LAST_GROUP % STRIDE; group <= LAST_GROUP; group += STRIDE) {
        struct table_iterator iterator = {table_part(&table, group << (64 - TABLE_GROUP_BITS))};
        for (struct item *item; (item = table_next(&iterator));)
            item->visits += group_of(item) == group;
    }
    expect_each_visited_once();
}

TEST_BOTH_KINDS(drains_in_slices) {
    churn(ITEMS, 100);
    size_t count = table.count;
    size_t slices = 1;
    table.deadlines = NULL;
    while (!table_drain(&table, 100, count_visit, NULL)) slices++;
    cr_assert_gt(slices, count / 150);
    expect_each_visited_once();
}

static void set_deadline(struct item *item, int64_t deadline) {
    bool is_earlier = deadline < item->deadline;
    item->deadline = deadline;
    if (item->is_present && is_earlier) table_note_deadline(&table, hash_item(item), item);
    set_present(item, true);
}

TEST_BOTH_KINDS(gives_up_exactly_the_items_that_are_due) {
    size_t expired = 0;
    for (int64_t now = 0; now < 400; now += 5) {
        for (size_t i = 0; now < 200 && i < 3000; i++) {
            int64_t life = (int64_t)random_below(&generator, 200);
            set_deadline(any_item(), life < 150 ? now + life : DEADLINE_NEVER);
        }
        churn(500, 0);
        while (deadline_next(&queue) < now) {
            void *due[DEADLINE_DUE_MAX];
            for (unsigned i = deadline_take_due(&queue, now, due); i-- > 0; expired++) {
                if (deadline_of(due[i]) >= now) cr_assert_fail("early");
                set_present(due[i], false);
            }
        }
        for (struct item *item = items; item < items + ITEMS; item++)
            if (item->is_present && item->deadline < now)
                cr_assert_fail("key %u is late", item->key);
    }
    cr_assert_gt(expired, 10000);
    cr_assert_eq(deadline_next(&queue), DEADLINE_NEVER);
}

Test(table, samples_the_few_items_that_have_deadlines) {
    for (size_t i = 0; i < ITEMS; i++) set_deadline(&items[i], 1);
    for (size_t i = 0; i < ITEMS; i++)
        set_deadline(&items[i], i < 3 ? 10 + (int64_t)i : DEADLINE_NEVER);
    void *sample[BUCKET_LANES];
    for (size_t i = 0; i < ITEMS; i++)
        for (unsigned n = deadline_sample(&queue, &generator, sample); n > 0; n--)
            count_visit(NULL, sample[n - 1]);
    for (size_t i = 0; i < ITEMS; i++)
        if ((items[i].visits > 1000) != (i < 3)) cr_assert_fail("key %zu", i);
    cr_assert_eq(deadline_sample_earliest(&queue, sample), 1);
    cr_assert_eq(sample[0], &items[0]);
}

Test(bucket, vector_and_portable_matching_agree) {
    struct random random = {1};
    _Alignas(MEMORY_LINE) struct bucket bucket;
    for (size_t round = 0; round < 2000; round++) {
        for (size_t i = 0; i < sizeof bucket; i++)
            ((uint8_t *)&bucket)[i] = (uint8_t)(random_next(&random) & 0x81);
        uint8_t tag = (uint8_t)(random_next(&random) & 0x81);
        cr_assert_eq(bucket_match(&bucket, tag), bucket_match_portable(&bucket, tag));
    }
}

Test(slot, follows_the_cluster_specification) {
    cr_assert_eq(slot_of_key(BYTES("123456789")), 0x31c3);
    cr_assert_eq(slot_of_key(BYTES("")), 0);
    cr_assert_eq(slot_of_key(BYTES("a")), 15495);
    cr_assert_eq(slot_of_key(BYTES("foo")), 12182);
    cr_assert_eq(slot_of_key(BYTES("somekey")), 11058);
    cr_assert_eq(slot_of_key(BYTES("x{foo}{bar}")), 12182);
    cr_assert_eq(slot_of_key(BYTES("x{{foo}}")), slot_of_key(BYTES("{foo")));
    cr_assert_neq(slot_of_key(BYTES("x{}{foo}")), 12182);
}
