/* Sets of slots, laid out as the bus sends them. Any thread. */
#pragma once

#include <endian.h>

#include "core/base/slot.h"

enum { SLOTS_SIZE = SLOT_COUNT / 8 };

static inline bool slots_has(const uint8_t *slots, unsigned slot) {
    return slots[slot / 8] >> slot % 8 & 1;
}

static inline void slots_add(uint8_t *slots, unsigned slot) {
    slots[slot / 8] |= (uint8_t)(1U << slot % 8);
}

static inline void slots_remove(uint8_t *slots, unsigned slot) {
    slots[slot / 8] &= (uint8_t) ~(1U << slot % 8);
}

/* The first slot from `from` on that is in the set, or that is not; else SLOT_COUNT. */
static inline unsigned slots_seek(const uint8_t *slots, unsigned from, bool is_in) {
    for (; from < SLOT_COUNT; from = (from | 63) + 1) {
        uint64_t word = le64toh(bytes_load64(slots + from / 64 * 8));
        word = (is_in ? word : ~word) >> from % 64;
        if (word) return from + (unsigned)__builtin_ctzll(word);
    }
    return SLOT_COUNT;
}

/* Finds the first run of slots that starts at or after `*end`, and moves `*end` just past it. */
static inline bool slots_next_run(const uint8_t *slots, unsigned *first, unsigned *end) {
    *first = slots_seek(slots, *end, true);
    *end = slots_seek(slots, *first, false);
    return *first < SLOT_COUNT;
}

/* Returns whether anything is left. */
static inline bool slots_subtract(uint8_t *rest, const uint8_t *slots, const uint8_t *taken) {
    uint64_t any = 0;
    for (size_t i = 0; i < SLOTS_SIZE; i += 8) {
        uint64_t word = bytes_load64(slots + i) & ~bytes_load64(taken + i);
        memcpy(rest + i, &word, sizeof word);
        any |= word;
    }
    return any != 0;
}

/* The body may remove the current slot. */
#define FOR_EACH_SLOT(name, slots)                                         \
    for (unsigned(name) = slots_seek(slots, 0, true); (name) < SLOT_COUNT; \
         (name) = slots_seek(slots, (name) + 1, true))
