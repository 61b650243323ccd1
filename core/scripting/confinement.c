/* A script is confined if all of these hold:
 *
 * - It reaches `redis` and KEYS only by those names: it has no _G, getfenv, setfenv or loadstring.
 * - `redis` is only ever followed by a field, and redis.call and redis.pcall are called on the spot
 *   with the literal name of a command that needs no more than its keys.
 * - KEYS appears only in #KEYS, as KEYS[...] that is read, in unpack(KEYS), and in
 *   `for _, key in ipairs(KEYS)`. So it stays as the client sent it.
 * - Each argument that the command takes as a key is KEYS[...], unpack(KEYS), or a key's name: one
 *   that, wherever in the script it is given a value, is given one of KEYS.
 *
 * Names are compared without regard to scope. Outside its scope a key's name is a global, and no
 * global but _VERSION is a string. */
#include "core/scripting/confinement.h"

#include "core/base/integer.h"
#include "core/scripting/tokens.h"

/* Some steps take quadratic time, so a longer script is not looked at. */
enum { TOKENS_MAX = 4096, MARGIN = 8, ARGUMENTS_MAX = 256 };

struct node {
    struct token token;
    int partner;   /* of a token that opens a bracket or block: the one that closes it */
    int enclosing; /* the innermost such token around this one; 0 if there is none */
};

/* Tokens are known by their index. There are MARGIN empty ones at each end. */
struct source {
    const struct node *nodes;
    int end;
    const struct command_table *commands;
};

static bool is(const struct source *source, int at, const char *text) {
    return token_is(source->nodes[at].token, text);
}

static bool is_among(const struct source *source, int at, const char *words) {
    return token_is_among(source->nodes[at].token, words);
}

static enum token_kind kind_at(const struct source *source, int at) {
    return source->nodes[at].token.kind;
}

static bool is_variable(const struct source *source, int at) {
    return kind_at(source, at) == TOKEN_WORD && !is_among(source, at - 1, ". : ");
}

/* Steps over one token, or a whole bracket or block. */
static int after(const struct source *source, int at) {
    return (source->nodes[at].partner ? source->nodes[at].partner : at) + 1;
}

static bool is_suffix(const struct source *source, int at) {
    return is_among(source, at, ". : [ ( { ") || kind_at(source, at) == TOKEN_STRING ||
           kind_at(source, at) == TOKEN_LONG_STRING;
}

/* The end of a.b[c](d), from its first token. */
static int after_suffixes(const struct source *source, int at) {
    at = after(source, at);
    while (is_suffix(source, at)) at = is_among(source, at, ". : ") ? at + 2 : after(source, at);
    return at;
}

/* Whether what ends before `at` is among the targets of an assignment, `local` or `for`. */
static bool is_target(const struct source *source, int at) {
    if (is(source, source->nodes[at].enclosing, "{")) return false;
    while (is(source, at, ",")) at = after_suffixes(source, at + 1);
    return is_among(source, at, "= in ");
}

static bool is_parameter(const struct source *source, int at) {
    int opening = source->nodes[at].enclosing;
    int function = source->nodes[opening].enclosing;
    if (!is(source, opening, "(") || !is(source, function, "function")) return false;
    while (!is(source, function, "(")) function++;
    return function == opening;
}

static bool is_given_a_value(const struct source *source, int at) {
    return is(source, at - 1, "function") || is_parameter(source, at) || is_target(source, at + 1);
}

/* Whether a variable of this name gets a value anywhere, other than where `is_excused`. */
static bool is_ever_given_a_value(const struct source *source, struct token name,
                                  bool (*is_excused)(const struct source *source, int at)) {
    for (int at = MARGIN; at < source->end; at++) {
        if (bytes_equal(source->nodes[at].token.text, name.text) && is_variable(source, at) &&
            is_given_a_value(source, at) && !(is_excused && is_excused(source, at)))
            return true;
    }
    return false;
}

/* Whether this begins `function(table)`, for one of the standard functions in `names`. */
static bool is_applied(const struct source *source, int at, const char *names, const char *table) {
    return is_variable(source, at) && is_among(source, at, names) && is(source, at + 1, "(") &&
           is(source, at + 2, table) && is(source, at + 3, ")") &&
           !is_ever_given_a_value(source, source->nodes[at].token, NULL);
}

static bool is_loop_over(const struct source *source, int at, const char *table) {
    return is(source, at - 1, "in") && is(source, at + 4, "do") &&
           is_applied(source, at, "ipairs pairs ", table);
}

/* If the expression that begins here is KEYS[...] and no more, where it ends. Otherwise 0. */
static int after_element(const struct source *source, int at) {
    if (!is(source, at, "KEYS") || !is(source, at + 1, "[")) return 0;
    int end = after(source, at + 1);
    bool goes_on =
        is_suffix(source, end) || is_among(source, end, ".. + - * / % ^ == ~= < > <= >= and or ");
    return goes_on ? 0 : end;
}

/* For a name that is given a value here. */
static bool is_given_a_key(const struct source *source, int at) {
    if (is(source, at - 3, "for") && is(source, at - 1, ",") && is(source, at + 1, "in"))
        return is_loop_over(source, at + 2, "KEYS");
    int first = at;
    while (is(source, first - 1, ",")) first -= 2;
    if (!is(source, first - 1, "local")) return false;
    int value = at;
    while (is(source, value + 1, ",")) value += 2;
    if (!is(source, value + 1, "=")) return false;
    /* The values before its own must be simple enough to count. */
    for (value += 2; first < at; first += 2) {
        value = after_suffixes(source, value);
        if (!is(source, value++, ",")) return false;
    }
    return after_element(source, value) != 0;
}

struct argument {
    int start, end;
};

static bool is_key(const struct source *source, struct argument argument) {
    if (after_element(source, argument.start) == argument.end) return true;
    if (argument.end == argument.start + 4)
        return is_applied(source, argument.start, "unpack ", "KEYS");
    return argument.end == argument.start + 1 && is_variable(source, argument.start) &&
           !is_among(source, argument.start, "self _VERSION ") &&
           !is_ever_given_a_value(source, source->nodes[argument.start].token, is_given_a_key);
}

/* The text of a number, or of a string without escapes. Otherwise it is empty. */
static struct bytes literal_of(const struct source *source, struct argument argument) {
    struct token token = source->nodes[argument.start].token;
    if (argument.end != argument.start + 1) return BYTES("");
    if (token.kind == TOKEN_NUMBER) return token.text;
    if (token.kind != TOKEN_STRING || memchr(token.text.data, '\\', token.text.length))
        return BYTES("");
    return (struct bytes){token.text.data + 1, token.text.length - 2};
}

static bool has_only_keys_in(const struct source *source, const struct key_range *range,
                             const struct argument *arguments, int count) {
    /* A last argument that is a call or "..." stands for any number of them. */
    int final = arguments[count - 1].end - 1;
    bool is_open = is_among(source, final, ") } ... ") ||
                   (is_suffix(source, final) && !is_among(source, final - 1, "( , .. "));
    int first = (int)range->first, step = range->step;
    int last = range->last >= 0 ? range->last : is_open ? ARGUMENTS_MAX : count + range->last;
    if (step == 0) {
        uint64_t keys;
        if (first >= count ||
            !integer_parse_unsigned(literal_of(source, arguments[first]), &keys) ||
            keys > ARGUMENTS_MAX)
            return false;
        last = first++ + (int)keys;
        step = 1;
    }
    for (int index = first; index <= last; index += step) {
        if (index >= count) return !is_open || is_key(source, arguments[count - 1]);
        if (!is_key(source, arguments[index])) return false;
    }
    return true;
}

static bool is_confined_call(const struct source *source, int opening) {
    struct argument arguments[ARGUMENTS_MAX];
    int count = 0, closing = source->nodes[opening].partner;
    for (int at = opening + 1; at < closing; at++) {
        if (count == ARGUMENTS_MAX) return false;
        arguments[count].start = at;
        while (at < closing && !is(source, at, ",")) at = after(source, at);
        arguments[count++].end = at;
    }
    if (count == 0) return false;
    struct bytes names[] = {literal_of(source, arguments[0]),
                            count > 1 ? literal_of(source, arguments[1]) : BYTES("")};
    const struct command *command = command_table_match(source->commands, names, COUNT_OF(names));
    if (command && command->scope == SCOPE_CLIENT) return true;
    if (!command || command->scope != SCOPE_KEYS || command->more_keys) return false;
    for (size_t i = 0; i < COUNT_OF(command->keys) && command->keys[i].use; i++)
        if (!has_only_keys_in(source, &command->keys[i], arguments, count)) return false;
    return true;
}

/* For an occurrence of that table's name. */
static bool is_only_read(const struct source *source, int at, const char *table) {
    if (is(source, at + 1, "[")) return !is_target(source, after(source, at + 1));
    return is(source, at - 1, "#") || is_loop_over(source, at - 2, table) ||
           is_applied(source, at - 2, "unpack ", table);
}

static bool is_harmless(const struct source *source, int at) {
    if (!is_variable(source, at)) return true;
    if (is(source, at, "redis")) {
        if (!is(source, at + 1, ".")) return false;
        return !is_among(source, at + 2, "call pcall ") ||
               (is(source, at + 3, "(") && is_confined_call(source, at + 3));
    }
    if (is(source, at, "KEYS")) return is_only_read(source, at, "KEYS");
    return !is_among(source, at, "_G getfenv setfenv loadstring ");
}

static void add_margin(struct buffer *nodes) {
    for (int i = 0; i < MARGIN; i++)
        *(struct node *)buffer_push(nodes, sizeof(struct node)) =
            (struct node){{TOKEN_END, BYTES("")}};
}

/* Returns the index after the last token, or 0 if there are too many. */
static int read_nodes(struct bytes code, struct buffer *list) {
    add_margin(list);
    int at = MARGIN, enclosing = 0;
    for (struct token token; (token = tokens_next(&code)).kind != TOKEN_END; at++) {
        if (at == MARGIN + TOKENS_MAX) return 0;
        *(struct node *)buffer_push(list, sizeof(struct node)) = (struct node){token, 0, enclosing};
        struct node *nodes = (struct node *)list->data;
        int nesting = token_nesting(token);
        if (nesting > 0) enclosing = at;
        if (nesting >= 0) continue;
        nodes[enclosing].partner = at;
        enclosing = nodes[enclosing].enclosing;
    }
    add_margin(list);
    return at;
}

enum confinement confinement_of(struct bytes code, const struct command_table *commands) {
    struct buffer nodes = {0};
    int end = read_nodes(bytes_without_order_mark(code), &nodes);
    struct source source = {(const struct node *)nodes.data, end, commands};
    enum confinement verdict = end > 0 ? CONFINEMENT_WITH_ARGV : CONFINEMENT_NONE;
    for (int at = MARGIN; verdict != CONFINEMENT_NONE && at < end; at++) {
        if (!is_harmless(&source, at))
            verdict = CONFINEMENT_NONE;
        else if (is(&source, at, "ARGV") && !is_only_read(&source, at, "ARGV"))
            verdict = CONFINEMENT_TO_KEYS;
    }
    buffer_free(&nodes);
    return verdict;
}
