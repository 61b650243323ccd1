/* The commands of cluster mode that need no word with the bus. */
#include "cluster/node.h"
#include "core/commands/client.h"
#include "shards/execute.h"

static void asking_command(struct call *call) {
    if (!node_expect_cluster(call)) return;
    call->client->asking_countdown = 2;
    reply_ok(call->reply);
}

static void choose_reads(struct call *call, bool reads_replicas) {
    if (!node_expect_cluster(call)) return;
    call->client->reads_replicas = reads_replicas;
    reply_ok(call->reply);
}

static void readonly_command(struct call *call) {
    choose_reads(call, true);
}

static void readwrite_command(struct call *call) {
    choose_reads(call, false);
}

static void keyslot_command(struct call *call) {
    if (node_expect_cluster(call)) reply_integer(call->reply, slot_of_key(call->argv[2]));
}

/* Empty for a part of the command that runs on another shard than the slot's. */
static const struct table *held_keys(const struct call *call, unsigned slot) {
    static const struct table none;
    const struct engine *engine = execution_of(call)->engine;
    const struct keyspace *owner = engine->keyspaces[engine->shard_of_slot[slot]];
    for (size_t i = 0; i < call->reach->held_count; i++)
        if (call->reach->held[i] == owner) return keyspace_slot(owner, slot);
    return &none;
}

static void countkeysinslot_command(struct call *call) {
    int64_t slot;
    if (!node_expect_cluster(call) || !call_integer(call, call->argv[2], &slot)) return;
    if (slot < 0 || slot >= SLOT_COUNT)
        reply_error(call->reply, "ERR Invalid slot");
    else
        reply_integer(call->reply, (int64_t)held_keys(call, (unsigned)slot)->count);
}

static void getkeysinslot_command(struct call *call) {
    int64_t slot, most;
    if (!node_expect_cluster(call) || !call_integer(call, call->argv[2], &slot) ||
        !call_integer(call, call->argv[3], &most))
        return;
    if (slot < 0 || slot >= SLOT_COUNT || most < 0) {
        reply_error(call->reply, "ERR Invalid slot or number of keys");
        return;
    }
    struct table_iterator keys = {.table = held_keys(call, (unsigned)slot)};
    size_t count = keys.table->count < (size_t)most ? keys.table->count : (size_t)most;
    reply_array(call->reply, count);
    for (; count > 0; count--) reply_bulk(call->reply, entry_key(table_next(&keys)));
}

enum { ANY_TIME = COMMAND_LOADING | COMMAND_STALE };

/* clang-format off */
static const struct command rows[] = {
    {"asking", asking_command, 1, COMMAND_FAST, {{0}}, "",
     "Lets the next command use a slot that this node is importing.", "3.0.0",
     .categories = CATEGORY_CONNECTION, .scope = SCOPE_CLIENT},
    {"readonly", readonly_command, 1, ANY_TIME | COMMAND_FAST, {{0}}, "",
     "Lets this connection read from a cluster's replica.", "3.0.0",
     .categories = CATEGORY_CONNECTION, .scope = SCOPE_CLIENT},
    {"readwrite", readwrite_command, 1, ANY_TIME | COMMAND_FAST, {{0}}, "",
     "Undoes READONLY.", "3.0.0", .categories = CATEGORY_CONNECTION, .scope = SCOPE_CLIENT},
    {"cluster", NULL, -2, 0, {{0}}, "", "Inspects and manages a cluster.", "3.0.0"},
    {"cluster|help", NULL, 2, ANY_TIME, {{0}}, "", "Lists these subcommands.", "5.0.0"},
    {"cluster|keyslot", keyslot_command, 3, COMMAND_STALE, {{0}}, "key",
     "Gives the hash slot of a key.", "3.0.0", .scope = SCOPE_KEYS},
    {"cluster|countkeysinslot", countkeysinslot_command, 3, COMMAND_STALE, {{0}}, "slot",
     "Counts this node's keys in a slot.", "3.0.0", .scope = SCOPE_EACH_SHARD, .join = JOIN_SUM},
    {"cluster|getkeysinslot", getkeysinslot_command, 4, COMMAND_STALE, {{0}}, "slot count",
     "Lists some of this node's keys in a slot.", "3.0.0",
     .scope = SCOPE_EACH_SHARD, .join = JOIN_ARRAYS},
};
/* clang-format on */

COMMAND_FAMILY(slot_commands, "cluster", 0, rows);
