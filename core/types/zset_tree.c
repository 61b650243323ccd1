/* A leaf spends eight bytes on an item: its 48-bit address under a 16-bit hint. The hint is the
 * item's score scaled to the range of scores that the leaf held when it was last rebuilt, and
 * clamped to that range. Hints therefore never descend, and a search reads only the items whose
 * hint equals its own: usually none, however close together the scores are.
 *
 * A branch has, for each child, the number of items beneath it and the first of them, with a copy
 * of that item's score. So a descent reads an item only to break a tie between scores.
 *
 * A full node shares with a neighbour before it splits. That keeps leaves about four fifths full
 * in any order of insertion, where plain splitting leaves them half full in ascending order. */
#include "core/types/zset_tree.h"

#include "core/base/memory.h"

/* The capacities make nodes of 512 and 1024 bytes, which are size classes of the allocator. */
enum { LEAF_CAPACITY = 62, BRANCH_CAPACITY = 31, HINT_SHIFT = 48, HINT_BITS = 16 };

struct zset_node {
    unsigned count;
};

struct leaf {
    struct zset_node node;
    unsigned shift; /* a hint is (key - base) >> shift */
    uint64_t base;
    uint64_t slots[LEAF_CAPACITY];
};

struct branch {
    struct zset_node node;
    uint64_t keys[BRANCH_CAPACITY]; /* of each link's `first` */
    struct link {
        struct zset_node *child;
        size_t total;
        const struct zset_item *first;
    } links[BRANCH_CAPACITY];
};

static struct leaf *as_leaf(struct zset_node *node) {
    return (struct leaf *)node;
}

static struct branch *as_branch(struct zset_node *node) {
    return (struct branch *)node;
}

static unsigned capacity_at(unsigned level) {
    return level == 0 ? LEAF_CAPACITY : BRANCH_CAPACITY;
}

/* An integer that is ordered as the scores are. Adding zero turns -0 into 0. */
static uint64_t key_of(double score) {
    score += 0.0;
    uint64_t bits = bytes_load64(&score);
    return bits >> 63 ? ~bits : bits | (uint64_t)1 << 63;
}

static struct zset_item *slot_item(uint64_t slot) {
    return (struct zset_item *)(uintptr_t)(slot & (((uint64_t)1 << HINT_SHIFT) - 1));
}

/* The hint, in its place in a slot. */
static uint64_t leaf_hint(const struct leaf *leaf, uint64_t key) {
    uint64_t scaled = key < leaf->base ? 0 : (key - leaf->base) >> leaf->shift;
    return (scaled < UINT16_MAX ? scaled : UINT16_MAX) << HINT_SHIFT;
}

static uint64_t leaf_slot(const struct leaf *leaf, const struct zset_item *item) {
    return leaf_hint(leaf, key_of(item->score)) | (uintptr_t)item;
}

static void leaf_rebuild_hints(struct leaf *leaf) {
    unsigned count = leaf->node.count;
    for (unsigned i = 0; i < count; i++) __builtin_prefetch(slot_item(leaf->slots[i]));
    leaf->base = key_of(slot_item(leaf->slots[0])->score);
    uint64_t span = key_of(slot_item(leaf->slots[count - 1])->score) - leaf->base;
    leaf->shift = span >> HINT_BITS ? 64 - HINT_BITS - (unsigned)__builtin_clzll(span) : 0;
    for (unsigned i = 0; i < count; i++)
        leaf->slots[i] = leaf_slot(leaf, slot_item(leaf->slots[i]));
}

/* Searching */

/* How many of the values are less than `limit`, given that those come first. It takes no branch
 * that depends on them, as each would be mispredicted half the time. */
static unsigned count_less(const uint64_t *values, unsigned count, uint64_t limit) {
    unsigned low = 0;
    for (; count > 1; count -= count / 2)
        low += count / 2 & -(unsigned)(values[low + count / 2 - 1] < limit);
    return low + (count == 1 && values[low] < limit);
}

/* The last child whose first item is below the bound, or else the first child. */
static unsigned branch_search(const struct branch *branch, const struct zset_bound *bound) {
    unsigned low = 1, high = branch->node.count;
    if (bound->kind != ZSET_BY_MEMBER) {
        uint64_t key = key_of(bound->score);
        low += count_less(branch->keys + 1, high - 1, key);
        if (low == high || branch->keys[low] != key) return low - 1;
        high = low + count_less(branch->keys + low, high - low, key + 1);
    }
    while (low < high) {
        unsigned middle = (low + high) / 2;
        if (zset_is_below(zset_item_element(branch->links[middle].first), bound))
            low = middle + 1;
        else
            high = middle;
    }
    return low - 1;
}

/* How many of the leaf's items are below the bound. */
static unsigned leaf_search(const struct leaf *leaf, const struct zset_bound *bound) {
    unsigned low = 0, high = leaf->node.count;
    if (bound->kind != ZSET_BY_MEMBER) {
        uint64_t hint = leaf_hint(leaf, key_of(bound->score));
        low = count_less(leaf->slots, high, hint);
        unsigned end = low;
        for (; end < high && (leaf->slots[end] ^ hint) >> HINT_SHIFT == 0; end++)
            __builtin_prefetch(slot_item(leaf->slots[end]));
        high = end;
    }
    while (low < high) {
        unsigned middle = (low + high) / 2;
        if (zset_is_below(zset_item_element(slot_item(leaf->slots[middle])), bound))
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static uint8_t leaf_index_of(const struct leaf *leaf, const struct zset_item *item) {
    unsigned count = leaf->node.count;
    unsigned index = count_less(leaf->slots, count, leaf_hint(leaf, key_of(item->score)));
    while (index < count && slot_item(leaf->slots[index]) != item) index++;
    CHECK(index < count);
    return (uint8_t)index;
}

static inline __attribute__((always_inline)) void prefetch_lines(const void *start, size_t size) {
#pragma GCC unroll 16
    for (size_t offset = 0; offset < size; offset += MEMORY_LINE)
        __builtin_prefetch((const char *)start + offset);
}

/* Fills in the path except for the index in the leaf, which it starts loading but does not read. */
static struct leaf *descend(const struct zset_tree *tree, const struct zset_bound *bound,
                            struct zset_path *path) {
    struct zset_node *node = tree->root;
    for (unsigned level = tree->height; level > 0; level--) {
        /* The lowest branches are too many to stay in the nearer caches. */
        if (level == 1) prefetch_lines(node, sizeof(struct branch));
        unsigned index = branch_search(as_branch(node), bound);
        path->nodes[level] = node;
        path->indexes[level] = (uint8_t)index;
        node = as_branch(node)->links[index].child;
    }
    prefetch_lines(node, sizeof(struct leaf));
    path->nodes[0] = node;
    return as_leaf(node);
}

static struct zset_bound bound_after(const struct zset_item *item, double score) {
    return (struct zset_bound){ZSET_BY_ELEMENT, true, score, zset_item_member(item)};
}

static void locate(const struct zset_tree *tree, const struct zset_item *item,
                   struct zset_path *path) {
    struct zset_bound bound = bound_after(item, item->score);
    path->indexes[0] = leaf_index_of(descend(tree, &bound, path), item);
}

static struct link *path_link(const struct zset_path *path, unsigned level) {
    return &as_branch(path->nodes[level])->links[path->indexes[level]];
}

static size_t path_rank(const struct zset_tree *tree, const struct zset_path *path) {
    size_t rank = path->indexes[0];
    for (unsigned level = 1; level <= tree->height; level++)
        for (unsigned i = 0; i < path->indexes[level]; i++)
            rank += as_branch(path->nodes[level])->links[i].total;
    return rank;
}

size_t zset_tree_rank(const struct zset_tree *tree, const struct zset_item *item) {
    struct zset_path path;
    locate(tree, item, &path);
    return path_rank(tree, &path);
}

size_t zset_tree_count_below(const struct zset_tree *tree, const struct zset_bound *bound) {
    if (!tree->root) return 0;
    struct zset_path path;
    path.indexes[0] = (uint8_t)leaf_search(descend(tree, bound, &path), bound);
    return path_rank(tree, &path);
}

struct zset_item *zset_tree_seek(const struct zset_tree *tree, size_t rank,
                                 struct zset_path *path) {
    CHECK(rank < tree->count);
    struct zset_node *node = tree->root;
    for (unsigned level = tree->height; level > 0; level--) {
        const struct link *links = as_branch(node)->links;
        uint8_t index = 0;
        while (rank >= links[index].total) rank -= links[index++].total;
        path->nodes[level] = node;
        path->indexes[level] = index;
        node = links[index].child;
    }
    path->nodes[0] = node;
    path->indexes[0] = (uint8_t)rank;
    return slot_item(as_leaf(node)->slots[rank]);
}

struct zset_item *zset_tree_step(struct zset_path *path, bool backward) {
    enum { LOOKAHEAD = 6 };
    unsigned level = 0;
    while (path->indexes[level] == (backward ? 0 : path->nodes[level]->count - 1)) level++;
    path->indexes[level] += backward ? -1 : 1;
    for (; level > 0; level--) {
        struct zset_node *child = path_link(path, level)->child;
        path->nodes[level - 1] = child;
        path->indexes[level - 1] = (uint8_t)(backward ? child->count - 1 : 0);
    }
    const struct leaf *leaf = as_leaf(path->nodes[0]);
    unsigned ahead = (unsigned)(path->indexes[0] + (backward ? -LOOKAHEAD : LOOKAHEAD));
    if (ahead < leaf->node.count) __builtin_prefetch(slot_item(leaf->slots[ahead]));
    return slot_item(leaf->slots[path->indexes[0]]);
}

/* Reshaping. A node's entries are its slots or its links, and `level` says which. */

static size_t node_size(unsigned level) {
    return level == 0 ? sizeof(struct leaf) : sizeof(struct branch);
}

static struct zset_node *node_create(struct zset_tree *tree, unsigned level) {
    tree->memory += node_size(level);
    return memory_allocate_zeroed(node_size(level));
}

static void node_free(struct zset_tree *tree, struct zset_node *node, unsigned level) {
    tree->memory -= node_size(level);
    memory_free(node);
}

static void move_entries(unsigned level, struct zset_node *target, unsigned to,
                         struct zset_node *source, unsigned from, unsigned count) {
    if (level == 0) {
        memmove(as_leaf(target)->slots + to, as_leaf(source)->slots + from,
                count * sizeof(uint64_t));
        return;
    }
    memmove(as_branch(target)->keys + to, as_branch(source)->keys + from, count * sizeof(uint64_t));
    memmove(as_branch(target)->links + to, as_branch(source)->links + from,
            count * sizeof(struct link));
}

static void open_gap(unsigned level, struct zset_node *node, unsigned index, unsigned width) {
    move_entries(level, node, index + width, node, index, node->count - index);
    node->count += width;
}

static void close_gap(unsigned level, struct zset_node *node, unsigned index, unsigned width) {
    node->count -= width;
    move_entries(level, node, index, node, index + width, node->count - index);
}

/* Brings a link, and the hints beneath it, up to date with a child whose entries have moved. */
static void refresh_link(struct branch *parent, unsigned index, unsigned child_level) {
    struct link *link = &parent->links[index];
    if (child_level == 0) {
        struct leaf *leaf = as_leaf(link->child);
        leaf_rebuild_hints(leaf);
        link->total = leaf->node.count;
        link->first = slot_item(leaf->slots[0]);
    } else {
        const struct branch *branch = as_branch(link->child);
        link->total = 0;
        for (unsigned i = 0; i < branch->node.count; i++) link->total += branch->links[i].total;
        link->first = branch->links[0].first;
    }
    parent->keys[index] = key_of(link->first->score);
}

/* Moves entries between the children at `index` and after it, until the first has `wanted`. */
static void redistribute(struct zset_tree *tree, struct branch *parent, unsigned index,
                         unsigned child_level, unsigned wanted) {
    struct zset_node *left = parent->links[index].child, *right = parent->links[index + 1].child;
    if (wanted > left->count) {
        move_entries(child_level, left, left->count, right, 0, wanted - left->count);
        close_gap(child_level, right, 0, wanted - left->count);
    } else {
        open_gap(child_level, right, 0, left->count - wanted);
        move_entries(child_level, right, 0, left, wanted, left->count - wanted);
    }
    left->count = wanted;
    refresh_link(parent, index, child_level);
    if (right->count > 0) {
        refresh_link(parent, index + 1, child_level);
    } else {
        node_free(tree, right, child_level);
        close_gap(child_level + 1, &parent->node, index + 1, 1);
    }
}

static unsigned pair_count(const struct branch *parent, unsigned index) {
    return parent->links[index].child->count + parent->links[index + 1].child->count;
}

/* Of the child's pairs with its two neighbours, the index of the one with fewer entries. */
static unsigned emptier_pair(const struct branch *parent, unsigned index) {
    if (index == 0) return 0;
    if (index + 1 == parent->node.count) return index - 1;
    return pair_count(parent, index - 1) <= pair_count(parent, index) ? index - 1 : index;
}

static void split(struct zset_tree *tree, struct branch *parent, unsigned index,
                  unsigned child_level) {
    open_gap(child_level + 1, &parent->node, index + 1, 1);
    parent->links[index + 1].child = node_create(tree, child_level);
    redistribute(tree, parent, index, child_level, capacity_at(child_level) / 2);
}

/* No node stays full, so there is always room for the one entry that an insertion adds. */
static void relieve_full_nodes(struct zset_tree *tree, const struct zset_path *path) {
    for (unsigned level = 0; path->nodes[level]->count == capacity_at(level); level++) {
        if (level == tree->height) {
            CHECK(tree->height < ZSET_TREE_MAX_HEIGHT);
            struct branch *root = as_branch(node_create(tree, ++tree->height));
            root->node.count = 1;
            root->links[0].child = tree->root;
            tree->root = &root->node;
            split(tree, root, 0, level);
            return;
        }
        struct branch *parent = as_branch(path->nodes[level + 1]);
        unsigned pair = emptier_pair(parent, path->indexes[level + 1]);
        unsigned count = pair_count(parent, pair);
        /* Sharing reads both leaves' items, so it must win room for several insertions. */
        if (count <= capacity_at(level) * 9 / 5)
            redistribute(tree, parent, pair, level, count / 2);
        else
            split(tree, parent, path->indexes[level + 1], level);
    }
}

/* Tells the branches above `level` that the first item beneath the path's node there is new. */
static void announce_first(const struct zset_tree *tree, const struct zset_path *path,
                           unsigned level, const struct zset_item *first) {
    while (++level <= tree->height) {
        path_link(path, level)->first = first;
        as_branch(path->nodes[level])->keys[path->indexes[level]] = key_of(first->score);
        if (path->indexes[level] > 0) break;
    }
}

/* Returns whether it changed anything. The path's leaf may be empty. */
static bool refill_sparse_nodes(struct zset_tree *tree, const struct zset_path *path) {
    unsigned level = 0;
    for (; level < tree->height && path->nodes[level]->count < capacity_at(level) / 3; level++) {
        struct branch *parent = as_branch(path->nodes[level + 1]);
        unsigned pair = emptier_pair(parent, path->indexes[level + 1]);
        unsigned count = pair_count(parent, pair);
        redistribute(tree, parent, pair, level,
                     count <= capacity_at(level) * 7 / 8 ? count : count / 2);
        if (level == 0 && pair == 0) announce_first(tree, path, 1, parent->links[0].first);
    }
    if (tree->height > 0 && tree->root->count == 1) {
        struct zset_node *only_child = as_branch(tree->root)->links[0].child;
        node_free(tree, tree->root, tree->height--);
        tree->root = only_child;
    }
    return level > 0;
}

/* Changing */

/* `path` is what `descend` gave for the bound, which is the item's. */
static void insert_along(struct zset_tree *tree, const struct zset_path *path,
                         const struct zset_bound *bound, struct zset_item *item) {
    struct leaf *leaf = as_leaf(path->nodes[0]);
    unsigned index = leaf_search(leaf, bound);
    open_gap(0, &leaf->node, index, 1);
    leaf->slots[index] = leaf_slot(leaf, item);
    tree->count++;
    for (unsigned level = 1; level <= tree->height; level++) path_link(path, level)->total++;
    if (index == 0) announce_first(tree, path, 0, item);
    relieve_full_nodes(tree, path);
}

/* Removes items of one leaf, from the path's on. Returns whether the tree changed shape. */
static bool remove_along(struct zset_tree *tree, const struct zset_path *path, unsigned count) {
    struct leaf *leaf = as_leaf(path->nodes[0]);
    close_gap(0, &leaf->node, path->indexes[0], count);
    tree->count -= count;
    for (unsigned level = 1; level <= tree->height; level++) path_link(path, level)->total -= count;
    if (path->indexes[0] == 0 && leaf->node.count > 0)
        announce_first(tree, path, 0, slot_item(leaf->slots[0]));
    return refill_sparse_nodes(tree, path);
}

void zset_tree_insert(struct zset_tree *tree, struct zset_item *item) {
    CHECK((uintptr_t)item >> HINT_SHIFT == 0);
    if (!tree->root) tree->root = node_create(tree, 0);
    struct zset_bound bound = bound_after(item, item->score);
    struct zset_path path;
    descend(tree, &bound, &path);
    insert_along(tree, &path, &bound, item);
}

void zset_tree_remove(struct zset_tree *tree, const struct zset_item *item) {
    struct zset_path path;
    locate(tree, item, &path);
    remove_along(tree, &path, 1);
}

void zset_tree_set_score(struct zset_tree *tree, struct zset_item *item, double score) {
    /* Both descents come first, so that the two leaves load at the same time. */
    struct zset_bound old_bound = bound_after(item, item->score);
    struct zset_bound new_bound = bound_after(item, score);
    struct zset_path old_path, new_path;
    struct leaf *old_leaf = descend(tree, &old_bound, &old_path);
    descend(tree, &new_bound, &new_path);

    old_path.indexes[0] = leaf_index_of(old_leaf, item);
    unsigned height = tree->height;
    if (remove_along(tree, &old_path, 1))
        descend(tree, &new_bound, &new_path);
    else
        CHECK(tree->height == height);
    item->score = score;
    insert_along(tree, &new_path, &new_bound, item);
}

void zset_tree_remove_range(struct zset_tree *tree, size_t first, size_t count,
                            void (*release)(void *context, struct zset_item *item), void *context) {
    while (count > 0) {
        struct zset_path path;
        zset_tree_seek(tree, first, &path);
        const struct leaf *leaf = as_leaf(path.nodes[0]);
        const uint64_t *slots = leaf->slots + path.indexes[0];
        unsigned run = leaf->node.count - path.indexes[0];
        if (run > count) run = (unsigned)count;
        for (unsigned i = 0; i < run; i++) __builtin_prefetch(slot_item(slots[i]));
        for (unsigned i = 0; i < run; i++) release(context, slot_item(slots[i]));
        remove_along(tree, &path, run);
        count -= run;
    }
}

size_t zset_tree_sweep(struct zset_tree *tree, size_t rank, struct memory_sweep *sweep,
                       struct zset_item *(*move)(void *context, struct zset_item *item),
                       void *context) {
    struct zset_path path;
    zset_tree_seek(tree, rank, &path);
    struct leaf *leaf = as_leaf(path.nodes[0]);
    unsigned count = leaf->node.count;
    for (unsigned i = 0; i < count; i++) {
        struct zset_item *old = slot_item(leaf->slots[i]);
        leaf->slots[i] -= (uintptr_t)old;
        leaf->slots[i] |= (uintptr_t)move(context, old);
    }
    announce_first(tree, &path, 0, slot_item(leaf->slots[0]));
    for (unsigned level = 0; level <= tree->height; level++) {
        if (level > 0 && path.indexes[level] > 0) break;
        struct zset_node **link =
            level < tree->height ? &path_link(&path, level + 1)->child : &tree->root;
        *link = memory_sweep(sweep, *link);
    }
    return rank - path.indexes[0] + count;
}

bool zset_tree_drain(struct zset_tree *tree, size_t effort) {
    for (; tree->root && effort > 0; effort--) {
        struct zset_node *parent = NULL, *node = tree->root;
        unsigned level = tree->height;
        for (; level > 0 && node->count > 0; level--) {
            parent = node;
            node = as_branch(node)->links[node->count - 1].child;
        }
        node_free(tree, node, level);
        if (parent)
            parent->count--;
        else
            *tree = (struct zset_tree){0};
    }
    return !tree->root;
}
