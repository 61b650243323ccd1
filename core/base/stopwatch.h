/* A monotonic clock that is cheap enough to read for every command: the processor's cycle counter,
 * scaled to nanoseconds. A zeroed stopwatch reads the system's clock instead. Any thread. */
#pragma once

#include <stdint.h>

#include "core/base/check.h"

enum { MILLISECOND = 1000000 }; /* in nanoseconds */

struct stopwatch {
    uint64_t scale; /* nanoseconds in 2^32 cycles */
};

/* The two clocks at one moment. */
struct stopwatch_mark {
    uint64_t cycles, nanoseconds;
};

struct stopwatch_mark stopwatch_mark(void);

/* Finds the counter's rate from the time since the mark, so do other work in between. A tenth of a
 * millisecond is enough. Only for a counter that runs steadily and alike on all processors. */
struct stopwatch stopwatch_calibrate(struct stopwatch_mark since);

uint64_t stopwatch_system_time(void);

/* Not ordered with the instructions around it, which blurs a reading by some nanoseconds. */
static inline uint64_t stopwatch_cycles(void) {
    uint64_t cycles = 0;
#if defined(__x86_64__)
    cycles = __builtin_ia32_rdtsc();
#elif defined(__aarch64__)
    __asm__ volatile("mrs %0, cntvct_el0" : "=r"(cycles));
#endif
    return cycles;
}

/* Nanoseconds since some moment in the past. */
static inline uint64_t stopwatch_read(struct stopwatch stopwatch) {
    if (UNLIKELY(!stopwatch.scale)) return stopwatch_system_time();
    return (uint64_t)((__uint128_t)stopwatch_cycles() * stopwatch.scale >> 32);
}

/* A thread that has moved to another processor may find its counter a little behind. */
static inline uint64_t stopwatch_between(uint64_t start, uint64_t end) {
    return end > start ? end - start : 0;
}
