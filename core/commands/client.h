/* What a connection's commands can set about it. It belongs to the connection's reactor, and to a
 * handler for which `call->owns_client` holds.
 *
 * Any handler may read the fields that only commands with TRAIT_CHANGES_CLIENT change, because such
 * a command never runs beside another of the same client. */
#pragma once

#include "core/commands/call.h"

struct acl;
struct acl_user;

/* The release of Redis whose behaviour Shoal has. */
#define REDIS_VERSION "7.2.6"

/* Reasons why a client is sent things that it has not just asked for. */
enum {
    INTEREST_MESSAGES = 1 << 0, /* it has subscriptions */
    INTEREST_CHANGES = 1 << 1,  /* it tracks keys, or gets another client's invalidations */
    INTEREST_COMMANDS = 1 << 2, /* MONITOR */
};

enum tracked_reads { TRACK_NO_READS, TRACK_ALL_READS, TRACK_OPT_IN, TRACK_OPT_OUT };

enum client_role { CLIENT_IS_PLAIN, CLIENT_IS_MASTER, CLIENT_IS_REPLICA };

/* What a layer above keeps about a client. It is released on the client's reactor, as the client
 * goes. */
struct client_extension {
    void (*release)(struct client_extension *extension);
};

struct client {
    /* These may change while the client's earlier commands run. */
    unsigned database;
    struct transaction *transaction; /* between MULTI and EXEC */
    bool quitting;                   /* close once the replies so far are sent */
    bool replies_are_off;
    /* For what applies to the next command only. The command that asks for it sets 2, and each
     * that is admitted takes one off; for caching and asking, a whole transaction does, and CLIENT
     * subcommands pass caching on. */
    uint8_t skip_countdown, caching_countdown, asking_countdown;
    bool reads_replicas; /* READONLY */

    /* These never do. */
    uint64_t id;
    uint8_t protocol;
    /* It feeds in a file or a master's stream, and nothing that it sends is refused. */
    bool is_source;
    bool authenticated, no_touch, no_evict;
    struct acl *acl;
    /* NULL for a source. A change of the users replaces it, while none of its commands runs. */
    const struct acl_user *user;
    enum client_role role; /* a replica gets no replies: it is sent the stream instead */
    struct client_extension *extension;
    unsigned interests;
    enum tracked_reads tracked_reads;
    struct watch *watches;
    size_t watch_memory;
    char *name, *library_name, *library_version; /* NULL until set */
};

void client_init(struct client *client, uint64_t id, struct acl *acl);
void client_free(struct client *client);

/* What RESET does to this struct. The shards of the watched keys must be held. */
void client_reset(struct client *client);

/* Drops the queued commands, if any. */
void client_end_transaction(struct client *client);
/* For `name`, `library_name` or `library_version`. An empty text unsets it. */
void client_set_label(char **label, struct bytes text);

/* Whether the keys that its current command reads are remembered for it. */
static inline bool client_tracks_reads(const struct client *client) {
    if (client->tracked_reads <= TRACK_ALL_READS) return client->tracked_reads;
    return (client->caching_countdown > 0) == (client->tracked_reads == TRACK_OPT_IN);
}
