/* The machine's clocks. Code that is simulated takes the time from its caller instead. Any thread.
 */
#pragma once

#include <stdint.h>
#include <time.h>

static inline int64_t clock_read_microseconds(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return (int64_t)time.tv_sec * 1000000 + time.tv_nsec / 1000;
}

/* Milliseconds that never go back, from an arbitrary start. */
static inline int64_t clock_steady(void) {
    return clock_read_microseconds(CLOCK_MONOTONIC) / 1000;
}

static inline int64_t clock_unix_microseconds(void) {
    return clock_read_microseconds(CLOCK_REALTIME);
}

/* In milliseconds. */
static inline int64_t clock_unix(void) {
    return clock_unix_microseconds() / 1000;
}
