#include "persist/snapshot/walk.h"

#include "core/base/memory.h"
#include "persist/snapshot/value.h"

enum {
    VISIT_EFFORT = 64, /* what reaching an entry costs, in bytes */
    SIZE_SAMPLES = 8,
    NO_DATABASE = CONFIG_MAX_DATABASES,
};

/* A database as it was numbered at the ticket. */
struct source {
    struct table *table;
    struct object *flushed; /* what holds the table, if the keyspace has given it up */
};

struct walk {
    _Alignas(MEMORY_LINE) struct capture capture;
    struct snapshot_walks *group;
    struct keyspace *keyspace;
    int64_t now;

    struct source *sources;
    unsigned database; /* the sources before it are done */
    uint32_t cursor;
    size_t spent;

    struct buffer chunk;
    unsigned selected; /* in the chunk */

    struct link values;
    struct table values_by_object;
};

struct snapshot_walks {
    struct snapshot_queue *queue;
    struct snapshot_sizes sizes;
    _Atomic int64_t *used_memory; /* relaxed: it is a gauge */
    size_t count;
    struct walk *members;
};

static bool is_cancelled(const struct walk *walk) {
    return snapshot_queue_is_cancelled(walk->group->queue);
}

static void attach(struct walk *walk) {
    if (walk->keyspace->capture) return;
    walk->keyspace->capture = &walk->capture;
    snapshot_queue_join(walk->group->queue);
}

/* Large values. */

static uint64_t hash_value(const void *value) {
    return snapshot_hash_address(((const struct snapshot_value *)value)->object);
}

static bool value_matches(const void *value, struct bytes object) {
    return (const void *)((const struct snapshot_value *)value)->object == object.data;
}

static struct snapshot_value *find_value(const struct walk *walk, const void *object) {
    return table_find(&walk->values_by_object, snapshot_hash_address(object),
                      (struct bytes){object, 0}, value_matches);
}

static void add_value(struct walk *walk, struct snapshot_value *value) {
    link_append(&walk->values, &value->link);
    table_insert(&walk->values_by_object, hash_value(value), value);
}

static void remove_value(struct walk *walk, struct snapshot_value *value) {
    link_remove(&value->link);
    table_remove(&walk->values_by_object, hash_value(value), value);
}

/* Were it still counted, evicting it would make no room, and many more keys would follow. */
static void adopt(struct walk *walk, struct snapshot_value *value) {
    value->orphan_size = (int64_t)value->object->class->memory(value->object, SIZE_SAMPLES);
    atomic_fetch_sub_explicit(walk->group->used_memory, value->orphan_size, memory_order_relaxed);
}

/* The value that has the floor, or else the oldest. */
static struct snapshot_value *next_value(const struct walk *walk) {
    if (link_is_alone(&walk->values)) return NULL;
    struct snapshot_value *speaker = find_value(walk, snapshot_queue_speaker(walk->group->queue));
    return speaker ? speaker : LINK_OWNER(walk->values.next, struct snapshot_value, link);
}

static void step_value(struct walk *walk, struct snapshot_value *value) {
    bool is_complete = false;
    if (!is_cancelled(walk)) {
        is_complete = snapshot_value_step(value, walk->group->sizes.step);
        if (!is_complete) return;
    }
    struct object *orphan = value->orphan_size ? value->object : NULL;
    atomic_fetch_add_explicit(walk->group->used_memory, value->orphan_size, memory_order_relaxed);
    remove_value(walk, value);
    snapshot_value_free(value, is_complete);
    if (orphan) keyspace_discard(walk->keyspace, orphan);
}

/* Entries. */

static void pass_on_chunk(struct walk *walk) {
    snapshot_queue_push(walk->group->queue, &walk->chunk);
    walk->selected = NO_DATABASE;
}

static bool is_large(const struct walk *walk, const struct entry *entry) {
    if (entry->form != FORM_OBJECT) return false;
    const struct object *object = entry_object(entry);
    return object->class->memory(object, SIZE_SAMPLES) > walk->group->sizes.large;
}

static void settle(struct walk *walk, unsigned database, struct entry *entry) {
    if (entry->mark == walk->keyspace->mark) return;
    entry->mark = walk->keyspace->mark;
    if (is_cancelled(walk)) return;
    const struct snapshot_sizes *sizes = &walk->group->sizes;
    const struct config *config = walk->keyspace->config;
    if (UNLIKELY(is_large(walk, entry))) {
        struct snapshot_value *value = snapshot_value_begin(walk->group->queue, sizes->piece,
                                                            database, entry, config, walk->now);
        if (value) add_value(walk, value);
        walk->spent += sizes->step;
        return;
    }
    if (!walk->chunk.data) buffer_reserve(&walk->chunk, sizes->chunk + sizes->chunk / 8);
    size_t start = walk->chunk.length;
    if (database != walk->selected) rdb_write_select(&walk->chunk, database);
    walk->selected = database;
    rdb_write_entry(&walk->chunk, entry, config, walk->now);
    /* Compressing takes longer than its output shows. */
    walk->spent += walk->chunk.length - start + entry->value_length +
                   (entry->form == FORM_OBJECT ? sizes->step / 4 : 0);
    if (walk->chunk.length >= sizes->chunk) pass_on_chunk(walk);
}

static void visit(void *context, void *entry) {
    struct walk *walk = context;
    walk->spent += VISIT_EFFORT;
    settle(walk, walk->database, entry);
}

static bool has_sources(const struct walk *walk) {
    return walk->database < walk->keyspace->config->databases;
}

static void step_in_tables(struct walk *walk) {
    for (walk->spent = 0; has_sources(walk) && walk->spent < walk->group->sizes.step;
         walk->spent += VISIT_EFFORT) {
        const struct source *source = &walk->sources[walk->database];
        walk->cursor = table_scan(source->table, walk->cursor, visit, walk);
        if (walk->cursor != 0) continue;
        walk->database++;
        if (source->flushed) keyspace_discard(walk->keyspace, source->flushed);
    }
}

/* The capture. */

static void preserve(struct capture *capture, const struct database *database, struct entry *entry,
                     bool changes_value) {
    struct walk *walk = (struct walk *)capture;
    settle(walk, database->captured_as, entry);
    if (!changes_value || entry->form != FORM_OBJECT) return;
    struct snapshot_value *value = find_value(walk, entry_object(entry));
    if (!value || snapshot_value_may_change(value)) return;
    /* The key gets the copy, as the writer points into the original. */
    void *copy = value->object->class->clone(value->object);
    memcpy(entry_value(entry), &copy, sizeof copy);
    adopt(walk, value);
}

static bool keep_object(struct capture *capture, struct object *object) {
    struct snapshot_value *value = find_value((struct walk *)capture, object);
    if (value) adopt((struct walk *)capture, value);
    return value != NULL;
}

static bool keep_table(struct capture *capture, const struct database *database,
                       struct table *table, struct object *owner) {
    struct walk *walk = (struct walk *)capture;
    struct source *source = &walk->sources[database->captured_as];
    if (database->captured_as < walk->database || source->table != &database->table) return false;
    *source = (struct source){table, owner};
    return true;
}

static void hand_over(struct capture *capture, const struct object *object,
                      struct keyspace *target) {
    struct walk *walk = (struct walk *)capture, *heir = walk->group->members;
    struct snapshot_value *value = find_value(walk, object);
    if (!value) return;
    while (heir->keyspace != target) heir++;
    attach(heir);
    remove_value(walk, value);
    add_value(heir, value);
}

static bool holds(const struct capture *capture, const struct object *object) {
    return find_value((const struct walk *)capture, object) != NULL;
}

static bool is_ready(const struct capture *capture) {
    const struct walk *walk = (const struct walk *)capture;
    const struct snapshot_value *value = next_value(walk);
    return snapshot_queue_wants_more(walk->group->queue, value && value->run.has_floor);
}

static bool step(struct capture *capture, int64_t now) {
    struct walk *walk = (struct walk *)capture;
    walk->now = now;
    if (!is_ready(capture)) return false;
    struct snapshot_value *value = next_value(walk);
    if (value)
        step_value(walk, value);
    else
        step_in_tables(walk);
    if (has_sources(walk) || !link_is_alone(&walk->values)) return is_ready(capture);
    pass_on_chunk(walk);
    walk->keyspace->capture = NULL;
    snapshot_queue_leave(walk->group->queue);
    return false;
}

struct snapshot_walks *snapshot_walks_create(struct keyspace *const *keyspaces, size_t count,
                                             struct snapshot_queue *queue,
                                             struct snapshot_sizes sizes,
                                             _Atomic int64_t *used_memory) {
    static const struct table_class values = {hash_value};
    struct snapshot_walks *walks = memory_allocate(sizeof *walks);
    *walks = (struct snapshot_walks){queue, sizes, used_memory, count,
                                     memory_allocate_lines(count * sizeof(struct walk))};
    for (size_t i = 0; i < count; i++) {
        struct walk *walk = &walks->members[i];
        *walk = (struct walk){
            .capture = {preserve, keep_object, keep_table, hand_over, holds, is_ready, step},
            .group = walks,
            .keyspace = keyspaces[i],
            .selected = NO_DATABASE,
        };
        link_init(&walk->values);
        table_init(&walk->values_by_object, &values);
    }
    return walks;
}

void snapshot_walks_free(struct snapshot_walks *walks) {
    for (size_t i = 0; i < walks->count; i++) {
        struct walk *walk = &walks->members[i];
        while (walk->keyspace->capture) step(&walk->capture, walk->now);
        memory_free(walk->sources);
    }
    memory_free(walks->members);
    memory_free(walks);
}

void snapshot_walks_begin(struct snapshot_walks *walks, int64_t now) {
    for (size_t i = 0; i < walks->count; i++) {
        struct walk *walk = &walks->members[i];
        struct keyspace *keyspace = walk->keyspace;
        CHECK(!keyspace->capture);
        unsigned count = (unsigned)keyspace->config->databases;
        if (!walk->sources) walk->sources = memory_allocate(count * sizeof(struct source));
        for (unsigned number = 0; number < count; number++) {
            keyspace->databases[number]->captured_as = number;
            walk->sources[number] = (struct source){&keyspace->databases[number]->table};
        }
        keyspace->mark = !keyspace->mark;
        walk->database = 0;
        walk->now = now;
        attach(walk);
    }
}
