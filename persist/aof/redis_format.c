#include "persist/aof/redis_format.h"

#include "core/base/integer.h"
#include "core/base/words.h"

struct listing {
    struct buffer base, incremental; /* names */
    int64_t last_number;             /* of an incremental file */
};

static bool is_file_name(struct bytes name) {
    return name.length && !memchr(name.data, '/', name.length) &&
           !memchr(name.data, '\0', name.length);
}

/* A line is pairs of a field's name and its value. Later versions add fields. */
static const char *read_line(struct listing *listing, struct words words) {
    struct bytes name = {0}, type = {0};
    int64_t number = 0;
    for (size_t i = 0; i + 1 < words.count; i += 2) {
        if (bytes_is(words.list[i], "file")) name = words.list[i + 1];
        if (bytes_is(words.list[i], "type")) type = words.list[i + 1];
        if (bytes_is(words.list[i], "seq") && !integer_parse(words.list[i + 1], &number))
            number = 0;
    }
    if (words.count % 2 || !name.data || !type.data || number <= 0)
        return "a line is not like 'file NAME seq NUMBER type b|i|h'";
    if (!is_file_name(name)) return "a file's name is empty or is a path";
    if (bytes_is(type, "h")) return NULL; /* history, which a rewrite has replaced */
    bool is_base = bytes_is(type, "b");
    if (!is_base && !bytes_is(type, "i")) return "a file's type is none of b, i and h";
    if (is_base && listing->base.length) return "there is a second base file";
    if (!is_base && number <= listing->last_number) return "incremental files are out of order";
    if (!is_base) listing->last_number = number;
    struct buffer *names = is_base ? &listing->base : &listing->incremental;
    buffer_append(names, name);
    buffer_append(names, (struct bytes){"", 1});
    return NULL;
}

const char *redis_manifest_parse(struct bytes text, struct buffer *names, size_t *offset) {
    struct listing listing = {0};
    struct arena arena = {0};
    const char *fault = NULL;
    *offset = text.length - bytes_without_order_mark(text).length;
    while (*offset < text.length && !fault) {
        struct bytes line = {text.data + *offset, text.length - *offset};
        const char *end = memchr(line.data, '\n', line.length);
        if (end) line.length = (size_t)(end + 1 - line.data);
        struct words words = {0};
        if (line.data[0] != '#' && !words_split(line, &arena, &words))
            fault = "a line has unbalanced quotes";
        else if (words.count)
            fault = read_line(&listing, words);
        if (!fault) *offset += line.length;
        arena_reset(&arena);
    }
    if (!fault && !listing.base.length && !listing.incremental.length) fault = "it lists no files";
    if (!fault) {
        buffer_append(names, buffer_bytes(&listing.base));
        buffer_append(names, buffer_bytes(&listing.incremental));
    }
    buffer_free(&listing.base);
    buffer_free(&listing.incremental);
    arena_free(&arena);
    return fault;
}

/* The readers of a command's parts return false at the end of the input, or with a fault. */
struct cursor {
    const char *next, *end;
    const char *fault;
};

static inline bool expect(struct cursor *cursor, char byte, const char *fault) {
    if (cursor->next == cursor->end) return false;
    if (*cursor->next != byte) cursor->fault = fault;
    cursor->next += !cursor->fault;
    return !cursor->fault;
}

static inline bool expect_line_end(struct cursor *cursor, const char *fault) {
    return expect(cursor, '\r', fault) && expect(cursor, '\n', fault);
}

static inline bool take_number(struct cursor *cursor, uint64_t least, uint64_t most,
                               uint64_t *number) {
    const char *first = cursor->next, *fault = "a count or a length is not valid";
    for (*number = 0; cursor->next < cursor->end; cursor->next++) {
        unsigned digit = (unsigned)(*cursor->next - '0');
        bool is_first = cursor->next == first;
        if (digit > 9 && !is_first && *number >= least) return expect_line_end(cursor, fault);
        if (digit > 9 || (*number == 0 && !is_first) || (*number = *number * 10 + digit) > most) {
            cursor->fault = fault;
            break;
        }
    }
    return false;
}

static inline bool take_argument(struct cursor *cursor, struct bytes *argument) {
    uint64_t length;
    if (!expect(cursor, '$', "an argument does not begin with $") ||
        !take_number(cursor, 0, (uint64_t)1 << 40, &length) ||
        length > (uint64_t)(cursor->end - cursor->next))
        return false;
    *argument = (struct bytes){cursor->next, length};
    cursor->next += length;
    return expect_line_end(cursor, "an argument does not have the length that it claims");
}

enum redis_found redis_scan(struct bytes input, struct redis_item *item) {
    *item = (struct redis_item){0};
    if (input.length && input.data[0] == '#') {
        const char *end = memchr(input.data, '\n', input.length);
        item->size = end ? (size_t)(end + 1 - input.data) : 0;
        return end ? REDIS_ANNOTATION : REDIS_NEEDS_MORE;
    }
    struct cursor cursor = {input.data, input.data + input.length};
    uint64_t count = 0;
    bool is_whole = expect(&cursor, '*', "a command does not begin with *") &&
                    take_number(&cursor, 1, INT32_MAX, &count);
    for (struct bytes other; is_whole && item->argc < count; item->argc++)
        is_whole = take_argument(
            &cursor, item->argc < COUNT_OF(item->argv) ? &item->argv[item->argc] : &other);
    item->size = (size_t)(cursor.next - input.data);
    item->fault = cursor.fault;
    if (is_whole) return REDIS_COMMAND;
    return cursor.fault ? REDIS_DAMAGE : REDIS_NEEDS_MORE;
}
