#include "core/scripting/dialect.h"

#include "core/scripting/tokens.h"

enum { NESTING_MAX = 200 }; /* the compiler refuses more */

static void put_string(struct buffer *output, struct bytes text) {
    char *next = buffer_reserve(output, text.length);
    for (size_t i = 0; i < text.length; i++) {
        if (text.data[i] == '\\' && i + 1 < text.length) {
            char escaped = text.data[++i];
            if (escaped && strchr("abfnrtv\\\"'\r\n0123456789", escaped)) *next++ = '\\';
        }
        *next++ = text.data[i];
    }
    output->length = (size_t)(next - output->data);
}

/* After an opening bracket. Returns false if it is never closed. */
static bool skip_brackets(struct bytes *rest) {
    for (int depth = 1; depth > 0;) {
        struct token token = tokens_next(rest);
        depth += token_nesting(token);
        if (token.kind == TOKEN_END || depth > NESTING_MAX) return false;
    }
    return true;
}

static bool ends_block(struct token token) {
    return token.kind == TOKEN_END || token_is_among(token, "end else elseif until ; ");
}

/* For what follows `return`: if that is one call of a named function, which is known to give one
 * value or need not give more, where it ends. Otherwise NULL. */
static const char *find_call_end(struct bytes rest, bool needs_one_value) {
    struct token callee = tokens_next(&rest);
    struct token token = tokens_next(&rest);
    if (callee.kind != TOKEN_WORD || token_nesting(callee) || ends_block(callee)) return NULL;
    bool is_known = token_is(callee, "error");
    while (token_is_among(token, ". : ")) {
        struct token field = tokens_next(&rest);
        is_known = (token_is(callee, "redis") && token_is_among(field, "call pcall ")) ||
                   (token_is(callee, "cjson") && token_is_among(field, "encode decode "));
        callee = field;
        token = tokens_next(&rest);
    }
    if (!is_known && !needs_one_value) return NULL;
    if (!token_is_among(token, "( { ") || !skip_brackets(&rest)) return NULL;
    const char *end = rest.data;
    return ends_block(tokens_next(&rest)) ? end : NULL;
}

void dialect_translate(struct bytes source, bool gives_one_value, struct buffer *output) {
    const char *call_ends[NESTING_MAX];
    size_t open_calls = 0;
    int64_t depth_in_function = 0;
    /* After a space, LuaJIT looks for neither bytecode nor a "#" line. */
    buffer_append(output, BYTES(" "));
    for (struct bytes rest = bytes_without_order_mark(source); rest.length;) {
        const char *start = rest.data;
        struct token token = tokens_next(&rest);
        buffer_append(output, (struct bytes){start, (size_t)(token.text.data - start)});
        if (token.kind == TOKEN_STRING)
            put_string(output, token.text);
        else
            buffer_append(output, token.text);
        if (token.kind == TOKEN_NUMBER && strchr("lLiI", rest.data[-1]))
            buffer_append(output, BYTES("_"));
        if (depth_in_function || token_is(token, "function"))
            depth_in_function += token_nesting(token);
        if (open_calls && call_ends[open_calls - 1] == rest.data) {
            buffer_append(output, BYTES(")"));
            open_calls--;
        }
        if (!token_is(token, "return") || open_calls == NESTING_MAX) continue;
        const char *end = find_call_end(rest, gives_one_value && !depth_in_function);
        if (!end) continue;
        buffer_append(output, BYTES("("));
        call_ends[open_calls++] = end;
    }
}
