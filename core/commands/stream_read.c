/* XREAD and XREADGROUP. */
#include "core/base/arena.h"
#include "core/commands/families.h"
#include "core/commands/stream_common.h"

#define NO_BLOCKING ((int64_t)-1)

struct request {
    bool for_group, has_names, no_ack;
    struct bytes group, consumer;
    size_t most;     /* entries from each stream */
    int64_t timeout; /* in milliseconds; 0 is for ever */
    const struct bytes *keys, *ids;
    size_t stream_count;
};

/* One of a request's streams. */
struct source {
    struct key key;
    struct stream *stream;      /* NULL if it is missing, which only XREAD allows */
    struct stream_group *group; /* NULL for XREAD */
    struct stream_id after;     /* with "$" and ">" resolved */
    bool wants_history;         /* the consumer's pending entries, not new ones */
};

enum option {
    OPTION_UNKNOWN,
    OPTION_BLOCK,
    OPTION_COUNT,
    OPTION_GROUP,
    OPTION_NOACK,
    OPTION_STREAMS
};

/* Routing and the handler both step through the options with this, so they find the same keys. */
static enum option next_option(const struct bytes *argv, size_t argc, size_t *index) {
    static const struct {
        const char *word;
        size_t values;
    } options[] = {[OPTION_BLOCK] = {"block", 1},
                   [OPTION_COUNT] = {"count", 1},
                   [OPTION_GROUP] = {"group", 2},
                   [OPTION_NOACK] = {"noack", 0},
                   [OPTION_STREAMS] = {"streams", 0}};
    for (enum option option = OPTION_BLOCK; option <= OPTION_STREAMS; option++) {
        size_t next = *index + 1 + options[option].values;
        if (next + (option == OPTION_STREAMS) <= argc &&
            bytes_is(argv[*index], options[option].word)) {
            *index = next;
            return option;
        }
    }
    return OPTION_UNKNOWN;
}

static bool visit_streams(const struct bytes *argv, size_t argc, struct key_visitor *visitor) {
    size_t first = 1;
    for (enum option option; (option = next_option(argv, argc, &first)) != OPTION_STREAMS;)
        if (option == OPTION_UNKNOWN) return false;
    for (size_t i = 0; i < (argc - first) / 2; i++)
        visitor->visit(visitor, first + i, KEY_RO | KEY_ACCESS);
    return false;
}

static unsigned find_needs(const struct scripts *scripts, const struct bytes *argv, size_t argc) {
    (void)scripts;
    size_t index = 1;
    for (enum option option; (option = next_option(argv, argc, &index)) != OPTION_BLOCK;)
        if (option == OPTION_UNKNOWN || option == OPTION_STREAMS) return 0;
    return NEEDS_TO_BLOCK;
}

static bool require_group_form(struct call *call, const struct request *request, const char *word) {
    if (!request->for_group)
        reply_error(call->reply,
                    "ERR The %s option is only supported by XREADGROUP. You called XREAD instead.",
                    word);
    return request->for_group;
}

/* `words` are the option's name and its values. */
static bool read_option(struct call *call, enum option option, const struct bytes *words,
                        struct request *request) {
    int64_t count;
    switch (option) {
    case OPTION_BLOCK:
        if (call->nesting != NESTED_IN_SCRIPT)
            return call_timeout(call, words[1], &request->timeout);
        reply_error(call->reply, "ERR %.*s command is not allowed with BLOCK option from scripts",
                    BYTES_SHOWN(call->argv[0], COMMAND_NAME_MAX));
        return false;
    case OPTION_COUNT:
        if (!call_integer(call, words[1], &count)) return false;
        request->most = count > 0 ? (size_t)count : SIZE_MAX;
        return true;
    case OPTION_GROUP:
        request->has_names = true;
        request->group = words[1];
        request->consumer = words[2];
        return require_group_form(call, request, "GROUP");
    case OPTION_NOACK:
        request->no_ack = true;
        return require_group_form(call, request, "NOACK");
    case OPTION_STREAMS:
        return true;
    default:
        reply_syntax_error(call->reply);
        return false;
    }
}

static bool read_request(struct call *call, bool for_group, struct request *request) {
    *request = (struct request){.for_group = for_group, .most = SIZE_MAX, .timeout = NO_BLOCKING};
    size_t index = 1;
    for (enum option option = OPTION_UNKNOWN; option != OPTION_STREAMS;) {
        const struct bytes *words = call->argv + index;
        option = next_option(call->argv, call->argc, &index);
        if (!read_option(call, option, words, request)) return false;
    }
    if ((call->argc - index) % 2) {
        reply_error(call->reply,
                    "ERR Unbalanced '%s' list of streams: for each stream key an ID or '%c' must "
                    "be specified.",
                    call->command->name, for_group ? '>' : '$');
        return false;
    }
    if (for_group && !request->has_names) {
        reply_error(call->reply, "ERR Missing GROUP option for XREADGROUP");
        return false;
    }
    request->stream_count = (call->argc - index) / 2;
    request->keys = call->argv + index;
    request->ids = request->keys + request->stream_count;
    return true;
}

static bool read_position(struct call *call, struct bytes text, struct source *source) {
    if (bytes_equal(text, BYTES("$"))) {
        if (source->stream) source->after = source->stream->last_id;
        if (!source->group) return true;
        reply_error(call->reply,
                    "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read "
                    "the history of this consumer by specifying a proper ID, or use the > ID to "
                    "get new messages. The $ ID would just return an empty result set.");
        return false;
    }
    if (!bytes_equal(text, BYTES(">"))) {
        if (!stream_argument_id(call, text, &source->after)) return false;
        if (!source->group) return true;
        /* To Redis, the highest ID is another way to write ">". */
        source->wants_history = !stream_id_equal(source->after, STREAM_ID_MAX);
    } else if (!source->group) {
        reply_error(call->reply, "ERR The > ID can be specified only when calling XREADGROUP using "
                                 "the GROUP <group> <consumer> option.");
        return false;
    }
    if (!source->wants_history) source->after = source->group->last_id;
    return true;
}

static bool open_source(struct call *call, const struct request *request, size_t index,
                        struct source *source) {
    *source = (struct source){0};
    struct key *key = &source->key;
    if (!(request->for_group ? key_read_and_write : key_read)(key, call, request->keys[index],
                                                              TYPE_STREAM))
        return false;
    source->stream = stream_of(key);
    if (request->for_group) {
        if (source->stream) source->group = stream_group_find(source->stream, request->group);
        if (!source->group) {
            reply_error(call->reply,
                        "NOGROUP No such key '%.*s' or consumer group '%.*s' in XREADGROUP with "
                        "GROUP option",
                        STREAM_SHOWN(key->name), STREAM_SHOWN(request->group));
            return false;
        }
    }
    return read_position(call, request->ids[index], source);
}

static void record_delivery(const struct source *source, struct stream_consumer *consumer,
                            struct stream_id id, int64_t now) {
    struct stream_group *group = source->group;
    /* The entry may be pending already, if the group was set back. */
    struct stream_pending *pending = stream_pending_find(group, id);
    if (!pending) pending = stream_pending_create(group, id, now);
    pending->delivery_time = now;
    pending->delivery_count = 1;
    stream_pending_assign(pending, consumer);
    consumer->active_time = now;
    stream_effect_pending(&source->key, group, pending);
}

/* These two write the entries, and return how many. */
static size_t deliver_new(struct call *call, const struct request *request,
                          const struct source *source, struct stream_consumer *consumer) {
    struct stream_id start = source->after;
    if (!source->stream || !stream_id_increment(&start)) return 0;
    struct stream_cursor cursor = stream_range(source->stream, start, STREAM_ID_MAX);
    size_t count = 0;
    for (struct stream_entry entry; count < request->most && stream_next(&cursor, &entry);
         count++) {
        stream_reply_entry(call->reply, &entry);
        if (!consumer) continue;
        stream_group_advance(source->stream, source->group, entry.id);
        if (!request->no_ack) record_delivery(source, consumer, entry.id, call->now);
    }
    if (consumer && count) stream_effect_position(&source->key, source->group);
    return count;
}

static size_t deliver_again(struct call *call, const struct request *request,
                            const struct source *source, const struct stream_consumer *consumer) {
    struct stream_id start = source->after;
    stream_id_increment(&start);
    size_t count = 0;
    for (struct stream_pending *pending = stream_pending_from(source->group, consumer, start);
         pending && count < request->most;
         pending = stream_pending_next(source->group, consumer, pending), count++) {
        struct stream_entry entry;
        if (stream_find(source->stream, pending->id, &entry)) {
            stream_reply_entry(call->reply, &entry);
            pending->delivery_time = call->now;
            pending->delivery_count++;
            stream_effect_pending(&source->key, source->group, pending);
        } else {
            reply_array(call->reply, 2);
            stream_reply_id(call->reply, pending->id);
            reply_null_array(call->reply);
        }
    }
    return count;
}

/* Writes the stream's name and its entries, or nothing if it has none to give. */
static bool serve(struct call *call, const struct request *request, const struct source *source) {
    struct reply *reply = call->reply;
    struct stream_consumer *consumer =
        source->group ? stream_meet_consumer(&source->key, source->group, request->consumer) : NULL;
    size_t start = reply_mark(reply);
    if (reply->protocol == 2) reply_array(reply, 2);
    reply_bulk(reply, source->key.name);
    size_t mark = reply_mark(reply);
    size_t count = source->wants_history ? deliver_again(call, request, source, consumer)
                                         : deliver_new(call, request, source, consumer);
    if (count == 0 && !source->wants_history) {
        reply_rewind(reply, start);
        return false;
    }
    reply_insert(reply, mark, reply_array, count);
    if (consumer && count) stream_progress_changed(&source->key);
    return true;
}

/* Waits for entries after those that there are now, so each "$" is replaced by what it means. */
static void wait_for_entries(struct call *call, const struct request *request) {
    struct arena arena = {0};
    struct bytes *argv = arena_allocate(&arena, call->argc * sizeof *argv);
    memcpy(argv, call->argv, call->argc * sizeof *argv);
    struct bytes *ids = argv + (request->ids - call->argv);
    for (size_t i = 0; i < request->stream_count; i++) {
        if (!bytes_equal(ids[i], BYTES("$"))) continue;
        struct key key;
        key_open(&key, call, request->keys[i], KEY_FOR_SERVER);
        char *text = arena_allocate(&arena, STREAM_ID_TEXT_MAX);
        ids[i] = (struct bytes){text, stream_id_format(text, key.entry ? stream_of(&key)->last_id
                                                                       : (struct stream_id){0})};
    }
    struct block_request block = {
        .keys = request->keys,
        .key_count = request->stream_count,
        .type = TYPE_STREAM,
        .deadline = request->timeout ? call->now + request->timeout : 0,
        .minds_deletion = request->for_group,
        .argv = argv,
    };
    if (!call_block(call, &block)) reply_null_array(call->reply);
    arena_free(&arena);
}

static void read_streams(struct call *call, bool for_group) {
    struct request request;
    struct source source;
    if (!read_request(call, for_group, &request)) return;
    /* Nothing may be delivered if a later stream is at fault. */
    for (size_t i = 0; request.stream_count > 1 && i < request.stream_count; i++)
        if (!open_source(call, &request, i, &source)) return;

    size_t mark = reply_mark(call->reply), served = 0;
    for (size_t i = 0; i < request.stream_count; i++) {
        if (!open_source(call, &request, i, &source)) return;
        served += serve(call, &request, &source);
    }
    if (served)
        reply_insert(call->reply, mark, call->reply->protocol == 2 ? reply_array : reply_map,
                     served);
    else if (request.timeout == NO_BLOCKING)
        reply_null_array(call->reply);
    else
        wait_for_entries(call, &request);
}

static void xread(struct call *call) {
    read_streams(call, false);
}

static void xreadgroup(struct call *call) {
    call_effect(call, NULL, 0);
    read_streams(call, true);
}

#define STREAMS_FROM(start) KEY_SPECS({KEY_RO | KEY_ACCESS, start, "STREAMS", -1, .share = 2})

/* clang-format off */
static const struct command rows[] = {
    {"xread", xread, -4, COMMAND_READONLY | COMMAND_BLOCKING, {{0}},
     "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]",
     "Gives the entries that follow an ID in each of some streams.", "5.0.0",
     .more_keys = visit_streams, .more_key_specs = STREAMS_FROM(1),
     .needs = find_needs},
    {"xreadgroup", xreadgroup, -7, COMMAND_WRITE | COMMAND_BLOCKING, {{0}},
     "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] "
     "id [id ...]",
     "Delivers a group's new entries to a consumer, or that consumer's pending ones again.",
     "5.0.0", .more_keys = visit_streams, .more_key_specs = STREAMS_FROM(4),
     .needs = find_needs},
};
/* clang-format on */

COMMAND_FAMILY(stream_read_commands, "stream", CATEGORY_STREAM, rows);
