/* The rows of CLUSTER's subcommands, and those that change which nodes there are and their roles.
 */
#include "cluster/commands.h"

#include <inttypes.h>

#include "cluster/bus/election.h"
#include "cluster/bus/runtime.h"
#include "core/base/integer.h"

enum { SHOWN = 128 };

struct member *cluster_find(const struct cluster_call *cluster, struct bytes id) {
    char checked[ID_SIZE];
    return name_read_id(checked, id) ? members_find(cluster->machine, checked) : NULL;
}

struct member *cluster_require(const struct cluster_call *cluster, struct bytes id) {
    struct member *member = cluster_find(cluster, id);
    if (!member) reply_error(cluster->reply, "ERR Unknown node %.*s", BYTES_SHOWN(id, SHOWN));
    return member;
}

static bool has_at_most(const struct cluster_call *cluster, size_t count) {
    if (cluster->call->argc > count) call_subcommand_error(cluster->call);
    return cluster->call->argc <= count;
}

static void meet(struct cluster_call *cluster) {
    const struct bytes *argv = cluster->call->argv;
    int64_t port, bus_port = 0;
    if (!has_at_most(cluster, 5)) return;
    if (!integer_parse(argv[3], &port)) {
        reply_error(cluster->reply, "ERR Invalid base port specified: %.*s",
                    BYTES_SHOWN(argv[3], SHOWN));
        return;
    }
    bool is_port = port > 0 && port <= UINT16_MAX;
    if (is_port) bus_port = port + BUS_PORT_DISTANCE;
    if (cluster->call->argc == 5 && !integer_parse(argv[4], &bus_port)) {
        reply_error(cluster->reply, "ERR Invalid bus port specified: %.*s",
                    BYTES_SHOWN(argv[4], SHOWN));
        return;
    }
    struct member_address address = {.bus_port = (uint16_t)bus_port};
    *(cluster->machine->settings.is_bus_secure ? &address.tls_port : &address.port) =
        (uint16_t)port;
    if (!is_port || bus_port <= 0 || bus_port > UINT16_MAX || !name_read_ip(address.text, argv[2]))
        reply_error(cluster->reply, "ERR Invalid node address specified: %.*s:%.*s",
                    BYTES_SHOWN(argv[2], SHOWN), BYTES_SHOWN(argv[3], SHOWN));
    else if (!members_meet(cluster->machine, &address, true))
        reply_error(cluster->reply, "ERR A cluster can have at most %d nodes", MEMBERS_MAX);
    else
        reply_ok(cluster->reply);
}

static void forget(struct cluster_call *cluster) {
    struct machine *machine = cluster->machine;
    struct bytes argument = cluster->call->argv[2];
    char id[ID_SIZE];
    /* The news may have come by gossip first. */
    if (name_read_id(id, argument) && members_is_banned(machine, id)) {
        reply_ok(cluster->reply);
        return;
    }
    struct member *member = cluster_require(cluster, argument);
    if (!member) return;
    if (member == machine->myself) {
        reply_error(cluster->reply, "ERR I tried hard but I can't forget myself...");
    } else if (member == machine->myself->master) {
        reply_error(cluster->reply, "ERR Can't forget my master!");
    } else {
        members_forget(machine, member, BAN_SECONDS);
        reply_ok(cluster->reply);
    }
}

static void replicate(struct cluster_call *cluster) {
    struct member *myself = cluster->machine->myself;
    struct member *master = cluster_require(cluster, cluster->call->argv[2]);
    if (!master) return;
    if (master == myself) {
        reply_error(cluster->reply, "ERR Can't replicate myself");
    } else if (!member_is_master(master)) {
        reply_error(cluster->reply, "ERR I can only replicate a master, not a replica.");
    } else if (!myself->master &&
               (myself->slot_count || node_count_keys(cluster->call, SLOT_COUNT))) {
        reply_error(cluster->reply,
                    "ERR To set a master the node must be empty and without assigned slots.");
    } else {
        members_follow(cluster->machine, master);
        reply_ok(cluster->reply);
    }
}

static void fail_over(struct cluster_call *cluster) {
    const struct call *call = cluster->call;
    const struct member *master = cluster->machine->myself->master;
    if (!has_at_most(cluster, 3)) return;
    enum handover_kind kind = HANDOVER_AGREED;
    if (call->argc == 3 && bytes_is(call->argv[2], "force")) kind = HANDOVER_FORCED;
    if (call->argc == 3 && bytes_is(call->argv[2], "takeover")) kind = HANDOVER_TAKEOVER;
    if (call->argc == 3 && kind == HANDOVER_AGREED) {
        reply_syntax_error(cluster->reply);
    } else if (!master) {
        reply_error(cluster->reply, "ERR You should send CLUSTER FAILOVER to a replica");
    } else if (kind == HANDOVER_AGREED &&
               (master->flags & FLAG_FAILED || !member_is_linked(master))) {
        reply_error(cluster->reply,
                    "ERR Master is down or failed, please use CLUSTER FAILOVER FORCE");
    } else {
        election_begin_handover(cluster->machine, kind);
        reply_ok(cluster->reply);
    }
}

static void reset(struct cluster_call *cluster) {
    const struct call *call = cluster->call;
    bool is_replica = cluster->machine->myself->master;
    if (!has_at_most(cluster, 3)) return;
    bool is_hard = call->argc == 3 && bytes_is(call->argv[2], "hard");
    if (call->argc == 3 && !is_hard && !bytes_is(call->argv[2], "soft")) {
        reply_syntax_error(cluster->reply);
    } else if (!is_replica && node_count_keys(call, SLOT_COUNT)) {
        reply_error(cluster->reply,
                    "ERR CLUSTER RESET can't be called with master nodes containing keys");
    } else {
        members_reset(cluster->machine, is_hard);
        cluster->drops_keys = is_replica;
        reply_ok(cluster->reply);
    }
}

static void bump_epoch(struct cluster_call *cluster) {
    bool is_bumped = members_bump_epoch(cluster->machine);
    struct buffer text = {0};
    buffer_format(&text, "%s %" PRIu64, is_bumped ? "BUMPED" : "STILL",
                  cluster->machine->myself->config_epoch);
    reply_status(cluster->reply, text.data);
    buffer_free(&text);
}

static void set_epoch(struct cluster_call *cluster) {
    struct machine *machine = cluster->machine;
    int64_t epoch;
    if (!call_integer(cluster->call, cluster->call->argv[2], &epoch)) return;
    if (epoch < 0) {
        reply_error(cluster->reply, "ERR Invalid config epoch specified: %" PRId64, epoch);
    } else if (machine->member_count > 1) {
        reply_error(cluster->reply, "ERR The user can assign a config epoch only when the node "
                                    "does not know any other node.");
    } else if (machine->myself->config_epoch) {
        reply_error(cluster->reply, "ERR Node config epoch is already non-zero");
    } else {
        machine->myself->config_epoch = (uint64_t)epoch;
        if (machine->current_epoch < (uint64_t)epoch) machine->current_epoch = (uint64_t)epoch;
        machine_record(machine);
        reply_ok(cluster->reply);
    }
}

static void save(struct cluster_call *cluster) {
    machine_record(cluster->machine);
    reply_ok(cluster->reply);
}

/* Runs a subcommand with the bus locked. If it changes anything, its reply waits for the disk. */
static void run(struct call *call, void (*subcommand)(struct cluster_call *cluster)) {
    if (!node_expect_cluster(call)) return;
    struct node *node = call->command->context;
    node_catch_up(node, call);
    struct bus *bus = node_bus(node);
    struct cluster_call cluster = {call, call->reply, .is_secure = node_client_is_secure(call)};
    struct machine *machine = cluster.machine = bus_lock(bus);
    /* Nobody may be told of a master that does not yet take writes. */
    if (machine_is_being_promoted(machine)) (void)bus_await_save(bus);
    uint64_t version = machine->version;
    size_t mark = reply_mark(call->reply);
    subcommand(&cluster);
    bool has_changed = machine->version != version;
    int failure = has_changed ? bus_await_save(bus) : 0;
    bus_unlock(bus);
    (has_changed ? node_take_view : node_catch_up)(node, call);
    if (cluster.drops_keys) node_flush(node, call);
    if (!failure) return;
    reply_rewind(call->reply, mark);
    reply_error(call->reply, "ERR error saving the cluster node config: %s", strerror(failure));
}

#define HANDLER(name, subcommand)                   \
    static void name##_command(struct call *call) { \
        run(call, subcommand);                      \
    }

HANDLER(addslots, cluster_add_slots)
HANDLER(addslotsrange, cluster_add_ranges)
HANDLER(bumpepoch, bump_epoch)
HANDLER(count_failure_reports, cluster_tell_reports)
HANDLER(delslots, cluster_delete_slots)
HANDLER(delslotsrange, cluster_delete_ranges)
HANDLER(failover, fail_over)
HANDLER(flushslots, cluster_flush_slots)
HANDLER(forget, forget)
HANDLER(info, cluster_tell_info)
HANDLER(links, cluster_tell_links)
HANDLER(meet, meet)
HANDLER(myid, cluster_tell_id)
HANDLER(myshardid, cluster_tell_shard_id)
HANDLER(nodes, cluster_tell_nodes)
HANDLER(replicas, cluster_tell_replicas)
HANDLER(replicate, replicate)
HANDLER(reset, reset)
HANDLER(saveconfig, save)
HANDLER(set_config_epoch, set_epoch)
HANDLER(setslot, cluster_set_slot)
HANDLER(shards, cluster_tell_shards)
HANDLER(slots, cluster_tell_slots)

enum {
    /* Redis refuses these while it loads, but loads a small snapshot without looking up. Tools
     * that have just made a replica do not expect to be refused. */
    TELLS = COMMAND_STALE | COMMAND_LOADING,
    TELLS_ADMIN = COMMAND_ADMIN | COMMAND_STALE,
    CHANGES = COMMAND_ADMIN | COMMAND_STALE | COMMAND_NO_ASYNC_LOADING,
};

#define ROW(name, handler, arity, flags, syntax, summary, since)                         \
    {                                                                                    \
        "cluster|" name, handler##_command, arity, flags, {{0}}, syntax, summary, since, \
            .scope = SCOPE_SERVER                                                        \
    }

/* clang-format off */
static const struct command rows[] = {
    ROW("addslots", addslots, -3, CHANGES, "slot [slot ...]",
        "Gives this node slots that nobody serves.", "3.0.0"),
    ROW("addslotsrange", addslotsrange, -4, CHANGES, "first last [first last ...]",
        "Gives this node ranges of slots that nobody serves.", "7.0.0"),
    ROW("bumpepoch", bumpepoch, 2, CHANGES, "",
        "Gives this node the highest epoch, without a vote.", "3.0.0"),
    ROW("count-failure-reports", count_failure_reports, 3, TELLS_ADMIN, "node-id",
        "Counts the masters that have lately failed to reach a node.", "3.0.0"),
    ROW("delslots", delslots, -3, CHANGES, "slot [slot ...]",
        "Makes this node forget who serves some slots.", "3.0.0"),
    ROW("delslotsrange", delslotsrange, -4, CHANGES, "first last [first last ...]",
        "Makes this node forget who serves ranges of slots.", "7.0.0"),
    ROW("failover", failover, -2, CHANGES, "[FORCE|TAKEOVER]",
        "Makes this replica take its master's place.", "3.0.0"),
    ROW("flushslots", flushslots, 2, CHANGES, "",
        "Gives up all the slots of this empty node.", "3.0.0"),
    ROW("forget", forget, 3, CHANGES, "node-id",
        "Removes a node, and ignores gossip about it for a minute.", "3.0.0"),
    ROW("info", info, 2, TELLS, "",
        "Gives the cluster's state and the bus's counters.", "3.0.0"),
    ROW("links", links, 2, TELLS, "",
        "Lists the connections to and from other nodes.", "7.0.0"),
    ROW("meet", meet, -4, CHANGES, "ip port [bus-port]",
        "Joins this node and another into one cluster.", "3.0.0"),
    ROW("myid", myid, 2, TELLS, "",
        "Gives this node's ID.", "3.0.0"),
    ROW("myshardid", myshardid, 2, TELLS, "",
        "Gives the ID that this node shares with its master or replicas.", "7.2.0"),
    ROW("nodes", nodes, 2, TELLS, "",
        "Describes every known node, one to a line.", "3.0.0"),
    ROW("replicas", replicas, 3, TELLS_ADMIN, "node-id",
        "Describes the replicas of a master.", "5.0.0"),
    ROW("replicate", replicate, 3, CHANGES, "node-id",
        "Makes this node a replica of a master.", "3.0.0"),
    ROW("reset", reset, -2, TELLS_ADMIN | COMMAND_NOSCRIPT, "[HARD|SOFT]",
        "Leaves the cluster; with HARD, under a new ID.", "3.0.0"),
    ROW("saveconfig", saveconfig, 2, CHANGES, "",
        "Writes the cluster's file now.", "3.0.0"),
    ROW("set-config-epoch", set_config_epoch, 3, CHANGES, "epoch",
        "Sets the epoch of a new node.", "3.0.0"),
    ROW("setslot", setslot, -4, CHANGES,
        "slot <IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE>",
        "Begins, ends or calls off the move of a slot.", "3.0.0"),
    ROW("shards", shards, 2, TELLS, "",
        "Lists each master with its slots and replicas.", "7.0.0"),
    ROW("slaves", replicas, 3, TELLS_ADMIN, "node-id",
        "The older name of CLUSTER REPLICAS.", "3.0.0"),
    ROW("slots", slots, 2, TELLS, "",
        "Lists each range of slots with the nodes that serve it.", "3.0.0"),
};
/* clang-format on */

COMMAND_FAMILY(cluster_commands, "cluster", 0, rows);
