/* Work that another thread wants done at a ticket. Each task has a batch to itself, and tasks run
 * in the order in which they were posted. */
#pragma once

#include <stdatomic.h>

#include "core/commands/call.h"

struct engine;
struct origin;

struct task {
    /* Like a handler, but it does not reply, and its client is the server's own. It may free the
     * task. */
    void (*run)(struct task *task, struct call *call);
    bool needs_only_hub; /* rather than SCOPE_SERVER */
    atomic_bool is_posted;
    struct task *next;
    const char *name; /* for the stall detector */
};

struct task_queue {
    _Atomic(struct task *) posted; /* the newest first */
    struct task *taken;            /* the first origin's own, the oldest first */
};

/* Does nothing if the task is waiting to run already. One that is posted as the reactors stop may
 * never run. Any thread. */
#define task_post(...) task_post_as("a task of " __FILE_NAME__, __VA_ARGS__)
void task_post_as(const char *name, struct engine *engine, struct task *task);

/* Posts a task that calls `run`, and waits for it. Not for a reactor's thread, nor once they may
 * stop. */
#define task_run(...) task_run_as("a task of " __FILE_NAME__, __VA_ARGS__)
void task_run_as(const char *name, struct engine *engine,
                 void (*run)(void *context, struct call *call), void *context);

/* For an origin with no open batch: puts the next task in one. Returns whether it did. */
bool task_admit(struct origin *origin);
