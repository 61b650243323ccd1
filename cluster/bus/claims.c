#include "cluster/bus/claims.h"

#include <inttypes.h>

#include "cluster/bus/members.h"
#include "cluster/bus/send.h"

/* Time for a failover to end, and for its old master to come back as a replica. */
enum { ORPHAN_TIME = 5000 };

static void raise_epoch(struct machine *machine, struct member *member, uint64_t epoch) {
    if (epoch <= member->config_epoch) return;
    member->config_epoch = epoch;
    if (epoch > machine->current_epoch) machine->current_epoch = epoch;
    machine_record(machine);
}

static bool is_beaten(const struct machine *machine, unsigned slot, uint64_t epoch) {
    const struct member *owner = machine->owner[slot];
    return !owner || owner->config_epoch < epoch || slots_has(machine->disowned, slot);
}

static void grant(struct machine *machine, struct member *claimant, uint64_t epoch,
                  const uint8_t *slots) {
    uint8_t wanted[SLOTS_SIZE];
    if (!slots_subtract(wanted, slots, claimant->slots)) return;
    struct member *myself = machine->myself, *leader = member_leader(myself);
    unsigned taken = 0;
    FOR_EACH_SLOT (slot, wanted) {
        if (!is_beaten(machine, slot, epoch)) continue;
        taken += machine->owner[slot] == leader;
        if (machine->owner[slot] == myself) {
            slots_add(machine->lost, slot);
            members_mark(machine, slot, NULL, NULL);
        }
        members_assign(machine, slot, claimant);
    }
    if (!taken || leader->slot_count) return;
    /* Resharding takes the last slot alone. A Redis 7.0 node does not tell its shard. */
    bool is_failover = taken > 1 || strcmp(member_shard(claimant), member_shard(myself)) == 0;
    if (is_failover || machine->settings.allows_migration) members_follow(machine, claimant);
}

void claims_hear_update(struct machine *machine, struct member *owner, uint64_t epoch,
                        const uint8_t *slots) {
    if (owner->flags & (FLAG_MYSELF | FLAG_HANDSHAKE) || epoch <= owner->config_epoch) return;
    member_make_master(machine, owner);
    raise_epoch(machine, owner, epoch);
    grant(machine, owner, epoch, slots);
}

/* A slot that its owner has given away stays with it until the new owner is heard. */
static void note_disowned(struct machine *machine, const struct member *owner,
                          const uint8_t *claimed) {
    uint8_t dropped[SLOTS_SIZE];
    if (!slots_subtract(dropped, owner->slots, claimed)) return;
    FOR_EACH_SLOT (slot, dropped) slots_add(machine->disowned, slot);
    machine->has_disowned = true;
}

static void note_owned_again(struct machine *machine, const struct member *owner) {
    if (machine->has_disowned)
        machine->has_disowned = slots_subtract(machine->disowned, machine->disowned, owner->slots);
}

static void correct(struct machine *machine, struct bus_link *link, const struct member *leader,
                    const struct packet_header *header) {
    FOR_EACH_SLOT (slot, header->slots) {
        const struct member *owner = machine->owner[slot];
        if (!owner || owner == leader || owner->config_epoch <= header->config_epoch ||
            slots_has(machine->disowned, slot))
            continue;
        send_update(machine, link, owner);
        return;
    }
}

/* Of two masters with one epoch, that with the lower ID moves on. */
static void resolve_collision(struct machine *machine, const struct member *other, uint64_t epoch) {
    struct member *myself = machine->myself;
    if (myself->master || myself->config_epoch != epoch || myself->index > other->index) return;
    myself->config_epoch = members_next_epoch(machine);
    machine_log(machine, LOG_LEVEL_VERBOSE, "Node %s has the same epoch: moving on to %" PRIu64,
                other->id, myself->config_epoch);
}

static void hear_master(struct machine *machine, struct bus_link *link, struct member *sender,
                        const struct packet_header *header) {
    member_make_master(machine, sender);
    raise_epoch(machine, sender, header->config_epoch);
    bool is_current = header->config_epoch == sender->config_epoch;
    if (is_current) note_owned_again(machine, sender);
    if (memcmp(header->slots, sender->slots, SLOTS_SIZE) != 0) {
        if (is_current) note_disowned(machine, sender, header->slots);
        grant(machine, sender, header->config_epoch, header->slots);
        correct(machine, link, sender, header);
    }
    resolve_collision(machine, sender, header->config_epoch);
}

static void hear_replica(struct machine *machine, struct bus_link *link, struct member *sender,
                         const struct packet_header *header) {
    /* Two links join each pair of nodes, so a packet from before a promotion can come after it. */
    if (member_is_voter(sender) && header->config_epoch < sender->config_epoch &&
        machine->now - sender->promoted_at < machine->settings.node_timeout)
        return;
    struct member *master = members_find(machine, header->master);
    if (master == sender || (master && master->flags & FLAG_HANDSHAKE)) master = NULL;
    /* A master that steps down names its successor, so its slots need not fall vacant. */
    if (master && sender->slot_count && header->config_epoch > sender->config_epoch)
        claims_hear_update(machine, master, header->config_epoch, header->slots);
    member_make_replica(machine, sender, master);
    if (master && sender == machine->myself->master && master != machine->myself &&
        member_is_master(master))
        members_follow(machine, master);
    if (!master || memcmp(header->slots, master->slots, SLOTS_SIZE) != 0)
        correct(machine, link, master, header);
    else if (master->slot_count && master->config_epoch > header->config_epoch)
        send_update(machine, link, master); /* or it could never win a vote */
}

void claims_hear_sender(struct machine *machine, struct bus_link *link, struct member *sender,
                        const struct packet_header *header) {
    (header->master[0] ? hear_replica : hear_master)(machine, link, sender, header);
}

static bool is_working_replica(const struct member *member) {
    return member->master && !(member->flags & FLAGS_FAILING);
}

/* Every replica reasons alike: of those whose masters have the most, the first by ID goes. */
void claims_consider_migration(struct machine *machine) {
    struct member *myself = machine->myself, *orphan = NULL, *chosen = NULL;
    FOR_EACH_MEMBER (member, machine) member->working_replicas = 0;
    FOR_EACH_MEMBER (member, machine)
        if (is_working_replica(member)) member->master->working_replicas++;
    FOR_EACH_MEMBER (member, machine) {
        if (is_working_replica(member) &&
            (!chosen || member->master->working_replicas > chosen->master->working_replicas))
            chosen = member;
        if (!member_is_voter(member) || member->working_replicas || member->flags & FLAG_FAILED ||
            !(member->flags & FLAG_WANTS_REPLICA))
            member->orphaned_at = 0;
        else if (!member->orphaned_at)
            member->orphaned_at = machine->now;
        else if (!orphan && machine->now - member->orphaned_at > ORPHAN_TIME)
            orphan = member;
    }
    if (!orphan || !chosen || chosen != myself || orphan == myself || !machine->is_up ||
        !machine->settings.allows_migration || machine->handover.deadline ||
        myself->master->working_replicas <= machine->settings.migration_barrier)
        return;
    machine_log(machine, LOG_LEVEL_NOTICE, "Master %s (%s) has no working replica",
                MEMBER_NAMES(orphan));
    members_follow(machine, orphan);
}
