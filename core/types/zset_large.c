#include "core/types/zset_large.h"

#include "core/base/hash.h"
#include "core/base/memory.h"
#include "core/table/sweep.h"

static uint64_t item_hash(const void *item) {
    return hash_bytes(zset_item_member(item));
}

static bool item_matches(const void *item, struct bytes member) {
    return bytes_equal(zset_item_member(item), member);
}

static const struct table_class item_class = {.hash = item_hash};

struct zset *zset_create(void) {
    struct zset *zset = memory_allocate_zeroed(sizeof *zset);
    zset->object.class = &zset_class;
    table_init(&zset->table, &item_class);
    return zset;
}

struct zset_item *zset_find(const struct zset *zset, uint64_t hash, struct bytes member) {
    return table_find(&zset->table, hash, member, item_matches);
}

static struct zset_item *enter(struct zset *zset, uint64_t hash, struct zset_element element) {
    struct zset_item *item = memory_allocate(sizeof *item + packed_size(element.member));
    item->score = element.score;
    packed_write(item->member, element.member);
    table_announce(&zset->table, hash, item, TABLE_ITEM_ARRIVES);
    table_insert(&zset->table, hash, item);
    return item;
}

void zset_insert(struct zset *zset, uint64_t hash, struct zset_element element) {
    zset_tree_insert(&zset->tree, enter(zset, hash, element));
}

void zset_stage(struct zset *zset, uint64_t hash, struct zset_element element) {
    enter(zset, hash, element);
}

void zset_order(struct zset *zset) {
    CHECK(zset->tree.count == 0);
    struct table_iterator iterator = {.table = &zset->table};
    for (struct zset_item *item; (item = table_next(&iterator));)
        zset_tree_insert(&zset->tree, item);
}

void zset_remove(struct zset *zset, uint64_t hash, struct zset_item *item) {
    zset_tree_remove(&zset->tree, item);
    table_announce(&zset->table, hash, item, TABLE_ITEM_LEAVES);
    table_remove(&zset->table, hash, item);
    memory_free(item);
}

static void forget_item(void *table, struct zset_item *item) {
    uint64_t hash = item_hash(item);
    table_announce(table, hash, item, TABLE_ITEM_LEAVES);
    table_remove(table, hash, item);
    memory_free(item);
}

void zset_remove_range(struct zset *zset, size_t first, size_t count) {
    zset_tree_remove_range(&zset->tree, first, count, forget_item, &zset->table);
}

static void free_item(void *context, void *item) {
    (void)context;
    memory_free(item);
}

static bool release(struct object *object, size_t effort) {
    struct zset *zset = (struct zset *)object;
    if (!zset_tree_drain(&zset->tree, effort)) return false;
    if (!table_drain(&zset->table, effort, free_item, NULL)) return false;
    memory_free(zset);
    return true;
}

void zset_free(struct zset *zset) {
    CHECK(release(&zset->object, SIZE_MAX));
}

static struct object *clone(const struct object *object) {
    const struct zset_tree *tree = &((const struct zset *)object)->tree;
    struct zset *copy = zset_create();
    struct zset_path path;
    for (size_t rank = 0; rank < tree->count; rank++) {
        const struct zset_item *item =
            rank == 0 ? zset_tree_seek(tree, 0, &path) : zset_tree_step(&path, false);
        zset_insert(copy, item_hash(item), zset_item_element(item));
    }
    return &copy->object;
}

static size_t memory(const struct object *object, size_t samples) {
    const struct zset *zset = (const struct zset *)object;
    return memory_size(zset) + table_memory(&zset->table) + zset->tree.memory +
           table_item_memory(&zset->table, samples);
}

struct item_sweep {
    struct table *table;
    struct memory_sweep *sweep;
};

static struct zset_item *sweep_item(void *context, struct zset_item *item) {
    const struct item_sweep *items = context;
    if (!memory_should_move(items->sweep, item)) return item;
    uintptr_t old_address = (uintptr_t)item;
    item = memory_move(item);
    table_replace(items->table, item_hash(item), old_address, item);
    items->sweep->effort += 16; /* two more cache misses, one after the other */
    return item;
}

/* The tree with the items, by rank, and then the table. */
static bool sweep_zset(struct object **object, struct object_place *place,
                       struct memory_sweep *sweep) {
    *object = memory_sweep(sweep, *object);
    struct zset *zset = (struct zset *)*object;
    uint64_t *rank = &place->numbers[0], *position = &place->numbers[1];
    do {
        if (*rank < zset->tree.count) {
            *rank = zset_tree_sweep(&zset->tree, *rank, sweep, sweep_item,
                                    &(struct item_sweep){&zset->table, sweep});
            continue;
        }
        *rank = UINT64_MAX;
        *position = table_sweep_segment(&zset->table, *position, sweep);
        if (!*position) return true;
    } while (!memory_sweep_is_spent(sweep));
    return false;
}

const struct object_class zset_class = {"skiplist", release, clone, memory, sweep_zset};
