#include "cluster/bus/succession.h"

#include "cluster/bus/members.h"
#include "cluster/bus/send.h"

/* The masters with the highest epochs are the latest successors. */
enum { SUCCESSORS_TOLD = 8 };

void succession_begin(struct machine *machine, const struct member *predecessor) {
    name_set(machine->predecessor, predecessor->id);
    FOR_EACH_MEMBER (member, machine) {
        member->is_witness = false;
        if (member->outbound) member->outbound->telling_ping = 0;
    }
}

void succession_note_ping(const struct machine *machine, struct bus_link *link) {
    link->pings++;
    if (!link->telling_ping && !machine->durable.master[0]) link->telling_ping = link->pings;
}

static bool has_enough_witnesses(const struct machine *machine) {
    unsigned unaware = 0;
    FOR_EACH_MEMBER (member, machine)
        unaware += member_is_voter(member) && !member->is_witness && member != machine->myself;
    return !unaware || unaware + 1 < machine_quorum(machine);
}

void succession_note_heartbeat(struct machine *machine, struct bus_link *link,
                               const struct packet_header *header) {
    /* On our own link every heartbeat is an answer, and they come in order. */
    if (!link->is_inbound && ++link->pongs >= link->telling_ping && link->telling_ping)
        link->member->is_witness = true;
    if (!succession_is_pending(machine)) return;
    bool has_stepped_down = strcmp(header->sender, machine->predecessor) == 0 &&
                            strcmp(header->master, machine->myself->id) == 0 &&
                            header->config_epoch >= machine->myself->config_epoch;
    if (!has_stepped_down && !has_enough_witnesses(machine)) return;
    machine->predecessor[0] = '\0';
    machine->last_vote_epoch = machine->current_epoch;
    machine_record(machine);
}

void succession_tell(struct machine *machine, struct bus_link *link) {
    uint64_t bound = UINT64_MAX;
    for (int i = 0; i < SUCCESSORS_TOLD; i++) {
        const struct member *latest = NULL;
        FOR_EACH_MEMBER (member, machine)
            if (member_is_voter(member) && member->config_epoch < bound &&
                (!latest || member->config_epoch > latest->config_epoch))
                latest = member;
        if (!latest) return;
        send_update(machine, link, latest);
        bound = latest->config_epoch;
    }
}
