#include <criterion/criterion.h>

#include "core/base/memory.h"
#include "core/keyspace/ghosts.h"

static uint64_t hash_of(uint64_t number) {
    return random_next(&(struct random){number});
}

static void grow_to(struct ghosts *ghosts, size_t room) {
    while (ghosts_room(ghosts) < room) ghosts_grow(ghosts, room);
}

/* Takes them, and checks their notes. */
static size_t count_found(struct ghosts *ghosts, uint32_t first, uint32_t count) {
    size_t found = 0;
    for (uint32_t number = first, note; number < first + count; number++)
        found += ghosts_take(ghosts, hash_of(number), &note) && note == number;
    return found;
}

Test(ghosts, the_newest_are_found_once_and_the_oldest_forgotten) {
    enum { ROOM = 40000, ADDED = 3 * ROOM, ASKED = 2000 };
    struct ghosts ghosts = {0};
    grow_to(&ghosts, ROOM);
    for (uint32_t number = 0; number < ADDED; number++)
        ghosts_add(&ghosts, hash_of(number), number);
    cr_expect_gt(count_found(&ghosts, ADDED - ASKED, ASKED), ASKED - 5);
    cr_expect_eq(count_found(&ghosts, ADDED - ASKED, ASKED), 0);
    cr_expect_lt(count_found(&ghosts, 0, ASKED), ASKED / 20);

    size_t mistakes = 0;
    for (uint32_t number = ADDED, note; number < ADDED + 100000; number++)
        mistakes += ghosts_take(&ghosts, hash_of(number), &note);
    cr_expect_lt(mistakes, 50);
    ghosts_shrink(&ghosts, 0);
}

Test(ghosts, a_small_change_of_size_loses_few_and_all_memory_comes_back) {
    enum { ROOM = 2 * GHOST_PAGE_BUCKETS * GHOST_LANES, ADDED = ROOM / 8 };
    int64_t before = memory_change();
    struct ghosts ghosts = {0};
    grow_to(&ghosts, ROOM);
    for (uint32_t number = 0; number < ADDED; number++)
        ghosts_add(&ghosts, hash_of(number), number);
    grow_to(&ghosts, ROOM + ROOM / 16);
    cr_expect_lt(memory_change() - before, 4 * (int64_t)ghosts_room(&ghosts) + 1024);
    ghosts_shrink(&ghosts, ROOM - ROOM / 16);
    cr_expect_eq(ghosts_room(&ghosts), ROOM - ROOM / 16);
    cr_expect_gt(count_found(&ghosts, 0, ADDED), ADDED * 9 / 10);
    ghosts_shrink(&ghosts, 0);
    cr_expect_eq(memory_change(), before);
    cr_expect_eq(count_found(&ghosts, 0, ADDED), 0);
}
