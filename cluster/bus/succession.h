/* Passes a shard's vote from a master to the replica that was elected in its place.
 *
 * If both voted in one epoch, two candidates could each count a majority: one that has heard of the
 * successor, and one that has not. So a successor does not vote until either its predecessor has
 * stepped down, or so many voters know of it that every majority has one of them. It then passes
 * over all epochs that have begun, and those voters tell a candidate of it before they vote.
 * One thread at a time. */
#pragma once

#include "cluster/bus/machine.h"

void succession_begin(struct machine *machine, const struct member *predecessor);

static inline bool succession_is_pending(const struct machine *machine) {
    return machine->predecessor[0];
}

void succession_note_ping(const struct machine *machine, struct bus_link *link);
/* Any heartbeat, once its epoch has been taken in. */
void succession_note_heartbeat(struct machine *machine, struct bus_link *link,
                               const struct packet_header *header);

/* To go before a vote, on the same link. */
void succession_tell(struct machine *machine, struct bus_link *link);
