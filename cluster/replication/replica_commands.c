/* What replicas say to a master, and WAIT. */
#include <errno.h>
#include <inttypes.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>

#include "cluster/replication/state.h"
#include "core/base/clock.h"
#include "core/base/integer.h"
#include "net/loop.h"
#include "shards/blocking.h"

static void release_peer(struct client_extension *extension) {
    struct peer *peer = (struct peer *)extension;
    struct replication *replication = peer->replication;
    replication_lock(replication);
    if (peer->replica) {
        peer->replica->peer = NULL;
        sender_drop(replication, peer->replica, "the connection is closed");
    }
    if (replication->master_session == peer->session) {
        history_settle(replication, peer->session->applied_offset);
        replication->master_session = NULL;
        pthread_cond_broadcast(&replication->session_gone);
        CHECK(eventfd_write(replication->link_wake, 1) == 0);
    }
    replication_unlock(replication);
    free(peer);
}

static struct peer *peer_of(struct call *call) {
    struct session *session = session_of(call->client);
    if (call->client->extension) return (struct peer *)call->client->extension;
    struct peer *peer = memory_reallocate_uncounted(NULL, sizeof *peer);
    *peer = (struct peer){{release_peer}, replication_of(call), session};
    /* From "ip:port" or "[ip]:port". */
    const char *start = session->peer + (session->peer[0] == '[');
    const char *end = strrchr(start, ':');
    int length = end ? (int)(end - start) - (start != session->peer) : 0;
    (void)snprintf(peer->address, sizeof peer->address, "%.*s", length, start);
    call->client->extension = &peer->extension;
    return peer;
}

static void acknowledge(struct call *call) {
    struct replication *replication = replication_of(call);
    uint64_t offset;
    uint64_t synced = 0;
    if (!call->client->extension || !integer_parse_unsigned(call->argv[2], &offset)) return;
    if (call->argc > 4 && bytes_is(call->argv[3], "fack"))
        (void)integer_parse_unsigned(call->argv[4], &synced);
    replication_lock(replication);
    struct replica *replica = peer_of(call)->replica;
    if (replica) {
        if (offset > replica->acknowledged) replica->acknowledged = offset;
        if (synced > replica->synced) replica->synced = synced;
        replica->heard_at = clock_steady();
        replica->has_answered = true;
        if (replica->state == REPLICA_LOADING) sender_set_online(replication, replica);
    }
    replication_unlock(replication);
    blocking_poke(execution_of(call));
}

/* The link begins its feed with this, so that the commands which follow count toward the offset. */
static void introduce_master(struct call *call) {
    struct replication *replication = replication_of(call);
    struct session *session = session_of(call->client);
    uint64_t generation = 0;
    (void)integer_parse_unsigned(call->argv[2], &generation);
    replication_lock(replication);
    if (generation == atomic_load(&replication->generation)) {
        peer_of(call);
        call->client->role = CLIENT_IS_MASTER;
        session->admitted_offset = session->applied_offset = replication->settled;
        replication->master_session = session;
    } else {
        call->client->quitting = true;
    }
    replication_unlock(replication);
    reply_ok(call->reply);
}

/* It goes into INFO's lines, whose fields are separated by commas. */
static bool read_address(struct call *call, struct bytes text, struct peer *peer) {
    if (text.length > CONFIG_MAX_HOST) {
        reply_error(call->reply,
                    "ERR REPLCONF ip-address provided by replica instance is too long: %zu bytes",
                    text.length);
        return false;
    }
    for (size_t i = 0; i < text.length; i++) {
        if (text.data[i] > ' ' && text.data[i] <= '~' && text.data[i] != ',') continue;
        reply_error(call->reply, "ERR REPLCONF ip-address is not an address or a host name");
        return false;
    }
    *(char *)mempcpy(peer->address, text.data, text.length) = '\0';
    return true;
}

static bool read_wish(struct call *call, struct bytes name, struct bytes value) {
    struct peer *peer = peer_of(call);
    int64_t number;
    if (bytes_is(name, "ip-address")) return read_address(call, value, peer);
    if (bytes_is(name, "listening-port")) {
        if (!call_integer(call, value, &number)) return false;
        peer->port = (int)number;
    } else if (bytes_is(name, "capa")) {
        peer->takes_diskless |= bytes_is(value, "eof");
        peer->takes_new_id |= bytes_is(value, "psync2");
    } else if (bytes_is(name, "rdb-only")) {
        if (!call_integer_between(call, value, 0, 1, NULL, &number)) return false;
        peer->wants_only_snapshot = number;
    } else {
        reply_error(call->reply, "ERR Unrecognized REPLCONF option: %.*s", BYTES_SHOWN(name, 128));
        return false;
    }
    return true;
}

static void replconf_command(struct call *call) {
    bool is_answered = call->is_from_source || call->nesting != NOT_NESTED;
    if (call->argc % 2 == 0) {
        reply_syntax_error(call->reply);
    } else if (call->argc > 1 &&
               (bytes_is(call->argv[1], "ack") || bytes_is(call->argv[1], "getack"))) {
        /* The link answers GETACK itself. */
        if (bytes_is(call->argv[1], "ack")) acknowledge(call);
        if (is_answered) reply_ok(call->reply);
    } else if (call->argc == 3 && call->is_from_source && bytes_is(call->argv[1], "shoal-link")) {
        introduce_master(call);
    } else {
        for (size_t i = 1; i < call->argc; i += 2)
            if (!read_wish(call, call->argv[i], call->argv[i + 1])) return;
        reply_ok(call->reply);
    }
}

static bool can_resume(const struct replication *replication, struct bytes id, int64_t next) {
    if (!replication->has_history || next < 1) return false;
    uint64_t offset = (uint64_t)next - 1;
    return offset >= replication->backlog.start && offset <= replication->settled &&
           (bytes_is(id, replication->id) ||
            (bytes_is(id, replication->former_id) && next - 1 <= replication->former_end));
}

static struct replica *add_replica(struct call *call) {
    struct replication *replication = replication_of(call);
    struct peer *peer = peer_of(call);
    struct channel channel;
    if (!connection_share(peer->session->link, &channel)) {
        reply_error(call->reply, "ERR Cannot take another replica: %s", strerrordesc_np(errno));
        return NULL;
    }
    if (replication->settings.delays_packets)
        (void)setsockopt(channel.descriptor, IPPROTO_TCP, TCP_NODELAY, &(int){0}, sizeof(int));
    struct replica *replica = peer->replica = memory_reallocate_uncounted(NULL, sizeof *replica);
    int64_t now = clock_steady();
    *replica = (struct replica){
        .peer = peer,
        .channel = channel,
        .port = peer->port,
        .acknowledges = call->argc > 1,
        .takes_diskless = peer->takes_diskless,
        .wants_only_snapshot = peer->wants_only_snapshot,
        .file = -1,
        .heard_at = now,
        .moved_at = now,
        .asked_at = now,
        .kept_alive_at = now,
    };
    memcpy(replica->address, peer->address, sizeof replica->address);
    replica->is_protected = sender_was_laggard(replication, replica);
    if (link_is_alone(&replication->replicas)) replication->pinged_at = now;
    link_init(&replica->link);
    link_append(&replication->replicas, &replica->link);
    call->client->role = CLIENT_IS_REPLICA;
    replication->asked_end = 0;
    sender_wake(replication);
    return replica;
}

/* A master that fails over to this server asks for it to take over, and to follow it. */
static bool take_over(struct call *call) {
    struct replication *replication = replication_of(call);
    if (!replication_is_replica(replication)) {
        reply_error(call->reply, "ERR PSYNC FAILOVER can't be sent to a master.");
        return false;
    }
    if (!bytes_is(call->argv[1], replication->id)) {
        reply_error(call->reply, "ERR PSYNC FAILOVER replid must match my replid.");
        return false;
    }
    role_promote(replication, call);
    return true;
}

static bool may_serve(struct call *call) {
    const struct replication *replication = replication_of(call);
    const struct session *session = session_of(call->client);
    if (replication->failover.state != FAILOVER_NONE)
        reply_error(call->reply, "NOMASTERLINK Can't SYNC while failing over");
    else if (replication_is_replica(replication) && replication->link_state != LINK_CONNECTED)
        reply_error(call->reply, "NOMASTERLINK Can't SYNC while not connected with my master");
    else if (!session_is_open(session) || replication->is_stopping ||
             replication->engine->host.unsent(session->link))
        reply_error(call->reply, "ERR SYNC and PSYNC are invalid with pending output");
    else
        return true;
    return false;
}

static void start_replica(struct call *call, int64_t next) {
    struct replication *replication = replication_of(call);
    struct replica *replica = add_replica(call);
    if (!replica) return;
    history_catch_up(replication, call);
    if (call->argc > 1 && can_resume(replication, call->argv[1], next)) {
        replication->statistics.sync_partial_ok++;
        replica->sent = (uint64_t)next - 1;
        bool names_id = replica->peer->takes_new_id;
        buffer_format(&replica->preamble, "+CONTINUE%s%s\r\n", names_id ? " " : "",
                      names_id ? replication->id : "");
        REPLICATION_LOG(replication, NOTICE,
                        "Replica %s:%d resumes with %" PRIu64 " bytes of backlog", replica->address,
                        replica->port, replication->settled - replica->sent);
        sender_set_online(replication, replica);
        return;
    }
    replication->statistics.sync_partial_err +=
        call->argc > 1 && !bytes_equal(call->argv[1], BYTES("?"));
    replication->statistics.sync_full++;
    REPLICATION_LOG(replication, NOTICE, "Replica %s:%d needs a full sync", replica->address,
                    replica->port);
    history_prepare(replication);
}

static void sync_command(struct call *call) {
    struct replication *replication = replication_of(call);
    int64_t next = 0;
    if (call->client->role != CLIENT_IS_PLAIN ||
        (call->argc > 1 && !call_integer(call, call->argv[2], &next)))
        return;
    replication_lock(replication);
    bool fails_over = call->argc > 3 && bytes_is(call->argv[3], "failover");
    if ((!fails_over || take_over(call)) && may_serve(call)) start_replica(call, next);
    replication_unlock(replication);
}

static uint64_t write_offset(struct replication *replication) {
    replication_lock(replication);
    uint64_t offset = replication->write_end;
    replication_unlock(replication);
    return offset;
}

static size_t count_replicas(struct replication *replication, uint64_t offset, size_t wanted,
                             bool on_disk) {
    size_t count = 0;
    replication_lock(replication);
    FOR_EACH_REPLICA (replica, replication)
        count += !replica->is_dropped && replica->state == REPLICA_ONLINE &&
                 replica->has_answered &&
                 (on_disk ? replica->synced && replica->synced >= offset
                          : replica->acknowledged >= offset);
    if (count < wanted) history_ask_for_acknowledgements(replication);
    replication_unlock(replication);
    return count;
}

static uint64_t mark_for_aof(struct aof_replicas *replicas) {
    return write_offset(LINK_OWNER(replicas, struct replication, for_aof));
}

static int64_t count_for_aof(struct aof_replicas *replicas, uint64_t mark, int64_t wanted,
                             bool will_wait) {
    return (int64_t)count_replicas(LINK_OWNER(replicas, struct replication, for_aof), mark,
                                   will_wait && wanted > 0 ? (size_t)wanted : 0, true);
}

static bool is_replica_for_aof(struct aof_replicas *replicas) {
    return LINK_OWNER(replicas, struct replication, for_aof)->setup.config->replicaof.host[0];
}

void replica_commands_serve_aof(struct replication *replication) {
    replication->for_aof = (struct aof_replicas){mark_for_aof, count_for_aof, is_replica_for_aof};
    aof_set_replicas(replication->setup.aof, &replication->for_aof);
}

/* It waits for every write before it, which includes its client's. */
static void wait_command(struct call *call) {
    struct replication *replication = replication_of(call);
    if (call->config->replicaof.host[0]) {
        reply_error(call->reply,
                    "ERR WAIT cannot be used with replica instances. Please also note that since "
                    "Redis 4.0 if a replica is configured to be writable (which is not the "
                    "default) writes to replicas are just local and are not propagated.");
        return;
    }
    int64_t wanted, timeout;
    if (!call_integer(call, call->argv[1], &wanted) || !call_timeout(call, call->argv[2], &timeout))
        return;
    uint64_t offset = call->mark ? call->mark - 1 : write_offset(replication);
    size_t count = count_replicas(replication, offset, wanted > 0 ? (size_t)wanted : 0, false);
    struct block_request request = {.deadline = timeout ? call->now + timeout : 0,
                                    .mark = offset + 1};
    if ((int64_t)count >= wanted || !call_block(call, &request))
        reply_integer(call->reply, (int64_t)count);
}

enum { SYNCS = COMMAND_ADMIN | COMMAND_NOSCRIPT | COMMAND_NO_ASYNC_LOADING | COMMAND_NO_MULTI };

/* clang-format off */
static const struct command rows[] = {
    {"sync", sync_command, 1, SYNCS, {{0}}, "",
     "Asks for a snapshot, and then for the stream of writes.", "1.0.0",
     .scope = SCOPE_SERVER, .traits = TRAIT_CHANGES_CLIENT},
    {"psync", sync_command, -3, SYNCS, {{0}}, "replicationid offset",
     "Asks for the stream of writes from an offset on, after a snapshot if need be.", "2.8.0",
     .scope = SCOPE_SERVER, .traits = TRAIT_CHANGES_CLIENT},
    {"replconf", replconf_command, -1,
     COMMAND_ADMIN | COMMAND_NOSCRIPT | COMMAND_LOADING | COMMAND_STALE | COMMAND_ALLOW_BUSY, {{0}},
     "[option value [option value ...]]", "Describes a replica, or says how far it has come.",
     "3.0.0", .scope = SCOPE_HUB, .traits = TRAIT_CHANGES_CLIENT},
    {"wait", wait_command, 3, 0, {{0}}, "numreplicas timeout",
     "Waits until replicas have all earlier writes.", "3.0.0", .categories = CATEGORY_CONNECTION,
     .scope = SCOPE_HUB, .traits = TRAIT_CHANGES_CLIENT, .needs = command_needs_to_block,
     .group = "generic"},
};
/* clang-format on */

COMMAND_FAMILY(replica_commands, "server", 0, rows);
