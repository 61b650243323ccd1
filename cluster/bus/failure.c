#include "cluster/bus/failure.h"

#include "cluster/bus/members.h"
#include "cluster/bus/send.h"

static struct failure_report *reports_of(const struct member *member, size_t *count) {
    *count = member->reports.length / sizeof(struct failure_report);
    return (struct failure_report *)member->reports.data;
}

size_t failure_count_reports(const struct machine *machine, struct member *member) {
    size_t count, kept = 0;
    struct failure_report *reports = reports_of(member, &count);
    for (size_t i = 0; i < count; i++)
        if (machine->now - reports[i].time <= 2 * machine->settings.node_timeout)
            reports[kept++] = reports[i];
    member->reports.length = kept * sizeof *reports;
    return kept;
}

static void mark_failed(struct machine *machine, struct member *member) {
    member->flags = (member->flags & ~FLAG_SUSPECTED) | FLAG_FAILED;
    member->failed_at = machine->now;
    machine_record(machine);
}

static void judge(struct machine *machine, struct member *member) {
    if (!(member->flags & FLAG_SUSPECTED)) return;
    size_t count = failure_count_reports(machine, member);
    const struct failure_report *reports = reports_of(member, &count);
    unsigned agreeing = member_is_voter(machine->myself);
    for (size_t i = 0; i < count; i++) agreeing += member_is_voter(reports[i].reporter);
    if (agreeing < machine_quorum(machine)) return;
    machine_log(machine, LOG_LEVEL_NOTICE, "Node %s (%s) has failed: most masters cannot reach it",
                MEMBER_NAMES(member));
    mark_failed(machine, member);
    send_failure(machine, member);
}

bool failure_watch(struct machine *machine, struct member *member) {
    if (!member->ping_sent || member->flags & (FLAGS_FAILING | FLAG_HANDSHAKE)) return false;
    /* Any traffic is a sign of life: the answer may be queued behind published messages. */
    int64_t since = member->heard_at > member->ping_sent ? member->heard_at : member->ping_sent;
    if (machine->now - since <= machine->settings.node_timeout) return false;
    machine_log(machine, LOG_LEVEL_VERBOSE, "Node %s (%s) does not answer", MEMBER_NAMES(member));
    member->flags |= FLAG_SUSPECTED;
    machine->is_unsettled = true;
    judge(machine, member);
    return true;
}

void failure_withdraw(struct member *member, const struct member *reporter) {
    size_t count;
    struct failure_report *reports = reports_of(member, &count);
    for (size_t i = 0; i < count; i++) {
        if (reports[i].reporter != reporter) continue;
        reports[i] = reports[count - 1];
        member->reports.length -= sizeof *reports;
        return;
    }
}

void failure_report(struct machine *machine, struct member *member, const struct member *reporter) {
    failure_withdraw(member, reporter);
    struct failure_report *report = buffer_push(&member->reports, sizeof *report);
    *report = (struct failure_report){reporter, machine->now};
    judge(machine, member);
}

void failure_accept(struct machine *machine, struct member *member, const struct member *witness) {
    if (member->flags & (FLAG_FAILED | FLAG_MYSELF | FLAG_HANDSHAKE)) return;
    machine_log(machine, LOG_LEVEL_NOTICE, "Node %s (%s) has failed, says %s", MEMBER_NAMES(member),
                witness->id);
    mark_failed(machine, member);
}

void failure_note_pong(struct machine *machine, struct member *member) {
    member->pong_received = machine->now;
    member->ping_sent = 0;
    if (member->flags & FLAG_SUSPECTED) {
        member->flags &= ~FLAG_SUSPECTED;
        machine->is_unsettled = true;
    }
    if (!(member->flags & FLAG_FAILED)) return;
    /* A master's replicas get the time to finish an election. */
    if (member_is_voter(member) &&
        machine->now - member->failed_at <= 2 * machine->settings.node_timeout)
        return;
    machine_log(machine, LOG_LEVEL_NOTICE, "Node %s (%s) is back", MEMBER_NAMES(member));
    member->flags &= ~FLAG_FAILED;
    machine_record(machine);
}
