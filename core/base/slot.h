/* The hash slot of a key, as Redis Cluster defines it: CRC-16/XMODEM of the key, or of its
 * {hash tag}, modulo 16384. Any thread. */
#pragma once

#include "core/base/bytes.h"

/* A request has SLOT_NONE without keys, and SLOT_MIXED with keys of several slots. */
enum { SLOT_COUNT = 16384, SLOT_NONE = SLOT_COUNT, SLOT_MIXED, SLOT_VALUES };

unsigned slot_of_key(struct bytes key) __attribute__((pure));

static inline unsigned slot_join(unsigned first, unsigned second) {
    if (first == SLOT_NONE || first == second) return second;
    return second == SLOT_NONE ? first : SLOT_MIXED;
}
