#include "net/chunk_pool.h"

#include <sys/mman.h>

#include "core/base/check.h"
#include "core/base/memory.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, size) (void)0
#define ASAN_UNPOISON_MEMORY_REGION(start, size) (void)0
#endif

struct pooled_chunk {
    struct chunk chunk;
    struct chunk_pool *pool;
    struct pooled_chunk *next;
};

enum {
    /* Most chunks use only their first lines. Without the stagger those share one cache set. */
    STRIDE = CHUNK_SIZE + MEMORY_LINE,
    HEADERS_SIZE = CHUNK_POOL_SIZE * sizeof(struct pooled_chunk),
    MAPPING_SIZE = HEADERS_SIZE + CHUNK_POOL_SIZE * STRIDE,
    TRIMMED_AT_ONCE = 64,
};

bool chunk_pool_init(struct chunk_pool *pool) {
    void *mapping = mmap(NULL, MAPPING_SIZE, PROT_READ | PROT_WRITE,
                         MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (mapping == MAP_FAILED) return false;
    madvise(mapping, MAPPING_SIZE, MADV_NOHUGEPAGE);
    *pool = (struct chunk_pool){.chunks = mapping, .available = CHUNK_POOL_SIZE};
    return true;
}

void chunk_pool_free(struct chunk_pool *pool) {
    if (!pool->chunks) return;
    ASAN_UNPOISON_MEMORY_REGION(pool->chunks, HEADERS_SIZE + (size_t)pool->ever_used * STRIDE);
    munmap(pool->chunks, MAPPING_SIZE);
}

static void recycle(struct chunk *chunk) {
    struct pooled_chunk *pooled = (struct pooled_chunk *)chunk;
    struct chunk_pool *pool = pooled->pool;
    ASAN_POISON_MEMORY_REGION(chunk->data, STRIDE);
    pooled->next = pool->returned;
    pool->returned = pooled;
    pool->available++;
}

struct chunk *chunk_pool_take(struct chunk_pool *pool) {
    CHECK(pool->available > 0);
    pool->available--;
    struct pooled_chunk *pooled = pool->returned;
    if (LIKELY(pooled)) {
        pool->returned = pooled->next;
    } else {
        size_t number = pool->ever_used++;
        char *data = (char *)pool->chunks + HEADERS_SIZE + number * STRIDE;
        pooled = &pool->chunks[number];
        *pooled = (struct pooled_chunk){.chunk = {.data = data, .recycle = recycle}, .pool = pool};
    }
    ASAN_UNPOISON_MEMORY_REGION(pooled->chunk.data, CHUNK_SIZE);
    pooled->chunk.references = 1;
    return &pooled->chunk;
}

/* Neighbours share a page, so they go in runs. */
bool chunk_pool_trim(struct chunk_pool *pool, unsigned *cursor) {
    unsigned end = *cursor + TRIMMED_AT_ONCE;
    if (end > pool->ever_used) end = pool->ever_used;
    for (unsigned first = *cursor, next; first < end; first = next + 1) {
        for (next = first; next < end && pool->chunks[next].chunk.references == 0;) next++;
        memory_discard(pool->chunks[first].chunk.data, (size_t)(next - first) * STRIDE);
    }
    *cursor = end;
    return end < pool->ever_used;
}

unsigned chunk_pool_number(const struct chunk_pool *pool, const struct chunk *chunk) {
    return (unsigned)((const struct pooled_chunk *)chunk - pool->chunks);
}

struct chunk *chunk_pool_find(const struct chunk_pool *pool, unsigned number) {
    return &pool->chunks[number].chunk;
}
