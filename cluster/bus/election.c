#include "cluster/bus/election.h"

#include <inttypes.h>

#include "cluster/bus/members.h"
#include "cluster/bus/send.h"
#include "cluster/bus/succession.h"

enum {
    FIRST_DELAY = 500, /* for the FAIL to reach the voters; as much again is left to chance */
    RANK_DELAY = 1000,
    HANDOVER_TIME = 5000,
    /* Longer, so that a replica that wins at the last moment is heard before writes resume. */
    PAUSE_TIME = HANDOVER_TIME + 2000,
};

static int64_t voting_time(const struct machine *machine) {
    return 2 * machine_patience(machine, 1000);
}

/* How many of the master's other replicas have a better claim. */
static unsigned rank_of_myself(const struct machine *machine) {
    unsigned rank = 0;
    FOR_EACH_MEMBER (member, machine)
        rank += member->master == machine->myself->master &&
                !(member->flags & (FLAG_MYSELF | FLAG_NO_FAILOVER | FLAG_FAILED)) &&
                member->offset > machine->progress.offset;
    return rank;
}

static bool is_data_fresh(const struct machine *machine) {
    const struct machine_settings *settings = &machine->settings;
    /* One timeout passes before any failure is noticed. */
    return !settings->validity_factor ||
           machine->progress.data_age <=
               settings->master_ping_period +
                   settings->node_timeout * (settings->validity_factor + 1);
}

static bool may_stand(struct machine *machine) {
    const struct member *master = machine->myself->master;
    if (!master || !master->slot_count) return false;
    if (machine->handover.is_ready) return true;
    if (!(master->flags & FLAG_FAILED) || machine->settings.never_fails_over) return false;
    if (is_data_fresh(machine)) return true;
    if (!machine->election.has_complained)
        machine_log(machine, LOG_LEVEL_WARNING,
                    "Not replacing the failed master: this replica's data is older than "
                    "cluster-replica-validity-factor allows");
    machine->election.has_complained = true;
    return false;
}

static void take_over(struct machine *machine, uint64_t epoch) {
    struct member *myself = machine->myself, *master = myself->master;
    member_make_master(machine, myself);
    FOR_EACH_SLOT (slot, master->slots) members_assign(machine, slot, myself);
    myself->config_epoch = epoch;
    machine->election = (struct election){0};
    machine->handover = (struct handover){0};
}

static void plan(struct machine *machine) {
    struct election *election = &machine->election;
    *election = (struct election){.stage = ELECTION_PLANNED, .starts_at = machine->now};
    if (machine->handover.is_ready) return;
    election->rank = rank_of_myself(machine);
    int64_t delay = FIRST_DELAY + (int64_t)random_below(&machine->random, FIRST_DELAY) +
                    (int64_t)election->rank * RANK_DELAY;
    election->starts_at += delay;
    machine_log(machine, LOG_LEVEL_NOTICE,
                "Standing for election in %" PRId64 " ms, with rank %u at offset %" PRIu64, delay,
                election->rank, machine->progress.offset);
    send_news(machine, TO_SHARD); /* so that the other replicas rank themselves truly */
}

static void start_when_due(struct machine *machine) {
    struct election *election = &machine->election;
    unsigned rank = machine->handover.is_ready ? 0 : rank_of_myself(machine);
    if (rank > election->rank) {
        election->starts_at += (int64_t)(rank - election->rank) * RANK_DELAY;
        election->rank = rank;
    }
    if (machine->now < election->starts_at) return;
    election->epoch = members_next_epoch(machine);
    election->stage = ELECTION_SAVING;
}

static void open_when_saved(struct machine *machine) {
    struct election *election = &machine->election;
    if (machine->durable.current_epoch < election->epoch) return;
    machine_log(machine, LOG_LEVEL_NOTICE, "Asking for votes in epoch %" PRIu64, election->epoch);
    election->stage = ELECTION_OPEN;
    election->starts_at = machine->now;
    send_vote_request(machine, election->epoch, machine->handover.is_ready);
}

static void close_when_won(struct machine *machine) {
    uint64_t epoch = machine->election.epoch;
    if (machine->now - machine->election.starts_at > voting_time(machine)) return;
    unsigned votes = 0;
    FOR_EACH_MEMBER (member, machine)
        votes += member_is_voter(member) && member->vote_given == epoch;
    if (votes < machine_quorum(machine)) return;
    machine_log(machine, LOG_LEVEL_NOTICE,
                "Won the election of epoch %" PRIu64 ": this node is now a master", epoch);
    succession_begin(machine, machine->myself->master);
    take_over(machine, epoch);
}

static void advance_handover(struct machine *machine) {
    struct handover *handover = &machine->handover;
    if (machine->pause.number && machine->now > machine->pause.deadline) {
        machine_log(machine, LOG_LEVEL_WARNING, "The manual failover timed out: writes resume");
        machine->pause = (struct pause){0};
        machine->has_new_view = true;
    }
    if (!handover->deadline) return;
    if (machine->now > handover->deadline) {
        machine_log(machine, LOG_LEVEL_WARNING, "The manual failover timed out");
        *handover = (struct handover){0};
    } else if (!handover->is_ready && handover->has_offset && !machine->progress.is_loading &&
               machine->progress.offset >= handover->offset) {
        handover->is_ready = true;
        machine->election = (struct election){0};
    }
}

void election_advance(struct machine *machine) {
    struct election *election = &machine->election;
    advance_handover(machine);
    if (election->stage == ELECTION_OPEN &&
        machine->now - election->starts_at > 2 * voting_time(machine))
        election->stage = ELECTION_NONE;
    if (machine->progress.is_loading) return;
    if (!may_stand(machine)) {
        if (election->stage != ELECTION_OPEN) election->stage = ELECTION_NONE;
        return;
    }
    if (election->stage == ELECTION_NONE) plan(machine);
    if (election->stage == ELECTION_PLANNED) start_when_due(machine);
    if (election->stage == ELECTION_SAVING) open_when_saved(machine);
    if (election->stage == ELECTION_OPEN) close_when_won(machine);
}

static const char *objection_to(const struct machine *machine, const struct member *master,
                                const struct packet_header *request) {
    if (request->current_epoch < machine->current_epoch) return "a later epoch has begun";
    if (request->current_epoch <= machine->last_vote_epoch) return "this epoch's vote is cast";
    if (succession_is_pending(machine)) return "too few nodes know yet that this one is a master";
    if (!master) return "it is not the replica of a known master";
    if (!request->is_forced) {
        if (!(master->flags & FLAG_FAILED)) return "its master has not failed";
        if (machine->now - master->replacement_voted_at < 2 * machine->settings.node_timeout)
            return "a replica of that master has just had a vote";
    }
    FOR_EACH_SLOT (slot, request->slots)
        if (machine->owner[slot] && machine->owner[slot]->config_epoch > request->config_epoch)
            return "it claims slots under an old epoch";
    return NULL;
}

void election_consider_request(struct machine *machine, struct member *candidate,
                               const struct packet_header *request) {
    if (!member_is_voter(machine->myself)) return;
    struct member *master = members_find(machine, request->master);
    const char *objection = objection_to(machine, master, request);
    if (objection) {
        machine_log(machine, LOG_LEVEL_NOTICE, "No vote for %s (%s) in epoch %" PRIu64 ": %s",
                    MEMBER_NAMES(candidate), request->current_epoch, objection);
        return;
    }
    machine->last_vote_epoch = candidate->vote_owed = request->current_epoch;
    master->replacement_voted_at = machine->now;
    machine_record(machine);
}

void election_note_saved(struct machine *machine) {
    FOR_EACH_MEMBER (member, machine) {
        if (!member->vote_owed || member->vote_owed > machine->durable.last_vote_epoch) continue;
        machine_log(machine, LOG_LEVEL_NOTICE, "Voting for %s (%s) in epoch %" PRIu64,
                    MEMBER_NAMES(member), member->vote_owed);
        send_vote(machine, member, member->vote_owed);
        member->vote_owed = 0;
    }
}

void election_count_vote(struct machine *machine, struct member *voter, uint64_t epoch) {
    if (machine->election.stage != ELECTION_OPEN || epoch != machine->election.epoch) return;
    voter->vote_given = epoch;
    machine->is_unsettled = true;
}

void election_begin_handover(struct machine *machine, enum handover_kind kind) {
    static const char *const manners[] = {"with the master", "without the master",
                                          "without a vote"};
    machine_log(machine, LOG_LEVEL_NOTICE, "Beginning a manual failover, %s", manners[kind]);
    machine->is_unsettled = true;
    if (kind == HANDOVER_TAKEOVER) {
        take_over(machine, members_next_epoch(machine));
        return;
    }
    machine->election = (struct election){0};
    machine->handover = (struct handover){.deadline = machine->now + HANDOVER_TIME,
                                          .is_ready = kind == HANDOVER_FORCED};
    if (kind == HANDOVER_AGREED) send_pause_request(machine);
}

void election_consider_pause(struct machine *machine, struct member *replica) {
    struct pause *pause = &machine->pause;
    if (machine->myself->master) return;
    machine_log(machine, LOG_LEVEL_NOTICE, "Pausing writes for a manual failover to %s (%s)",
                MEMBER_NAMES(replica));
    if (!pause->number) pause->number = ++machine->pause_count;
    pause->deadline = machine->now + PAUSE_TIME;
    pause->replica = replica;
    machine->has_new_view = true;
}

void machine_note_paused(struct machine *machine, uint64_t pause_number, uint64_t offset) {
    struct pause *pause = &machine->pause;
    if (!pause->number || pause->number != pause_number) return;
    pause->offset = offset;
    pause->has_offset = true;
    if (pause->replica) send_ping(machine, pause->replica);
}

void election_note_master_paused(struct machine *machine, uint64_t offset) {
    if (!machine->handover.deadline) return;
    machine->handover.offset = offset;
    machine->handover.has_offset = true;
    machine->is_unsettled = true;
}
