#include "cluster/bus/send.h"

#include "cluster/bus/members.h"
#include "cluster/bus/succession.h"

enum { LEAST_RUMORS = 3, PACKET_KEPT = 1 << 16 };

static struct packet_address address_for_packet(const struct machine *machine,
                                                const struct member_address *address) {
    bool is_secure = machine->settings.is_bus_secure;
    struct packet_address sent = {.first_port = is_secure ? address->tls_port : address->port,
                                  .second_port = is_secure ? address->port : address->tls_port,
                                  .bus_port = address->bus_port};
    memcpy(sent.text, address->text, sizeof sent.text);
    return sent;
}

static struct packet_header header_of(const struct machine *machine, enum packet_type type) {
    const struct stance *stance = &machine->durable;
    bool is_replica = stance->master[0];
    struct packet_header header = {
        .type = type,
        .current_epoch = stance->current_epoch,
        .config_epoch = stance->config_epoch,
        .slots = stance->slots,
        .offset = machine->progress.offset,
        .address = address_for_packet(machine, &machine->settings.announced),
        .flags = FLAG_MYSELF | (is_replica ? FLAG_REPLICA : FLAG_MASTER) |
                 (machine->myself->flags & FLAG_NO_FAILOVER),
        .is_down = !machine->is_up,
        .is_paused = machine->pause.has_offset,
    };
    if (header.is_paused) header.offset = machine->pause.offset;
    memcpy(header.sender, stance->id, ID_SIZE);
    memcpy(header.master, stance->master, ID_SIZE);
    return header;
}

static void begin(struct machine *machine, enum packet_type type) {
    struct packet_header header = header_of(machine, type);
    packet_begin(&machine->packet, &header);
}

static bool is_usable(const struct bus_link *link) {
    return link && link->is_established && !link->is_closed;
}

static void transmit(struct machine *machine, struct bus_link *link, enum packet_type type) {
    if (!is_usable(link)) return;
    machine->counters.sent[type]++;
    machine->host.send(machine->host.context, link, buffer_bytes(&machine->packet));
}

static bool is_among(struct machine *machine, struct member *member, enum audience audience) {
    if (member->flags & FLAG_HANDSHAKE || !member_is_linked(member)) return false;
    if (audience == TO_VOTERS) return member_is_voter(member);
    return audience == TO_EVERYONE || member_leader(member) == member_leader(machine->myself);
}

/* Returns how many copies went out. */
static size_t broadcast(struct machine *machine, enum audience audience, enum packet_type type) {
    size_t count = 0;
    FOR_EACH_MEMBER (member, machine) {
        if (!is_among(machine, member, audience)) continue;
        transmit(machine, member->outbound, type);
        count++;
    }
    return count;
}

static void add_rumor(struct machine *machine, const struct member *member) {
    struct rumor rumor = {
        .address = address_for_packet(machine, &member->address),
        .flags = member->flags,
        .ping_sent = (uint32_t)(machine_unix_time(machine, member->ping_sent) / 1000),
        .pong_received = (uint32_t)(machine_unix_time(machine, member->pong_received) / 1000),
    };
    memcpy(rumor.id, member->id, ID_SIZE);
    packet_add_rumor(&machine->packet, &rumor);
}

/* A tenth of the healthy nodes, and all the failing ones, so that a majority forms quickly. */
static void add_gossip(struct machine *machine, const struct member *recipient) {
    size_t count = machine->member_count, start = random_below(&machine->random, count);
    size_t wanted = count / 10 > LEAST_RUMORS ? count / 10 : LEAST_RUMORS;
    for (size_t i = 0; i < count && (wanted || machine->failing_count); i++) {
        const struct member *member = machine->members[(start + i) % count];
        if (member == recipient || member->flags & (FLAG_MYSELF | FLAG_HANDSHAKE)) continue;
        if (member->flags & FLAGS_FAILING) {
            add_rumor(machine, member);
        } else if (wanted && member->pong_received && member_is_linked(member)) {
            add_rumor(machine, member);
            wanted--;
        }
    }
}

static void add_text(struct machine *machine, enum extension_type type, const char *text) {
    if (text[0]) packet_add_extension(&machine->packet, &(struct extension){type, bytes_of(text)});
}

/* Redis 7.0 knows only the host name, and logs a warning for every other extension. So those go in
 * a link's first heartbeat, and after that only to a peer that has sent a shard ID itself. */
static void add_extensions(struct machine *machine, struct bus_link *link) {
    add_text(machine, EXTENSION_HOST, machine->myself->hostname);
    if (link->has_greeted && !link->is_peer_new) return;
    link->has_greeted = true;
    add_text(machine, EXTENSION_LABEL, machine->myself->label);
    const struct ban *bans = (const struct ban *)machine->bans.data;
    for (size_t i = 0; i < machine->bans.length / sizeof *bans; i++) {
        int64_t seconds = (bans[i].until - machine->now) / 1000;
        struct extension ban = {EXTENSION_BAN, bytes_of(bans[i].id), (uint64_t)seconds};
        if (seconds > 0) packet_add_extension(&machine->packet, &ban);
    }
    add_text(machine, EXTENSION_SHARD, machine->durable.shard);
}

void send_heartbeat(struct machine *machine, struct bus_link *link, enum packet_type type) {
    if (!is_usable(link)) return;
    begin(machine, type);
    add_gossip(machine, link->member);
    add_extensions(machine, link);
    if (type != PACKET_PONG) succession_note_ping(machine, link);
    transmit(machine, link, type);
}

void send_ping(struct machine *machine, struct member *member) {
    if (!member->ping_sent) member->ping_sent = machine->now;
    send_heartbeat(machine, member->outbound,
                   member->flags & FLAG_MEET ? PACKET_MEET : PACKET_PING);
}

void send_pings(struct machine *machine) {
    FOR_EACH_MEMBER (member, machine)
        if (member_is_linked(member)) send_ping(machine, member);
}

void send_news(struct machine *machine, enum audience audience) {
    FOR_EACH_MEMBER (member, machine)
        if (is_among(machine, member, audience))
            send_heartbeat(machine, member->outbound, PACKET_PONG);
}

void send_failure(struct machine *machine, const struct member *failed) {
    begin(machine, PACKET_FAIL);
    packet_add_failure(&machine->packet, failed->id);
    broadcast(machine, TO_EVERYONE, PACKET_FAIL);
}

void send_update(struct machine *machine, struct bus_link *link, const struct member *owner) {
    const struct stance *stance = &machine->durable;
    if (owner == machine->myself && stance->master[0]) return;
    begin(machine, PACKET_UPDATE);
    if (owner == machine->myself) {
        packet_add_update(&machine->packet, stance->id, stance->config_epoch, stance->slots);
    } else {
        uint8_t slots[SLOTS_SIZE];
        slots_subtract(slots, owner->slots, machine->disowned);
        packet_add_update(&machine->packet, owner->id, owner->config_epoch, slots);
    }
    transmit(machine, link, PACKET_UPDATE);
}

/* A request and a vote carry the election's epoch, even if a later one has begun since: a vote
 * under a later epoch could be counted in another election. */
void send_vote_request(struct machine *machine, uint64_t epoch, bool is_forced) {
    struct packet_header header = header_of(machine, PACKET_VOTE_REQUEST);
    header.current_epoch = epoch;
    header.is_forced = is_forced;
    packet_begin(&machine->packet, &header);
    broadcast(machine, TO_EVERYONE, PACKET_VOTE_REQUEST);
}

void send_vote(struct machine *machine, const struct member *candidate, uint64_t epoch) {
    struct bus_link *link = member_is_linked(candidate) ? candidate->outbound : candidate->inbound;
    succession_tell(machine, link);
    struct packet_header header = header_of(machine, PACKET_VOTE);
    header.current_epoch = epoch;
    packet_begin(&machine->packet, &header);
    transmit(machine, link, PACKET_VOTE);
}

void send_pause_request(struct machine *machine) {
    begin(machine, PACKET_PAUSE_REQUEST);
    transmit(machine, machine->myself->master->outbound, PACKET_PAUSE_REQUEST);
}

size_t machine_publish(struct machine *machine, struct bytes channel, struct bytes message,
                       bool is_sharded) {
    enum packet_type type = is_sharded ? PACKET_PUBLISH_SHARD : PACKET_PUBLISH;
    begin(machine, type);
    packet_add_message(&machine->packet, channel, message);
    size_t size = machine->packet.length;
    size *= broadcast(machine, is_sharded ? TO_SHARD : TO_EVERYONE, type);
    buffer_reset(&machine->packet, PACKET_KEPT);
    return size;
}
