#include "persist/dump_commands.h"

#include "core/base/integer.h"
#include "core/commands/effects.h"
#include "core/commands/expire.h"
#include "core/keyspace/access.h"
#include "persist/rdb/build.h"
#include "persist/rdb/payload.h"
#include "persist/rdb/write.h"

static void dump(struct call *call) {
    struct key key;
    key_open(&key, call, call->argv[1], KEY_FOR_READ);
    if (!key.entry) {
        reply_null(call->reply);
        return;
    }
    struct buffer payload = {0};
    rdb_write_value(&payload, key.entry, call->config);
    rdb_payload_seal(&payload);
    reply_bulk(call->reply, buffer_bytes(&payload));
    buffer_free(&payload);
}

struct restoring {
    bool replaces, is_absolute;
    int64_t idle_seconds, frequency, deadline;
    struct rdb_value value;
};

static bool refuse(struct call *call, const char *error) {
    reply_error(call->reply, "%s", error);
    return false;
}

static bool read_options(struct call *call, struct restoring *request) {
    for (size_t i = 4; i < call->argc; i++) {
        struct bytes word = call->argv[i];
        bool has_value = i + 1 < call->argc;
        if (bytes_is(word, "replace")) {
            request->replaces = true;
        } else if (bytes_is(word, "absttl")) {
            request->is_absolute = true;
        } else if (bytes_is(word, "idletime") && has_value && request->frequency == RDB_ABSENT) {
            if (!call_integer(call, call->argv[++i], &request->idle_seconds)) return false;
            if (request->idle_seconds < 0)
                return refuse(call, "ERR Invalid IDLETIME value, must be >= 0");
        } else if (bytes_is(word, "freq") && has_value && request->idle_seconds == RDB_ABSENT) {
            if (!call_integer(call, call->argv[++i], &request->frequency)) return false;
            if (request->frequency < 0 || request->frequency > UINT8_MAX)
                return refuse(call, "ERR Invalid FREQ value, must be >= 0 and <= 255");
        } else {
            return refuse(call, "ERR syntax error");
        }
    }
    return true;
}

static bool read_deadline(struct call *call, struct restoring *request) {
    int64_t time;
    if (!call_integer(call, call->argv[2], &time)) return false;
    if (time < 0) return refuse(call, "ERR Invalid TTL value, must be >= 0");
    return time == 0 ||
           expire_read(call, call->argv[2], request->is_absolute ? EXPIRE_PXAT : EXPIRE_PX, true,
                       &request->deadline);
}

static bool read_payload(struct call *call, struct restoring *request) {
    struct bytes body;
    if (!rdb_payload_open(call->argv[3], &body))
        return refuse(call, "ERR DUMP payload version or checksum are wrong");
    if (body.length == 0) return refuse(call, "ERR Bad data format");
    request->value = (struct rdb_value){(uint8_t)body.data[0], {body.data + 1, body.length - 1}};
    return true;
}

static void store(struct key *key, const struct restoring *request) {
    struct call *call = key->call;
    bool is_due = request->deadline != ENTRY_NO_DEADLINE && expire_is_due(call, request->deadline);
    bool replaces = key->entry;
    struct rdb_builder builder = {0};
    enum rdb_outcome outcome = is_due ? rdb_check(&builder, call->config, request->value)
                                      : rdb_build(&builder, key, request->value, request->deadline);
    if (outcome == RDB_UNSUPPORTED) {
        reply_error(call->reply,
                    "ERR Bad data format: the value for '%.*s' is %s, which Shoal does not support",
                    BYTES_SHOWN(key->name, 128), builder.error.data);
    } else if (outcome != RDB_BUILT) {
        refuse(call, "ERR Bad data format");
    } else if (is_due) {
        if (key->entry) {
            key_delete_and_report(key);
            CALL_EFFECT(call, BYTES("DEL"), key->name);
        }
        reply_ok(call->reply);
    } else {
        key->entry->access = access_initial(key->keyspace, call->now);
        rdb_set_access(key, request->idle_seconds, request->frequency);
        if (replaces) key_report_new(key);
        key_changed(key, EVENT_GENERIC, "restore");
        if (request->deadline != ENTRY_NO_DEADLINE) {
            struct bytes head[] = {BYTES("RESTORE"), key->name, INTEGER_TEXT(request->deadline),
                                   call->argv[3], BYTES("ABSTTL")};
            effects_join(call, head, COUNT_OF(head), call->argv + 4, call->argc - 4);
        }
        reply_ok(call->reply);
    }
    rdb_builder_free(&builder);
}

static void restore(struct call *call) {
    struct restoring request = {
        .idle_seconds = RDB_ABSENT, .frequency = RDB_ABSENT, .deadline = ENTRY_NO_DEADLINE};
    if (!read_options(call, &request)) return;
    struct key key;
    key_open(&key, call, call->argv[1], KEY_FOR_REPLACEMENT);
    if (key.entry && !request.replaces)
        refuse(call, "BUSYKEY Target key name already exists.");
    else if (read_deadline(call, &request) && read_payload(call, &request))
        store(&key, &request);
}

#define RESTORE_SYNTAX "key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]"

/* clang-format off */
static const struct command rows[] = {
    {"dump", dump, 2, COMMAND_READONLY, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key", "Gives a key's value in the form that RESTORE takes.", "2.6.0"},
    {"restore", restore, -4, COMMAND_WRITE | COMMAND_DENYOOM, {KEY_AT(1, KEY_OW | KEY_UPDATE)},
     RESTORE_SYNTAX, "Creates a key from what DUMP gave.", "2.6.0",
     .categories = CATEGORY_DANGEROUS},
    {"restore-asking", restore, -4, COMMAND_WRITE | COMMAND_DENYOOM | COMMAND_ASKING,
     {KEY_AT(1, KEY_OW | KEY_UPDATE)},
     RESTORE_SYNTAX, "Is RESTORE for a slot that a cluster node is still importing.", "3.0.0",
     .categories = CATEGORY_DANGEROUS, .group = "server"},
};
/* clang-format on */

COMMAND_FAMILY(dump_commands, "generic", CATEGORY_KEYSPACE, rows);
