/* Addresses that are about to be read, gathered so that they can be requested back to back. Most of
 * a miss is the walk through the page tables, which holds up even a prefetch, and only those that
 * stand close together are walked at the same time. One thread at a time. */
#pragma once

#include "core/base/memory.h"

enum { WISHES_MOST = 32 };

struct wishes {
    unsigned count;
    bool has_sequel; /* set by a wisher that has more to ask for once these have come */
    const void *addresses[WISHES_MOST];
};

static inline void wishes_grant(struct wishes *wishes) {
    for (unsigned i = 0; i < wishes->count; i++) __builtin_prefetch(wishes->addresses[i]);
    wishes->count = 0;
}

/* Accepts NULL, which even a prefetch would look up. */
static inline void wishes_add(struct wishes *wishes, const void *address) {
    wishes->addresses[wishes->count] = address;
    wishes->count += address != (const void *)0;
    if (wishes->count == WISHES_MOST) wishes_grant(wishes);
}

/* Every line of some bytes, of which there is at least one. */
static inline void wishes_add_bytes(struct wishes *wishes, const void *start, size_t size) {
    for (size_t offset = 0; offset < size; offset += MEMORY_LINE)
        wishes_add(wishes, (const char *)start + offset);
    wishes_add(wishes, (const char *)start + size - 1);
}
