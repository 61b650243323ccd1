/* Linear hashing: the table grows and shrinks at its end, and no other bucket moves. A fingerprint
 * does not tell which half of a split bucket its ghost belongs in, so all stay and half are lost.
 */
#include "core/keyspace/ghosts.h"

#include <string.h>

#include "core/base/memory.h"

enum { NOTE_MASK = (1 << GHOST_NOTE_BITS) - 1, PAGES_AT_ONCE = 256 };

static size_t page_count(size_t buckets) {
    return (buckets + GHOST_PAGE_BUCKETS - 1) / GHOST_PAGE_BUCKETS;
}

static struct ghost_bucket *bucket_at(const struct ghosts *ghosts, size_t index) {
    return &ghosts->pages[index / GHOST_PAGE_BUCKETS][index % GHOST_PAGE_BUCKETS];
}

static uint32_t *lanes_of(const struct ghosts *ghosts, uint64_t hash) {
    size_t mask = UINT64_MAX >> __builtin_clzll(ghosts->bucket_count), index = hash & mask;
    return bucket_at(ghosts, index < ghosts->bucket_count ? index : index & mask >> 1)->lanes;
}

static uint32_t fingerprint(uint64_t hash) {
    uint32_t bits = (uint32_t)(hash >> (32 + GHOST_NOTE_BITS));
    return bits ? bits : 1;
}

/* The last page is only as long as it must be, so that a small cache pays for no more. */
static void resize(struct ghosts *ghosts, size_t buckets) {
    size_t had = page_count(ghosts->bucket_count), pages = page_count(buckets);
    for (size_t i = pages; i < had; i++) memory_free(ghosts->pages[i]);
    if (buckets == 0) {
        memory_free(ghosts->pages);
        *ghosts = (struct ghosts){0};
        return;
    }
    if (pages != had)
        ghosts->pages = memory_reallocate(ghosts->pages, pages * sizeof(struct ghost_bucket *));
    size_t in_last = buckets - (pages - 1) * GHOST_PAGE_BUCKETS;
    ghosts->pages[pages - 1] = memory_reallocate(pages > had ? NULL : ghosts->pages[pages - 1],
                                                 in_last * sizeof(struct ghost_bucket));
    ghosts->bucket_count = buckets;
}

void ghosts_grow(struct ghosts *ghosts, size_t room) {
    if (ghosts_room(ghosts) + GHOST_LANES > room) return;
    resize(ghosts, ghosts->bucket_count + 1);
    *bucket_at(ghosts, ghosts->bucket_count - 1) = (struct ghost_bucket){0};
}

void ghosts_shrink(struct ghosts *ghosts, size_t room) {
    const size_t most = (size_t)PAGES_AT_ONCE * GHOST_PAGE_BUCKETS;
    size_t buckets = room / GHOST_LANES;
    if (buckets >= ghosts->bucket_count) return;
    resize(ghosts, ghosts->bucket_count - buckets > most ? ghosts->bucket_count - most : buckets);
}

void ghosts_prefetch(const struct ghosts *ghosts, uint64_t hash) {
    if (ghosts->bucket_count) __builtin_prefetch(lanes_of(ghosts, hash));
}

void ghosts_add(struct ghosts *ghosts, uint64_t hash, uint32_t note) {
    if (!ghosts->bucket_count) return;
    uint32_t *lanes = lanes_of(ghosts, hash);
    memmove(lanes + 1, lanes, (GHOST_LANES - 1) * sizeof *lanes);
    lanes[0] = fingerprint(hash) << GHOST_NOTE_BITS | note;
}

bool ghosts_take(struct ghosts *ghosts, uint64_t hash, uint32_t *note) {
    if (!ghosts->bucket_count) return false;
    uint32_t *lanes = lanes_of(ghosts, hash), wanted = fingerprint(hash);
    for (unsigned i = 0; i < GHOST_LANES; i++) {
        if (lanes[i] >> GHOST_NOTE_BITS != wanted) continue;
        *note = lanes[i] & NOTE_MASK;
        memmove(lanes + i, lanes + i + 1, (GHOST_LANES - 1 - i) * sizeof *lanes);
        lanes[GHOST_LANES - 1] = 0;
        return true;
    }
    return false;
}

bool ghosts_sample(const struct ghosts *ghosts, uint64_t hash, struct random *random,
                   uint32_t *note) {
    if (!ghosts->bucket_count) return false;
    uint32_t lane = lanes_of(ghosts, hash)[random_below(random, GHOST_LANES)];
    *note = lane & NOTE_MASK;
    return lane != 0;
}
