/* A borrowed run of bytes. It is not NUL-terminated and may hold NULs. Any thread. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

struct bytes {
    const char *data;
    size_t length;
};

#define BYTES(literal) ((struct bytes){"" literal, sizeof(literal) - 1})

/* The two arguments of a "%.*s" conversion that shows at most `limit` bytes. */
#define BYTES_SHOWN(text, limit) \
    (int)((text).length < (limit) ? (text).length : (limit)), (text).data

static inline struct bytes bytes_of(const char *text) {
    return (struct bytes){text, strlen(text)};
}

static inline uint64_t bytes_load64(const void *source) {
    uint64_t word;
    memcpy(&word, source, sizeof word);
    return word;
}

static inline uint32_t bytes_load32(const void *source) {
    uint32_t word;
    memcpy(&word, source, sizeof word);
    return word;
}

static inline bool bytes_equal(struct bytes left, struct bytes right) {
    if (left.length != right.length) return false;
    if (left.length >= 8 && left.length <= 16) { /* most keys: two overlapping words, no call */
        size_t tail = left.length - 8;
        return ((bytes_load64(left.data) ^ bytes_load64(right.data)) |
                (bytes_load64(left.data + tail) ^ bytes_load64(right.data + tail))) == 0;
    }
    /* memcmp reads 32 bytes or more, and so would wait for a line that was not prefetched. */
    if (left.length > 16 && left.length <= 32) {
        size_t tail = left.length - 16;
        return memcmp(left.data, right.data, 16) == 0 &&
               memcmp(left.data + tail, right.data + tail, 16) == 0;
    }
    if (left.length >= 4 && left.length < 8) {
        size_t tail = left.length - 4;
        return ((bytes_load32(left.data) ^ bytes_load32(right.data)) |
                (bytes_load32(left.data + tail) ^ bytes_load32(right.data + tail))) == 0;
    }
    return left.length == 0 || memcmp(left.data, right.data, left.length) == 0;
}

static inline bool bytes_starts_with(struct bytes text, struct bytes prefix) {
    return text.length >= prefix.length &&
           bytes_equal((struct bytes){text.data, prefix.length}, prefix);
}

/* Without the UTF-8 byte-order mark that some editors put at the start of a file. */
static inline struct bytes bytes_without_order_mark(struct bytes text) {
    struct bytes mark = BYTES("\xef\xbb\xbf");
    if (!bytes_starts_with(text, mark)) return text;
    return (struct bytes){text.data + mark.length, text.length - mark.length};
}

/* Orders bytewise, a prefix first. */
int bytes_compare(struct bytes left, struct bytes right);

/* Whether `text` is the lower-case `word` in any ASCII letter case. */
bool bytes_is(struct bytes text, const char *word);
