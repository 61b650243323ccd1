/* What the files of CLUSTER's subcommands share. For handlers in SCOPE_SERVER. */
#pragma once

#include "cluster/bus/members.h"
#include "cluster/node.h"

/* A subcommand at work, with the bus locked. */
struct cluster_call {
    struct call *call;
    struct reply *reply;
    struct machine *machine;
    bool is_secure;  /* the client uses TLS */
    bool drops_keys; /* set to have every key deleted afterwards */
};

/* The node that an argument names, or NULL. */
struct member *cluster_find(const struct cluster_call *cluster, struct bytes id);
/* Likewise, after replying that it is unknown. */
struct member *cluster_require(const struct cluster_call *cluster, struct bytes id);

void cluster_tell_info(struct cluster_call *cluster);
void cluster_tell_nodes(struct cluster_call *cluster);
void cluster_tell_replicas(struct cluster_call *cluster);
void cluster_tell_slots(struct cluster_call *cluster);
void cluster_tell_shards(struct cluster_call *cluster);
void cluster_tell_links(struct cluster_call *cluster);
void cluster_tell_id(struct cluster_call *cluster);
void cluster_tell_shard_id(struct cluster_call *cluster);
void cluster_tell_reports(struct cluster_call *cluster);

void cluster_add_slots(struct cluster_call *cluster);
void cluster_add_ranges(struct cluster_call *cluster);
void cluster_delete_slots(struct cluster_call *cluster);
void cluster_delete_ranges(struct cluster_call *cluster);
void cluster_flush_slots(struct cluster_call *cluster);
void cluster_set_slot(struct cluster_call *cluster);
