/* The buffers that one loop receives into. They are address space until first used, and the one
 * returned last is taken first, so a loop occupies only as many as it has needed at once.
 * Private to net/. The loop's thread. */
#pragma once

#include <stdbool.h>

#include "net/chunk.h"

enum { CHUNK_SIZE = 16 * 1024, CHUNK_POOL_SIZE = 1024 };

struct chunk_pool {
    struct pooled_chunk *chunks, *returned;
    unsigned ever_used, available;
};

/* Returns false with errno set. A zeroed pool may be freed. */
bool chunk_pool_init(struct chunk_pool *pool);
void chunk_pool_free(struct chunk_pool *pool);

/* Takes an available chunk, with one reference. */
struct chunk *chunk_pool_take(struct chunk_pool *pool);

/* Returns the memory of the next few available chunks to the system. `*cursor` starts at 0. Returns
 * whether there are more. */
bool chunk_pool_trim(struct chunk_pool *pool, unsigned *cursor);

/* The numbers by which the kernel knows chunks. */
unsigned chunk_pool_number(const struct chunk_pool *pool, const struct chunk *chunk);
struct chunk *chunk_pool_find(const struct chunk_pool *pool, unsigned number);
