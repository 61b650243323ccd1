#include "core/commands/tips.h"

#define REQUEST(policy) "request_policy:" #policy
#define RESPONSE(policy) "response_policy:" #policy

struct policy {
    const char *request, *response; /* either may be NULL */
    const char *commands;
};

/* These are agreements with clients, and nothing in a row implies them. To a client a "shard" is a
 * master, and "all_nodes" adds the replicas. */
static const struct policy policies[] = {
    {REQUEST(all_nodes), RESPONSE(all_succeeded),
     "acl|deluser acl|save acl|setuser client|setinfo client|setname config|resetstat "
     "config|rewrite config|set script|flush script|load slowlog|reset"},
    {REQUEST(all_nodes), RESPONSE(agg_sum), "latency|reset slowlog|len"},
    {REQUEST(all_nodes), RESPONSE(special),
     "latency|doctor latency|graph latency|histogram latency|history latency|latest"},
    {REQUEST(all_nodes), NULL, "slowlog|get"},
    {REQUEST(all_shards), RESPONSE(all_succeeded),
     "function|delete function|flush function|load function|restore memory|purge ping"},
    {REQUEST(all_shards), RESPONSE(one_succeeded), "function|kill script|kill"},
    {REQUEST(all_shards), RESPONSE(agg_logical_and), "script|exists"},
    {REQUEST(all_shards), RESPONSE(agg_min), "wait waitaof"},
    {REQUEST(all_shards), RESPONSE(special),
     "function|stats info memory|doctor memory|malloc-stats memory|stats randomkey"},
    {REQUEST(special), RESPONSE(special), "scan"},
    /* They run on each of our shards, but only one node has the slot. */
    {NULL, NULL, "cluster|countkeysinslot cluster|getkeysinslot"},
};

/* Their replies depend on more than the data and the arguments. */
static const char varying[] =
    "client|info client|list cluster|bumpepoch cluster|count-failure-reports cluster|getkeysinslot "
    "cluster|info cluster|links cluster|myshardid cluster|nodes cluster|replicas cluster|shards "
    "cluster|slaves cluster|slots dump function|stats hotkeys hrandfield hscan info lastsave "
    "latency|doctor latency|graph latency|histogram latency|history latency|latest memory|doctor "
    "memory|malloc-stats memory|stats migrate object|encoding object|freq object|idletime "
    "object|refcount pttl randomkey scan slowlog|get slowlog|len spop srandmember sscan time ttl "
    "xadd xautoclaim xclaim xinfo|consumers xpending xtrim zrandmember zscan";

/* Only the order of their replies' elements does. */
static const char unordered[] =
    "command command|docs command|info command|list function|list hgetall hkeys hvals keys "
    "module|list sdiff sinter smembers sunion";

static bool is_among(const struct command *command, const char *names) {
    for (size_t length; (length = strcspn(names, " ")); names += length + (names[length] == ' '))
        if (bytes_equal((struct bytes){names, length}, bytes_of(command->name))) return true;
    return false;
}

static struct policy policy_of(const struct command *command) {
    for (size_t i = 0; i < COUNT_OF(policies); i++)
        if (is_among(command, policies[i].commands)) return policies[i];
    if (command->join == JOIN_NONE) return (struct policy){0};
    /* A client can split a command among nodes just as we split it among shards. */
    static const char *const responses[] = {[JOIN_SAME] = RESPONSE(all_succeeded),
                                            [JOIN_SUM] = RESPONSE(agg_sum),
                                            [JOIN_ARRAYS] = NULL};
    return (struct policy){command->scope == SCOPE_KEYS ? REQUEST(multi_shard)
                                                        : REQUEST(all_shards),
                           responses[command->join]};
}

size_t tips_of(const struct command *command, const char *tips[TIPS_MAX]) {
    struct policy policy = policy_of(command);
    size_t count = 0;
    if (policy.request) tips[count++] = policy.request;
    if (policy.response) tips[count++] = policy.response;
    if (is_among(command, varying))
        tips[count++] = "nondeterministic_output";
    else if (is_among(command, unordered))
        tips[count++] = "nondeterministic_output_order";
    return count;
}
