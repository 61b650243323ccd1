/* The value of a directive that may be given many times, and whose words are kept. */
#include <stdlib.h>

#include "core/base/memory.h"
#include "core/commands/command.h"
#include "core/config/lines.h"
#include "core/config/value.h"

void config_lines_add(struct config_lines *lines, struct config_line line) {
    /* The room doubles whenever the count is a power of two. */
    if ((lines->count & (lines->count - 1)) == 0)
        lines->list =
            memory_reallocate_uncounted(lines->list, (2 * lines->count + 1) * sizeof line);
    void *block = memory_reallocate_uncounted(NULL, arguments_size(line.words, line.count));
    line.words = arguments_copy(block, line.words, line.count);
    line.source = memory_copy_text(line.source);
    lines->list[lines->count++] = line;
}

void config_lines_free(struct config_lines *lines) {
    for (size_t i = 0; i < lines->count; i++) {
        free((char *)lines->list[i].source);
        free(lines->list[i].words);
    }
    free(lines->list);
    *lines = (struct config_lines){0};
}

bool config_line_fail(const struct config_line *line, struct buffer *error, const char *format,
                      ...) {
    buffer_format(error, "%s:", line->source);
    if (line->number) buffer_format(error, "%zu:", line->number);
    buffer_format(error, " ");
    va_list arguments;
    va_start(arguments, format);
    buffer_format_list(error, format, arguments);
    va_end(arguments);
    return false;
}

static bool parse(void *field, struct words words, struct buffer *error) {
    (void)error;
    if (words.count)
        config_lines_add(field, (struct config_line){"settings", 0, words.list, words.count});
    return true;
}

/* The words may be passwords. */
static void format(const struct option *option, const void *field, struct buffer *text) {
    (void)option;
    if (((const struct config_lines *)field)->count) buffer_format(text, "given");
}

static void unshare(void *field) {
    struct config_lines *lines = field, shared = *lines;
    *lines = (struct config_lines){0};
    for (size_t i = 0; i < shared.count; i++) config_lines_add(lines, shared.list[i]);
}

static void release(void *field) {
    config_lines_free(field);
}

const struct option_type value_lines = {.parse_list = parse,
                                        .format = format,
                                        .unshare = unshare,
                                        .release = release,
                                        .accumulates = true};
