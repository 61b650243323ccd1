#include "core/types/stream.h"

#include "core/base/check.h"
#include "core/base/memory.h"
#include "core/types/stream_group.h"

/* The most that a node reserves for entries that have yet to come. */
enum { ROOM_MAX = 4096 - sizeof(struct stream_block) };

static struct stream_node *node_holding(const struct stream *stream, struct stream_id id) {
    if (stream->tail && !stream_id_before(id, stream->tail->base)) return stream->tail;
    return stream_index_at_or_before(&stream->nodes, STREAM_KEY(id));
}

static struct stream_node *node_after(const struct stream *stream, const struct stream_node *node) {
    if (node == stream->tail) return NULL;
    return stream_index_after(&stream->nodes, STREAM_KEY(node->base));
}

static struct stream_node *node_before(const struct stream *stream,
                                       const struct stream_node *node) {
    struct stream_id id = node->base;
    return stream_id_decrement(&id) ? node_holding(stream, id) : NULL;
}

static void find_ends(struct stream *stream) {
    stream->head = stream_index_first(&stream->nodes);
    stream->tail = stream_index_last(&stream->nodes);
}

/* Returns the new tail, for the caller to fill. */
static struct stream_node *add_node(struct stream *stream, struct stream_id base) {
    stream_index_insert(&stream->nodes, STREAM_KEY(base));
    find_ends(stream);
    return stream->tail;
}

static void drop_node(struct stream *stream, struct stream_node *node) {
    stream->length -= node->block->count;
    memory_free(node->block);
    stream_index_remove(&stream->nodes, STREAM_KEY(node->base));
    find_ends(stream);
}

static void find_first_id(struct stream *stream) {
    struct stream_entry first;
    stream->first_id = stream_first(stream, &first) ? first.id : STREAM_ID_MIN;
}

struct stream *stream_create(void) {
    struct stream *stream = memory_allocate(sizeof *stream);
    *stream = (struct stream){.object = {&stream_class},
                              .nodes = STREAM_INDEX_BY_ID(struct stream_node),
                              .groups = STREAM_INDEX_BY_NAME(struct stream_named)};
    return stream;
}

static bool has_place(const struct stream_block *block, struct stream_fields fields,
                      struct stream_limits limits) {
    if (limits.node_entries && block->added >= limits.node_entries) return false;
    /* The margin is for the header and the new entry's tags, so that the whole block keeps within
     * the limit. It is never more than the block saves over a node of Redis, so that the bytes
     * never end a node at which Redis would count to the limit of entries. */
    size_t margin = 15 + 3 * (block->added < 8 ? block->added : 8);
    size_t size = margin + block->end + stream_fields_size(fields) - 2 * fields.count;
    return size < STREAM_NODE_MAX && (!limits.node_bytes || size < limits.node_bytes);
}

static void start_node(struct stream *stream, struct stream_id id, struct stream_fields fields) {
    size_t room = 0;
    if (stream->tail) { /* the new node is likely to grow as large as the last did */
        room = stream->tail->block->end < ROOM_MAX ? stream->tail->block->end : ROOM_MAX;
        stream_node_shrink(stream->tail);
    }
    stream_node_init(add_node(stream, id), id, fields, room);
}

void stream_append(struct stream *stream, struct stream_id id, struct stream_fields fields,
                   struct stream_limits limits) {
    CHECK(stream_id_before(stream->last_id, id));
    /* Only an empty node can lie ahead, after `last_id` has been set back. */
    if (UNLIKELY(stream->tail && !stream_id_before(stream->tail->base, id)))
        drop_node(stream, stream->tail);

    if (LIKELY(stream->tail && has_place(stream->tail->block, fields, limits)))
        stream_node_append(stream->tail, id, fields);
    else
        start_node(stream, id, fields);
    if (stream->length++ == 0) stream->first_id = id;
    stream->entries_added += stream->entries_added < UINT64_MAX; /* a restored one may be there */
    stream->last_id = id;
}

bool stream_delete(struct stream *stream, struct stream_id id) {
    struct stream_node *node = node_holding(stream, id);
    if (!node) return false;
    uint32_t from = stream_node_seek(node, id);
    if (from == node->block->end) return false;
    struct stream_entry entry;
    uint32_t to = stream_node_read(node, from, &entry);
    if (!stream_id_equal(entry.id, id)) return false;

    stream_node_remove(node, from, to);
    stream->length--;
    if (node->block->count == 0)
        drop_node(stream, node);
    else if (node != stream->tail &&
             node->block->end - node->block->start < node->block->capacity / 4)
        stream_node_shrink(node);
    if (stream_id_before(stream->max_deleted_id, id)) stream->max_deleted_id = id;
    if (stream_id_equal(stream->first_id, id)) find_first_id(stream);
    return true;
}

/* Whether the rule removes the oldest `count` entries, the last of which is `id`. */
static bool condemns(const struct stream *stream, const struct stream_trim *trim, uint64_t count,
                     struct stream_id id) {
    if (trim->rule == STREAM_TRIM_TO_ID) return stream_id_before(id, trim->id);
    return stream->length > trim->length && stream->length - trim->length >= count;
}

/* This may empty the node, if its newest entry was deleted earlier. It stays, as it does in Redis,
 * so that later nodes begin at the same entries. */
static void trim_head(struct stream *stream, const struct stream_trim *trim) {
    for (struct stream_node *node = stream->head; node && node->block->count > 0;
         stream->length--) {
        struct stream_entry entry;
        uint32_t end = stream_node_read(node, node->block->start, &entry);
        if (!condemns(stream, trim, 1, entry.id)) break;
        stream_node_remove(node, node->block->start, end);
    }
}

uint64_t stream_trim(struct stream *stream, const struct stream_trim *trim) {
    if (trim->rule == STREAM_TRIM_NONE) return 0;
    uint64_t before = stream->length;
    while (stream->head &&
           condemns(stream, trim, stream->head->block->count, stream->head->newest)) {
        if (trim->limit && before - stream->length + stream->head->block->count > trim->limit)
            break;
        drop_node(stream, stream->head);
    }
    if (!trim->whole_nodes) trim_head(stream, trim);
    if (stream->length != before) find_first_id(stream);
    return before - stream->length;
}

struct stream_cursor stream_range(const struct stream *stream, struct stream_id low,
                                  struct stream_id high) {
    const struct stream_node *node = node_holding(stream, low);
    if (!node) node = stream->head;
    return (struct stream_cursor){stream, node, node ? stream_node_seek(node, low) : 0, false,
                                  high};
}

struct stream_cursor stream_reverse_range(const struct stream *stream, struct stream_id low,
                                          struct stream_id high) {
    const struct stream_node *node = node_holding(stream, high);
    uint32_t offset = 0;
    if (node) offset = stream_id_increment(&high) ? stream_node_seek(node, high) : node->block->end;
    return (struct stream_cursor){stream, node, offset, true, low};
}

bool stream_next(struct stream_cursor *cursor, struct stream_entry *entry) {
    const struct stream_node *node = cursor->node;
    bool reverse = cursor->reverse;
    while (node && cursor->offset == (reverse ? node->block->start : node->block->end)) {
        node = reverse ? node_before(cursor->stream, node) : node_after(cursor->stream, node);
        cursor->node = node;
        if (node) cursor->offset = reverse ? node->block->end : node->block->start;
    }
    if (!node) return false;
    if (reverse) {
        cursor->offset = stream_node_read_back(node, cursor->offset, entry);
        return !stream_id_before(entry->id, cursor->bound);
    }
    cursor->offset = stream_node_read(node, cursor->offset, entry);
    return !stream_id_before(cursor->bound, entry->id);
}

bool stream_find(const struct stream *stream, struct stream_id id, struct stream_entry *entry) {
    struct stream_cursor cursor = stream_range(stream, id, id);
    return stream_next(&cursor, entry);
}

bool stream_first(const struct stream *stream, struct stream_entry *entry) {
    if (!stream->head) return false;
    struct stream_cursor cursor = {stream, stream->head, stream->head->block->start, false,
                                   STREAM_ID_MAX};
    return stream_next(&cursor, entry);
}

bool stream_last(const struct stream *stream, struct stream_entry *entry) {
    struct stream_cursor cursor = stream_reverse_range(stream, STREAM_ID_MIN, STREAM_ID_MAX);
    return stream_next(&cursor, entry);
}

void stream_prefetch(const struct object *object, unsigned stage, struct wishes *wishes) {
    if (stage == 0) { /* even its class is not loaded yet */
        wishes_add(wishes, object);
        wishes_add(wishes, (const char *)object + offsetof(struct stream, last_id.sequence));
        return;
    }
    const struct stream *stream = (const struct stream *)object;
    if (object->class != &stream_class || !stream->tail) return;
    wishes_add(wishes, stream->head->block);
    wishes_add(wishes, stream->tail->block);
}

static bool release_node(void *record, size_t *effort) {
    memory_free(((struct stream_node *)record)->block);
    --*effort;
    return true;
}

static bool release_stream(struct object *object, size_t effort) {
    struct stream *stream = (struct stream *)object;
    if (!stream_index_drain(&stream->nodes, &effort, release_node) ||
        !stream_groups_release(stream, &effort))
        return false;
    memory_free(stream);
    return true;
}

static struct object *clone_stream(const struct object *object) {
    const struct stream *source = (const struct stream *)object;
    struct stream *copy = stream_create();
    for (const struct stream_node *node = source->head; node; node = node_after(source, node)) {
        const struct stream_block *block = node->block;
        void *bytes = memory_allocate(sizeof *block + block->capacity);
        memcpy(bytes, block, sizeof *block + block->end);
        *add_node(copy, node->base) = (struct stream_node){node->base, node->newest, bytes};
    }
    copy->length = source->length;
    copy->entries_added = source->entries_added;
    copy->last_id = source->last_id;
    copy->first_id = source->first_id;
    copy->max_deleted_id = source->max_deleted_id;
    stream_groups_copy(copy, source);
    return &copy->object;
}

static size_t measure_stream(const struct object *object, size_t samples) {
    const struct stream *stream = (const struct stream *)object;
    size_t closed = 0, seen = 0;
    for (const struct stream_node *node = stream->head;
         node != stream->tail && (samples == 0 || seen < samples);
         node = node_after(stream, node), seen++)
        closed += memory_size(node->block);
    if (seen) closed = (size_t)((__uint128_t)closed * (stream->nodes.count - 1) / seen);
    size_t open = stream->tail ? memory_size(stream->tail->block) : 0;
    return memory_size(stream) + stream->nodes.memory + closed + open +
           stream_groups_memory(stream);
}

const struct object_class stream_class = {"stream", release_stream, clone_stream, measure_stream,
                                          stream_sweep};
