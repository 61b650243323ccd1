#include "core/base/page.h"

#include <pthread.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "core/base/check.h"

/* The range is made usable a stretch at a time, and a stretch has pages of one kind for ever. */
enum { STRETCH_UNITS = 64, STRETCH = STRETCH_UNITS * PAGE_UNIT };

_Alignas(64) struct page_range page_range;

static struct {
    _Alignas(64) pthread_mutex_t lock;
    bool is_set_up;
    size_t used_units;
    struct pool {
        struct link resident, wiped; /* the latest last */
        size_t next_unit, end_unit;  /* of those never used */
    } of[PAGE_KINDS];
    _Atomic size_t idle_bytes; /* relaxed: it is a gauge */
} pools = {.lock = PTHREAD_MUTEX_INITIALIZER};

static void *map(size_t size, int protection) {
    void *start = mmap(NULL, size, protection, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    return start == MAP_FAILED ? NULL : start;
}

/* Room for both kinds to fill the machine in turn, twice. Addresses cost nothing unless limited. */
static size_t wanted_size(void) {
    size_t size = 4 * (size_t)sysconf(_SC_PHYS_PAGES) * (size_t)sysconf(_SC_PAGESIZE);
    struct rlimit limit;
    if (getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur / 4 < size) size = limit.rlim_cur / 4;
    return size / STRETCH * STRETCH;
}

/* If the system refuses, the range stays empty. */
static void set_up(void) {
    pools.is_set_up = true;
    for (unsigned kind = 0; kind < PAGE_KINDS; kind++) {
        link_init(&pools.of[kind].resident);
        link_init(&pools.of[kind].wiped);
    }
    size_t size = wanted_size(), units = size / PAGE_UNIT;
    page_range.pages = map(units * (sizeof(struct page) + 1), PROT_READ | PROT_WRITE);
    page_range.start = map(size, PROT_NONE);
    if (!page_range.pages || !page_range.start) return;
    page_range.labels = (_Atomic uint8_t *)(page_range.pages + units);
    /* The kernel would fill wiped pages again, to make a huge one. It may not have them at all. */
    (void)madvise(page_range.start, size, MADV_NOHUGEPAGE);
    atomic_store_explicit(&page_range.size, size, memory_order_release);
}

static struct page *take_unused(struct pool *pool, enum page_kind kind) {
    if (pool->next_unit == pool->end_unit) {
        size_t offset = pools.used_units * PAGE_UNIT;
        if (offset == atomic_load(&page_range.size) ||
            mprotect(page_range.start + offset, STRETCH, PROT_READ | PROT_WRITE) != 0)
            return NULL;
        pool->next_unit = pools.used_units;
        pool->end_unit = pools.used_units += STRETCH_UNITS;
    }
    struct page *page = &page_range.pages[pool->next_unit];
    pool->next_unit += page_units(kind);
    link_init(&page->link);
    return page;
}

static struct page *unpool(struct link *link) {
    struct page *page = LINK_OWNER(link, struct page, link);
    link_remove(link);
    atomic_fetch_sub_explicit(&pools.idle_bytes, page->touched, memory_order_relaxed);
    return page;
}

struct page *page_take(enum page_kind kind) {
    pthread_mutex_lock(&pools.lock);
    if (UNLIKELY(!pools.is_set_up)) set_up();
    struct pool *pool = &pools.of[kind];
    struct link *list = link_is_alone(&pool->resident) ? &pool->wiped : &pool->resident;
    struct page *page = link_is_alone(list) ? take_unused(pool, kind) : unpool(list->previous);
    pthread_mutex_unlock(&pools.lock);
    return page;
}

void page_give_back(struct page *page, enum page_kind kind) {
    pthread_mutex_lock(&pools.lock);
    link_append(page->touched ? &pools.of[kind].resident : &pools.of[kind].wiped, &page->link);
    atomic_fetch_add_explicit(&pools.idle_bytes, page->touched, memory_order_relaxed);
    pthread_mutex_unlock(&pools.lock);
}

void page_wipe(struct page *page) {
    /* It fails only for memory that is locked, which then stays resident. */
    if (page->touched) (void)madvise(page_start(page), page->touched, MADV_DONTNEED);
    page->touched = 0;
}

size_t page_idle_bytes(void) {
    return atomic_load_explicit(&pools.idle_bytes, memory_order_relaxed);
}

bool page_wipe_idle(void) {
    if (page_idle_bytes() == 0) return false;
    pthread_mutex_lock(&pools.lock);
    enum page_kind kind = link_is_alone(&pools.of[PAGE_LARGE].resident) ? PAGE_SMALL : PAGE_LARGE;
    struct link *list = &pools.of[kind].resident;
    struct page *page = link_is_alone(list) ? NULL : unpool(list->next);
    pthread_mutex_unlock(&pools.lock);
    if (!page) return false;
    page_wipe(page);
    page_give_back(page, kind);
    return true;
}
