/* The server's log. Any thread may write to it. */
#pragma once

#include "core/base/check.h"
#include "core/config/config.h"

/* These three are called before other threads start. */

/* Logs to the file at the absolute `path` instead of standard output. When the file is renamed
 * or removed, the next line begins a new one. Returns false, with errno set, if it cannot be
 * written. */
bool log_open(const char *path);
/* Logs to syslog too, as the `syslog-*` options say. */
void log_open_syslog(const struct config *config);
/* From now on, what is written to standard error goes to the log's file. False without one. */
bool log_take_standard_error(void);

void log_set_level(enum log_level level);
void log_set_role(bool is_replica);

/* Writes one line, which passes through log_escape. */
void log_write(enum log_level level, const char *format, ...) PRINTF_LIKE(2);

/* Writes one such line to standard error, for a failure that keeps the server from starting. */
void log_complain(const char *format, ...) PRINTF_LIKE(1);

/* Whether the calling thread is inside log_write, and so may hold the locks that it needs. */
bool log_is_writing(void);

/* Copies text, with \xHH for each byte that a terminal or a reader of lines might act on: control
 * characters, marks of direction, and whatever is not UTF-8. Text that does not fit ends with
 * "...". `size` is at least 8 and includes the NUL. Returns the length. */
size_t log_escape(char *target, size_t size, const char *text);
