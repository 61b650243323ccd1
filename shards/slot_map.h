/* Which node of a cluster serves each slot, as far as this one knows. The engine's copy changes
 * only in SCOPE_SERVER, so that a slot changes hands exactly at a ticket. */
#pragma once

#include "core/base/slot.h"

enum { SLOT_NOBODY = UINT16_MAX, SLOT_ENDPOINT_MAX = 256 };

struct slot_node {
    char endpoint[SLOT_ENDPOINT_MAX]; /* as `cluster-preferred-endpoint-type` has it */
    uint16_t port, tls_port;          /* where the node has only one of them, both are that one */
};

/* Nodes are given as indexes into `nodes`, or as SLOT_NOBODY. */
struct slot_map {
    bool is_up; /* CLUSTER INFO's cluster_state */
    uint16_t myself, my_master;
    uint16_t owner[SLOT_COUNT], migrating_to[SLOT_COUNT], importing_from[SLOT_COUNT];
    size_t node_count;
    struct slot_node nodes[];
};
