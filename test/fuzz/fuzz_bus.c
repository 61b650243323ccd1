/* Packets for a live node of a small cluster. Chance would never spell a header of 2256 bytes, so
 * the input is a script: each step builds a sound packet, damages some of its bytes and delivers
 * it, or delivers raw bytes, or lets time pass. */
#include "test/fuzz/fuzz_bus.h"

#include <stdio.h>

#include "cluster/bus/election.h"
#include "core/base/memory.h"

static unsigned take(struct bytes *script) {
    if (!script->length) return 0;
    script->length--;
    return (uint8_t)*script->data++;
}

static struct bytes take_text(struct bytes *script) {
    size_t wanted = take(script);
    struct bytes text = {script->data, wanted < script->length ? wanted : script->length};
    *script = (struct bytes){text.data + text.length, script->length - text.length};
    return text;
}

/* Nodes 0 to 4 are known, and 0 is the one under test. */
static void take_id(struct bytes *script, char id[ID_SIZE]) {
    (void)snprintf(id, ID_SIZE, "%040u", take(script) % 8);
}

static uint64_t take_epoch(struct bytes *script) {
    unsigned byte = take(script);
    return byte == 255 ? INT64_MAX : byte % 16;
}

static void take_slots(struct bytes *script, uint8_t *slots) {
    memset(slots, 0, SLOTS_SIZE);
    slots[0] = (uint8_t)take(script);
}

static void add_heartbeat_body(struct bytes *script, struct buffer *packet) {
    for (unsigned count = take(script) % 4; count > 0; count--) {
        struct rumor rumor = {.address = {"10.0.0.9", 1, 2, 3}, .flags = (uint16_t)take(script)};
        take_id(script, rumor.id);
        packet_add_rumor(packet, &rumor);
    }
    for (unsigned count = take(script) % 4; count > 0; count--) {
        char id[ID_SIZE];
        struct extension extension = {.type = take(script) % 5, .seconds = take_epoch(script)};
        take_id(script, id);
        bool is_id = extension.type == EXTENSION_BAN || extension.type == EXTENSION_SHARD;
        extension.text = is_id ? bytes_of(id) : take_text(script);
        packet_add_extension(packet, &extension);
    }
}

static void build(struct bytes *script, struct buffer *packet) {
    uint8_t slots[SLOTS_SIZE];
    char subject[ID_SIZE];
    struct packet_header header = {.slots = slots, .address = {"", 6379, 0, 16379}};
    header.type = take(script) % PACKET_TYPE_COUNT;
    unsigned marks = take(script);
    header.is_paused = marks & 1;
    header.is_forced = marks & 2;
    header.flags = marks & 4 ? FLAG_NO_FAILOVER : 0;
    take_id(script, header.sender);
    if (marks & 8) take_id(script, header.master);
    header.current_epoch = take_epoch(script);
    header.config_epoch = take_epoch(script);
    take_slots(script, slots);
    packet_begin(packet, &header);
    if (header.type <= PACKET_MEET) add_heartbeat_body(script, packet);
    if (header.type == PACKET_FAIL || header.type == PACKET_UPDATE) take_id(script, subject);
    if (header.type == PACKET_FAIL) packet_add_failure(packet, subject);
    if (header.type == PACKET_UPDATE) packet_add_update(packet, subject, take_epoch(script), slots);
    if (header.type == PACKET_PUBLISH || header.type == PACKET_PUBLISH_SHARD)
        packet_add_message(packet, BYTES("channel"), take_text(script));
}

/* Anywhere but in the bulk of the header's slots. */
static void damage(struct bytes *script, struct buffer *packet) {
    enum { SPARED_FROM = 84, SPARED = SLOTS_SIZE - 8 };
    for (unsigned count = take(script) % 4; count > 0; count--) {
        size_t at = take(script);
        at = (at | take(script) << 8) % (packet->length - SPARED);
        packet->data[at < SPARED_FROM ? at : at + SPARED] = (char)take(script);
    }
}

static struct bus_link *take_link(struct bytes *script, struct machine *machine) {
    size_t index = take(script) % FUZZ_LINKS;
    struct bus_link *link = index < fuzz_link_count ? &fuzz_links[index] : NULL;
    if (!link && (link = fuzz_connect(NULL, "10.0.0.7", 1)))
        *link = (struct bus_link){true, "10.0.0.7", "10.0.0.1"};
    if (!link || link->is_closed) return NULL;
    if (!link->is_established) machine_link_opened(machine, link);
    return link;
}

/* From a block of just that size, so that reading past its end is caught. */
static void deliver(struct machine *machine, struct bus_link *link, struct bytes data) {
    if (!link) return;
    char *copy = memcpy(memory_reallocate_uncounted(NULL, data.length), data.data, data.length);
    CHECK(machine_receive(machine, link, (struct bytes){copy, data.length}) <= data.length);
    free(copy);
}

static void take_step(struct bytes *script, struct machine *machine, struct buffer *scratch) {
    unsigned kind = take(script) % 8;
    if (kind == 0) {
        machine->now += 20 * (int64_t)take(script);
        machine_tick(machine);
    } else if (kind == 1) {
        fuzz_save(machine, scratch);
        machine_note_progress(machine, (struct bus_progress){0});
        machine_note_paused(machine, machine->pause.number, 0);
    } else if (kind == 2) {
        if (machine->myself->master) election_begin_handover(machine, take(script) % 3);
    } else if (kind == 3) {
        struct bus_link *link = take_link(script, machine);
        deliver(machine, link, take_text(script));
    } else {
        build(script, scratch);
        if (kind > 5) damage(script, scratch);
        deliver(machine, take_link(script, machine), buffer_bytes(scratch));
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct bytes script = {(const char *)data, size};
    struct buffer scratch = {0};
    if (take(&script) % 2)
        buffer_format(&scratch, "%040d :1@2 myself,master - 0 0 1 connected 0-1 [2-<-%040d]\n", 0,
                      1);
    else
        buffer_format(&scratch, "%040d :1@2 myself,slave %040d 0 0 0 connected\n", 0, 1);
    for (int i = 1; i < 4; i++)
        buffer_format(&scratch, "%040d 10.0.0.%d:1@2 master - 0 0 %d connected %d-%d\n", i, i + 1,
                      i + 1, 2 * i, 2 * i + 1);
    buffer_format(&scratch, "%040d 10.0.0.5:1@2,name slave %040d 0 0 0 connected\n", 4, 1);
    fuzz_link_count = 0;
    struct machine *machine = fuzz_machine(buffer_bytes(&scratch));
    fuzz_save(machine, &scratch);
    machine_tick(machine);
    while (script.length) take_step(&script, machine, &scratch);
    fuzz_check_and_free(machine);
    buffer_free(&scratch);
    return 0;
}
