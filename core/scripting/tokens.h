/* Cuts Lua source into tokens, at the same places as LuaJIT does. It accepts any bytes, and leaves
 * finding mistakes to the compiler. Any thread. */
#pragma once

#include "core/base/bytes.h"

enum token_kind {
    TOKEN_END,
    TOKEN_WORD, /* a name or a keyword */
    TOKEN_NUMBER,
    TOKEN_STRING, /* with its quotes */
    TOKEN_LONG_STRING,
    TOKEN_SYMBOL,
};

struct token {
    enum token_kind kind;
    struct bytes text;
};

/* Takes the next token, and the space and comments before it, from the front of `rest`. */
struct token tokens_next(struct bytes *rest);

static inline bool token_is_word_byte(char byte) {
    return byte == '_' || byte & 0x80 || (byte >= '0' && byte <= '9') ||
           ((byte | 0x20) >= 'a' && (byte | 0x20) <= 'z');
}

static inline bool token_is(struct token token, const char *text) {
    return bytes_equal(token.text, bytes_of(text));
}

/* `words` has a space after each. */
bool token_is_among(struct token token, const char *words);

/* 1 for a token that opens a bracket or a block, -1 for one that closes it, else 0. */
int token_nesting(struct token token);
