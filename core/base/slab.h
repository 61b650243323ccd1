/* Blocks of up to 128 KiB, in pages that each hold one size. Use it through memory.h. Any thread.
 *
 * A general allocator cannot be defragmented: it does not tell how full a block's page is, nor keep
 * new blocks out of a page, and what one thread frees waits for the thread that allocated it. Here
 * pages belong to no thread. Each size has a lock, and a thread takes and returns blocks in
 * batches, through a stack of its own for each size. The block that it freed last is the first that
 * it gets, which suits an eviction that is followed by a key of the same size. */
#pragma once

#include "core/base/check.h"
#include "core/base/page.h"

enum {
    SLAB_LARGEST = 128 * 1024,
    SLAB_CLASSES = 96,
    SLAB_SMALL_CLASSES = 56, /* up to 4 KiB: they have small pages, and the threads' stacks */
    SLAB_STACK_SIZE = 63,
    SLAB_DRAINING = 0x80, /* in a page's label, beside its class */
};

/* Sizes go by 8 bytes to 64, by 16 to 256, and then by eight steps to each doubling. Between 64 and
 * 128, finer steps would spread many a block over three cache lines. A block is aligned to the
 * largest power of two, up to 4 KiB, that divides the size asked for. */
static inline unsigned slab_class_for(size_t size) {
    size_t last = size - (size > 0);
    unsigned shift = 60 - (unsigned)__builtin_clzll(last | 64);
    return (8 * (shift - 3) + (unsigned)(last >> shift)) | (last >> 6 == 1);
}

static inline size_t slab_class_size(unsigned class) {
    return class < 8 ? 8 * (size_t)(class + 1) : (size_t)(class % 8 + 9) << (class / 8 + 2);
}

/* These two are for addresses that page_range_holds. */

static inline unsigned slab_label(const void *block) {
    return atomic_load_explicit(&page_range.labels[page_unit_of(block)], memory_order_relaxed);
}

static inline size_t slab_label_size(unsigned label) {
    return slab_class_size(label & ~(unsigned)SLAB_DRAINING);
}

extern _Thread_local struct slab_stack {
    uint32_t count, limit; /* the limit is 0 until the thread first needs the stack */
    void *blocks[SLAB_STACK_SIZE];
} slab_stacks[SLAB_SMALL_CLASSES];

void *slab_allocate_slowly(unsigned class);
void slab_free_slowly(void *block, unsigned label);

/* NULL if there are no more pages. */
static inline void *slab_allocate(unsigned class) {
    if (LIKELY(class < SLAB_SMALL_CLASSES && slab_stacks[class].count))
        return slab_stacks[class].blocks[--slab_stacks[class].count];
    return slab_allocate_slowly(class);
}

static inline void slab_free(void *block, unsigned label) {
    if (LIKELY(label < SLAB_SMALL_CLASSES && slab_stacks[label].count < slab_stacks[label].limit))
        slab_stacks[label].blocks[slab_stacks[label].count++] = block;
    else
        slab_free_slowly(block, label);
}

/* Returns the blocks in the calling thread's stacks to their pages. A thread that ends does so. */
void slab_flush(void);

/* Drains the emptiest pages of each size, as many as the others have room for: they give no more
 * blocks. Then the second makes ordinary pages of those that are left. See memory.h. */
bool slab_begin_draining(size_t effort);
bool slab_end_draining(size_t effort, int64_t *stuck);

/* In bytes. Blocks in the threads' stacks count as taken. */
struct slab_totals {
    size_t taken;
    size_t touched;   /* of the pages that have blocks */
    size_t drainable; /* the pages that would be empty if all blocks were packed */
    size_t draining;
};
struct slab_totals slab_totals(void);
