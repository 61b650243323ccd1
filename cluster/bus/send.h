/* The packets that the machine sends. One for a link that is NULL or not yet established is
 * dropped. One thread at a time. */
#pragma once

#include "cluster/bus/machine.h"

void send_heartbeat(struct machine *machine, struct bus_link *link, enum packet_type type);
void send_ping(struct machine *machine, struct member *member);
void send_pings(struct machine *machine);

enum audience { TO_EVERYONE, TO_VOTERS, TO_SHARD };

/* Heartbeats that need no answer. */
void send_news(struct machine *machine, enum audience audience);

void send_failure(struct machine *machine, const struct member *failed);
void send_update(struct machine *machine, struct bus_link *link, const struct member *owner);
void send_vote_request(struct machine *machine, uint64_t epoch, bool is_forced);
void send_vote(struct machine *machine, const struct member *candidate, uint64_t epoch);
void send_pause_request(struct machine *machine);
