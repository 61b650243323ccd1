/* The slabs themselves, which a sanitizer's build has too though it keeps no data in them. */
#include <criterion/criterion.h>
#include <pthread.h>
#include <sys/mman.h>
#include <unistd.h>

#include "core/base/buffer.h"
#include "core/base/random.h"
#include "core/base/slab.h"

/* It begins with its size and ends with the low byte of that. */
static uint32_t *make(size_t size) {
    char *block = slab_allocate(slab_class_for(size));
    memset(block, (char)size, size);
    *(uint32_t *)block = (uint32_t)size;
    return (uint32_t *)block;
}

static void drop(uint32_t *block) {
    CHECK(slab_label_size(slab_label(block)) == slab_class_size(slab_class_for(*block)));
    CHECK(((char *)block)[*block - 1] == (char)*block);
    slab_free(block, slab_label(block));
}

Test(slab, a_size_gets_a_close_class_that_keeps_its_alignment) {
    for (size_t size = 1; size <= SLAB_LARGEST; size++) {
        size_t held = slab_class_size(slab_class_for(size));
        CHECK(held >= size && (held - size < 16 || held - size < size / 8));
        CHECK(slab_class_for(held) == slab_class_for(size) && held % (size & -size) == 0);
    }
    cr_expect_eq(slab_class_for(0), 0);
    cr_expect_eq(slab_class_for(4096), SLAB_SMALL_CLASSES - 1);
    cr_expect_eq(slab_class_for(SLAB_LARGEST), SLAB_CLASSES - 1);
}

Test(slab, the_blocks_of_every_class_lie_apart_and_all_come_back) {
    for (size_t size = 8; size <= SLAB_LARGEST; size = slab_class_size(slab_class_for(size + 1))) {
        size_t count = (size_t)(size <= 4096 ? 3 : 20) * PAGE_UNIT / size;
        uint32_t **blocks = calloc(count, sizeof *blocks);
        for (size_t i = 0; i < count; i++) blocks[i] = make(size);
        cr_assert_geq(slab_totals().taken, count * size);
        for (size_t i = 0; i < count; i++) drop(blocks[i]);
        free(blocks);
        slab_flush();
        cr_assert(slab_totals().taken == 0 && slab_totals().touched == 0, "size %zu", size);
    }
}

enum { KEPT = 4000, SIZE = 320 };

/* Leaves one block in ten. */
static void thin_out(uint32_t *kept[KEPT]) {
    static uint32_t *all[10 * KEPT];
    for (size_t i = 0; i < COUNT_OF(all); i++) all[i] = make(SIZE);
    for (size_t i = 0; i < COUNT_OF(all); i++)
        if (i % 10)
            drop(all[i]);
        else
            kept[i / 10] = all[i];
    slab_flush();
}

static bool is_resident(void *block) {
    size_t grain = (size_t)sysconf(_SC_PAGESIZE);
    unsigned char state;
    CHECK(mincore((char *)block - (uintptr_t)block % grain, 1, &state) == 0);
    return state & 1;
}

Test(slab, moving_what_is_in_draining_pages_packs_the_rest_and_frees_those) {
    static uint32_t *kept[KEPT];
    thin_out(kept);
    struct slab_totals before = slab_totals();
    while (!slab_begin_draining(7)) {
    }
    cr_expect_eq(slab_totals().draining, before.drainable);
    void *vacated = NULL;
    for (size_t i = 0; i < KEPT; i++) {
        if (!(slab_label(kept[i]) & SLAB_DRAINING)) continue;
        drop(vacated = kept[i]);
        kept[i] = make(SIZE);
        cr_assert(!(slab_label(kept[i]) & SLAB_DRAINING));
    }
    slab_flush();
    int64_t stuck = 0;
    cr_expect(slab_end_draining(7, &stuck) && stuck == 0);
    cr_expect_eq(slab_totals().drainable, 0);
    cr_expect_lt(slab_totals().touched, KEPT * SIZE + 2 * PAGE_UNIT);
    cr_expect(is_resident(vacated));
    while (page_wipe_idle()) {
    }
    cr_expect(!is_resident(vacated) && page_idle_bytes() == 0);
    for (size_t i = 0; i < KEPT; i++) drop(kept[i]);
}

Test(slab, pages_that_do_not_empty_are_reported_and_used_again) {
    static uint32_t *kept[KEPT];
    thin_out(kept);
    struct slab_totals before = slab_totals();
    cr_assert(slab_begin_draining(SIZE_MAX));
    int64_t stuck = 0;
    while (!slab_end_draining(7, &stuck)) {
    }
    cr_expect_eq((size_t)stuck, before.drainable);
    for (unsigned i = 0; i < 8 * KEPT; i++) make(SIZE);
    cr_expect_leq(slab_totals().touched, before.touched + PAGE_UNIT);
}

static _Atomic(uint32_t *) shared[2048];

static void *trade(void *seed) {
    struct random random = {(uintptr_t)seed};
    for (unsigned i = 0; i < 60000; i++) {
        size_t size = 8 + random_below(&random, i % 64 ? 200 : 20000);
        uint32_t *other =
            atomic_exchange(&shared[random_below(&random, COUNT_OF(shared))], make(size));
        if (other) drop(other);
        int64_t stuck = 0;
        if (i % 1000 == 0) slab_begin_draining(10);
        if (i % 1000 == 500) slab_end_draining(10, &stuck);
        if (i % 100 == 0) page_wipe_idle();
    }
    return NULL;
}

Test(slab, threads_free_the_blocks_of_others_and_keep_none_when_they_end) {
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        cr_assert_eq(pthread_create(&threads[i], NULL, trade, (void *)i), 0);
    for (size_t i = 0; i < COUNT_OF(threads); i++) pthread_join(threads[i], NULL);
    for (size_t i = 0; i < COUNT_OF(shared); i++) drop(shared[i]);
    slab_flush();
    cr_expect(slab_totals().taken == 0 && slab_totals().touched == 0);
}
