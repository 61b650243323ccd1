/* The types whose value is one word. */
#include "core/config/value.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdlib.h>

#include "core/base/integer.h"
#include "core/base/memory.h"

bool value_fail(struct buffer *error, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    buffer_format_list(error, format, arguments);
    va_end(arguments);
    return false;
}

static bool parse_boolean(const struct option *option, void *field, struct bytes text,
                          struct buffer *error) {
    (void)option;
    bool yes = bytes_is(text, "yes");
    if (!yes && !bytes_is(text, "no")) return value_fail(error, "argument must be 'yes' or 'no'");
    *(bool *)field = yes;
    return true;
}

static void format_boolean(const struct option *option, const void *field, struct buffer *text) {
    (void)option;
    buffer_format(text, "%s", *(const bool *)field ? "yes" : "no");
}

const struct option_type value_boolean = {.parse = parse_boolean, .format = format_boolean};

static bool fail_bounds(const struct option *option, struct buffer *error) {
    return value_fail(error, "argument must be between %" PRId64 " and %" PRId64 " inclusive",
                      option->least, option->most);
}

static bool parse_integer(const struct option *option, void *field, struct bytes text,
                          struct buffer *error) {
    int64_t number = 0;
    if (!(option->zero && bytes_is(text, option->zero)) && !integer_parse(text, &number))
        return value_fail(error, "argument couldn't be parsed into an integer");
    if (number < option->least || number > option->most) return fail_bounds(option, error);
    *(int64_t *)field = number;
    return true;
}

static void format_integer(const struct option *option, const void *field, struct buffer *text) {
    (void)option;
    buffer_format(text, "%" PRId64, *(const int64_t *)field);
}

const struct option_type value_integer = {.parse = parse_integer, .format = format_integer};

/* Takes the digits off the front of `text`. Too many give UINT64_MAX. */
static uint64_t take_digits(struct bytes *text, int base) {
    uint64_t number = 0;
    for (; text->length && *text->data >= '0' && *text->data < '0' + base; text->length--) {
        if (__builtin_mul_overflow(number, base, &number) ||
            __builtin_add_overflow(number, *text->data - '0', &number))
            number = UINT64_MAX;
        text->data++;
    }
    return number;
}

static bool parse_octal(const struct option *option, void *field, struct bytes text,
                        struct buffer *error) {
    uint64_t number = take_digits(&text, 8);
    if (text.length) return value_fail(error, "argument couldn't be parsed as an octal number");
    if (number < (uint64_t)option->least || number > (uint64_t)option->most)
        return value_fail(error, "argument must be between %" PRIo64 " and %" PRIo64 " inclusive",
                          (uint64_t)option->least, (uint64_t)option->most);
    *(int64_t *)field = (int64_t)number;
    return true;
}

static void format_octal(const struct option *option, const void *field, struct buffer *text) {
    (void)option;
    buffer_format(text, "%" PRIo64, *(const uint64_t *)field);
}

const struct option_type value_octal = {.parse = parse_octal, .format = format_octal};

bool value_parse_size(struct bytes text, uint64_t *size) {
    static const struct {
        const char *name;
        uint64_t factor;
    } units[] = {{"", 1},        {"b", 1},        {"k", 1000},       {"kb", 1 << 10},
                 {"m", 1000000}, {"mb", 1 << 20}, {"g", 1000000000}, {"gb", 1 << 30}};
    struct bytes unit = text;
    uint64_t number = take_digits(&unit, 10);
    /* A unit alone would read as 0, which mostly means no limit. */
    if (unit.length && unit.length == text.length) return false;
    for (size_t i = 0; i < COUNT_OF(units); i++) {
        if (!bytes_is(unit, units[i].name)) continue;
        if (__builtin_mul_overflow(number, units[i].factor, size)) *size = UINT64_MAX;
        return true;
    }
    return false;
}

static bool parse_memory(const struct option *option, void *field, struct bytes text,
                         struct buffer *error) {
    uint64_t size;
    if (!value_parse_size(text, &size)) return value_fail(error, "argument must be a memory value");
    if (size < (uint64_t)option->least || size > (uint64_t)option->most)
        return fail_bounds(option, error);
    *(int64_t *)field = (int64_t)size;
    return true;
}

const struct option_type value_memory = {.parse = parse_memory, .format = format_integer};

static bool parse_memory_or_percent(const struct option *option, void *field, struct bytes text,
                                    struct buffer *error) {
    uint64_t number;
    if (value_parse_size(text, &number)) return parse_memory(option, field, text, error);
    if (text.data[text.length - 1] != '%' ||
        !integer_parse_unsigned((struct bytes){text.data, text.length - 1}, &number))
        return value_fail(error, "argument must be a memory or percent value");
    if (number > 100) return value_fail(error, "percentage argument must be less or equal to 100");
    *(int64_t *)field = -(int64_t)number;
    return true;
}

static void format_memory_or_percent(const struct option *option, const void *field,
                                     struct buffer *text) {
    (void)option;
    int64_t number = *(const int64_t *)field;
    buffer_format(text, "%" PRId64 "%s", number < 0 ? -number : number, number < 0 ? "%" : "");
}

const struct option_type value_memory_or_percent = {.parse = parse_memory_or_percent,
                                                    .format = format_memory_or_percent};

static bool ends_in_percent(struct bytes text) {
    return text.length && text.data[text.length - 1] == '%';
}

/* Unlike the type above it refuses 0%, which would read as no limit, and has the errors of a size.
 */
static bool parse_memory_or_share(const struct option *option, void *field, struct bytes text,
                                  struct buffer *error) {
    if (!ends_in_percent(text)) return parse_memory(option, field, text, error);
    uint64_t number;
    if (!integer_parse_unsigned((struct bytes){text.data, text.length - 1}, &number) ||
        number < 1 || number > 100)
        return value_fail(error, "a percentage must be a whole number from 1 to 100");
    *(int64_t *)field = -(int64_t)number;
    return true;
}

const struct option_type value_memory_or_share = {.parse = parse_memory_or_share,
                                                  .format = format_memory_or_percent};

static bool parse_percent(const struct option *option, void *field, struct bytes text,
                          struct buffer *error) {
    text.length -= ends_in_percent(text);
    return parse_integer(option, field, text, error);
}

const struct option_type value_percent = {.parse = parse_percent, .format = format_integer};

static bool parse_choice(const struct option *option, void *field, struct bytes text,
                         struct buffer *error) {
    for (int i = 0; option->choices[i]; i++) {
        if (!bytes_is(text, option->choices[i])) continue;
        *(int *)field = i;
        return true;
    }
    buffer_format(error, "argument(s) must be one of the following: ");
    for (int i = 0; option->choices[i]; i++)
        buffer_format(error, "%s%s", i ? ", " : "", option->choices[i]);
    return false;
}

static void format_choice(const struct option *option, const void *field, struct buffer *text) {
    buffer_format(text, "%s", option->choices[*(const int *)field]);
}

const struct option_type value_choice = {.parse = parse_choice, .format = format_choice};

/* The letter A stands for the first ten classes. */
enum { EVENTS_ALL = (1 << 10) - 1 };

static bool parse_event_classes(const struct option *option, void *field, struct bytes text,
                                struct buffer *error) {
    (void)option;
    static const char letters[] = CONFIG_EVENT_LETTERS;
    unsigned classes = 0;
    for (size_t i = 0; i < text.length; i++) {
        const char *letter = memchr(letters, text.data[i], sizeof letters - 1);
        if (!letter && text.data[i] != 'A')
            return value_fail(error, "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.");
        classes |= letter ? 1U << (letter - letters) : EVENTS_ALL;
    }
    *(unsigned *)field = classes;
    return true;
}

static void format_event_classes(const struct option *option, const void *field,
                                 struct buffer *text) {
    (void)option;
    unsigned classes = *(const unsigned *)field;
    if ((classes & EVENTS_ALL) == EVENTS_ALL) {
        buffer_format(text, "A");
        classes &= ~(unsigned)EVENTS_ALL;
    }
    for (size_t i = 0; classes >> i; i++)
        if (classes >> i & 1) buffer_format(text, "%c", CONFIG_EVENT_LETTERS[i]);
}

const struct option_type value_event_classes = {.parse = parse_event_classes,
                                                .format = format_event_classes};

bool value_check_text(struct bytes text, struct buffer *error) {
    return !memchr(text.data, '\0', text.length) ||
           value_fail(error, "argument must not contain a NUL byte");
}

char *value_duplicate(struct bytes text) {
    char *copy = memory_reallocate_uncounted(NULL, text.length + 1);
    memcpy(copy, text.data, text.length);
    copy[text.length] = '\0';
    return copy;
}

static void release_string(void *field) {
    free(*(char **)field);
}

static void unshare_string(void *field) {
    *(char **)field = memory_copy_text(*(char **)field);
}

static bool parse_string(const struct option *option, void *field, struct bytes text,
                         struct buffer *error) {
    if (!value_check_text(text, error)) return false;
    if (option->check && !option->check(option, text, error)) return false;
    char *copy = value_duplicate(text);
    release_string(field);
    *(char **)field = copy;
    return true;
}

static void format_string(const struct option *option, const void *field, struct buffer *text) {
    (void)option;
    buffer_append(text, bytes_of(*(char *const *)field));
}

const struct option_type value_string = {.parse = parse_string,
                                         .format = format_string,
                                         .unshare = unshare_string,
                                         .release = release_string};

static void release_collation(void *field) {
    struct collation *collation = field;
    free(collation->name);
    if (collation->locale) freelocale(collation->locale);
}

static void unshare_collation(void *field) {
    struct collation *collation = field;
    unshare_string(&collation->name);
    if (!collation->locale) return;
    collation->locale = duplocale(collation->locale);
    CHECK(collation->locale != NULL);
}

static bool parse_collation(const struct option *option, void *field, struct bytes text,
                            struct buffer *error) {
    (void)option;
    if (!value_check_text(text, error)) return false;
    struct collation loaded = {value_duplicate(text)};
    if (text.length && !(loaded.locale = newlocale(LC_COLLATE_MASK, loaded.name, NULL))) {
        free(loaded.name);
        return value_fail(error, "Invalid locale name");
    }
    release_collation(field);
    *(struct collation *)field = loaded;
    return true;
}

const struct option_type value_collation = {.parse = parse_collation,
                                            .format = format_string,
                                            .unshare = unshare_collation,
                                            .release = release_collation};

bool value_check_file_name(const struct option *option, struct bytes text, struct buffer *error) {
    if (!text.length) return value_fail(error, "%s can't be empty", option->name);
    if (memchr(text.data, '/', text.length) || memchr(text.data, '\\', text.length))
        return value_fail(error, "%s can't be a path, just a %s", option->name,
                          strstr(option->name, "dirname") ? "dirname" : "filename");
    return true;
}

static bool is_alphanumeric_or(struct bytes text, const char *others) {
    for (size_t i = 0; i < text.length; i++)
        if (!isalnum((unsigned char)text.data[i]) && !strchr(others, text.data[i])) return false;
    return true;
}

bool value_check_host_name(const struct option *option, struct bytes text, struct buffer *error) {
    (void)option;
    if (text.length > CONFIG_MAX_HOST)
        return value_fail(error, "Hostnames must be less than %d characters", CONFIG_MAX_HOST + 1);
    return is_alphanumeric_or(text, "-.") ||
           value_fail(error, "Hostnames may only contain alphanumeric characters, hyphens or dots");
}

bool value_check_bus_address(const struct option *option, struct bytes text, struct buffer *error) {
    (void)option;
    return (text.length <= 45 && is_alphanumeric_or(text, ".:-_%")) ||
           value_fail(error, "must be an IP address, or a host name of at most 45 characters");
}

bool value_check_node_name(const struct option *option, struct bytes text, struct buffer *error) {
    (void)option;
    return is_alphanumeric_or(text, " \"',-./=\\_`") ||
           value_fail(error, "Announced human node name contained invalid character");
}

/* The length of the variable, or doubled brace, that `text` starts with; 0 if there is none. */
static size_t title_variable_length(struct bytes text) {
    static const char *const variables[] = {
        "{{",     "{title}",    "{listen-addr}", "{server-mode}",
        "{port}", "{tls-port}", "{unixsocket}",  "{config-file}"};
    for (size_t i = 0; i < COUNT_OF(variables); i++)
        if (bytes_starts_with(text, bytes_of(variables[i]))) return strlen(variables[i]);
    return 0;
}

bool value_check_title(const struct option *option, struct bytes text, struct buffer *error) {
    (void)option;
    size_t step = text.length;
    for (size_t i = 0; step && i < text.length; i += step)
        step = text.data[i] == '{'
                   ? title_variable_length((struct bytes){text.data + i, text.length - i})
                   : 1;
    return step || value_fail(error, "template format is invalid or contains unknown variables");
}
