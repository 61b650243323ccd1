/* This node's place in a cluster: the bus to the other nodes, what it knows of them, and
 * nodes.conf. It has threads of its own and never waits for the engine or for the disk, so that a
 * busy node is still heard. It knows nothing of keys. */
#pragma once

#include "core/base/check.h"
#include "core/config/config.h"
#include "shards/slot_map.h"

struct bus;

/* How the node's data stands. */
struct bus_progress {
    uint64_t offset;  /* in the replication stream: applied by a replica, given by a master */
    int64_t data_age; /* of a replica: milliseconds since it heard its master; INT64_MAX if never */
    bool is_loading;  /* or it has not yet taken up the role of the latest view */
};

/* What the bus needs from the rest of the node. They are called on the bus's threads, and must not
 * wait or call the bus. */
struct bus_host {
    void *context;
    void (*view_changed)(void *context); /* bus_take_view has something new */
    struct bus_progress (*progress)(void *context);
    /* A message that was published on another node. */
    void (*deliver)(void *context, struct bytes channel, struct bytes message, bool is_sharded);
    void (*log)(enum log_level level, const char *format, ...) PRINTF_LIKE(2);
    struct tls *tls; /* for `tls-cluster` */
};

/* What the node's data must be brought in line with. */
struct bus_view {
    struct slot_map *map; /* one allocation, which the taker frees */
    /* The master to replicate, or "" for a master. The port is 0 while its address is unknown. */
    char master_id[41], master_address[SLOT_ENDPOINT_MAX];
    uint16_t master_port;
    /* Not 0 while a manual failover wants this master's writes paused: see bus_note_paused. */
    uint64_t pause_number;
    /* Slots that another node has claimed since the last view, whose keys here must go. */
    uint8_t lost_slots[SLOT_COUNT / 8];
};

/* Main thread. Locks and reads nodes.conf or makes it, and listens. Returns NULL, after logging
 * why, if it cannot. No other node is heard before bus_start. */
struct bus *bus_create(const struct bus_host *host, const struct config *config);
void bus_start(struct bus *bus);
void bus_stop(struct bus *bus);
void bus_free(struct bus *bus);

/* The rest may be called on any thread. */

/* Copies the settings that it needs. */
void bus_configure(struct bus *bus, const struct config *config);

/* Returns false, cheaply, if nothing has changed since the last time. */
bool bus_take_view(struct bus *bus, struct bus_view *view);

/* Writes are paused as that view asked, and the stream ends at `offset`. */
void bus_note_paused(struct bus *bus, uint64_t pause_number, uint64_t offset);

/* Data that was loaded at start has keys in these slots. A master claims those that nobody serves,
 * and marks those of other nodes as importing. */
void bus_note_keys(struct bus *bus, const uint8_t slots[SLOT_COUNT / 8]);

/* Sends a message to every other node, or to those that share this one's slots. */
void bus_publish(struct bus *bus, struct bytes channel, struct bytes message, bool is_sharded);

struct bus_statistics {
    size_t connections, memory;
};

struct bus_statistics bus_statistics(struct bus *bus);
void bus_reset_statistics(struct bus *bus);
