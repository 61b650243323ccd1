/* A page with room is in one of its slab's lists, by how full it is. Blocks come from the fullest,
 * which lets the others empty, and from the lowest addresses in it, which leaves its end untouched.
 * Vacant blocks are bits and not a chain, so that a batch is taken or returned without reading any.
 */
#include "core/base/slab.h"

#include <pthread.h>
#include <string.h>

enum { GRADES = 16, DRAINING = GRADES, FULL, STACK_BYTES = 32 * 1024 };

struct slab {
    _Alignas(64) pthread_mutex_t lock;
    uint32_t size;
    uint32_t inverse;  /* 2^32 / size, rounded up */
    uint32_t first;    /* the blocks before this one hold the page's bits */
    uint32_t capacity; /* of a page, without those */
    enum page_kind kind;
    size_t pages, draining, taken, touched;
    struct slab_totals shown;
    struct link lists[FULL];
};

static struct slab slabs[SLAB_CLASSES];

/* The sums of what the slabs have shown. Relaxed: they are gauges. */
static struct { _Alignas(64) _Atomic size_t taken, touched, drainable, draining; } totals;

_Thread_local struct slab_stack slab_stacks[SLAB_SMALL_CLASSES];

static pthread_once_t setup = PTHREAD_ONCE_INIT;
static pthread_key_t thread_end;

static void end_thread(void *unused) {
    (void)unused;
    slab_flush();
    for (unsigned class = 0; class < SLAB_SMALL_CLASSES; class ++) slab_stacks[class].limit = 0;
}

static void set_up(void) {
    CHECK(pthread_key_create(&thread_end, end_thread) == 0);
    for (unsigned index = 0; index < SLAB_CLASSES; index++) {
        struct slab *slab = &slabs[index];
        /* It is held for less time than a sleep would take. */
        *slab = (struct slab){.lock = PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP};
        slab->kind = index < SLAB_SMALL_CLASSES ? PAGE_SMALL : PAGE_LARGE;
        slab->size = (uint32_t)slab_class_size(index);
        slab->inverse = UINT32_MAX / slab->size + 1;
        uint32_t count = (uint32_t)page_units(slab->kind) * PAGE_UNIT / slab->size;
        uint32_t words = (count + 63) / 64;
        slab->first = words > PAGE_OWN_WORDS ? (8 * words + slab->size - 1) / slab->size : 0;
        slab->capacity = count - slab->first;
        for (unsigned list = 0; list < FULL; list++) link_init(&slab->lists[list]);
    }
}

static struct slab *lock(unsigned class) {
    pthread_once(&setup, set_up);
    pthread_mutex_lock(&slabs[class].lock);
    return &slabs[class];
}

static size_t spare_pages(const struct slab *slab) {
    return slab->pages - (slab->taken + slab->capacity - 1) / slab->capacity;
}

static void show(_Atomic size_t *total, size_t *shown, size_t value) {
    if (value != *shown) atomic_fetch_add_explicit(total, value - *shown, memory_order_relaxed);
    *shown = value;
}

static void unlock(struct slab *slab) {
    show(&totals.taken, &slab->shown.taken, slab->taken * slab->size);
    show(&totals.touched, &slab->shown.touched, slab->touched);
    show(&totals.drainable, &slab->shown.drainable,
         spare_pages(slab) * slab->capacity * slab->size);
    show(&totals.draining, &slab->shown.draining, slab->draining * slab->capacity * slab->size);
    pthread_mutex_unlock(&slab->lock);
}

struct slab_totals slab_totals(void) {
    return (struct slab_totals){atomic_load_explicit(&totals.taken, memory_order_relaxed),
                                atomic_load_explicit(&totals.touched, memory_order_relaxed),
                                atomic_load_explicit(&totals.drainable, memory_order_relaxed),
                                atomic_load_explicit(&totals.draining, memory_order_relaxed)};
}

/* Pages. Their slab is locked. */

static void set_label(const struct slab *slab, const struct page *page, unsigned label) {
    _Atomic uint8_t *labels = &page_range.labels[page - page_range.pages];
    for (size_t unit = 0; unit < page_units(slab->kind); unit++)
        atomic_store_explicit(&labels[unit], (uint8_t)label, memory_order_relaxed);
}

static void regrade(struct slab *slab, struct page *page) {
    unsigned list = page->taken == slab->capacity ? FULL : page->taken * GRADES / slab->capacity;
    if (list == page->list) return;
    page->list = (uint8_t)list;
    if (list == FULL)
        link_remove(&page->link);
    else
        link_append(&slab->lists[list], &page->link);
}

static struct page *add_page(struct slab *slab) {
    struct page *page = page_take(slab->kind);
    if (!page) return NULL;
    unsigned class = (unsigned)(slab - slabs), end = slab->first + slab->capacity;
    /* Many sizes need only a block or two of a large page, and would keep all of it resident. */
    if (slab->kind == PAGE_LARGE && page->class != class) page_wipe(page);
    page->vacant = slab->first ? (uint64_t *)page_start(page) : page->own_words;
    memset(page->vacant, 0xff, (size_t)end / 64 * 8);
    if (end % 64) page->vacant[end / 64] = ((uint64_t)1 << end % 64) - 1;
    for (unsigned i = 0; i < slab->first; i++) page->vacant[i / 64] &= ~((uint64_t)1 << i % 64);
    page->class = (uint8_t) class;
    page->list = FULL; /* that is, in none */
    set_label(slab, page, class);
    slab->pages++;
    slab->touched += page->touched;
    return page;
}

static void drop_page(struct slab *slab, struct page *page) {
    link_remove(&page->link);
    slab->pages--;
    slab->draining -= page->list == DRAINING;
    slab->touched -= page->touched;
    page_give_back(page, slab->kind);
}

static struct page *fullest_page(const struct slab *slab) {
    for (unsigned list = GRADES; list-- > 0;)
        if (!link_is_alone(&slab->lists[list]))
            return LINK_OWNER(slab->lists[list].previous, struct page, link);
    return NULL;
}

static struct page *emptiest_page(const struct slab *slab) {
    for (unsigned list = 0; list < GRADES; list++)
        if (!link_is_alone(&slab->lists[list]))
            return LINK_OWNER(slab->lists[list].next, struct page, link);
    return NULL;
}

/* Blocks. */

static unsigned take_from(struct slab *slab, struct page *page, void **blocks, unsigned wanted) {
    unsigned room = slab->capacity - page->taken, count = wanted < room ? wanted : room;
    char *start = page_start(page);
    uint32_t offset = 0;
    for (unsigned i = 0, word = 0; i < count; i++) {
        while (!page->vacant[word]) word++;
        offset = (64 * word + (unsigned)__builtin_ctzll(page->vacant[word])) * slab->size;
        page->vacant[word] &= page->vacant[word] - 1;
        blocks[i] = start + offset;
    }
    if (offset + slab->size > page->touched) {
        slab->touched += offset + slab->size - page->touched;
        page->touched = offset + slab->size;
    }
    page->taken = (uint16_t)(page->taken + count);
    slab->taken += count;
    regrade(slab, page);
    return count;
}

/* Returns how many there were. It adds a page only if there is no block otherwise. */
static unsigned take(unsigned class, void **blocks, unsigned wanted) {
    struct slab *slab = lock(class);
    unsigned count = 0;
    while (count < wanted) {
        struct page *page = fullest_page(slab);
        if (!page && count == 0) page = add_page(slab);
        if (!page) break;
        count += take_from(slab, page, blocks + count, wanted - count);
    }
    unlock(slab);
    return count;
}

static uint32_t index_of(const struct slab *slab, const struct page *page, const char *block) {
    return (uint32_t)((uint64_t)(block - page_start(page)) * slab->inverse >> 32);
}

static void give_back(unsigned class, void *const *blocks, unsigned count) {
    struct slab *slab = lock(class);
    for (unsigned i = 0; i < count; i++) {
        const struct page *page = page_of(blocks[i], slab->kind);
        __builtin_prefetch(page);
        if (slab->first)
            __builtin_prefetch(page_start(page) + index_of(slab, page, blocks[i]) / 8, 1);
    }
    for (unsigned i = 0; i < count; i++) {
        struct page *page = page_of(blocks[i], slab->kind);
        uint32_t index = index_of(slab, page, blocks[i]);
        uint64_t bit = (uint64_t)1 << index % 64;
        CHECK(!(page->vacant[index / 64] & bit));
        page->vacant[index / 64] |= bit;
        if (--page->taken == 0)
            drop_page(slab, page);
        else if (page->list != DRAINING)
            regrade(slab, page);
    }
    slab->taken -= count;
    unlock(slab);
}

/* The threads' stacks. */

static struct slab_stack *open_stack(unsigned class) {
    struct slab_stack *stack = &slab_stacks[class];
    if (LIKELY(stack->limit)) return stack;
    pthread_once(&setup, set_up);
    CHECK(pthread_setspecific(thread_end, stack) == 0);
    size_t fitting = STACK_BYTES / slab_class_size(class);
    stack->limit = fitting < SLAB_STACK_SIZE ? (uint32_t)fitting : SLAB_STACK_SIZE;
    return stack;
}

void *slab_allocate_slowly(unsigned class) {
    void *blocks[SLAB_STACK_SIZE];
    if (class >= SLAB_SMALL_CLASSES) return take(class, blocks, 1) ? blocks[0] : NULL;
    struct slab_stack *stack = open_stack(class);
    unsigned count = take(class, blocks, stack->limit / 2);
    if (count == 0) return NULL;
    while (--count > 0) stack->blocks[stack->count++] = blocks[count];
    return blocks[0];
}

void slab_free_slowly(void *block, unsigned label) {
    if (label >= SLAB_SMALL_CLASSES) {
        give_back(label & ~(unsigned)SLAB_DRAINING, &block, 1);
        return;
    }
    struct slab_stack *stack = open_stack(label);
    if (stack->count == stack->limit) {
        unsigned older = stack->count / 2;
        give_back(label, stack->blocks, older);
        stack->count -= older;
        memmove(stack->blocks, stack->blocks + older, stack->count * sizeof *stack->blocks);
    }
    stack->blocks[stack->count++] = block;
}

void slab_flush(void) {
    for (unsigned index = 0; index < SLAB_SMALL_CLASSES; index++) {
        struct slab_stack *stack = &slab_stacks[index];
        if (stack->count) give_back(index, stack->blocks, stack->count);
        stack->count = 0;
    }
}

/* Draining. */

bool slab_begin_draining(size_t effort) {
    for (unsigned index = 0; index < SLAB_CLASSES && effort > 0; index++) {
        struct slab *slab = lock(index);
        for (struct page *page;
             effort > 0 && slab->draining < spare_pages(slab) && (page = emptiest_page(slab));
             effort--) {
            page->list = DRAINING;
            link_append(&slab->lists[DRAINING], &page->link);
            set_label(slab, page, index | SLAB_DRAINING);
            slab->draining++;
        }
        unlock(slab);
    }
    return effort > 0;
}

bool slab_end_draining(size_t effort, int64_t *stuck) {
    for (unsigned index = 0; index < SLAB_CLASSES && effort > 0; index++) {
        struct slab *slab = lock(index);
        for (; effort > 0 && slab->draining > 0; effort--, slab->draining--) {
            struct page *page = LINK_OWNER(slab->lists[DRAINING].next, struct page, link);
            *stuck += (int64_t)slab->capacity * slab->size;
            set_label(slab, page, index);
            regrade(slab, page);
        }
        unlock(slab);
    }
    return effort > 0;
}
