/* The stall detector: logs what held a reactor in one turn for `stall-threshold`. A thread of its
 * own reports a stall while it lasts, and the reactor reports it once it is over. Only the
 * reactor's thread may call these, except where noted. */
#pragma once

#include <stdatomic.h>

#include "core/commands/call.h"

struct engine;
struct origin;
struct stall_detector;

/* Times are by the engine's stopwatch. */
struct pulse {
    /* Shared with the detector's thread: see stall.c. */
    _Atomic(const char *) doing;
    _Atomic(const char *) sighting; /* what the detector found it doing in this turn, or NULL */
    _Atomic uint64_t deadline;      /* of the latest turn; 0 while the detector is off */
    _Atomic uint64_t began;         /* 0 between turns */

    uint64_t culprit_time; /* of the longest command of this turn, if one was long */
    char culprit[320];
    uint64_t logged_at, logged_time, unlogged;
};

/* Main thread. Returns NULL, with errno set, if there is no thread for it. */
struct stall_detector *stall_detector_start(struct engine *engine);
/* Main thread, once no reactor takes turns. Accepts NULL. */
void stall_detector_stop(struct stall_detector *detector);

/* `detector` may be NULL. */
void stall_begin_turn(struct stall_detector *detector, struct origin *origin);
void stall_end_turn(struct origin *origin);

/* Says what the reactor does from now on: a command's name, or a phrase. It must last for ever. */
static inline void stall_note(struct pulse *pulse, const char *doing) {
    atomic_store_explicit(&pulse->doing, doing, memory_order_relaxed);
}

/* Nanoseconds from which a command is worth stall_blame. */
static inline uint64_t stall_blame_threshold(const struct config *config) {
    return config->stall_threshold ? (uint64_t)config->stall_threshold * 500000 : UINT64_MAX;
}

/* It reads only the call's command, arguments and client. */
void stall_blame(struct pulse *pulse, const struct call *call, uint64_t nanoseconds);
