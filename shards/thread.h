/* Starts the server's threads, and lets them wait. Any thread. */
#pragma once

#include <pthread.h>
#include <stdint.h>

/* Returns 0 once the thread runs under its name, of up to 15 bytes, or else an errno value. So
 * nothing that lists threads, such as a crash report, takes a new one for its parent. */
int thread_start_with(pthread_t *thread, const pthread_attr_t *attributes, const char *name,
                      void *(*run)(void *context), void *context);

/* With the default attributes, through which `bio_cpulist` places it. */
static inline int thread_start(pthread_t *thread, const char *name, void *(*run)(void *context),
                               void *context) {
    return thread_start_with(thread, NULL, name, run, context);
}

/* Like pthread_cond_wait, but it also ends at `time`, by clock_steady, unless that is INT64_MAX. */
void thread_wait_until(pthread_cond_t *condition, pthread_mutex_t *lock, int64_t time);
