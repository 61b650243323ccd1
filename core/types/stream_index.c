/* A page is a sorted array of records. Above the bottom level those records are branches, each with
 * the exact lowest key of its child, so one set of routines serves every level and no key outlives
 * its record. A page is allocated at the size of what it holds: an index of one record takes 32 or
 * 48 bytes, and a half-empty page wastes nothing.
 *
 * IDs mostly arrive in order, so a key that goes after all others starts a new page instead of
 * halving a full one. A sparse page joins a neighbour when there is room. */
#include "core/types/stream_index.h"

#include "core/base/check.h"
#include "core/base/memory.h"

/* A level takes twenty times the insertions of the one below it, so no index gets this deep. */
enum { PAGE_BYTES = 1024, MAX_LEVELS = 16 };

struct stream_page {
    uint32_t count, record_size;
    union stream_key records[]; /* really of `record_size` bytes each */
};

struct branch {
    union stream_key lowest;
    struct stream_page *child;
};

/* One level of the way to a key. `position` is the branch taken or, at the bottom, the number of
 * records up to and including the key. */
struct step {
    struct stream_page **link;
    unsigned position;
};

static void *record_at(const struct stream_page *page, size_t position) {
    return (char *)page->records + position * page->record_size;
}

static union stream_key key_at(const struct stream_page *page, size_t position) {
    return *(const union stream_key *)record_at(page, position);
}

static struct branch *branch_at(const struct stream_page *page, size_t position) {
    return record_at(page, position);
}

static unsigned capacity_of(const struct stream_page *page) {
    return (unsigned)(PAGE_BYTES - sizeof *page) / page->record_size;
}

static inline bool is_before(const struct stream_index *index, union stream_key left,
                             union stream_key right) {
    return index->by_name ? bytes_compare(left.name, right.name) < 0
                          : stream_id_before(left.id, right.id);
}

/* How many of the page's keys are at most `key`. */
static unsigned rank_in(const struct stream_index *index, const struct stream_page *page,
                        union stream_key key) {
    unsigned low = 0, high = page->count - 1;
    if (!is_before(index, key, key_at(page, high))) return page->count;
    while (low < high) {
        unsigned middle = (low + high) / 2;
        if (is_before(index, key, key_at(page, middle)))
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

static void *first_under(const struct stream_page *page, unsigned level) {
    for (; level > 0; level--) page = branch_at(page, 0)->child;
    return record_at(page, 0);
}

void *stream_index_first(const struct stream_index *index) {
    return index->root ? first_under(index->root, index->height) : NULL;
}

void *stream_index_last(const struct stream_index *index) {
    const struct stream_page *page = index->root;
    if (!page) return NULL;
    for (unsigned level = index->height; level > 0; level--)
        page = branch_at(page, page->count - 1)->child;
    return record_at(page, page->count - 1);
}

void *stream_index_at_or_before(const struct stream_index *index, union stream_key key) {
    const struct stream_page *page = index->root;
    if (!page) return NULL;
    for (unsigned level = index->height;; level--) {
        unsigned rank = rank_in(index, page, key);
        if (rank == 0) return NULL;
        if (level == 0) return record_at(page, rank - 1);
        page = branch_at(page, rank - 1)->child;
    }
}

void *stream_index_find(const struct stream_index *index, union stream_key key) {
    union stream_key *record = stream_index_at_or_before(index, key);
    return record && !is_before(index, *record, key) ? record : NULL;
}

void *stream_index_after(const struct stream_index *index, union stream_key key) {
    const struct stream_page *page = index->root, *following = NULL;
    unsigned following_level = 0;
    if (!page) return NULL;
    for (unsigned level = index->height; level > 0; level--) {
        unsigned rank = rank_in(index, page, key);
        if (rank == 0) return first_under(page, level);
        if (rank < page->count) {
            following = branch_at(page, rank)->child;
            following_level = level - 1;
        }
        page = branch_at(page, rank - 1)->child;
    }
    unsigned rank = rank_in(index, page, key);
    if (rank < page->count) return record_at(page, rank);
    return following ? first_under(following, following_level) : NULL;
}

void *stream_index_at_or_after(const struct stream_index *index, union stream_key key) {
    void *record = stream_index_find(index, key);
    return record ? record : stream_index_after(index, key);
}

static struct stream_page *create_page(struct stream_index *index, unsigned record_size,
                                       unsigned count) {
    struct stream_page *page = memory_allocate(sizeof *page + (size_t)count * record_size);
    *page = (struct stream_page){count, record_size};
    index->page_count++;
    return page;
}

static void free_page(struct stream_index *index, struct stream_page *page) {
    memory_free(page);
    index->page_count--;
}

static struct stream_page *resize(struct stream_page **link, unsigned count) {
    *link = memory_reallocate(*link, sizeof **link + (size_t)count * (*link)->record_size);
    (*link)->count = count;
    return *link;
}

static void *open_gap(struct stream_page **link, unsigned position) {
    struct stream_page *page = resize(link, (*link)->count + 1);
    memmove(record_at(page, position + 1), record_at(page, position),
            (size_t)(page->count - 1 - position) * page->record_size);
    return record_at(page, position);
}

static void erase(struct stream_page **link, unsigned position) {
    struct stream_page *page = *link;
    memmove(record_at(page, position), record_at(page, position + 1),
            (size_t)(page->count - 1 - position) * page->record_size);
    resize(link, page->count - 1);
}

/* Fills `path` from the bottom up. Returns whether no key is above `key`. */
static bool trace(struct stream_index *index, union stream_key key, struct step path[MAX_LEVELS]) {
    struct stream_page **link = &index->root;
    bool is_highest = true;
    for (unsigned level = index->height;; level--) {
        unsigned rank = rank_in(index, *link, key);
        is_highest &= rank == (*link)->count;
        path[level] = (struct step){link, level > 0 && rank > 0 ? rank - 1 : rank};
        if (level == 0) return is_highest;
        link = &branch_at(*link, path[level].position)->child;
    }
}

/* Makes room for a record. If that takes a second page, `*sibling` is set to it. */
static void *make_room(struct stream_index *index, struct step step, bool is_highest,
                       struct stream_page **sibling) {
    struct stream_page *page = *step.link;
    *sibling = NULL;
    if (page->count < capacity_of(page)) return open_gap(step.link, step.position);
    unsigned kept = is_highest ? page->count : page->count / 2, moved = page->count - kept;
    *sibling = create_page(index, page->record_size, moved);
    memcpy(record_at(*sibling, 0), record_at(page, kept), (size_t)moved * page->record_size);
    resize(step.link, kept);
    return step.position < kept ? open_gap(step.link, step.position)
                                : open_gap(sibling, step.position - kept);
}

static struct branch branch_to(struct stream_page *page) {
    return (struct branch){key_at(page, 0), page};
}

static void *insert_below_root(struct stream_index *index, union stream_key key) {
    struct step path[MAX_LEVELS];
    bool is_highest = trace(index, key, path);
    if (path[0].position == 0) /* a new lowest key */
        for (unsigned level = 1; level <= index->height; level++)
            branch_at(*path[level].link, 0)->lowest = key;

    struct stream_page *sibling;
    union stream_key *record = make_room(index, path[0], is_highest, &sibling);
    *record = key;
    for (unsigned level = 1; sibling && level <= index->height; level++) {
        struct branch added = branch_to(sibling);
        path[level].position++;
        *(struct branch *)make_room(index, path[level], is_highest, &sibling) = added;
    }
    if (sibling) {
        struct stream_page *root = create_page(index, sizeof(struct branch), 2);
        *branch_at(root, 0) = branch_to(index->root);
        *branch_at(root, 1) = branch_to(sibling);
        index->root = root;
        index->height++;
        CHECK(index->height < MAX_LEVELS);
    }
    return record;
}

void *stream_index_insert(struct stream_index *index, union stream_key key) {
    int64_t before = memory_change();
    union stream_key *record;
    if (index->root) {
        record = insert_below_root(index, key);
    } else {
        index->root = create_page(index, index->record_size, 1);
        record = record_at(index->root, 0);
        *record = key;
    }
    index->count++;
    index->memory += (size_t)(memory_change() - before);
    return record;
}

/* Joins the children at `position` and after it, unless the result would soon split again. */
static bool join(struct stream_index *index, struct stream_page **parent, unsigned position) {
    struct stream_page **left = &branch_at(*parent, position)->child;
    struct stream_page *right = branch_at(*parent, position + 1)->child;
    unsigned left_count = (*left)->count, total = left_count + right->count;
    if (total > capacity_of(right) * 3 / 4) return false;
    memcpy(record_at(resize(left, total), left_count), record_at(right, 0),
           (size_t)right->count * right->record_size);
    free_page(index, right);
    erase(parent, position + 1);
    return true;
}

/* Brings a parent up to date with a child that may have lost a record. */
static void mend(struct stream_index *index, struct step parent) {
    struct branch *branch = branch_at(*parent.link, parent.position);
    if (branch->child->count == 0) {
        free_page(index, branch->child);
        erase(parent.link, parent.position);
        return;
    }
    branch->lowest = key_at(branch->child, 0);
    if (branch->child->count > capacity_of(branch->child) / 3) return;
    if (parent.position > 0 && join(index, parent.link, parent.position - 1)) return;
    if (parent.position + 1 < (*parent.link)->count) join(index, parent.link, parent.position);
}

void stream_index_remove(struct stream_index *index, union stream_key key) {
    int64_t before = memory_change();
    struct step path[MAX_LEVELS];
    trace(index, key, path);
    CHECK(path[0].position > 0 &&
          !is_before(index, key_at(*path[0].link, path[0].position - 1), key));
    erase(path[0].link, path[0].position - 1);
    for (unsigned level = 1; level <= index->height; level++) mend(index, path[level]);

    for (; index->height > 0 && index->root->count == 1; index->height--) {
        struct stream_page *root = index->root;
        index->root = branch_at(root, 0)->child;
        free_page(index, root);
    }
    if (--index->count == 0) {
        free_page(index, index->root);
        index->root = NULL;
    }
    index->memory += (size_t)(memory_change() - before);
}

void *stream_index_sweep(struct stream_index *index, union stream_key key,
                         struct memory_sweep *sweep, unsigned *count) {
    struct step path[MAX_LEVELS];
    trace(index, key, path);
    unsigned position = --path[0].position;
    struct stream_page *bottom = *path[0].link;
    for (unsigned level = 0; level <= index->height && path[level].position == 0; level++) {
        *path[level].link = memory_sweep(sweep, *path[level].link);
        if (level == 0) bottom = *path[0].link;
    }
    sweep->effort += 16 * (size_t)(index->height + 1); /* this search, and the one for the key */
    *count = bottom->count - position;
    return record_at(bottom, position);
}

bool stream_index_drain(struct stream_index *index, size_t *effort,
                        bool (*release)(void *record, size_t *effort)) {
    while (index->root) {
        struct stream_page *page = index->root, *parent = NULL;
        for (unsigned level = index->height; level > 0 && page->count > 0; level--) {
            parent = page;
            page = branch_at(page, page->count - 1)->child;
        }
        for (; release && page->count > 0; page->count--)
            if (*effort == 0 || !release(record_at(page, page->count - 1), effort)) return false;
        if (*effort == 0) return false;
        --*effort;
        free_page(index, page);
        if (parent)
            parent->count--;
        else
            index->root = NULL;
    }
    return true;
}
