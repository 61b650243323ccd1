/* Where the memory goes: the figures for INFO, and MEMORY STATS, DOCTOR and MALLOC-STATS. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#ifdef SHOAL_MIMALLOC
#include <mimalloc.h>
#else
#include <malloc.h>
#endif

#include "cluster/node.h"
#include "cluster/replication/replication.h"
#include "core/scripting/scripts.h"
#include "persist/aof/aof.h"
#include "server/info.h"
#include "server/process.h"
#include "shards/budget.h"

struct database_memory {
    int64_t keys, table;
};

static struct database_memory measure_database(const struct engine *engine, unsigned number) {
    struct database_memory memory = {0};
    for (unsigned i = 0; i < engine->shard_count; i++) {
        const struct table *table = &engine->keyspaces[i]->databases[number]->table;
        memory.keys += (int64_t)table->count;
        memory.table += (int64_t)table_estimate_memory(table);
    }
    return memory;
}

struct memory_figures info_memory_figures(struct info *info) {
    struct engine *engine = info->engine;
    budget_settle(engine);
    struct scripts_statistics scripts = scripts_statistics(engine->scripts, true);
    const struct session_totals *sessions = info_sessions(info);
    const struct node *node = info->server->node;
    struct memory_figures memory = {
        .used = budget_used(engine),
        .peak = atomic_load(&engine->peak_memory),
        .startup = info->server->startup_memory,
        .scripts = (int64_t)scripts.script_bytes,
        .functions = (int64_t)scripts.library_bytes,
        .clients = sessions->memory - sessions->replica_memory,
        .replicas = sessions->replica_memory,
        .backlog = (int64_t)replication_statistics(info->server->replication, false).memory,
        .links = node ? (int64_t)bus_statistics(node_bus(node)).memory : 0,
        .aof = (int64_t)aof_status(info->server->aof).unwritten,
        .lua = (int64_t)(scripts.script_heap + scripts.library_heap),
        .resident = process_resident_bytes(),
    };
    memory.overhead = memory.startup + memory.scripts + memory.functions;
    for (unsigned number = 0; number < info->config->databases; number++) {
        struct database_memory database = measure_database(engine, number);
        memory.keys += database.keys;
        memory.overhead += database.table;
    }
    if (memory.overhead > memory.used) memory.overhead = memory.used;
    memory.dataset = memory.used - memory.overhead;
    memory.grown = memory.used > memory.startup ? memory.used - memory.startup : 0;
    memory.accounted =
        memory.used + sessions->memory + memory.backlog + memory.links + memory.aof + memory.lua;
    return memory;
}

static void reply_ratio(struct reply *reply, const char *name, double value) {
    reply_bulk_text(reply, name);
    reply_double(reply, value);
}

/* Returns how many have keys. Deadlines are indexed inside the one table. */
static size_t reply_databases(const struct info *info, struct reply *reply) {
    size_t count = 0;
    for (unsigned number = 0; number < info->config->databases; number++) {
        struct database_memory database = measure_database(info->engine, number);
        if (!database.keys) continue;
        char name[16];
        (void)snprintf(name, sizeof name, "db.%u", number);
        reply_bulk_text(reply, name);
        reply_map(reply, 2);
        reply_integer_field(reply, "overhead.hashtable.main", database.table);
        reply_integer_field(reply, "overhead.hashtable.expires", 0);
        count++;
    }
    return count;
}

static void stats_command(struct call *call) {
    struct info info = info_begin(call);
    struct memory_figures memory = info_memory_figures(&info);
    const struct {
        const char *name;
        int64_t value;
    } sizes[] = {
        {"peak.allocated", memory.peak},
        {"total.allocated", memory.used},
        {"startup.allocated", memory.startup},
        {"replication.backlog", memory.backlog},
        {"clients.slaves", memory.replicas},
        {"clients.normal", memory.clients},
        {"cluster.links", memory.links},
        {"aof.buffer", memory.aof},
        {"lua.caches", memory.scripts},
        {"functions.caches", memory.functions},
        {"overhead.total", memory.overhead},
        {"keys.count", memory.keys},
        {"keys.bytes-per-key", memory.keys ? memory.grown / memory.keys : 0},
        {"dataset.bytes", memory.dataset},
        {"fragmentation.bytes", memory.resident - memory.accounted},
    };
    struct reply *reply = call->reply;
    size_t mark = reply_mark(reply);
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        reply_integer_field(reply, sizes[i].name, sizes[i].value);
    reply_ratio(reply, "dataset.percentage", 100 * info_ratio(memory.dataset, memory.grown));
    reply_ratio(reply, "peak.percentage", 100 * info_ratio(memory.used, memory.peak));
    reply_ratio(reply, "fragmentation", info_ratio(memory.resident, memory.accounted));
    reply_insert(reply, mark, reply_map, COUNT_OF(sizes) + 3 + reply_databases(&info, reply));
}

/* Less than this is not worth anybody's time. */
enum { MEGABYTE = 1024 * 1024, NOTABLE = 32 * MEGABYTE };

static double megabytes(int64_t bytes) {
    return (double)bytes / MEGABYTE;
}

static void examine_limit(struct info *info, const struct memory_figures *memory) {
    int64_t limit = budget_limit(info->engine);
    if (!limit || memory->used < limit - limit / 10) return;
    if (info->config->maxmemory_policy == POLICY_NOEVICTION || budget_is_exhausted(info->engine))
        buffer_format(&info->text,
                      "* used_memory is at %.0f%% of maxmemory, and %s finds nothing to evict, so "
                      "writes are refused at 100%%. Raise maxmemory or change maxmemory-policy.\n",
                      100 * info_ratio(memory->used, limit),
                      config_policy_name(info->config->maxmemory_policy));
}

static void examine_balance(struct info *info, const struct memory_figures *memory) {
    enum { FEWEST_KEYS = 10000 };
    const struct engine *engine = info->engine;
    if (memory->keys < FEWEST_KEYS) return;
    for (unsigned i = 0; i < engine->shard_count; i++) {
        int64_t keys = 0;
        for (unsigned number = 0; number < info->config->databases; number++)
            keys += (int64_t)engine->keyspaces[i]->databases[number]->table.count;
        if (info_ratio(keys, memory->keys) * engine->shard_count > 1.75)
            buffer_format(&info->text,
                          "* Shard %u of %u has %.0f%% of the keys, so one core does their work. "
                          "Keys with the same {hash tag} share a shard.\n",
                          i, engine->shard_count, 100 * info_ratio(keys, memory->keys));
    }
}

static void examine_parts(struct info *info, const struct memory_figures *memory) {
    const struct {
        int64_t bytes, usual;
        const char *what, *advice;
    } parts[] = {
        {memory->resident - memory->accounted, memory->accounted / 2,
         "Resident memory that is not in use",
         "It was freed but not given back to the system, or is fragmented. See MEMORY PURGE and "
         "activedefrag."},
        {memory->clients, memory->used / 4, "Clients",
         "CLIENT LIST shows which, in tot-mem. maxmemory-clients bounds them."},
        {memory->backlog, info->config->repl_backlog_size * 2, "The replication stream",
         "That is far above repl-backlog-size, so a replica is behind."},
        {memory->aof, 0, "Writes on their way to the append-only file", "The disk is behind."},
        {memory->scripts + memory->lua, memory->used / 4, "Scripts and Lua",
         "Pass what varies as arguments, not in a script's text. SCRIPT FLUSH frees scripts."},
    };
    for (size_t i = 0; i < COUNT_OF(parts); i++)
        if (parts[i].bytes >= NOTABLE && parts[i].bytes > parts[i].usual)
            buffer_format(&info->text, "* %s: %.1f MB. %s\n", parts[i].what,
                          megabytes(parts[i].bytes), parts[i].advice);
    if (memory->peak - memory->used >= NOTABLE && memory->peak / 3 > memory->used / 2)
        buffer_format(&info->text, "* used_memory was once %.1f MB. Leave room for such a peak.\n",
                      megabytes(memory->peak));
}

static void doctor_command(struct call *call) {
    struct info info = info_begin(call);
    struct memory_figures memory = info_memory_figures(&info);
    buffer_format(&info.text,
                  "Keys: %" PRId64 ". used_memory: %.1f MB. Buffers and Lua: %.1f MB. Resident: "
                  "%.1f MB.\n",
                  memory.keys, megabytes(memory.used), megabytes(memory.accounted - memory.used),
                  megabytes(memory.resident));
    size_t summary = info.text.length;
    examine_limit(&info, &memory);
    examine_parts(&info, &memory);
    examine_balance(&info, &memory);
    if (info.text.length == summary) buffer_format(&info.text, "No problem was found.\n");
    reply_verbatim(call->reply, buffer_bytes(&info.text));
    buffer_free(&info.text);
}

#ifdef SHOAL_MIMALLOC
static void add_text(const char *text, void *report) {
    buffer_append(report, bytes_of(text));
}

static void describe_allocator(struct buffer *report) {
    mi_stats_print_out(add_text, report);
}
#else
static void describe_allocator(struct buffer *report) {
    FILE *stream = open_memstream(&report->data, &report->length);
    CHECK(stream);
    malloc_info(0, stream);
    (void)fclose(stream);
}
#endif

static void malloc_stats_command(struct call *call) {
    struct buffer report = {0};
    describe_allocator(&report);
    reply_verbatim(call->reply, buffer_bytes(&report));
    buffer_free(&report);
}

/* clang-format off */
static const struct command rows[] = {
    {"memory|doctor", doctor_command, 2, 0, {{0}}, "",
     "Looks for problems in the use of memory.", "4.0.0", .scope = SCOPE_SERVER},
    {"memory|malloc-stats", malloc_stats_command, 2, 0, {{0}}, "",
     "Gives the allocator's own report.", "4.0.0", .scope = SCOPE_SERVER},
    {"memory|stats", stats_command, 2, 0, {{0}}, "",
     "Says what the memory is used for.", "4.0.0", .scope = SCOPE_SERVER},
};
/* clang-format on */

COMMAND_FAMILY(memory_report_commands, "server", 0, rows);
