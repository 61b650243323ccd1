/* What a service manager is told: `supervised`. Without one, all of this does nothing. Main thread,
 * except where noted. */
#pragma once

#include "core/config/config.h"

struct server;
struct supervisor;

/* Before any other thread. Looks in the environment for the manager that the option asks for. */
struct supervisor *supervisor_create(const struct config *config);
/* After the reactors have stopped. */
void supervisor_free(struct supervisor *supervisor);

/* "systemd", "upstart" or "no". Any thread. */
const char *supervisor_name(const struct supervisor *supervisor);
bool supervisor_is_present(const struct supervisor *supervisor);

/* The life of a server, in this order. It starts once the reactors, the snapshots and the loader
 * exist, and stops before the reactors do. One that fails to load is never ready. */
void supervisor_start(struct supervisor *supervisor, const struct server *server);
void supervisor_note_ready(struct supervisor *supervisor);
void supervisor_note_stopping(struct supervisor *supervisor);
void supervisor_stop(struct supervisor *supervisor);

/* After the settings or the role have changed, in SCOPE_SERVER. */
void supervisor_reconfigure(struct supervisor *supervisor, const struct config *config);

/* The last save is awaited, or has failed so that the server goes on. Any thread. */
void supervisor_note_saving(struct supervisor *supervisor, bool is_saving);
