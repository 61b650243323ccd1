/* A server in cluster mode. It keeps the engine's slot map, the role in replication and the pause
 * of a failover in line with what the bus knows. */
#pragma once

#include "cluster/bus/bus.h"
#include "cluster/replication/replication.h"

struct node;

/* Main thread, before any client is served. It sets `replicaof` as nodes.conf has it, so the
 * replication is made afterwards. Returns NULL, after logging why, if it cannot. */
struct node *node_create(struct engine *engine, struct config *config, struct tls *tls);
void node_use_replication(struct node *node, struct replication *replication);

/* Joins the cluster, once the data is loaded. Until then a replica may take over. */
void node_start(struct node *node);

/* After bus_stop, once the reactors have stopped. */
void node_free(struct node *node);

struct bus *node_bus(const struct node *node);

/* Returns false, after replying, outside cluster mode. */
bool node_expect_cluster(struct call *call);

/* The rest is for handlers in SCOPE_SERVER. The context of their rows is the node, or NULL outside
 * cluster mode. */

/* Makes all that the bus knows take effect now. A handler calls it before it replies, so that what
 * it tells is true for the next command. In a transaction or script it does nothing, as a change of
 * role or slots would tear that in two. */
void node_catch_up(struct node *node, struct call *call);

/* The same even there, for a command that has itself changed the cluster. */
void node_take_view(struct node *node, struct call *call);

/* For CONFIG SET: the name of an option whose change the bus could not follow, with the cause in
 * `error`, or NULL. */
const char *node_check_config(const struct config *config, const struct config *previous,
                              bool changes_bind, struct buffer *error);

/* Of all slots, for SLOT_COUNT. */
size_t node_count_keys(const struct call *call, unsigned slot);

/* Deletes every key, for a replica that is reset. */
void node_flush(struct node *node, struct call *call);

/* Whether the caller reached this node over TLS, and so wants to hear of TLS ports. */
bool node_client_is_secure(const struct call *call);

/* The subcommands of CLUSTER that are about nodes and slots rather than keys. */
extern const struct command_family cluster_commands;
/* Those about keys, with ASKING, READONLY and READWRITE. They need no context. */
extern const struct command_family slot_commands;
