/* Puts admitted requests into a batch, as jobs or as replies. The origin's thread. */
#pragma once

#include "shards/session.h"

struct routed {
    struct session *session;
    struct batch *batch;
    const struct command *command;
    const struct bytes *argv;
    size_t argc;
    uint16_t job_flags;
    void *attachment;
    uint16_t slot; /* set as it is routed */
};

/* What a request needs, beyond the shards of its own keys. */
struct route_needs {
    struct shard_set shards;
    bool all_shards, hub;
    bool may_block;
    unsigned slot;
};

#define ROUTE_NO_NEEDS ((struct route_needs){.slot = SLOT_NONE})

/* The `argv` of a job that the server sends itself, with an `argc` of 1. */
extern const struct bytes route_no_arguments[2];

/* For a row that `is_plain`, with nothing else to consider. */
void route_plain(struct routed *request);

void route_request(struct routed *request, const struct route_needs *given);

/* Adds what one command of a transaction needs. */
void route_add_needs(struct route_needs *needs, struct origin *origin,
                     const struct command *command, const struct bytes *argv, size_t argc);

/* For a reply that the origin makes itself: write it to the first, and then call the second.
 * `batch` may be NULL if all the session's earlier commands are answered. */
struct reply route_begin_reply(struct session *session);
void route_finish_reply(struct session *session, struct batch *batch);
