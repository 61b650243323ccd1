#include "core/scripting/shebang.h"

#include "core/base/memory.h"
#include "core/base/words.h"
#include "core/scripting/tokens.h"

enum { SHOWN_MAX = 1024 };

const char *const script_flag_names[SCRIPT_FLAG_COUNT] = {"no-writes", "allow-oom", "allow-stale",
                                                          "no-cluster", "allow-cross-slot-keys"};

bool shebang_is_name(struct bytes name) {
    for (size_t i = 0; i < name.length; i++)
        if (!token_is_word_byte(name.data[i]) || name.data[i] & 0x80) return false;
    return name.length > 0;
}

char *shebang_copy_text(struct bytes text) {
    char *copy = memory_allocate(text.length + 1);
    *(char *)mempcpy(copy, text.data, text.length) = '\0';
    return copy;
}

static bool take_prefix(struct bytes *text, struct bytes prefix) {
    if (!bytes_starts_with(*text, prefix)) return false;
    *text = (struct bytes){text->data + prefix.length, text->length - prefix.length};
    return true;
}

enum first_line { LINE_ABSENT, LINE_UNENDED, LINE_MISQUOTED, LINE_SPLIT };

static enum first_line split_line(struct bytes source, struct arena *arena, struct words *words,
                                  struct shebang *shebang) {
    struct bytes text = bytes_without_order_mark(source);
    if (!bytes_starts_with(text, BYTES("#!"))) return LINE_ABSENT;
    const char *end = memchr(text.data, '\n', text.length);
    if (!end) return LINE_UNENDED;
    shebang->code_start = (size_t)(end - source.data);
    text.length = (size_t)(end - text.data);
    return words_split(text, arena, words) ? LINE_SPLIT : LINE_MISQUOTED;
}

static bool refuse(struct buffer *error, const char *text, struct bytes subject) {
    buffer_format(error, "%s%.*s", text, BYTES_SHOWN(subject, SHOWN_MAX));
    return false;
}

static bool read_flags(struct bytes list, unsigned *flags, struct buffer *error) {
    for (bool has_more = list.length > 0; has_more; has_more = take_prefix(&list, BYTES(","))) {
        struct bytes name = {list.data, strcspn(list.data, ",")};
        unsigned bit = 0;
        while (bit < SCRIPT_FLAG_COUNT && !bytes_equal(name, bytes_of(script_flag_names[bit])))
            bit++;
        if (bit == SCRIPT_FLAG_COUNT)
            return refuse(error, "Unexpected flag in script shebang: ", name);
        *flags |= 1U << bit;
        take_prefix(&list, name);
    }
    return true;
}

static bool read_script(struct bytes body, struct arena *arena, struct shebang *shebang,
                        struct buffer *error) {
    struct words words;
    enum first_line line = split_line(body, arena, &words, shebang);
    if (line == LINE_ABSENT) {
        shebang->flags = SCRIPT_UNDECLARED;
        return true;
    }
    if (line == LINE_UNENDED) return refuse(error, "Invalid script shebang", BYTES(""));
    if (line == LINE_MISQUOTED) return refuse(error, "Invalid engine in script shebang", BYTES(""));
    if (!bytes_equal(words.list[0], BYTES("#!lua")))
        return refuse(error, "Unexpected engine in script shebang: ", words.list[0]);
    for (size_t i = 1; i < words.count; i++) {
        struct bytes option = words.list[i];
        if (!take_prefix(&option, BYTES("flags=")))
            return refuse(error, "Unknown lua shebang option: ", option);
        if (!read_flags(option, &shebang->flags, error)) return false;
    }
    return true;
}

bool shebang_read_script(struct bytes body, struct shebang *shebang, struct buffer *error) {
    struct arena arena = {0};
    *shebang = (struct shebang){0};
    bool is_valid = read_script(body, &arena, shebang, error);
    arena_free(&arena);
    return is_valid;
}

static bool read_library(struct bytes source, struct arena *arena, struct shebang *shebang,
                         struct buffer *error) {
    struct words words;
    enum first_line line = split_line(source, arena, &words, shebang);
    if (line == LINE_ABSENT) return refuse(error, "Missing library metadata", BYTES(""));
    if (line != LINE_SPLIT) return refuse(error, "Invalid library metadata", BYTES(""));
    struct bytes name = {0};
    for (size_t i = 1; i < words.count; i++) {
        struct bytes option = words.list[i];
        size_t prefix = strlen("name=");
        if (option.length < prefix || !bytes_is((struct bytes){option.data, prefix}, "name="))
            return refuse(error, "Invalid metadata value given: ", option);
        if (name.data)
            return refuse(error, "Invalid metadata value, name argument was given multiple times",
                          BYTES(""));
        name = (struct bytes){option.data + prefix, option.length - prefix};
    }
    if (!name.data) return refuse(error, "Library name was not given", BYTES(""));
    if (!shebang_is_name(name)) return refuse(error, ERROR_BAD_NAME, BYTES(""));
    struct bytes engine = words.list[0];
    take_prefix(&engine, BYTES("#!"));
    if (!bytes_is(engine, "lua")) {
        buffer_format(error, "Engine '%.*s' not found", BYTES_SHOWN(engine, SHOWN_MAX));
        return false;
    }
    shebang->name = shebang_copy_text(name);
    return true;
}

bool shebang_read_library(struct bytes source, struct shebang *shebang, struct buffer *error) {
    struct arena arena = {0};
    *shebang = (struct shebang){0};
    bool is_valid = read_library(source, &arena, shebang, error);
    arena_free(&arena);
    return is_valid;
}
