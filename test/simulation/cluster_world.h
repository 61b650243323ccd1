/* A cluster on one thread: state machines of the bus, with a clock, a network and disks that a seed
 * drives. Whatever a test does with it, it checks that
 * - no packet or view shows an epoch, a vote or a promotion before that is on the node's disk,
 * - no node votes twice in an epoch, and
 * - no epoch's election has two winners. */
#pragma once

#include "cluster/bus/members.h"

enum { SITES_MAX = 100, WHEEL_SIZE = 1 << 13, SITE_TIMEOUT = 2000 };

/* Where a node runs. */
struct site {
    struct realm *realm;
    unsigned number;
    char id[ID_SIZE], ip[ADDRESS_SIZE];
    struct machine_settings settings;
    struct machine *machine; /* NULL while it is down */

    unsigned side;      /* of a partition: only sites on one side hear each other */
    bool is_deaf;       /* nothing reaches it, though it is heard */
    int64_t disk_delay; /* the longest that a save takes */
    bool is_disk_stuck, is_replication_stuck;

    struct buffer file, draft;
    int64_t saved_at, tick_at; /* when each is due; `saved_at` is 0 with no save under way */
    uint64_t saved_epoch, saved_vote;
    bool is_saved_as_master, was_replica;
    uint64_t offset, pause_number;
    int64_t replicated_at;
    unsigned messages;       /* published ones that it has received */
    struct buffer questions; /* for the resolver */
};

struct realm {
    uint64_t seed;
    struct random random;
    int64_t now, network_delay; /* the longest that a packet takes */
    bool is_traced;
    unsigned count;
    struct site sites[SITES_MAX];
    struct buffer connections, won_epochs, votes;
    struct end *wheel[WHEEL_SIZE];
    uint64_t packets;
};

/* No site runs yet. Site N has the host name "siteN", but does not announce it. */
struct realm *realm_create(uint64_t seed, unsigned count);
void realm_free(struct realm *realm);

#define REALM_CHECK(realm, condition) ((condition) ? (void)0 : realm_fail(realm, #condition))
_Noreturn void realm_fail(struct realm *realm, const char *what);

/* Starts every site. The first `masters` share the slots, and site N of the rest replicates site
 * N % masters. They either meet, or find all that in their files. */
void realm_form(struct realm *realm, unsigned masters, bool by_meeting);

void realm_run(struct realm *realm, int64_t milliseconds);

/* Runs until all running nodes are up, see each other as they are, and take the rest for failed. */
bool realm_agrees_within(struct realm *realm, int64_t milliseconds);

void realm_heal(struct realm *realm);
void realm_break_a_link(struct realm *realm);

static inline size_t realm_elections(const struct realm *realm) {
    return realm->won_epochs.length / sizeof(uint64_t);
}

void site_start(struct site *site);
/* A save that is under way may or may not have reached the disk. */
void site_crash(struct site *site);
void site_meet(struct site *site, const struct site *other);
/* CLUSTER FAILOVER TAKEOVER, which wins no election. */
void site_take_over(struct site *site);

/* How one running node sees another, or NULL. */
static inline struct member *site_sees(const struct site *site, const struct site *other) {
    return members_find(site->machine, other->id);
}
