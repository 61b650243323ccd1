/* Remembers a few bits about each of the keys that were evicted last, in 4 bytes and without the
 * key. It forgets the oldest, and about once in 4,000 lookups takes one key for another. Zeroed, it
 * is empty and has no room. One thread at a time. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "core/base/random.h"

enum { GHOST_NOTE_BITS = 17, GHOST_LANES = 8, GHOST_PAGE_BUCKETS = 2048 };

struct ghost_bucket {
    uint32_t lanes[GHOST_LANES]; /* a fingerprint above a note, the newest first; 0 is free */
};

struct ghosts {
    struct ghost_bucket **pages;
    size_t bucket_count;
};

static inline size_t ghosts_room(const struct ghosts *ghosts) {
    return ghosts->bucket_count * GHOST_LANES;
}

/* Each is one short step toward having that much room: the first adds a bucket at most, and the
 * second frees 16 MB at most. A bucket that is added or dropped loses a few ghosts. */
void ghosts_grow(struct ghosts *ghosts, size_t room);
void ghosts_shrink(struct ghosts *ghosts, size_t room);

/* In these, all the bits of `hash` must be random. */
void ghosts_prefetch(const struct ghosts *ghosts, uint64_t hash);
void ghosts_add(struct ghosts *ghosts, uint64_t hash, uint32_t note);
/* Whether it was there. It no longer is. */
bool ghosts_take(struct ghosts *ghosts, uint64_t hash, uint32_t *note);
/* Looks at a random place near that of `hash`. Returns false if it is free. */
bool ghosts_sample(const struct ghosts *ghosts, uint64_t hash, struct random *random,
                   uint32_t *note);
