/* MIGRATE, and the thread that waits for its targets so that no reactor has to.
 *
 * It must look atomic, but takes three tickets. The first holds back new writes: in cluster mode
 * those to the keys' slot, otherwise all. The second comes after every write that was admitted
 * before, and packs the keys. The third deletes those that the target took, and lets writes go on.
 * Reads are served throughout. In a transaction or script it cannot be taken apart like that, and
 * waits for the target with every shard held. */
#pragma once

#include "net/tls.h"
#include "shards/engine.h"

struct migrator;

/* Main thread: before any client is served, before the reactors stop, and after. */
struct migrator *migrator_create(struct engine *engine, struct tls *tls);
void migrator_stop(struct migrator *migrator);
void migrator_free(struct migrator *migrator);

/* Any thread. */
size_t migrator_count_idle_connections(struct migrator *migrator);

/* Its context is the migrator. */
extern const struct command_family migrate_commands;
