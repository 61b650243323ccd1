/* The subcommands of CLUSTER that give slots to nodes. */
#include "cluster/commands.h"

static bool read_slot(const struct cluster_call *cluster, size_t index, unsigned *slot) {
    int64_t value;
    if (!call_integer_between(cluster->call, cluster->call->argv[index], 0, SLOT_COUNT - 1,
                              "ERR Invalid or out of range slot", &value))
        return false;
    *slot = (unsigned)value;
    return true;
}

/* `step` is 1 for single slots, and 2 for ranges. */
static bool read_slots(const struct cluster_call *cluster, size_t step, bool is_adding,
                       uint8_t *slots) {
    size_t count = cluster->call->argc;
    unsigned first, last;
    if (count % step) {
        call_arity_error(cluster->call);
        return false;
    }
    for (size_t i = 2; i < count; i++)
        if (!read_slot(cluster, i, &first)) return false;
    for (size_t i = 2; i < count; i += step) {
        if (!read_slot(cluster, i, &first) || !read_slot(cluster, i + step - 1, &last))
            return false;
        if (first > last) {
            reply_error(cluster->reply,
                        "ERR start slot number %u is greater than end slot number %u", first, last);
            return false;
        }
        for (unsigned slot = first; slot <= last; slot++) {
            bool is_owned = cluster->machine->owner[slot];
            const char *fault = is_adding && is_owned     ? "is already busy"
                                : !is_adding && !is_owned ? "is already unassigned"
                                : slots_has(slots, slot)  ? "specified multiple times"
                                                          : NULL;
            if (fault) {
                reply_error(cluster->reply, "ERR Slot %u %s", slot, fault);
                return false;
            }
            slots_add(slots, slot);
        }
    }
    return true;
}

static void change_slots(const struct cluster_call *cluster, size_t step, bool is_adding) {
    struct machine *machine = cluster->machine;
    uint8_t slots[SLOTS_SIZE] = {0};
    if (!read_slots(cluster, step, is_adding, slots)) return;
    if (is_adding && machine->myself->master) {
        reply_error(cluster->reply, "ERR Slots can only be added to a master");
        return;
    }
    FOR_EACH_SLOT (slot, slots) {
        members_mark(machine, slot, NULL, NULL);
        members_assign(machine, slot, is_adding ? machine->myself : NULL);
    }
    reply_ok(cluster->reply);
}

void cluster_add_slots(struct cluster_call *cluster) {
    change_slots(cluster, 1, true);
}

void cluster_add_ranges(struct cluster_call *cluster) {
    change_slots(cluster, 2, true);
}

void cluster_delete_slots(struct cluster_call *cluster) {
    change_slots(cluster, 1, false);
}

void cluster_delete_ranges(struct cluster_call *cluster) {
    change_slots(cluster, 2, false);
}

void cluster_flush_slots(struct cluster_call *cluster) {
    struct machine *machine = cluster->machine;
    if (node_count_keys(cluster->call, SLOT_COUNT)) {
        reply_error(cluster->reply, "ERR DB must be empty to perform CLUSTER FLUSHSLOTS.");
        return;
    }
    FOR_EACH_SLOT (slot, machine->myself->slots) {
        members_mark(machine, slot, NULL, NULL);
        members_assign(machine, slot, NULL);
    }
    reply_ok(cluster->reply);
}

/* The node in SETSLOT's last argument, or NULL after an error that starts with `unknown`. */
static struct member *read_master(const struct cluster_call *cluster, const char *unknown) {
    struct bytes id = cluster->call->argv[4];
    struct member *member = cluster_find(cluster, id);
    if (member && member_is_master(member)) return member;
    if (member)
        reply_error(cluster->reply, "ERR Target node is not a master");
    else
        reply_error(cluster->reply, "ERR %s %.*s", unknown, BYTES_SHOWN(id, 128));
    return NULL;
}

static void open_slot(const struct cluster_call *cluster, unsigned slot, bool is_leaving) {
    struct machine *machine = cluster->machine;
    if (is_leaving != (machine->owner[slot] == machine->myself)) {
        reply_error(cluster->reply, "ERR I'm %s the owner of hash slot %u",
                    is_leaving ? "not" : "already", slot);
        return;
    }
    struct member *other = read_master(cluster, "I don't know about node");
    if (!other) return;
    members_mark(machine, slot, is_leaving ? other : NULL, is_leaving ? NULL : other);
    reply_ok(cluster->reply);
}

static void give_slot(const struct cluster_call *cluster, unsigned slot) {
    struct machine *machine = cluster->machine;
    struct member *myself = machine->myself, *owner = read_master(cluster, "Unknown node");
    if (!owner) return;
    bool is_leaving = machine->owner[slot] == myself && owner != myself;
    bool has_keys = node_count_keys(cluster->call, slot) > 0;
    if (is_leaving && has_keys) {
        reply_error(cluster->reply,
                    "ERR Can't assign hashslot %u to a different node while I still hold keys for "
                    "this hash slot.",
                    slot);
        return;
    }
    struct member *source = machine->importing_from[slot];
    members_mark(machine, slot, has_keys ? machine->migrating_to[slot] : NULL,
                 owner == myself ? NULL : source);
    members_assign(machine, slot, owner);
    /* Only a higher epoch makes the other nodes accept the slot's new owner. */
    if (owner == myself && source) members_bump_epoch(machine);
    if (is_leaving && !myself->slot_count && machine->settings.allows_migration)
        members_follow(machine, owner);
    reply_ok(cluster->reply);
}

void cluster_set_slot(struct cluster_call *cluster) {
    struct bytes action = cluster->call->argv[3];
    size_t count = cluster->call->argc;
    unsigned slot;
    if (cluster->machine->myself->master) {
        reply_error(cluster->reply, "ERR Please use SETSLOT only with masters.");
        return;
    }
    if (!read_slot(cluster, 2, &slot)) return;
    if (count == 5 && (bytes_is(action, "migrating") || bytes_is(action, "importing"))) {
        open_slot(cluster, slot, bytes_is(action, "migrating"));
    } else if (count == 5 && bytes_is(action, "node")) {
        give_slot(cluster, slot);
    } else if (count == 4 && bytes_is(action, "stable")) {
        members_mark(cluster->machine, slot, NULL, NULL);
        reply_ok(cluster->reply);
    } else {
        reply_error(cluster->reply,
                    "ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP");
    }
}
