/* The CLIENT subcommands that look at other connections. */
#include "shards/client_commands.h"

#include <inttypes.h>
#include <stdlib.h>

#include "core/commands/transaction.h"
#include "core/keyspace/observed.h"
#include "shards/blocking.h"
#include "shards/families.h"
#include "shards/hub.h"
#include "shards/origin.h"
#include "shards/session.h"

static const char *or_empty(const char *text) {
    return text ? text : "";
}

static bool has_tripped_watch(const struct client *client) {
    const struct watch *watch = client->watches;
    while (watch && !watch->is_tripped) watch = watch->next;
    return watch;
}

static void describe_flags(struct buffer *text, const struct session *session,
                           const struct tracker *tracker) {
    const struct client *client = &session->client;
    const struct {
        char letter;
        bool is_set;
    } flags[] = {
        {'O', client->interests & INTEREST_COMMANDS},
        {'S', client->role == CLIENT_IS_REPLICA},
        {'M', client->role == CLIENT_IS_MASTER},
        {'P', client->interests & INTEREST_MESSAGES},
        {'x', client->transaction},
        {'b', blocking_holds(session)},
        {'t', tracker},
        {'R', tracker && tracker->has_missed_target},
        {'B', tracker && tracker->is_broadcast},
        {'d', has_tripped_watch(client)},
        {'c', client->quitting},
        {'U', session->is_unix},
        {'r', client->reads_replicas},
        {'e', client->no_evict},
        {'T', client->no_touch},
    };
    for (size_t i = 0; i < COUNT_OF(flags); i++)
        if (flags[i].is_set) buffer_append(text, (struct bytes){&flags[i].letter, 1});
}

/* What a line says of a client, beyond what only its own commands change. */
struct client_state {
    int64_t idle, queued_commands, redirect;
    unsigned database;
    size_t subscriptions[TOPIC_KINDS];
    size_t unread;
    struct client_memory memory;
    const struct command *command;
};

static void format_line(struct buffer *text, const struct session *session, struct bytes flags,
                        const struct client_state *state, int64_t now) {
    const struct client *client = &session->client;
    const struct client_memory *memory = &state->memory;
    buffer_format(text,
                  "id=%" PRIu64 " addr=%s laddr=%s fd=%d name=%s age=%" PRId64 " idle=%" PRId64
                  " flags=%.*s",
                  client->id, session->peer, session->local, session->descriptor,
                  or_empty(client->name), (now - session->opened_at) / 1000, state->idle / 1000,
                  flags.length ? (int)flags.length : 1, flags.length ? flags.data : "N");
    buffer_format(text, " db=%u sub=%zu psub=%zu ssub=%zu multi=%" PRId64, state->database,
                  state->subscriptions[TOPIC_CHANNEL], state->subscriptions[TOPIC_PATTERN],
                  state->subscriptions[TOPIC_SHARD_CHANNEL], state->queued_commands);
    buffer_format(text,
                  " qbuf=%zu qbuf-free=%zu argv-mem=%zu multi-mem=%zu rbs=0 rbp=0 obl=0 oll=%d "
                  "omem=%zu tot-mem=%zu events=%s",
                  state->unread, memory->input > state->unread ? memory->input - state->unread : 0,
                  memory->arguments, memory->queued, memory->output > 0, memory->output,
                  memory->total, memory->output ? "rw" : "r");
    buffer_format(text, " cmd=%s user=%s redir=%" PRId64 " resp=%u lib-name=%s lib-ver=%s",
                  state->command ? state->command->name : "NULL",
                  client->user ? client->user->name : "(superuser)", state->redirect,
                  client->protocol, or_empty(client->library_name),
                  or_empty(client->library_version));
}

void client_commands_describe_sender(struct buffer *text, const struct acl_request *request,
                                     int64_t now) {
    const struct session *session = session_of(request->client);
    bool is_in_transaction =
        request->context == ACL_WHILE_QUEUEING || request->context == ACL_AT_EXEC;
    const char *flags = is_in_transaction ? "xU" : "U";
    struct client_state state = {.queued_commands = is_in_transaction ? 0 : -1,
                                 .redirect = -1,
                                 .database = request->database,
                                 .command = request->outer ? request->outer : request->command};
    format_line(text, session, (struct bytes){flags, (size_t)is_in_transaction + session->is_unix},
                &state, now);
}

static void describe(struct buffer *text, struct session *session, int64_t now) {
    static const struct recipient no_interests;
    const struct recipient *recipient = session->recipient ? session->recipient : &no_interests;
    const struct tracker *tracker = recipient->tracker;
    const struct transaction *transaction = session->client.transaction;
    struct client_state state = {
        .idle = now > session->active_at ? now - session->active_at : 0,
        .queued_commands = transaction ? (int64_t)transaction_count(transaction) : -1,
        .redirect = tracker ? (int64_t)tracker->redirect_id : -1,
        .database = session->client.database,
        .unread = reader_unread(&session->reader),
        .memory = client_memory_of(session),
        .command = session->last_command,
    };
    for (size_t kind = 0; kind < TOPIC_KINDS; kind++)
        state.subscriptions[kind] = recipient->subscriptions[kind].count;
    struct buffer flags = {0};
    describe_flags(&flags, session, tracker);
    format_line(text, session, buffer_bytes(&flags), &state, now);
    buffer_append(text, BYTES("\n"));
    buffer_free(&flags);
}

static void client_info_command(struct call *call) {
    struct session *session = session_of(call->client);
    struct buffer text = {0};
    if (session->link) describe(&text, session, call->now);
    reply_verbatim(call->reply, buffer_bytes(&text));
    buffer_free(&text);
}

enum client_type {
    CLIENT_TYPE_ANY,
    CLIENT_TYPE_NORMAL,
    CLIENT_TYPE_PUBSUB,
    CLIENT_TYPE_MASTER,
    CLIENT_TYPE_REPLICA
};

static enum client_type type_of(const struct session *session) {
    if (session->client.role == CLIENT_IS_MASTER) return CLIENT_TYPE_MASTER;
    if (session->client.role == CLIENT_IS_REPLICA) return CLIENT_TYPE_REPLICA;
    return session->client.interests & INTEREST_MESSAGES ? CLIENT_TYPE_PUBSUB : CLIENT_TYPE_NORMAL;
}

/* Which connections a command means. A field that is not set matches all. */
struct filter {
    uint64_t id;
    struct bytes peer, local;
    enum client_type type;
    const struct acl_user *user;
    const struct session *skipped;
};

static bool filter_matches(const struct filter *filter, const struct session *session) {
    return session_is_listed(session) && session != filter->skipped &&
           (!filter->type || filter->type == type_of(session)) &&
           (!filter->user || filter->user == session->client.user) &&
           (!filter->id || filter->id == session->client.id) &&
           (!filter->peer.data || bytes_equal(filter->peer, bytes_of(session->peer))) &&
           (!filter->local.data || bytes_equal(filter->local, bytes_of(session->local)));
}

static int compare_ids(const void *left, const void *right) {
    uint64_t first = (*(struct session *const *)left)->client.id;
    uint64_t second = (*(struct session *const *)right)->client.id;
    return (first > second) - (first < second);
}

/* Fills `found` with pointers to the matching sessions, oldest first, and returns how many. */
static size_t find_sessions(struct call *call, const struct filter *filter, struct buffer *found) {
    struct engine *engine = execution_of(call)->engine;
    found->length = 0;
    for (unsigned i = 0; i < engine->shard_count; i++) {
        FOR_EACH_LINK (member, &engine->origins[i].sessions) {
            struct session *session = LINK_OWNER(member, struct session, member);
            if (filter_matches(filter, session))
                *(struct session **)buffer_push(found, sizeof(struct session *)) = session;
        }
    }
    size_t count = found->length / sizeof(struct session *);
    if (count) qsort(found->data, count, sizeof(struct session *), compare_ids);
    return count;
}

static bool read_type(struct call *call, struct bytes type, struct filter *filter) {
    static const struct {
        const char *name;
        enum client_type type;
    } types[] = {{"normal", CLIENT_TYPE_NORMAL},
                 {"pubsub", CLIENT_TYPE_PUBSUB},
                 {"master", CLIENT_TYPE_MASTER},
                 {"replica", CLIENT_TYPE_REPLICA},
                 {"slave", CLIENT_TYPE_REPLICA}};
    for (size_t i = 0; i < COUNT_OF(types); i++) {
        filter->type = types[i].type;
        if (bytes_is(type, types[i].name)) return true;
    }
    reply_error(call->reply, "ERR Unknown client type '%.*s'", BYTES_SHOWN(type, 1024));
    return false;
}

static void describe_matches(struct call *call, const struct filter *filter, struct buffer *text) {
    struct buffer found = {0};
    for (size_t i = 0, count = find_sessions(call, filter, &found); i < count; i++)
        describe(text, ((struct session **)found.data)[i], call->now);
    buffer_free(&found);
}

static bool list_clients(struct call *call, struct buffer *text) {
    struct filter filter = {0};
    if (call->argc > 3 && bytes_is(call->argv[2], "id")) {
        for (size_t i = 3; i < call->argc; i++) {
            int64_t id;
            if (!call_integer_between(call, call->argv[i], INT64_MIN, INT64_MAX,
                                      "ERR Invalid client ID", &id))
                return false;
            if (id > 0) describe_matches(call, &(struct filter){.id = (uint64_t)id}, text);
        }
        return true;
    }
    if (call->argc == 4 && bytes_is(call->argv[2], "type")) {
        if (!read_type(call, call->argv[3], &filter)) return false;
    } else if (call->argc != 2) {
        reply_syntax_error(call->reply);
        return false;
    }
    describe_matches(call, &filter, text);
    return true;
}

static void client_list_command(struct call *call) {
    struct buffer text = {0};
    if (list_clients(call, &text)) reply_verbatim(call->reply, buffer_bytes(&text));
    buffer_free(&text);
}

static bool read_condition(struct call *call, struct bytes name, struct bytes value,
                           struct filter *filter) {
    if (bytes_is(name, "type")) return read_type(call, value, filter);
    if (bytes_is(name, "id")) {
        int64_t id;
        if (!call_integer_between(call, value, 1, INT64_MAX,
                                  "ERR client-id should be greater than 0", &id))
            return false;
        filter->id = (uint64_t)id;
    } else if (bytes_is(name, "addr")) {
        filter->peer = value;
    } else if (bytes_is(name, "laddr")) {
        filter->local = value;
    } else if (bytes_is(name, "user")) {
        filter->user = acl_users_find(&call->client->acl->users, value);
        if (filter->user) return true;
        reply_error(call->reply, "ERR No such user '%.*s'", BYTES_SHOWN(value, 1024));
        return false;
    } else if (bytes_is(name, "skipme") && (bytes_is(value, "yes") || bytes_is(value, "no"))) {
        filter->skipped = bytes_is(value, "yes") ? session_of(call->client) : NULL;
    } else {
        reply_syntax_error(call->reply);
        return false;
    }
    return true;
}

static void client_kill_command(struct call *call) {
    struct session *own = session_of(call->client);
    bool is_old_form = call->argc == 3;
    struct filter filter =
        is_old_form ? (struct filter){.peer = call->argv[2]} : (struct filter){.skipped = own};
    for (size_t i = 2; !is_old_form && i < call->argc; i += 2) {
        if (i + 1 == call->argc) {
            reply_syntax_error(call->reply);
            return;
        }
        if (!read_condition(call, call->argv[i], call->argv[i + 1], &filter)) return;
    }
    struct buffer found = {0};
    size_t count = find_sessions(call, &filter, &found);
    for (size_t i = 0; i < count; i++) session_kill(((struct session **)found.data)[i], own);
    buffer_free(&found);
    if (!is_old_form)
        reply_integer(call->reply, (int64_t)count);
    else if (count)
        reply_ok(call->reply);
    else
        reply_error(call->reply, "ERR No such client");
}

enum { INSPECTS = COMMAND_NOSCRIPT | COMMAND_LOADING | COMMAND_STALE };

/* clang-format off */
static const struct command rows[] = {
    {"client|info", client_info_command, 2, INSPECTS, {{0}}, "",
     "Describes this connection.", "6.2.0", .scope = SCOPE_SERVER},
    {"client|list", client_list_command, -2, COMMAND_ADMIN | INSPECTS, {{0}},
     "[TYPE <NORMAL|MASTER|REPLICA|PUBSUB>] [ID client-id [client-id ...]]",
     "Describes connections, one to a line.", "2.4.0", .scope = SCOPE_SERVER},
    {"client|kill", client_kill_command, -3, COMMAND_ADMIN | INSPECTS, {{0}},
     "[ID client-id] [TYPE <NORMAL|MASTER|REPLICA|PUBSUB>] [USER username] "
     "[ADDR ip:port] [LADDR ip:port] [SKIPME <YES|NO>] [ip:port]",
     "Closes the connections that meet every condition.", "2.4.0", .scope = SCOPE_SERVER},
};
/* clang-format on */

COMMAND_FAMILY(client_commands, "connection", CATEGORY_CONNECTION, rows);
