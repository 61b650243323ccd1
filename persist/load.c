/* The gate and the progress of a load. Its atomics order nothing, and are sequentially consistent
 * for simplicity. */
#include <inttypes.h>

#include "core/scripting/scripts.h"
#include "persist/load_private.h"

enum { LOG_PERIOD = 2000 /* milliseconds */ };

struct loader *loader_create(struct reactors *reactors) {
    struct loader *loader = memory_allocate_zeroed(sizeof *loader);
    loader->reactors = reactors;
    loader->engine = reactors_engine(reactors);
    loader->command = load_keys_command;
    loader->command.context = loader;
    return loader;
}

void loader_free(struct loader *loader) {
    memory_free(loader);
}

struct reactors *loader_reactors(const struct loader *loader) {
    return loader->reactors;
}

void loader_cancel(struct loader *loader) {
    atomic_store(&loader->is_cancelled, true);
}

bool loader_is_cancelled(const struct loader *loader) {
    return atomic_load(&loader->is_cancelled);
}

struct beginning {
    struct loader *loader;
    uint64_t total_bytes;
    bool empties;
};

static void close_gate(void *context, struct call *call) {
    const struct beginning *beginning = context;
    struct loader *loader = beginning->loader;
    struct engine *engine = loader->engine;
    gate_set(&engine->gate, GATE_LOADING, LOAD_ERROR);
    engine->gate.frozen |= FROZEN_FOR_LOADING;
    engine->source_command = &loader->command;
    loader->status = (struct load_status){true, call->now, beginning->total_bytes};
    loader->logged_at = call->now;
    loader->keys_loaded = loader->keys_expired = 0;
    atomic_store(&loader->loaded_bytes, 0);
    for (unsigned i = 0; i < engine->shard_count; i++) {
        struct keyspace *keyspace = engine->keyspaces[i];
        loader->changes_before[i] = keyspace->changes;
        if (beginning->empties) keyspace_flush(keyspace, KEYSPACE_ALL_DATABASES);
        keyspace->changes = loader->changes_before[i];
    }
    if (beginning->empties) libraries_flush(engine->scripts);
}

void loader_begin(struct loader *loader, uint64_t total_bytes, bool empties) {
    task_run(loader->engine, close_gate, &(struct beginning){loader, total_bytes, empties});
}

struct ending {
    struct loader *loader;
    struct load_status status;
};

static void open_gate(void *context, struct call *call) {
    (void)call;
    struct ending *ending = context;
    struct loader *loader = ending->loader;
    struct engine *engine = loader->engine;
    gate_set(&engine->gate, GATE_LOADING, NULL);
    engine->gate.frozen &= ~(unsigned)FROZEN_FOR_LOADING;
    loader->status.is_loading = false;
    loader->status.keys_loaded = loader->keys_loaded;
    loader->status.keys_expired = loader->keys_expired;
    for (unsigned i = 0; i < engine->shard_count; i++)
        engine->keyspaces[i]->changes = loader->changes_before[i];
    ending->status = loader_status(loader);
}

struct load_status loader_end(struct loader *loader) {
    struct ending ending = {loader};
    task_run(loader->engine, open_gate, &ending);
    return ending.status;
}

void loader_note_progress(struct loader *loader, uint64_t more_bytes) {
    const struct engine_host *host = &loader->engine->host;
    uint64_t done = atomic_fetch_add(&loader->loaded_bytes, more_bytes) + more_bytes;
    uint64_t total = loader->status.total_bytes;
    int64_t now = host->clock(host->context);
    if (now - loader->logged_at < LOG_PERIOD) return;
    loader->logged_at = now;
    if (total >= done && total)
        host->log(LOG_LEVEL_NOTICE, "Loading: %" PRIu64 " of %" PRIu64 " MB (%.0f%%)", done >> 20,
                  total >> 20, 100.0 * (double)done / (double)total);
    else
        host->log(LOG_LEVEL_NOTICE, "Loading: %" PRIu64 " MB", done >> 20);
}

struct load_status loader_status(const struct loader *loader) {
    struct load_status status = loader->status;
    status.loaded_bytes = atomic_load(&loader->loaded_bytes);
    return status;
}
