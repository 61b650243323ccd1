#include "shards/redirect.h"

#include <stdlib.h>

#include "core/commands/key.h"
#include "core/commands/transaction.h"
#include "shards/blocking.h"
#include "shards/pubsub.h"

enum verdict { SERVE, CROSS_SLOT, UNSERVED, DOWN, DOWN_BUT_READS, TRY_AGAIN, ASK, MOVED };

/* What is known of a request, or of all the commands of a transaction. */
struct plea {
    struct key_visitor visitor;
    const struct engine *engine;
    struct call *call; /* with which to look for keys; NULL if they cannot be seen */
    unsigned slot, job_flags;
    bool writes, is_for_channels, moves_keys;

    const struct bytes *argv, *first_key;
    bool has_several_keys, has_present_key, has_missing_key;
};

struct slot_finder {
    struct key_visitor visitor;
    const struct bytes *argv;
    unsigned slot;
};

static void add_slot(struct key_visitor *visitor, size_t index, unsigned use) {
    (void)use;
    struct slot_finder *finder = (struct slot_finder *)visitor;
    finder->slot = slot_join(finder->slot, slot_of_key(finder->argv[index]));
}

unsigned redirect_slot(unsigned slot, const struct command *command, const struct bytes *argv,
                       size_t argc) {
    struct slot_finder finder = {{add_slot}, argv, slot};
    command_visit_keys(command, argv, argc, &finder.visitor);
    command_visit_shard_channels(command, argv, argc, &finder.visitor);
    return finder.slot;
}

static void look_for_key(struct key_visitor *visitor, size_t index, unsigned use) {
    (void)use;
    struct plea *plea = (struct plea *)visitor;
    if (!plea->first_key) plea->first_key = &plea->argv[index];
    plea->has_several_keys |= !bytes_equal(*plea->first_key, plea->argv[index]);
    struct key key;
    key_open(&key, plea->call, plea->argv[index], KEY_FOR_SERVER);
    *(key.entry ? &plea->has_present_key : &plea->has_missing_key) = true;
}

static bool is_moving(const struct slot_map *map, unsigned slot) {
    return map->owner[slot] == map->myself ? map->migrating_to[slot] != SLOT_NOBODY
                                           : map->importing_from[slot] != SLOT_NOBODY;
}

static void add_command(struct plea *plea, const struct command *command, const struct bytes *argv,
                        size_t argc) {
    plea->writes |=
        command->flags & COMMAND_WRITE ||
        (command->needs && command->needs(plea->engine->scripts, argv, argc) & NEEDS_A_MASTER);
    plea->is_for_channels |= command_has_shard_channels(command);
    plea->moves_keys |= (command->traits & TRAIT_MOVES_KEYS) != 0;
    if (command->flags & COMMAND_ASKING) plea->job_flags |= JOB_ASKING;
    if (!plea->call || command->scope != SCOPE_KEYS || plea->slot >= SLOT_COUNT ||
        !is_moving(plea->engine->slot_map, plea->slot))
        return;
    plea->argv = argv;
    command_visit_keys(command, argv, argc, &plea->visitor);
}

static enum verdict judge_outage(const struct plea *plea) {
    const struct config *config = plea->engine->config;
    if (plea->engine->slot_map->is_up) return SERVE;
    if (plea->is_for_channels && !plea->writes)
        return config->cluster_allow_pubsubshard_when_down ? SERVE : DOWN;
    if (!config->cluster_allow_reads_when_down) return DOWN;
    return plea->writes ? DOWN_BUT_READS : SERVE;
}

static bool is_replicated_here(const struct slot_map *map, unsigned slot) {
    return map->my_master != SLOT_NOBODY && map->owner[slot] == map->my_master;
}

static enum verdict judge(const struct plea *plea) {
    const struct slot_map *map = plea->engine->slot_map;
    unsigned slot = plea->slot;
    if (slot >= SLOT_COUNT) return slot == SLOT_NONE ? SERVE : CROSS_SLOT;
    if (map->owner[slot] == SLOT_NOBODY) return UNSERVED;
    enum verdict outage = judge_outage(plea);
    if (outage != SERVE) return outage;
    if (is_moving(map, slot) && plea->moves_keys) return SERVE;
    if (map->owner[slot] == map->myself) {
        if (!plea->has_missing_key) return SERVE;
        return plea->has_present_key ? TRY_AGAIN : ASK;
    }
    if (is_moving(map, slot) && plea->job_flags & JOB_ASKING)
        return plea->has_several_keys && plea->has_missing_key ? TRY_AGAIN : SERVE;
    bool may_read = plea->job_flags & JOB_READS_REPLICAS || plea->is_for_channels;
    return may_read && !plea->writes && is_replicated_here(map, slot) ? SERVE : MOVED;
}

static bool refuse(const struct plea *plea, struct reply *reply) {
    static const char *const errors[] = {
        [CROSS_SLOT] = "CROSSSLOT Keys in request don't hash to the same slot",
        [UNSERVED] = "CLUSTERDOWN Hash slot not served",
        [DOWN] = "CLUSTERDOWN The cluster is down",
        [DOWN_BUT_READS] = "CLUSTERDOWN The cluster is down and only accepts read commands",
        [TRY_AGAIN] = "TRYAGAIN Multiple keys request during rehashing of slot",
    };
    enum verdict verdict = judge(plea);
    if (verdict == ASK || verdict == MOVED) {
        const struct slot_map *map = plea->engine->slot_map;
        const struct slot_node *node =
            &map->nodes[verdict == ASK ? map->migrating_to[plea->slot] : map->owner[plea->slot]];
        reply_error(reply, "%s %u %s:%u", verdict == ASK ? "ASK" : "MOVED", plea->slot,
                    node->endpoint, plea->job_flags & JOB_IS_SECURE ? node->tls_port : node->port);
    } else if (verdict != SERVE) {
        reply_error(reply, "%s", errors[verdict]);
    }
    return verdict != SERVE;
}

bool redirect_refuses(struct call *call, unsigned slot, unsigned job_flags) {
    if (job_flags & JOB_FROM_SOURCE) return false;
    struct plea plea = {{look_for_key}, execution_of(call)->engine, call, slot, job_flags};
    const struct transaction *transaction =
        call->command->traits & TRAIT_RUNS_QUEUE ? call->attachment : NULL;
    add_command(&plea, call->command, call->argv, call->argc);
    for (size_t i = 0; transaction && i < transaction_count(transaction); i++) {
        const struct queued_command *queued = &transaction_queue(transaction)[i];
        add_command(&plea, queued->command, queued->argv, queued->argc);
    }
    if (!refuse(&plea, call->reply)) return false;
    if (transaction && call->owns_client) transaction_unwatch(call->client);
    call->error = CALL_IS_REFUSED;
    return true;
}

bool redirect_refuses_to_queue(const struct engine *engine, const struct command *command,
                               const struct bytes *argv, size_t argc, unsigned job_flags,
                               struct reply *reply) {
    if (!engine->slot_map || job_flags & JOB_FROM_SOURCE) return false;
    struct plea plea = {.engine = engine,
                        .slot = redirect_slot(SLOT_NONE, command, argv, argc),
                        .job_flags = job_flags};
    add_command(&plea, command, argv, argc);
    return refuse(&plea, reply);
}

struct key_search {
    struct key_visitor visitor;
    const struct bytes *argv;
    struct bytes wanted;
    bool is_found;
};

static void compare_key(struct key_visitor *visitor, size_t index, unsigned use) {
    (void)use;
    struct key_search *search = (struct key_search *)visitor;
    search->is_found = search->is_found || bytes_equal(search->argv[index], search->wanted);
}

struct declaration_check {
    struct key_visitor visitor;
    const struct call *script;
    const struct bytes *argv;
    bool is_declared;
};

static void find_among_declared(struct key_visitor *visitor, size_t index, unsigned use) {
    (void)use;
    struct declaration_check *check = (struct declaration_check *)visitor;
    const struct call *script = check->script;
    struct key_search search = {{compare_key}, script->argv, check->argv[index]};
    command_visit_keys(script->command, script->argv, script->argc, &search.visitor);
    check->is_declared &= search.is_found;
}

static bool is_declared_by(const struct call *script, const struct command *command,
                           const struct bytes *argv, size_t argc) {
    struct declaration_check check = {{find_among_declared}, script, argv, true};
    command_visit_keys(command, argv, argc, &check.visitor);
    return check.is_declared;
}

const char *redirect_check_nested(struct call *call, const struct command *command,
                                  const struct bytes *argv, size_t argc, unsigned *only_slot) {
    const struct execution *execution = execution_of(call);
    if (call->is_from_source) return NULL;
    unsigned slot = redirect_slot(SLOT_NONE, command, argv, argc);
    /* A declared key that is missing was deleted by the script, which must not stop halfway. */
    bool looks = slot < SLOT_COUNT && is_moving(execution->engine->slot_map, slot) &&
                 !is_declared_by(call, command, argv, argc);
    struct plea plea = {
        {look_for_key}, execution->engine, looks ? call : NULL, slot, execution->job_flags};
    if (!redirect_is_settled(execution->engine, slot)) add_command(&plea, command, argv, argc);
    switch (judge(&plea)) {
    case SERVE:
        break;
    case DOWN:
        return "ERR Script attempted to execute a command while the cluster is down";
    case DOWN_BUT_READS:
        return "ERR Script attempted to execute a write command while the cluster is down and "
               "readonly";
    default:
        return "ERR Script attempted to access a non local key in a cluster node";
    }
    if (only_slot && (*only_slot = slot_join(*only_slot, slot)) == SLOT_MIXED)
        return "ERR Script attempted to access keys that do not hash to the same slot";
    return NULL;
}

static void redirect_waiter(struct execution *execution, struct waiter *waiter,
                            struct buffer *answer) {
    struct plea plea = {
        .engine = execution->engine, .slot = waiter->slot, .job_flags = waiter->job_flags};
    add_command(&plea, waiter->command, waiter->argv, waiter->argc);
    answer->length = 0;
    if (!refuse(&plea, &(struct reply){answer, 2})) return;
    blocking_answer(waiter, execution->journal, buffer_bytes(answer));
    meter_end_wait(&execution->meter, waiter, buffer_bytes(answer));
}

static void redirect_waiters(struct execution *execution) {
    struct engine *engine = execution->engine;
    struct buffer answer = {0};
    for (unsigned i = 0; i < engine->shard_count; i++) {
        FOR_EACH_LINK (member, &engine->origins[i].sessions) {
            struct waiter *waiter = LINK_OWNER(member, struct session, member)->waiter;
            if (waiter && waiter->places && waiter->key_count)
                redirect_waiter(execution, waiter, &answer);
        }
    }
    buffer_free(&answer);
}

static bool has_left(const void *map, struct bytes channel) {
    const struct slot_map *slots = map;
    unsigned slot = slot_of_key(channel);
    return slots->owner[slot] != slots->myself && !is_replicated_here(slots, slot) &&
           !is_moving(slots, slot);
}

void redirect_install(struct call *call, struct slot_map *map) {
    struct execution *execution = execution_of(call);
    struct engine *engine = execution->engine;
    free(engine->slot_map);
    engine->slot_map = map;
    for (unsigned slot = 0; slot < SLOT_COUNT; slot++)
        engine->is_slot_in_doubt[slot] =
            !map->is_up || map->owner[slot] != map->myself || is_moving(map, slot);
    engine->is_slot_in_doubt[SLOT_MIXED] = true;
    redirect_waiters(execution);
    pubsub_end_shard_channels(engine->hub, has_left, map);
}
