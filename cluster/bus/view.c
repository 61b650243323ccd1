/* What the machine and the node's data tell each other. */
#include "cluster/bus/members.h"
#include "core/base/memory.h"

static uint16_t index_of(const struct member *member) {
    return member ? member->index : SLOT_NOBODY;
}

/* A loss shows at once, but a gain only when it is on the disk. Until then a promoted node stays
 * the replica of `master`. */
static struct slot_map *make_map(const struct machine *machine, const struct member *master) {
    struct slot_map *map = memory_reallocate_uncounted(
        NULL, sizeof *map + machine->member_count * sizeof map->nodes[0]);
    map->is_up = machine->is_up;
    map->myself = machine->myself->index;
    map->my_master = index_of(master);
    map->node_count = machine->member_count;
    memset(map->owner, UINT8_MAX, sizeof map->owner); /* SLOT_NOBODY */
    memset(map->migrating_to, UINT8_MAX, sizeof map->migrating_to);
    memset(map->importing_from, UINT8_MAX, sizeof map->importing_from);
    FOR_EACH_SLOT (slot, machine->marked) {
        map->migrating_to[slot] = index_of(machine->migrating_to[slot]);
        map->importing_from[slot] = index_of(machine->importing_from[slot]);
    }
    FOR_EACH_MEMBER (member, machine) {
        struct slot_node *node = &map->nodes[member->index];
        *node = (struct slot_node){.port = member_port(member, false),
                                   .tls_port = member_port(member, true)};
        name_set(node->endpoint, member_endpoint(machine, member));
        for (unsigned slot, end = 0;
             member->slot_count && slots_next_run(member->slots, &slot, &end);)
            while (slot < end) map->owner[slot++] = member->index;
    }
    const struct stance *durable = &machine->durable;
    FOR_EACH_SLOT (slot, machine->myself->slots)
        if (durable->master[0] || !slots_has(durable->slots, slot))
            map->owner[slot] = index_of(master);
    return map;
}

bool machine_take_view(struct machine *machine, struct bus_view *view) {
    if (!machine->has_new_view) return false;
    machine->has_new_view = false;
    const struct member *master = machine_is_being_promoted(machine)
                                      ? members_find(machine, machine->durable.master)
                                      : machine->myself->master;
    *view =
        (struct bus_view){.map = make_map(machine, master), .pause_number = machine->pause.number};
    if (master) {
        name_set(view->master_id, master->id);
        name_set(view->master_address, master->address.text);
        if (master->address.text[0])
            view->master_port = member_port(master, machine->settings.is_replication_secure);
    }
    FOR_EACH_SLOT (slot, machine->lost)
        if (machine->owner[slot] != machine->myself && !machine->importing_from[slot])
            slots_add(view->lost_slots, slot);
    memset(machine->lost, 0, sizeof machine->lost);
    return true;
}

/* Other nodes take an offset of 0 for a replica that is loading. Taking up any new view looks like
 * loading for a moment, which must not cost a replica its rank. */
void machine_note_progress(struct machine *machine, struct bus_progress progress) {
    enum { MOMENT = 1000 };
    if (!progress.is_loading)
        machine->progress_at = machine->now;
    else if (machine->myself->master)
        progress.offset =
            machine->now - machine->progress_at < MOMENT ? machine->progress.offset : 0;
    machine->progress = progress;
    if (machine->handover.deadline) machine->is_unsettled = true;
}

void machine_note_keys(struct machine *machine, const uint8_t *slots) {
    struct member *myself = machine->myself;
    if (myself->master) return;
    unsigned claimed = 0, foreign = 0;
    FOR_EACH_SLOT (slot, slots) {
        struct member *owner = machine->owner[slot];
        /* The keys of a slot that has only just been lost are about to go. */
        if (owner == myself || machine->importing_from[slot] || slots_has(machine->lost, slot))
            continue;
        if (owner)
            members_mark(machine, slot, NULL, owner);
        else
            members_assign(machine, slot, myself);
        ++*(owner ? &foreign : &claimed);
    }
    if (claimed || foreign)
        machine_log(machine, LOG_LEVEL_WARNING,
                    "The data has keys outside this node's slots: claiming %u slots that nobody "
                    "serves, and marking %u of other nodes as importing",
                    claimed, foreign);
    machine_settle(machine);
}
