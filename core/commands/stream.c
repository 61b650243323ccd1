/* The commands on a stream's entries. */
#include "core/commands/effects.h"
#include "core/commands/families.h"
#include "core/commands/stream_common.h"

/* Without LIMIT, approximate trimming removes about this many nodes at most. */
enum { TRIM_NODES = 100, TRIM_ENTRIES_DEFAULT = 10000, TRIM_ENTRIES_MAX = 1000000 };

/* The options of XADD and XTRIM. */
struct options {
    struct stream_trim trim;
    bool has_limit, must_exist;
    size_t next; /* the first argument that is none of them */
};

static bool refuse(struct call *call, const char *error) {
    reply_error(call->reply, "ERR %s", error);
    return false;
}

static bool read_count(struct call *call, struct bytes text, const char *error, uint64_t *count) {
    int64_t value;
    if (!call_integer(call, text, &value)) return false;
    *count = (uint64_t)value;
    return value >= 0 || refuse(call, error);
}

/* Reads the "[=|~] threshold" after MAXLEN or MINID, and leaves `*index` on the threshold. */
static bool read_threshold(struct call *call, size_t *index, bool is_length,
                           struct stream_trim *trim) {
    if (trim->rule != STREAM_TRIM_NONE)
        return refuse(call,
                      "syntax error, MAXLEN and MINID options at the same time are not compatible");
    struct bytes text = call->argv[++*index];
    if (*index + 1 < call->argc && text.length == 1 &&
        (text.data[0] == '~' || text.data[0] == '=')) {
        trim->whole_nodes = text.data[0] == '~';
        text = call->argv[++*index];
    }
    trim->rule = is_length ? STREAM_TRIM_TO_LENGTH : STREAM_TRIM_TO_ID;
    return is_length ? read_count(call, text, "The MAXLEN argument must be >= 0.", &trim->length)
                     : stream_argument_id(call, text, &trim->id);
}

static bool read_options(struct call *call, bool is_add, struct options *options) {
    *options = (struct options){0};
    size_t i = 2;
    for (; i < call->argc; i++) {
        struct bytes word = call->argv[i];
        bool has_value = i + 1 < call->argc, valid = true;
        if (word.length == 0 || word.data[0] <= '9') break; /* an ID, at a glance */
        if (has_value && bytes_is(word, "maxlen")) {
            valid = read_threshold(call, &i, true, &options->trim);
        } else if (has_value && bytes_is(word, "minid")) {
            valid = read_threshold(call, &i, false, &options->trim);
        } else if (has_value && bytes_is(word, "limit")) {
            options->has_limit = true;
            valid = read_count(call, call->argv[++i], "The LIMIT argument must be >= 0.",
                               &options->trim.limit);
        } else if (is_add && bytes_is(word, "nomkstream")) {
            options->must_exist = true;
        } else {
            break;
        }
        if (!valid) return false;
    }
    options->next = i;
    return true;
}

static uint64_t default_trim_limit(const struct config *config) {
    int64_t entries = config->stream_node_max_entries;
    if (entries == 0) return TRIM_ENTRIES_DEFAULT;
    return entries < TRIM_ENTRIES_MAX / TRIM_NODES ? (uint64_t)entries * TRIM_NODES
                                                   : TRIM_ENTRIES_MAX;
}

/* Checks the options against each other, and fills in the default limit. */
static bool settle_options(struct call *call, bool is_add, struct options *options) {
    struct stream_trim *trim = &options->trim;
    if (trim->rule == STREAM_TRIM_NONE && trim->limit)
        return refuse(call,
                      "syntax error, LIMIT cannot be used without specifying a trimming strategy");
    if (trim->rule == STREAM_TRIM_NONE && !is_add)
        return refuse(call, "syntax error, XTRIM must be called with a trimming strategy");
    /* Redis passes on a trim by ~ as the exact one that it came to, but leaves the LIMIT in. */
    if (call->is_from_source && !trim->whole_nodes)
        trim->limit = 0;
    else if (options->has_limit && !trim->whole_nodes)
        return refuse(call, "syntax error, LIMIT cannot be used without the special ~ option");
    if (trim->whole_nodes && !options->has_limit) trim->limit = default_trim_limit(call->config);
    return true;
}

static uint64_t trim_and_report(const struct key *key, struct stream *stream,
                                const struct stream_trim *trim) {
    uint64_t removed = stream_trim(stream, trim);
    if (removed) key_changed(key, EVENT_STREAM, "xtrim");
    return removed;
}

/* The ID that XADD asks for. */
struct new_id {
    struct stream_id id;
    enum { GIVEN, ANY_SEQUENCE, ANY } freedom;
};

static bool read_new_id(struct call *call, struct bytes text, struct new_id *wanted) {
    if (bytes_equal(text, BYTES("*"))) {
        *wanted = (struct new_id){{(uint64_t)call->now, 0}, ANY};
        return true;
    }
    enum stream_id_form form = stream_id_parse(text, &wanted->id);
    wanted->freedom = form == STREAM_ID_OPEN_SEQUENCE ? ANY_SEQUENCE : GIVEN;
    return (form != STREAM_ID_INVALID && form != STREAM_ID_EXTREME) || stream_refuse_id(call);
}

static bool place_after(struct call *call, struct stream_id last, struct new_id *wanted) {
    if (stream_id_before(last, wanted->id)) return true;
    struct stream_id next = last;
    if (!stream_id_increment(&next))
        return refuse(call,
                      "The stream has exhausted the last possible ID, unable to add more items");
    bool keeps_time = wanted->id.time == last.time && next.time == last.time;
    wanted->id = next;
    return wanted->freedom == ANY || (wanted->freedom == ANY_SEQUENCE && keeps_time) ||
           refuse(call,
                  "The ID specified in XADD is equal or smaller than the target stream top item");
}

/* Servers fill their nodes differently, so trimming is repeated by the length that it left. */
static void give_add_effect(const struct key *key, size_t first_field, bool has_trimmed) {
    struct call *call = key->call;
    const struct stream *stream = stream_of(key);
    struct bytes id = STREAM_ID_TEXT(stream->last_id);
    struct bytes head[] = {BYTES("XADD"), key->name, has_trimmed ? BYTES("MAXLEN") : id,
                           INTEGER_TEXT((int64_t)stream->length), id};
    effects_join(call, head, has_trimmed ? 5 : 3, call->argv + first_field,
                 call->argc - first_field);
}

static void xadd(struct call *call) {
    struct options options;
    struct new_id wanted = {0};
    if (!read_options(call, true, &options)) return;
    if (options.next < call->argc && !read_new_id(call, call->argv[options.next], &wanted)) return;
    if (!settle_options(call, true, &options)) return;
    size_t first = options.next + 1;
    if (first + 2 > call->argc || (call->argc - first) % 2) {
        call_arity_error(call);
        return;
    }
    if (wanted.freedom == GIVEN && stream_id_equal(wanted.id, STREAM_ID_MIN)) {
        refuse(call, "The ID specified in XADD must be greater than 0-0");
        return;
    }
    struct key key;
    if (!key_write(&key, call, call->argv[1], TYPE_STREAM)) return;
    struct stream *stream = stream_of(&key);
    if (!stream && options.must_exist) {
        reply_null(call->reply);
        return;
    }
    if (!place_after(call, stream ? stream->last_id : STREAM_ID_MIN, &wanted)) return;
    struct stream_fields fields = {call->argv + first, (call->argc - first) / 2};
    if (stream_fields_size(fields) > STREAM_ENTRY_MAX) {
        refuse(call, "Elements are too large to be stored");
        return;
    }

    if (!stream) stream = stream_create_at(&key);
    stream_append(stream, wanted.id, fields,
                  (struct stream_limits){(uint64_t)call->config->stream_node_max_bytes,
                                         (uint64_t)call->config->stream_node_max_entries});
    key_changed(&key, EVENT_STREAM, "xadd");
    bool has_trimmed = trim_and_report(&key, stream, &options.trim) > 0;
    if (call_wants_effects(call)) give_add_effect(&key, first, has_trimmed);
    stream_reply_id(call->reply, wanted.id);
}

static void prefetch_ends(const void *object, const struct bytes *argv, size_t argc, unsigned stage,
                          struct wishes *wishes) {
    (void)argv, (void)argc;
    stream_prefetch(object, stage, wishes);
}

static void xtrim(struct call *call) {
    struct options options;
    if (!read_options(call, false, &options)) return;
    if (options.next < call->argc) {
        reply_syntax_error(call->reply);
        return;
    }
    struct key key;
    if (!settle_options(call, false, &options) ||
        !key_write(&key, call, call->argv[1], TYPE_STREAM))
        return;
    uint64_t removed = key.entry ? trim_and_report(&key, stream_of(&key), &options.trim) : 0;
    if (removed)
        CALL_EFFECT(call, BYTES("XTRIM"), key.name, BYTES("MAXLEN"),
                    INTEGER_TEXT((int64_t)stream_of(&key)->length));
    reply_integer(call->reply, (int64_t)removed);
}

static void range(struct call *call, bool reverse) {
    struct stream_id low, high;
    if (!stream_argument_start(call, call->argv[reverse ? 3 : 2], &low) ||
        !stream_argument_end(call, call->argv[reverse ? 2 : 3], &high))
        return;
    int64_t count = INT64_MAX;
    for (size_t i = 4; i < call->argc; i += 2) {
        if (i + 1 == call->argc || !bytes_is(call->argv[i], "count")) {
            reply_syntax_error(call->reply);
            return;
        }
        if (!call_integer(call, call->argv[i + 1], &count)) return;
    }
    struct key key;
    if (!key_read(&key, call, call->argv[1], TYPE_STREAM)) return;
    const struct stream *stream = stream_of(&key);
    if (!stream)
        reply_array(call->reply, 0);
    else if (count <= 0)
        reply_null_array(call->reply);
    else
        stream_reply_range(call->reply,
                           (reverse ? stream_reverse_range : stream_range)(stream, low, high),
                           (size_t)count);
}

static void xrange(struct call *call) {
    range(call, false);
}

static void xrevrange(struct call *call) {
    range(call, true);
}

static void xlen(struct call *call) {
    struct key key;
    if (!key_read(&key, call, call->argv[1], TYPE_STREAM)) return;
    reply_integer(call->reply, key.entry ? (int64_t)stream_of(&key)->length : 0);
}

static void xdel(struct call *call) {
    struct key key;
    if (!key_write(&key, call, call->argv[1], TYPE_STREAM)) return;
    struct stream *stream = stream_of(&key);
    if (stream && !stream_argument_ids(call, 2)) return;
    int64_t deleted = 0;
    struct stream_id id;
    for (size_t i = 2; stream && i < call->argc; i++)
        deleted += stream_is_id(call->argv[i], &id) && stream_delete(stream, id);
    if (deleted) key_changed(&key, EVENT_STREAM, "xdel");
    reply_integer(call->reply, deleted);
}

/* What XSETID is to record. */
struct history {
    struct stream_id last_id;
    struct stream_id max_deleted_id; /* 0-0 keeps the present one */
    uint64_t entries_added;
    bool has_entries_added;
};

static bool read_history(struct call *call, struct history *history) {
    if (!stream_argument_id(call, call->argv[2], &history->last_id)) return false;
    for (size_t i = 3; i < call->argc; i += 2) {
        bool has_value = i + 1 < call->argc;
        if (has_value && bytes_is(call->argv[i], "entriesadded")) {
            history->has_entries_added = true;
            if (!read_count(call, call->argv[i + 1], "entries_added must be positive",
                            &history->entries_added))
                return false;
        } else if (has_value && bytes_is(call->argv[i], "maxdeletedid")) {
            if (!stream_argument_id(call, call->argv[i + 1], &history->max_deleted_id))
                return false;
            if (stream_id_before(history->last_id, history->max_deleted_id))
                return refuse(call, "The ID specified in XSETID is smaller than the provided "
                                    "max_deleted_entry_id");
        } else {
            return refuse(call, "syntax error");
        }
    }
    return true;
}

static bool check_history(struct call *call, const struct stream *stream,
                          const struct history *history) {
    if (!stream) return refuse(call, "no such key");
    if (stream_id_before(history->last_id, stream->max_deleted_id))
        return refuse(call,
                      "The ID specified in XSETID is smaller than current max_deleted_entry_id");
    struct stream_entry last;
    if (stream_last(stream, &last) && stream_id_before(history->last_id, last.id))
        return refuse(call,
                      "The ID specified in XSETID is smaller than the target stream top item");
    if (history->has_entries_added && history->entries_added < stream->length)
        return refuse(
            call, "The entries_added specified in XSETID is smaller than the target stream length");
    return true;
}

static void xsetid(struct call *call) {
    struct history history = {0};
    struct key key;
    if (!read_history(call, &history) || !key_write(&key, call, call->argv[1], TYPE_STREAM)) return;
    struct stream *stream = stream_of(&key);
    if (!check_history(call, stream, &history)) return;
    stream->last_id = history.last_id;
    if (history.has_entries_added) stream->entries_added = history.entries_added;
    if (!stream_id_equal(history.max_deleted_id, STREAM_ID_MIN))
        stream->max_deleted_id = history.max_deleted_id;
    key_changed_quietly(&key, EVENT_STREAM, "xsetid");
    reply_ok(call->reply);
}

/* clang-format off */
static const struct command rows[] = {
    {"xadd", xadd, -5, COMMAND_WRITE | COMMAND_DENYOOM | COMMAND_FAST,
     {KEY_AT(1, KEY_RW | KEY_UPDATE)},
     "key [NOMKSTREAM] [<MAXLEN|MINID> [=|~] threshold [LIMIT count]] *|id field value "
     "[field value ...]",
     "Adds an entry to the end of a stream, and may trim its start.", "5.0.0",
     .prefetch = prefetch_ends},
    {"xtrim", xtrim, -4, COMMAND_WRITE, {KEY_AT(1, KEY_RW | KEY_DELETE)},
     "key MAXLEN|MINID [=|~] threshold [LIMIT count]",
     "Removes a stream's oldest entries, down to a length or up to an ID.", "5.0.0"},
    {"xrange", xrange, -4, COMMAND_READONLY, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key start end [COUNT count]",
     "Gives a stream's entries between two IDs, oldest first.", "5.0.0"},
    {"xrevrange", xrevrange, -4, COMMAND_READONLY, {KEY_AT(1, KEY_RO | KEY_ACCESS)},
     "key end start [COUNT count]",
     "Gives a stream's entries between two IDs, newest first.", "5.0.0"},
    {"xlen", xlen, 2, COMMAND_READONLY | COMMAND_FAST, {KEY_AT(1, KEY_RO)},
     "key", "Counts a stream's entries.", "5.0.0"},
    {"xdel", xdel, -3, COMMAND_WRITE | COMMAND_FAST, {KEY_AT(1, KEY_RW | KEY_DELETE)},
     "key id [id ...]", "Deletes entries of a stream by their IDs.", "5.0.0"},
    {"xsetid", xsetid, -3, COMMAND_WRITE | COMMAND_DENYOOM | COMMAND_FAST,
     {KEY_AT(1, KEY_RW | KEY_UPDATE)},
     "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]",
     "Sets what a stream records of its past, such as its last ID.", "5.0.0"},
};
/* clang-format on */

COMMAND_FAMILY(stream_commands, "stream", CATEGORY_STREAM, rows);
