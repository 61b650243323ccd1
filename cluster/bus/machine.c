/* The machine's life, its links, its timers and the state of the cluster. */
#include "cluster/bus/machine.h"

#include <stdio.h>
#include <stdlib.h>

#include "cluster/bus/claims.h"
#include "cluster/bus/election.h"
#include "cluster/bus/failure.h"
#include "cluster/bus/members.h"
#include "cluster/bus/nodes_file.h"
#include "cluster/bus/send.h"
#include "cluster/bus/succession.h"
#include "core/base/memory.h"

enum {
    CHORE_PERIOD = 1000,
    RESOLVE_PERIOD = 1000,
    /* A master that starts or rejoins waits, to hear whether it has been replaced. */
    START_DELAY = 2000,
    LEAST_REJOIN_DELAY = 500,
    MOST_REJOIN_DELAY = 5000,
};

void machine_log(struct machine *machine, enum log_level level, const char *format, ...) {
    char text[512];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    machine->host.log(machine->host.context, level, text);
}

struct machine *machine_create(const struct machine_host *host,
                               const struct machine_settings *settings, uint64_t seed, int64_t now,
                               struct bytes file, struct buffer *error) {
    struct machine *machine = memory_reallocate_uncounted(NULL, sizeof *machine);
    memset(machine, 0, sizeof *machine);
    machine->host = *host;
    machine->settings = *settings;
    machine->random.state = seed;
    machine->members = memory_reallocate_uncounted(NULL, sizeof(struct member *));
    machine->now = machine->started_at = now;
    machine->progress = (struct bus_progress){.data_age = INT64_MAX, .is_loading = true};
    if (!nodes_file_read(machine, file, error)) {
        machine_free(machine);
        return NULL;
    }
    if (!machine->myself) machine->myself = members_add(machine, NULL, FLAG_MYSELF | FLAG_MASTER);
    machine_configure(machine, settings);
    return machine;
}

void machine_free(struct machine *machine) {
    for (size_t i = 0; i < machine->member_count; i++) {
        buffer_free(&machine->members[i]->reports);
        free(machine->members[i]);
    }
    free(machine->members);
    buffer_free(&machine->bans);
    buffer_free(&machine->packet);
    free(machine);
}

void machine_configure(struct machine *machine, const struct machine_settings *settings) {
    struct member *myself = machine->myself;
    struct member_address address = settings->announced;
    if (!address.text[0] && !machine->settings.announced.text[0])
        name_set(address.text, myself->address.text);
    if (settings->endpoint_type != machine->settings.endpoint_type ||
        settings->is_replication_secure != machine->settings.is_replication_secure)
        machine->has_new_view = true;
    machine->settings = *settings;
    uint64_t version = machine->version;
    member_move(machine, myself, &address);
    if (name_set(myself->hostname, settings->hostname)) machine_reveal(machine);
    if (name_set(myself->label, settings->label)) machine_record(machine);
    if (settings->never_fails_over != !!(myself->flags & FLAG_NO_FAILOVER)) {
        myself->flags ^= FLAG_NO_FAILOVER;
        machine_record(machine);
    }
    if (machine->version != version) send_pings(machine);
    machine->is_unsettled = true;
    machine_settle(machine);
}

static bool has_waited_to_serve(const struct machine *machine) {
    int64_t delay = machine_patience(machine, LEAST_REJOIN_DELAY);
    if (delay > MOST_REJOIN_DELAY) delay = MOST_REJOIN_DELAY;
    return machine->now - machine->started_at >= START_DELAY &&
           machine->now - machine->outnumbered_at >= delay;
}

static void review_state(struct machine *machine) {
    unsigned served = 0, unsuspected = 0, heard = 0;
    machine->voter_count = machine->failing_count = 0;
    FOR_EACH_MEMBER (member, machine) {
        bool is_failing = member->flags & FLAGS_FAILING;
        machine->failing_count += is_failing;
        if (!member_is_voter(member)) continue;
        machine->voter_count++;
        if (!(member->flags & FLAG_FAILED)) served += member->slot_count;
        unsuspected += !is_failing;
        heard += !is_failing && (member->heard_at || member == machine->myself);
    }
    if (machine->voter_count && unsuspected < machine_quorum(machine))
        machine->outnumbered_at = machine->now;
    bool is_up = heard >= machine_quorum(machine) &&
                 (served == SLOT_COUNT || !machine->settings.needs_full_coverage) &&
                 (machine->is_up || machine->myself->master || has_waited_to_serve(machine));
    if (is_up == machine->is_up) return;
    machine->is_up = is_up;
    machine->has_new_view = true;
    machine_log(machine, is_up ? LOG_LEVEL_NOTICE : LOG_LEVEL_WARNING, "Cluster state changed: %s",
                is_up ? "ok" : "fail");
}

void machine_settle(struct machine *machine) {
    while (machine->is_unsettled) {
        machine->is_unsettled = false;
        review_state(machine);
        election_advance(machine);
    }
}

void machine_link_opened(struct machine *machine, struct bus_link *link) {
    link->is_established = true;
    if (link->is_inbound)
        link->created_at = link->heard_at = machine->now;
    else
        send_ping(machine, link->member);
}

void machine_close_link(struct machine *machine, struct bus_link *link) {
    if (!link || link->is_closed) return;
    if (link->member) *(link->is_inbound ? &link->member->inbound : &link->member->outbound) = NULL;
    link->member = NULL;
    link->is_closed = true;
    machine->host.close(machine->host.context, link);
}

bool machine_link_is_stray(const struct machine *machine, const struct bus_link *link) {
    return !link->member && machine->now - link->heard_at > 2 * machine_patience(machine, 1000);
}

void machine_resolved(struct machine *machine, const char *id, const char *ip) {
    struct member *member = members_find(machine, id);
    if (!member) return;
    member->is_resolving = false;
    member->resolved_at = machine->now;
    if (!ip[0] || !name_set(member->resolved, ip)) return;
    struct bus_link *link = member->outbound;
    if (link && (link->is_established || strcmp(link->peer, ip) == 0)) return;
    machine_close_link(machine, link);
    member->tries_resolved = true;
}

/* A host name may lead elsewhere, such as to a load balancer. So calls take turns between where it
 * points and the address that is known, which stands until the node answers at the other. */
static void reach_for(struct machine *machine, struct member *member) {
    char ip[ADDRESS_SIZE];
    const char *known = member->address.text;
    bool is_ip = name_read_ip(ip, bytes_of(known));
    if (!member->ping_sent) member->ping_sent = machine->now;
    const char *name = known[0] && !is_ip ? known : member->hostname;
    if (name[0] && !member->is_resolving && machine->now - member->resolved_at >= RESOLVE_PERIOD &&
        (!is_ip || machine->now - member->ping_sent >= RESOLVE_PERIOD / 2)) {
        member->is_resolving = true;
        machine->host.resolve(machine->host.context, member->id, name);
    }
    if (member->outbound || !member->address.bus_port) return;
    bool guesses = name[0] && member->resolved[0] && (member->tries_resolved || !is_ip);
    if (!guesses && !is_ip) return;
    member->tries_resolved = !guesses;
    const char *target = guesses ? member->resolved : known;
    struct bus_link *link =
        machine->host.connect(machine->host.context, target, member->address.bus_port);
    if (!link) return;
    name_set(link->peer, target);
    link->member = member;
    link->created_at = link->heard_at = machine->now;
    member->outbound = link;
}

/* The fault may be the connection's, so a new one is tried well before the node is suspected. */
static bool is_link_stuck(const struct machine *machine, const struct member *member) {
    if (!member->ping_sent) return false;
    int64_t since = member->outbound->heard_at;
    int64_t waited = machine->now - (member->ping_sent > since ? member->ping_sent : since);
    int64_t patience = machine_patience(machine, 4 * MACHINE_TICK);
    bool is_busy = member->outbound->is_proven && machine->now - member->heard_at <= patience / 2;
    return waited > (is_busy ? 2 * patience : patience / 2);
}

static void keep_in_touch(struct machine *machine, struct member *member) {
    if (member->outbound && is_link_stuck(machine, member))
        machine_close_link(machine, member->outbound);
    if (!member->outbound || !member->outbound->is_proven)
        reach_for(machine, member);
    else if (!member->ping_sent &&
             (machine->now - member->pong_received > machine->settings.node_timeout / 2 ||
              (member == machine->pause.replica && machine->pause.has_offset)))
        send_ping(machine, member);
}

static void do_chores(struct machine *machine) {
    struct member *stalest = NULL;
    FOR_EACH_MEMBER (member, machine)
        if (member_is_linked(member) && !member->ping_sent &&
            (!stalest || member->pong_received < stalest->pong_received))
            stalest = member;
    if (stalest) send_ping(machine, stalest); /* so that gossip flows however long the timeout */
    members_lift_bans(machine, NULL);
    claims_consider_migration(machine);
}

void machine_tick(struct machine *machine) {
    bool suspects_voter = false;
    for (size_t i = machine->member_count; i-- > 0;) {
        struct member *member = machine->members[i];
        if (member == machine->myself) continue;
        if (member->flags & FLAG_HANDSHAKE &&
            machine->now - member->created_at > machine_patience(machine, 1000)) {
            machine_log(machine, LOG_LEVEL_NOTICE, "No node answered at %s, bus port %u",
                        member->address.text, member->address.bus_port);
            members_remove(machine, member);
            continue;
        }
        keep_in_touch(machine, member);
        if (failure_watch(machine, member) && member_is_voter(member)) suspects_voter = true;
    }
    if (machine->now - machine->chores_at >= CHORE_PERIOD) {
        machine->chores_at = machine->now;
        do_chores(machine);
    }
    machine->is_unsettled = true;
    machine_settle(machine);
    if (suspects_voter && member_is_voter(machine->myself)) send_news(machine, TO_VOTERS);
}

void machine_begin_save(struct machine *machine, struct buffer *text) {
    struct member *myself = machine->myself, *leader = member_leader(myself);
    struct stance *stance = &machine->saving;
    *stance = (struct stance){.version = machine->version,
                              .current_epoch = machine->current_epoch,
                              .last_vote_epoch = machine->last_vote_epoch,
                              .config_epoch = leader->config_epoch};
    name_set(stance->id, myself->id);
    name_set(stance->shard, member_shard(myself));
    if (myself->master) name_set(stance->master, leader->id);
    memcpy(stance->slots, leader->slots, SLOTS_SIZE);
    text->length = 0;
    nodes_file_write(machine, text);
}

void machine_end_save(struct machine *machine) {
    const struct stance *old = &machine->durable, *new = &machine->saving;
    bool is_news = strcmp(old->master, new->master) != 0 ||
                   (!new->master[0] && (old->config_epoch != new->config_epoch ||
                                        memcmp(old->slots, new->slots, SLOTS_SIZE) != 0));
    machine->durable = machine->saving;
    machine->has_new_view |= is_news;
    if (is_news && succession_is_pending(machine))
        send_pings(machine);
    else if (is_news)
        send_news(machine, TO_EVERYONE);
    election_note_saved(machine);
    machine->is_unsettled = true;
    machine_settle(machine);
}
