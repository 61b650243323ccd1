/* Which CPUs the threads run on: `server_cpulist` and its three kin. */
#pragma once

#include "core/base/buffer.h"
#include "core/config/config.h"

/* Whether the list is well formed and names a CPU that the process may use. The empty one is. */
bool placement_check(const char *list, struct buffer *error);

/* Main thread, before any other, with lists that have passed the check. The caller and the reactors
 * that it starts get `server_cpulist`. Threads that are started without attributes, which are all
 * the others, get `bio_cpulist`. */
void placement_apply(const struct config *config);

/* For the thread that writes snapshots, before each. */
void placement_enter_snapshot(bool is_aof_base);
