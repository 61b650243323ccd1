/* A growing run of bytes, for replies and scratch work. It does not count toward `maxmemory`.
 * Zeroed, it is empty. One thread at a time. */
#pragma once

#include <stdarg.h>

#include "core/base/bytes.h"
#include "core/base/check.h"

struct buffer {
    char *data;
    size_t length, capacity;
};

void buffer_grow(struct buffer *buffer, size_t extra);

/* Makes room for `extra` bytes and returns where they go. The caller adds to `length`. */
static inline char *buffer_reserve(struct buffer *buffer, size_t extra) {
    if (UNLIKELY(buffer->capacity - buffer->length <= extra)) buffer_grow(buffer, extra);
    return buffer->data + buffer->length;
}

/* Adds `size` unset bytes and returns them. This makes a buffer serve as an array of any type. */
static inline void *buffer_push(struct buffer *buffer, size_t size) {
    char *added = buffer_reserve(buffer, size);
    buffer->length += size;
    return added;
}

static inline void buffer_append(struct buffer *buffer, struct bytes text) {
    if (text.length) memcpy(buffer_push(buffer, text.length), text.data, text.length);
}

static inline struct bytes buffer_bytes(const struct buffer *buffer) {
    return (struct bytes){buffer->data ? buffer->data : "", buffer->length};
}

/* Removes the first `count` bytes, and moves the rest to the start. */
static inline void buffer_drop(struct buffer *buffer, size_t count) {
    buffer->length -= count;
    if (count && buffer->length) memmove(buffer->data, buffer->data + count, buffer->length);
}

/* These leave a NUL after the text, outside `length`. */
void buffer_format(struct buffer *buffer, const char *format, ...) PRINTF_LIKE(2);
void buffer_format_list(struct buffer *buffer, const char *format, va_list arguments)
    __attribute__((format(printf, 2, 0)));

/* Empties the buffer, keeping its memory if that is at most `kept` bytes. */
void buffer_reset(struct buffer *buffer, size_t kept);
void buffer_free(struct buffer *buffer);
