/* Database numbers as clients give them, and news of FLUSHALL. Only the thread that runs the call
 * may use this. */
#pragma once

#include "core/commands/call.h"

/* These return false after they have replied with an error. */
bool database_check_index(struct call *call, int64_t index);
bool database_read_index(struct call *call, struct bytes text, unsigned *index);

/* The context of the family database_commands, if it is given one. */
struct flush_listener {
    /* After FLUSHALL, in SCOPE_SERVER. */
    void (*after_flush)(struct flush_listener *listener, struct call *call);
};
