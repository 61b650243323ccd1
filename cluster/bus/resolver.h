/* Looks up the names of nodes on a thread of its own, as that can take many seconds. Any thread. */
#pragma once

#include "cluster/bus/names.h"

struct resolution {
    char id[ID_SIZE], name[HOST_SIZE];
    char ip[ADDRESS_SIZE]; /* "" if there is none; of several, one at random */
};

struct resolver *resolver_start(uint64_t seed);
/* Does not wait for a look-up that is under way. */
void resolver_end(struct resolver *resolver);

void resolver_ask(struct resolver *resolver, const char *id, const char *name);
bool resolver_take(struct resolver *resolver, struct resolution *answer);
