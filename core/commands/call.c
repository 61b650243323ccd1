#include "core/commands/call.h"

#include <inttypes.h>
#include <math.h>

#include "core/base/integer.h"
#include "core/base/real.h"
#include "core/keyspace/effect.h"

bool call_integer(struct call *call, struct bytes text, int64_t *value) {
    if (LIKELY(integer_parse(text, value))) return true;
    reply_error(call->reply, "ERR value is not an integer or out of range");
    return false;
}

bool call_double(struct call *call, struct bytes text, double *value) {
    if (LIKELY(real_parse(text, value))) return true;
    reply_error(call->reply, "ERR value is not a valid float");
    return false;
}

bool call_integer_between(struct call *call, struct bytes text, int64_t least, int64_t most,
                          const char *error, int64_t *value) {
    if (integer_parse(text, value) && *value >= least && *value <= most) return true;
    if (error)
        reply_error(call->reply, "%s", error);
    else if (call_integer(call, text, value))
        reply_error(call->reply,
                    "ERR value is out of range, value must between %" PRId64 " and %" PRId64, least,
                    most);
    return false;
}

bool call_count(struct call *call, struct bytes text, int64_t *count) {
    return call_integer_between(call, text, 0, INT64_MAX,
                                "ERR value is out of range, must be positive", count);
}

void call_arity_error(struct call *call) {
    command_refuse_arity(call->command, call->reply);
}

void call_subcommand_error(struct call *call) {
    char parent[COMMAND_NAME_MAX];
    command_upper_name(call->command, parent);
    reply_error(call->reply,
                "ERR unknown subcommand or wrong number of arguments for '%.*s'. Try %s HELP.",
                BYTES_SHOWN(call->argv[1], 128), parent);
}

bool call_timeout(struct call *call, struct bytes text, int64_t *milliseconds) {
    if (!call_integer_between(call, text, INT64_MIN, INT64_MAX,
                              "ERR timeout is not an integer or out of range", milliseconds))
        return false;
    if (*milliseconds >= 0 && *milliseconds <= INT64_MAX - call->now) return true;
    reply_error(call->reply, "ERR timeout is %s", *milliseconds < 0 ? "negative" : "out of range");
    return false;
}

bool call_deadline(struct call *call, struct bytes text, int64_t *deadline) {
    long double seconds;
    if (!real_parse_long(text, &seconds)) {
        reply_error(call->reply, "ERR timeout is not a float or out of range");
        return false;
    }
    long double milliseconds = ceill(seconds * 1000);
    if (milliseconds < 0 || milliseconds > (long double)(INT64_MAX - call->now)) {
        reply_error(call->reply, "ERR timeout is %s",
                    milliseconds < 0 ? "negative" : "out of range");
        return false;
    }
    *deadline = milliseconds > 0 ? call->now + (int64_t)milliseconds : 0;
    return true;
}

static void add_effect(struct call *call, struct bytes name, const struct bytes *argv,
                       size_t argc) {
    struct effect effect = {call->journal->sequence, call->database, call->muted_effects};
    effect_append(call->journal->effects, &effect, name, argv + 1, argc - 1);
}

void call_effect(struct call *call, const struct bytes *words, size_t count) {
    call->has_effects = true;
    if (count && call_wants_effects(call)) add_effect(call, words[0], words, count);
}

void call_effect_as_sent(struct call *call, const struct bytes *argv, size_t argc) {
    const struct command *command = call->command;
    call->has_effects = true;
    if (!call_wants_effects(call)) return;
    size_t length = command->plain_length ? command->plain_length : strcspn(command->name, "|");
    add_effect(call, (struct bytes){command->name, length}, argv, argc);
}

bool call_refuses_in_cluster(struct call *call, const char *name) {
    if (call->config->cluster_enabled)
        reply_error(call->reply, "ERR %s is not allowed in cluster mode", name);
    return call->config->cluster_enabled;
}
