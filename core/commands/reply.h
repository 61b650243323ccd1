/* Writes replies. Handlers say what a reply means, and this picks RESP2 or RESP3 for it.
 * One thread at a time. */
#pragma once

#include "core/base/buffer.h"

struct reply {
    struct buffer *output;
    uint8_t protocol; /* 2 or 3 */
};

void reply_ok(struct reply *reply);
void reply_status(struct reply *reply, const char *text);

/* The text begins with its code: "ERR no such key". Line breaks in it become spaces. */
void reply_error(struct reply *reply, const char *format, ...) PRINTF_LIKE(2);
void reply_syntax_error(struct reply *reply);

void reply_integer(struct reply *reply, int64_t value);
void reply_double(struct reply *reply, double value);
/* A double in fixed notation, with up to 17 decimals. */
void reply_long_double(struct reply *reply, long double value);
void reply_bulk(struct reply *reply, struct bytes text);
void reply_bulk_text(struct reply *reply, const char *text);
void reply_bulk_integer(struct reply *reply, int64_t value);
/* A bulk string whose bytes the caller fills in before it writes anything else. */
char *reply_bulk_reserve(struct reply *reply, size_t length);
/* Text meant for people, such as INFO's. */
void reply_verbatim(struct reply *reply, struct bytes text);

/* RESP2 has one null that stands for a string and one that stands for an array. */
void reply_null(struct reply *reply);
void reply_null_array(struct reply *reply);

/* Each is followed by `count` replies, or for a map by `count` pairs of them. */
void reply_array(struct reply *reply, size_t count);
void reply_set(struct reply *reply, size_t count);
void reply_map(struct reply *reply, size_t count);
void reply_push(struct reply *reply, size_t count);

/* One pair of a map. */
void reply_text_field(struct reply *reply, const char *name, const char *text);
void reply_integer_field(struct reply *reply, const char *name, int64_t value);

/* `count` pairs (WITHSCORES, WITHVALUES), flat in RESP2 and nested in RESP3. Call reply_pair
 * before the two replies of each. */
void reply_pairs(struct reply *reply, size_t count);
void reply_pair(struct reply *reply);

/* For a count that is known only afterwards: take a mark, write the elements, then put the header
 * before them, as in `reply_insert(reply, mark, reply_array, count)`. Marks may nest. */
static inline size_t reply_mark(const struct reply *reply) {
    return reply->output->length;
}
void reply_insert(struct reply *reply, size_t mark, void (*header)(struct reply *, size_t),
                  size_t count);

/* Moves what was written since the mark `tail` back to the earlier `mark`. */
void reply_hoist(struct reply *reply, size_t mark, size_t tail);

/* Takes back everything written since the mark. */
static inline void reply_rewind(struct reply *reply, size_t mark) {
    reply->output->length = mark;
}
