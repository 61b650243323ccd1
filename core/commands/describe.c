#include "core/commands/describe.h"

#include "core/commands/syntax.h"
#include "core/commands/tips.h"

/* Each list is in the order of its bits in command.h. The names beyond those bits follow from
 * the row's keys. */
static const char *const flag_names[] = {"write",
                                         "readonly",
                                         "denyoom",
                                         "admin",
                                         "pubsub",
                                         "noscript",
                                         "blocking",
                                         "loading",
                                         "stale",
                                         "skip_monitor",
                                         "skip_slowlog",
                                         "fast",
                                         "no_auth",
                                         "no_mandatory_keys",
                                         "no_async_loading",
                                         "no_multi",
                                         "allow_busy",
                                         "asking",
                                         "movablekeys"};
static const char *const use_names[] = {
    "RO",     "RW",     "OW",      "RM",         "access",        "update",
    "insert", "delete", "not_key", "incomplete", "variable_flags"};
static const char *const category_names[] = {
    "@keyspace",   "@read",        "@write",    "@set",         "@sortedset", "@list",
    "@hash",       "@string",      "@bitmap",   "@hyperloglog", "@geo",       "@stream",
    "@pubsub",     "@admin",       "@fast",     "@slow",        "@blocking",  "@dangerous",
    "@connection", "@transaction", "@scripting"};

enum {
    FLAG_MOVABLE_KEYS = 1 << (COUNT_OF(flag_names) - 1),
    USE_MAY_MISS = 1 << (COUNT_OF(use_names) - 2),
    USE_VARIES = 1 << (COUNT_OF(use_names) - 1),
};

static void reply_names(struct reply *reply, const char *const *names, uint32_t bits) {
    reply_set(reply, (size_t)__builtin_popcount(bits));
    for (; bits; bits &= bits - 1) reply_status(reply, names[__builtin_ctz(bits)]);
}

void describe_key_use(struct reply *reply, unsigned use) {
    reply_names(reply, use_names, use);
}

uint32_t describe_category_named(struct bytes name) {
    for (size_t i = 0; i < COUNT_OF(category_names); i++)
        if (bytes_is(name, category_names[i] + 1)) return 1U << i;
    return 0;
}

const char *describe_category_name(size_t index) {
    return index < COUNT_OF(category_names) ? category_names[index] + 1 : NULL;
}

static size_t count_ranges(const struct command *command) {
    size_t count = 0;
    while (count < COUNT_OF(command->keys) && command->keys[count].use) count++;
    return count;
}

static const struct key_spec *more_key_specs(const struct command *command) {
    static const struct key_spec none[1], read[2] = {{KEY_RO | KEY_ACCESS}},
                                          written[2] = {{KEY_RW | KEY_ACCESS | KEY_UPDATE}};
    if (command->more_key_specs) return command->more_key_specs;
    if (!command->more_keys) return none;
    return command->flags & COMMAND_WRITE ? written : read;
}

static size_t count_key_specs(const struct command *command) {
    size_t count = count_ranges(command);
    for (const struct key_spec *spec = more_key_specs(command); spec->use; spec++) count++;
    return count;
}

static bool has_movable_keys(const struct command *command) {
    size_t count = count_ranges(command);
    return command->more_keys || (count > 0 && command->keys[count - 1].step == 0) ||
           (count > 1 && command->keys[0].step == 0);
}

/* The first key, the last and the step, for clients that know no key specifications. */
static void reply_key_positions(struct reply *reply, const struct command *command) {
    struct key_range whole = {0};
    for (size_t i = 0; i < count_ranges(command); i++) {
        struct key_range range = command->keys[i];
        if (range.step == 0) continue;
        if (!whole.use)
            whole = range;
        else if (range.first == whole.last + 1)
            whole.last = range.last;
    }
    const struct key_spec *spec = more_key_specs(command);
    if (!whole.use && spec->start && !spec->keyword)
        whole = (struct key_range)KEY_AT(spec->start, spec->use);
    reply_integer(reply, whole.first);
    reply_integer(reply, whole.last);
    reply_integer(reply, whole.step);
}

/* Opens one half of a key specification. Its `fields` follow. */
static void reply_method(struct reply *reply, const char *name, const char *type, size_t fields) {
    reply_bulk_text(reply, name);
    reply_map(reply, 2);
    reply_text_field(reply, "type", type);
    reply_bulk_text(reply, "spec");
    reply_map(reply, fields);
}

static void begin_key_spec(struct reply *reply, unsigned use) {
    reply_map(reply, 3);
    reply_bulk_text(reply, "flags");
    describe_key_use(reply, use);
}

static void reply_begin_at(struct reply *reply, int index) {
    reply_method(reply, "begin_search", "index", 1);
    reply_integer_field(reply, "index", index);
}

static void reply_find_range(struct reply *reply, int last, int step, int share) {
    reply_method(reply, "find_keys", "range", 3);
    reply_integer_field(reply, "lastkey", last);
    reply_integer_field(reply, "keystep", step);
    reply_integer_field(reply, "limit", share);
}

static void reply_key_range(struct reply *reply, struct key_range range, bool use_varies) {
    begin_key_spec(reply, range.use | (use_varies ? USE_VARIES : 0));
    reply_begin_at(reply, range.first);
    if (range.step == 0) {
        reply_method(reply, "find_keys", "keynum", 3);
        reply_integer_field(reply, "keynumidx", 0);
        reply_integer_field(reply, "firstkey", 1);
        reply_integer_field(reply, "keystep", 1);
    } else {
        reply_find_range(reply, range.last < 0 ? range.last : range.last - range.first, range.step,
                         0);
    }
}

static void reply_key_spec(struct reply *reply, const struct key_spec *spec) {
    begin_key_spec(reply, spec->use | (spec->may_miss ? USE_MAY_MISS : 0));
    if (spec->start == 0) {
        reply_method(reply, "begin_search", "unknown", 0);
        reply_method(reply, "find_keys", "unknown", 0);
        return;
    }
    if (spec->keyword) {
        reply_method(reply, "begin_search", "keyword", 2);
        reply_text_field(reply, "keyword", spec->keyword);
        reply_integer_field(reply, "startfrom", spec->start);
    } else {
        reply_begin_at(reply, spec->start);
    }
    reply_find_range(reply, spec->last, 1, spec->share);
}

static void reply_key_specs(struct reply *reply, const struct command *command) {
    reply_set(reply, count_key_specs(command));
    for (size_t i = 0; i < count_ranges(command); i++)
        reply_key_range(reply, command->keys[i], command->key_use != NULL);
    for (const struct key_spec *spec = more_key_specs(command); spec->use; spec++)
        reply_key_spec(reply, spec);
}

static void reply_tips(struct reply *reply, const struct command *command) {
    const char *tips[TIPS_MAX];
    size_t count = tips_of(command, tips);
    reply_set(reply, count);
    for (size_t i = 0; i < count; i++) reply_bulk_text(reply, tips[i]);
}

void describe_info(struct reply *reply, const struct command *command) {
    reply_array(reply, 10);
    reply_bulk_text(reply, command->name);
    reply_integer(reply, command->arity);
    reply_names(reply, flag_names,
                command->flags | (has_movable_keys(command) ? FLAG_MOVABLE_KEYS : 0));
    reply_key_positions(reply, command);
    reply_names(reply, category_names, command->categories);
    reply_tips(reply, command);
    reply_key_specs(reply, command);
    if (command->subcommand_count > 0)
        reply_array(reply, command->subcommand_count);
    else
        reply_set(reply, 0);
    for (size_t i = 0; i < command->subcommand_count; i++)
        describe_info(reply, &command->subcommands[i]);
}

/* The syntax has no mark for keys, but they go by few names. */
static bool names_key(struct bytes word) {
    static const char *const names[] = {"key",       "key1",   "key2",        "newkey", "destkey",
                                        "sourcekey", "source", "destination", "src",    "dst"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (bytes_is(word, names[i])) return true;
    return false;
}

struct argument_writer {
    struct reply *reply;
    const struct command *command;
    size_t keys_seen;
};

/* Arguments that are keys take the specifications in turn, and any further ones share the last.
 * One that reads keys at no known place is for those that patterns name, and has no argument. */
static size_t next_key_spec(struct argument_writer *writer) {
    size_t ranges = count_ranges(writer->command), last = count_key_specs(writer->command) - 1;
    size_t index = writer->keys_seen++;
    if (index >= ranges && index < last) {
        const struct key_spec *spec = &more_key_specs(writer->command)[index - ranges];
        if (spec->start == 0 && spec->use & KEY_RO) index = writer->keys_seen++;
    }
    return index < last ? index : last;
}

/* A group is named after its first word. */
static void reply_argument_name(struct reply *reply, const struct syntax *argument) {
    while (argument->parts) argument = argument->parts;
    char *name = reply_bulk_reserve(reply, argument->text.length);
    for (size_t i = 0; i < argument->text.length; i++) {
        char letter = argument->text.data[i];
        name[i] = (char)(letter >= 'A' && letter <= 'Z' ? letter - 'A' + 'a' : letter);
    }
}

static void reply_arguments(struct argument_writer *writer, const struct syntax *first);

static void reply_argument(struct argument_writer *writer, const struct syntax *argument) {
    static const char *const types[] = {[SYNTAX_VALUE] = "string",
                                        [SYNTAX_TOKEN] = "pure-token",
                                        [SYNTAX_SEQUENCE] = "block",
                                        [SYNTAX_CHOICE] = "oneof"};
    static const char *const modifier_names[] = {"optional", "multiple"};
    struct reply *reply = writer->reply;
    bool is_token = argument->kind == SYNTAX_TOKEN;
    bool is_key = argument->kind == SYNTAX_VALUE && count_key_specs(writer->command) > 0 &&
                  names_key(argument->text);
    uint32_t modifiers = argument->optional | (uint32_t)argument->repeats << 1;

    reply_map(reply, 2U + is_key + is_token + (modifiers != 0) + (argument->parts != NULL));
    reply_bulk_text(reply, "name");
    reply_argument_name(reply, argument);
    reply_text_field(reply, "type", is_key ? "key" : types[argument->kind]);
    if (is_key) reply_integer_field(reply, "key_spec_index", (int64_t)next_key_spec(writer));
    if (is_token) {
        reply_bulk_text(reply, "token");
        reply_bulk(reply, argument->text);
    }
    if (modifiers) {
        reply_bulk_text(reply, "flags");
        reply_names(reply, modifier_names, modifiers);
    }
    if (argument->parts) reply_arguments(writer, argument->parts);
}

static void reply_arguments(struct argument_writer *writer, const struct syntax *first) {
    reply_bulk_text(writer->reply, "arguments");
    size_t mark = reply_mark(writer->reply), count = 0;
    for (; first; first = first->next, count++) reply_argument(writer, first);
    reply_insert(writer->reply, mark, reply_array, count);
}

void describe_docs(struct reply *reply, const struct command *command) {
    struct arena arena = {0};
    const struct syntax *arguments = syntax_parse(command->syntax ? command->syntax : "", &arena);
    bool has_subcommands = command->subcommand_count > 0;
    reply_map(reply, 3U + (arguments != NULL) + has_subcommands);
    reply_text_field(reply, "summary", command->summary);
    reply_text_field(reply, "since", command->since);
    reply_text_field(reply, "group", command->group);
    if (arguments) reply_arguments(&(struct argument_writer){reply, command}, arguments);
    arena_free(&arena);
    if (!has_subcommands) return;
    reply_bulk_text(reply, "subcommands");
    reply_map(reply, command->subcommand_count);
    for (size_t i = 0; i < command->subcommand_count; i++) {
        reply_bulk_text(reply, command->subcommands[i].name);
        describe_docs(reply, &command->subcommands[i]);
    }
}
