/* The commands that set, read and remove a key's deadline. */
#include "core/commands/expire.h"

#include "core/base/integer.h"
#include "core/commands/families.h"

static bool is_in_seconds(enum expire_unit unit) {
    return unit == EXPIRE_EX || unit == EXPIRE_EXAT;
}

static bool is_relative(enum expire_unit unit) {
    return unit == EXPIRE_EX || unit == EXPIRE_PX;
}

static int64_t origin_of(const struct call *call, enum expire_unit unit) {
    return is_relative(unit) ? call->now : 0;
}

/* How much `expire-jitter` takes off a time to live. RESTORE-ASKING only moves a key that has had
 * its turn, and a source's times are already chosen. */
static int64_t jitter(struct call *call, int64_t milliseconds) {
    if (milliseconds <= 1 || call->is_from_source || call->command->flags & COMMAND_ASKING)
        return 0;
    int64_t most = (int64_t)((__int128_t)milliseconds * call->config->expire_jitter / 100);
    return (int64_t)random_below(call->random, (uint64_t)(most < milliseconds ? most + 1 : most));
}

bool expire_read(struct call *call, struct bytes text, enum expire_unit unit, bool must_be_positive,
                 int64_t *deadline) {
    int64_t time;
    if (!call_integer(call, text, &time)) return false;
    if ((must_be_positive && time <= 0) ||
        __builtin_mul_overflow(time, is_in_seconds(unit) ? 1000 : 1, &time) ||
        __builtin_add_overflow(time, origin_of(call, unit), deadline)) {
        reply_error(call->reply, "ERR invalid expire time in '%s' command", call->command->name);
        return false;
    }
    if (UNLIKELY(call->config->expire_jitter) && is_relative(unit)) *deadline -= jitter(call, time);
    return true;
}

void expire_apply(struct key *key, int64_t deadline) {
    struct call *call = key->call;
    if (expire_is_due(call, deadline)) {
        key_delete_and_report(key);
        CALL_EFFECT(call, BYTES("DEL"), key->name);
        return;
    }
    if (deadline < 0) deadline = 0;
    key_set_deadline(key, deadline);
    key_changed(key, EVENT_GENERIC, "expire");
    if (call_wants_effects(call))
        CALL_EFFECT(call, BYTES("PEXPIREAT"), key->name, INTEGER_TEXT(deadline));
}

bool expire_cancel(struct key *key) {
    if (key_deadline(key) == ENTRY_NO_DEADLINE) return false;
    key_set_deadline(key, ENTRY_NO_DEADLINE);
    key_changed(key, EVENT_GENERIC, "persist");
    CALL_EFFECT(key->call, BYTES("PERSIST"), key->name);
    return true;
}

struct conditions {
    bool if_none, if_any, if_later, if_earlier;
};

static bool read_conditions(struct call *call, struct conditions *conditions) {
    for (size_t i = 3; i < call->argc; i++) {
        struct bytes word = call->argv[i];
        if (bytes_is(word, "nx")) {
            conditions->if_none = true;
        } else if (bytes_is(word, "xx")) {
            conditions->if_any = true;
        } else if (bytes_is(word, "gt")) {
            conditions->if_later = true;
        } else if (bytes_is(word, "lt")) {
            conditions->if_earlier = true;
        } else {
            reply_error(call->reply, "ERR Unsupported option %.*s", BYTES_SHOWN(word, 1024));
            return false;
        }
    }
    if (conditions->if_none &&
        (conditions->if_any || conditions->if_later || conditions->if_earlier)) {
        reply_error(call->reply,
                    "ERR NX and XX, GT or LT options at the same time are not compatible");
        return false;
    }
    if (conditions->if_later && conditions->if_earlier) {
        reply_error(call->reply, "ERR GT and LT options at the same time are not compatible");
        return false;
    }
    return true;
}

/* Having no deadline counts as later than any. */
static bool conditions_hold(struct conditions conditions, int64_t old, int64_t deadline) {
    if (old == ENTRY_NO_DEADLINE) return !conditions.if_any && !conditions.if_later;
    return !conditions.if_none && (!conditions.if_later || deadline > old) &&
           (!conditions.if_earlier || deadline < old);
}

static void set_deadline(struct call *call, enum expire_unit unit) {
    struct conditions conditions = {0};
    int64_t deadline;
    if (!read_conditions(call, &conditions) ||
        !expire_read(call, call->argv[2], unit, false, &deadline))
        return;
    struct key key;
    key_open(&key, call, call->argv[1], KEY_FOR_REPLACEMENT);
    bool applies = key.entry && conditions_hold(conditions, key_deadline(&key), deadline);
    if (applies) expire_apply(&key, deadline);
    reply_integer(call->reply, applies);
}

static void expire_command(struct call *call) {
    set_deadline(call, EXPIRE_EX);
}

static void pexpire_command(struct call *call) {
    set_deadline(call, EXPIRE_PX);
}

static void expireat_command(struct call *call) {
    set_deadline(call, EXPIRE_EXAT);
}

static void pexpireat_command(struct call *call) {
    set_deadline(call, EXPIRE_PXAT);
}

static void reply_deadline(struct call *call, enum expire_unit unit) {
    struct key key;
    key_open(&key, call, call->argv[1], KEY_FOR_INSPECTION);
    if (key_deadline(&key) == ENTRY_NO_DEADLINE) {
        reply_integer(call->reply, key.entry ? -1 : -2);
        return;
    }
    int64_t time = key_deadline(&key) - origin_of(call, unit);
    reply_integer(call->reply, is_in_seconds(unit) ? time / 1000 + (time % 1000 >= 500) : time);
}

static void ttl_command(struct call *call) {
    reply_deadline(call, EXPIRE_EX);
}

static void pttl_command(struct call *call) {
    reply_deadline(call, EXPIRE_PX);
}

static void expiretime_command(struct call *call) {
    reply_deadline(call, EXPIRE_EXAT);
}

static void pexpiretime_command(struct call *call) {
    reply_deadline(call, EXPIRE_PXAT);
}

static void persist_command(struct call *call) {
    struct key key;
    key_open(&key, call, call->argv[1], KEY_FOR_REPLACEMENT);
    reply_integer(call->reply, expire_cancel(&key));
}

/* clang-format off */
static const struct command rows[] = {
    {"expire", expire_command, -3, COMMAND_WRITE | COMMAND_FAST, {KEY_AT(1, KEY_RW | KEY_UPDATE)},
     "key seconds [NX|XX|GT|LT]", "Makes a key expire after some seconds.", "1.0.0"},
    {"pexpire", pexpire_command, -3, COMMAND_WRITE | COMMAND_FAST, {KEY_AT(1, KEY_RW | KEY_UPDATE)},
     "key milliseconds [NX|XX|GT|LT]", "Makes a key expire after some milliseconds.", "2.6.0"},
    {"expireat", expireat_command, -3, COMMAND_WRITE | COMMAND_FAST,
     {KEY_AT(1, KEY_RW | KEY_UPDATE)}, "key unix-time-seconds [NX|XX|GT|LT]",
     "Makes a key expire at a Unix time in seconds.", "1.2.0"},
    {"pexpireat", pexpireat_command, -3, COMMAND_WRITE | COMMAND_FAST,
     {KEY_AT(1, KEY_RW | KEY_UPDATE)}, "key unix-time-milliseconds [NX|XX|GT|LT]",
     "Makes a key expire at a Unix time in milliseconds.", "2.6.0"},
    {"ttl", ttl_command, 2, COMMAND_READONLY | COMMAND_FAST, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key", "Tells how many seconds a key has left.", "1.0.0"},
    {"pttl", pttl_command, 2, COMMAND_READONLY | COMMAND_FAST, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key", "Tells how many milliseconds a key has left.", "2.6.0"},
    {"expiretime", expiretime_command, 2, COMMAND_READONLY | COMMAND_FAST,
     {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key", "Tells when a key expires, in Unix seconds.", "7.0.0"},
    {"pexpiretime", pexpiretime_command, 2, COMMAND_READONLY | COMMAND_FAST,
     {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key", "Tells when a key expires, in Unix milliseconds.", "7.0.0"},
    {"persist", persist_command, 2, COMMAND_WRITE | COMMAND_FAST, {KEY_AT(1, KEY_RW | KEY_UPDATE)},
     "key", "Stops a key from expiring.", "2.2.0"},
};
/* clang-format on */

COMMAND_FAMILY(expire_commands, "generic", CATEGORY_KEYSPACE, rows);
