/* Defragments a keyspace in steps (see memory.h), between which anything may happen to it. It moves
 * entries, tables and the insides of values, and changes nothing that a client could see. Only the
 * thread that holds the shard may call this, and not within a command. */
#pragma once

#include "core/keyspace/keyspace.h"

/* Zeroed, it is at the start. */
struct keyspace_sweep {
    /* These go on counting after a reset. */
    struct memory_sweep blocks;
    uint64_t keys_moved, keys_left;
    uint64_t keys_skipped; /* as a snapshot was writing their values */

    unsigned database;
    uint64_t cursor;
    struct buffer waiting;     /* a stack of the keys whose values take more steps */
    struct object_place place; /* in the value of the topmost */
};

/* Spends about `effort`, as struct memory_sweep counts it. Returns true at the end. */
bool keyspace_sweep_step(struct keyspace_sweep *sweep, struct keyspace *keyspace, size_t effort);

/* Puts it back at the start, where it holds no memory. */
void keyspace_sweep_reset(struct keyspace_sweep *sweep);
