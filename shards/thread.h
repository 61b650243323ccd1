/* Starts the server's threads. Any thread. */
#pragma once

#include <pthread.h>

/* Returns 0 once the thread runs under its name, of up to 15 bytes, or else an errno value. So
 * nothing that lists threads, such as a crash report, takes a new one for its parent. */
int thread_start_with(pthread_t *thread, const pthread_attr_t *attributes, const char *name,
                      void *(*run)(void *context), void *context);

/* With the default attributes, through which `bio_cpulist` places it. */
static inline int thread_start(pthread_t *thread, const char *name, void *(*run)(void *context),
                               void *context) {
    return thread_start_with(thread, NULL, name, run, context);
}
