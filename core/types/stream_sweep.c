/* Defragments a stream: its nodes, and then for each group the pending list and the consumers. The
 * place is the first ID, and the names of the first group and consumer, that are not yet done. */
#include "core/types/stream_group.h"

enum stage { NODES, GROUP, GROUP_PENDING, CONSUMER, CONSUMER_PENDING };

/* Moving a consumer takes a search for each of its pending entries. One with more stays: it holds
 * few pages in place for the memory that it has. */
enum { MOVABLE_PENDING = 256, SEARCH_EFFORT = 16 };

/* Returns whether the index is done, and the place's ID is 0-0 again. */
static bool sweep_ids(struct stream_index *index, bool has_blocks, struct object_place *place,
                      struct memory_sweep *sweep) {
    struct stream_id id = {place->numbers[0], place->numbers[1]};
    const struct stream_id *next = stream_index_at_or_after(index, STREAM_KEY(id));
    if (next) {
        unsigned count;
        char *record = stream_index_sweep(index, STREAM_KEY(*next), sweep, &count);
        for (; count > 0; count--, record += index->record_size) {
            id = *(struct stream_id *)record;
            if (!has_blocks) continue;
            struct stream_node *node = (struct stream_node *)record;
            node->block = memory_sweep(sweep, node->block);
            if (memory_sweep_is_spent(sweep)) break;
        }
        next = stream_index_after(index, STREAM_KEY(id));
    }
    place->numbers[0] = next ? next->time : 0;
    place->numbers[1] = next ? next->sequence : 0;
    return !next;
}

/* The group or consumer at or after the name, which becomes its own. */
static struct stream_named *find(const struct stream_index *index, struct buffer *name) {
    struct stream_named *record = stream_index_at_or_after(index, STREAM_NAME(buffer_bytes(name)));
    name->length = 0;
    if (record) buffer_append(name, record->name);
    return record;
}

/* No name lies between one and itself with a NUL added. */
static void skip(struct buffer *name) {
    *(char *)buffer_push(name, 1) = '\0';
}

/* The item's name is stored after it, and pages on every level of the index may point to that. */
static struct stream_named *move_item(struct stream_index *index, struct stream_named old) {
    size_t offset = (size_t)(old.name.data - (char *)old.item);
    stream_index_remove(index, STREAM_NAME(old.name));
    char *item = memory_move(old.item);
    struct bytes name = {item + offset, old.name.length};
    struct stream_named *record = stream_index_insert(index, STREAM_NAME(name));
    record->item = item;
    return record;
}

static void sweep_group(struct stream *stream, struct bytes name, struct memory_sweep *sweep) {
    unsigned count;
    struct stream_named *record =
        stream_index_sweep(&stream->groups, STREAM_NAME(name), sweep, &count);
    if (!memory_should_move(sweep, record->item)) return;
    record = move_item(&stream->groups, *record);
    ((struct stream_group *)record->item)->name = record->name;
}

static void sweep_consumer(struct stream_group *group, struct bytes name,
                           struct memory_sweep *sweep) {
    unsigned count;
    struct stream_named *record =
        stream_index_sweep(&group->consumers, STREAM_NAME(name), sweep, &count);
    struct stream_consumer *consumer = record->item;
    if (consumer->pending.count > MOVABLE_PENDING || !memory_should_move(sweep, consumer)) return;
    record = move_item(&group->consumers, *record);
    consumer = record->item;
    consumer->name = record->name;
    for (struct stream_pending *pending = NULL;
         (pending = stream_pending_next(group, consumer, pending));)
        pending->consumer = consumer;
    sweep->effort += SEARCH_EFFORT * consumer->pending.count;
}

static void step_in_consumers(struct stream_group *group, struct object_place *place,
                              struct memory_sweep *sweep) {
    const struct stream_named *record = find(&group->consumers, &place->names[1]);
    if (!record) {
        skip(&place->names[0]);
        place->stage = GROUP;
    } else if (place->stage == CONSUMER) {
        sweep_consumer(group, record->name, sweep);
        place->stage = CONSUMER_PENDING;
    } else if (sweep_ids(&((struct stream_consumer *)record->item)->pending, false, place, sweep)) {
        skip(&place->names[1]);
        place->stage = CONSUMER;
    }
}

/* Returns false if there are no more groups. */
static bool step_in_groups(struct stream *stream, struct object_place *place,
                           struct memory_sweep *sweep) {
    const struct stream_named *record = find(&stream->groups, &place->names[0]);
    if (!record) return false;
    struct stream_group *group = record->item;
    if (place->stage == GROUP) {
        sweep_group(stream, record->name, sweep);
        place->stage = GROUP_PENDING;
    } else if (place->stage != GROUP_PENDING) {
        step_in_consumers(group, place, sweep);
    } else if (sweep_ids(&group->pending, false, place, sweep)) {
        place->stage = CONSUMER;
    }
    sweep->effort += SEARCH_EFFORT;
    return true;
}

bool stream_sweep(struct object **object, struct object_place *place, struct memory_sweep *sweep) {
    *object = memory_sweep(sweep, *object);
    struct stream *stream = (struct stream *)*object;
    do {
        if (place->stage != NODES) {
            if (!step_in_groups(stream, place, sweep)) return true;
            continue;
        }
        if (sweep_ids(&stream->nodes, true, place, sweep)) place->stage = GROUP;
        stream->head = stream_index_first(&stream->nodes);
        stream->tail = stream_index_last(&stream->nodes);
    } while (!memory_sweep_is_spent(sweep));
    return false;
}
