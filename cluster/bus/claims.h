/* Which master gets a slot that several claim, and which master this node replicates as a result.
 * One thread at a time. */
#pragma once

#include "cluster/bus/machine.h"

/* What a heartbeat says of its sender's role and slots. A sender that is behind is told so. */
void claims_hear_sender(struct machine *machine, struct bus_link *link, struct member *sender,
                        const struct packet_header *header);

/* What one node says of another master. */
void claims_hear_update(struct machine *machine, struct member *owner, uint64_t epoch,
                        const uint8_t *slots);

/* Moves this replica to a master that has none, if it is the one to go. */
void claims_consider_migration(struct machine *machine);
