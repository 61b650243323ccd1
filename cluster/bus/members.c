#include "cluster/bus/members.h"

#include <stdlib.h>

#include "cluster/bus/failure.h"
#include "core/base/memory.h"

const char *member_endpoint(const struct machine *machine, const struct member *member) {
    if (machine->settings.endpoint_type == ENDPOINT_IP) return member->address.text;
    if (machine->settings.endpoint_type == ENDPOINT_UNKNOWN) return "";
    return member->hostname[0] ? member->hostname : "?";
}

/* News that arrives out of order can make chains of replicas, and even rings. All of a ring must
 * give one answer, as Redis refuses a file in which a replica's shard is not its master's. */
const char *member_shard(const struct member *member) {
    enum { LONGEST_CHAIN = 16 };
    for (int i = 0; i < LONGEST_CHAIN && member->master; i++) member = member->master;
    const struct member *first = member;
    for (int i = 0; i < LONGEST_CHAIN && member->master; i++) {
        member = member->master;
        if (member->index < first->index) first = member;
    }
    return first->shard;
}

/* The index of the first member whose ID is not below this one. */
static size_t place_of(const struct machine *machine, const char *id) {
    size_t low = 0, high = machine->member_count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (memcmp(machine->members[middle]->id, id, ID_LENGTH) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct member *members_find(const struct machine *machine, const char *id) {
    if (!id[0]) return NULL;
    size_t place = place_of(machine, id);
    if (place == machine->member_count) return NULL;
    struct member *member = machine->members[place];
    return memcmp(member->id, id, ID_LENGTH) == 0 ? member : NULL;
}

static void put_at(struct machine *machine, size_t index, struct member *member) {
    machine->members[index] = member;
    member->index = (uint16_t)index;
}

static void enter(struct machine *machine, struct member *member) {
    size_t place = place_of(machine, member->id);
    for (size_t i = machine->member_count++; i > place; i--)
        put_at(machine, i, machine->members[i - 1]);
    put_at(machine, place, member);
}

static void leave(struct machine *machine, const struct member *member) {
    machine->member_count--;
    for (size_t i = member->index; i < machine->member_count; i++)
        put_at(machine, i, machine->members[i + 1]);
}

static void make_unused_id(struct machine *machine, char id[ID_SIZE]) {
    do name_make_id(id, &machine->random);
    while (members_find(machine, id));
}

struct member *members_add(struct machine *machine, const char *id, uint16_t flags) {
    if (machine->member_count == MEMBERS_MAX) return NULL;
    struct member *member = memory_reallocate_uncounted(NULL, sizeof *member);
    *member = (struct member){.flags = flags, .created_at = machine->now};
    if (id)
        name_set(member->id, id);
    else
        make_unused_id(machine, member->id);
    name_make_id(member->shard, &machine->random);
    machine->members = memory_reallocate_uncounted(machine->members, (machine->member_count + 1) *
                                                                         sizeof(struct member *));
    enter(machine, member);
    if (!(flags & FLAG_HANDSHAKE)) machine_reveal(machine);
    return member;
}

void members_rename(struct machine *machine, struct member *member, const char *id) {
    leave(machine, member);
    name_set(member->id, id);
    enter(machine, member);
    machine_reveal(machine);
}

/* A master whose last replica has gone elsewhere is meant to have none. */
static void detach(struct machine *machine, struct member *replica) {
    struct member *master = replica->master;
    if (!master) return;
    name_set(replica->shard, member_shard(replica));
    replica->master = NULL;
    FOR_EACH_MEMBER (other, machine)
        if (other->master == master) return;
    master->flags &= ~FLAG_WANTS_REPLICA;
}

static void release_slots(struct machine *machine, struct member *member) {
    FOR_EACH_SLOT (slot, member->slots) members_assign(machine, slot, NULL);
}

void members_remove(struct machine *machine, struct member *member) {
    CHECK(member != machine->myself && member != machine->myself->master);
    release_slots(machine, member);
    FOR_EACH_SLOT (slot, machine->marked) {
        if (machine->migrating_to[slot] == member) machine->migrating_to[slot] = NULL;
        if (machine->importing_from[slot] == member) machine->importing_from[slot] = NULL;
    }
    detach(machine, member);
    FOR_EACH_MEMBER (other, machine) {
        if (other->master == member) detach(machine, other);
        failure_withdraw(other, member);
    }
    if (machine->pause.replica == member) machine->pause.replica = NULL;
    machine_close_link(machine, member->outbound);
    machine_close_link(machine, member->inbound);
    leave(machine, member);
    if (!(member->flags & FLAG_HANDSHAKE)) machine_reveal(machine);
    buffer_free(&member->reports);
    free(member);
}

static bool is_same_place(const struct member_address *left, const struct member_address *right) {
    return left->bus_port == right->bus_port && strcmp(left->text, right->text) == 0;
}

bool members_meet(struct machine *machine, const struct member_address *address, bool introduces) {
    FOR_EACH_MEMBER (member, machine)
        if (member->flags & FLAG_HANDSHAKE && is_same_place(&member->address, address)) return true;
    struct member *member =
        members_add(machine, NULL, FLAG_HANDSHAKE | (introduces ? FLAG_MEET : 0));
    if (member) member->address = *address;
    return member != NULL;
}

void members_lift_bans(struct machine *machine, const char *id) {
    struct ban *bans = (struct ban *)machine->bans.data;
    size_t kept = 0;
    for (size_t i = 0; i < machine->bans.length / sizeof *bans; i++)
        if (bans[i].until > machine->now && !(id && strcmp(bans[i].id, id) == 0))
            bans[kept++] = bans[i];
    machine->bans.length = kept * sizeof *bans;
}

bool members_is_banned(const struct machine *machine, const char *id) {
    const struct ban *bans = (const struct ban *)machine->bans.data;
    for (size_t i = 0; i < machine->bans.length / sizeof *bans; i++)
        if (bans[i].until > machine->now && strcmp(bans[i].id, id) == 0) return true;
    return false;
}

void members_forget(struct machine *machine, struct member *member, uint64_t seconds) {
    machine_log(machine, LOG_LEVEL_NOTICE, "Forgetting node %s (%s)", MEMBER_NAMES(member));
    members_lift_bans(machine, member->id);
    if (machine->bans.length / sizeof(struct ban) < MEMBERS_MAX) {
        struct ban *ban = buffer_push(&machine->bans, sizeof *ban);
        *ban =
            (struct ban){.until = machine->now +
                                  1000 * (int64_t)(seconds < BAN_SECONDS ? seconds : BAN_SECONDS)};
        name_set(ban->id, member->id);
    }
    members_remove(machine, member);
}

/* Ends whatever belonged to this node's last role. */
static void drop_duties(struct machine *machine) {
    FOR_EACH_SLOT (slot, machine->marked) members_mark(machine, slot, NULL, NULL);
    memset(machine->lost, 0, sizeof machine->lost);
    machine->election = (struct election){0};
    machine->handover = (struct handover){0};
    machine->pause = (struct pause){0};
    machine->predecessor[0] = '\0';
    FOR_EACH_MEMBER (member, machine) member->vote_owed = 0;
    machine_reveal(machine);
}

void members_reset(struct machine *machine, bool is_hard) {
    struct member *myself = machine->myself;
    bool was_replica = myself->master;
    member_make_master(machine, myself);
    release_slots(machine, myself);
    drop_duties(machine);
    for (size_t i = machine->member_count; i-- > 0;)
        if (machine->members[i] != myself) members_remove(machine, machine->members[i]);
    machine->bans.length = 0;
    myself->flags &= ~FLAG_WANTS_REPLICA;
    if (was_replica || is_hard) name_make_id(myself->shard, &machine->random);
    if (!is_hard) return;
    machine->current_epoch = machine->last_vote_epoch = myself->config_epoch = 0;
    char id[ID_SIZE];
    make_unused_id(machine, id);
    members_rename(machine, myself, id);
    machine_log(machine, LOG_LEVEL_NOTICE, "After a hard reset, this node is %s", id);
}

void member_move(struct machine *machine, struct member *member,
                 const struct member_address *address) {
    struct member_address *old = &member->address;
    bool stays = is_same_place(old, address);
    if (stays && old->port == address->port && old->tls_port == address->tls_port) return;
    *old = *address;
    machine_reveal(machine);
    if (member == machine->myself) return;
    member->flags &= ~FLAG_NO_ADDRESS;
    if (!address->text[0]) member->flags |= FLAG_NO_ADDRESS;
    if (stays) return;
    machine_close_link(machine, member->outbound);
    member->tries_resolved = false;
    if (address->text[0])
        machine_log(machine, LOG_LEVEL_NOTICE, "Node %s is now at %s:%u@%u", member->id,
                    address->text, member_port(member, false), address->bus_port);
}

void member_make_master(struct machine *machine, struct member *member) {
    if (member_is_master(member)) return;
    if (member->flags & FLAG_REPLICA) {
        member->flags |= FLAG_WANTS_REPLICA;
        member->promoted_at = machine->now;
    }
    detach(machine, member);
    member->flags = (member->flags & ~FLAG_REPLICA) | FLAG_MASTER;
    machine_reveal(machine);
}

void member_make_replica(struct machine *machine, struct member *member, struct member *master) {
    if (member->flags & FLAG_REPLICA && member->master == master) return;
    release_slots(machine, member);
    detach(machine, member);
    member->flags = (member->flags & ~(FLAG_MASTER | FLAG_WANTS_REPLICA)) | FLAG_REPLICA;
    member->master = master;
    if (master) master->flags |= FLAG_WANTS_REPLICA;
    machine_reveal(machine);
}

void members_assign(struct machine *machine, unsigned slot, struct member *owner) {
    struct member *old = machine->owner[slot];
    slots_remove(machine->disowned, slot);
    if (old == owner) return;
    if (old) {
        slots_remove(old->slots, slot);
        old->slot_count--;
    }
    machine->owner[slot] = owner;
    machine_reveal(machine);
    if (!owner) return;
    slots_add(owner->slots, slot);
    if (owner->slot_count++ > 0) return;
    /* A master that joins those with replicas should have one too. */
    FOR_EACH_MEMBER (other, machine)
        if (other->master) owner->flags |= FLAG_WANTS_REPLICA;
}

void members_mark(struct machine *machine, unsigned slot, struct member *migrating_to,
                  struct member *importing_from) {
    if (machine->migrating_to[slot] != migrating_to ||
        machine->importing_from[slot] != importing_from)
        machine_reveal(machine);
    machine->migrating_to[slot] = migrating_to;
    machine->importing_from[slot] = importing_from;
    (migrating_to || importing_from ? slots_add : slots_remove)(machine->marked, slot);
}

void members_follow(struct machine *machine, struct member *master) {
    if (machine->myself->master == master) return;
    machine_log(machine, LOG_LEVEL_NOTICE, "Becoming a replica of %s (%s)", MEMBER_NAMES(master));
    member_make_replica(machine, machine->myself, master);
    drop_duties(machine);
    machine->progress = (struct bus_progress){.data_age = INT64_MAX, .is_loading = true};
}

static uint64_t highest_epoch(const struct machine *machine) {
    uint64_t highest = machine->current_epoch;
    FOR_EACH_MEMBER (member, machine)
        if (member->config_epoch > highest) highest = member->config_epoch;
    return highest;
}

uint64_t members_next_epoch(struct machine *machine) {
    uint64_t highest = highest_epoch(machine);
    machine->current_epoch = highest < INT64_MAX ? highest + 1 : highest;
    machine_record(machine);
    return machine->current_epoch;
}

bool members_bump_epoch(struct machine *machine) {
    struct member *myself = machine->myself;
    if (myself->config_epoch && myself->config_epoch == highest_epoch(machine)) return false;
    myself->config_epoch = members_next_epoch(machine);
    return true;
}
