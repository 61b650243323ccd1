#include "core/config/loader.h"

#include <ctype.h>
#include <stdlib.h>

#include "core/config/lines.h"
#include "core/config/mistake.h"
#include "core/config/value.h"

static void format_place(struct buffer *text, struct config_loader_place place) {
    if (place.line) {
        buffer_format(text, "%s:%zu: ", place.source, place.line);
    } else if (place.source) {
        buffer_format(text, "%s: ", place.source);
    }
}

bool config_loader_fail(struct config_loader *loader, const char *format, ...) {
    format_place(&loader->error, loader->place);
    va_list arguments;
    va_start(arguments, format);
    buffer_format_list(&loader->error, format, arguments);
    va_end(arguments);
    return false;
}

static bool fail_with(struct config_loader *loader, const char *name, struct buffer *cause) {
    config_loader_fail(loader, "'%s': %s", name, cause->data);
    buffer_free(cause);
    return false;
}

static void trace(struct config_loader *loader, const struct option *option, struct words values) {
    if (!loader->keeps_trace) return;
    struct config_loader_step step = {option, loader->depth == 1 ? loader->place.line : 0, 0};
    if (option == &option_table[OPTION_ID_client_output_buffer_limit])
        for (size_t i = 0; i < values.count; i += 4)
            step.classes |= 1U << value_find_client_class(values.list[i]);
    *(struct config_loader_step *)buffer_push(&loader->trace, sizeof step) = step;
}

static bool include(struct config_loader *loader, struct words values) {
    struct buffer cause = {0};
    if (values.count != 1)
        return config_loader_fail(loader, "'include': wrong number of arguments");
    if (!value_check_text(values.list[0], &cause)) return fail_with(loader, "include", &cause);
    trace(loader, NULL, values);
    char *pattern = value_duplicate(values.list[0]);
    bool included = loader->include(loader, pattern);
    free(pattern);
    return included;
}

static bool set(struct config_loader *loader, const struct option *option, const char *name,
                struct words values, struct arena *arena) {
    if (!values.count) return config_loader_fail(loader, "'%s': wrong number of arguments", name);
    if (values.count > 1 && bytes_is(values.list[0], "=") &&
        option != &option_table[OPTION_ID_user])
        return config_loader_fail(loader, "'%s': write the value after a space, with no '='", name);
    /* A whole list may come as one word: `--save "60 1000"`. */
    if (option_takes_list(option) && values.count == 1 &&
        !words_split(values.list[0], arena, &values))
        return config_loader_fail(loader, "'%s': unbalanced quotes", name);

    if (option->type == &value_lines && !values.count)
        return config_loader_fail(loader, "'%s': wrong number of arguments", name);

    trace(loader, option, values);
    struct config_loader_place *set_at = &loader->set_at[option - option_table];
    struct buffer cause = {0};
    if (option->type == &value_lines)
        config_lines_add((struct config_lines *)((char *)loader->config + option->offset),
                         (struct config_line){loader->place.source, loader->place.line, values.list,
                                              values.count});
    else if (!option_set_words(option, loader->config, values, set_at->source != NULL, &cause))
        return fail_with(loader, name, &cause);
    *set_at = loader->place;
    return true;
}

/* `line` is where the words came from, or empty. */
static bool take(struct config_loader *loader, struct words words, struct bytes line,
                 struct arena *arena) {
    struct bytes name = words.list[0];
    struct words values = {words.list + 1, words.count - 1};
    if (bytes_is(name, "include")) return include(loader, values);

    const struct option *option = option_find(name);
    if (!option) {
        format_place(&loader->error, loader->place);
        mistake_describe_name(name, &loader->error);
        return false;
    }
    if (!set(loader, option, bytes_is(name, option->name) ? option->name : option->alias, values,
             arena)) {
        const char *hint = mistake_behind_failure(line);
        if (hint) buffer_format(&loader->error, " (%s)", hint);
        return false;
    }
    return option != &option_table[OPTION_ID_dir] || loader->enter(loader, loader->config->dir);
}

/* Makes `source` the current place, and returns the one before. */
static struct config_loader_place begin(struct config_loader *loader, const char *source) {
    struct config_loader_place outer = loader->place;
    size_t size = strlen(source) + 1;
    loader->place = (struct config_loader_place){
        memcpy(arena_allocate(&loader->sources, size), source, size), 0};
    return outer;
}

bool config_loader_take(struct config_loader *loader, const char *source, struct words words) {
    struct config_loader_place outer = begin(loader, source);
    const char *mistake = NULL;
    for (size_t i = 0; i < words.count && !mistake; i++) mistake = mistake_in_value(words.list[i]);
    struct arena arena = {0};
    bool valid = mistake ? config_loader_fail(loader, "%s", mistake)
                         : take(loader, words, BYTES(""), &arena);
    arena_free(&arena);
    loader->place = outer;
    return valid;
}

struct bytes config_loader_trim(struct bytes line) {
    for (;;) {
        size_t skipped = line.length && isspace((unsigned char)*line.data);
        if (bytes_starts_with(line, BYTES("\xef\xbb\xbf"))) skipped = 3;
        if (!skipped) return line;
        line = (struct bytes){line.data + skipped, line.length - skipped};
    }
}

/* In ACL rules, # marks the hash of a password. */
static bool has_acl_rules(struct bytes line) {
    return line.length > 4 && bytes_is((struct bytes){line.data, 4}, "user") &&
           isspace((unsigned char)line.data[4]);
}

static bool read_line(struct config_loader *loader, struct bytes line, struct arena *arena) {
    const char *mistake = mistake_in_encoding(line);
    if (mistake) return config_loader_fail(loader, "%s", mistake);
    line = config_loader_trim(line);
    if (!line.length || *line.data == '#') return true;

    /* Redis writes patterns as they are, whatever they hold, but never a password. */
    bool is_user = has_acl_rules(line);
    bool may_be_written = is_user && !memchr(line.data, '>', line.length);
    mistake = may_be_written ? NULL : mistake_in_line(line, is_user);
    if (mistake) return config_loader_fail(loader, "%s", mistake);
    struct words words;
    if (words_split(line, arena, &words)) return !words.count || take(loader, words, line, arena);

    config_loader_fail(loader, "unbalanced quotes, or text right after a closing quote");
    const char *hint = mistake_behind_failure(line);
    if (hint) buffer_format(&loader->error, " (%s)", hint);
    return false;
}

struct bytes config_loader_next_line(struct bytes *text) {
    size_t length = 0;
    while (length < text->length && text->data[length] != '\n' && text->data[length] != '\r')
        length++;
    struct bytes line = {text->data, length};
    if (length + 1 < text->length && memcmp(text->data + length, "\r\n", 2) == 0) length++;
    if (length < text->length) length++;
    *text = (struct bytes){text->data + length, text->length - length};
    return line;
}

bool config_loader_read(struct config_loader *loader, const char *source, struct bytes text) {
    struct config_loader_place outer = begin(loader, source);
    struct arena arena = {0};
    bool valid = true;
    loader->depth++;
    while (valid && text.length) {
        loader->place.line++;
        valid = read_line(loader, config_loader_next_line(&text), &arena);
        arena_reset(&arena);
    }
    loader->depth--;
    arena_free(&arena);
    loader->place = outer;
    if (!valid && outer.line)
        buffer_format(&loader->error, " (included from %s:%zu)", outer.source, outer.line);
    return valid;
}

/* Both names, as either may be the one in the file. */
static void format_option(struct buffer *text, struct config_loader_place place,
                          const struct option *option) {
    format_place(text, place);
    buffer_format(text, "'%s'", option->name);
    if (option->alias) buffer_format(text, " (or '%s')", option->alias);
}

bool config_loader_check(struct config_loader *loader) {
    for (size_t i = 0; i < OPTION_COUNT; i++) {
        const struct option *option = &option_table[i];
        if (option->status != OPTION_REFUSED || !loader->set_at[i].source) continue;
        format_option(&loader->error, loader->set_at[i], option);
        return value_fail(&loader->error,
                          " is not supported: %s, and ignoring it could lose data; remove it to "
                          "run without it",
                          option->help);
    }
    if (loader->config->cluster_enabled && loader->config->replicaof.host[0]) {
        format_place(&loader->error, loader->set_at[OPTION_ID_replicaof]);
        return value_fail(&loader->error,
                          "'replicaof' is not allowed in cluster mode; use CLUSTER REPLICATE");
    }
    return true;
}

static bool holds_legacy_text(const struct option *option, const struct config *config) {
    struct buffer value = {0};
    option_format(option, config, &value);
    bool legacy = mistake_is_legacy_text(buffer_bytes(&value));
    buffer_free(&value);
    return legacy;
}

void config_loader_finish(struct config_loader *loader,
                          void (*report)(enum log_level level, const char *message)) {
    struct buffer message = {0};
    for (size_t i = 0; i < OPTION_COUNT; i++) {
        const struct option *option = &option_table[i];
        bool given = loader->set_at[i].source != NULL;
        message.length = 0;
        format_option(&message, loader->set_at[i], option);
        if (given && option->status == OPTION_MOOT) {
            buffer_format(&message, " has no effect in Shoal: %s", option->help);
            report(LOG_LEVEL_NOTICE, message.data);
        } else if (given && holds_legacy_text(option, loader->config)) {
            buffer_format(&message, " is not UTF-8; its bytes are used as they are, so the same "
                                    "text in UTF-8 will not match it");
            report(LOG_LEVEL_WARNING, message.data);
        }
    }
    buffer_free(&message);
}

void config_loader_free(struct config_loader *loader) {
    buffer_free(&loader->error);
    buffer_free(&loader->trace);
    arena_free(&loader->sources);
}
