/* Changes of role. Each takes effect at a ticket, as it is made with everything held. */
#include <inttypes.h>
#include <sys/eventfd.h>

#include "cluster/replication/state.h"
#include "core/base/clock.h"
#include "core/base/integer.h"
#include "shards/blocking.h"

void role_update_gate(struct replication *replication) {
    const struct config *config = replication->setup.config;
    struct gate *gate = &replication->engine->gate;
    bool is_replica = replication_is_replica(replication);
    bool is_stale = is_replica && replication->link_state != LINK_CONNECTED &&
                    !config->replica_serve_stale_data;
    bool lacks_replicas = !is_replica && config->min_replicas_max_lag &&
                          sender_count_good(replication) < (size_t)config->min_replicas_to_write;
    gate_set(gate, GATE_READ_ONLY,
             is_replica && config->replica_read_only
                 ? "READONLY You can't write against a read only replica."
                 : NULL);
    gate_set(
        gate, GATE_STALE,
        is_stale
            ? "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'."
            : NULL);
    gate_set(gate, GATE_FEW_REPLICAS,
             lacks_replicas ? "NOREPLICAS Not enough good replicas to write." : NULL);
    gate->frozen =
        (gate->frozen & ~(unsigned)FROZEN_AS_REPLICA) | (is_replica ? FROZEN_AS_REPLICA : 0);
    replication->is_sealed &= gate->errors[GATE_STOPPING][0] != 0;
    replication->has_disk_trouble =
        is_replica && gate->errors[GATE_DISK][0] && !config->replica_ignore_disk_write_errors;
}

/* Stops the master's stream exactly here, so that the offset says what the data holds. */
static void set_master(struct replication *replication, struct call *call,
                       const struct master_address *master) {
    history_catch_up(replication, call);
    if (replication->master_session) session_kill(replication->master_session, NULL);
    replication->master_session = NULL;
    pthread_cond_broadcast(&replication->session_gone);
    backlog_truncate(&replication->backlog, replication->settled);
    replication->switches.length = 0;
    replication->master = replication->setup.config->replicaof = *master;
    replication->setup.follow_role(call);
    replication->link_state = master->host[0] ? LINK_CONNECT : LINK_NONE;
    replication->link_down_at = clock_steady();
    replication->heard_stream_at = 0;
    atomic_fetch_add(&replication->generation, 1);
    CHECK(eventfd_write(replication->link_wake, 1) == 0);
    role_update_gate(replication);
    sender_wake(replication);
}

/* They would be served writes, or wait for replicas, on a server that has neither. */
static void unblock_clients(struct call *call) {
    struct engine *engine = execution_of(call)->engine;
    for (unsigned i = 0; i < engine->shard_count; i++) {
        FOR_EACH_LINK (member, &engine->origins[i].sessions) {
            struct session *session = LINK_OWNER(member, struct session, member);
            if (session->waiter &&
                blocking_answer(session->waiter, call->journal,
                                BYTES("-UNBLOCKED force unblock from blocking operation, instance "
                                      "state changed (master -> replica?)\r\n")))
                session->client.quitting = true;
        }
    }
}

void role_follow(struct replication *replication, struct call *call,
                 const struct master_address *master) {
    REPLICATION_LOG(replication, NOTICE, "Becoming a replica of %s:%" PRId64, master->host,
                    master->port);
    if (!replication_is_replica(replication)) unblock_clients(call);
    history_prepare(replication);
    set_master(replication, call, master);
}

void role_end_replacement(struct replication *replication) {
    if (replication->is_replacing) aof_end_replacement(replication->setup.aof);
    replication->is_replacing = false;
}

void role_promote(struct replication *replication, struct call *call) {
    role_end_replacement(replication);
    REPLICATION_LOG(replication, NOTICE, "MASTER MODE enabled");
    set_master(replication, call, &(struct master_address){0});
    replication->alone_since = clock_steady();
    replication->write_end = replication->settled;
    replication->asked_end = 0;
    if (!replication->has_history) {
        sender_drop_all(replication, "no stream follows the snapshot that it got");
        return;
    }
    char id[REPLICATION_ID_LENGTH + 1];
    replication_random_id(id);
    history_rename(replication, id);
    replication->database = NO_DATABASE;
}

void replication_set_master(struct replication *replication, struct call *call,
                            const struct master_address *master) {
    replication_lock(replication);
    if (!master->host[0]) {
        if (replication_is_replica(replication)) role_promote(replication, call);
    } else if (master->port != replication->master.port ||
               strcmp(master->host, replication->master.host) != 0) {
        role_follow(replication, call, master);
    }
    replication_unlock(replication);
}

void replication_pause(struct replication *replication, bool is_paused) {
    replication_lock(replication);
    replication->is_paused = replication->engine->pause.is_for_failover = is_paused;
    engine_update_pause(replication->engine);
    replication_unlock(replication);
}

uint64_t replication_settle(struct replication *replication, struct call *call) {
    replication_lock(replication);
    history_catch_up(replication, call);
    uint64_t offset = replication->settled;
    replication_unlock(replication);
    return offset;
}

struct replication_progress replication_progress(struct replication *replication) {
    replication_lock(replication);
    int64_t heard_at = replication->link_state == LINK_CONNECTED ? replication->heard_master_at
                                                                 : replication->heard_stream_at;
    struct replication_progress progress = {replication->settled,
                                            heard_at ? clock_steady() - heard_at : INT64_MAX,
                                            replication->is_replacing};
    replication_unlock(replication);
    return progress;
}

static bool read_host(struct bytes text, struct master_address *address) {
    for (size_t i = 0; i < text.length; i++)
        if (text.data[i] <= ' ' || text.data[i] > '~') return false;
    if (text.length == 0 || text.length > CONFIG_MAX_HOST) return false;
    *(char *)mempcpy(address->host, text.data, text.length) = '\0';
    return true;
}

static void change_master(struct replication *replication, struct call *call) {
    struct master_address master = {0};
    if (call->config->cluster_enabled) {
        reply_error(call->reply, "ERR REPLICAOF not allowed in cluster mode.");
    } else if (replication->failover.state != FAILOVER_NONE) {
        reply_error(call->reply, "ERR REPLICAOF not allowed while failing over.");
    } else if (bytes_is(call->argv[1], "no") && bytes_is(call->argv[2], "one")) {
        if (replication_is_replica(replication)) role_promote(replication, call);
        reply_ok(call->reply);
    } else if (call->client->role != CLIENT_IS_PLAIN) {
        reply_error(call->reply, "ERR Command is not valid when client is a replica.");
    } else if (!integer_parse(call->argv[2], &master.port) || master.port < 0 ||
               master.port > UINT16_MAX) {
        reply_error(call->reply, "ERR Invalid master port");
    } else if (!read_host(call->argv[1], &master)) {
        reply_error(call->reply, "ERR Invalid master host");
    } else if (master.port == replication->master.port &&
               strcasecmp(master.host, replication->master.host) == 0) {
        reply_status(call->reply, "OK Already connected to specified master");
    } else {
        role_follow(replication, call, &master);
        reply_ok(call->reply);
    }
}

static void replicaof_command(struct call *call) {
    replication_lock(replication_of(call));
    change_master(replication_of(call), call);
    replication_unlock(replication_of(call));
}

static const struct replica *find_replica(struct replication *replication,
                                          const struct master_address *address) {
    FOR_EACH_REPLICA (replica, replication)
        if (!replica->is_dropped && replica->port == address->port &&
            strcasecmp(replica->address, address->host) == 0)
            return replica;
    return NULL;
}

void role_end_failover(struct replication *replication, struct call *call, const char *failure) {
    if (failure) REPLICATION_LOG(replication, NOTICE, "FAILOVER aborted: %s", failure);
    if (failure && replication->failover.state == FAILOVER_IN_PROGRESS)
        role_promote(replication, call);
    replication->failover.state = FAILOVER_NONE;
    replication->engine->pause.is_for_failover = false;
    engine_update_pause(replication->engine);
}

struct failover_request {
    struct master_address target;
    int64_t timeout;
    bool has_target, is_forced;
};

static bool read_failover(struct call *call, struct failover_request *request) {
    for (size_t i = 1; i < call->argc; i++) {
        struct bytes word = call->argv[i];
        if (bytes_is(word, "timeout") && i + 1 < call->argc && !request->timeout) {
            if (!call_integer(call, call->argv[++i], &request->timeout)) return false;
            if (request->timeout > 0) continue;
            reply_error(call->reply, "ERR FAILOVER timeout must be greater than 0");
            return false;
        }
        if (bytes_is(word, "to") && i + 2 < call->argc && !request->has_target) {
            if (!call_integer(call, call->argv[i + 2], &request->target.port)) return false;
            (void)read_host(call->argv[i + 1], &request->target); /* a bad one is no replica */
            request->has_target = true;
            i += 2;
        } else if (bytes_is(word, "force") && !request->is_forced) {
            request->is_forced = true;
        } else {
            reply_syntax_error(call->reply);
            return false;
        }
    }
    return true;
}

static const char *failover_objection(struct replication *replication,
                                      const struct failover_request *request) {
    if (replication->failover.state != FAILOVER_NONE) return "already in progress.";
    if (replication_is_replica(replication)) return "is not valid when server is a replica.";
    if (link_is_alone(&replication->replicas)) return "requires connected replicas.";
    if (request->is_forced && (!request->timeout || !request->has_target))
        return "with force option requires both a timeout and target HOST and IP.";
    if (!request->has_target) return NULL;
    const struct replica *target = find_replica(replication, &request->target);
    if (!target) return "target HOST and PORT is not a replica.";
    return replica_has_snapshot(target) ? NULL : "target replica is not online.";
}

/* Writes that were admitted before the pause have earlier tickets than any review. */
static void begin_failover(struct replication *replication,
                           const struct failover_request *request) {
    int64_t now = clock_steady();
    replication->failover.state = FAILOVER_WAITING;
    replication->failover.target = request->target;
    replication->failover.is_forced = request->is_forced;
    replication->failover.deadline =
        request->timeout && request->timeout < INT64_MAX - now ? now + request->timeout : 0;
    replication->engine->pause.is_for_failover = true;
    engine_update_pause(replication->engine);
    sender_wake(replication);
}

static void failover_command(struct call *call) {
    struct replication *replication = replication_of(call);
    if (call->config->cluster_enabled) {
        reply_error(call->reply, "ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER "
                                 "command instead.");
        return;
    }
    bool aborts = call->argc == 2 && bytes_is(call->argv[1], "abort");
    struct failover_request request = {0};
    if (!aborts && !read_failover(call, &request)) return;
    replication_lock(replication);
    const char *objection = aborts ? NULL : failover_objection(replication, &request);
    if (objection) {
        reply_error(call->reply, "ERR FAILOVER %s", objection);
    } else if (aborts && replication->failover.state == FAILOVER_NONE) {
        reply_error(call->reply, "ERR No failover in progress.");
    } else {
        if (aborts)
            role_end_failover(replication, call, "a client asked for that");
        else
            begin_failover(replication, &request);
        reply_ok(call->reply);
    }
    replication_unlock(replication);
}

static void review_failover(struct replication *replication, struct call *call) {
    struct master_address *target = &replication->failover.target;
    history_catch_up(replication, call);
    history_ask_for_acknowledgements(replication);
    bool is_ready = false;
    FOR_EACH_REPLICA (replica, replication) {
        if (is_ready || replica->is_dropped || replica->state != REPLICA_ONLINE ||
            replica->acknowledged < replication->settled ||
            (target->host[0] && replica != find_replica(replication, target)))
            continue;
        is_ready = true;
        memcpy(target->host, replica->address, sizeof target->host);
        target->port = replica->port;
    }
    bool is_late =
        replication->failover.deadline && clock_steady() >= replication->failover.deadline;
    if (is_ready || (is_late && replication->failover.is_forced)) {
        replication->failover.state = FAILOVER_IN_PROGRESS;
        role_follow(replication, call, target);
    } else if (is_late) {
        role_end_failover(replication, call, "no replica caught up in time");
    }
}

static bool is_backlog_overdue(const struct replication *replication) {
    int64_t life = replication->settings.backlog_ttl;
    return replication->has_sink && !replication_is_replica(replication) &&
           link_is_alone(&replication->replicas) && !replication->full_sync && life &&
           clock_steady() - replication->alone_since > life;
}

bool role_needs_review(const struct replication *replication) {
    return replication_is_replica(replication) || replication->settings.min_replicas ||
           replication->is_sealed || replication->failover.state == FAILOVER_WAITING ||
           is_backlog_overdue(replication);
}

void role_review(struct task *task, struct call *call) {
    struct replication *replication = ((struct replication_task *)task)->replication;
    replication_lock(replication);
    if (replication->failover.state == FAILOVER_WAITING) review_failover(replication, call);
    if (is_backlog_overdue(replication)) {
        REPLICATION_LOG(replication, NOTICE,
                        "Freeing the replication backlog after repl-backlog-ttl");
        history_abandon(replication);
    }
    role_update_gate(replication);
    replication_unlock(replication);
}

enum { CHANGES_ROLE = COMMAND_ADMIN | COMMAND_NOSCRIPT | COMMAND_STALE };

/* clang-format off */
static const struct command rows[] = {
    {"replicaof", replicaof_command, 3, CHANGES_ROLE | COMMAND_NO_ASYNC_LOADING, {{0}},
     "<host port|NO ONE>",
     "Follows a master, or with NO ONE becomes one.", "5.0.0", .scope = SCOPE_SERVER},
    {"slaveof", replicaof_command, 3, CHANGES_ROLE | COMMAND_NO_ASYNC_LOADING, {{0}},
     "<host port|NO ONE>",
     "The older name of REPLICAOF.", "1.0.0", .scope = SCOPE_SERVER},
    {"failover", failover_command, -1, CHANGES_ROLE, {{0}},
     "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
     "Trades places with a replica, without losing a write.", "6.2.0", .scope = SCOPE_SERVER},
    {"role", describe_role, 1, COMMAND_NOSCRIPT | COMMAND_LOADING | COMMAND_STALE | COMMAND_FAST,
     {{0}}, "", "Says whether this is a master or a replica, and how far its stream has come.",
     "2.8.12", .categories = CATEGORY_ADMIN | CATEGORY_DANGEROUS, .scope = SCOPE_SERVER},
};
/* clang-format on */

COMMAND_FAMILY(role_commands, "server", 0, rows);
