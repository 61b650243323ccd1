/* Deadlines as clients give them, for the EXPIRE family and the options of SET and GETEX.
 * Only the thread that runs the call may use these. */
#pragma once

#include "core/commands/key.h"

/* Named for the options of SET. */
enum expire_unit { EXPIRE_EX, EXPIRE_PX, EXPIRE_EXAT, EXPIRE_PXAT };

/* Reads a time as Unix milliseconds, shortened by `expire-jitter` if it is relative. Returns false
 * after it has replied with an error. */
bool expire_read(struct call *call, struct bytes text, enum expire_unit unit, bool must_be_positive,
                 int64_t *deadline);

/* A source's later commands may still need the key, and it sends a DEL when they cannot. */
static inline bool expire_is_due(const struct call *call, int64_t deadline) {
    return deadline <= call->now && !call->is_from_source;
}

/* Gives an existing key the deadline, or deletes it if that has come, and reports which. */
void expire_apply(struct key *key, int64_t deadline);

/* Removes and reports a key's deadline. Returns whether it had one. */
bool expire_cancel(struct key *key);
