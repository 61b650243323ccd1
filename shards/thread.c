#include "shards/thread.h"

#include <semaphore.h>
#include <time.h>

struct launch {
    const char *name;
    void *(*run)(void *context);
    void *context;
    sem_t is_named;
};

static void *begin(void *argument) {
    struct launch *launch = argument;
    void *(*run)(void *context) = launch->run;
    void *context = launch->context;
    pthread_setname_np(pthread_self(), launch->name);
    sem_post(&launch->is_named);
    return run(context);
}

int thread_start_with(pthread_t *thread, const pthread_attr_t *attributes, const char *name,
                      void *(*run)(void *context), void *context) {
    struct launch launch = {name, run, context};
    sem_init(&launch.is_named, 0, 0);
    int failure = pthread_create(thread, attributes, begin, &launch);
    while (!failure && sem_wait(&launch.is_named) != 0) {
    }
    sem_destroy(&launch.is_named);
    return failure;
}

void thread_wait_until(pthread_cond_t *condition, pthread_mutex_t *lock, int64_t time) {
    if (time == INT64_MAX)
        pthread_cond_wait(condition, lock);
    else
        pthread_cond_clockwait(condition, lock, CLOCK_MONOTONIC,
                               &(struct timespec){time / 1000, time % 1000 * 1000000});
}
