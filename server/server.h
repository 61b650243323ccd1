/* The running server, as `call->server` gives it to the commands of this layer. They run in
 * SCOPE_SERVER, and so have all of it to themselves. */
#pragma once

#include <limits.h>

#include "core/base/buffer.h"
#include "core/commands/command.h"
#include "core/config/config.h"
#include "server/listeners.h"
#include "server/shutdown.h"

enum { SERVER_ID_LENGTH = 40 };

struct server {
    struct config config;
    char *config_file;              /* NULL without one */
    char *acl_file;                 /* absolute; NULL without one */
    char first_directory[PATH_MAX]; /* where the relative paths of that file start */
    bool has_automatic_shards;
    struct command_table *commands;
    struct reactors *reactors;
    struct engine *engine;
    struct listeners listeners;
    struct tls *tls;
    struct metrics *metrics; /* NULL without a port for them */
    struct aof *aof;
    struct loader *loader;
    struct data *data;
    struct replication *replication;
    struct migrator *migrator;
    struct node *node; /* NULL outside cluster mode */
    struct snapshots *snapshots;
    struct saver *saver;
    struct shutdown shutdown;
    struct supervisor *supervisor;
    int64_t started_at, startup_memory;
    char run_id[SERVER_ID_LENGTH + 1];
};

/* Main thread. Serves until it is told to stop. Returns false, after logging why, if it could not
 * start. */
bool server_run(struct server *server);

/* The rest of --check-config: what needs the commands. Returns false after saying why. */
bool server_check(struct server *server);

/* Makes the changes from `previous` to server->config take effect in every part of the server. On
 * failure it has changed nothing, and returns the name of the option at fault with the cause in
 * `error`. Otherwise NULL. */
const char *server_apply_config(struct server *server, const struct config *previous,
                                bool reloads_tls, struct buffer *error);

void server_reset_statistics(struct server *server);

extern const struct command_family config_commands, debug_commands, info_commands;
