/* Brings the data on disk into the server: at the start, and again for DEBUG. It does so on a
 * thread of its own. Main thread, except where noted. */
#pragma once

#include <signal.h>

#include "server/info.h"

/* After the reactors have started. */
struct data *data_create(struct server *server);

/* Before the reactors stop: cancels a load, and waits for its thread. */
void data_stop(struct data *data);
void data_free(struct data *data);

enum data_outcome {
    DATA_LOADED,
    DATA_INTERRUPTED, /* the server must stop without saving */
    DATA_FAILED,      /* and so it must after this, whose cause is logged */
};

/* Starts the listeners, whose clients get LOADING until the data is there. Any of `signals` but
 * SIGHUP interrupts it, or stays pending if it comes too late for that; they must be blocked. */
enum data_outcome data_load_at_start(struct data *data, const sigset_t *signals);

struct data_reload {
    bool saves, empties, merges;
    bool is_from_aof; /* rather than from the dump, which the others are for */
};

/* With the hub and every shard held. Begins to load the data again, and returns a number for that,
 * or else replies with an error and returns 0. At its end it calls blocking_poke. */
uint64_t data_reload(struct data *data, struct call *call, struct data_reload reload);

/* With the hub held. Returns false, and writes nothing, while that reload is under way. */
bool data_reply_to_reload(const struct data *data, uint64_t number, struct reply *reply);

/* In SCOPE_SERVER. */
void data_put_info(const struct data *data, struct info *info);
