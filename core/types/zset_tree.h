/* The order of a large sorted set: a B+tree of items that finds an item's rank, and the item at a
 * rank, in logarithmic time. It does not own the items. One thread at a time. */
#pragma once

#include "core/base/memory.h"
#include "core/types/zset_item.h"

/* Every node but the root is a third full, so this is room for more items than memory holds. */
enum { ZSET_TREE_MAX_HEIGHT = 14 };

/* Zeroed, it is empty. */
struct zset_tree {
    struct zset_node *root;
    size_t count;
    size_t memory;   /* of the nodes */
    unsigned height; /* the levels above the leaves */
};

/* The way from the root to an item. Level 0 is the leaf. Any change to the tree ends it. */
struct zset_path {
    struct zset_node *nodes[ZSET_TREE_MAX_HEIGHT + 1];
    uint8_t indexes[ZSET_TREE_MAX_HEIGHT + 1];
};

/* No item with the same member may be present. */
void zset_tree_insert(struct zset_tree *tree, struct zset_item *item);

/* The item must be present in these three. */
void zset_tree_remove(struct zset_tree *tree, const struct zset_item *item);
void zset_tree_set_score(struct zset_tree *tree, struct zset_item *item, double score);
size_t zset_tree_rank(const struct zset_tree *tree, const struct zset_item *item);

/* Removes `count` items from rank `first` on, and gives each to `release`. */
void zset_tree_remove_range(struct zset_tree *tree, size_t first, size_t count,
                            void (*release)(void *context, struct zset_item *item), void *context);

size_t zset_tree_count_below(const struct zset_tree *tree, const struct zset_bound *bound);

/* Each returns the item at which it leaves the path. That item must exist. */
struct zset_item *zset_tree_seek(const struct zset_tree *tree, size_t rank, struct zset_path *path);
struct zset_item *zset_tree_step(struct zset_path *path, bool backward);

/* Sweeps the leaf that has the item at `rank`, and the branches that begin with it. `move` sweeps
 * an item, and returns where it is then. Returns the rank after the leaf. */
size_t zset_tree_sweep(struct zset_tree *tree, size_t rank, struct memory_sweep *sweep,
                       struct zset_item *(*move)(void *context, struct zset_item *item),
                       void *context);

/* Frees about `effort` nodes without reading any item, and returns true once none is left. Until
 * then the tree may only be drained further. */
bool zset_tree_drain(struct zset_tree *tree, size_t effort);
