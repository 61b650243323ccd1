/* The inside of a loader, for load.c and load_rdb.c. Its own thread, except where noted. */
#pragma once

#include "persist/load.h"

struct loader {
    struct reactors *reactors;
    struct engine *engine;
    atomic_bool is_cancelled;
    _Atomic uint64_t loaded_bytes;
    int64_t logged_at;
    uint64_t keys_loaded, keys_expired; /* since loader_begin */

    /* These change only in SCOPE_SERVER. */
    struct load_status status;
    struct command command;                     /* by which shards are told to build keys */
    struct rdb_load *rdb;                       /* NULL unless load_rdb is at work */
    uint64_t changes_before[CONFIG_MAX_SHARDS]; /* of each keyspace */
};

extern const struct command load_keys_command;
