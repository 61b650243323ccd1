#include "persist/rdb/write.h"

#include "core/commands/client.h"
#include "core/keyspace/access.h"
#include "core/types/string.h"
#include "persist/rdb/output.h"

enum {
    STRING_PIECE = 32 * 1024,
    ELEMENT_EFFORT = 32, /* what reaching an element costs, in bytes */
};

void rdb_write_header(struct buffer *output, int64_t now, uint64_t used_memory) {
    buffer_format(output, "REDIS%04d", RDB_VERSION_WRITTEN);
    rdb_write_aux(output, "redis-ver", BYTES(REDIS_VERSION));
    rdb_write_aux_integer(output, "redis-bits", 64);
    rdb_write_aux_integer(output, "ctime", now / 1000);
    rdb_write_aux_integer(output, "used-mem", (int64_t)used_memory);
}

void rdb_write_aux(struct buffer *output, const char *name, struct bytes value) {
    rdb_put_byte(output, RDB_OPCODE_AUX);
    rdb_put_string(output, bytes_of(name), false);
    rdb_put_string(output, value, false);
}

void rdb_write_aux_integer(struct buffer *output, const char *name, int64_t value) {
    rdb_write_aux(output, name, INTEGER_TEXT(value));
}

void rdb_write_function(struct buffer *output, struct bytes source) {
    rdb_put_byte(output, RDB_OPCODE_FUNCTION);
    rdb_put_string(output, source, false);
}

void rdb_write_select(struct buffer *output, unsigned database) {
    rdb_put_byte(output, RDB_OPCODE_SELECT);
    rdb_put_length(output, database);
}

void rdb_write_end(struct buffer *output, const uint64_t *checksum) {
    rdb_put_byte(output, RDB_OPCODE_END);
    rdb_put_fixed(output, checksum ? rdb_checksum(*checksum, BYTES("\xff")) : 0, 8);
}

/* A long string. Its compressed size goes before it, so it is compressed to the side first. */

static void finish_compressing(struct rdb_writer *writer, struct buffer *output) {
    struct bytes text = writer->string.text, packed = buffer_bytes(&writer->string.packed);
    if (packed.length > 0 && packed.length < text.length) {
        rdb_put_compressed_header(output, packed.length, text.length);
        writer->string.unwritten = packed;
    } else {
        rdb_put_length(output, text.length);
        writer->string.unwritten = text;
    }
    writer->string.compressed = text.length;
}

static bool begin_string(struct rdb_writer *writer, struct buffer *output, struct bytes text) {
    if (LIKELY(text.length <= STRING_PIECE)) {
        rdb_put_string(output, text, writer->may_compress);
        return true;
    }
    writer->string.text = text;
    writer->string.compressed = 0;
    writer->string.packed = (struct buffer){0};
    if (writer->may_compress && rdb_seems_compressible(text)) /* growing it would be a pause */
        buffer_reserve(&writer->string.packed, text.length + text.length / 16 + STRING_PIECE);
    else
        finish_compressing(writer, output);
    return false;
}

static bool put_string_piece(struct rdb_writer *writer, struct buffer *output, size_t *spent) {
    struct bytes text = writer->string.text, *unwritten = &writer->string.unwritten;
    size_t done = writer->string.compressed;
    size_t left = done < text.length ? text.length - done : unwritten->length;
    size_t length = left < STRING_PIECE ? left : STRING_PIECE;
    if (done < text.length) {
        rdb_compress_piece(&writer->string.packed, (struct bytes){text.data + done, length});
        writer->string.compressed += length;
        if (length == left) finish_compressing(writer, output);
    } else {
        buffer_append(output, (struct bytes){unwritten->data, length});
        *unwritten = (struct bytes){unwritten->data + length, left - length};
    }
    *spent += length;
    return length > 0;
}

/* Any value. */

static void put_type(struct buffer *output, const struct entry *entry) {
    static const uint8_t types[TYPE_COUNT] = {
        [TYPE_STRING] = RDB_TYPE_STRING, [TYPE_LIST] = RDB_TYPE_LIST,
        [TYPE_SET] = RDB_TYPE_SET,       [TYPE_ZSET] = RDB_TYPE_ZSET,
        [TYPE_HASH] = RDB_TYPE_HASH,     [TYPE_STREAM] = RDB_TYPE_STREAM_2,
    };
    rdb_put_byte(output, types[entry->type]);
}

static bool begin_value(struct rdb_writer *writer, struct buffer *output, const struct entry *entry,
                        const struct config *config) {
    writer->type = entry->type;
    writer->may_compress = config->rdbcompression;
    switch (writer->type) {
    case TYPE_STRING:
        return begin_string(writer, output, string_bytes(entry));
    case TYPE_LIST:
        rdb_put_length(output, list_count(entry));
        list_iterate(&writer->list, entry, LIST_HEAD, 0);
        break;
    case TYPE_SET:
        rdb_put_length(output, set_count(entry));
        writer->set = set_iterate(entry);
        break;
    case TYPE_ZSET:
        rdb_put_length(output, zset_count(entry));
        zset_iterate(&writer->zset, entry);
        break;
    case TYPE_HASH:
        rdb_put_length(output, hash_count(entry));
        writer->hash = hash_iterate(entry);
        break;
    default:
        rdb_stream_writer_begin(&writer->stream, output, entry_object(entry));
    }
    return entry->form != FORM_OBJECT && rdb_writer_step(writer, output, SIZE_MAX);
}

static void put_text(const struct rdb_writer *writer, struct buffer *output, struct bytes text,
                     size_t *spent) {
    rdb_put_string(output, text, writer->may_compress);
    *spent += text.length;
}

/* Returns false if nothing was left. */
static bool put_next(struct rdb_writer *writer, struct buffer *output, size_t *spent) {
    struct bytes name, value;
    struct list_element item;
    struct zset_element element;
    switch (writer->type) {
    case TYPE_STRING:
        return put_string_piece(writer, output, spent);
    case TYPE_LIST:
        if (!list_next_element(&writer->list, &item)) return false;
        if (item.data)
            put_text(writer, output, (struct bytes){item.data, item.length}, spent);
        else
            rdb_put_integer(output, item.integer);
        return true;
    case TYPE_SET:
        if (!set_next(&writer->set, &name)) return false;
        put_text(writer, output, name, spent);
        return true;
    case TYPE_ZSET:
        if (!zset_next(&writer->zset, &element)) return false;
        put_text(writer, output, element.member, spent);
        rdb_put_fixed(output, bytes_load64(&element.score), 8);
        return true;
    case TYPE_HASH:
        if (!hash_next(&writer->hash, &name, &value)) return false;
        put_text(writer, output, name, spent);
        put_text(writer, output, value, spent);
        return true;
    default:
        return rdb_stream_writer_next(&writer->stream, output, writer->may_compress, spent);
    }
}

bool rdb_writer_step(struct rdb_writer *writer, struct buffer *output, size_t effort) {
    size_t spent = 0;
    while (put_next(writer, output, &spent)) {
        spent += ELEMENT_EFFORT;
        if (spent >= effort) return false;
    }
    rdb_writer_abandon(writer);
    return true;
}

size_t rdb_write_element(struct buffer *output, enum value_type type, const void *item,
                         bool may_compress) {
    struct bytes name = type == TYPE_ZSET ? zset_item_member(item) : record_name(item);
    rdb_put_string(output, name, may_compress);
    if (type == TYPE_ZSET)
        rdb_put_fixed(output, bytes_load64(&((const struct zset_item *)item)->score), 8);
    if (type != TYPE_HASH) return name.length;
    rdb_put_string(output, record_value(item), may_compress);
    return name.length + record_value(item).length;
}

void rdb_writer_abandon(struct rdb_writer *writer) {
    if (writer->type == TYPE_STRING) buffer_free(&writer->string.packed);
    if (writer->type == TYPE_LIST) list_iterator_close(&writer->list);
    if (writer->type == TYPE_STREAM) buffer_free(&writer->stream.listpack);
}

static void put_access(struct buffer *output, const struct entry *entry,
                       const struct config *config, int64_t now) {
    if (access_counts_frequency(config)) {
        rdb_put_byte(output, RDB_OPCODE_FREQUENCY);
        rdb_put_byte(output, access_frequency(config, entry->access, now));
    } else if (config->maxmemory_policy == POLICY_ALLKEYS_LRU ||
               config->maxmemory_policy == POLICY_VOLATILE_LRU) {
        rdb_put_byte(output, RDB_OPCODE_IDLE);
        rdb_put_length(output, (uint64_t)access_idle_milliseconds(entry->access, now) / 1000);
    }
}

bool rdb_writer_begin(struct rdb_writer *writer, struct buffer *output, const struct entry *entry,
                      const struct config *config, int64_t now) {
    if (entry->has_deadline) {
        rdb_put_byte(output, RDB_OPCODE_DEADLINE);
        rdb_put_fixed(output, (uint64_t)entry_deadline(entry), 8);
    }
    put_access(output, entry, config, now);
    put_type(output, entry);
    rdb_put_string(output, entry_key(entry), config->rdbcompression);
    return begin_value(writer, output, entry, config);
}

void rdb_write_entry(struct buffer *output, const struct entry *entry, const struct config *config,
                     int64_t now) {
    struct rdb_writer writer;
    if (!rdb_writer_begin(&writer, output, entry, config, now))
        rdb_writer_step(&writer, output, SIZE_MAX);
}

void rdb_write_value(struct buffer *output, const struct entry *entry,
                     const struct config *config) {
    struct rdb_writer writer;
    put_type(output, entry);
    if (!begin_value(&writer, output, entry, config)) rdb_writer_step(&writer, output, SIZE_MAX);
}
