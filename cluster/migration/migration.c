#include "cluster/migration/migration.h"

#include <stdio.h>
#include <stdlib.h>

#include "core/base/integer.h"
#include "core/base/memory.h"
#include "core/commands/effects.h"
#include "core/commands/key.h"
#include "persist/rdb/payload.h"
#include "persist/rdb/write.h"
#include "shards/execute.h"

enum { HOST = 1, PORT, SINGLE_KEY, DATABASE, TIMEOUT, FIRST_OPTION };
enum { DEFAULT_TIMEOUT = 1000 };

/* How many arguments the option at this place takes. */
static size_t values_of(struct bytes option) {
    return bytes_is(option, "auth") ? 1 : bytes_is(option, "auth2") ? 2 : 0;
}

/* The place of KEYS, or `argc`. */
static size_t find_keyword(const struct bytes *argv, size_t argc) {
    size_t index = FIRST_OPTION;
    while (index < argc && !bytes_is(argv[index], "keys")) index += 1 + values_of(argv[index]);
    return index < argc ? index : argc;
}

bool migration_visit_keys(const struct bytes *argv, size_t argc, struct key_visitor *visitor) {
    enum { USE = KEY_RW | KEY_ACCESS | KEY_DELETE };
    size_t keyword = find_keyword(argv, argc);
    if (keyword == argc) visitor->visit(visitor, SINGLE_KEY, USE);
    for (size_t i = keyword + 1; i < argc && !argv[SINGLE_KEY].length; i++)
        visitor->visit(visitor, i, USE);
    return false;
}

bool migration_is_secret(const struct bytes *argv, size_t argc, size_t index) {
    return index > FIRST_OPTION && index < find_keyword(argv, argc) &&
           (values_of(argv[index - 1]) >= 1 ||
            (index > FIRST_OPTION + 1 && values_of(argv[index - 2]) == 2));
}

static void add_command(struct migration *migration, const struct bytes *words, size_t count) {
    struct reply writer = {&migration->commands, 2};
    reply_array(&writer, count);
    for (size_t i = 0; i < count; i++) reply_bulk(&writer, words[i]);
    migration->command_count++;
}

static bool read_options(struct migration *migration, struct call *call) {
    const struct bytes *argv = call->argv;
    size_t keyword = find_keyword(argv, call->argc), login = 0;
    for (size_t i = FIRST_OPTION; i < keyword; i += 1 + values_of(argv[i])) {
        if (bytes_is(argv[i], "copy")) {
            migration->copies = true;
        } else if (bytes_is(argv[i], "replace")) {
            migration->replaces = true;
        } else if (values_of(argv[i]) && i + values_of(argv[i]) < call->argc) {
            login = i;
        } else {
            reply_syntax_error(call->reply);
            return false;
        }
    }
    if (keyword < call->argc && argv[SINGLE_KEY].length) {
        reply_error(call->reply, "ERR When using MIGRATE KEYS option, the key argument must be "
                                 "set to the empty string");
        return false;
    }
    migration->first_key = keyword < call->argc ? keyword + 1 : SINGLE_KEY;
    migration->key_count = keyword < call->argc ? call->argc - keyword - 1 : 1;
    if (login) {
        size_t count = values_of(argv[login]);
        struct bytes words[] = {BYTES("AUTH"), argv[login + 1], argv[login + count]};
        add_command(migration, words, 1 + count);
    }
    return true;
}

/* A host or port that cannot be is left empty, and so fails to connect. */
static bool read_destination(struct migration *migration, struct call *call) {
    struct destination *destination = &migration->destination;
    int64_t timeout, database, port;
    if (!call_integer(call, call->argv[TIMEOUT], &timeout) ||
        !call_integer(call, call->argv[DATABASE], &database))
        return false;
    add_command(migration, (struct bytes[]){BYTES("SELECT"), call->argv[DATABASE]}, 2);
    destination->is_secure = call->config->tls_cluster;
    if (timeout <= 0) timeout = DEFAULT_TIMEOUT;
    destination->timeout = timeout < INT32_MAX ? (int)timeout : INT32_MAX;
    struct bytes host = call->argv[HOST];
    if (host.length < sizeof destination->host && !memchr(host.data, '\0', host.length) &&
        integer_parse(call->argv[PORT], &port) && port > 0 && port <= UINT16_MAX) {
        memcpy(destination->host, host.data, host.length);
        (void)snprintf(destination->port, sizeof destination->port, "%u", (uint16_t)port);
    }
    (void)snprintf(destination->source_address, sizeof destination->source_address, "%s",
                   call->config->bind_source_addr);
    return true;
}

static bool has_any_key(const struct migration *migration, struct call *call) {
    for (size_t i = 0; i < migration->key_count; i++) {
        struct key key;
        key_open(&key, call, call->argv[migration->first_key + i], KEY_FOR_SERVER);
        if (key.entry) return true;
    }
    reply_status(call->reply, "NOKEY");
    return false;
}

struct migration *migration_create(struct call *call) {
    struct migration *migration = memory_reallocate_uncounted(NULL, sizeof *migration);
    *migration = (struct migration){.database = call->database};
    link_init(&migration->link);
    if (!read_options(migration, call) || !read_destination(migration, call) ||
        !has_any_key(migration, call)) {
        migration_free(migration);
        return NULL;
    }
    migration->argv =
        arguments_copy(memory_reallocate_uncounted(NULL, arguments_size(call->argv, call->argc)),
                       call->argv, call->argc);
    return migration;
}

void migration_free(struct migration *migration) {
    courier_dismiss(migration->courier);
    buffer_free(&migration->commands);
    buffer_free(&migration->sent);
    buffer_free(&migration->replies);
    buffer_free(&migration->outcome);
    free(migration->argv);
    free(migration);
}

static const char *next_reply(const struct migration *migration, const char *reply) {
    reply = reply ? reply + strlen(reply) + 1 : migration->replies.data;
    return reply && reply < migration->replies.data + migration->replies.length ? reply : NULL;
}

/* Writes the outcome, and returns true, if the last exchange went wrong in any way. */
static bool note_trouble(struct migration *migration) {
    static const char *const failures[] = {
        [COURIER_CONNECTING] = "connecting to the client",
        [COURIER_WRITING] = "writing to target instance",
        [COURIER_READING] = "reading to target instance",
    };
    struct reply outcome = {&migration->outcome, 2};
    const char *reply = next_reply(migration, NULL);
    while (reply && *reply != '-') reply = next_reply(migration, reply);
    if (reply)
        reply_error(&outcome, "ERR Target instance replied with error: %s", reply + 1);
    else if (migration->failure)
        reply_error(&outcome, "IOERR error or timeout %s", failures[migration->failure]);
    return migration->outcome.length > 0;
}

/* Apart from the keys, so that none lands in the wrong database if SELECT is refused. */
bool migration_greet(struct migration *migration, struct couriers *couriers) {
    migration->failure =
        courier_hire(couriers, &migration->destination, buffer_bytes(&migration->commands),
                     migration->command_count, &migration->replies, &migration->courier);
    migration->commands.length = 0;
    migration->command_count = 0;
    return !note_trouble(migration);
}

static void pack_key(struct migration *migration, const struct key *key, struct buffer *payload) {
    const struct call *call = key->call;
    payload->length = 0;
    rdb_write_value(payload, key->entry, call->config);
    rdb_payload_seal(payload);
    int64_t deadline = key_deadline(key), life = 0;
    if (deadline != ENTRY_NO_DEADLINE) life = deadline > call->now ? deadline - call->now : 1;
    struct bytes words[] = {
        call->config->cluster_enabled ? BYTES("RESTORE-ASKING") : BYTES("RESTORE"),
        key->name,
        INTEGER_TEXT(life),
        buffer_bytes(payload),
        BYTES("REPLACE"),
    };
    add_command(migration, words, 4 + migration->replaces);
    *(struct bytes *)buffer_push(&migration->sent, sizeof key->name) = key->name;
}

/* A task's call would see expired keys, and is in the first database. */
static struct call call_for(const struct migration *migration, const struct call *call) {
    struct call own = *call;
    own.database = migration->database;
    own.is_from_source = false;
    return own;
}

/* The server may have become a replica since the command began, or be stopping. Then it may have
 * stopped a script halfway, whose writes must not leave it. */
static bool is_refused(struct migration *migration, const struct call *call) {
    const struct engine *engine = execution_of(call)->engine;
    const char *error = atomic_load(&engine->scripts_end_at)
                            ? "ERR The server is shutting down"
                            : gate_error(&engine->gate, COMMAND_WRITE, 0);
    if (error) reply_error(&(struct reply){&migration->outcome, 2}, "%s", error);
    return error != NULL;
}

/* A key that stays on both servers comes back from the target after it is deleted here. So only
 * what makes deleting impossible counts now, and not what merely turns new writes away. */
static bool must_keep_keys(struct migration *migration, const struct call *call) {
    static const enum gate_reason reasons[] = {GATE_STOPPING, GATE_DISK, GATE_READ_ONLY};
    const struct gate *gate = &execution_of(call)->engine->gate;
    for (size_t i = 0; i < COUNT_OF(reasons); i++) {
        if (!gate->errors[reasons[i]][0]) continue;
        reply_error(&(struct reply){&migration->outcome, 2},
                    "ERR The keys were sent, but cannot be deleted here: %s",
                    gate->errors[reasons[i]]);
        return true;
    }
    return false;
}

bool migration_pack(struct migration *migration, struct call *call) {
    if (is_refused(migration, call)) return false;
    struct call own = call_for(migration, call);
    struct buffer payload = {0};
    for (size_t i = 0; i < migration->key_count; i++) {
        struct key key;
        key_open(&key, &own, migration->argv[migration->first_key + i], KEY_FOR_READ);
        if (key.entry) pack_key(migration, &key, &payload);
    }
    buffer_free(&payload);
    if (!migration->command_count) reply_status(&(struct reply){&migration->outcome, 2}, "NOKEY");
    return migration->command_count > 0;
}

void migration_send(struct migration *migration) {
    migration->replies.length = 0;
    migration->failure = courier_exchange(migration->courier, buffer_bytes(&migration->commands),
                                          migration->command_count, &migration->replies);
    buffer_free(&migration->commands);
    courier_dismiss(migration->courier);
    migration->courier = NULL;
}

void migration_finish(struct migration *migration, struct call *call) {
    call_effect(call, NULL, 0);
    if (!migration->copies && must_keep_keys(migration, call)) return;
    struct call own = call_for(migration, call);
    struct bytes *names = (struct bytes *)migration->sent.data;
    size_t deleted = 0;
    const char *reply = migration->copies ? NULL : next_reply(migration, NULL);
    for (size_t i = 0; reply; i++, reply = next_reply(migration, reply)) {
        if (*reply == '-') continue;
        struct key key;
        key_open(&key, &own, names[i], KEY_FOR_REPLACEMENT);
        if (!key.entry) continue;
        key_delete_and_report(&key);
        names[deleted++] = names[i];
    }
    if (deleted) effects_join(&own, (struct bytes[]){BYTES("DEL")}, 1, names, deleted);
    if (!note_trouble(migration)) reply_ok(&(struct reply){&migration->outcome, 2});
}
