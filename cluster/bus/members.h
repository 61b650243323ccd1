/* The machine's table of nodes: their addresses, roles and slots. One thread at a time. */
#pragma once

#include "cluster/bus/machine.h"

/* The body must not add or remove a member. */
#define FOR_EACH_MEMBER(name, machine)                                                      \
    for (struct member **name##_at = (machine)->members, *(name);                           \
         name##_at < (machine)->members + (machine)->member_count && ((name) = *name##_at); \
         name##_at++)

/* For the log: "%s (%s)". */
#define MEMBER_NAMES(member) \
    (member)->id, (member)->label[0] ? (member)->label : (member)->address.text

static inline bool member_is_master(const struct member *member) {
    return member->flags & FLAG_MASTER;
}

static inline bool member_is_voter(const struct member *member) {
    return member_is_master(member) && member->slot_count > 0;
}

/* The member itself, unless it has a master. */
static inline struct member *member_leader(struct member *member) {
    return member->master ? member->master : member;
}

static inline bool member_is_linked(const struct member *member) {
    return member->outbound && member->outbound->is_established;
}

/* The port of that kind, or else the one that it has. */
static inline uint16_t member_port(const struct member *member, bool is_secure) {
    const struct member_address *address = &member->address;
    return (is_secure && address->tls_port) || !address->port ? address->tls_port : address->port;
}

const char *member_endpoint(const struct machine *machine, const struct member *member);

/* The ID that a master shares with its replicas. */
const char *member_shard(const struct member *member);

struct member *members_find(const struct machine *machine, const char *id);
/* With a random ID for NULL. Returns NULL if the table is full. */
struct member *members_add(struct machine *machine, const char *id, uint16_t flags);
void members_remove(struct machine *machine, struct member *member);
void members_rename(struct machine *machine, struct member *member, const char *id);

/* Begins a handshake, unless one with that address is under way. With `introduces`, the other node
 * is asked to accept this one. Returns false if the table is full. */
bool members_meet(struct machine *machine, const struct member_address *address, bool introduces);

/* Removes a member, and for a time ignores gossip about it. */
void members_forget(struct machine *machine, struct member *member, uint64_t seconds);
bool members_is_banned(const struct machine *machine, const char *id);
/* Drops the bans that are over, and that of `id` unless it is NULL. */
void members_lift_bans(struct machine *machine, const char *id);

/* Forgets every other node and all slots; if `is_hard`, also this node's ID and the epochs. */
void members_reset(struct machine *machine, bool is_hard);

void member_move(struct machine *machine, struct member *member,
                 const struct member_address *address);
void member_make_master(struct machine *machine, struct member *member);
/* Its slots are left to nobody. */
void member_make_replica(struct machine *machine, struct member *member, struct member *master);

/* `owner` may be NULL. */
void members_assign(struct machine *machine, unsigned slot, struct member *owner);
/* Sets both of a slot's marks; either may be NULL. */
void members_mark(struct machine *machine, unsigned slot, struct member *migrating_to,
                  struct member *importing_from);

/* Makes this node a replica. */
void members_follow(struct machine *machine, struct member *master);

/* Starts an epoch that is later than any known, and returns it. */
uint64_t members_next_epoch(struct machine *machine);
/* Gives this node the highest epoch without asking. Returns false if it had that already. */
bool members_bump_epoch(struct machine *machine);
