#include "core/acl/selector.h"

#include <ctype.h>

#include "core/base/glob.h"
#include "core/commands/describe.h"

/* A list is these one after another, with no pointers, so that it is copied as bytes. */
struct item {
    size_t length;
    /* KEYS_ bits; whether a command rule allows; or the id of a first argument's command. */
    uint32_t value;
    bool is_prefix; /* a pattern whose only special character is a star at its end */
    char text[];
};

enum { KEYS_READ = 1, KEYS_WRITE = 2, KEYS_BOTH = KEYS_READ | KEYS_WRITE };

static size_t item_size(size_t length) {
    return sizeof(struct item) + (length + 7) / 8 * 8;
}

static struct item *item_at(const struct buffer *list, size_t offset) {
    return offset < list->length ? (struct item *)(list->data + offset) : NULL;
}

static size_t item_end(const struct buffer *list, const struct item *item) {
    return (size_t)((const char *)item - list->data) + item_size(item->length);
}

#define FOR_EACH_ITEM(name, list)                         \
    for (struct item * (name) = item_at(list, 0); (name); \
         (name) = item_at(list, item_end(list, name)))

static struct bytes text_of(const struct item *item) {
    return (struct bytes){item->text, item->length};
}

static struct bytes after(struct bytes text, size_t count) {
    return (struct bytes){text.data + count, text.length - count};
}

static struct item *add_item(struct buffer *list, struct bytes text, uint32_t value) {
    struct item *item = buffer_push(list, item_size(text.length));
    *item = (struct item){text.length, value};
    memcpy(item->text, text.data, text.length);
    return item;
}

static void remove_items(struct buffer *list, const void *subject,
                         bool (*is_removed)(const struct item *item, const void *subject)) {
    size_t kept = 0;
    for (size_t offset = 0, size; offset < list->length; offset += size) {
        const struct item *item = (const struct item *)(list->data + offset);
        size = item_size(item->length);
        if (is_removed(item, subject)) continue;
        memmove(list->data + kept, item, size);
        kept += size;
    }
    list->length = kept;
}

void acl_selector_init(struct acl_selector *selector, const struct acl_grammar *grammar) {
    *selector = (struct acl_selector){.has_all_channels = grammar->starts_with_all_channels};
}

static void unshare(struct buffer *list) {
    struct bytes shared = buffer_bytes(list);
    *list = (struct buffer){0};
    buffer_append(list, shared);
}

void acl_selector_copy(struct acl_selector *copy, const struct acl_selector *selector) {
    *copy = *selector;
    unshare(&copy->keys);
    unshare(&copy->channels);
    unshare(&copy->command_rules);
    unshare(&copy->first_arguments);
}

void acl_selector_free(struct acl_selector *selector) {
    buffer_free(&selector->keys);
    buffer_free(&selector->channels);
    buffer_free(&selector->command_rules);
    buffer_free(&selector->first_arguments);
}

/* Rules. */

bool acl_is_word(struct bytes text) {
    for (size_t i = 0; i < text.length; i++)
        if (!text.data[i] || isspace((unsigned char)text.data[i])) return false;
    return true;
}

static const char *add_pattern(struct buffer *list, struct bytes pattern, uint32_t rights) {
    if (!acl_is_word(pattern)) return ACL_SYNTAX_ERROR;
    FOR_EACH_ITEM(item, list) {
        if (!bytes_equal(text_of(item), pattern)) continue;
        item->value |= rights;
        return NULL;
    }
    size_t plain = 0;
    while (plain < pattern.length && !strchr("*?[\\", pattern.data[plain])) plain++;
    add_item(list, pattern, rights)->is_prefix = bytes_equal(after(pattern, plain), BYTES("*"));
    return NULL;
}

/* "~pattern", or "%R~pattern" with R, W or both. */
static const char *add_keys(struct acl_selector *selector, struct bytes rule) {
    if (selector->has_all_keys)
        return "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does "
               "not have any effect. Try 'resetkeys' to start with an empty list of patterns";
    if (rule.data[0] == '~') return add_pattern(&selector->keys, after(rule, 1), KEYS_BOTH);
    uint32_t rights = 0;
    for (size_t i = 1; i < rule.length; i++) {
        int letter = tolower((unsigned char)rule.data[i]);
        if (letter == '~' && rights)
            return add_pattern(&selector->keys, after(rule, i + 1), rights);
        uint32_t right = letter == 'r' ? KEYS_READ : letter == 'w' ? KEYS_WRITE : 0;
        if (!right || rights & right) break;
        rights |= right;
    }
    return ACL_SYNTAX_ERROR;
}

static const char *add_channels(struct acl_selector *selector, struct bytes pattern) {
    if (!selector->has_all_channels) return add_pattern(&selector->channels, pattern, 0);
    return "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does "
           "not have any effect. Try 'resetchannels' to start with an empty list of channels";
}

static bool belongs_to(const struct item *first_argument, const void *command) {
    return first_argument->value == ((const struct command *)command)->id;
}

static void set_command(struct acl_selector *selector, const struct command *command, bool allows) {
    uint64_t *word = &selector->commands[command->id / 64], bit = (uint64_t)1 << command->id % 64;
    *word = allows ? *word | bit : *word & ~bit;
    selector->has_all_commands &= allows;
    remove_items(&selector->first_arguments, command, belongs_to);
    for (size_t i = 0; i < command->subcommand_count; i++)
        set_command(selector, &command->subcommands[i], allows);
}

static void set_all_commands(struct acl_selector *selector, bool allows) {
    memset(selector->commands, allows ? 0xff : 0, sizeof selector->commands);
    selector->has_all_commands = selector->starts_with_all_commands = allows;
    selector->command_rules.length = selector->first_arguments.length = 0;
}

static bool is_outdated_by(const struct item *rule, const void *subject) {
    struct bytes name = *(const struct bytes *)subject;
    return bytes_starts_with(text_of(rule), name) &&
           (rule->length == name.length || rule->text[name.length] == '|');
}

static void add_folded(struct buffer *list, struct bytes text, uint32_t value) {
    struct item *item = add_item(list, text, value);
    for (size_t i = 0; i < text.length; i++)
        item->text[i] = (char)tolower((unsigned char)item->text[i]);
}

/* The last rule that covers a command decides, so an earlier one of the same name can go. */
static void record_rule(struct acl_selector *selector, struct bytes name, bool allows) {
    struct buffer added = {0};
    add_folded(&added, name, allows);
    struct bytes folded = text_of((const struct item *)added.data);
    remove_items(&selector->command_rules, &folded, is_outdated_by);
    buffer_append(&selector->command_rules, buffer_bytes(&added));
    buffer_free(&added);
}

static const char unknown_name[] = "Unknown command or category name in ACL";

static const char *set_category(struct acl_selector *selector, const struct command_table *table,
                                struct bytes name, bool allows) {
    uint32_t category = describe_category_named(name);
    if (!category) return unknown_name;
    for (size_t id = 0; id < command_table_count(table); id++) {
        const struct command *command = command_table_row(table, id);
        if (command->categories & category) set_command(selector, command, allows);
    }
    return NULL;
}

/* "get", "config|get", or a command and a first argument: "select|0". */
static const char *set_named(struct acl_selector *selector, const struct command_table *table,
                             struct bytes name, bool allows) {
    const struct command *command = command_table_find_original(table, name);
    if (command) {
        set_command(selector, command, allows);
        return NULL;
    }
    const char *bar = allows ? memrchr(name.data, '|', name.length) : NULL;
    if (!bar) return unknown_name;
    size_t length = (size_t)(bar - name.data);
    struct bytes argument = after(name, length + 1);
    command = command_table_find_original(table, (struct bytes){name.data, length});
    if (!command) return unknown_name;
    if (strchr(command->name, '|')) return "Allowing first-arg of a subcommand is not supported";
    if (!argument.length || !acl_is_word(argument)) return ACL_SYNTAX_ERROR;
    if (command->subcommand_count) return unknown_name;
    add_folded(&selector->first_arguments, argument, command->id);
    return NULL;
}

static const char *change_commands(struct acl_selector *selector, const struct command_table *table,
                                   struct bytes name, bool allows) {
    const char *error = bytes_starts_with(name, BYTES("@"))
                            ? set_category(selector, table, after(name, 1), allows)
                            : set_named(selector, table, name, allows);
    if (!error) record_rule(selector, name, allows);
    return error;
}

const char *acl_selector_apply(struct acl_selector *selector, const struct acl_grammar *grammar,
                               struct bytes rule) {
    int sign = rule.length ? rule.data[0] : 0;
    if (bytes_is(rule, "allkeys") || bytes_is(rule, "~*") || bytes_is(rule, "resetkeys")) {
        selector->has_all_keys = !bytes_is(rule, "resetkeys");
        selector->keys.length = 0;
    } else if (bytes_is(rule, "allchannels") || bytes_is(rule, "&*") ||
               bytes_is(rule, "resetchannels")) {
        selector->has_all_channels = !bytes_is(rule, "resetchannels");
        selector->channels.length = 0;
    } else if (bytes_is(rule, "allcommands") || bytes_is(rule, "+@all")) {
        set_all_commands(selector, true);
    } else if (bytes_is(rule, "nocommands") || bytes_is(rule, "-@all")) {
        set_all_commands(selector, false);
    } else if (sign == '~' || sign == '%') {
        return add_keys(selector, rule);
    } else if (sign == '&') {
        return add_channels(selector, after(rule, 1));
    } else if (sign == '+' || sign == '-') {
        return change_commands(selector, grammar->commands, after(rule, 1), sign == '+');
    } else {
        return ACL_SYNTAX_ERROR;
    }
    return NULL;
}

/* Descriptions. */

/* Only in parentheses do quotes have a meaning, and there a word that ends with ")" would end the
 * selector. */
static void describe_rule(struct buffer *text, const char *sign, struct bytes name,
                          bool is_nested) {
    bool is_quoted = is_nested && name.length &&
                     (name.data[name.length - 1] == ')' || memchr(name.data, '"', name.length) ||
                      memchr(name.data, '\'', name.length));
    buffer_format(text, "%s%s", is_quoted ? "\"" : "", sign);
    for (size_t i = 0; i < name.length; i++) {
        if (is_quoted && (name.data[i] == '"' || name.data[i] == '\\'))
            buffer_append(text, BYTES("\\"));
        buffer_append(text, (struct bytes){name.data + i, 1});
    }
    if (is_quoted) buffer_append(text, BYTES("\""));
}

void acl_selector_describe_keys(const struct acl_selector *selector, bool is_nested,
                                struct buffer *text) {
    static const char *const signs[] = {
        [KEYS_READ] = "%R~", [KEYS_WRITE] = "%W~", [KEYS_BOTH] = "~"};
    const struct buffer *keys = &selector->keys;
    if (selector->has_all_keys) buffer_append(text, BYTES("~*"));
    FOR_EACH_ITEM(item, keys) {
        if (item != item_at(keys, 0)) buffer_append(text, BYTES(" "));
        /* "~*" tolerates no other pattern. */
        bool is_spelled_out =
            item->value == KEYS_BOTH && bytes_is(text_of(item), "*") && keys->length > item_size(1);
        describe_rule(text, is_spelled_out ? "%RW~" : signs[item->value], text_of(item), is_nested);
    }
}

void acl_selector_describe_channels(const struct acl_selector *selector, bool is_nested,
                                    struct buffer *text) {
    if (selector->has_all_channels) buffer_append(text, BYTES("&*"));
    FOR_EACH_ITEM(item, &selector->channels) {
        if (item != item_at(&selector->channels, 0)) buffer_append(text, BYTES(" "));
        describe_rule(text, "&", text_of(item), is_nested);
    }
}

void acl_selector_describe_commands(const struct acl_selector *selector, bool is_nested,
                                    struct buffer *text) {
    buffer_append(text, selector->starts_with_all_commands ? BYTES("+@all") : BYTES("-@all"));
    FOR_EACH_ITEM(item, &selector->command_rules) {
        buffer_append(text, BYTES(" "));
        describe_rule(text, item->value ? "+" : "-", text_of(item), is_nested);
    }
}

/* Judging. */

static inline bool matches(const struct item *pattern, struct bytes name) {
    if (!pattern->is_prefix) return glob_match(text_of(pattern), name, false);
    return bytes_starts_with(name, (struct bytes){pattern->text, pattern->length - 1});
}

/* One pattern must give every right that the use takes. */
static inline bool has_key(const struct acl_selector *selector, struct bytes key, unsigned use) {
    uint32_t needed = (use & KEY_ACCESS ? KEYS_READ : 0) |
                      (use & (KEY_INSERT | KEY_UPDATE | KEY_DELETE) ? KEYS_WRITE : 0);
    FOR_EACH_ITEM(pattern, &selector->keys) {
        if ((pattern->value & needed) == needed && matches(pattern, key)) return true;
    }
    return false;
}

bool acl_selector_reads_all_keys(const struct acl_selector *selector) {
    FOR_EACH_ITEM(pattern, &selector->keys) {
        if (pattern->value & KEYS_READ && bytes_is(text_of(pattern), "*")) return true;
    }
    return selector->has_all_keys;
}

bool acl_selector_has_channel(const struct acl_selector *selector, struct bytes channel,
                              bool is_pattern) {
    FOR_EACH_ITEM(pattern, &selector->channels) {
        if (is_pattern ? bytes_equal(text_of(pattern), channel) : matches(pattern, channel))
            return true;
    }
    return selector->has_all_channels;
}

static bool has_first_argument(const struct acl_selector *selector, const struct command *command,
                               struct bytes argument) {
    FOR_EACH_ITEM(item, &selector->first_arguments) {
        if (item->value != command->id || item->length != argument.length) continue;
        size_t same = 0;
        while (same < item->length &&
               item->text[same] == (char)tolower((unsigned char)argument.data[same]))
            same++;
        if (same == item->length) return true;
    }
    return false;
}

struct key_judge {
    struct key_visitor visitor;
    const struct acl_selector *selector;
    const struct bytes *argv;
    unsigned actual_use; /* 0 if the row's flags hold whatever the arguments */
    size_t denied;       /* the first such key, or 0 */
};

static void judge_key(struct key_visitor *visitor, size_t index, unsigned use) {
    struct key_judge *judge = (struct key_judge *)visitor;
    if (!judge->denied &&
        !has_key(judge->selector, judge->argv[index], judge->actual_use ? judge->actual_use : use))
        judge->denied = index;
}

static size_t find_denied_key(const struct acl_selector *selector, const struct command *command,
                              const struct bytes *argv, size_t argc) {
    unsigned use = command->key_use ? command->key_use(argv, argc) : 0;
    if (command->is_plain) return !has_key(selector, argv[1], use ? use : command->keys[0].use);
    struct key_judge judge = {{judge_key}, selector, argv, use};
    command_visit_keys(command, argv, argc, &judge.visitor);
    return judge.denied;
}

/* Leaving a channel, and asking about one, take no right to it. */
static size_t find_denied_channel(const struct acl_selector *selector,
                                  const struct command *command, const struct bytes *argv,
                                  size_t argc) {
    bool subscribes = command->interests, publishes = command->traits & TRAIT_MAY_REPLICATE;
    bool is_pattern = subscribes && strcmp(command->name, "psubscribe") == 0;
    size_t last = subscribes ? argc - 1 : publishes;
    for (size_t i = 1; i <= last; i++)
        if (!acl_selector_has_channel(selector, argv[i], is_pattern)) return i;
    return 0;
}

struct acl_verdict acl_selector_judge(const struct acl_selector *selector,
                                      const struct command *command, const struct bytes *argv,
                                      size_t argc) {
    if (!(selector->commands[command->id / 64] >> command->id % 64 & 1) &&
        !(command->flags & COMMAND_NO_AUTH) &&
        !(argc > 1 && has_first_argument(selector, command, argv[1])))
        return (struct acl_verdict){ACL_DENIED_COMMAND};
    if (!command_accepts(command, argc)) return (struct acl_verdict){ACL_PERMITTED};
    size_t index = selector->has_all_keys ? 0 : find_denied_key(selector, command, argv, argc);
    if (index) return (struct acl_verdict){ACL_DENIED_KEY, (uint32_t)index};
    if (command->flags & COMMAND_PUBSUB) index = find_denied_channel(selector, command, argv, argc);
    return (struct acl_verdict){index ? ACL_DENIED_CHANNEL : ACL_PERMITTED, (uint32_t)index};
}
