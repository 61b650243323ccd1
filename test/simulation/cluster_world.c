#include "test/simulation/cluster_world.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "cluster/bus/election.h"
#include "cluster/bus/resolver.h"
#include "core/base/memory.h"

enum { START = 1000000000, PORT = 6379, BUS_PORT = 16379, RETRANSMISSION = 200 };

struct parcel {
    struct parcel *next;
    enum { CALL, ANSWER, DATA, HANG_UP } kind;
    int64_t due;
    size_t length;
    char data[];
};

/* One end of a connection, which like TCP keeps its order and outlasts a partition. */
struct end {
    struct bus_link link; /* first */
    struct site *site;
    struct end *peer, *next_due;
    struct parcel *first, *last; /* on their way to it */
    bool is_scheduled;
};

void realm_fail(struct realm *realm, const char *what) {
    (void)fprintf(stderr, "Seed %" PRIu64 " with %u nodes, at %" PRId64 " ms: not so that %s\n",
                  realm->seed, realm->count, realm->now - START, what);
    for (unsigned i = 0; realm->is_traced && i < realm->count; i++) {
        const struct site *site = &realm->sites[i];
        (void)fprintf(stderr, "The file of site %u:\n%.*s", i, (int)site->file.length,
                      site->file.data);
    }
    abort();
}

static int64_t up_to(struct realm *realm, int64_t most) {
    return 1 + (int64_t)random_below(&realm->random, (uint64_t)most);
}

static bool reaches(const struct site *from, const struct site *to) {
    return from->side == to->side && !to->is_deaf;
}

static void schedule(struct realm *realm, struct end *end, int64_t time) {
    struct end **due = &realm->wheel[time % WHEEL_SIZE];
    end->next_due = *due;
    end->is_scheduled = true;
    *due = end;
}

static void post(struct end *to, int kind, struct bytes data) {
    struct realm *realm = to->site->realm;
    struct parcel *parcel = memory_reallocate_uncounted(NULL, sizeof *parcel + data.length);
    *parcel =
        (struct parcel){NULL, kind, realm->now + up_to(realm, realm->network_delay), data.length};
    memcpy(parcel->data, data.data, data.length);
    *(to->first ? &to->last->next : &to->first) = parcel;
    to->last = parcel;
    if (!to->is_scheduled) schedule(realm, to, parcel->due);
}

static struct site *site_at(struct realm *realm, const char *ip) {
    for (unsigned i = 0; i < realm->count; i++)
        if (strcmp(realm->sites[i].ip, ip) == 0) return &realm->sites[i];
    return NULL;
}

static struct bus_link *host_connect(void *context, const char *ip, uint16_t port) {
    struct site *site = context, *callee = site_at(site->realm, ip);
    if (!callee || port != BUS_PORT || (!callee->machine && reaches(site, callee))) return NULL;
    struct end *ends = memory_reallocate_uncounted(NULL, 2 * sizeof *ends);
    ends[0] = (struct end){.site = site, .peer = &ends[1]};
    ends[1] = (struct end){.site = callee, .peer = &ends[0], .link.is_inbound = true};
    name_set(ends[1].link.peer, site->ip);
    name_set(ends[1].link.local, ip);
    *(struct end **)buffer_push(&site->realm->connections, sizeof(struct end *)) = ends;
    post(&ends[1], CALL, BYTES(""));
    return &ends[0].link;
}

static void host_send(void *context, struct bus_link *link, struct bytes data) {
    struct site *site = context;
    struct realm *realm = site->realm;
    struct packet packet;
    size_t length;
    REALM_CHECK(realm, !packet_read(data, &packet, &length) && length == data.length);
    const struct packet_header *header = &packet.header;
    REALM_CHECK(realm, header->current_epoch <= site->saved_epoch);
    REALM_CHECK(realm, header->config_epoch <= site->saved_epoch);
    REALM_CHECK(realm, header->master[0] || site->is_saved_as_master);
    if (header->type == PACKET_VOTE) {
        REALM_CHECK(realm, header->current_epoch <= site->saved_vote);
        uint64_t vote[] = {site->number, header->current_epoch};
        for (size_t at = 0; at < realm->votes.length; at += sizeof vote)
            if (memcmp(realm->votes.data + at, vote, sizeof vote) == 0)
                realm_fail(realm, "a node votes once in an epoch");
        memcpy(buffer_push(&realm->votes, sizeof vote), vote, sizeof vote);
    }
    realm->packets++;
    post(((struct end *)link)->peer, DATA, data);
}

static void host_close(void *context, struct bus_link *link) {
    (void)context;
    post(((struct end *)link)->peer, HANG_UP, BYTES(""));
}

static void host_resolve(void *context, const char *id, const char *name) {
    struct resolution *question =
        buffer_push(&((struct site *)context)->questions, sizeof *question);
    *question = (struct resolution){0};
    name_set(question->id, id);
    name_set(question->name, name);
}

static void host_deliver(void *context, struct bytes channel, struct bytes message,
                         bool is_sharded) {
    struct site *site = context;
    (void)is_sharded;
    site->messages += bytes_is(channel, "channel") && bytes_is(message, "message");
}

static void host_log(void *context, enum log_level level, const char *text) {
    const struct site *site = context;
    (void)level;
    if (site->realm->is_traced)
        (void)fprintf(stderr, "%7" PRId64 " %2u %.6s %s\n", site->realm->now - START, site->number,
                      site->id, text);
}

/* What is on the disk is read from the text, and not taken from the machine that is being judged.
 */
static void store(struct site *site) {
    site->file.length = 0;
    buffer_append(&site->file, buffer_bytes(&site->draft));
    *buffer_reserve(&site->file, 1) = '\0';
    const char *text = site->file.data, *epoch = strstr(text, "vars currentEpoch ");
    char *rest;
    site->saved_epoch = strtoull(epoch + strlen("vars currentEpoch "), &rest, 10);
    site->saved_vote = strtoull(rest + strlen(" lastVoteEpoch "), NULL, 10);
    site->is_saved_as_master = strstr(text, "myself,master") != NULL;
    site->saved_at = 0;
}

static void look_at_view(struct site *site) {
    struct machine *machine = site->machine;
    struct bus_view view;
    /* Views are costly, and only these can show something early. */
    if (!machine_is_being_promoted(machine) && machine->pause.number == site->pause_number) return;
    if (!machine_take_view(machine, &view)) return;
    bool serves = false;
    for (unsigned slot = 0; slot < SLOT_COUNT; slot++)
        serves |= view.map->owner[slot] == view.map->myself;
    free(view.map);
    REALM_CHECK(site->realm, site->is_saved_as_master || !serves);
    site->pause_number = view.pause_number;
    machine_note_paused(machine, view.pause_number, site->offset);
}

/* After each time that the machine has run. */
static void observe(struct site *site) {
    struct realm *realm = site->realm;
    struct machine *machine = site->machine;
    if (site->was_replica && !machine->myself->master) {
        uint64_t epoch = machine->myself->config_epoch;
        for (size_t i = 0; i < realm_elections(realm); i++)
            if (((uint64_t *)realm->won_epochs.data)[i] == epoch)
                realm_fail(realm, "an epoch has at most one winner");
        *(uint64_t *)buffer_push(&realm->won_epochs, sizeof epoch) = epoch;
    }
    site->was_replica = machine->myself->master;
    look_at_view(site);
    if (site->saved_at || !machine_needs_save(machine)) return;
    machine_begin_save(machine, &site->draft);
    site->saved_at = realm->now + up_to(realm, site->disk_delay);
}

static void arrive(struct end *end, const struct parcel *parcel) {
    struct machine *machine = end->site->machine;
    if (!machine || end->link.is_closed) {
        end->link.is_closed = true;
        if (parcel->kind != HANG_UP && !end->peer->link.is_closed)
            post(end->peer, HANG_UP, BYTES(""));
        return;
    }
    if (parcel->kind == CALL) post(end->peer, ANSWER, BYTES(""));
    if (parcel->kind == CALL || parcel->kind == ANSWER) machine_link_opened(machine, &end->link);
    if (parcel->kind == HANG_UP) machine_close_link(machine, &end->link);
    if (parcel->kind == DATA)
        machine_receive(machine, &end->link, (struct bytes){parcel->data, parcel->length});
    observe(end->site);
}

static void carry(struct realm *realm, struct end *end) {
    bool is_over = end->link.is_closed && end->peer->link.is_closed;
    bool is_cut = !is_over && !reaches(end->peer->site, end->site);
    while (!is_cut && end->first && end->first->due <= realm->now) {
        struct parcel *parcel = end->first;
        end->first = parcel->next;
        arrive(end, parcel);
        free(parcel);
    }
    end->is_scheduled = false;
    if (end->first) schedule(realm, end, is_cut ? realm->now + RETRANSMISSION : end->first->due);
}

static struct site *site_of(struct realm *realm, const struct member *member) {
    for (unsigned i = 0; i < realm->count; i++)
        if (strcmp(realm->sites[i].id, member->id) == 0) return &realm->sites[i];
    return NULL;
}

/* Masters take writes, and replicas copy them while they can. */
static void move_data(struct site *site) {
    struct realm *realm = site->realm;
    struct machine *machine = site->machine;
    struct site *master = machine->myself->master ? site_of(realm, machine->myself->master) : NULL;
    if (!master && machine->is_up && !site->pause_number)
        site->offset += (uint64_t)up_to(realm, 99);
    if (master && master->machine && reaches(master, site) && !site->is_replication_stuck) {
        site->offset = master->offset;
        site->replicated_at = realm->now;
    }
    int64_t age = site->replicated_at ? realm->now - site->replicated_at : INT64_MAX;
    machine_note_progress(machine, (struct bus_progress){site->offset, age, false});
}

static void answer_questions(struct site *site) {
    const struct resolution *questions = (const struct resolution *)site->questions.data;
    for (size_t i = 0; i < site->questions.length / sizeof *questions; i++) {
        const char *name = questions[i].name;
        unsigned long number = strncmp(name, "site", 4) ? SITES_MAX : strtoul(name + 4, NULL, 10);
        machine_resolved(site->machine, questions[i].id,
                         number < site->realm->count ? site->realm->sites[number].ip : "");
    }
    site->questions.length = 0;
}

static void step(struct site *site) {
    int64_t now = site->machine->now = site->realm->now;
    if (site->saved_at && now >= site->saved_at && !site->is_disk_stuck) {
        store(site);
        machine_end_save(site->machine);
        observe(site);
    }
    if (now < site->tick_at) return;
    answer_questions(site);
    move_data(site);
    machine_tick(site->machine);
    site->tick_at = now + MACHINE_TICK;
    observe(site);
}

void realm_run(struct realm *realm, int64_t milliseconds) {
    while (milliseconds-- > 0) {
        realm->now++;
        for (unsigned i = 0; i < realm->count; i++)
            if (realm->sites[i].machine) step(&realm->sites[i]);
        for (struct end **due = &realm->wheel[realm->now % WHEEL_SIZE]; *due;) {
            struct end *end = *due;
            *due = end->next_due;
            carry(realm, end);
        }
    }
}

void site_start(struct site *site) {
    struct realm *realm = site->realm;
    struct machine_host host = {site,         host_connect, host_send, host_close,
                                host_resolve, host_deliver, host_log};
    struct buffer error = {0};
    site->machine = machine_create(&host, &site->settings, random_next(&realm->random), realm->now,
                                   buffer_bytes(&site->file), &error);
    if (!site->machine) realm_fail(realm, error.data);
    name_set(site->id, site->machine->myself->id);
    host_log(site, LOG_LEVEL_NOTICE, "STARTS");
    machine_begin_save(site->machine, &site->draft);
    store(site);
    machine_end_save(site->machine);
    site->was_replica = site->machine->myself->master;
    site->tick_at = realm->now + up_to(realm, MACHINE_TICK);
}

static size_t count_ends(const struct realm *realm) {
    return 2 * realm->connections.length / sizeof(struct end *);
}

static struct end *end_at(const struct realm *realm, size_t index) {
    return &((struct end **)realm->connections.data)[index / 2][index % 2];
}

void site_crash(struct site *site) {
    struct realm *realm = site->realm;
    host_log(site, LOG_LEVEL_NOTICE, "CRASHES");
    if (site->saved_at && !site->is_disk_stuck && random_below(&realm->random, 2)) store(site);
    bool is_power_cut = random_below(&realm->random, 2); /* which closes no connection */
    for (size_t i = 0; i < count_ends(realm); i++) {
        struct end *end = end_at(realm, i);
        if (end->site != site || end->link.is_closed) continue;
        end->link.is_closed = true;
        if (!is_power_cut) post(end->peer, HANG_UP, BYTES(""));
    }
    machine_free(site->machine);
    site->machine = NULL;
    site->saved_at = site->replicated_at = 0;
    site->pause_number = site->questions.length = 0;
}

void site_meet(struct site *site, const struct site *other) {
    struct member_address address = {.port = PORT, .bus_port = BUS_PORT};
    name_set(address.text, other->ip);
    members_meet(site->machine, &address, true);
}

void site_take_over(struct site *site) {
    election_begin_handover(site->machine, HANDOVER_TAKEOVER);
    site->was_replica = false;
}

void realm_break_a_link(struct realm *realm) {
    struct site *site = &realm->sites[random_below(&realm->random, realm->count)];
    struct machine *machine = site->machine;
    if (!machine) return;
    struct member *member = machine->members[random_below(&realm->random, machine->member_count)];
    machine_close_link(machine,
                       random_below(&realm->random, 2) ? member->inbound : member->outbound);
}

void realm_heal(struct realm *realm) {
    realm->network_delay = 5;
    for (unsigned i = 0; i < realm->count; i++) {
        struct site *site = &realm->sites[i];
        site->side = 0;
        site->is_deaf = site->is_disk_stuck = site->is_replication_stuck = false;
        site->disk_delay = 20;
    }
}

static bool is_seen_truly(const struct member *seen, const struct site *site) {
    if (!site->machine) return !seen || (seen->flags & FLAG_FAILED && !seen->slot_count);
    const struct member *real = site->machine->myself;
    if (!seen || seen->flags & FLAGS_FAILING || strcmp(seen->address.text, site->ip) != 0)
        return false;
    if (real->master)
        return seen->master && strcmp(seen->master->id, real->master->id) == 0 &&
               member_is_master(seen->master);
    return member_is_master(seen) && seen->config_epoch == real->config_epoch &&
           memcmp(seen->slots, real->slots, SLOTS_SIZE) == 0;
}

static bool agrees(const struct realm *realm) {
    for (const struct site *site = realm->sites; site < realm->sites + realm->count; site++) {
        const struct machine *machine = site->machine;
        if (!machine) continue;
        if (!machine->is_up || machine_needs_save(machine)) return false;
        for (const struct site *other = realm->sites; other < realm->sites + realm->count;
             other++) {
            const struct member *seen = site_sees(site, other);
            if (!is_seen_truly(seen, other)) return false;
            if (other != site && other->machine && !machine->myself->master &&
                member_is_master(seen) && seen->config_epoch == machine->myself->config_epoch)
                return false;
        }
    }
    return true;
}

bool realm_agrees_within(struct realm *realm, int64_t milliseconds) {
    for (; !agrees(realm); milliseconds -= 100) {
        if (milliseconds <= 0) return false;
        realm_run(realm, 100);
    }
    return true;
}

static void write_files(struct realm *realm, unsigned masters) {
    for (unsigned i = 0; i < realm->count; i++) name_make_id(realm->sites[i].id, &realm->random);
    for (unsigned reader = 0; reader < realm->count; reader++) {
        struct buffer *file = &realm->sites[reader].file;
        for (unsigned i = 0; i < realm->count; i++) {
            buffer_format(file, "%s %s:%d@%d %s", realm->sites[i].id, realm->sites[i].ip, PORT,
                          BUS_PORT, i == reader ? "myself," : "");
            if (i < masters)
                buffer_format(file, "master - 0 0 %u connected %u-%u\n", i + 1,
                              SLOT_COUNT * i / masters, SLOT_COUNT * (i + 1) / masters - 1);
            else
                buffer_format(file, "slave %s 0 0 0 connected\n", realm->sites[i % masters].id);
        }
    }
}

void realm_form(struct realm *realm, unsigned masters, bool by_meeting) {
    struct site *sites = realm->sites;
    CHECK(masters > 0);
    if (!by_meeting) write_files(realm, masters);
    for (unsigned i = 0; i < realm->count; i++) site_start(&sites[i]);
    if (by_meeting) {
        for (unsigned slot = 0; slot < SLOT_COUNT; slot++) {
            struct machine *machine = sites[slot * masters / SLOT_COUNT].machine;
            members_assign(machine, slot, machine->myself);
        }
        for (unsigned i = 1; i < realm->count; i++)
            site_meet(&sites[i], &sites[random_below(&realm->random, i)]);
        REALM_CHECK(realm, realm_agrees_within(realm, 30000));
        for (unsigned i = masters; i < realm->count; i++)
            members_follow(sites[i].machine, site_sees(&sites[i], &sites[i % masters]));
    }
    REALM_CHECK(realm, realm_agrees_within(realm, 5000));
}

struct realm *realm_create(uint64_t seed, unsigned count) {
    struct realm *realm = memory_reallocate_uncounted(NULL, sizeof *realm);
    *realm = (struct realm){.seed = seed, .random = {seed}, .now = START, .count = count};
    for (unsigned i = 0; i < count; i++) {
        struct site *site = &realm->sites[i];
        *site = (struct site){.realm = realm, .number = i};
        (void)snprintf(site->ip, sizeof site->ip, "10.0.0.%u", i + 1);
        site->settings = (struct machine_settings){
            .node_timeout = SITE_TIMEOUT,
            .validity_factor = 10,
            .master_ping_period = 1000,
            .migration_barrier = 1,
            .allows_migration = true,
            .needs_full_coverage = true,
            .announced = {.port = PORT, .bus_port = BUS_PORT},
        };
    }
    realm_heal(realm);
    return realm;
}

void realm_free(struct realm *realm) {
    for (size_t i = 0; i < count_ends(realm); i++) {
        for (struct parcel *parcel = end_at(realm, i)->first, *next; parcel; parcel = next) {
            next = parcel->next;
            free(parcel);
        }
        if (i % 2) free(end_at(realm, i - 1));
    }
    for (unsigned i = 0; i < realm->count; i++) {
        struct site *site = &realm->sites[i];
        if (site->machine) machine_free(site->machine);
        buffer_free(&site->file);
        buffer_free(&site->draft);
        buffer_free(&site->questions);
    }
    buffer_free(&realm->connections);
    buffer_free(&realm->won_epochs);
    buffer_free(&realm->votes);
    free(realm);
}
