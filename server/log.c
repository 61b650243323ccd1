#include "server/log.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/stat.h>
#include <syslog.h>
#include <time.h>
#include <unistd.h>

#include "persist/file.h"

/* Fixed before other threads start. A new file takes the number of the old one, so no lock is
 * needed: a line that races with the change lands whole in one of the two. */
static int log_descriptor = STDOUT_FILENO;
static char log_path[PATH_MAX];
static bool uses_syslog, has_standard_error;

/* Relaxed: they guard no other data, and a line more or less around a change does no harm. */
static atomic_int log_threshold = LOG_LEVEL_NOTICE;
static atomic_char log_role = 'M';

static _Thread_local volatile bool is_writing;

static int open_file(const char *path) {
    return open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC | O_NOCTTY, 0666);
}

bool log_open(const char *path) {
    int descriptor = open_file(path); /* which fails for a path that does not fit */
    if (descriptor < 0) return false;
    (void)snprintf(log_path, sizeof log_path, "%s", path);
    log_descriptor = descriptor;
    return true;
}

void log_open_syslog(const struct config *config) {
    static const int facilities[] = {LOG_USER,   LOG_LOCAL0, LOG_LOCAL1, LOG_LOCAL2, LOG_LOCAL3,
                                     LOG_LOCAL4, LOG_LOCAL5, LOG_LOCAL6, LOG_LOCAL7};
    static char name[256]; /* openlog keeps the pointer */
    log_escape(name, sizeof name, config->syslog_ident);
    openlog(name, LOG_PID | LOG_NDELAY, facilities[config->syslog_facility]);
    uses_syslog = true;
}

bool log_take_standard_error(void) {
    has_standard_error = *log_path && dup2(log_descriptor, STDERR_FILENO) >= 0;
    return has_standard_error;
}

void log_set_level(enum log_level level) {
    atomic_store_explicit(&log_threshold, (int)level, memory_order_relaxed);
}

void log_set_role(bool is_replica) {
    atomic_store_explicit(&log_role, is_replica ? 'S' : 'M', memory_order_relaxed);
}

bool log_is_writing(void) {
    return is_writing;
}

static bool is_harmless(uint32_t point) {
    return point >= ' ' && !(point >= 0x7f && point <= 0x9f) &&
           !(point >= 0x2028 && point <= 0x202e) && !(point >= 0x2066 && point <= 0x2069) &&
           !(point >= 0xd800 && point <= 0xdfff) && point <= 0x10ffff;
}

/* The bytes of the first character, or 0 if it must be escaped. */
static size_t harmless_length(const char *text) {
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000}; /* for each length */
    uint32_t point = (unsigned char)*text;
    if (point < 0x80) return is_harmless(point);
    size_t length = 1 + (point >= 0xc0) + (point >= 0xe0) + (point >= 0xf0);
    if (length == 1 || point >= 0xf8) return 0;
    point &= 0x7fU >> length;
    for (size_t i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80) return 0;
        point = point << 6 | (text[i] & 0x3f);
    }
    return point >= least[length] && is_harmless(point) ? length : 0;
}

size_t log_escape(char *target, size_t size, const char *text) {
    size_t length = 0;
    while (*text && length + sizeof "\\xff..." <= size) {
        size_t taken = harmless_length(text);
        memcpy(target + length, text, taken);
        length += taken ? taken : (size_t)snprintf(target + length, 5, "\\x%02x", *text & 0xff);
        text += taken ? taken : 1;
    }
    return length + (size_t)snprintf(target + length, size - length, "%s", *text ? "..." : "");
}

/* A line is cut to what one write puts into a pipe whole, so threads' lines never mix. */
struct line {
    char text[PIPE_BUF];
    size_t length;
};

__attribute__((format(printf, 2, 0))) static void end_line(struct line *line, const char *format,
                                                           va_list arguments) {
    char message[PIPE_BUF] = "";
    (void)vsnprintf(message, sizeof message, format, arguments);
    line->length +=
        log_escape(line->text + line->length, sizeof line->text - line->length, message);
    line->text[line->length++] = '\n';
}

/* If no new file can be opened, the old one is better than none. */
static void follow_rotation(void) {
    struct stat named, held;
    if (stat(log_path, &named) == 0 && fstat(log_descriptor, &held) == 0 &&
        named.st_dev == held.st_dev && named.st_ino == held.st_ino)
        return;
    int descriptor = open_file(log_path);
    if (descriptor < 0) return;
    dup3(descriptor, log_descriptor, O_CLOEXEC);
    if (has_standard_error) dup2(descriptor, STDERR_FILENO);
    close(descriptor);
}

/* Redis's form, which log collectors know: process, role, time and a mark for the level. */
static void begin_line(struct line *line, enum log_level level) {
    struct timespec now;
    struct tm local;
    char date[32] = "";
    clock_gettime(CLOCK_REALTIME, &now);
    if (localtime_r(&now.tv_sec, &local)) (void)strftime(date, sizeof date, "%d %b %Y %T", &local);
    line->length =
        (size_t)snprintf(line->text, sizeof line->text, "%d:%c %s.%03d %c ", (int)getpid(),
                         atomic_load_explicit(&log_role, memory_order_relaxed), date,
                         (int)(now.tv_nsec / 1000000), ".-*#"[level]);
}

void log_write(enum log_level level, const char *format, ...) {
    static const int priorities[] = {LOG_DEBUG, LOG_INFO, LOG_NOTICE, LOG_WARNING};
    if ((int)level < atomic_load_explicit(&log_threshold, memory_order_relaxed)) return;
    CHECK(level < LOG_LEVEL_NOTHING);
    int callers_errno = errno;
    is_writing = true;

    struct line line;
    begin_line(&line, level);
    size_t prefix = line.length;
    va_list arguments;
    va_start(arguments, format);
    errno = callers_errno; /* for %m */
    end_line(&line, format, arguments);
    va_end(arguments);

    if (*log_path) follow_rotation();
    /* There is nowhere left to report a failure. */
    (void)file_write_all(log_descriptor, (struct bytes){line.text, line.length});
    if (uses_syslog)
        syslog(priorities[level], "%.*s", (int)(line.length - prefix - 1), line.text + prefix);
    is_writing = false;
    errno = callers_errno;
}

void log_complain(const char *format, ...) {
    struct line line = {"shoal-server: "};
    line.length = strlen(line.text);
    va_list arguments;
    va_start(arguments, format);
    end_line(&line, format, arguments);
    va_end(arguments);
    (void)file_write_all(STDERR_FILENO, (struct bytes){line.text, line.length});
}
