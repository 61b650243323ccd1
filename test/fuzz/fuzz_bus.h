/* What the two targets of the cluster bus share: a machine with no real network, and the check
 * that whatever it has been told, it writes a file that it can read back. */
#pragma once

#include <stdlib.h>

#include "cluster/bus/members.h"
#include "cluster/bus/nodes_file.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

enum { FUZZ_LINKS = 64, FUZZ_START = 1000000000 };

static struct bus_link fuzz_links[FUZZ_LINKS];
static size_t fuzz_link_count;

static inline struct bus_link *fuzz_connect(void *context, const char *ip, uint16_t port) {
    (void)context;
    CHECK(ip[0] && port);
    if (fuzz_link_count == FUZZ_LINKS) return NULL;
    fuzz_links[fuzz_link_count] = (struct bus_link){0};
    return &fuzz_links[fuzz_link_count++];
}

static inline void fuzz_send(void *context, struct bus_link *link, struct bytes data) {
    (void)context;
    struct packet packet;
    size_t length;
    CHECK(!link->is_closed && !packet_read(data, &packet, &length) && length == data.length);
}

static inline void fuzz_close(void *context, struct bus_link *link) {
    (void)context;
    CHECK(link->is_closed);
}

static inline void fuzz_resolve(void *context, const char *id, const char *name) {
    (void)context;
    CHECK(strlen(id) == ID_LENGTH && name[0] && strlen(name) < HOST_SIZE);
}

static inline void fuzz_deliver(void *context, struct bytes channel, struct bytes message,
                                bool is_sharded) {
    (void)context;
    (void)is_sharded;
    struct buffer copy = {0};
    buffer_append(&copy, channel);
    buffer_append(&copy, message);
    buffer_free(&copy);
}

static inline void fuzz_log(void *context, enum log_level level, const char *text) {
    (void)context;
    (void)level;
    for (; *text; text++) CHECK(*text >= ' ' && *text <= '~');
}

/* Returns NULL for a damaged file. */
static inline struct machine *fuzz_machine(struct bytes file) {
    static const struct machine_host host = {NULL,         fuzz_connect, fuzz_send, fuzz_close,
                                             fuzz_resolve, fuzz_deliver, fuzz_log};
    static const struct machine_settings settings = {
        .node_timeout = 1000, .allows_migration = true, .announced = {"", 6379, 0, 16379}};
    struct buffer error = {0};
    struct machine *machine = machine_create(&host, &settings, 1, FUZZ_START, file, &error);
    CHECK(!machine == (error.length > 0));
    if (!machine) fuzz_log(NULL, LOG_LEVEL_WARNING, error.data);
    buffer_free(&error);
    return machine;
}

static inline void fuzz_save(struct machine *machine, struct buffer *text) {
    machine_begin_save(machine, text);
    machine_end_save(machine);
}

static inline void fuzz_check_and_free(struct machine *machine) {
    struct buffer text = {0};
    machine_begin_save(machine, &text);
    struct machine *copy = fuzz_machine(buffer_bytes(&text));
    CHECK(copy && strcmp(copy->myself->id, machine->myself->id) == 0);
    FOR_EACH_MEMBER (member, machine) {
        const struct member *twin = members_find(copy, member->id);
        CHECK(!twin == !!(member->flags & FLAG_HANDSHAKE));
        if (!twin || member == machine->myself) continue;
        CHECK(memcmp(twin->slots, member->slots, SLOTS_SIZE) == 0);
        CHECK(strcmp(twin->address.text, member->address.text) == 0);
        CHECK(strcmp(twin->hostname, member->hostname) == 0);
        CHECK(strcmp(twin->label, member->label) == 0 && !twin->master == !member->master);
    }
    struct bus_view view;
    if (machine_take_view(machine, &view)) free(view.map);
    machine_free(copy);
    machine_free(machine);
    buffer_free(&text);
}
