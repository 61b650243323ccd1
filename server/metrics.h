/* `metrics-port`: Prometheus metrics and readiness over HTTP, on a thread of its own. Main thread,
 * except where noted. All but metrics_open accept NULL, which stands for no port. */
#pragma once

#include "server/server.h"

/* Binds the port, if there is one, and sets server->metrics. On failure the cause is in `error`. */
bool metrics_open(struct server *server, struct buffer *error);

/* When clients are let in: the data is there, or the gate is closed for loading. */
void metrics_start(struct metrics *metrics);

/* Before the reactors stop; and after they have. */
void metrics_stop(struct metrics *metrics);
void metrics_free(struct metrics *metrics);

/* In SCOPE_SERVER: moves to the addresses of `config`. On failure it logs why, and is on those of
 * `previous`. */
bool metrics_rebind(struct metrics *metrics, const struct config *config,
                    const struct config *previous);

/* How many descriptors it may need. */
unsigned metrics_descriptors(const struct config *config);
