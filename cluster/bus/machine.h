/* The cluster protocol as a state machine. Its caller gives it the time, carries its packets and
 * stores its file, so a simulation can drive it. One thread at a time.
 *
 * What a node says of itself, its *stance*, is taken from the last state that reached the disk. So
 * it can go on talking while a save is under way, and never says what a crash could take back. */
#pragma once

#include "cluster/bus/bus.h"
#include "cluster/bus/packet.h"

enum {
    MEMBERS_MAX = 4096, /* handshakes included; also the most bans */
    MACHINE_TICK = 100, /* milliseconds between calls of machine_tick */
    BAN_SECONDS = 60,
    BUS_PORT_DISTANCE = 10000,
};

/* In the order of `cluster-preferred-endpoint-type`. */
enum endpoint_type { ENDPOINT_IP, ENDPOINT_HOSTNAME, ENDPOINT_UNKNOWN };

struct member_address {
    char text[ADDRESS_SIZE]; /* "" if it is not known */
    uint16_t port, tls_port, bus_port;
};

/* Times are in milliseconds. */
struct machine_settings {
    int64_t node_timeout, validity_factor, master_ping_period, migration_barrier;
    bool allows_migration, needs_full_coverage, never_fails_over;
    bool is_bus_secure, is_replication_secure;
    enum endpoint_type endpoint_type;
    struct member_address announced; /* without a text, it is learnt from the links */
    char hostname[HOST_SIZE], label[HOST_SIZE];
};

/* A connection. The caller owns its memory, zeroes it, and sets the first three fields. */
struct bus_link {
    bool is_inbound;
    char peer[ADDRESS_SIZE], local[ADDRESS_SIZE]; /* `local` only if it is inbound */

    struct member *member;
    int64_t created_at, heard_at;
    bool is_established, is_closed;
    bool is_proven;                /* its member has spoken on it */
    bool has_greeted, is_peer_new; /* see add_extensions */
    uint64_t pings, pongs;
    uint64_t telling_ping; /* the number of the first that this node sent as a master */
};

/* None of these may call the machine. */
struct machine_host {
    void *context;
    /* Begins to connect to an IP address, or returns NULL. Only machine_tick calls it. */
    struct bus_link *(*connect)(void *context, const char *ip, uint16_t port);
    void (*send)(void *context, struct bus_link *link, struct bytes packet);
    /* The link's memory must last until the machine has returned. */
    void (*close)(void *context, struct bus_link *link);
    /* To be answered with machine_resolved. */
    void (*resolve)(void *context, const char *id, const char *name);
    void (*deliver)(void *context, struct bytes channel, struct bytes message, bool is_sharded);
    void (*log)(void *context, enum log_level level, const char *text);
};

struct failure_report {
    const struct member *reporter;
    int64_t time;
};

/* A node of the cluster, as this one sees it. A time of 0 is "never". */
struct member {
    char id[ID_SIZE];
    uint16_t flags, index; /* the index is into machine->members */
    unsigned slot_count;
    struct member *master; /* NULL for a master, and for a replica of an unknown node */
    struct bus_link *outbound, *inbound;
    int64_t ping_sent; /* of the oldest ping that has no answer */
    int64_t pong_received, heard_at;
    struct member_address address;
    uint64_t config_epoch, offset;
    struct buffer reports; /* of struct failure_report */
    int64_t created_at, failed_at, promoted_at, orphaned_at;
    unsigned working_replicas; /* counted only while a migration is considered */

    int64_t replacement_voted_at; /* when a replica of it last got our vote */
    uint64_t vote_owed;           /* the epoch of our vote for it, until that is saved and sent */
    uint64_t vote_given;          /* the epoch of its last vote for us */
    bool is_witness;              /* it has heard that this node is a master */

    char resolved[ADDRESS_SIZE]; /* where its name points: worth a try, but not yet believed */
    int64_t resolved_at;
    bool is_resolving, tries_resolved;

    char shard[ID_SIZE]; /* see member_shard */
    char hostname[HOST_SIZE], label[HOST_SIZE];
    uint8_t slots[SLOTS_SIZE];
};

struct stance {
    uint64_t version, current_epoch, last_vote_epoch;
    char id[ID_SIZE], master[ID_SIZE], shard[ID_SIZE];
    uint64_t config_epoch; /* a replica's is that of its master, and likewise the slots */
    uint8_t slots[SLOTS_SIZE];
};

struct ban {
    char id[ID_SIZE];
    int64_t until;
};

struct election {
    enum { ELECTION_NONE, ELECTION_PLANNED, ELECTION_SAVING, ELECTION_OPEN } stage;
    int64_t starts_at;
    uint64_t epoch;
    unsigned rank;
    bool has_complained;
};

/* A manual failover, on the replica. */
struct handover {
    int64_t deadline; /* 0 if there is none */
    uint64_t offset;
    bool has_offset, is_ready;
};

/* And on the master. */
struct pause {
    uint64_t number, offset; /* the number is 0 if there is none */
    int64_t deadline;
    struct member *replica;
    bool has_offset;
};

struct machine_counters {
    uint64_t sent[PACKET_TYPE_COUNT], received[PACKET_TYPE_COUNT], overflowed_links;
};

struct machine {
    /* The caller keeps these two up to date. */
    int64_t now;         /* milliseconds that never go back, and are far above 0 */
    int64_t unix_offset; /* what to add for the Unix time, which is only ever shown */

    struct bus_progress progress;
    int64_t progress_at; /* when it was last not loading */

    struct machine_host host;
    struct machine_settings settings;
    struct random random;

    struct member *myself, **members; /* in the order of their IDs */
    size_t member_count;
    struct buffer bans; /* of struct ban */
    uint64_t current_epoch, last_vote_epoch;

    uint64_t version; /* grows with each change that belongs in the file */
    struct stance saving, durable;

    /* machine_settle works these out. A voter is a master that has slots. */
    bool is_up;
    unsigned voter_count, failing_count;

    bool is_unsettled, has_new_view, knows_own_address;
    int64_t started_at, outnumbered_at, chores_at, complained_at;
    char predecessor[ID_SIZE]; /* see succession.h */
    struct election election;
    struct handover handover;
    struct pause pause;
    uint64_t pause_count;
    struct machine_counters counters;
    struct buffer packet; /* the one being written */

    uint8_t lost[SLOTS_SIZE];
    /* Slots whose owner has stopped claiming them. Any other claim wins, whatever its epoch. */
    uint8_t disowned[SLOTS_SIZE];
    bool has_disowned;          /* false only if there are none */
    uint8_t marked[SLOTS_SIZE]; /* has at least the slots that are migrating or importing */
    struct member *owner[SLOT_COUNT], *migrating_to[SLOT_COUNT], *importing_from[SLOT_COUNT];
};

/* Starts from the text of nodes.conf, or as a new node if that is empty. Returns NULL, with the
 * cause in `error`, if it is damaged. Save once before anything else. */
struct machine *machine_create(const struct machine_host *host,
                               const struct machine_settings *settings, uint64_t seed, int64_t now,
                               struct bytes file, struct buffer *error);
/* It does not close the links. */
void machine_free(struct machine *machine);
void machine_configure(struct machine *machine, const struct machine_settings *settings);

void machine_note_progress(struct machine *machine, struct bus_progress progress);

/* Whether a master has paused its writes until this replica catches up, so that progress should be
 * noted often. */
static inline bool machine_awaits_progress(const struct machine *machine) {
    return machine->handover.has_offset && !machine->handover.is_ready;
}

void machine_tick(struct machine *machine);

/* Call after any change from outside the machine. Its own entry points do. */
void machine_settle(struct machine *machine);

/* A link has been accepted, or has connected. */
void machine_link_opened(struct machine *machine, struct bus_link *link);
/* Also for one that has failed. Does nothing to NULL or to a closed link. */
void machine_close_link(struct machine *machine, struct bus_link *link);
/* Whether an inbound link belongs to no node and has long been silent. */
bool machine_link_is_stray(const struct machine *machine, const struct bus_link *link);

/* Call whenever more has arrived. Returns how much of `input` was whole packets. */
size_t machine_receive(struct machine *machine, struct bus_link *link, struct bytes input);

/* `ip` is "" if the name has no address. */
void machine_resolved(struct machine *machine, const char *id, const char *ip);

static inline bool machine_needs_save(const struct machine *machine) {
    return machine->version != machine->durable.version;
}

/* Gives the file's text. Once that is on the disk, end the save; if it fails, begin again. */
void machine_begin_save(struct machine *machine, struct buffer *text);
void machine_end_save(struct machine *machine);

/* Whether this node has become a master, and cannot act as one until that is saved. */
static inline bool machine_is_being_promoted(const struct machine *machine) {
    return machine->durable.master[0] && !machine->myself->master;
}

/* These do the work of their namesakes in bus.h. Publishing returns how many bytes it sent. */
bool machine_take_view(struct machine *machine, struct bus_view *view);
void machine_note_paused(struct machine *machine, uint64_t pause_number, uint64_t offset);
void machine_note_keys(struct machine *machine, const uint8_t *slots);
size_t machine_publish(struct machine *machine, struct bytes channel, struct bytes message,
                       bool is_sharded);

void machine_log(struct machine *machine, enum log_level level, const char *format, ...)
    PRINTF_LIKE(3);

/* Something has changed that belongs in the file. */
static inline void machine_record(struct machine *machine) {
    machine->version++;
    machine->is_unsettled = true;
}

/* And that the view shows too. */
static inline void machine_reveal(struct machine *machine) {
    machine_record(machine);
    machine->has_new_view = true;
}

static inline unsigned machine_quorum(const struct machine *machine) {
    return machine->voter_count / 2 + 1;
}

/* The node timeout, but at least `least`. */
static inline int64_t machine_patience(const struct machine *machine, int64_t least) {
    return machine->settings.node_timeout > least ? machine->settings.node_timeout : least;
}

static inline int64_t machine_unix_time(const struct machine *machine, int64_t time) {
    return time ? time + machine->unix_offset : 0;
}
