#include "cluster/node.h"

#include <pthread.h>
#include <stdlib.h>

#include "cluster/bus/letter.h"
#include "cluster/bus/slots.h"
#include "core/base/clock.h"
#include "core/commands/key.h"
#include "shards/pubsub.h"
#include "shards/redirect.h"

enum {
    PURGED_AT_ONCE = 500,            /* keys */
    PURGE_RETRY = 100,               /* milliseconds */
    INBOX_LIMIT = 256 * 1024 * 1024, /* bytes of messages that wait for the hub */
};

struct node_task {
    struct task task;
    struct node *node;
};

struct node {
    struct relay relay; /* first, so that it leads back here */
    struct engine *engine;
    struct bus *bus;
    struct replication *replication;
    struct node_task catching_up, fence, purge, delivery;

    /* The bus counts the views that it announces, and these are how many have taken effect. Until
     * they are equal, the progress of replication may be that of another role. */
    atomic_uint views_announced, views_taken;
    /* When the bus's thread is to post a purge that was put off, by clock_steady; or 0. */
    _Atomic int64_t purge_at;

    /* For SCOPE_SERVER. */
    uint64_t pause_number;
    uint8_t lost_slots[SLOTS_SIZE]; /* that may still have keys */

    pthread_mutex_t inbox_lock;
    struct buffer inbox; /* of letters */
    bool has_dropped_letters;
};

static struct node *node_of(struct task *task) {
    return ((struct node_task *)task)->node;
}

static const struct table *keys_in(const struct engine *engine, unsigned slot) {
    return keyspace_slot(engine->keyspaces[engine->shard_of_slot[slot]], slot);
}

size_t node_count_keys(const struct call *call, unsigned slot) {
    const struct engine *engine = execution_of(call)->engine;
    if (slot < SLOT_COUNT) return keys_in(engine, slot)->count;
    size_t count = 0;
    for (unsigned i = 0; i < engine->shard_count; i++)
        count += engine->keyspaces[i]->databases[0]->table.count;
    return count;
}

void node_flush(struct node *node, struct call *call) {
    for (unsigned i = 0; i < node->engine->shard_count; i++)
        keyspace_flush(node->engine->keyspaces[i], KEYSPACE_ALL_DATABASES);
    CALL_EFFECT(call, BYTES("FLUSHALL"));
}

bool node_expect_cluster(struct call *call) {
    if (!call->config->cluster_enabled)
        reply_error(call->reply, "ERR This instance has cluster support disabled");
    return call->config->cluster_enabled;
}

bool node_client_is_secure(const struct call *call) {
    return session_of(call->client)->job_flags & JOB_IS_SECURE;
}

struct bus *node_bus(const struct node *node) {
    return node->bus;
}

/* Deletes up to `most` of the slot's keys, and returns how many. They have not been deleted as far
 * as the cluster goes, so there is no notification. */
static size_t purge_slot(struct node *node, struct call *call, unsigned slot, size_t most) {
    struct call own = *call;
    own.is_from_source = true;
    struct buffer name = {0};
    size_t count = 0;
    for (; count < most && keys_in(node->engine, slot)->count; count++) {
        name.length = 0;
        buffer_append(&name, entry_key(table_random(keys_in(node->engine, slot), call->random)));
        struct key key;
        key_open(&key, &own, buffer_bytes(&name), KEY_FOR_REPLACEMENT);
        key_delete(&key);
        key_changed(&key, EVENT_GENERIC, NULL);
        CALL_EFFECT(call, BYTES("DEL"), key.name);
    }
    buffer_free(&name);
    if (count < most) slots_remove(node->lost_slots, slot);
    return count;
}

/* No client can reach these keys, so they go in slices. Returns how many went. */
static size_t purge_slice(struct node *node, struct call *call) {
    const struct gate *gate = &node->engine->gate;
    if (gate->errors[GATE_STOPPING][0] || gate->errors[GATE_LOADING][0]) return 0;
    size_t left = PURGED_AT_ONCE;
    FOR_EACH_SLOT (slot, node->lost_slots) {
        left -= purge_slot(node, call, slot, left);
        if (!left) break;
    }
    return PURGED_AT_ONCE - left;
}

/* In a pause the data must stay as it is, and a load may still bring more of these keys. */
static void purge_some(struct node *node, struct call *call) {
    const struct engine *engine = node->engine;
    if (slots_seek(node->lost_slots, 0, true) == SLOT_COUNT) return;
    if (call->now < engine->pause.writes_until || engine->gate.errors[GATE_LOADING][0])
        atomic_store(&node->purge_at, clock_steady() + PURGE_RETRY);
    else if (purge_slice(node, call) == PURGED_AT_ONCE)
        task_post(node->engine, &node->purge.task);
}

static void run_purge(struct task *task, struct call *call) {
    purge_some(node_of(task), call);
}

static void take_lost_slots(struct node *node, struct call *call, const struct bus_view *view) {
    const struct slot_map *map = view->map;
    for (size_t i = 0; i < sizeof node->lost_slots; i++)
        node->lost_slots[i] = view->master_id[0] ? 0 : node->lost_slots[i] | view->lost_slots[i];
    /* A slot that comes back must not bring old keys to light. */
    FOR_EACH_SLOT (slot, node->lost_slots)
        if (map->owner[slot] == map->myself || map->importing_from[slot] != SLOT_NOBODY)
            purge_slot(node, call, slot, SIZE_MAX);
    purge_some(node, call);
}

/* Writes that were admitted before the pause have earlier tickets than this. The keys of lost slots
 * go first, as the successor would not know that they must. */
static void run_fence(struct task *task, struct call *call) {
    struct node *node = node_of(task);
    if (!node->pause_number) return;
    if (purge_slice(node, call))
        task_post(node->engine, task);
    else
        bus_note_paused(node->bus, node->pause_number, replication_settle(node->replication, call));
}

/* Until its address is known, a master goes by its id. */
static struct master_address master_of(const struct bus_view *view) {
    struct master_address master = {.port = view->master_port};
    const char *host = view->master_port ? view->master_address : view->master_id;
    if (view->master_id[0]) memcpy(master.host, host, strnlen(host, sizeof master.host - 1));
    return master;
}

void node_take_view(struct node *node, struct call *call) {
    unsigned announced = atomic_load(&node->views_announced);
    struct bus_view view;
    if (bus_take_view(node->bus, &view)) {
        redirect_install(call, view.map);
        struct master_address master = master_of(&view);
        replication_set_master(node->replication, call, &master);
        if (view.pause_number != node->pause_number) {
            node->pause_number = view.pause_number;
            replication_pause(node->replication, view.pause_number != 0);
            task_post(node->engine, &node->fence.task);
        }
        take_lost_slots(node, call, &view);
    }
    atomic_store(&node->views_taken, announced);
}

void node_catch_up(struct node *node, struct call *call) {
    if (call->nesting == NOT_NESTED) node_take_view(node, call);
}

static void run_catch_up(struct task *task, struct call *call) {
    node_take_view(node_of(task), call);
}

static void note_new_view(void *context) {
    struct node *node = context;
    atomic_fetch_add(&node->views_announced, 1);
    task_post(node->engine, &node->catching_up.task);
}

static struct bus_progress tell_progress(void *context) {
    struct node *node = context;
    int64_t purge_at = atomic_load(&node->purge_at);
    if (purge_at && purge_at <= clock_steady()) {
        atomic_store(&node->purge_at, 0);
        task_post(node->engine, &node->purge.task);
    }
    bool is_behind = atomic_load(&node->views_taken) != atomic_load(&node->views_announced);
    struct replication_progress progress = replication_progress(node->replication);
    return (struct bus_progress){progress.offset, progress.silence,
                                 progress.is_replacing || is_behind};
}

static void publish(struct relay *relay, struct bytes channel, struct bytes message,
                    bool is_sharded) {
    bus_publish(((struct node *)relay)->bus, channel, message, is_sharded);
}

static void take_letter(void *context, struct bytes channel, struct bytes message,
                        bool is_sharded) {
    struct node *node = context;
    pthread_mutex_lock(&node->inbox_lock);
    if (node->inbox.length < INBOX_LIMIT)
        letter_append(&node->inbox, (struct letter){channel, message, is_sharded});
    else
        node->has_dropped_letters = true;
    pthread_mutex_unlock(&node->inbox_lock);
    task_post(node->engine, &node->delivery.task);
}

static void deliver_letters(struct task *task, struct call *call) {
    struct node *node = node_of(task);
    pthread_mutex_lock(&node->inbox_lock);
    struct buffer letters = node->inbox;
    bool has_dropped = node->has_dropped_letters;
    node->inbox = (struct buffer){0};
    node->has_dropped_letters = false;
    pthread_mutex_unlock(&node->inbox_lock);
    if (has_dropped)
        node->engine->host.log(LOG_LEVEL_WARNING,
                               "Messages from other nodes were dropped, as %d MB of them were "
                               "waiting for this busy server",
                               INBOX_LIMIT >> 20);
    for (size_t offset = 0; offset < letters.length;) {
        struct letter letter = letter_next(&letters, &offset);
        pubsub_deliver(hub_of(call), letter.channel, letter.message, letter.is_sharded);
    }
    buffer_free(&letters);
}

static void install_first_map(void *map, struct call *call) {
    redirect_install(call, map);
}

struct node *node_create(struct engine *engine, struct config *config, struct tls *tls) {
    struct node *node = memory_reallocate_uncounted(NULL, sizeof *node);
    *node = (struct node){
        .relay = {publish},
        .engine = engine,
        .catching_up = {{run_catch_up}, node},
        .fence = {{run_fence}, node},
        .purge = {{run_purge}, node},
        .delivery = {{deliver_letters, .needs_only_hub = true}, node},
        .inbox_lock = PTHREAD_MUTEX_INITIALIZER,
    };
    node->bus = bus_create(
        &(struct bus_host){node, note_new_view, tell_progress, take_letter, engine->host.log, tls},
        config);
    if (!node->bus) {
        free(node);
        return NULL;
    }
    struct bus_view view;
    CHECK(bus_take_view(node->bus, &view));
    config->replicaof = master_of(&view);
    engine->relay = &node->relay;
    task_run(engine, install_first_map, view.map);
    return node;
}

const char *node_check_config(const struct config *config, const struct config *previous,
                              bool changes_bind, struct buffer *error) {
    const char *name = config->tls_cluster ? "tls-port" : "port";
    int64_t port = config->tls_cluster ? config->tls_port : config->port;
    if (changes_bind) {
        buffer_format(error, "the cluster bus keeps its addresses until a restart");
        return "bind";
    }
    if (!port) {
        buffer_format(error, "a node of a cluster needs a %s", name);
        return config->tls_cluster == previous->tls_cluster ? name : "tls-cluster";
    }
    if (config->cluster_port || port == (config->tls_cluster ? previous->tls_port : previous->port))
        return NULL;
    buffer_format(error, "without cluster-port the cluster bus takes its port from this one, and "
                         "keeps it until a restart");
    return name;
}

void node_use_replication(struct node *node, struct replication *replication) {
    node->replication = replication;
}

static void claim_loaded_keys(void *context, struct call *call) {
    struct node *node = context;
    uint8_t slots[SLOTS_SIZE] = {0};
    for (unsigned slot = 0; slot < SLOT_COUNT; slot++)
        if (node_count_keys(call, slot) > 0) slots_add(slots, slot);
    bus_note_keys(node->bus, slots);
    node_catch_up(node, call);
}

void node_start(struct node *node) {
    task_run(node->engine, claim_loaded_keys, node);
    bus_start(node->bus);
}

void node_free(struct node *node) {
    bus_free(node->bus);
    buffer_free(&node->inbox);
    free(node);
}
