/* The allocator for everything that counts toward `maxmemory`. It never returns NULL: when the
 * system has no memory left the process ends with a message.
 *
 * Any thread may call it and free what another allocated. Each thread tallies its own net change,
 * and whoever runs a shard collects that tally, so that counting needs no atomics here. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

void *memory_allocate(size_t size) __attribute__((malloc, returns_nonnull));
void *memory_allocate_zeroed(size_t size) __attribute__((malloc, returns_nonnull));
/* Aligned to a cache line, and zeroed. `size` is a multiple of MEMORY_LINE. */
void *memory_allocate_lines(size_t size) __attribute__((malloc, returns_nonnull));
void *memory_reallocate(void *block, size_t size) __attribute__((returns_nonnull));
void memory_free(void *block);

enum { MEMORY_LINE = 64 };

/* The bytes that the block really occupies, all of which its owner may use. */
size_t memory_size(const void *block);

/* The size of the block that a request for `size` bytes would get. */
size_t memory_fitting_size(size_t size);

/* The calling thread's net allocation since it last took it. */
int64_t memory_change(void);
int64_t memory_take_change(void);

/* Like realloc, for network and scratch buffers, which do not count. Release with free(). */
void *memory_reallocate_uncounted(void *block, size_t size) __attribute__((returns_nonnull));
char *memory_copy_text(const char *text) __attribute__((returns_nonnull)); /* uncounted too */

/* The allocator's name, for INFO. */
const char *memory_allocator(void);

/* Defragmenting: some pages are chosen to be drained, the owners of the blocks in them move those,
 * and the pages that this empties are returned to the system. In a build for a sanitizer there are
 * no pages: all that was freed counts as drainable, and every block moves. */

/* Of the whole process, in bytes. */
struct memory_totals {
    int64_t allocated;
    int64_t active;    /* that, and the gaps in the pages that hold it */
    int64_t idle;      /* empty pages that are resident */
    int64_t drainable; /* what draining could take off `active` */
    int64_t draining;  /* the part of `active` that is being drained */
};
struct memory_totals memory_totals(void);

/* Each handles `effort` pages at most. Call it until it returns true. The second adds the size of
 * the pages that did not empty to `*stuck`. */
bool memory_begin_draining(size_t effort);
bool memory_end_draining(size_t effort, int64_t *stuck);

/* What a walk over blocks has come across. A unit of effort is some ten nanoseconds. */
struct memory_sweep {
    uint64_t moved, left, bytes;
    size_t effort, allowed; /* in its current step */
};

static inline bool memory_sweep_is_spent(const struct memory_sweep *sweep) {
    return sweep->effort >= sweep->allowed;
}

/* Counts the block, which it does not read. It may be NULL. */
bool memory_should_move(struct memory_sweep *sweep, const void *block);

/* Returns a copy, and frees the block. One from memory_allocate_lines stays aligned. */
void *memory_move(void *block) __attribute__((returns_nonnull));

/* Returns where the block is now. */
static inline void *memory_sweep(struct memory_sweep *sweep, void *block) {
    return memory_should_move(sweep, block) ? memory_move(block) : block;
}

/* Gives up the blocks that the calling thread keeps at hand, which may lie in draining pages. */
void memory_flush(void);

/* Returns one empty page to the system, or false if none is resident. */
bool memory_release_page(void);

/* Has malloc return what it can of one thread's free memory. That thread begins, and then steps
 * until there was nothing to do. Zeroed, a scrub is over. */
struct memory_scrub {
    void *blocks; /* chained through their first bytes */
};
void memory_begin_scrub(struct memory_scrub *scrub);
bool memory_scrub_step(struct memory_scrub *scrub);

/* Returns to the system those of its pages that lie wholly within these bytes. They stay usable,
 * but lose their contents. */
void memory_discard(void *start, size_t size);
