/* INFO, for the files that write its sections. Sections and fields have Redis's names; a field that
 * would mean nothing here is left out. All of it runs in SCOPE_SERVER. */
#pragma once

#include "server/server.h"

struct session_totals {
    int64_t count, blocked, timed, memory, replica_memory, largest_input, largest_output;
    uint32_t count_of[CONFIG_MAX_SHARDS]; /* each reactor */
};

struct info {
    struct buffer text;
    const struct server *server;
    struct engine *engine;
    const struct config *config;
    int64_t now;
    struct call *call;
    bool has_sessions;
    struct session_totals sessions;
};

struct info info_begin(struct call *call);

/* Every section but the percentiles, which are slow to work out. */
void info_write_for_metrics(struct call *call, struct buffer *text);

/* They are added up once, when they are first needed. */
const struct session_totals *info_sessions(struct info *info);

/* In bytes, but for `keys`. */
struct memory_figures {
    int64_t used, peak, keys;
    int64_t overhead, dataset;                    /* the two parts of `used` */
    int64_t startup, scripts, functions;          /* which with the tables are the overhead */
    int64_t grown;                                /* since the start */
    int64_t clients, replicas, backlog, aof, lua; /* outside `used` */
    int64_t links;                                /* of the cluster bus, outside it too */
    int64_t accounted, resident; /* all of that, and what the process really takes */
};

struct memory_figures info_memory_figures(struct info *info);

static inline double info_ratio(int64_t part, int64_t whole) {
    return whole ? (double)part / (double)whole : 0;
}

void info_put(struct info *info, const char *name, int64_t value);
void info_put_text(struct info *info, const char *name, const char *value);
void info_put_ratio(struct info *info, const char *name, double value, const char *unit);
void info_put_allocator(struct info *info, int64_t resident);
void info_put_defrag_counts(struct info *info);

void info_stats_section(struct info *info);
void info_commands_section(struct info *info);
void info_errors_section(struct info *info);
void info_latency_section(struct info *info);

extern const struct command_family memory_report_commands;
