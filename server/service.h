/* The server as the operating system sees it: a daemon or a supervised service, with a title, a
 * score for the OOM killer, CPUs and a crash handler. */
#pragma once

#include "server/server.h"

/* Main thread, before any other. It creates server->supervisor, and with `daemonize` returns in a
 * new process. Returns false, after logging why, if the server cannot start. */
bool service_prepare(struct server *server, int argc, char **argv);

/* In SCOPE_SERVER. Makes the changes from `previous` to `config` take effect. On failure it has
 * changed nothing, and returns the name of the option at fault with the cause in `error`. Otherwise
 * NULL. */
const char *service_apply_config(struct server *server, const struct config *config,
                                 const struct config *previous, struct buffer *error);

/* Takes that back, when another part of the change has failed. */
void service_undo_config(struct server *server, const struct config *previous);

/* In SCOPE_SERVER, after the server has become a master or a replica. */
void service_follow_role(struct call *call);
