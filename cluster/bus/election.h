/* How a replica takes its master's place: by a vote of the masters, or on command. One thread at a
 * time. */
#pragma once

#include "cluster/bus/machine.h"

/* Takes whatever step is due. */
void election_advance(struct machine *machine);

/* Sends the votes that are now on the disk. */
void election_note_saved(struct machine *machine);

void election_consider_request(struct machine *machine, struct member *candidate,
                               const struct packet_header *request);
void election_count_vote(struct machine *machine, struct member *voter, uint64_t epoch);

enum handover_kind {
    HANDOVER_AGREED,   /* the master pauses, and the replica catches up first */
    HANDOVER_FORCED,   /* without the master */
    HANDOVER_TAKEOVER, /* without a vote either */
};

/* CLUSTER FAILOVER, on a replica. */
void election_begin_handover(struct machine *machine, enum handover_kind kind);
void election_consider_pause(struct machine *machine, struct member *replica);
void election_note_master_paused(struct machine *machine, uint64_t offset);
