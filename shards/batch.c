#include "shards/batch.h"

#include <stdlib.h>

#include "core/commands/transaction.h"

/* What each kind of buffer may keep between uses, over all the parts. */
enum { KEPT_BYTES = 512 * 1024 };

enum { LARGEST_OUTPUT_GUESS = 4 * 1024 * 1024 };

static void *allocate_lines(size_t size) {
    void *block = aligned_alloc(MEMORY_LINE, size);
    CHECK(block);
    return memset(block, 0, size);
}

struct batch *batch_create(struct origin *origin, unsigned shard_count) {
    struct batch *batch = allocate_lines(sizeof *batch);
    batch->origin = origin;
    batch->parts = allocate_lines((shard_count + 1) * sizeof(struct part));
    return batch;
}

/* Large replies tend to go on coming, and growing back to their size would copy them again. */
static size_t guess_output(const struct buffer *output, size_t kept) {
    if (output->capacity <= kept) return 0;
    return output->length < LARGEST_OUTPUT_GUESS / 2 ? 2 * output->length : LARGEST_OUTPUT_GUESS;
}

static void reset_part(struct part *part, size_t kept) {
    part->output_guess = guess_output(&part->output, kept);
    buffer_reset(&part->jobs, kept);
    buffer_reset(&part->keys, kept);
    buffer_reset(&part->output, kept);
    buffer_reset(&part->events, kept);
    buffer_reset(&part->effects, kept);
    buffer_reset(&part->piece_times, kept);
    part->has_prefetch_hooks = false;
    part->jobs_run = part->events_taken = part->jobs_delivered = part->bytes_delivered = 0;
}

static void reset_lists(struct batch *batch, size_t kept) {
    struct chunk **chunks = (struct chunk **)batch->chunks.data;
    for (size_t i = 0; i < batch->chunks.length / sizeof(struct chunk *); i++)
        chunk_release(chunks[i]);
    struct transaction **transactions = (struct transaction **)batch->transactions.data;
    for (size_t i = 0; i < batch->transactions.length / sizeof(struct transaction *); i++)
        transaction_free(transactions[i]);
    buffer_reset(&batch->transactions, kept);
    reset_part(&batch->late, kept);
    buffer_reset(&batch->chunks, kept);
    buffer_reset(&batch->deliveries, kept);
    buffer_reset(&batch->late_deliveries, kept);
    buffer_reset(&batch->sources, kept);
    buffer_reset(&batch->origin_replies, kept);
    buffer_reset(&batch->late_origin_replies, kept);
}

void batch_reset(struct batch *batch, unsigned shard_count) {
    FOR_EACH_SHARD (shard, &batch->shards)
        reset_part(&batch->parts[shard], KEPT_BYTES / shard_count);
    reset_lists(batch, KEPT_BYTES);
    arena_reset(&batch->arena);
    batch->shards = batch->lent = (struct shard_set){0};
    batch->load = batch->input_bytes = 0;
    batch->master.session = NULL;
    batch->ticket = batch->commit_number = 0;
    batch->is_serial = batch->may_write = batch->may_wake = batch->may_wake_any = false;
    batch->may_run_long = batch->has_heavy_jobs = batch->has_pieces = false;
}

void batch_free(struct batch *batch, unsigned shard_count) {
    for (unsigned shard = 0; shard <= shard_count; shard++) reset_part(&batch->parts[shard], 0);
    reset_lists(batch, 0);
    arena_free(&batch->arena);
    free(batch->parts);
    free(batch);
}

void batch_retain_chunk(struct batch *batch, struct chunk *chunk) {
    struct buffer *chunks = &batch->chunks;
    if (chunks->length && ((struct chunk **)(chunks->data + chunks->length))[-1] == chunk) return;
    chunk_retain(chunk);
    *(struct chunk **)buffer_push(chunks, sizeof(struct chunk *)) = chunk;
}

void batch_adopt_transaction(struct batch *batch, struct transaction *transaction) {
    *(struct transaction **)buffer_push(&batch->transactions, sizeof(struct transaction *)) =
        transaction;
}

bool batch_is_one_command(const struct batch *batch, struct batch_cursor *cursor, uint32_t first,
                          uint32_t second) {
    if (first == second) return true;
    if (first == SEQUENCE_BEFORE || second >= SEQUENCE_LATE) return false;
    for (;; cursor->delivery++) {
        const struct delivery *delivery =
            (const struct delivery *)batch->deliveries.data + cursor->delivery;
        if (delivery->source == SOURCE_ORIGIN) continue;
        uint32_t end = SEQUENCE_FIRST + cursor->jobs_before + delivery->count;
        if (first < end) return delivery->source == SOURCE_PIECES && second < end;
        cursor->jobs_before += delivery->count;
    }
}
