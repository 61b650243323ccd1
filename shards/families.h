/* The command families of shards/. A file of handlers includes this and has a line here. */
#pragma once

#include "core/commands/command.h"

/* clang-format off */
#define SHARDS_FAMILIES(FAMILY) \
    FAMILY(acl_commands) \
    FAMILY(client_commands) \
    FAMILY(hot_key_commands) \
    FAMILY(latency_commands) \
    FAMILY(monitor_commands) \
    FAMILY(pubsub_commands) \
    FAMILY(purge_commands) \
    FAMILY(session_commands) \
    FAMILY(tracking_commands) \
    FAMILY(slowlog_commands) \
    FAMILY(busy_commands) \
    /* end */
/* clang-format on */

#define DECLARE_SHARDS_FAMILY(name) extern const struct command_family name;
SHARDS_FAMILIES(DECLARE_SHARDS_FAMILY)

/* For an array of pointers to families. */
#define FAMILY_ADDRESS(name) &(name),

/* By enum session_follow_up. */
extern const struct command follow_up_commands[];
