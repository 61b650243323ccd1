/* The types of options' values: how each is read, written, copied and freed. Private to
 * core/config/. Any thread. */
#pragma once

#include "core/config/option.h"

struct option_type {
    /* A type has one of these two. On failure it appends the cause to `error`, in the words of
     * CONFIG SET, and leaves the field as it was. */
    bool (*parse)(const struct option *option, void *field, struct bytes text,
                  struct buffer *error);
    bool (*parse_list)(void *field, struct words words, struct buffer *error);

    void (*format)(const struct option *option, const void *field, struct buffer *text);

    /* For a field that owns memory. `unshare` follows a bytewise copy. */
    void (*unshare)(void *field);
    void (*release)(void *field);

    bool accumulates; /* `parse_list` adds to the field, which is zeroed to start anew */
};

/* value.c */
extern const struct option_type value_boolean, value_integer, value_octal, value_memory,
    value_memory_or_percent, value_memory_or_share, value_percent, value_choice, value_string,
    value_collation, value_event_classes;

/* value_list.c */
extern const struct option_type value_addresses, value_output_limits, value_save_rules,
    value_master, value_oom_scores, value_percentiles, value_shutdown_flags, value_directive;

/* lines.c */
extern const struct option_type value_lines;

/* CLIENT_CLASS_COUNT if there is none. */
enum client_class value_find_client_class(struct bytes name);

/* The checks that a STRING row may name. */
bool value_check_file_name(const struct option *option, struct bytes text, struct buffer *error);
bool value_check_host_name(const struct option *option, struct bytes text, struct buffer *error);
bool value_check_bus_address(const struct option *option, struct bytes text, struct buffer *error);
bool value_check_node_name(const struct option *option, struct bytes text, struct buffer *error);
bool value_check_title(const struct option *option, struct bytes text, struct buffer *error);

/* Appends to `error` and returns false. */
bool value_fail(struct buffer *error, const char *format, ...) PRINTF_LIKE(2);

/* Digits and perhaps a unit: k, m and g are powers of 1000; kb, mb and gb of 1024. A size that 64
 * bits cannot hold gives UINT64_MAX. */
bool value_parse_size(struct bytes text, uint64_t *size);

/* Whether the text can be kept as a C string. */
bool value_check_text(struct bytes text, struct buffer *error);

/* A C string to release with free(). */
char *value_duplicate(struct bytes text);
