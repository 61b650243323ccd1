#include "core/keyspace/sweep.h"

#include "core/table/sweep.h"

enum { MISS_EFFORT = 10 };

/* In the stack, it follows the key's name. */
struct waiting_key {
    size_t length;
    unsigned database;
    bool has_moved_some;
};

struct walk {
    struct table_sweeper sweeper;
    struct keyspace_sweep *sweep;
    const struct keyspace *keyspace;
};

static void clear_place(struct object_place *place) {
    *place = (struct object_place){.names = {place->names[0], place->names[1]}};
    place->names[0].length = place->names[1].length = 0;
}

/* Returns true once it is done with the value. */
static bool sweep_value(const struct walk *walk, struct entry *entry) {
    struct keyspace_sweep *sweep = walk->sweep;
    struct object *object = entry_object(entry);
    const struct capture *capture = walk->keyspace->capture;
    if (capture && capture->holds(capture, object)) {
        sweep->keys_skipped++;
        return true;
    }
    bool is_done = object->class->sweep(&object, &sweep->place, &sweep->blocks);
    memcpy(entry_value(entry), &(void *){object}, sizeof(void *));
    return is_done;
}

static void count_key(struct keyspace_sweep *sweep, bool has_moved) {
    ++*(has_moved ? &sweep->keys_moved : &sweep->keys_left);
}

static bool must_read(struct table_sweeper *sweeper, const void *entry, bool moves) {
    if (entry_may_have_object(entry)) return true;
    count_key(((struct walk *)sweeper)->sweep, moves);
    return false;
}

/* A value that this step cannot finish is begun again later. */
static void read_entry(struct table_sweeper *sweeper, void *item, bool has_moved) {
    const struct walk *walk = (struct walk *)sweeper;
    struct keyspace_sweep *sweep = walk->sweep;
    struct entry *entry = item;
    uint64_t moved = sweep->blocks.moved - has_moved;
    bool is_done = entry->form != FORM_OBJECT;
    if (!is_done && !memory_sweep_is_spent(&sweep->blocks)) {
        is_done = sweep_value(walk, entry);
        clear_place(&sweep->place);
        sweep->blocks.effort += MISS_EFFORT;
    }
    sweep->blocks.effort += MISS_EFFORT / 2; /* the misses for entries overlap */
    if (is_done) {
        count_key(sweep, sweep->blocks.moved != moved);
        return;
    }
    struct bytes name = entry_key(entry);
    struct waiting_key key = {name.length, sweep->database, sweep->blocks.moved != moved};
    buffer_append(&sweep->waiting, name);
    memcpy(buffer_push(&sweep->waiting, sizeof key), &key, sizeof key);
}

static void step_in_value(const struct walk *walk) {
    struct keyspace_sweep *sweep = walk->sweep;
    struct waiting_key key;
    char *end = sweep->waiting.data + sweep->waiting.length - sizeof key;
    memcpy(&key, end, sizeof key);
    struct bytes name = {end - key.length, key.length};
    struct entry *entry = database_find(walk->keyspace->databases[key.database],
                                        keyspace_hash(walk->keyspace, name), name);
    uint64_t moved = sweep->blocks.moved;
    bool is_done = !entry || entry->form != FORM_OBJECT || sweep_value(walk, entry);
    key.has_moved_some |= sweep->blocks.moved != moved;
    memcpy(end, &key, sizeof key);
    sweep->blocks.effort += 2 * (size_t)MISS_EFFORT;
    if (!is_done) return;
    count_key(sweep, key.has_moved_some);
    clear_place(&sweep->place);
    sweep->waiting.length -= key.length + sizeof key;
}

bool keyspace_sweep_step(struct keyspace_sweep *sweep, struct keyspace *keyspace, size_t effort) {
    struct walk walk = {{must_read, read_entry}, sweep, keyspace};
    sweep->blocks.allowed = effort;
    for (sweep->blocks.effort = 0; !memory_sweep_is_spent(&sweep->blocks); sweep->blocks.effort++) {
        if (sweep->waiting.length) {
            step_in_value(&walk);
            continue;
        }
        if (sweep->database >= keyspace->used_databases) return true;
        sweep->cursor = table_sweep(&keyspace->databases[sweep->database]->table, sweep->cursor,
                                    &sweep->blocks, &walk.sweeper);
        sweep->database += sweep->cursor == 0;
    }
    return false;
}

void keyspace_sweep_reset(struct keyspace_sweep *sweep) {
    sweep->database = sweep->cursor = 0;
    buffer_free(&sweep->waiting);
    buffer_free(&sweep->place.names[0]);
    buffer_free(&sweep->place.names[1]);
    clear_place(&sweep->place);
}
