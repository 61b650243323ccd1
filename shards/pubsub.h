/* Channels and patterns, and the keyspace notifications that are published on them. Only the hub's
 * holder. */
#pragma once

#include "shards/hub.h"

/* Publishes an event about a key, as far as `notify-keyspace-events` asks for it. */
void pubsub_notify(struct hub *hub, const struct event *event);

/* Gives a message to this node's subscribers, and returns how many they are. */
size_t pubsub_deliver(struct hub *hub, struct bytes channel, struct bytes payload, bool is_sharded);

/* In SCOPE_SERVER: unsubscribes everyone from the shard channels that `has_left` picks, and tells
 * them. */
void pubsub_end_shard_channels(struct hub *hub,
                               bool (*has_left)(const void *context, struct bytes channel),
                               const void *context);
