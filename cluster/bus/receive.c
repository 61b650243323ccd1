/* What the machine does with each packet. Only a node in the table is believed: a stranger gets an
 * answer to its ping, and with MEET a handshake. */
#include "cluster/bus/claims.h"
#include "cluster/bus/election.h"
#include "cluster/bus/failure.h"
#include "cluster/bus/members.h"
#include "cluster/bus/send.h"
#include "cluster/bus/succession.h"

enum { COMPLAINT_PERIOD = 1000 };

static struct member_address address_from_packet(const struct machine *machine,
                                                 const struct packet_address *sent) {
    bool is_secure = machine->settings.is_bus_secure;
    struct member_address address = {.port = is_secure ? sent->second_port : sent->first_port,
                                     .tls_port = is_secure ? sent->first_port : sent->second_port,
                                     .bus_port = sent->bus_port};
    name_set(address.text, sent->text);
    return address;
}

static struct member_address address_of_sender(const struct machine *machine,
                                               const struct bus_link *link,
                                               const struct packet_header *header) {
    struct member_address address = address_from_packet(machine, &header->address);
    if (!address.text[0]) name_set(address.text, link->peer);
    return address;
}

/* The address in nodes.conf may be out of date, so the first call after a start counts too. */
static void learn_own_address(struct machine *machine, const struct bus_link *link, bool is_trusted,
                              bool is_meeting) {
    struct member_address address = machine->myself->address;
    if (machine->settings.announced.text[0] || !link->local[0]) return;
    if (address.text[0] && !is_meeting && (machine->knows_own_address || !is_trusted)) return;
    machine->knows_own_address = is_trusted || is_meeting;
    name_set(address.text, link->local);
    member_move(machine, machine->myself, &address);
}

static void hear_rumor(struct machine *machine, const struct member *sender,
                       const struct rumor *rumor) {
    struct member *member = members_find(machine, rumor->id);
    if (!member) {
        if (rumor->flags & (FLAG_NO_ADDRESS | FLAG_HANDSHAKE) ||
            members_is_banned(machine, rumor->id))
            return;
        member = members_add(machine, rumor->id,
                             rumor->flags & FLAG_REPLICA ? FLAG_REPLICA : FLAG_MASTER);
        if (member) member->address = address_from_packet(machine, &rumor->address);
        return;
    }
    if (member == sender || member->flags & (FLAG_MYSELF | FLAG_HANDSHAKE)) return;
    if (rumor->flags & FLAGS_FAILING) {
        if (member_is_master(sender)) failure_report(machine, member, sender);
        return;
    }
    failure_withdraw(member, sender);
    /* The sender reaches a node that we cannot, so its address for that node is the better one. */
    if (member->flags & (FLAGS_FAILING | FLAG_NO_ADDRESS) && !(rumor->flags & FLAG_NO_ADDRESS) &&
        !(member->outbound && member->outbound->is_proven)) {
        struct member_address address = address_from_packet(machine, &rumor->address);
        member_move(machine, member, &address);
    }
}

static void hear_ban(struct machine *machine, const struct member *sender,
                     const struct extension *ban) {
    char id[ID_SIZE];
    struct member *member = name_read_id(id, ban->text) ? members_find(machine, id) : NULL;
    if (member && member != sender && member != machine->myself &&
        member != machine->myself->master)
        members_forget(machine, member, ban->seconds);
}

static void hear_extensions(struct machine *machine, struct member *sender,
                            const struct packet *packet) {
    char hostname[HOST_SIZE], label[HOST_SIZE], shard[ID_SIZE];
    hostname[0] = label[0] = shard[0] = '\0';
    struct extension extension;
    for (struct bytes rest = packet->extensions; packet_next_extension(&rest, &extension);) {
        if (extension.type == EXTENSION_HOST) (void)name_read_host(hostname, extension.text);
        if (extension.type == EXTENSION_LABEL) name_read_label(label, extension.text);
        if (extension.type == EXTENSION_SHARD) (void)name_read_id(shard, extension.text);
        if (extension.type == EXTENSION_BAN) hear_ban(machine, sender, &extension);
    }
    if (name_set(sender->hostname, hostname)) machine_reveal(machine);
    if (shard[0] && name_set(sender->label, label)) machine_record(machine);
    if (packet->header.master[0]) return;
    member_make_master(machine, sender); /* first, or it would inherit a shard over this one */
    if (shard[0] && name_set(sender->shard, shard)) machine_record(machine);
}

static bool tells_shard(const struct packet *packet) {
    struct extension extension;
    for (struct bytes rest = packet->extensions; packet_next_extension(&rest, &extension);)
        if (extension.type == EXTENSION_SHARD) return true;
    return false;
}

static void hear_heartbeat(struct machine *machine, struct bus_link *link, struct member *sender,
                           const struct packet *packet) {
    const struct packet_header *header = &packet->header;
    if ((sender->flags ^ header->flags) & FLAG_NO_FAILOVER) {
        sender->flags ^= FLAG_NO_FAILOVER;
        machine_record(machine);
    }
    if (link->is_inbound && header->type != PACKET_PONG) {
        struct member_address address = address_of_sender(machine, link, header);
        member_move(machine, sender, &address);
    }
    hear_extensions(machine, sender, packet);
    claims_hear_sender(machine, link, sender, header);
    succession_note_heartbeat(machine, link, header);
    if (!link->is_inbound && header->type == PACKET_PONG) failure_note_pong(machine, sender);
    struct rumor rumor;
    for (size_t i = 0; i < packet->rumor_count; i++)
        if (packet_read_rumor(packet, i, &rumor)) hear_rumor(machine, sender, &rumor);
}

/* Returns false if the node at that address was known already. */
static bool finish_handshake(struct machine *machine, struct bus_link *link,
                             const struct packet_header *header) {
    struct member *member = link->member, *known = members_find(machine, header->sender);
    if (known) {
        struct member_address address = address_of_sender(machine, link, header);
        if (!(known->flags & (FLAG_MYSELF | FLAG_HANDSHAKE))) member_move(machine, known, &address);
        members_remove(machine, member);
        return false;
    }
    member->flags = 0;
    members_rename(machine, member, header->sender);
    members_lift_bans(machine, member->id);
    struct member_address told = address_from_packet(machine, &header->address);
    member->address.port = told.port;
    member->address.tls_port = told.tls_port;
    machine_log(machine, LOG_LEVEL_NOTICE, "Met node %s (%s)", MEMBER_NAMES(member));
    return true;
}

/* Returns whether the node that answers on our link is the one that we called. */
static bool check_callee(struct machine *machine, struct bus_link *link,
                         const struct packet_header *header) {
    struct member *member = link->member;
    if (member->flags & FLAG_HANDSHAKE)
        return header->type == PACKET_PONG && finish_handshake(machine, link, header);
    bool is_callee = strcmp(member->id, header->sender) == 0;
    if (is_callee && link->is_proven) return true;
    char ip[ADDRESS_SIZE];
    struct member_address address = member->address;
    bool is_name = address.text[0] && !name_read_ip(ip, bytes_of(address.text));
    bool was_guess = strcmp(link->peer, address.text) != 0;
    if (is_callee) {
        if (!was_guess || is_name) return true;
        name_set(address.text, link->peer);
        member->outbound = NULL; /* this link outlives the move */
        member_move(machine, member, &address);
        member->outbound = link;
        return true;
    }
    machine_close_link(machine, link);
    if (was_guess) {
        member->resolved[0] = '\0';
        return false;
    }
    machine_log(machine, LOG_LEVEL_NOTICE, "Node %s answers at the address of %s (%s)",
                header->sender, MEMBER_NAMES(member));
    address.text[0] = '\0';
    member_move(machine, member, &address);
    return false;
}

/* Returns the sender if it is another node of the cluster. */
static struct member *identify(struct machine *machine, struct bus_link *link,
                               const struct packet_header *header) {
    if (!link->is_inbound) return check_callee(machine, link, header) ? link->member : NULL;
    if (link->member) {
        if (strcmp(link->member->id, header->sender) == 0) return link->member;
        machine_close_link(machine, link); /* it has been reset */
        return NULL;
    }
    struct member *sender = members_find(machine, header->sender);
    if (!sender || sender->flags & (FLAG_MYSELF | FLAG_HANDSHAKE)) return NULL;
    machine_close_link(machine, sender->inbound);
    sender->inbound = link;
    link->member = sender;
    return sender;
}

static void hear_member(struct machine *machine, struct bus_link *link, struct member *sender,
                        const struct packet *packet) {
    const struct packet_header *header = &packet->header;
    link->is_proven = true;
    if (!sender->heard_at) machine->is_unsettled = true;
    sender->heard_at = machine->now;
    sender->offset = header->offset;
    if (header->current_epoch > machine->current_epoch) {
        machine->current_epoch = header->current_epoch;
        machine_record(machine);
    }
    if (header->is_paused && sender == machine->myself->master)
        election_note_master_paused(machine, header->offset);
    struct member *subject = members_find(machine, packet->subject);
    switch (header->type) {
    case PACKET_PING:
    case PACKET_PONG:
    case PACKET_MEET:
        hear_heartbeat(machine, link, sender, packet);
        break;
    case PACKET_FAIL:
        if (subject) failure_accept(machine, subject, sender);
        break;
    case PACKET_UPDATE:
        if (subject)
            claims_hear_update(machine, subject, packet->subject_epoch, packet->subject_slots);
        break;
    case PACKET_PUBLISH:
    case PACKET_PUBLISH_SHARD:
        machine->host.deliver(machine->host.context, packet->channel, packet->message,
                              header->type == PACKET_PUBLISH_SHARD);
        break;
    case PACKET_VOTE_REQUEST:
        election_consider_request(machine, sender, header);
        break;
    case PACKET_VOTE:
        election_count_vote(machine, sender, header->current_epoch);
        break;
    case PACKET_PAUSE_REQUEST:
        if (strcmp(header->master, machine->myself->id) == 0)
            election_consider_pause(machine, sender);
        break;
    default:
        break;
    }
}

static void hear(struct machine *machine, struct bus_link *link, const struct packet *packet) {
    const struct packet_header *header = &packet->header;
    machine->counters.received[header->type]++;
    if (!link->is_peer_new) link->is_peer_new = tells_shard(packet);
    struct member *sender = identify(machine, link, header);
    if (link->is_closed) return;
    if (sender) hear_member(machine, link, sender, packet);
    bool is_meeting = header->type == PACKET_MEET;
    if (!link->is_inbound || (header->type != PACKET_PING && !is_meeting)) return;
    learn_own_address(machine, link, sender != NULL, is_meeting);
    if (is_meeting && !members_find(machine, header->sender)) {
        struct member_address address = address_of_sender(machine, link, header);
        (void)members_meet(machine, &address, false);
    }
    /* After any UPDATE, so that a master which is behind learns that before it counts on us. */
    send_heartbeat(machine, link, PACKET_PONG);
}

static void refuse(struct machine *machine, struct bus_link *link, const char *fault) {
    if (machine->now - machine->complained_at >= COMPLAINT_PERIOD) {
        machine->complained_at = machine->now;
        machine_log(machine, LOG_LEVEL_WARNING, "Dropping the bus link with %s for a packet: %s",
                    link->peer, fault);
    }
    machine_close_link(machine, link);
}

size_t machine_receive(struct machine *machine, struct bus_link *link, struct bytes input) {
    size_t used = 0;
    link->heard_at = machine->now;
    while (!link->is_closed && used < input.length) {
        struct packet packet;
        size_t length;
        const char *fault =
            packet_read((struct bytes){input.data + used, input.length - used}, &packet, &length);
        if (fault) {
            refuse(machine, link, fault);
        } else if (!length) {
            if (link->is_proven) link->member->heard_at = machine->now; /* a long message */
            break;
        } else if (packet.header.type != PACKET_TYPE_COUNT) {
            hear(machine, link, &packet);
            machine_settle(machine);
        }
        used += length;
    }
    return used;
}
