/* The commands INFO and TIME, and the sections that have no file of their own. */
#include "server/info.h"

#include <inttypes.h>
#include <limits.h>
#include <sys/resource.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "cluster/node.h"
#include "cluster/replication/replication.h"
#include "core/base/clock.h"
#include "core/keyspace/observed.h"
#include "core/scripting/scripts.h"
#include "persist/aof/aof.h"
#include "persist/saver.h"
#include "server/data.h"
#include "server/supervisor.h"
#include "shards/blocking.h"
#include "shards/hub.h"
#include "shards/origin.h"
#include "shards/session.h"

void info_put_text(struct info *info, const char *name, const char *value) {
    buffer_format(&info->text, "%s:", name);
    size_t start = info->text.length;
    buffer_format(&info->text, "%s", value);
    for (size_t i = start; i < info->text.length; i++) /* a path may hold anything */
        if (info->text.data[i] == '\r' || info->text.data[i] == '\n') info->text.data[i] = ' ';
    buffer_format(&info->text, "\r\n");
}

void info_put(struct info *info, const char *name, int64_t value) {
    buffer_format(&info->text, "%s:%" PRId64 "\r\n", name, value);
}

void info_put_ratio(struct info *info, const char *name, double value, const char *unit) {
    buffer_format(&info->text, "%s:%.2f%s\r\n", name, value, unit);
}

/* Also as NAME_human. */
static void put_bytes(struct info *info, const char *name, int64_t value) {
    static const char units[] = "BKMGTPE";
    info_put(info, name, value);
    double scaled = (double)value;
    size_t unit = 0;
    for (; scaled >= 1024; unit++) scaled /= 1024;
    buffer_format(&info->text, "%s_human:%.*f%c\r\n", name, unit ? 2 : 0, scaled, units[unit]);
}

static void server_section(struct info *info) {
    const struct server *server = info->server;
    struct utsname system;
    uname(&system);
    char program[PATH_MAX] = "";
    if (readlink("/proc/self/exe", program, sizeof program - 1) < 0) program[0] = '\0';
    int64_t uptime = (info->now - server->started_at) / 1000;
    info_put_text(info, "redis_version", REDIS_VERSION);
    info_put_text(info, "shoal_version", SHOAL_VERSION);
    info_put_text(info, "redis_git_sha1", "00000000");
    info_put(info, "redis_git_dirty", 0);
    info_put_text(info, "redis_build_id", "shoal-" SHOAL_VERSION);
    info_put_text(info, "redis_mode", server->node ? "cluster" : "standalone");
    buffer_format(&info->text, "os:%s %s %s\r\n", system.sysname, system.release, system.machine);
    info_put(info, "arch_bits", sizeof(void *) * CHAR_BIT);
    info_put_text(info, "multiplexing_api", reactors_backend(server->reactors));
    buffer_format(&info->text, "gcc_version:%d.%d.%d\r\n", __GNUC__, __GNUC_MINOR__,
                  __GNUC_PATCHLEVEL__);
    info_put(info, "process_id", getpid());
    info_put_text(info, "process_supervised", supervisor_name(server->supervisor));
    info_put_text(info, "run_id", server->run_id);
    info_put(info, "tcp_port", listeners_main_port(info->config));
    info_put(info, "server_time_usec", clock_unix_microseconds());
    info_put(info, "uptime_in_seconds", uptime);
    info_put(info, "uptime_in_days", uptime / 86400);
    info_put(info, "hz", info->config->hz);
    info_put(info, "configured_hz", info->config->hz);
    info_put(info, "lru_clock", info->now / 1000 % (1 << 24));
    info_put_text(info, "executable", program);
    info_put_text(info, "config_file", server->config_file ? server->config_file : "");
    info_put(info, "io_threads_active", 0);
    listeners_describe(info);
}

static void add_sessions(struct origin *origin, struct session_totals *totals) {
    FOR_EACH_LINK (member, &origin->sessions) {
        struct session *session = LINK_OWNER(member, struct session, member);
        if (!session_is_listed(session)) continue;
        struct client_memory memory = client_memory_of(session);
        int64_t input = (int64_t)(memory.input + memory.arguments), output = (int64_t)memory.output;
        totals->count++;
        totals->count_of[origin->index]++;
        totals->blocked += blocking_holds(session);
        totals->timed += session->waiter && session->waiter->places && session->waiter->deadline;
        totals->memory += (int64_t)memory.total;
        if (session->role == CLIENT_IS_REPLICA) totals->replica_memory += (int64_t)memory.total;
        if (input > totals->largest_input) totals->largest_input = input;
        if (output > totals->largest_output) totals->largest_output = output;
    }
}

const struct session_totals *info_sessions(struct info *info) {
    for (unsigned i = 0; !info->has_sessions && i < info->engine->shard_count; i++)
        add_sessions(&info->engine->origins[i], &info->sessions);
    info->has_sessions = true;
    return &info->sessions;
}

static void put_blocking_keys(struct info *info) {
    int64_t awaited = 0;
    int64_t minded = 0;
    for (unsigned i = 0; i < info->engine->shard_count; i++) {
        struct table_iterator iterator = {.table = &info->engine->keyspaces[i]->observed};
        for (const struct observed *observed; (observed = table_next(&iterator));) {
            awaited += !link_is_alone(&observed->waiters);
            minded += observed->deletion_minders > 0;
        }
    }
    info_put(info, "total_blocking_keys", awaited);
    info_put(info, "total_blocking_keys_on_nokey", minded);
}

static void clients_section(struct info *info) {
    struct session_totals totals = *info_sessions(info);
    info_put(info, "connected_clients", totals.count);
    const struct node *node = info->server->node;
    info_put(info, "cluster_connections",
             node ? (int64_t)bus_statistics(node_bus(node)).connections : 0);
    info_put(info, "maxclients", info->config->maxclients);
    info_put(info, "client_recent_max_input_buffer", totals.largest_input);
    info_put(info, "client_recent_max_output_buffer", totals.largest_output);
    info_put(info, "blocked_clients", totals.blocked);
    info_put(info, "tracking_clients", (int64_t)info->engine->hub->tracking.tracker_count);
    info_put(info, "clients_in_timeout_table", totals.timed);
    put_blocking_keys(info);
}

static void put_script_memory(struct info *info) {
    struct scripts_statistics scripts = scripts_statistics(info->engine->scripts, true);
    put_bytes(info, "used_memory_lua", (int64_t)scripts.script_heap);
    info_put(info, "used_memory_vm_eval", (int64_t)scripts.script_heap);
    info_put(info, "used_memory_scripts_eval", (int64_t)scripts.script_bytes);
    info_put(info, "number_of_cached_scripts", (int64_t)scripts.script_count);
    info_put(info, "number_of_functions", (int64_t)scripts.function_count);
    info_put(info, "number_of_libraries", (int64_t)scripts.library_count);
    info_put(info, "used_memory_vm_functions", (int64_t)scripts.library_heap);
    put_bytes(info, "used_memory_vm_total", (int64_t)(scripts.script_heap + scripts.library_heap));
    info_put(info, "used_memory_functions", (int64_t)scripts.library_bytes);
    put_bytes(info, "used_memory_scripts", (int64_t)(scripts.script_bytes + scripts.library_bytes));
}

static void memory_section(struct info *info) {
    struct engine *engine = info->engine;
    struct memory_figures memory = info_memory_figures(info);
    int64_t pending = 0;
    int64_t freed = 0;
    for (unsigned i = 0; i < engine->shard_count; i++) {
        pending += (int64_t)keyspace_garbage_count(engine->keyspaces[i]);
        freed += (int64_t)engine->keyspaces[i]->garbage_collected;
    }
    put_bytes(info, "used_memory", memory.used);
    put_bytes(info, "used_memory_rss", memory.resident);
    put_bytes(info, "used_memory_peak", memory.peak);
    info_put_ratio(info, "used_memory_peak_perc", 100 * info_ratio(memory.used, memory.peak), "%");
    info_put(info, "used_memory_overhead", memory.overhead);
    info_put(info, "used_memory_startup", memory.startup);
    info_put(info, "used_memory_dataset", memory.dataset);
    info_put_ratio(info, "used_memory_dataset_perc", 100 * info_ratio(memory.dataset, memory.grown),
                   "%");
    put_bytes(info, "total_system_memory", sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE));
    put_script_memory(info);
    put_bytes(info, "maxmemory", info->config->maxmemory);
    int64_t setting = info->config->maxmemory_setting;
    info_put(info, "maxmemory_percent", setting < 0 ? -setting : 0);
    info_put_text(info, "maxmemory_policy", config_policy_name(info->config->maxmemory_policy));
    info_put_ratio(info, "mem_fragmentation_ratio", info_ratio(memory.resident, memory.accounted),
                   "");
    info_put(info, "mem_fragmentation_bytes", memory.resident - memory.accounted);
    info_put(info, "mem_not_counted_for_evict", 0);
    info_put(info, "mem_replication_backlog", memory.backlog);
    info_put(info, "mem_total_replication_buffers", memory.backlog);
    info_put(info, "mem_clients_slaves", memory.replicas);
    info_put(info, "mem_clients_normal", memory.clients);
    info_put(info, "mem_cluster_links", memory.links);
    info_put(info, "mem_aof_buffer", memory.aof);
    info_put_text(info, "mem_allocator", memory_allocator());
    info_put_allocator(info, memory.resident);
    info_put(info, "lazyfree_pending_objects", pending);
    info_put(info, "lazyfreed_objects", freed);
}

static void put_aof_fields(struct info *info) {
    struct aof_status status = aof_status(info->server->aof);
    info_put(info, "aof_enabled", status.is_enabled);
    info_put(info, "aof_rewrite_in_progress", status.is_rewriting);
    info_put(info, "aof_rewrite_scheduled", status.is_scheduled);
    info_put(info, "aof_last_rewrite_time_sec", status.last_rewrite_seconds);
    info_put(info, "aof_current_rewrite_time_sec", status.current_rewrite_seconds);
    info_put_text(info, "aof_last_bgrewrite_status", status.failures_in_a_row ? "err" : "ok");
    info_put(info, "aof_rewrites", (int64_t)status.rewrites);
    info_put(info, "aof_rewrites_consecutive_failures", (int64_t)status.failures_in_a_row);
    info_put_text(info, "aof_last_write_status", status.has_write_error ? "err" : "ok");
    if (!status.is_enabled) return;
    info_put(info, "aof_current_size", (int64_t)status.size);
    info_put(info, "aof_base_size", (int64_t)status.base_size);
    info_put(info, "aof_pending_rewrite", status.is_scheduled);
    info_put(info, "aof_buffer_length", (int64_t)status.unwritten);
    info_put(info, "aof_delayed_fsync", (int64_t)status.delayed_syncs);
}

static void persistence_section(struct info *info) {
    struct saver_status saving = saver_status(info->server->saver);
    data_put_info(info->server->data, info);
    info_put(info, "rdb_changes_since_last_save", saving.changes);
    info_put(info, "rdb_bgsave_in_progress", saving.is_saving);
    info_put(info, "rdb_last_save_time", saving.saved_at / 1000);
    info_put_text(info, "rdb_last_bgsave_status", saving.has_failed ? "err" : "ok");
    info_put(info, "rdb_last_bgsave_time_sec", saving.duration < 0 ? -1 : saving.duration / 1000);
    info_put(info, "rdb_current_bgsave_time_sec",
             saving.is_saving ? (info->now - saving.started_at) / 1000 : -1);
    info_put(info, "rdb_saves", saving.saves);
    put_aof_fields(info);
}

static void replication_section(struct info *info) {
    replication_describe(info->server->replication, info->call, &info->text);
}

static void put_seconds(struct info *info, const char *name, struct timeval time) {
    buffer_format(&info->text, "%s:%ld.%06ld\r\n", name, (long)time.tv_sec, (long)time.tv_usec);
}

static void cpu_section(struct info *info) {
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    put_seconds(info, "used_cpu_sys", usage.ru_stime);
    put_seconds(info, "used_cpu_user", usage.ru_utime);
    getrusage(RUSAGE_CHILDREN, &usage);
    put_seconds(info, "used_cpu_sys_children", usage.ru_stime);
    put_seconds(info, "used_cpu_user_children", usage.ru_utime);
}

static void modules_section(struct info *info) {
    (void)info; /* one line for each module */
}

static void cluster_section(struct info *info) {
    info_put(info, "cluster_enabled", info->server->node != NULL);
}

static void shards_section(struct info *info) {
    struct engine *engine = info->engine;
    info_put(info, "shards", engine->shard_count);
    for (unsigned i = 0; i < engine->shard_count; i++) {
        const struct shard *shard = &engine->shards[i];
        size_t keys = 0;
        size_t expires = 0;
        for (int64_t database = 0; database < info->config->databases; database++) {
            keys += shard->keyspace.databases[database]->table.count;
            expires += shard->keyspace.databases[database]->deadline_count;
        }
        buffer_format(&info->text,
                      "shard%u:keys=%zu,expires=%zu,clients=%" PRIu32 ",batches=%" PRIu64
                      ",borrowed=%" PRIu64 ",lent=%" PRIu64 ",stalls=%" PRIu64 ",cpu_usec=%" PRId64,
                      i, keys, expires, info_sessions(info)->count_of[i], shard->batches_run,
                      shard->batches_borrowed, shard->times_lent,
                      engine->origins[i].counters.reactor_stalls,
                      reactors_cpu_microseconds(info->server->reactors, i));
#define PUT_COUNTER(name) \
    buffer_format(&info->text, "," #name "=%" PRIu64, shard->keyspace.counters.name);
        KEYSPACE_COUNTERS(PUT_COUNTER)
        buffer_format(&info->text, "\r\n");
    }
}

static void keyspace_section(struct info *info) {
    for (unsigned number = 0; number < info->config->databases; number++) {
        size_t keys = 0;
        size_t expires = 0;
        __int128_t deadlines = 0;
        for (unsigned i = 0; i < info->engine->shard_count; i++) {
            const struct database *database = info->engine->keyspaces[i]->databases[number];
            keys += database->table.count;
            expires += database->deadline_count;
            deadlines += database->deadline_sum;
        }
        int64_t average = expires ? (int64_t)(deadlines / (__int128_t)expires) - info->now : 0;
        if (keys)
            buffer_format(&info->text, "db%u:keys=%zu,expires=%zu,avg_ttl=%" PRId64 "\r\n", number,
                          keys, expires, average > 0 ? average : 0);
    }
}

static const struct section {
    const char *name, *title;
    void (*write)(struct info *info);
    bool is_default;
} sections[] = {
    {"server", "Server", server_section, true},
    {"clients", "Clients", clients_section, true},
    {"memory", "Memory", memory_section, true},
    {"persistence", "Persistence", persistence_section, true},
    {"stats", "Stats", info_stats_section, true},
    {"replication", "Replication", replication_section, true},
    {"cpu", "CPU", cpu_section, true},
    {"modules", "Modules", modules_section, true},
    {"commandstats", "Commandstats", info_commands_section, false},
    {"errorstats", "Errorstats", info_errors_section, true},
    {"latencystats", "Latencystats", info_latency_section, false},
    {"cluster", "Cluster", cluster_section, true},
    {"shards", "Shards", shards_section, true},
    {"keyspace", "Keyspace", keyspace_section, true},
};

static bool is_wanted(const struct call *call, const struct section *section) {
    for (size_t i = 1; i < call->argc; i++) {
        struct bytes word = call->argv[i];
        if (bytes_is(word, section->name) || bytes_is(word, "all") ||
            bytes_is(word, "everything") || (section->is_default && bytes_is(word, "default")))
            return true;
    }
    return call->argc == 1 && section->is_default;
}

struct info info_begin(struct call *call) {
    const struct server *server = call->server;
    return (struct info){{0}, server, server->engine, call->config, call->now, call};
}

static void write_section(struct info *info, const struct section *section) {
    buffer_format(&info->text, "%s# %s\r\n", info->text.length ? "\r\n" : "", section->title);
    section->write(info);
}

void info_write_for_metrics(struct call *call, struct buffer *text) {
    struct info info = info_begin(call);
    for (size_t i = 0; i < COUNT_OF(sections); i++)
        if (sections[i].write != info_latency_section) write_section(&info, &sections[i]);
    *text = info.text;
}

static void info_command(struct call *call) {
    struct info info = info_begin(call);
    for (size_t i = 0; i < COUNT_OF(sections); i++)
        if (is_wanted(call, &sections[i])) write_section(&info, &sections[i]);
    reply_verbatim(call->reply, buffer_bytes(&info.text));
    buffer_free(&info.text);
}

static void time_command(struct call *call) {
    int64_t now = clock_unix_microseconds();
    reply_array(call->reply, 2);
    reply_bulk_integer(call->reply, now / 1000000);
    reply_bulk_integer(call->reply, now % 1000000);
}

/* clang-format off */
static const struct command rows[] = {
    {"info", info_command, -1, COMMAND_LOADING | COMMAND_STALE, {{0}}, "[section [section ...]]",
     "Describes the server and gives its statistics.", "1.0.0",
     .categories = CATEGORY_DANGEROUS, .scope = SCOPE_SERVER},
    {"time", time_command, 1, COMMAND_LOADING | COMMAND_STALE | COMMAND_FAST, {{0}}, "",
     "Gives the server's time in seconds and microseconds.", "2.6.0", .scope = SCOPE_CLIENT},
};
/* clang-format on */

COMMAND_FAMILY(info_commands, "server", 0, rows);
