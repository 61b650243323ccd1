/* The keys that requests name most often, for HOTKEYS. Each origin samples the batches that it
 * publishes, so a command that is not sampled pays nothing. Zeroed, it has seen none. Only the
 * origin's thread, or a handler in SCOPE_SERVER. */
#pragma once

#include "core/base/random.h"
#include "shards/batch.h"

struct hot_keys {
    size_t skip;        /* keys until the next sample */
    size_t queued_skip; /* the same, for the commands of transactions */
    struct random random;
    struct hot_set *sets; /* NULL until the first sample */
};

void hot_keys_sample(struct hot_keys *hot, struct batch *batch);

/* Before the batch is published. Its load is at least its number of keys. */
static inline void hot_keys_see(struct hot_keys *hot, struct batch *batch) {
    if (LIKELY(hot->skip >= batch->load && !batch->transactions.length))
        hot->skip -= batch->load;
    else
        hot_keys_sample(hot, batch);
}

/* Forgets all samples, and frees their memory. */
void hot_keys_reset(struct hot_keys *hot);
