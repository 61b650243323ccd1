/* A server in cluster mode. It keeps the engine's slot map, the role in replication and the pause
 * of a failover in line with what the bus knows. */
#pragma once

#include "cluster/bus/bus.h"
#include "core/commands/call.h"

struct node;

/* The rest is for handlers in SCOPE_SERVER. The context of their rows is the node, or NULL outside
 * cluster mode. */

struct bus *node_bus(const struct node *node);

/* Makes all that the bus knows take effect now. A handler calls it before it replies, so that what
 * it tells is true for the next command. */
void node_catch_up(struct node *node, struct call *call);

/* Of all slots, for SLOT_COUNT. */
size_t node_count_keys(const struct call *call, unsigned slot);

/* Deletes every key, for a replica that is reset. */
void node_flush(struct node *node, struct call *call);

/* Whether the caller reached this node over TLS, and so wants to hear of TLS ports. */
bool node_client_is_secure(const struct call *call);

/* The subcommands of CLUSTER that are about nodes and slots rather than keys. */
extern const struct command_family cluster_commands;
