/* Loads data into a running server, which meanwhile answers LOADING. It blocks, so it is for a
 * thread other than the reactors'. One thread at a time, except where noted. */
#pragma once

#include <sys/types.h>

#include "shards/reactor.h"

#define LOAD_ERROR "LOADING Redis is loading the dataset in memory"

struct loader;

struct loader *loader_create(struct reactors *reactors);
void loader_free(struct loader *loader);
struct reactors *loader_reactors(const struct loader *loader);

/* Makes the load that is under way, and any later one, fail soon. Any thread. */
void loader_cancel(struct loader *loader);
bool loader_is_cancelled(const struct loader *loader);

struct load_status {
    bool is_loading;
    int64_t started_at;
    uint64_t total_bytes, loaded_bytes;
    uint64_t keys_loaded, keys_expired; /* from RDB data, once the load has ended */
};

/* Close and open the gate. In between no key expires or is evicted, and whatever is fed in makes no
 * effects or notifications and does not count as a change. loader_begin may be called again.
 * `total_bytes` is for the progress in the log and INFO, and may be 0. With `empties`, all keys and
 * functions are first removed. Once the gate is open the loader may be another thread's, so
 * loader_end returns the status as of that moment. */
void loader_begin(struct loader *loader, uint64_t total_bytes, bool empties);
struct load_status loader_end(struct loader *loader);
void loader_note_progress(struct loader *loader, uint64_t more_bytes);

/* For a handler or task in SCOPE_SERVER. */
struct load_status loader_status(const struct loader *loader);

struct load_source {
    /* Like read(2): 0 at the end, and -1 with errno set. */
    ssize_t (*read)(struct load_source *source, void *target, size_t size);
    /* Optional: is shown each AUX field. */
    void (*aux)(struct load_source *source, struct bytes name, struct bytes value);
    /* For the base of an append-only file, and for a replica: later commands may still refer to
     * them. */
    bool keeps_expired_keys;
    bool replaces_keys; /* and libraries; otherwise one that exists already is an error */
    /* Afterwards: what was read beyond the end of the RDB data. The caller frees it. */
    struct buffer rest;
};

/* Between loader_begin and loader_end. On failure `error` has the offset, the key if there is one,
 * and the cause; what was loaded so far stays. It notes its own progress, which leaves out `rest`.
 */
bool load_rdb(struct loader *loader, struct load_source *source, struct buffer *error);
