/* The life of the append-only file: its threads, its settings, and what its troubles mean for
 * clients. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

#include "core/base/clock.h"
#include "persist/aof/state.h"
#include "shards/blocking.h"
#include "shards/thread.h"

static int current_error(const struct aof *aof) {
    return aof_is_broken(aof) ? aof->spoiling_error : aof->is_attached ? aof->write_error : 0;
}

static void set_gate(struct aof *aof) {
    pthread_mutex_lock(&aof->lock);
    int error = aof->shown_error = current_error(aof);
    pthread_mutex_unlock(&aof->lock);
    struct gate *gate = &aof->engine->gate;
    char text[GATE_ERROR_MAX];
    (void)snprintf(text, sizeof text, "MISCONF Errors writing to the AOF file: %s",
                   strerrordesc_np(error));
    if (error && !gate->errors[GATE_DISK][0])
        AOF_LOG(aof, WARNING, "Refusing writes until the AOF can be written again: %s",
                strerrordesc_np(error));
    if (!error && gate->errors[GATE_DISK][0]) AOF_LOG(aof, WARNING, "Accepting writes again");
    gate_set(gate, GATE_DISK, error ? text : NULL);
}

static void run_gate_task(struct task *task, struct call *call) {
    (void)call;
    set_gate(LINK_OWNER(task, struct aof, gate_task));
}

static void run_poke_task(struct task *task, struct call *call) {
    (void)task;
    blocking_poke(execution_of(call));
}

void aof_review(struct aof *aof) {
    bool is_sound = aof->is_attached && !aof_is_broken(aof);
    if (is_sound && aof->flushed > aof->synced) aof->synced = aof->flushed;
    if (aof->is_stopping) return;
    if (current_error(aof) != aof->shown_error) task_post(aof->engine, &aof->gate_task);
    if (!aof->is_attached) {
        aof->reported = UINT64_MAX;
    } else if (aof->reported != aof->synced) {
        aof->reported = aof->synced;
        if (aof->awaited > aof->synced) return;
        aof->awaited = UINT64_MAX;
        task_post(aof->engine, &aof->poke_task);
    }
}

void aof_start_threads(struct aof *aof) {
    if (aof->has_threads) return;
    aof->has_threads = true;
    /* So that a limit on the size of files is an error like any other. */
    (void)signal(SIGXFSZ, SIG_IGN);
    CHECK(thread_start(&aof->writer, "aof-writer", aof_run_writer, aof) == 0);
    CHECK(thread_start(&aof->keeper, "aof-keeper", aof_run_keeper, aof) == 0);
}

static struct aof_settings read_settings(const struct config *config) {
    enum { PANIC = 1 }; /* among the words of `propagation-error-behavior` */
    return (struct aof_settings){
        .policy = (enum aof_policy)config->appendfsync,
        .is_enabled = config->appendonly,
        .pauses_syncs = config->no_appendfsync_on_rewrite,
        .syncs_base_as_it_goes = config->aof_rewrite_incremental_fsync,
        .allows_torn_tail = config->aof_load_truncated,
        .allows_failures = config->propagation_error_behavior != PANIC,
        .growth_percent = (uint64_t)config->auto_aof_rewrite_percentage,
        .least_size = (uint64_t)config->auto_aof_rewrite_min_size,
    };
}

struct aof *aof_create(struct engine *engine, struct snapshots *snapshots) {
    struct aof *aof = memory_allocate_lines(sizeof *aof);
    aof->engine = engine;
    aof->snapshots = snapshots;
    aof->folder_name = memory_copy_text(engine->config->appenddirname);
    aof->stem = memory_copy_text(engine->config->appendfilename);
    aof->gate_task.run = run_gate_task;
    aof->poke_task.run = run_poke_task;
    aof->poke_task.needs_only_hub = true;
    aof->sink.take = aof_take;
    aof->settings = read_settings(engine->config);
    aof->awaited = aof->reported = aof->limit = UINT64_MAX;
    aof->last_duration = -1;
    pthread_mutex_init(&aof->sync_lock, NULL);
    pthread_mutex_init(&aof->lock, NULL);
    pthread_cond_init(&aof->has_items, NULL);
    pthread_cond_init(&aof->has_chores, NULL);
    pthread_cond_init(&aof->has_changed, NULL);
    return aof;
}

void aof_stop(struct aof *aof) {
    pthread_mutex_lock(&aof->lock);
    aof->is_stopping = true;
    pthread_cond_broadcast(&aof->has_changed);
    while (aof->is_preparing) pthread_cond_wait(&aof->has_changed, &aof->lock);
    pthread_mutex_unlock(&aof->lock);
}

void aof_free(struct aof *aof) {
    pthread_mutex_lock(&aof->lock);
    aof->is_closing = true;
    pthread_cond_signal(&aof->has_items);
    pthread_cond_signal(&aof->has_chores);
    pthread_mutex_unlock(&aof->lock);
    if (aof->has_threads) {
        pthread_join(aof->writer, NULL);
        pthread_join(aof->keeper, NULL);
    }
    for (struct aof_generation *each = aof->generations; each; each = each->next)
        each->is_retired = true;
    aof_sync(aof);
    aof_folder_close(&aof->folder);
    buffer_free(&aof->items);
    buffer_free(&aof->rewrite.error);
    free(aof->folder_name);
    free(aof->stem);
    memory_free(aof);
}

void aof_detach(struct aof *aof) {
    aof->epoch++;
    aof->is_attached = false;
    aof->retry_at = 0;
    pthread_cond_signal(&aof->has_chores);
}

void aof_apply_config(struct aof *aof) {
    struct aof_settings settings = read_settings(aof->engine->config);
    pthread_mutex_lock(&aof->lock);
    bool is_switched = settings.is_enabled != aof->settings.is_enabled;
    aof->settings = settings;
    if (is_switched) {
        aof_detach(aof);
        aof->is_requested = false;
        aof_start_threads(aof);
    }
    pthread_cond_signal(&aof->has_chores);
    pthread_mutex_unlock(&aof->lock);
    if (!is_switched) return;
    /* Writes that came earlier in this batch are still logged. */
    aof->stops_after_batch = aof->is_logging;
    set_gate(aof);
    if (!settings.is_enabled) task_post(aof->engine, &aof->poke_task);
}

static void set_replacing(struct aof *aof, bool is_replacing) {
    pthread_mutex_lock(&aof->lock);
    aof->is_replacing = is_replacing;
    aof_detach(aof);
    pthread_mutex_unlock(&aof->lock);
    aof_switch(aof, NULL);
    set_gate(aof);
}

void aof_begin_replacement(struct aof *aof) {
    set_replacing(aof, true);
}

void aof_end_replacement(struct aof *aof) {
    set_replacing(aof, false);
}

bool aof_is_synced(struct aof *aof, uint64_t number) {
    pthread_mutex_lock(&aof->lock);
    bool is_synced = aof->is_attached && aof->synced >= number;
    pthread_mutex_unlock(&aof->lock);
    return is_synced;
}

void aof_set_replicas(struct aof *aof, struct aof_replicas *replicas) {
    pthread_mutex_lock(&aof->lock);
    aof->replicas = replicas;
    pthread_mutex_unlock(&aof->lock);
}

struct aof_status aof_status(struct aof *aof) {
    bool is_behind_another = snapshots_are_busy(aof->snapshots);
    pthread_mutex_lock(&aof->lock);
    bool is_due = aof->phase == AOF_IDLE && aof_needs_rewrite(aof);
    bool is_near = aof->phase == AOF_WAITING || (is_due && clock_steady() >= aof->retry_at);
    bool is_rewriting = aof->phase == AOF_REWRITING || (is_near && !is_behind_another);
    bool lacks_base = aof->settings.is_enabled && !aof->is_attached;
    struct aof_status status = {
        .is_enabled = aof->settings.is_enabled,
        .is_rewriting = is_rewriting,
        .is_scheduled = !is_rewriting && (is_near || aof->is_requested || (is_due && lacks_base)),
        .lacks_base = lacks_base,
        .has_write_error = aof->shown_error != 0,
        .last_rewrite_seconds = aof->last_duration < 0 ? -1 : aof->last_duration / 1000,
        .current_rewrite_seconds = !is_rewriting ? -1
                                   : aof->phase == AOF_IDLE
                                       ? 0
                                       : (clock_steady() - aof->began_at) / 1000,
        .rewrites = aof->rewrites,
        .failures_in_a_row = aof->failures,
        .delayed_syncs = aof->delayed_syncs,
        .size = aof->size,
        .base_size = aof->base_size,
        .unwritten = aof->unwritten,
    };
    pthread_mutex_unlock(&aof->lock);
    return status;
}

void aof_reset_statistics(struct aof *aof) {
    pthread_mutex_lock(&aof->lock);
    aof->rewrites = aof->delayed_syncs = 0;
    pthread_mutex_unlock(&aof->lock);
}
