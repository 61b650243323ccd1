/* XINFO. */
#include "core/commands/families.h"
#include "core/commands/stream_common.h"

enum { FULL_DEFAULT_COUNT = 10 };

static void field_count(struct reply *reply, const char *name, uint64_t count) {
    reply_integer_field(reply, name, (int64_t)count);
}

static void field_if_known(struct reply *reply, const char *name, bool known, int64_t value) {
    reply_bulk_text(reply, name);
    if (known)
        reply_integer(reply, value);
    else
        reply_null(reply);
}

static void field_id(struct reply *reply, const char *name, struct stream_id id) {
    reply_bulk_text(reply, name);
    stream_reply_id(reply, id);
}

/* Opens a map of `count` fields, and writes the first. */
static void open_named(struct reply *reply, size_t count, struct bytes name) {
    reply_map(reply, count);
    reply_bulk_text(reply, "name");
    reply_bulk(reply, name);
}

/* Three fields. */
static void describe_position(struct reply *reply, const struct stream *stream,
                              const struct stream_group *group) {
    int64_t lag;
    bool has_lag = stream_group_lag(stream, group, &lag);
    field_id(reply, "last-delivered-id", group->last_id);
    field_if_known(reply, "entries-read", group->entries_read != STREAM_UNKNOWN,
                   group->entries_read);
    field_if_known(reply, "lag", has_lag, lag);
}

/* Two fields, for the consumer or, if that is NULL, for the whole group. */
static void describe_pending(struct reply *reply, const struct stream_group *group,
                             const struct stream_consumer *consumer, size_t most) {
    size_t total = consumer ? consumer->pending.count : group->pending.count;
    size_t shown = total < most ? total : most;
    field_count(reply, "pel-count", total);
    reply_bulk_text(reply, "pending");
    reply_array(reply, shown);
    for (const struct stream_pending *pending = NULL; shown > 0; shown--) {
        pending = stream_pending_next(group, consumer, pending);
        reply_array(reply, consumer ? 3 : 4);
        stream_reply_id(reply, pending->id);
        if (!consumer) reply_bulk(reply, pending->consumer->name);
        reply_integer(reply, pending->delivery_time);
        reply_integer(reply, (int64_t)pending->delivery_count);
    }
}

static void describe_group_fully(struct reply *reply, const struct stream *stream,
                                 const struct stream_group *group, size_t most) {
    open_named(reply, 7, group->name);
    describe_position(reply, stream, group);
    describe_pending(reply, group, NULL, most);
    reply_bulk_text(reply, "consumers");
    reply_array(reply, group->consumers.count);
    for (const struct stream_consumer *consumer = NULL;
         (consumer = stream_consumer_next(group, consumer));) {
        open_named(reply, 5, consumer->name);
        reply_integer_field(reply, "seen-time", consumer->seen_time);
        reply_integer_field(reply, "active-time", consumer->active_time);
        describe_pending(reply, group, consumer, most);
    }
}

/* Opens a map with seven fields, to which the caller adds `more`. */
static void describe_stream(struct reply *reply, const struct stream *stream, size_t more) {
    reply_map(reply, 7 + more);
    field_count(reply, "length", stream->length);
    field_count(reply, "radix-tree-keys", stream->nodes.count);
    field_count(reply, "radix-tree-nodes", stream->nodes.page_count);
    field_id(reply, "last-generated-id", stream->last_id);
    field_id(reply, "max-deleted-entry-id", stream->max_deleted_id);
    field_count(reply, "entries-added", stream->entries_added);
    field_id(reply, "recorded-first-entry-id", stream->first_id);
}

static void describe_end(struct reply *reply, const char *name, const struct stream *stream,
                         bool (*find)(const struct stream *, struct stream_entry *)) {
    struct stream_entry entry;
    reply_bulk_text(reply, name);
    if (find(stream, &entry))
        stream_reply_entry(reply, &entry);
    else
        reply_null(reply);
}

/* NULL after an error. */
static const struct stream *open_stream(struct key *key, struct call *call) {
    if (!key_read(key, call, call->argv[2], TYPE_STREAM)) return NULL;
    if (!key->entry) reply_error(call->reply, "ERR no such key");
    return stream_of(key);
}

static void xinfo_stream_full(struct call *call, const struct stream *stream) {
    struct reply *reply = call->reply;
    bool has_count = call->argc == 6 && bytes_is(call->argv[4], "count");
    if (!bytes_is(call->argv[3], "full") || (call->argc > 4 && !has_count)) {
        call_subcommand_error(call);
        return;
    }
    int64_t count = -1;
    if (has_count && !call_integer(call, call->argv[5], &count)) return;
    size_t most = count < 0 ? FULL_DEFAULT_COUNT : count == 0 ? SIZE_MAX : (size_t)count;

    describe_stream(reply, stream, 2);
    reply_bulk_text(reply, "entries");
    stream_reply_range(reply, stream_range(stream, STREAM_ID_MIN, STREAM_ID_MAX), most);
    reply_bulk_text(reply, "groups");
    reply_array(reply, stream->groups.count);
    for (const struct stream_group *group = NULL; (group = stream_group_next(stream, group));)
        describe_group_fully(reply, stream, group, most);
}

static void xinfo_stream(struct call *call) {
    struct key key;
    const struct stream *stream = open_stream(&key, call);
    if (!stream) return;
    if (call->argc > 3) {
        xinfo_stream_full(call, stream);
        return;
    }
    describe_stream(call->reply, stream, 3);
    field_count(call->reply, "groups", stream->groups.count);
    describe_end(call->reply, "first-entry", stream, stream_first);
    describe_end(call->reply, "last-entry", stream, stream_last);
}

static void xinfo_groups(struct call *call) {
    struct key key;
    const struct stream *stream = open_stream(&key, call);
    if (!stream) return;
    struct reply *reply = call->reply;
    reply_array(reply, stream->groups.count);
    for (const struct stream_group *group = NULL; (group = stream_group_next(stream, group));) {
        open_named(reply, 6, group->name);
        field_count(reply, "consumers", group->consumers.count);
        field_count(reply, "pending", group->pending.count);
        describe_position(reply, stream, group);
    }
}

static void xinfo_consumers(struct call *call) {
    struct key key;
    const struct stream *stream = open_stream(&key, call);
    if (!stream) return;
    const struct stream_group *group = stream_group_find(stream, call->argv[3]);
    if (!group) {
        stream_reply_no_group(&key, call->argv[3]);
        return;
    }
    struct reply *reply = call->reply;
    reply_array(reply, group->consumers.count);
    for (const struct stream_consumer *consumer = NULL;
         (consumer = stream_consumer_next(group, consumer));) {
        int64_t active = consumer->active_time;
        open_named(reply, 4, consumer->name);
        field_count(reply, "pending", consumer->pending.count);
        reply_integer_field(reply, "idle", stream_time_since(call, consumer->seen_time));
        reply_integer_field(reply, "inactive",
                            active == STREAM_UNKNOWN ? -1 : stream_time_since(call, active));
    }
}

/* clang-format off */
static const struct command rows[] = {
    {"xinfo", NULL, -2, 0, {{0}}, "", "Describes a stream, its groups or their consumers.",
     "5.0.0"},
    {"xinfo|stream", xinfo_stream, -3, COMMAND_READONLY, {KEY_AT(2, KEY_RO | KEY_ACCESS)},
     "key [FULL [COUNT count]]",
     "Describes a stream; in full, with its entries, groups and consumers.", "5.0.0",
     CATEGORY_STREAM},
    {"xinfo|groups", xinfo_groups, 3, COMMAND_READONLY, {KEY_AT(2, KEY_RO | KEY_ACCESS)},
     "key", "Lists a stream's groups, and how far each has read.", "5.0.0", CATEGORY_STREAM},
    {"xinfo|consumers", xinfo_consumers, 4, COMMAND_READONLY, {KEY_AT(2, KEY_RO | KEY_ACCESS)},
     "key group", "Lists a group's consumers, and how long each has been idle.", "5.0.0",
     CATEGORY_STREAM},
    {"xinfo|help", NULL, 2, COMMAND_LOADING | COMMAND_STALE, {{0}}, "",
     "Lists the subcommands.", "5.0.0", CATEGORY_STREAM, SCOPE_CLIENT},
};
/* clang-format on */

COMMAND_FAMILY(stream_info_commands, "stream", 0, rows);
