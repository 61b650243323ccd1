/* The pages that slabs are made of: one range of addresses, and the pools of empty pages. Private
 * to the allocator. Any thread. */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

#include "core/base/link.h"

enum page_kind { PAGE_SMALL, PAGE_LARGE, PAGE_KINDS };

enum { PAGE_UNIT = 64 * 1024, PAGE_LARGE_UNITS = 8, PAGE_OWN_WORDS = 4 };

/* Whoever took the page owns all of this. */
struct page {
    struct link link;
    uint64_t *vacant; /* a bit for each block */
    uint64_t own_words[PAGE_OWN_WORDS];
    uint32_t touched; /* how many of its first bytes may be resident */
    uint16_t taken;
    uint8_t class, list;
};

/* Fixed once the first page is taken. */
extern struct page_range {
    char *start;
    _Atomic size_t size; /* 0 until the others are set, which it releases */
    struct page *pages;  /* for each unit; a large page has that of its first */
    /* For each unit: see slab.h. Relaxed, as whoever has a block got it after its class was set. */
    _Atomic uint8_t *labels;
} page_range;

static inline bool page_range_holds(const void *address) {
    size_t size = atomic_load_explicit(&page_range.size, memory_order_acquire);
    return size && (uintptr_t)address - (uintptr_t)page_range.start < size;
}

static inline size_t page_unit_of(const void *address) {
    return (size_t)((const char *)address - page_range.start) / PAGE_UNIT;
}

static inline size_t page_units(enum page_kind kind) {
    return kind == PAGE_LARGE ? PAGE_LARGE_UNITS : 1;
}

static inline struct page *page_of(const void *address, enum page_kind kind) {
    return &page_range.pages[page_unit_of(address) & ~(page_units(kind) - 1)];
}

static inline char *page_start(const struct page *page) {
    return page_range.start + (size_t)(page - page_range.pages) * PAGE_UNIT;
}

/* An empty page, with the `class` and `touched` that it had. NULL if the system gives no more. */
struct page *page_take(enum page_kind kind);
void page_give_back(struct page *page, enum page_kind kind);

/* Returns the memory of an empty page to the system. */
void page_wipe(struct page *page);

/* The resident bytes of the pages in the pools. */
size_t page_idle_bytes(void);

/* Wipes the page that has been longest in a pool. Returns false if all are wiped. */
bool page_wipe_idle(void);
