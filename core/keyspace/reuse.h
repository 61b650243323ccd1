/* Learns how soon keys are used again, by their class and their age, and from that what it costs to
 * keep one. Ages are in ticks since the last use: see adaptive.h. One thread at a time. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    REUSE_TICKS_PER_FILL = 64,
    REUSE_LEVELS = 6, /* of the count of uses */
    REUSE_CLASSES = 2 * REUSE_LEVELS,
    REUSE_SPANS = 24, /* of age: two for each doubling */
};

/* Where some keys were found to be, out of `looks` that include those at free places. */
struct reuse_census {
    uint32_t found[REUSE_CLASSES][REUSE_SPANS];
    uint64_t looks;
};

struct reuse {
    float cost[REUSE_CLASSES][REUSE_SPANS]; /* the ticks of keeping that buy one hit */
    /* Of the recent past, fading: hits, and the ticks that keys spent waiting for them. */
    float hits[REUSE_CLASSES][REUSE_SPANS], waited[REUSE_CLASSES][REUSE_SPANS];
    /* Since the last lesson. */
    uint32_t new_hits[REUSE_CLASSES][REUSE_SPANS];
    struct reuse_census keys, ghosts;
};

/* A key's class: how often it was used, and whether its last use ended a long wait. */
static inline unsigned reuse_class(unsigned uses, bool has_waited) {
    static const uint8_t levels[] = {0, 0, 1, 2, 3, 3, 3, 4, 4, 4, 4};
    return (uses < sizeof levels ? levels[uses] : REUSE_LEVELS - 1) + has_waited * REUSE_LEVELS;
}

static inline unsigned reuse_span(unsigned age) {
    if (age < 4) return age;
    unsigned power = 31 - (unsigned)__builtin_clz(age), span = 2 * power + (age >> (power - 1) & 1);
    return span < REUSE_SPANS ? span : REUSE_SPANS - 1;
}

/* It starts out with costs that favour keys used often and lately. Release with memory_free. */
struct reuse *reuse_create(void);

/* Takes in the hits and censuses of the last `ticks`, in which there were about this many keys and
 * places for ghosts, and works out the costs anew. It takes some microseconds. */
void reuse_learn(struct reuse *reuse, unsigned ticks, size_t keys, size_t ghost_room);
