/* Deciding that a node has failed, and that it is back. One thread at a time. */
#pragma once

#include "cluster/bus/machine.h"

/* Suspects a member that has left a ping unanswered for too long. Returns true if that is new. */
bool failure_watch(struct machine *machine, struct member *member);

/* What a master's gossip says of a member. */
void failure_report(struct machine *machine, struct member *member, const struct member *reporter);
void failure_withdraw(struct member *member, const struct member *reporter);

/* How many masters have reported it lately. */
size_t failure_count_reports(const struct machine *machine, struct member *member);

/* Another node has found a majority. */
void failure_accept(struct machine *machine, struct member *member, const struct member *witness);

void failure_note_pong(struct machine *machine, struct member *member);
