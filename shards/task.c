/* The atomics are sequentially consistent, like the notification that follows a post. */
#include "shards/task.h"

#include <semaphore.h>

#include "shards/execute.h"
#include "shards/origin.h"
#include "shards/route.h"

void task_post_as(const char *name, struct engine *engine, struct task *task) {
    if (atomic_exchange(&task->is_posted, true)) return;
    task->name = name;
    struct task *newest = atomic_load(&engine->tasks.posted);
    do {
        task->next = newest;
    } while (!atomic_compare_exchange_weak(&engine->tasks.posted, &newest, task));
    origin_notify(&engine->origins[0]);
}

struct awaited_task {
    struct task task;
    void (*run)(void *context, struct call *call);
    void *context;
    sem_t done;
};

static void run_awaited(struct task *task, struct call *call) {
    struct awaited_task *awaited = (struct awaited_task *)task;
    awaited->run(awaited->context, call);
    sem_post(&awaited->done);
}

void task_run_as(const char *name, struct engine *engine,
                 void (*run)(void *context, struct call *call), void *context) {
    struct awaited_task awaited = {{run_awaited}, run, context};
    sem_init(&awaited.done, 0, 0);
    task_post_as(name, engine, &awaited.task);
    while (sem_wait(&awaited.done) != 0) {
    }
    sem_destroy(&awaited.done);
}

static void run_task(struct call *call) {
    struct task *task = call->attachment;
    stall_note(&execution_of(call)->runner->pulse, task->name);
    atomic_store(&task->is_posted, false);
    task->run(task, call);
}

bool task_admit(struct origin *origin) {
    static const struct command with_server = {"", run_task, .scope = SCOPE_SERVER,
                                               .traits = TRAIT_INTERNAL};
    static const struct command with_hub = {"", run_task, .scope = SCOPE_HUB,
                                            .traits = TRAIT_INTERNAL};
    struct task_queue *queue = &origin->engine->tasks;
    if (origin->index != 0 || LIKELY(!queue->taken && !atomic_load(&queue->posted))) return false;
    struct batch *batch = origin->is_draining ? NULL : origin_open_batch(origin);
    if (!batch) return false;
    if (!queue->taken) {
        for (struct task *task = atomic_exchange(&queue->posted, NULL), *older; task;
             task = older) {
            older = task->next;
            task->next = queue->taken;
            queue->taken = task;
        }
    }
    struct task *task = queue->taken;
    CHECK(task);
    queue->taken = task->next;
    route_request(&(struct routed){origin->own_session, batch,
                                   task->needs_only_hub ? &with_hub : &with_server,
                                   route_no_arguments, 1, JOB_FROM_SOURCE, task},
                  &ROUTE_NO_NEEDS);
    return true;
}
