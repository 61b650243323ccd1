/* `daemonize yes`. Main thread. */
#pragma once

#include <stdbool.h>

/* Before any other thread. Returns in a new process, with a session of its own. The first process
 * waits, and exits with 0 after daemon_release or with 1 if the new one ends before that. Returns
 * false, after logging why, if there can be no new process. */
bool daemon_begin(const char *logfile);

/* Once the server listens: lets go of the terminal and of the first process, if there is one. */
void daemon_release(void);
