/* Loads RDB data on all shards. The loader's thread reads it in blocks, finds the records, and
 * sorts each block's keys into one share for each shard. Only a short command that names the share
 * goes through the feed; the shard builds the values straight from the block.
 *
 * A share passes between the threads by its `state`, stored with release and read with acquire. */
#include <errno.h>
#include <inttypes.h>
#include <pthread.h>

#include "core/base/hash.h"
#include "core/scripting/scripts.h"
#include "persist/feed.h"
#include "persist/load_private.h"
#include "persist/rdb/build.h"

enum {
    BLOCK_SIZE = 256 * 1024, /* one with a larger record grows */
    BLOCKS = 32,
    BYTES_UNDER_WAY = 128 * 1024 * 1024, /* beyond one block */
    PREFETCH_GROUP = 16,
};

enum { SHARE_IDLE, SHARE_READY, SHARE_TAKEN };

struct share {
    _Alignas(MEMORY_LINE) atomic_int state;
    struct buffer records; /* of struct rdb_record */
    uint64_t loaded, expired;
};

struct block {
    struct buffer data;
    size_t framed; /* bytes */
    bool has_keys;
    struct arena decoded_keys;
    struct share *shares;
    uint64_t commands; /* in the feed, up to its last */
};

struct rdb_load {
    struct loader *loader;
    struct load_source *source;
    struct feed *feed;
    struct rdb_framer framer;
    unsigned database_count;

    /* Blocks are numbered from 0. Those from `retired` up to `sent` are with the shards. */
    struct block blocks[BLOCKS];
    uint64_t sent, retired;
    size_t bytes_under_way;

    pthread_mutex_t lock;
    atomic_bool has_failed;
    uint64_t failed_at;
    struct buffer cause;
};

/* Any thread. The fault that comes first in the file is the one to report. */
PRINTF_LIKE(3) static void fail(struct rdb_load *load, uint64_t offset, const char *format, ...) {
    pthread_mutex_lock(&load->lock);
    if (!atomic_exchange(&load->has_failed, true) || offset < load->failed_at) {
        va_list arguments;
        va_start(arguments, format);
        load->failed_at = offset;
        load->cause.length = 0;
        buffer_format_list(&load->cause, format, arguments);
        va_end(arguments);
    }
    pthread_mutex_unlock(&load->lock);
}

static void fail_for_key(struct rdb_load *load, const struct rdb_record *record, const char *verb,
                         const char *cause) {
    struct buffer name = {0};
    rdb_name_key(&name, record->key, record->database);
    fail(load, record->offset, "%s%s%s", name.data, verb, cause);
    buffer_free(&name);
}

/* The shards' side. */

static void build_key(struct rdb_load *load, struct share *share, struct call *call,
                      struct rdb_builder *builder, const struct rdb_record *record) {
    if (record->deadline != ENTRY_NO_DEADLINE && record->deadline < call->now &&
        !load->source->keeps_expired_keys) {
        share->expired++;
        return;
    }
    struct key key;
    key_open_in(&key, call, record->database, record->key, KEY_FOR_WRITE);
    if (key.entry && !load->source->replaces_keys) {
        fail_for_key(load, record, "exists already", "");
        return;
    }
    enum rdb_outcome outcome = rdb_build(builder, &key, record->value, record->deadline);
    if (outcome == RDB_BUILT) {
        rdb_set_access(&key, record->idle_seconds, record->frequency);
        share->loaded++;
    } else if (outcome != RDB_EMPTY) {
        fail_for_key(load, record, "is damaged: ", builder->error.data);
    }
}

/* A new key is compared with each old one that has its tag, so those are loaded too. */
static void prefetch_group(const struct keyspace *keyspace, const struct rdb_record *records,
                           size_t count) {
    uint64_t hashes[PREFETCH_GROUP];
    if (count > PREFETCH_GROUP) count = PREFETCH_GROUP;
    for (size_t i = 0; i < count; i++) hashes[i] = keyspace_hash(keyspace, records[i].key);
    for (size_t i = 0; i < count; i++) {
        const struct bucket *home =
            table_home(&keyspace->databases[records[i].database]->table, hashes[i]);
        if (!home) continue;
        __builtin_prefetch(home);
        __builtin_prefetch(home + 1);
    }
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(
            table_guess(&keyspace->databases[records[i].database]->table, hashes[i]));
}

/* Any source may send this, so the arguments can only choose among the shares that are ready. */
static struct share *take_share(const struct loader *loader, const struct call *call) {
    if (!loader->rdb || call->argv[2].length != 1) return NULL;
    const struct block *block = &loader->rdb->blocks[(uint8_t)call->argv[2].data[0] % BLOCKS];
    struct share *share = &block->shares[engine_shard_of(loader->engine, call->argv[1])];
    int ready = SHARE_READY;
    return atomic_compare_exchange_strong(&share->state, &ready, SHARE_TAKEN) ? share : NULL;
}

static void build_share(struct call *call) {
    const struct loader *loader = call->command->context;
    struct share *share = take_share(loader, call);
    if (!share) {
        reply_error(call->reply, "ERR there are no such keys to load");
        return;
    }
    const struct rdb_record *records = (const struct rdb_record *)share->records.data;
    struct rdb_builder builder = {0};
    for (size_t i = 0, count = share->records.length / sizeof *records; i < count; i++) {
        if (i % PREFETCH_GROUP == 0) prefetch_group(call->home, records + i, count - i);
        build_key(loader->rdb, share, call, &builder, &records[i]);
    }
    rdb_builder_free(&builder);
    atomic_store_explicit(&share->state, SHARE_IDLE, memory_order_release);
    reply_ok(call->reply);
}

/* Its arguments are a key of the share, by which it is routed, and the block. */
const struct command load_keys_command = {
    "load-keys",
    build_share,
    3,
    COMMAND_SKIP_MONITOR | COMMAND_ADMIN,
    {KEY_AT(1, KEY_OW | KEY_INSERT)},
    .traits = TRAIT_INTERNAL,
};

/* The loader's side. */

static struct block *open_block(struct rdb_load *load) {
    return &load->blocks[load->sent % BLOCKS];
}

static void retire_block(struct rdb_load *load) {
    struct block *block = &load->blocks[load->retired++ % BLOCKS];
    /* Nothing but the end of the reactors closes a source, and this thread ends before they do. */
    CHECK(feed_await(load->feed, block->commands));
    for (unsigned i = 0; i < load->loader->engine->shard_count; i++) {
        struct share *share = &block->shares[i];
        CHECK(atomic_load_explicit(&share->state, memory_order_acquire) == SHARE_IDLE);
        load->loader->keys_loaded += share->loaded;
        load->loader->keys_expired += share->expired;
        share->records.length = share->loaded = share->expired = 0;
    }
    load->bytes_under_way -= block->data.length;
    buffer_reset(&block->data, 4 * (size_t)BLOCK_SIZE);
    arena_reset(&block->decoded_keys);
    block->framed = 0;
    block->has_keys = false;
}

static struct bytes unframed(const struct block *block) {
    return (struct bytes){buffer_bytes(&block->data).data + block->framed,
                          block->data.length - block->framed};
}

/* The next block begins with what is left of this one. */
static void send_block(struct rdb_load *load) {
    struct block *block = open_block(load);
    char number = (char)(load->sent++ % BLOCKS);
    for (unsigned i = 0; i < load->loader->engine->shard_count; i++) {
        struct share *share = &block->shares[i];
        if (share->records.length == 0) continue;
        struct bytes words[] = {bytes_of(load_keys_command.name),
                                ((const struct rdb_record *)share->records.data)->key,
                                {&number, 1}};
        atomic_store_explicit(&share->state, SHARE_READY, memory_order_release);
        feed_write_words(load->feed, words, COUNT_OF(words));
    }
    feed_flush(load->feed);
    block->commands = feed_written(load->feed);
    load->bytes_under_way += block->data.length;
    if (load->sent - load->retired == BLOCKS) retire_block(load);
    buffer_append(&open_block(load)->data, unframed(block));
    while (load->bytes_under_way > BYTES_UNDER_WAY && load->sent - load->retired > 1)
        retire_block(load);
}

static void add_key(struct rdb_load *load, struct block *block, struct rdb_record *record) {
    if (record->database >= load->database_count) {
        fail_for_key(load, record, "needs a higher setting of `databases`", "");
        return;
    }
    if (record->key_was_decoded)
        record->key.data = memcpy(arena_allocate(&block->decoded_keys, record->key.length + 1),
                                  record->key.data, record->key.length);
    struct share *share = &block->shares[engine_shard_of(load->loader->engine, record->key)];
    *(struct rdb_record *)buffer_push(&share->records, sizeof *record) = *record;
    block->has_keys = true;
}

struct library_task {
    struct rdb_load *load;
    const struct rdb_record *record;
};

static void add_library(void *context, struct call *call) {
    const struct library_task *task = context;
    struct buffer error = {0};
    if (!libraries_load(call->scripts, &task->record->text, 1,
                        task->load->source->replaces_keys ? LIBRARIES_REPLACE : LIBRARIES_APPEND,
                        &error))
        fail(task->load, task->record->offset, "a library of functions does not load: %s",
             error.data);
    buffer_free(&error);
}

/* Returns whether the end has come. */
static bool frame_block(struct rdb_load *load, struct block *block) {
    struct bytes input = unframed(block);
    enum rdb_found found;
    do {
        struct rdb_record record;
        found = rdb_frame(&load->framer, &input, &record);
        if (LIKELY(found == RDB_FOUND_KEY))
            add_key(load, block, &record);
        else if (found == RDB_FOUND_AUX && load->source->aux)
            load->source->aux(load->source, record.key, record.text);
        else if (found == RDB_FOUND_FUNCTION)
            task_run(load->loader->engine, add_library, &(struct library_task){load, &record});
        else if (found == RDB_FOUND_ERROR)
            fail(load, load->framer.offset, "%s", load->framer.error.data);
    } while (found == RDB_FOUND_KEY || found == RDB_FOUND_AUX || found == RDB_FOUND_FUNCTION);
    size_t framed = block->data.length - input.length;
    loader_note_progress(load->loader, framed - block->framed);
    block->framed = framed;
    return found == RDB_FOUND_END;
}

/* A block must not move once records point into it. */
static bool fill_block(struct rdb_load *load, struct block *block) {
    if (!block->has_keys) {
        buffer_drop(&block->data, block->framed);
        block->framed = 0;
        buffer_reserve(&block->data, BLOCK_SIZE);
    }
    size_t room = BLOCK_SIZE - (block->has_keys ? block->data.length : 0);
    ssize_t size = load->source->read(load->source, block->data.data + block->data.length, room);
    if (size > 0)
        block->data.length += (size_t)size;
    else if (size == 0)
        fail(load, load->framer.offset, "it is cut short");
    else if (errno != EINTR)
        fail(load, load->framer.offset, "it cannot be read: %s", strerrordesc_np(errno));
    return size > 0;
}

static void read_all(struct rdb_load *load) {
    bool has_ended = false;
    while (!has_ended && !atomic_load(&load->has_failed)) {
        struct block *block = open_block(load);
        if (loader_is_cancelled(load->loader))
            fail(load, load->framer.offset, "loading was cancelled");
        else if (block->has_keys && block->data.length >= BLOCK_SIZE)
            send_block(load);
        else
            has_ended = fill_block(load, block) && frame_block(load, block);
    }
    send_block(load);
    if (has_ended) buffer_append(&load->source->rest, unframed(open_block(load)));
    while (load->retired < load->sent) retire_block(load);
}

static void attach(void *context, struct call *call) {
    struct rdb_load *load = context;
    load->loader->rdb = load;
    load->database_count = (unsigned)call->config->databases;
    rdb_framer_init(&load->framer, call->config->rdbchecksum);
}

static void detach(void *loader, struct call *call) {
    (void)call;
    ((struct loader *)loader)->rdb = NULL;
}

static void free_block(struct block *block, unsigned shard_count) {
    for (unsigned i = 0; i < shard_count; i++) buffer_free(&block->shares[i].records);
    memory_free(block->shares);
    buffer_free(&block->data);
    arena_free(&block->decoded_keys);
}

bool load_rdb(struct loader *loader, struct load_source *source, struct buffer *error) {
    struct engine *engine = loader->engine;
    struct rdb_load load = {loader, source, feed_open(loader->reactors, NULL, NULL),
                            .lock = PTHREAD_MUTEX_INITIALIZER};
    if (!load.feed) {
        buffer_format(error, "there is no socket for loading: %s", strerrordesc_np(errno));
        return false;
    }
    for (size_t i = 0; i < BLOCKS; i++)
        load.blocks[i].shares = memory_allocate_lines(engine->shard_count * sizeof(struct share));
    task_run(engine, attach, &load);
    read_all(&load);
    task_run(engine, detach, loader);
    bool has_failed = atomic_load(&load.has_failed);
    if (has_failed)
        buffer_format(error, "at offset %" PRIu64 ", %s", load.failed_at, load.cause.data);
    for (size_t i = 0; i < BLOCKS; i++) free_block(&load.blocks[i], engine->shard_count);
    rdb_framer_free(&load.framer);
    buffer_free(&load.cause);
    feed_close(load.feed);
    return !has_failed;
}
