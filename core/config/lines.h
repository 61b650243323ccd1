/* Directives that can be judged only once the server knows its commands: `user` and
 * `rename-command`. One thread at a time. */
#pragma once

#include "core/base/buffer.h"
#include "core/config/config.h"

struct config_line {
    const char *source;
    size_t number;       /* 0 if the source has no lines */
    struct bytes *words; /* after the directive's name; at least one */
    size_t count;
};

/* Copies all of it. */
void config_lines_add(struct config_lines *lines, struct config_line line);
void config_lines_free(struct config_lines *lines);

/* Appends the place and the cause to `error`, and returns false. */
bool config_line_fail(const struct config_line *line, struct buffer *error, const char *format, ...)
    PRINTF_LIKE(3);
