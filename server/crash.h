/* The report that is logged when the server crashes, or is aborted by a watchdog: the signal, and
 * a backtrace of every thread. It holds no keys, values or settings. */
#pragma once

#include <stdbool.h>

/* Main thread, before any other. */
void crash_install(void);

/* Gives the calling thread a spare stack, so that an overflow of its own is reported too. */
void crash_prepare_thread(void);

/* Any thread. */
void crash_enable_report(bool is_enabled);
