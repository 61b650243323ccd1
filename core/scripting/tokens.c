#include "core/scripting/tokens.h"

static char byte_at(struct bytes text, size_t index) {
    return (char)(index < text.length ? text.data[index] : '\0');
}

static bool is_digit(char byte) {
    return byte >= '0' && byte <= '9';
}

static bool is_line_end(char byte) {
    return byte == '\n' || byte == '\r';
}

static size_t skip_equals(struct bytes text, size_t at) {
    while (byte_at(text, at) == '=') at++;
    return at;
}

/* The end of the [==[ ... ]==] that begins at `start`, or `start` if none does. */
static size_t skip_long_bracket(struct bytes text, size_t start) {
    if (byte_at(text, start) != '[') return start;
    size_t opened = skip_equals(text, start + 1);
    if (byte_at(text, opened) != '[') return start;
    for (size_t at = opened + 1; at < text.length; at++) {
        if (text.data[at] != ']') continue;
        size_t closed = skip_equals(text, at + 1);
        if (closed - at == opened - start && byte_at(text, closed) == ']') return closed + 1;
    }
    return text.length;
}

static size_t skip_space(struct bytes text) {
    size_t at = 0;
    for (;;) {
        char byte = byte_at(text, at);
        if (byte == ' ' || (byte >= '\t' && byte <= '\r')) {
            at++;
        } else if (byte == '-' && byte_at(text, at + 1) == '-') {
            size_t end = skip_long_bracket(text, at + 2);
            if (end == at + 2)
                while (end < text.length && !is_line_end(text.data[end])) end++;
            at = end;
        } else {
            return at;
        }
    }
}

static size_t skip_string(struct bytes text, size_t start) {
    for (size_t at = start + 1; at < text.length; at++) {
        if (text.data[at] == text.data[start]) return at + 1;
        at += text.data[at] == '\\';
    }
    return text.length;
}

static size_t skip_number(struct bytes text, size_t at) {
    char exponent = byte_at(text, at) == '0' && (byte_at(text, at + 1) | 0x20) == 'x' ? 'p' : 'e';
    for (at++;; at++) {
        char byte = byte_at(text, at);
        bool is_sign = (byte == '-' || byte == '+') && (text.data[at - 1] | 0x20) == exponent;
        if (!is_sign && byte != '.' && !token_is_word_byte(byte)) return at;
    }
}

static size_t skip_symbol(struct bytes text, size_t at) {
    char first = text.data[at], second = byte_at(text, at + 1);
    if (first == '.' && second == '.') return at + (byte_at(text, at + 2) == '.' ? 3 : 2);
    bool compares = second == '=' && (first == '=' || first == '~' || first == '<' || first == '>');
    return at + (compares || (first == ':' && second == ':') ? 2 : 1);
}

struct token tokens_next(struct bytes *rest) {
    struct bytes text = *rest;
    size_t start = skip_space(text);
    size_t end = skip_long_bracket(text, start);
    char first = byte_at(text, start);
    enum token_kind kind;
    if (start == text.length) {
        kind = TOKEN_END;
    } else if (end > start) {
        kind = TOKEN_LONG_STRING;
    } else if (first == '"' || first == '\'') {
        kind = TOKEN_STRING;
        end = skip_string(text, start);
    } else if (is_digit(first) || (first == '.' && is_digit(byte_at(text, start + 1)))) {
        kind = TOKEN_NUMBER;
        end = skip_number(text, start);
    } else if (token_is_word_byte(first)) {
        kind = TOKEN_WORD;
        while (token_is_word_byte(byte_at(text, end))) end++;
    } else {
        kind = TOKEN_SYMBOL;
        end = skip_symbol(text, start);
    }
    *rest = (struct bytes){text.data + end, text.length - end};
    return (struct token){kind, {text.data + start, end - start}};
}

bool token_is_among(struct token token, const char *words) {
    for (const char *end; (end = strchr(words, ' ')); words = end + 1)
        if (bytes_equal(token.text, (struct bytes){words, (size_t)(end - words)})) return true;
    return false;
}

int token_nesting(struct token token) {
    if (token.kind == TOKEN_SYMBOL)
        return token_is_among(token, "( [ { ") - token_is_among(token, ") ] } ");
    if (token.kind != TOKEN_WORD) return 0;
    return token_is_among(token, "do if function repeat ") - token_is_among(token, "end until ");
}
