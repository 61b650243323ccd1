/* Snapshots of several keyspaces, on one thread, while random commands change them. */
#include <criterion/criterion.h>
#include <inttypes.h>

#include "core/base/hash.h"
#include "core/base/link.h"
#include "core/keyspace/sweep.h"
#include "persist/snapshot/output.h"
#include "persist/snapshot/walk.h"
#include "test/rdb/store.h"

enum { SHARDS = 3, DATABASES = 3, SEEDS = 40, QUEUE_LIMIT = 16 * 1024 };

struct rig {
    struct reach reach; /* first, for find_owner */
    struct snapshot_target target;
    struct config config;
    struct keyspace keyspaces[SHARDS], *held[SHARDS];
    struct keyspace_sweep sweeps[SHARDS];
    struct command_table *commands;
    struct random random;
    int64_t now;
    struct buffer line, replied, file;

    struct snapshot_queue queue;
    struct snapshot_walks *walks;
    struct snapshot_output output;
    bool is_throttled;
    size_t spooled;
    _Atomic int64_t used_memory;
};

static struct keyspace *find_owner(const struct reach *reach, struct bytes key) {
    return reach->held[hash_bytes(key) % SHARDS];
}

static void wake(void *context) {
    (void)context;
}

static void throttle(void *rig, bool is_throttled) {
    ((struct rig *)rig)->is_throttled = is_throttled;
}

static bool collect(struct snapshot_target *target, struct bytes data) {
    buffer_append(&LINK_OWNER(target, struct rig, target)->file, data);
    return true;
}

static void rig_init(struct rig *rig, uint64_t seed) {
    *rig = (struct rig){
        {rig->held, SHARDS, find_owner}, {.write = collect}, .random = {seed}, .now = STORE_NOW};
    struct config *config = &rig->config;
    config_init(config);
    config->databases = DATABASES;
    config->hash_max_listpack_entries = config->set_max_listpack_entries =
        config->set_max_intset_entries = config->zset_max_listpack_entries =
            config->list_max_listpack_size = config->stream_node_max_entries = 8;
    config->list_compress_depth = (int64_t)(seed % 2);
    for (unsigned i = 0; i < SHARDS; i++)
        keyspace_init(rig->held[i] = &rig->keyspaces[i], config, seed + i);
    rig->commands = command_table_create(NULL, 0);
    snapshot_queue_init(&rig->queue,
                        &(struct snapshot_queue_setup){QUEUE_LIMIT, rig, wake, throttle});
    rig->walks = snapshot_walks_create(
        rig->held, SHARDS, &rig->queue,
        (struct snapshot_sizes){.step = 256, .large = 600, .chunk = 300, .piece = 200},
        &rig->used_memory);
}

static void rig_free(struct rig *rig) {
    snapshot_queue_close(&rig->queue);
    snapshot_walks_free(rig->walks);
    cr_assert_eq(rig->used_memory, 0);
    snapshot_queue_free(&rig->queue);
    for (unsigned i = 0; i < SHARDS; i++) keyspace_free(rig->held[i]);
    for (unsigned i = 0; i < SHARDS; i++) keyspace_sweep_reset(&rig->sweeps[i]);
    command_table_free(rig->commands);
    config_free(&rig->config);
    buffer_free(&rig->line);
    buffer_free(&rig->replied);
    buffer_free(&rig->file);
}

static unsigned below(struct rig *rig, unsigned bound) {
    return (unsigned)random_below(&rig->random, bound);
}

/* In a template, # is one of a few numbers, @ one of more, ~ a database, ^ one of the few keys of
 * any type, and & a text of any length. */
static void run(struct rig *rig, unsigned database, const char *template) {
    struct buffer *line = &rig->line;
    line->length = rig->replied.length = 0;
    for (; *template; template ++) {
        if (*template == '#' || *template == '@' || *template == '~')
            buffer_format(line, "%u",
                          below(rig, *template == '#'   ? 3
                                     : *template == '@' ? 200
                                                        : DATABASES));
        else if (*template == '^')
            buffer_format(line, "%c%u", "hszlxt"[below(rig, 6)], below(rig, 3));
        else if (*template == '&')
            buffer_format(line, "v%0*u", (int)below(rig, 12), below(rig, 100));
        else
            buffer_append(line, (struct bytes){template, 1});
    }
    struct arena arena = {0};
    struct words words;
    CHECK(words_split(buffer_bytes(line), &arena, &words));
    struct call call = {
        .command = command_table_match(rig->commands, words.list, words.count),
        .argv = words.list,
        .argc = words.count,
        .reply = &(struct reply){&rig->replied, 2},
        .now = rig->now,
        .database = database,
        .config = &rig->config,
        .reach = &rig->reach,
        .random = &rig->random,
        .nesting = NESTED_IN_TRANSACTION,
        .journal = rig->held[0]->journal,
    };
    CHECK(call.command && command_accepts(call.command, words.count));
    call.command->handler(&call);
    arena_free(&arena);
}

static const char *const growing[] = {
    "HSET h# f@ & f@ &", "SADD s# m@ @",          "ZADD z# @ m@ @ m@",
    "RPUSH l# & & @",    "XADD x# * f &",         "SETRANGE t# @@ &",
    "SET k@ &",          "SET k@ & PX 1@",        "HSET small@ f# &",
    "PFADD p# @",        "XGROUP CREATE x# g# 0", "XREADGROUP GROUP g# c# COUNT 2 STREAMS x# >",
};

static const char *const changing[] = {
    "HDEL h# f@ f@",
    "HINCRBY h# n# @",
    "SREM s# m@ @",
    "SPOP s# #",
    "SMOVE s# s# m@",
    "ZREM z# m@",
    "ZINCRBY z# 1 m@",
    "ZPOPMIN z# #",
    "ZREMRANGEBYRANK z# # 5",
    "LPOP l# #",
    "LSET l# # &",
    "LTRIM l# # -2",
    "LMOVE l# l# LEFT RIGHT",
    "LINSERT l# BEFORE @ &",
    "XTRIM x# MAXLEN 1@",
    "XAUTOCLAIM x# g# c# 0 0 COUNT 2",
    "XGROUP DELCONSUMER x# g# c#",
    "APPEND t# &",
    "SETBIT t# @ 1",
    "BITFIELD t# INCRBY u8 @ 1",
    "PFCOUNT p#",
    "DEL k@",
    "GETDEL k@",
    "RENAME k@ k@",
    "PERSIST k@",
    "HDEL small@ f#",
    "MOVE k@ ~",
};

static const char *const drastic[] = {
    "DEL ^",
    "SET ^ &",
    "RENAME ^ ^",
    "RENAME h# h#",
    "RENAME z# z#",
    "RENAME l# l#",
    "RENAME s# s#",
    "MOVE ^ ~",
    "COPY ^ ^ DB ~ REPLACE",
    "PEXPIRE ^ 1#",
    "SWAPDB ~ ~",
    "SUNIONSTORE s# s# s#",
    "ZUNIONSTORE z# 2 z# z#",
    "SORT l# ALPHA STORE l#",
    "BITOP NOT t# t#",
    "ZREMRANGEBYRANK z# 0 -1",
    "XGROUP DESTROY x# g#",
    "LTRIM l# 0 1",
};

#define RUN_ONE_OF(rig, templates) \
    run(rig, below(rig, DATABASES), (templates)[below(rig, COUNT_OF(templates))])

static void change(struct rig *rig) {
    if (below(rig, 2500) == 0)
        run(rig, below(rig, DATABASES), below(rig, 3) ? "FLUSHDB" : "FLUSHALL SYNC");
    else if (below(rig, 25) == 0)
        RUN_ONE_OF(rig, drastic);
    else if (below(rig, 2))
        RUN_ONE_OF(rig, changing);
    else
        RUN_ONE_OF(rig, growing);
}

struct contents {
    digest_sum digest;
    size_t count;
};

static struct contents contents_now(const struct rig *rig) {
    struct contents contents = {0};
    for (unsigned i = 0; i < SHARDS * DATABASES; i++) {
        struct table_iterator iterator = {.table =
                                              &rig->held[i % SHARDS]->databases[i / SHARDS]->table};
        for (const struct entry *entry; (entry = table_next(&iterator)); contents.count++)
            contents.digest += digest_entry(entry, i / SHARDS);
    }
    return contents;
}

/* The count is of records, so that a key that is written twice shows. */
static struct contents contents_of_file(struct bytes file, uint64_t seed) {
    struct store store;
    store_init(&store);
    cr_assert_eq(store_load(&store, file, SIZE_MAX), RDB_FOUND_END, "seed %" PRIu64 ": %s", seed,
                 buffer_bytes(&store.error).data);
    struct contents contents = {store_digest(&store)};
    store_free(&store);
    struct rdb_framer framer;
    struct rdb_record record;
    rdb_framer_init(&framer, true);
    for (enum rdb_found found; (found = rdb_frame(&framer, &file, &record)) != RDB_FOUND_END;)
        contents.count += found == RDB_FOUND_KEY;
    rdb_framer_free(&framer);
    return contents;
}

static void begin(struct rig *rig) {
    struct buffer header = {0};
    rdb_write_header(&header, rig->now, 0);
    rig->file.length = 0;
    rig->output = (struct snapshot_output){&rig->target, true};
    snapshot_queue_reopen(&rig->queue);
    snapshot_queue_push(&rig->queue, &header);
    snapshot_walks_begin(rig->walks, rig->now);
}

static void write_one_chunk(struct rig *rig) {
    struct snapshot_chunk *chunk = snapshot_queue_take(&rig->queue, false);
    if (!chunk) return;
    rig->spooled += chunk->is_spooled;
    CHECK(snapshot_output_take(&rig->output, chunk));
    snapshot_chunk_free(chunk);
}

static void look_after(struct rig *rig, struct keyspace *keyspace) {
    if (keyspace->capture) keyspace->capture->step(keyspace->capture, rig->now);
    keyspace_expire_due(keyspace, rig->now, 8);
    keyspace_collect(keyspace, 8);
    /* Under a sanitizer this moves every block that it meets. */
    struct keyspace_sweep *sweep = &rig->sweeps[keyspace - rig->keyspaces];
    if (keyspace_sweep_step(sweep, keyspace, 100)) keyspace_sweep_reset(sweep);
}

static void finish(struct rig *rig, unsigned changes_per_step) {
    while (rig->queue.producers || rig->queue.first) {
        for (unsigned i = below(rig, changes_per_step + 1); i > 0; i--) change(rig);
        rig->now += below(rig, 2);
        look_after(rig, rig->held[below(rig, SHARDS)]);
        for (unsigned i = below(rig, 3); i > 0; i--) write_one_chunk(rig);
    }
    if (!snapshot_queue_is_cancelled(&rig->queue)) CHECK(snapshot_output_end(&rig->output));
    snapshot_output_free(&rig->output);
}

static void grow(struct rig *rig, unsigned commands) {
    while (commands-- > 0) RUN_ONE_OF(rig, growing);
}

Test(snapshot, is_the_state_at_its_beginning_whatever_changes) {
    size_t spooled = 0;
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        struct rig rig;
        rig_init(&rig, seed);
        for (unsigned round = 0; round < 3; round++) {
            grow(&rig, 3000);
            struct contents expected = contents_now(&rig);
            begin(&rig);
            bool cancels = round < 2 && below(&rig, 4) == 0;
            for (unsigned i = 0; cancels && i < 200; i++) {
                change(&rig);
                look_after(&rig, rig.held[i % SHARDS]);
            }
            if (cancels) snapshot_queue_cancel(&rig.queue);
            finish(&rig, below(&rig, 6));
            if (cancels) continue;
            struct contents found = contents_of_file(buffer_bytes(&rig.file), seed);
            cr_assert_eq(found.count, expected.count, "seed %" PRIu64, seed);
            cr_assert(found.digest == expected.digest, "seed %" PRIu64, seed);
        }
        spooled += rig.spooled;
        rig_free(&rig);
    }
    cr_expect_gt(spooled, 0);
}

Test(snapshot, a_stuck_writer_pauses_the_walk_and_then_throttles_writes) {
    struct rig rig;
    rig_init(&rig, 1);
    for (unsigned i = 0; i < 3000; i++) run(&rig, 0, "SET k@-# &&&&&&&&");
    struct contents expected = contents_now(&rig);
    begin(&rig);
    for (unsigned i = 0; i < 3000; i++) look_after(&rig, rig.held[i % SHARDS]);
    cr_expect(rig.queue.bytes >= QUEUE_LIMIT / 2 && !rig.is_throttled);
    for (unsigned i = 0; i < 3000 && !rig.is_throttled; i++) run(&rig, 0, "DEL k@-#");
    cr_expect(rig.is_throttled && rig.queue.bytes < QUEUE_LIMIT + 2048);
    finish(&rig, 0);
    cr_expect(!rig.is_throttled);
    cr_expect(contents_of_file(buffer_bytes(&rig.file), 1).digest == expected.digest);
    rig_free(&rig);
}

Test(snapshot, copies_neither_a_large_table_that_changes_nor_a_large_value_that_goes) {
    struct rig rig;
    rig_init(&rig, 1);
    for (unsigned i = 0; i < 20000; i++) {
        run(&rig, 0, "HSET hash @-@ &");
        run(&rig, 0, "ZADD zset @ @-@");
        run(&rig, 0, "RPUSH deleted &&&&");
        run(&rig, 0, "RPUSH overwritten &&&&");
        run(&rig, 0, "RPUSH renamed &&&&");
    }
    struct contents expected = contents_now(&rig);
    begin(&rig);
    int64_t memory = memory_change();
    static const char *const lines[] = {"HSET hash @-@ &",      "ZADD zset @ @-@",
                                        "DEL deleted",          "SET overwritten &",
                                        "RENAME renamed other", "EXPIRE other 9"};
    for (size_t i = 0; i < COUNT_OF(lines); i++) run(&rig, 0, lines[i]);
    cr_expect_lt(memory_change() - memory, 64 * 1024);
    cr_expect_lt(rig.queue.bytes, 4096);
    finish(&rig, 0);
    cr_expect(contents_of_file(buffer_bytes(&rig.file), 1).digest == expected.digest);
    rig_free(&rig);
}

Test(snapshot, one_that_is_given_up_leaves_no_memory_behind) {
    int64_t memory = memory_change();
    struct rig rig;
    rig_init(&rig, 2);
    grow(&rig, 3000);
    begin(&rig);
    for (unsigned i = 0; i < 500; i++) change(&rig);
    run(&rig, 0, "FLUSHALL");
    rig_free(&rig);
    cr_expect_eq(memory_change(), memory);
}
