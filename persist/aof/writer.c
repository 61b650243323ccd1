/* From the hub to the segments. A batch's lists are not copied: its replies wait until the writer
 * is done with them. */
#include "core/base/clock.h"
#include "persist/aof/state.h"
#include "shards/thread.h"

enum { RETRY_PERIOD = 100 /* milliseconds */, BACKLOG_MAX = 64 * 1024 * 1024 };

void aof_switch(struct aof *aof, struct aof_generation *generation) {
    aof->stops_after_batch = false;
    if (!generation && !aof->is_logging) return;
    if (!aof->is_sink) commit_add_sink(aof->engine, &aof->sink);
    aof->is_sink = true;
    commit_want_effects(aof->engine, (generation != NULL) - aof->is_logging);
    aof->is_logging = generation != NULL;
    pthread_mutex_lock(&aof->lock);
    *(struct aof_item *)buffer_push(&aof->items, sizeof(struct aof_item)) =
        (struct aof_item){.frame.number = aof->last_number, .generation = generation};
    pthread_mutex_unlock(&aof->lock);
    pthread_cond_signal(&aof->has_items);
}

struct taking {
    struct aof *aof;
    struct aof_frame frame;
};

static void count_list(void *context, unsigned shard, struct bytes list) {
    (void)shard;
    (void)list;
    ((struct taking *)context)->frame.count++;
}

static void queue_list(void *context, unsigned shard, struct bytes list) {
    struct taking *taking = context;
    *(struct aof_item *)buffer_push(&taking->aof->items, sizeof(struct aof_item)) =
        (struct aof_item){taking->frame, list, shard};
    taking->frame.index++;
}

uint64_t aof_take(struct commit_sink *sink, const struct batch *batch) {
    struct aof *aof = LINK_OWNER(sink, struct aof, sink);
    struct taking taking = {aof, {.number = aof->last_number + 1, .time = batch->time}};
    if (aof->is_logging) commit_visit_lists(batch, count_list, &taking);
    if (taking.frame.count) {
        aof->last_number++;
        pthread_mutex_lock(&aof->lock);
        if (UNLIKELY(atomic_load(&aof->engine->has_cut_script)) && aof->limit == UINT64_MAX)
            aof->limit = aof->last_number - 1;
        commit_visit_lists(batch, queue_list, &taking);
        pthread_mutex_unlock(&aof->lock);
        pthread_cond_signal(&aof->has_items);
    }
    if (UNLIKELY(aof->stops_after_batch)) aof_switch(aof, NULL);
    return aof->last_number;
}

struct writer {
    struct aof *aof;
    struct aof_generation *generation;
    struct buffer items;
    uint64_t synced, spoiled_id, limit; /* as they were when the items were taken */
    uint64_t last, safe, added;
    int error;
};

static bool is_writing(const struct writer *writer) {
    return writer->generation && writer->generation->id > writer->spoiled_id;
}

/* Returns with the lock held. */
static void write_added(struct writer *writer, bool is_last_chance) {
    struct aof *aof = writer->aof;
    struct aof_generation *generation = writer->generation;
    size_t backlog = 0;
    writer->error = 0;
    if (is_writing(writer)) {
        int shortage = is_last_chance ? 0 : aof_generation_reserve(generation);
        writer->error = aof_generation_write(generation);
        if (writer->error) backlog = aof_generation_backlog(generation);
        if (!writer->error) writer->error = shortage;
    }
    bool gives_up = backlog && (is_last_chance || backlog > BACKLOG_MAX);
    if (gives_up)
        AOF_LOG(aof, WARNING, "Giving up %zu bytes that could not be appended to the AOF", backlog);
    if (generation && (gives_up || !is_writing(writer))) aof_generation_drop_backlog(generation);
    pthread_mutex_lock(&aof->lock);
    if (gives_up) {
        writer->spoiled_id = generation->id;
        aof_spoil(aof, generation->id, writer->error);
        backlog = 0;
    }
    if (!backlog) aof->written = writer->last < writer->limit ? writer->last : writer->limit;
    aof->write_error = writer->error;
    aof->unwritten = backlog;
    aof->size += writer->added;
    writer->added = 0;
}

static void change_generation(struct writer *writer, struct aof_generation *next) {
    struct aof *aof = writer->aof;
    write_added(writer, true);
    if (writer->generation) aof_retire(aof, writer->generation);
    pthread_mutex_unlock(&aof->lock);
    writer->generation = next;
}

static void add_items(struct writer *writer) {
    struct aof_item *items = (struct aof_item *)writer->items.data;
    for (size_t i = 0; i < writer->items.length / sizeof *items; i++) {
        struct aof_item *item = &items[i];
        writer->last = item->frame.number;
        if (item->list.length == 0) {
            change_generation(writer, item->generation);
        } else if (is_writing(writer) && item->frame.number <= writer->limit) {
            aof_frame_seal(&item->frame, item->list, writer->synced);
            aof_generation_add(writer->generation, item->shard, &item->frame, item->list);
            writer->added += sizeof item->frame + item->list.length;
        }
    }
    writer->items.length = 0;
}

/* With the lock held, which it lets go of. */
static void release(struct writer *writer) {
    struct aof *aof = writer->aof;
    if (aof->settings.policy == AOF_SYNC_ALWAYS && aof->flushed < aof->written &&
        !aof_syncs_are_paused(aof)) {
        pthread_mutex_unlock(&aof->lock);
        aof_sync(aof);
        pthread_mutex_lock(&aof->lock);
    }
    /* Until the first base is complete, nothing is promised. */
    if (!aof_is_broken(aof)) writer->safe = aof->is_attached ? aof->written : writer->last;
    aof_review(aof);
    bool has_chore =
        (aof->keeper_awaits_writes && aof->flushed < aof->written) ||
        (aof->phase == AOF_IDLE && aof_needs_rewrite(aof) && clock_steady() >= aof->retry_at);
    if (has_chore) aof->keeper_awaits_writes = false;
    pthread_mutex_unlock(&aof->lock);
    if (has_chore) pthread_cond_signal(&aof->has_chores);
    commit_advance(aof->engine, writer->last, writer->safe);
}

/* Returns false when there will be no more. */
static bool take_items(struct writer *writer) {
    struct aof *aof = writer->aof;
    pthread_mutex_lock(&aof->lock);
    if (writer->error && !aof->items.length && !aof->is_closing)
        thread_wait_until(&aof->has_items, &aof->lock, clock_steady() + RETRY_PERIOD);
    while (!writer->error && !aof->items.length && !aof->is_closing)
        pthread_cond_wait(&aof->has_items, &aof->lock);
    struct buffer items = aof->items;
    aof->items = writer->items;
    writer->items = items;
    writer->synced = aof->synced;
    writer->limit = aof->limit;
    writer->spoiled_id = aof->spoiled_id;
    bool goes_on = items.length || !aof->is_closing;
    pthread_mutex_unlock(&aof->lock);
    return goes_on;
}

void *aof_run_writer(void *context) {
    struct writer writer = {context};
    while (take_items(&writer)) {
        add_items(&writer);
        write_added(&writer, false);
        release(&writer);
    }
    change_generation(&writer, NULL);
    buffer_free(&writer.items);
    return NULL;
}
