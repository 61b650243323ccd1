#include "core/config/option.h"

#include "core/config/value.h"

/* What follows `.type =` for each type that a row may name. */
#define TYPE_BOOLEAN (&value_boolean)
#define TYPE_INTEGER(low, high) (&value_integer), .least = (low), .most = (high)
#define TYPE_OCTAL(low, high) (&value_octal), .least = (low), .most = (high)
#define TYPE_MEMORY(low, high) (&value_memory), .least = (low), .most = (high)
#define TYPE_MEMORY_OR_PERCENT (&value_memory_or_percent), .most = INT64_MAX
#define TYPE_MEMORY_OR_SHARE (&value_memory_or_share), .most = INT64_MAX
#define TYPE_PERCENT (&value_percent), .most = 100
#define TYPE_CHOICE(...) (&value_choice), .choices = ((const char *const[]){__VA_ARGS__, NULL})
#define TYPE_STRING (&value_string)
#define TYPE_COLLATION (&value_collation)
#define TYPE_ADDRESSES (&value_addresses)
#define TYPE_OUTPUT_LIMITS (&value_output_limits)
#define TYPE_SAVE_RULES (&value_save_rules)
#define TYPE_MASTER (&value_master)
#define TYPE_OOM_SCORES (&value_oom_scores)
#define TYPE_PERCENTILES (&value_percentiles)
#define TYPE_SHUTDOWN_FLAGS (&value_shutdown_flags)
#define TYPE_EVENT_CLASSES (&value_event_classes)
#define TYPE_LINES (&value_lines)
#define TYPE_DIRECTIVE (&value_directive)

const struct option option_table[OPTION_COUNT] = {
#define OPTION(field, row_name, row_status, row_change, row_type, row_default, ...) \
    {.name = (row_name),                                                            \
     .status = OPTION_##row_status,                                                 \
     .change = OPTION_##row_change,                                                 \
     .offset = offsetof(struct config, field),                                      \
     .size = sizeof(CONFIG_FIELD_##row_type),                                       \
     .type = TYPE_##row_type,                                                       \
     .type_as_written = #row_type,                                                  \
     .file = __FILE__,                                                              \
     .initial = (row_default),                                                      \
     .help = __VA_ARGS__},
#include "core/config/options.def"
#undef OPTION
};

static void *field_of(const struct option *option, struct config *config) {
    return (char *)config + option->offset;
}

static const void *field_in(const struct option *option, const struct config *config) {
    return (const char *)config + option->offset;
}

static void clear(const struct option *option, struct config *config) {
    if (option->type->release) option->type->release(field_of(option, config));
    memset(field_of(option, config), 0, option->size);
}

const struct option *option_find(struct bytes name) {
    for (const struct option *option = option_table; option < option_table + OPTION_COUNT; option++)
        if (bytes_is(name, option->name) || (option->alias && bytes_is(name, option->alias)))
            return option;
    return NULL;
}

bool option_takes_list(const struct option *option) {
    return option->type->parse_list != NULL;
}

bool option_set_words(const struct option *option, struct config *config, struct words words,
                      bool again, struct buffer *error) {
    const struct option_type *type = option->type;
    if (type->parse) {
        if (words.count != 1) return value_fail(error, "wrong number of arguments");
        return type->parse(option, field_of(option, config), words.list[0], error);
    }
    if (again || !type->accumulates)
        return type->parse_list(field_of(option, config), words, error);

    struct config fresh = {0};
    if (!type->parse_list(field_of(option, &fresh), words, error)) return false;
    option_copy(option, config, &fresh);
    clear(option, &fresh);
    return true;
}

bool option_set(const struct option *option, struct config *config, struct bytes text,
                struct buffer *error) {
    if (!option_takes_list(option))
        return option_set_words(option, config, (struct words){&text, 1}, false, error);

    /* Here there is no quoting, and every space ends a word. */
    struct buffer list = {0};
    for (size_t start = 0, i = 0; text.length && i <= text.length; i++) {
        if (i < text.length && text.data[i] != ' ') continue;
        *(struct bytes *)buffer_push(&list, sizeof text) =
            (struct bytes){text.data + start, i - start};
        start = i + 1;
    }
    struct words words = {(struct bytes *)list.data, list.length / sizeof text};
    bool valid = option_set_words(option, config, words, false, error);
    buffer_free(&list);
    return valid;
}

void option_format(const struct option *option, const struct config *config, struct buffer *text) {
    option->type->format(option, field_in(option, config), text);
}

void option_reset(const struct option *option, struct config *config) {
    struct buffer error = {0};
    CHECK(option_set(option, config, bytes_of(option->initial), &error));
}

void option_copy(const struct option *option, struct config *config, const struct config *source) {
    clear(option, config);
    memcpy(field_of(option, config), field_in(option, source), option->size);
    if (option->type->unshare) option->type->unshare(field_of(option, config));
}

void config_init(struct config *config) {
    *config = (struct config){0};
    for (size_t i = 0; i < OPTION_COUNT; i++) option_reset(&option_table[i], config);
}

void config_copy(struct config *copy, const struct config *config) {
    *copy = (struct config){.maxmemory = config->maxmemory};
    for (size_t i = 0; i < OPTION_COUNT; i++) option_copy(&option_table[i], copy, config);
}

void config_free(struct config *config) {
    for (size_t i = 0; i < OPTION_COUNT; i++) clear(&option_table[i], config);
}

const char *config_policy_name(enum eviction_policy policy) {
    return option_table[OPTION_ID_maxmemory_policy].choices[policy];
}
