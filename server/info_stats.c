/* The sections of INFO that count, and CONFIG RESETSTAT. */
#include <inttypes.h>
#include <stdlib.h>

#include "cluster/migration/migrator.h"
#include "cluster/node.h"
#include "cluster/replication/replication.h"
#include "persist/aof/aof.h"
#include "persist/saver.h"
#include "server/info.h"
#include "shards/hub.h"
#include "shards/origin.h"

static void put_hub_counts(struct info *info) {
    const struct hub *hub = info->engine->hub;
    const struct topics *topics = hub->topics;
    info_put(info, "pubsub_channels", (int64_t)topics[TOPIC_CHANNEL].names.count);
    info_put(info, "pubsub_patterns", (int64_t)topics[TOPIC_PATTERN].names.count);
    info_put(info, "pubsubshard_channels", (int64_t)topics[TOPIC_SHARD_CHANNEL].names.count);
    info_put(info, "tracking_total_keys", (int64_t)hub->tracking.keys.table.count);
    info_put(info, "tracking_total_items", (int64_t)hub->tracking.keys.live);
    info_put(info, "tracking_total_prefixes", (int64_t)topics[TOPIC_PREFIX].names.count);
}

void info_stats_section(struct info *info) {
    struct origin_counters traffic = {0};
    struct keyspace_counters keys = {0};
    double commands_rate = 0;
    double input_rate = 0;
    double output_rate = 0;
    for (unsigned i = 0; i < info->engine->shard_count; i++) {
        const struct origin *origin = &info->engine->origins[i];
#define ADD_TRAFFIC(name) traffic.name += origin->counters.name;
        ORIGIN_COUNTERS(ADD_TRAFFIC)
#define ADD_KEYS(name) keys.name += info->engine->keyspaces[i]->counters.name;
        KEYSPACE_COUNTERS(ADD_KEYS)
        const struct origin_sample *since = origin_recent_sample(origin, info->now);
        double seconds = (double)(info->now - since->time) / 1000;
        if (seconds <= 0) continue;
#define RATE(name) ((double)(origin->counters.name - since->counters.name) / seconds)
        commands_rate += RATE(total_commands_processed);
        input_rate += RATE(total_net_input_bytes);
        output_rate += RATE(total_net_output_bytes);
    }
    struct replication_statistics replication =
        replication_statistics(info->server->replication, false);
    traffic.client_output_buffer_limit_disconnections += replication.dropped_for_output;
#define PUT_TRAFFIC(name) info_put(info, #name, (int64_t)traffic.name);
    ORIGIN_COUNTERS(PUT_TRAFFIC)
    info_put(info, "instantaneous_ops_per_sec", (int64_t)commands_rate);
    info_put_ratio(info, "instantaneous_input_kbps", input_rate / 1024, "");
    info_put_ratio(info, "instantaneous_output_kbps", output_rate / 1024, "");
#define PUT_KEYS(name) info_put(info, #name, (int64_t)keys.name);
    KEYSPACE_COUNTERS(PUT_KEYS)
    put_hub_counts(info);
    info_put_defrag_counts(info);
    info_put(info, "total_net_repl_input_bytes", (int64_t)replication.input_bytes);
    info_put(info, "total_net_repl_output_bytes", (int64_t)replication.output_bytes);
    info_put(info, "migrate_cached_sockets",
             (int64_t)migrator_count_idle_connections(info->server->migrator));
    info_put(info, "sync_full", (int64_t)replication.sync_full);
    info_put(info, "sync_partial_ok", (int64_t)replication.sync_partial_ok);
    info_put(info, "sync_partial_err", (int64_t)replication.sync_partial_err);
    info_put(info, "unexpected_error_replies", (int64_t)replication.failed_commands);
    info_put(info, "latest_fork_usec", 0);
    info_put(info, "total_forks", 0);
    const int64_t *denials = info->engine->access.log.denials;
    info_put(info, "acl_access_denied_auth", denials[ACL_DENIED_LOGIN]);
    info_put(info, "acl_access_denied_cmd", denials[ACL_DENIED_COMMAND]);
    info_put(info, "acl_access_denied_key", denials[ACL_DENIED_KEY]);
    info_put(info, "acl_access_denied_channel", denials[ACL_DENIED_CHANNEL]);
}

void info_commands_section(struct info *info) {
    for (size_t id = 0; id < command_table_count(info->engine->commands); id++) {
        const struct command *command = command_table_row(info->engine->commands, id);
        struct command_tally sum = tally_sum(info->engine, command);
        if (!sum.calls && !sum.refusals) continue;
        double average = sum.calls ? (double)sum.nanoseconds / (double)sum.calls / 1000 : 0;
        buffer_format(&info->text,
                      "cmdstat_%s:calls=%" PRIu64 ",usec=%" PRIu64
                      ",usec_per_call=%.2f,rejected_calls=%" PRIu64 ",failed_calls=%" PRIu64 "\r\n",
                      command->name, sum.calls, sum.nanoseconds / 1000, average, sum.refusals,
                      sum.failures);
    }
}

struct error_count {
    const char *code;
    uint64_t count;
};

static int compare_codes(const void *left, const void *right) {
    return strcmp(((const struct error_count *)left)->code,
                  ((const struct error_count *)right)->code);
}

void info_errors_section(struct info *info) {
    const struct error_codes *codes = &info->engine->error_codes;
    struct error_count errors[TALLY_CODES];
    unsigned count = atomic_load(&codes->count);
    for (unsigned i = 0; i < count; i++)
        errors[i] = (struct error_count){codes->names[i], tally_sum_errors(info->engine, i)};
    qsort(errors, count, sizeof *errors, compare_codes);
    for (unsigned i = 0; i < count; i++)
        buffer_format(&info->text, "errorstat_%s:count=%" PRIu64 "\r\n", errors[i].code,
                      errors[i].count);
}

void info_latency_section(struct info *info) {
    const struct percentiles *wanted = &info->config->latency_tracking_info_percentiles;
    if (!info->config->latency_tracking) return;
    for (size_t id = 0; id < command_table_count(info->engine->commands); id++) {
        const struct command *command = command_table_row(info->engine->commands, id);
        struct histogram histogram;
        if (!tally_sum_histogram(info->engine, command, &histogram)) continue;
        buffer_format(&info->text, "latency_percentiles_usec_%s:", command->name);
        for (size_t i = 0; i < wanted->count; i++)
            buffer_format(&info->text, "%sp%.9g=%.3f", i ? "," : "", wanted->list[i],
                          (double)histogram_percentile(&histogram, wanted->list[i]) / 1000);
        buffer_format(&info->text, "\r\n");
    }
}

void server_reset_statistics(struct server *server) {
    (void)replication_statistics(server->replication, true);
    if (server->node) bus_reset_statistics(node_bus(server->node));
    struct engine *engine = server->engine;
    tally_reset(engine);
    memset(engine->access.log.denials, 0, sizeof engine->access.log.denials);
    defrag_reset_statistics(engine);
    aof_reset_statistics(server->aof);
    saver_reset_statistics(server->saver);
    for (unsigned i = 0; i < engine->shard_count; i++) {
        struct origin *origin = &engine->origins[i];
        origin->counters = origin->samples[0].counters = origin->samples[1].counters =
            (struct origin_counters){0};
        hot_keys_reset(&origin->hot_keys);
        engine->keyspaces[i]->counters = (struct keyspace_counters){0};
        engine->keyspaces[i]->garbage_collected = 0;
    }
}
