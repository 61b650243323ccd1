/* Whether a node of a cluster may run a command, and where to send the client if not. It is decided
 * as the job runs, by the slot map of its ticket and with the shard of its slot held, so no key can
 * leave between the decision and the command. */
#pragma once

#include "shards/execute.h"

/* The slot of the command's keys or shard channels together with `slot`, which may be SLOT_NONE.
 * Any thread. */
unsigned redirect_slot(unsigned slot, const struct command *command, const struct bytes *argv,
                       size_t argc);

/* If so, there is nothing more to decide. */
static inline bool redirect_is_settled(const struct engine *engine, unsigned slot) {
    return LIKELY(!engine->slot_map) || !engine->is_slot_in_doubt[slot];
}

/* Replies, and returns true, if the call may not run here. */
bool redirect_refuses(struct call *call, unsigned slot, unsigned job_flags);

/* The same for a command that is being queued, on the origin's thread. Whether its keys have left
 * is not known until EXEC. */
bool redirect_refuses_to_queue(const struct engine *engine, const struct command *command,
                               const struct bytes *argv, size_t argc, unsigned job_flags,
                               struct reply *reply);

/* For `reach->misplacement`. */
const char *redirect_check_nested(struct call *call, const struct command *command,
                                  const struct bytes *argv, size_t argc, unsigned *only_slot);

/* In SCOPE_SERVER: the engine takes the map. Clients that wait for a key of a slot that is no
 * longer served here are redirected, and the subscribers of its shard channels unsubscribed. */
void redirect_install(struct call *call, struct slot_map *map);
