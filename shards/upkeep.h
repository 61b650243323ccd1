/* A shard's own work: expiry, freeing, eviction, defragmenting and snapshots. It is done in slices,
 * at a ticket and by that ticket's time, so that it has a place in the one history like any
 * command. When no client sends the shard anything, its reactor sends it an empty batch. */
#pragma once

#include "shards/shard.h"

/* These need the shard held: two before the batch's jobs, one after them, and one before letting
 * go. */
void upkeep_capture(struct shard *shard, const struct batch *batch);
void upkeep_expire(struct shard *shard, const struct batch *batch);
void upkeep_trim(struct shard *shard, const struct batch *batch);
void upkeep_plan(struct shard *shard, const struct batch *batch);

enum { UPKEEP_NOW = 0, UPKEEP_NOW_WITH_EVERYTHING = -1 };

/* When its reactor should next send it a batch: one of those, a time, or DEADLINE_NEVER. Any
 * thread. */
int64_t upkeep_time(struct shard *shard);

/* Has it look at the memory budget, and at its snapshot, soon. Any thread. */
void upkeep_ask(struct shard *shard);
