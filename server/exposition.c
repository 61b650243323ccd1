/* A field of INFO that holds one number becomes a metric of its name: a counter in the stats
 * section and a gauge elsewhere, in seconds or bytes. The tables here list only the exceptions to
 * that, and the lines that hold several numbers. */
#include "server/exposition.h"

#include <inttypes.h>
#include <stdlib.h>

#include "server/info.h"
#include "shards/origin.h"

enum kind { LEFT_OUT, GAUGE, COUNTER, LABEL /* of shoal_info */ };

struct field {
    char *name, *value;
    bool is_in_stats;
};

struct fields {
    const struct field *list;
    size_t count;
};

/* The first that fits holds. A pattern may end in '*'. */
static const struct exception {
    const char *pattern;
    enum kind kind;
    const char *name; /* NULL keeps that of the field */
} exceptions[] = {
    {"redis_version", LABEL},
    {"shoal_version", LABEL},
    {"redis_mode", LABEL},
    {"multiplexing_api", LABEL},
    {"role", LABEL},
    {"maxmemory_policy", LABEL},

    /* These are no measures, or follow from others. */
    {"redis_*"},
    {"run_id"},
    {"master_replid*"},
    {"master_host"},
    {"arch_bits"},
    {"hz"},
    {"configured_hz"},
    {"lru_clock"},
    {"server_time_usec"},
    {"uptime_in_days"},
    {"instantaneous_*"},
    {"used_cpu_sys_children"},
    {"used_cpu_user_children"},
    {"latest_fork_usec"},
    {"total_forks"},
    {"maxmemory_percent"},

    {"uptime_in_seconds", GAUGE, "uptime_seconds"},
    {"used_cpu_sys", COUNTER, "cpu_system_seconds"},
    {"used_cpu_user", COUNTER, "cpu_user_seconds"},
    {"rdb_last_save_time", GAUGE, "rdb_last_save_timestamp_seconds"},
    {"total_active_defrag_time", COUNTER, "active_defrag_ms"},
    {"current_active_defrag_time", GAUGE, "current_active_defrag_ms"},
    {"rdb_saves", COUNTER},
    {"aof_rewrites", COUNTER},
    {"aof_delayed_fsync", COUNTER},
    {"lazyfreed_objects", COUNTER},
    {"current_*", GAUGE},
    {"pubsub*", GAUGE},
    {"tracking_*", GAUGE},
    {"slave_expires_tracked_keys", GAUGE},
    {"migrate_cached_sockets", GAUGE},
};

/* A column of lines like "db0:keys=1,expires=0". What follows the prefix is the label's value. */
static const struct column {
    const char *prefix, *label, *key;
    enum kind kind;
    const char *name;
} columns[] = {
    {"db", "db", "keys", GAUGE, "db_keys"},
    {"db", "db", "expires", GAUGE, "db_expiring_keys"},
    {"shard", "shard", "keys", GAUGE, "shard_keys"},
    {"shard", "shard", "expires", GAUGE, "shard_expiring_keys"},
    {"shard", "shard", "clients", GAUGE, "shard_clients"},
    {"shard", "shard", "batches", COUNTER, "shard_batches"},
    {"shard", "shard", "borrowed", COUNTER, "shard_borrowed_batches"},
    {"shard", "shard", "lent", COUNTER, "shard_lent_batches"},
    {"shard", "shard", "stalls", COUNTER, "shard_stalls"},
    {"shard", "shard", "cpu_usec", COUNTER, "shard_cpu_usec"},
#define SHARD_COLUMN(name) {"shard", "shard", #name, COUNTER, "shard_" #name},
    KEYSPACE_COUNTERS(SHARD_COLUMN)
#undef SHARD_COLUMN
        {"cmdstat_", "command", "calls", COUNTER, "command_calls"},
    {"cmdstat_", "command", "rejected_calls", COUNTER, "command_rejected_calls"},
    {"cmdstat_", "command", "failed_calls", COUNTER, "command_failed_calls"},
    {"errorstat_", "code", "count", COUNTER, "errors"},
    {"slave", "replica", "offset", GAUGE, "replica_offset_bytes"},
    {"slave", "replica", "lag", GAUGE, "replica_lag_seconds"},
};

/* The ends of names that give another unit of time than Prometheus wants. */
static const struct {
    const char *suffix;
    double in_a_second;
} time_units[] = {
    {"_sec", 1}, {"_seconds_ago", 1}, {"_ms", 1e3}, {"_milliseconds", 1e3}, {"_usec", 1e6}};

struct timing {
    const char *command;
    uint64_t nanoseconds;
    struct histogram histogram;
};

void exposition_capture(struct exposition *exposition, struct call *call) {
    const struct engine *engine = ((const struct server *)call->server)->engine;
    info_write_for_metrics(call, &exposition->info);
    exposition->is_node = engine->slot_map;
    exposition->is_cluster_up = engine->slot_map && engine->slot_map->is_up;
    for (size_t id = 0; id < command_table_count(engine->commands); id++) {
        const struct command *command = command_table_row(engine->commands, id);
        struct timing *timing = (void *)buffer_reserve(&exposition->timings, sizeof *timing);
        if (!tally_sum_histogram(engine, command, &timing->histogram)) continue;
        timing->command = command->name;
        timing->nanoseconds = tally_sum(engine, command).nanoseconds;
        exposition->timings.length += sizeof *timing;
    }
}

static bool starts_with(const char *text, const char *prefix) {
    return bytes_starts_with(bytes_of(text), bytes_of(prefix));
}

static bool ends_with(const char *text, const char *suffix) {
    size_t length = strlen(text), wanted = strlen(suffix);
    return length >= wanted && strcmp(text + length - wanted, suffix) == 0;
}

/* Clients choose some labels, and one byte that is not UTF-8 would spoil the whole scrape. The
 * escapes keep different values apart. */
static void put_label(struct buffer *text, const char *name, const char *value) {
    buffer_format(text, "%s=\"", name);
    for (; *value; value++) {
        unsigned char byte = (unsigned char)*value;
        if (byte < ' ' || byte > '~' || byte == '%')
            buffer_format(text, "%%%02X", byte);
        else
            buffer_format(text, "%s%c", byte == '"' || byte == '\\' ? "\\" : "", byte);
    }
    buffer_format(text, "\"");
}

struct metric {
    struct buffer name;
    double divisor;
};

/* Writes its HELP and TYPE. `line` is "" for a field that has one to itself. */
static struct metric begin_metric(struct buffer *text, const char *name, enum kind kind,
                                  bool is_in_bytes, const char *line, const char *field) {
    struct metric metric = {.divisor = 1};
    if (kind == COUNTER && starts_with(name, "total_")) name += strlen("total_");
    buffer_format(&metric.name, "shoal_%s", name);
    for (size_t i = 0; i < COUNT_OF(time_units); i++) {
        if (!ends_with(name, time_units[i].suffix)) continue;
        metric.name.length -= strlen(time_units[i].suffix);
        buffer_format(&metric.name, "_seconds");
        metric.divisor = time_units[i].in_a_second;
    }
    buffer_format(&metric.name, "%s%s", is_in_bytes && !ends_with(name, "_bytes") ? "_bytes" : "",
                  kind == COUNTER ? "_total" : "");
    buffer_format(text, "# HELP %s The field %s of INFO%s%s%s.\n# TYPE %s %s\n", metric.name.data,
                  field, *line ? "'s " : "", line, *line ? " lines" : "", metric.name.data,
                  kind == COUNTER ? "counter" : "gauge");
    return metric;
}

static bool read_value(const char *text, double *value) {
    *value = strcmp(text, "ok") == 0 || strcmp(text, "up") == 0;
    if (*value > 0 || strcmp(text, "err") == 0 || strcmp(text, "down") == 0) return true;
    if (!text[0] || text[strspn(text, "-.0123456789")]) return false;
    char *end;
    *value = strtod(text, &end);
    return !*end;
}

static struct exception treatment_of(const struct field *field) {
    for (size_t i = 0; i < COUNT_OF(exceptions); i++) {
        const char *pattern = exceptions[i].pattern;
        size_t length = strcspn(pattern, "*");
        if (strncmp(field->name, pattern, length + !pattern[length]) == 0) return exceptions[i];
    }
    if (ends_with(field->name, "_perc") || ends_with(field->name, "_human"))
        return (struct exception){0};
    return (struct exception){.kind = field->is_in_stats ? COUNTER : GAUGE};
}

static bool is_in_bytes(const char *name) {
    return (strstr(name, "memory") || starts_with(name, "mem_") ||
            starts_with(name, "allocator_") || ends_with(name, "_size") ||
            ends_with(name, "_buffer") || ends_with(name, "_buffer_length")) &&
           !ends_with(name, "_ratio");
}

static void put_fields(struct buffer *text, struct fields fields) {
    struct buffer labels = {0};
    for (const struct field *field = fields.list; field < fields.list + fields.count; field++) {
        struct exception treatment = treatment_of(field);
        double value;
        if (treatment.kind == LABEL) {
            buffer_format(&labels, "%s", labels.length ? "," : "");
            put_label(&labels, field->name, field->value);
        } else if (treatment.kind != LEFT_OUT && read_value(field->value, &value)) {
            const char *name = treatment.name ? treatment.name : field->name;
            struct metric metric =
                begin_metric(text, name, treatment.kind, is_in_bytes(name), "", field->name);
            buffer_format(text, "%s %.16g\n", metric.name.data, value / metric.divisor);
            buffer_free(&metric.name);
        }
    }
    buffer_format(text,
                  "# HELP shoal_info The versions and the mode of the server.\n"
                  "# TYPE shoal_info gauge\nshoal_info{%s} 1\n",
                  buffer_bytes(&labels).data);
    buffer_free(&labels);
}

/* What follows "key=" in a list of such, or NULL. */
static const char *find_in_list(const char *list, const char *key) {
    for (const char *item = list; item; item = strchr(item, ',')) {
        item += *item == ',';
        if (starts_with(item, key) && item[strlen(key)] == '=') return item + strlen(key) + 1;
    }
    return NULL;
}

static void put_column(struct buffer *text, struct fields fields, const struct column *column) {
    struct metric metric = {0};
    for (const struct field *field = fields.list; field < fields.list + fields.count; field++) {
        const char *value = starts_with(field->name, column->prefix)
                                ? find_in_list(field->value, column->key)
                                : NULL;
        if (!value) continue;
        if (!metric.name.length)
            metric =
                begin_metric(text, column->name, column->kind, false, column->prefix, column->key);
        buffer_format(text, "%s{", metric.name.data);
        put_label(text, column->label, field->name + strlen(column->prefix));
        buffer_format(text, "} %.16g\n", strtod(value, NULL) / metric.divisor);
    }
    buffer_free(&metric.name);
}

#define DURATION "shoal_command_duration_seconds"

static void put_timing(struct buffer *text, const struct timing *timing) {
    for (uint64_t bound = 1000; bound < HISTOGRAM_LARGEST; bound *= 10)
        buffer_format(text, DURATION "_bucket{command=\"%s\",le=\"%g\"} %" PRIu64 "\n",
                      timing->command, (double)bound / 1e9,
                      histogram_count_to(&timing->histogram, bound));
    uint64_t count = histogram_count_to(&timing->histogram, HISTOGRAM_LARGEST);
    buffer_format(text, DURATION "_bucket{command=\"%s\",le=\"+Inf\"} %" PRIu64 "\n",
                  timing->command, count);
    buffer_format(text, DURATION "_sum{command=\"%s\"} %.16g\n", timing->command,
                  (double)timing->nanoseconds / 1e9);
    buffer_format(text, DURATION "_count{command=\"%s\"} %" PRIu64 "\n", timing->command, count);
}

/* Cuts the text up in place. */
static struct fields split_fields(char *info, struct buffer *list) {
    bool is_in_stats = false;
    for (char *line; (line = strsep(&info, "\r\n"));) {
        if (line[0] == '#') is_in_stats = strcmp(line, "# Stats") == 0;
        char *name = strsep(&line, ":");
        if (line)
            *(struct field *)buffer_push(list, sizeof(struct field)) =
                (struct field){name, line, is_in_stats};
    }
    return (struct fields){(const struct field *)list->data, list->length / sizeof(struct field)};
}

void exposition_write(struct exposition *exposition, struct buffer *text) {
    struct buffer list = {0};
    *buffer_reserve(&exposition->info, 1) = '\0';
    struct fields fields = split_fields(exposition->info.data, &list);
    put_fields(text, fields);
    for (size_t i = 0; i < COUNT_OF(columns); i++) put_column(text, fields, &columns[i]);
    if (exposition->is_node)
        buffer_format(text,
                      "# HELP shoal_cluster_up Whether cluster_state in CLUSTER INFO is ok.\n"
                      "# TYPE shoal_cluster_up gauge\nshoal_cluster_up %d\n",
                      exposition->is_cluster_up);
    const struct timing *timings = (const struct timing *)exposition->timings.data;
    size_t count = exposition->timings.length / sizeof *timings;
    if (count)
        buffer_format(text, "# HELP " DURATION " The time that commands took to run.\n"
                            "# TYPE " DURATION " histogram\n");
    for (size_t i = 0; i < count; i++) put_timing(text, &timings[i]);
    buffer_free(&list);
    exposition_free(exposition);
}

void exposition_free(struct exposition *exposition) {
    buffer_free(&exposition->info);
    buffer_free(&exposition->timings);
}
