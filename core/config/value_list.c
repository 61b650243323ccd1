/* The types whose value is a list of words. */
#include <inttypes.h>
#include <stdlib.h>

#include "core/base/integer.h"
#include "core/base/memory.h"
#include "core/base/real.h"
#include "core/config/value.h"

static bool parse_between(struct bytes text, int64_t least, int64_t most, int64_t *number) {
    return integer_parse(text, number) && *number >= least && *number <= most;
}

static void release_addresses(void *field) {
    struct address_list *list = field;
    for (size_t i = 0; i < list->count; i++) free(list->addresses[i]);
}

static void unshare_addresses(void *field) {
    struct address_list *list = field;
    for (size_t i = 0; i < list->count; i++)
        list->addresses[i] = memory_copy_text(list->addresses[i]);
}

static bool parse_addresses(void *field, struct words words, struct buffer *error) {
    if (words.count > CONFIG_MAX_BIND)
        return value_fail(error, "Too many bind addresses specified.");
    for (size_t i = 0; i < words.count; i++)
        if (!value_check_text(words.list[i], error)) return false;
    struct address_list list = {0};
    for (size_t i = 0; i < words.count; i++)
        if (words.list[i].length) list.addresses[list.count++] = value_duplicate(words.list[i]);
    release_addresses(field);
    *(struct address_list *)field = list;
    return true;
}

static void format_addresses(const struct option *option, const void *field, struct buffer *text) {
    (void)option;
    const struct address_list *list = field;
    for (size_t i = 0; i < list->count; i++)
        buffer_format(text, "%s%s", i ? " " : "", list->addresses[i]);
}

const struct option_type value_addresses = {.parse_list = parse_addresses,
                                            .format = format_addresses,
                                            .unshare = unshare_addresses,
                                            .release = release_addresses};

static const char *const class_names[CLIENT_CLASS_COUNT] = {"normal", "slave", "pubsub"};

enum client_class value_find_client_class(struct bytes name) {
    if (bytes_is(name, "replica")) return CLIENT_CLASS_REPLICA;
    enum client_class kind = CLIENT_CLASS_NORMAL;
    while (kind < CLIENT_CLASS_COUNT && !bytes_is(name, class_names[kind])) kind++;
    return kind;
}

static bool parse_limit(struct bytes text, int64_t *limit) {
    uint64_t size;
    if (!value_parse_size(text, &size) || size > INT64_MAX) return false;
    *limit = (int64_t)size;
    return true;
}

/* The classes that are not named keep their limits. */
static bool parse_output_limits(void *field, struct words words, struct buffer *error) {
    if (words.count % 4)
        return value_fail(error, "Wrong number of arguments in buffer limit configuration.");
    struct output_limits limits = *(struct output_limits *)field;
    for (size_t i = 0; i < words.count; i += 4) {
        enum client_class kind = value_find_client_class(words.list[i]);
        if (kind == CLIENT_CLASS_COUNT)
            return value_fail(error,
                              "Invalid client class specified in buffer limit configuration.");
        struct output_limit *limit = &limits.of[kind];
        if (!parse_limit(words.list[i + 1], &limit->hard) ||
            !parse_limit(words.list[i + 2], &limit->soft) ||
            !parse_between(words.list[i + 3], 0, INT32_MAX, &limit->soft_seconds))
            return value_fail(error, "Error in hard, soft or soft_seconds setting in buffer limit "
                                     "configuration.");
    }
    *(struct output_limits *)field = limits;
    return true;
}

static void format_output_limits(const struct option *option, const void *field,
                                 struct buffer *text) {
    (void)option;
    const struct output_limit *limits = ((const struct output_limits *)field)->of;
    for (size_t i = 0; i < CLIENT_CLASS_COUNT; i++)
        buffer_format(text, "%s%s %" PRId64 " %" PRId64 " %" PRId64, i ? " " : "", class_names[i],
                      limits[i].hard, limits[i].soft, limits[i].soft_seconds);
}

const struct option_type value_output_limits = {.parse_list = parse_output_limits,
                                                .format = format_output_limits};

static bool parse_save_rules(void *field, struct words words, struct buffer *error) {
    if (words.count % 2) return value_fail(error, "Invalid save parameters");
    struct save_rules rules = *(struct save_rules *)field;
    if (!words.count) rules.count = 0;
    for (size_t i = 0; i < words.count; i += 2) {
        if (rules.count == CONFIG_MAX_SAVE_RULES)
            return value_fail(error, "there may be at most %d rules", CONFIG_MAX_SAVE_RULES);
        struct save_rule *rule = &rules.list[rules.count++];
        if (!parse_between(words.list[i], 1, INT64_MAX, &rule->seconds) ||
            !parse_between(words.list[i + 1], 0, INT64_MAX, &rule->changes))
            return value_fail(error, "Invalid save parameters");
    }
    *(struct save_rules *)field = rules;
    return true;
}

static void format_save_rules(const struct option *option, const void *field, struct buffer *text) {
    (void)option;
    const struct save_rules *rules = field;
    for (size_t i = 0; i < rules->count; i++)
        buffer_format(text, "%s%" PRId64 " %" PRId64, i ? " " : "", rules->list[i].seconds,
                      rules->list[i].changes);
}

const struct option_type value_save_rules = {
    .parse_list = parse_save_rules, .format = format_save_rules, .accumulates = true};

static bool parse_master(void *field, struct words words, struct buffer *error) {
    if (words.count != 2) return value_fail(error, "wrong number of arguments");
    struct master_address master = {0};
    struct bytes host = words.list[0];
    if (!bytes_is(host, "no") || !bytes_is(words.list[1], "one")) {
        if (!value_check_text(host, error)) return false;
        if (!host.length || host.length > CONFIG_MAX_HOST)
            return value_fail(error, "the host must have 1 to %d characters", CONFIG_MAX_HOST);
        if (!parse_between(words.list[1], 0, 65535, &master.port))
            return value_fail(error, "Invalid master port");
        memcpy(master.host, host.data, host.length);
    }
    *(struct master_address *)field = master;
    return true;
}

static void format_master(const struct option *option, const void *field, struct buffer *text) {
    (void)option;
    const struct master_address *master = field;
    if (*master->host) buffer_format(text, "%s %" PRId64, master->host, master->port);
}

const struct option_type value_master = {.parse_list = parse_master, .format = format_master};

static bool parse_oom_scores(void *field, struct words words, struct buffer *error) {
    int64_t scores[3];
    if (words.count != COUNT_OF(scores)) return value_fail(error, "wrong number of arguments");
    for (size_t i = 0; i < COUNT_OF(scores); i++)
        if (!parse_between(words.list[i], -2000, 2000, &scores[i]))
            return value_fail(
                error, "Invalid oom-score-adj-values, elements must be between -2000 and 2000.");
    *(struct oom_scores *)field = (struct oom_scores){scores[0], scores[1], scores[2]};
    return true;
}

static void format_oom_scores(const struct option *option, const void *field, struct buffer *text) {
    (void)option;
    const struct oom_scores *scores = field;
    buffer_format(text, "%" PRId64 " %" PRId64 " %" PRId64, scores->master, scores->replica,
                  scores->background);
}

const struct option_type value_oom_scores = {.parse_list = parse_oom_scores,
                                             .format = format_oom_scores};

static bool parse_percentiles(void *field, struct words words, struct buffer *error) {
    if (words.count > CONFIG_MAX_PERCENTILES)
        return value_fail(error, "there may be at most %d percentiles", CONFIG_MAX_PERCENTILES);
    struct percentiles percentiles = {.count = words.count};
    for (size_t i = 0; i < words.count; i++) {
        if (!real_parse(words.list[i], &percentiles.list[i]))
            return value_fail(error, "Invalid latency-tracking-info-percentiles parameters");
        if (percentiles.list[i] < 0 || percentiles.list[i] > 100)
            return value_fail(error, "latency-tracking-info-percentiles parameters should sit "
                                     "between [0.0,100.0]");
    }
    *(struct percentiles *)field = percentiles;
    return true;
}

static void format_percentiles(const struct option *option, const void *field,
                               struct buffer *text) {
    (void)option;
    const struct percentiles *percentiles = field;
    for (size_t i = 0; i < percentiles->count; i++) {
        buffer_format(text, "%s%f", i ? " " : "", percentiles->list[i]);
        while (text->data[text->length - 1] == '0') text->length--;
        if (text->data[text->length - 1] == '.') text->length--;
    }
}

const struct option_type value_percentiles = {.parse_list = parse_percentiles,
                                              .format = format_percentiles};

/* In the order of the ON_SIGNAL_ bits. */
static const char *const shutdown_names[] = {"save", "nosave", "now", "force"};

static bool parse_shutdown_flags(void *field, struct words words, struct buffer *error) {
    unsigned flags = 0;
    bool known = words.count > 0;
    for (size_t i = 0; known && i < words.count; i++) {
        unsigned flag = 0;
        for (size_t bit = 0; bit < COUNT_OF(shutdown_names); bit++)
            if (bytes_is(words.list[i], shutdown_names[bit])) flag = 1U << bit;
        known = flag || bytes_is(words.list[i], "default");
        flags |= flag;
    }
    if (!known)
        return value_fail(
            error, "argument(s) must be one of the following: default, save, nosave, now, force");
    if ((flags & ON_SIGNAL_SAVE) && (flags & ON_SIGNAL_NOSAVE))
        return value_fail(error, "shutdown options SAVE and NOSAVE can't be used simultaneously");
    *(unsigned *)field = flags;
    return true;
}

static void format_shutdown_flags(const struct option *option, const void *field,
                                  struct buffer *text) {
    (void)option;
    unsigned flags = *(const unsigned *)field;
    if (!flags) buffer_format(text, "default");
    for (size_t bit = 0; bit < COUNT_OF(shutdown_names); bit++)
        if (flags >> bit & 1)
            buffer_format(text, "%s%s", shutdown_names[bit], flags >> (bit + 1) ? " " : "");
}

const struct option_type value_shutdown_flags = {.parse_list = parse_shutdown_flags,
                                                 .format = format_shutdown_flags};

static bool parse_directive(void *field, struct words words, struct buffer *error) {
    (void)error;
    if (words.count) *(bool *)field = true;
    return true;
}

static void format_directive(const struct option *option, const void *field, struct buffer *text) {
    (void)option;
    if (*(const bool *)field) buffer_format(text, "given");
}

const struct option_type value_directive = {
    .parse_list = parse_directive, .format = format_directive, .accumulates = true};
