/* Blocks come from slabs (slab.h). What is too large for them comes from malloc, and so does
 * everything in a build without slabs, where a sanitizer must see each block. */
#include "core/base/memory.h"

#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "core/base/slab.h"

#ifdef SHOAL_MIMALLOC
#include <mimalloc.h>
#define FITTING_SIZE mi_good_size
#define COLLECT() mi_collect(true)
#define KEEPS_GAPS true
#define MALLOC "mimalloc"
#else
#define FITTING_SIZE(size) (size)
/* Under a sanitizer libc's own heap is never used, and two threads that trim it would both set it
 * up, which makes glibc abort as they end. */
#define COLLECT() (void)(HAS_SLABS && malloc_trim(0))
#define KEEPS_GAPS false
#define MALLOC "libc"
#endif

#ifdef SHOAL_SLABS
enum { HAS_SLABS = true };
#else
enum { HAS_SLABS = false };
#endif

static _Thread_local int64_t change;

/* Of the blocks from malloc. Relaxed: they are gauges. */
static struct {
    _Alignas(MEMORY_LINE) _Atomic int64_t taken;
    /* With slabs, what was freed and may be resident still. Without, what was freed since the last
     * draining, which stands in for the waste. */
    _Atomic int64_t freed;
} others;

static int64_t add_to(_Atomic int64_t *gauge, int64_t amount) {
    return atomic_fetch_add_explicit(gauge, amount, memory_order_relaxed) + amount;
}

static void *require(void *block, size_t size) {
    if (LIKELY(block)) return block;
    (void)fprintf(stderr, "shoal: out of memory allocating %zu bytes\n", size);
    abort();
}

static void *count_other(void *block, size_t size) {
    int64_t held = (int64_t)malloc_usable_size(require(block, size));
    change += held;
    add_to(&others.taken, held);
    if (HAS_SLABS && add_to(&others.freed, -held) < 0)
        atomic_store_explicit(&others.freed, 0, memory_order_relaxed);
    return block;
}

/* malloc keeps most of what is freed, though no slab can use it. So once more is freed than is
 * taken again, the contents go back to the system. It does that itself for the very largest. */
__attribute__((noinline)) static void free_other(void *block) {
    enum { KEPT = 8 * 1024 * 1024, UNMAPPED = 32 * 1024 * 1024 };
    int64_t held = (int64_t)malloc_usable_size(block);
    change -= held;
    add_to(&others.taken, -held);
    if (add_to(&others.freed, held) > KEPT && HAS_SLABS) {
        add_to(&others.freed, -held);
        if (held < UNMAPPED) memory_discard(block, (size_t)held);
    }
    free(block);
}

static bool is_in_slab(const void *block) {
    return HAS_SLABS && LIKELY(page_range_holds(block));
}

static bool suits_slab(size_t size) {
    return HAS_SLABS && LIKELY(size <= SLAB_LARGEST);
}

void *memory_allocate(size_t size) {
    if (suits_slab(size)) {
        unsigned class = slab_class_for(size);
        void *block = slab_allocate(class);
        if (LIKELY(block)) {
            change += (int64_t)slab_class_size(class);
            return block;
        }
    }
    return count_other(malloc(size ? size : 1), size);
}

void *memory_allocate_zeroed(size_t size) {
    if (suits_slab(size)) return memset(memory_allocate(size), 0, size);
    return count_other(calloc(1, size ? size : 1), size);
}

static void *allocate_aligned(size_t size) {
    void *block = memory_allocate(size);
    if (LIKELY((uintptr_t)block % MEMORY_LINE == 0)) return block;
    memory_free(block);
    return count_other(aligned_alloc(MEMORY_LINE, size), size);
}

void *memory_allocate_lines(size_t size) {
    return memset(allocate_aligned(size), 0, size);
}

static void *move(void *block, void *target, size_t size) {
    memcpy(target, block, size);
    memory_free(block);
    return target;
}

void *memory_reallocate(void *block, size_t size) {
    if (!block) return memory_allocate(size);
    size_t held = memory_size(block);
    if (size <= held && memory_fitting_size(size) >= held) return block;
    return move(block, memory_allocate(size), size < held ? size : held);
}

void memory_free(void *block) {
    if (is_in_slab(block)) {
        unsigned label = slab_label(block);
        change -= (int64_t)slab_label_size(label);
        slab_free(block, label);
    } else if (block) {
        free_other(block);
    }
}

size_t memory_size(const void *block) {
    if (is_in_slab(block)) return slab_label_size(slab_label(block));
    return block ? malloc_usable_size((void *)block) : 0;
}

size_t memory_fitting_size(size_t size) {
    return suits_slab(size) ? slab_class_size(slab_class_for(size)) : FITTING_SIZE(size);
}

int64_t memory_change(void) {
    return change;
}

int64_t memory_take_change(void) {
    int64_t taken = change;
    change = 0;
    return taken;
}

void *memory_reallocate_uncounted(void *block, size_t size) {
    return require(realloc(block, size ? size : 1), size);
}

char *memory_copy_text(const char *text) {
    return require(strdup(text), strlen(text) + 1);
}

const char *memory_allocator(void) {
    return HAS_SLABS ? "slabs+" MALLOC : MALLOC;
}

/* Defragmenting. */

struct memory_totals memory_totals(void) {
    int64_t taken = atomic_load_explicit(&others.taken, memory_order_relaxed);
    if (!HAS_SLABS)
        return (struct memory_totals){
            taken, taken, .drainable = atomic_load_explicit(&others.freed, memory_order_relaxed)};
    struct slab_totals slabs = slab_totals();
    return (struct memory_totals){taken + (int64_t)slabs.taken, taken + (int64_t)slabs.touched,
                                  (int64_t)page_idle_bytes(), (int64_t)slabs.drainable,
                                  (int64_t)slabs.draining};
}

bool memory_begin_draining(size_t effort) {
    return !HAS_SLABS || slab_begin_draining(effort);
}

bool memory_end_draining(size_t effort, int64_t *stuck) {
    if (HAS_SLABS) return slab_end_draining(effort, stuck);
    atomic_store_explicit(&others.freed, 0, memory_order_relaxed);
    return true;
}

bool memory_should_move(struct memory_sweep *sweep, const void *block) {
    if (!block) return false;
    size_t size = memory_size(block);
    bool moves =
        is_in_slab(block) ? slab_label(block) & SLAB_DRAINING : !HAS_SLABS && size <= SLAB_LARGEST;
    sweep->bytes += size;
    sweep->moved += moves;
    sweep->left += !moves;
    sweep->effort += moves ? 12 + size / 64 : 1;
    return moves;
}

void *memory_move(void *block) {
    size_t size = memory_size(block);
    bool is_lines = ((uintptr_t)block | size) % MEMORY_LINE == 0;
    return move(block, is_lines ? allocate_aligned(size) : memory_allocate(size), size);
}

void memory_flush(void) {
    slab_flush();
}

bool memory_release_page(void) {
    return page_wipe_idle();
}

static void take_gaps(struct memory_scrub *scrub, size_t size, unsigned count) {
    for (void **block; count > 0 && (block = malloc(size)); count--) {
        *block = scrub->blocks;
        scrub->blocks = block;
    }
}

/* Collecting is not enough: mimalloc 2.0 returns the gaps between live blocks only when it next
 * allocates near them, which an idle thread never does. So the gaps are taken as blocks and
 * discarded. Large ones come first, because freeing a block makes its first page resident again. */
void memory_begin_scrub(struct memory_scrub *scrub) {
    enum { LARGE = 2 * 1024 * 1024, SMALL = 256 * 1024 };
    COLLECT();
    if (!KEEPS_GAPS) return;
    take_gaps(scrub, LARGE, 32);
    take_gaps(scrub, SMALL, 64);
}

bool memory_scrub_step(struct memory_scrub *scrub) {
    void **block = scrub->blocks;
    if (!block) return false;
    scrub->blocks = *block;
    memory_discard(block, malloc_usable_size(block));
    free(block);
    if (!scrub->blocks) COLLECT();
    return true;
}

void memory_discard(void *start, size_t size) {
    size_t grain = (size_t)sysconf(_SC_PAGESIZE), before = -(uintptr_t)start % grain;
    if (size > before)
        (void)madvise((char *)start + before, (size - before) / grain * grain, MADV_DONTNEED);
}
