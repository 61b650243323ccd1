/* The server's settings. They change only while every shard and reactor is held, so any of those
 * threads may read them without care. */
#pragma once

#include <locale.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum eviction_policy {
    POLICY_VOLATILE_LRU,
    POLICY_VOLATILE_LFU,
    POLICY_VOLATILE_RANDOM,
    POLICY_VOLATILE_TTL,
    POLICY_ALLKEYS_LRU,
    POLICY_ALLKEYS_LFU,
    POLICY_ALLKEYS_RANDOM,
    POLICY_NOEVICTION,
    POLICY_VOLATILE_ADAPTIVE, /* these two stay last */
    POLICY_ALLKEYS_ADAPTIVE,
};

enum io_backend { IO_BACKEND_AUTO, IO_BACKEND_IO_URING, IO_BACKEND_EPOLL };
enum log_level {
    LOG_LEVEL_DEBUG,
    LOG_LEVEL_VERBOSE,
    LOG_LEVEL_NOTICE,
    LOG_LEVEL_WARNING,
    LOG_LEVEL_NOTHING
};
enum client_class {
    CLIENT_CLASS_NORMAL,
    CLIENT_CLASS_REPLICA,
    CLIENT_CLASS_PUBSUB,
    CLIENT_CLASS_COUNT
};

enum {
    CONFIG_MAX_SHARDS = 256,
    CONFIG_MAX_DATABASES = 16384,
    CONFIG_MAX_BIND = 16,
    CONFIG_MAX_SAVE_RULES = 32,
    CONFIG_MAX_PERCENTILES = 32,
    CONFIG_MAX_HOST = 255,
};

/* The bits of `shutdown-on-sigint` and `shutdown-on-sigterm`. */
enum { ON_SIGNAL_SAVE = 1, ON_SIGNAL_NOSAVE = 2, ON_SIGNAL_NOW = 4, ON_SIGNAL_FORCE = 8 };

/* In `notify-keyspace-events`, bit N stands for letter N of these. */
#define CONFIG_EVENT_LETTERS "g$lshzxetdnKEm"

struct output_limit {
    int64_t hard, soft, soft_seconds; /* 0 is no limit */
};

struct output_limits {
    struct output_limit of[CLIENT_CLASS_COUNT];
};

struct address_list {
    char *addresses[CONFIG_MAX_BIND];
    size_t count;
};

struct save_rule {
    int64_t seconds, changes;
};

struct save_rules {
    struct save_rule list[CONFIG_MAX_SAVE_RULES];
    size_t count;
};

struct master_address {
    char host[CONFIG_MAX_HOST + 1]; /* "" for none */
    int64_t port;
};

struct oom_scores {
    int64_t master, replica, background;
};

struct collation {
    char *name;      /* first, so that it is formatted like a string */
    locale_t locale; /* NULL for the empty name, which stands for C */
};

struct percentiles {
    double list[CONFIG_MAX_PERCENTILES];
    size_t count;
};

struct config_lines {
    struct config_line *list; /* see lines.h */
    size_t count;
};

/* The types that a row may name, and the field that each gives. */
#define CONFIG_FIELD_BOOLEAN bool
#define CONFIG_FIELD_INTEGER(least, most) int64_t
#define CONFIG_FIELD_OCTAL(least, most) int64_t
#define CONFIG_FIELD_MEMORY(least, most) int64_t
#define CONFIG_FIELD_MEMORY_OR_PERCENT int64_t /* a percentage is negative */
#define CONFIG_FIELD_MEMORY_OR_SHARE int64_t   /* likewise */
#define CONFIG_FIELD_PERCENT int64_t
#define CONFIG_FIELD_CHOICE(...) int /* the index of the word */
#define CONFIG_FIELD_STRING char *   /* never NULL */
#define CONFIG_FIELD_COLLATION struct collation
#define CONFIG_FIELD_ADDRESSES struct address_list
#define CONFIG_FIELD_OUTPUT_LIMITS struct output_limits
#define CONFIG_FIELD_SAVE_RULES struct save_rules
#define CONFIG_FIELD_MASTER struct master_address
#define CONFIG_FIELD_OOM_SCORES struct oom_scores
#define CONFIG_FIELD_PERCENTILES struct percentiles
#define CONFIG_FIELD_SHUTDOWN_FLAGS unsigned
#define CONFIG_FIELD_EVENT_CLASSES unsigned
#define CONFIG_FIELD_LINES struct config_lines
#define CONFIG_FIELD_DIRECTIVE bool /* whether it was given; its words are not kept */

/* One field for each row of options.def. `shards` is 0 until the server has counted its CPUs. */
struct config {
#define OPTION(field, name, status, change, type, ...) CONFIG_FIELD_##type field;
#include "core/config/options.def"
#undef OPTION
    int64_t maxmemory; /* in bytes: the server works it out from `maxmemory_setting` */
};

/* Sets every option to its default. */
void config_init(struct config *config);
/* Makes `copy`, which holds nothing yet, independent of `config` and equal to it. */
void config_copy(struct config *copy, const struct config *config);
void config_free(struct config *config);

/* The name that `maxmemory-policy` has for a policy. */
const char *config_policy_name(enum eviction_policy policy);
