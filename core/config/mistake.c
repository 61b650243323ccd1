#include "core/config/mistake.h"

#include <ctype.h>

#include "core/config/option.h"

static const char quote_message[] =
    "typographic quotes are not quotes here; use plain \" or ', around them if they are meant";
static const char space_message[] =
    "there is a no-break or invisible space; use a plain space, or quotes around it if it is meant";
static const char comment_message[] =
    "a comment must start with # on a line of its own; quote a value that starts with # or //";
static const char slashes_message[] = "a comment must start with #, not with // or ;";

/* In UTF-8: the curved and low quotes, guillemets and the full-width quotes. */
static const char *const quotes[] = {"\u201c", "\u201d", "\u2018", "\u2019", "\u201e", "\u201a",
                                     "\u00ab", "\u00bb", "\uff02", "\uff07", NULL};
/* The curved quotes in Windows-1252 and GBK. No UTF-8 text starts with these bytes. */
static const char *const legacy_quotes[] = {"\x91",     "\x92",     "\x93",     "\x94", "\xa1\xae",
                                            "\xa1\xaf", "\xa1\xb0", "\xa1\xb1", NULL};
static const char *const spaces[] = {"\u00a0", "\u2007", "\u2009", "\u200b", "\u202f",
                                     "\u2060", "\u3000", "\ufeff", NULL};

static struct bytes from(struct bytes text, size_t offset) {
    return (struct bytes){text.data + offset, text.length - offset};
}

static bool starts_with(struct bytes text, const char *prefix) {
    size_t length = strlen(prefix);
    return text.length >= length && bytes_is((struct bytes){text.data, length}, prefix);
}

/* The length of the mark that `text` starts with, or 0. */
static size_t leading_mark(struct bytes text, const char *const *marks) {
    for (; *marks; marks++)
        if (starts_with(text, *marks)) return strlen(*marks);
    return 0;
}

const char *mistake_in_encoding(struct bytes line) {
    if (!memchr(line.data, '\0', line.length)) return NULL;
    return "there is a NUL byte, so this is binary data or UTF-16 or UTF-32 text; save the file as "
           "UTF-8";
}

const char *mistake_in_value(struct bytes value) {
    return leading_mark(value, quotes) || leading_mark(value, legacy_quotes) ? quote_message : NULL;
}

static bool is_blank(struct bytes line, size_t offset) {
    return offset >= line.length || isspace((unsigned char)line.data[offset]);
}

/* The offset after the quote that closes the one at `offset`, or the line's length. */
static size_t skip_quoted(struct bytes line, size_t offset) {
    char quote = line.data[offset++];
    for (; offset < line.length; offset++) {
        if (line.data[offset] == quote) return offset + 1;
        if (line.data[offset] == '\\' && offset + 1 < line.length &&
            (quote == '"' || line.data[offset + 1] == quote))
            offset++;
    }
    return offset;
}

/* Looks at the word at `*offset`, and moves past it. */
static const char *mistake_in_word(struct bytes line, size_t *offset) {
    if (mistake_in_value(from(line, *offset))) return quote_message;
    for (; !is_blank(line, *offset); ++*offset) {
        struct bytes rest = from(line, *offset);
        if (*rest.data == '"' || *rest.data == '\'') {
            *offset = skip_quoted(line, *offset);
            break;
        }
        if (leading_mark(rest, spaces)) return space_message;
        /* Inside a word it may well be an apostrophe. */
        size_t quote = leading_mark(rest, quotes);
        if (quote && is_blank(rest, quote)) return quote_message;
    }
    return NULL;
}

const char *mistake_in_line(struct bytes line, bool hashes_are_values) {
    if (starts_with(line, "//") || starts_with(line, ";")) return slashes_message;
    bool commented = false;
    size_t offset = 0;
    for (size_t index = 0;; index++) {
        while (offset < line.length && is_blank(line, offset)) offset++;
        if (offset == line.length) return NULL;
        struct bytes rest = from(line, offset);
        commented |= starts_with(rest, "//") || (*rest.data == '#' && !hashes_are_values);
        /* An only value may start that way: `requirepass #1`, `dir //srv/cache`. */
        if (commented && index > 1) return comment_message;
        const char *mistake = mistake_in_word(line, &offset);
        if (mistake) return mistake;
        commented |= offset >= 2 && starts_with(from(line, offset - 2), "//");
    }
}

const char *mistake_behind_failure(struct bytes line) {
    for (size_t offset = 0; offset < line.length; offset++) {
        struct bytes rest = from(line, offset);
        if (leading_mark(rest, quotes)) return "check the typographic quote in this line";
        if (starts_with(rest, "//") || *rest.data == '#')
            return "a comment must start with # on a line of its own";
    }
    return NULL;
}

bool mistake_is_legacy_text(struct bytes text) {
    int awaited = 0;
    for (size_t i = 0; i < text.length; i++) {
        unsigned char byte = (unsigned char)text.data[i];
        if (((byte & 0xc0) == 0x80) != (awaited > 0)) return true;
        awaited = awaited ? awaited - 1 : (byte >= 0xc0) + (byte >= 0xe0) + (byte >= 0xf0);
    }
    return awaited > 0;
}

enum { LONGEST_NAME = 64 };

static bool same_letter(char typed, char known) {
    return tolower((unsigned char)typed) == known || (typed == '_' && known == '-');
}

static size_t smaller(size_t left, size_t right) {
    return left < right ? left : right;
}

/* The letters to add, drop, change or swap. `typed` has at most LONGEST_NAME. */
static size_t edit_distance(struct bytes typed, struct bytes known) {
    size_t rows[3][LONGEST_NAME + 1] = {0};
    for (size_t j = 0; j <= typed.length; j++) rows[0][j] = j;
    for (size_t i = 1; i <= known.length; i++) {
        size_t *row = rows[i % 3], *above = rows[(i + 2) % 3], *two_above = rows[(i + 1) % 3];
        row[0] = i;
        for (size_t j = 1; j <= typed.length; j++) {
            row[j] = smaller(smaller(row[j - 1], above[j]) + 1,
                             above[j - 1] + !same_letter(typed.data[j - 1], known.data[i - 1]));
            if (i > 1 && j > 1 && same_letter(typed.data[j - 1], known.data[i - 2]) &&
                same_letter(typed.data[j - 2], known.data[i - 1]))
                row[j] = smaller(row[j], two_above[j - 2] + 1);
        }
    }
    return rows[known.length % 3][typed.length];
}

struct nearest {
    const char *name;
    size_t distance;
};

static void consider(struct nearest *nearest, struct bytes typed, const char *known) {
    size_t distance = known ? edit_distance(typed, bytes_of(known)) : SIZE_MAX;
    if (distance < nearest->distance) *nearest = (struct nearest){known, distance};
}

/* The part that is safe to show, which leaves out a value that is joined to the name. */
static struct bytes shown_part(struct bytes name) {
    size_t length = 0;
    while (length < smaller(name.length, LONGEST_NAME) &&
           (isalnum((unsigned char)name.data[length]) || name.data[length] == '-' ||
            name.data[length] == '_'))
        length++;
    for (const struct option *option = option_table; option < option_table + OPTION_COUNT; option++)
        if (option->secret && starts_with(name, option->name)) length = strlen(option->name);
    return (struct bytes){name.data, length};
}

void mistake_describe_name(struct bytes name, struct buffer *message) {
    struct bytes shown = shown_part(name);
    if (!shown.length) {
        buffer_format(message, "this is neither a directive nor a # comment");
        return;
    }
    buffer_format(message, "unknown directive '%.*s%s'", (int)shown.length, shown.data,
                  shown.length < name.length ? "..." : "");

    struct nearest nearest = {NULL, 2 + shown.length / 4};
    consider(&nearest, shown, "include");
    for (size_t i = 0; i < OPTION_COUNT; i++) {
        consider(&nearest, shown, option_table[i].name);
        consider(&nearest, shown, option_table[i].alias);
    }
    if (!nearest.name) return;
    bool joined = nearest.distance == 0 && shown.length < name.length;
    buffer_format(message, "; did you mean '%s'%s?", nearest.name,
                  joined ? ", then a space and its value" : "");
}
