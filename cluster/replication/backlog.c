#include "cluster/replication/backlog.h"

#include <stdlib.h>

#include "core/base/memory.h"

static struct backlog_block **blocks_of(const struct backlog *backlog) {
    return (struct backlog_block **)backlog->blocks.data;
}

static size_t block_count(const struct backlog *backlog) {
    return backlog->blocks.length / sizeof(struct backlog_block *);
}

void backlog_release(struct backlog_block *block) {
    if (--block->references == 0) free(block);
}

static void keep_first(struct backlog *backlog, size_t count) {
    for (size_t i = count; i < block_count(backlog); i++) backlog_release(blocks_of(backlog)[i]);
    backlog->blocks.length = count * sizeof(struct backlog_block *);
}

void backlog_reset(struct backlog *backlog, uint64_t offset) {
    keep_first(backlog, 0);
    buffer_free(&backlog->blocks);
    backlog->start = backlog->end = backlog->base = offset;
}

void backlog_append(struct backlog *backlog, struct bytes data) {
    while (data.length > 0) {
        size_t room = block_count(backlog) * BACKLOG_BLOCK_SIZE - (backlog->end - backlog->base);
        if (room == 0) {
            struct backlog_block *block = memory_reallocate_uncounted(NULL, sizeof *block);
            block->references = 1;
            *(struct backlog_block **)buffer_push(&backlog->blocks,
                                                  sizeof(struct backlog_block *)) = block;
            room = BACKLOG_BLOCK_SIZE;
        }
        size_t length = data.length < room ? data.length : room;
        memcpy(blocks_of(backlog)[block_count(backlog) - 1]->data + BACKLOG_BLOCK_SIZE - room,
               data.data, length);
        backlog->end += length;
        data = (struct bytes){data.data + length, data.length - length};
    }
}

void backlog_trim(struct backlog *backlog, uint64_t start) {
    CHECK(start >= backlog->start && start <= backlog->end);
    backlog->start = start;
    size_t count = (start - backlog->base) / BACKLOG_BLOCK_SIZE;
    if (count == 0) return;
    struct backlog_block **blocks = blocks_of(backlog);
    for (size_t i = 0; i < count; i++) backlog_release(blocks[i]);
    buffer_drop(&backlog->blocks, count * sizeof(struct backlog_block *));
    backlog->base += count * BACKLOG_BLOCK_SIZE;
}

void backlog_truncate(struct backlog *backlog, uint64_t end) {
    CHECK(end >= backlog->start && end <= backlog->end);
    backlog->end = end;
    keep_first(backlog, (end - backlog->base + BACKLOG_BLOCK_SIZE - 1) / BACKLOG_BLOCK_SIZE);
}

struct bytes backlog_borrow(struct backlog *backlog, uint64_t offset, uint64_t end,
                            struct backlog_block **block) {
    CHECK(offset >= backlog->start && offset < end && end <= backlog->end);
    size_t within = (offset - backlog->base) % BACKLOG_BLOCK_SIZE;
    size_t length = BACKLOG_BLOCK_SIZE - within;
    *block = blocks_of(backlog)[(offset - backlog->base) / BACKLOG_BLOCK_SIZE];
    (*block)->references++;
    return (struct bytes){(*block)->data + within, end - offset < length ? end - offset : length};
}

size_t backlog_memory(const struct backlog *backlog) {
    return block_count(backlog) * sizeof(struct backlog_block);
}
