#include "core/commands/reply.h"

#include "core/base/integer.h"
#include "core/base/real.h"

enum { LINE_MAX_SIZE = INTEGER_TEXT_MAX + 3 };

static inline char *end_line(char *next) {
    next[0] = '\r';
    next[1] = '\n';
    return next + 2;
}

static inline char *put_line(char *next, char kind, int64_t number) {
    *next++ = kind;
    if ((uint64_t)number < 10) {
        *next++ = (char)('0' + number);
    } else if ((uint64_t)number < 100) {
        *next++ = (char)('0' + (unsigned)number / 10);
        *next++ = (char)('0' + (unsigned)number % 10);
    } else {
        next += integer_format(next, number);
    }
    return end_line(next);
}

static inline void write_line(struct reply *reply, char kind, int64_t number) {
    struct buffer *output = reply->output;
    char *end = put_line(buffer_reserve(output, LINE_MAX_SIZE), kind, number);
    output->length = (size_t)(end - output->data);
}

static inline char *reserve_sized(struct reply *reply, char kind, size_t length) {
    struct buffer *output = reply->output;
    char *body =
        put_line(buffer_reserve(output, LINE_MAX_SIZE + length + 2), kind, (int64_t)length);
    output->length = (size_t)(end_line(body + length) - output->data);
    return body;
}

static void write_text(struct reply *reply, char kind, struct bytes text) {
    char *next = buffer_push(reply->output, text.length + 3);
    *next = kind;
    end_line(mempcpy(next + 1, text.data, text.length));
}

void reply_ok(struct reply *reply) {
    buffer_append(reply->output, BYTES("+OK\r\n"));
}

void reply_status(struct reply *reply, const char *text) {
    write_text(reply, '+', bytes_of(text));
}

void reply_error(struct reply *reply, const char *format, ...) {
    struct buffer *output = reply->output;
    size_t start = output->length;
    buffer_append(output, BYTES("-"));
    va_list arguments;
    va_start(arguments, format);
    buffer_format_list(output, format, arguments);
    va_end(arguments);
    while (output->data[output->length - 1] == '\r' || output->data[output->length - 1] == '\n')
        output->length--;
    for (size_t i = start; i < output->length; i++)
        if (output->data[i] == '\r' || output->data[i] == '\n') output->data[i] = ' ';
    buffer_append(output, BYTES("\r\n"));
}

void reply_syntax_error(struct reply *reply) {
    reply_error(reply, "ERR syntax error");
}

void reply_integer(struct reply *reply, int64_t value) {
    write_line(reply, ':', value);
}

static void write_double(struct reply *reply, struct bytes text) {
    if (reply->protocol == 2)
        reply_bulk(reply, text);
    else
        write_text(reply, ',', text);
}

void reply_double(struct reply *reply, double value) {
    char digits[REAL_TEXT_MAX];
    write_double(reply, (struct bytes){digits, real_format(digits, value)});
}

void reply_long_double(struct reply *reply, long double value) {
    char digits[REAL_LONG_TEXT_MAX];
    write_double(reply, (struct bytes){digits, real_format_long(digits, value)});
}

char *reply_bulk_reserve(struct reply *reply, size_t length) {
    return reserve_sized(reply, '$', length);
}

void reply_bulk(struct reply *reply, struct bytes text) {
    char *body = reserve_sized(reply, '$', text.length);
    if (text.length) memcpy(body, text.data, text.length);
}

void reply_bulk_text(struct reply *reply, const char *text) {
    reply_bulk(reply, bytes_of(text));
}

void reply_bulk_integer(struct reply *reply, int64_t value) {
    char digits[INTEGER_TEXT_MAX];
    reply_bulk(reply, (struct bytes){digits, integer_format(digits, value)});
}

void reply_verbatim(struct reply *reply, struct bytes text) {
    if (reply->protocol == 2) {
        reply_bulk(reply, text);
        return;
    }
    struct bytes format = BYTES("txt:");
    char *body = reserve_sized(reply, '=', format.length + text.length);
    memcpy(mempcpy(body, format.data, format.length), text.data, text.length);
}

void reply_null(struct reply *reply) {
    buffer_append(reply->output, reply->protocol == 2 ? BYTES("$-1\r\n") : BYTES("_\r\n"));
}

void reply_null_array(struct reply *reply) {
    buffer_append(reply->output, reply->protocol == 2 ? BYTES("*-1\r\n") : BYTES("_\r\n"));
}

void reply_array(struct reply *reply, size_t count) {
    write_line(reply, '*', (int64_t)count);
}

void reply_set(struct reply *reply, size_t count) {
    write_line(reply, reply->protocol == 2 ? '*' : '~', (int64_t)count);
}

void reply_map(struct reply *reply, size_t count) {
    if (reply->protocol == 2)
        reply_array(reply, 2 * count);
    else
        write_line(reply, '%', (int64_t)count);
}

void reply_push(struct reply *reply, size_t count) {
    write_line(reply, reply->protocol == 2 ? '*' : '>', (int64_t)count);
}

void reply_text_field(struct reply *reply, const char *name, const char *text) {
    reply_bulk_text(reply, name);
    reply_bulk_text(reply, text);
}

void reply_integer_field(struct reply *reply, const char *name, int64_t value) {
    reply_bulk_text(reply, name);
    reply_integer(reply, value);
}

void reply_pairs(struct reply *reply, size_t count) {
    reply_array(reply, reply->protocol == 2 ? 2 * count : count);
}

void reply_pair(struct reply *reply) {
    if (reply->protocol != 2) reply_array(reply, 2);
}

void reply_insert(struct reply *reply, size_t mark, void (*header)(struct reply *, size_t),
                  size_t count) {
    size_t end = reply_mark(reply);
    header(reply, count);
    reply_hoist(reply, mark, end);
}

void reply_hoist(struct reply *reply, size_t mark, size_t tail) {
    struct buffer *output = reply->output;
    size_t length = output->length - tail;
    buffer_reserve(output, length);
    memmove(output->data + mark + length, output->data + mark, output->length - mark);
    memcpy(output->data + mark, output->data + output->length, length);
}
