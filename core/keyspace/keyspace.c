#include "core/keyspace/keyspace.h"

#include "core/base/memory.h"
#include "core/keyspace/effect.h"
#include "core/keyspace/observed.h"

/* Objects that take no more than this are freed at once. */
enum { IMMEDIATE_EFFORT = 64 };

static uint64_t hash_entry(const void *entry) {
    return hash_bytes(entry_key(entry));
}

static uint64_t hash_entry_in_slot(const void *entry) {
    return keyspace_hash_in_slot(slot_of_key(entry_key(entry)), entry_key(entry));
}

static int64_t indexed_deadline(const void *entry) {
    int64_t deadline = entry_deadline(entry);
    if (deadline == ENTRY_NO_DEADLINE) return DEADLINE_NEVER;
    return deadline == DEADLINE_NEVER ? deadline - 1 : deadline;
}

static void database_init(const struct keyspace *keyspace, struct database *database) {
    static const struct table_class entries = {hash_entry}, entries_by_slot = {hash_entry_in_slot};
    *database = (struct database){.deadlines = {.deadline_of = indexed_deadline}};
    table_init(&database->table, keyspace->is_by_slot ? &entries_by_slot : &entries);
    if (keyspace->is_by_slot) table_divide(&database->table, (unsigned)keyspace->config->shards);
    database->table.deadlines = &database->deadlines;
}

void keyspace_init(struct keyspace *keyspace, const struct config *config, uint64_t seed) {
    *keyspace = (struct keyspace){
        .databases = memory_allocate((size_t)config->databases * sizeof(struct database *)),
        .config = config,
        .random = {seed},
        .next_deadline = DEADLINE_NEVER,
        .is_by_slot = config->cluster_enabled,
        .journal = &keyspace->own_journal,
    };
    observed_init(keyspace);
    for (int64_t i = 0; i < config->databases; i++) {
        keyspace->databases[i] = memory_allocate(sizeof(struct database));
        database_init(keyspace, keyspace->databases[i]);
    }
}

void keyspace_free(struct keyspace *keyspace) {
    CHECK(keyspace->observed.count == 0);
    for (unsigned i = 0; i < keyspace->config->databases; i++) {
        keyspace_flush(keyspace, i);
        memory_free(keyspace->databases[i]);
    }
    keyspace_collect(keyspace, SIZE_MAX);
    memory_free(keyspace->databases);
    memory_free(keyspace->eviction_pool);
    adaptive_free(&keyspace->adaptive);
    buffer_free(&keyspace->own_journal.ready);
}

void keyspace_publish(struct keyspace *keyspace, unsigned database, uint64_t hash,
                      struct bytes name, enum event_kind kind, enum event_class class,
                      const char *event) {
    struct journal *journal = keyspace->journal;
    if (keyspace->observed.count && !(class & (EVENT_MISS | EVENT_NEW_KEY)))
        observed_touch(keyspace, database, hash, name, kind == EVENT_IS_CHANGE);
    if (!(journal->wants_changes && kind == EVENT_IS_CHANGE) &&
        !(event && journal->wanted_classes & class))
        return;
    struct event *added = journal_add(journal, kind, database, name);
    added->class = (uint16_t) class;
    added->name = journal->wanted_classes & class ? event : NULL;
    if (class & (EVENT_EXPIRED | EVENT_EVICTED)) added->client = NULL;
}

static void count_deadline(struct database *database, int64_t deadline, int sign) {
    if (deadline == ENTRY_NO_DEADLINE) return;
    database->deadline_count += (size_t)sign;
    database->deadline_sum += (__int128_t)deadline * sign;
}

static void expect_deadline(struct keyspace *keyspace, struct database *database,
                            int64_t deadline) {
    count_deadline(database, deadline, 1);
    if (deadline != ENTRY_NO_DEADLINE && deadline < keyspace->next_deadline)
        keyspace->next_deadline = deadline;
}

static void use_database(struct keyspace *keyspace, unsigned database) {
    if (UNLIKELY(database >= keyspace->used_databases)) keyspace->used_databases = database + 1;
}

void keyspace_insert(struct keyspace *keyspace, unsigned database, uint64_t hash,
                     struct entry *entry) {
    entry->mark = keyspace->mark;
    use_database(keyspace, database);
    table_insert(&keyspace->databases[database]->table, hash, entry);
    expect_deadline(keyspace, keyspace->databases[database], entry_deadline(entry));
}

void keyspace_note_deadline(struct keyspace *keyspace, struct database *database, uint64_t hash,
                            const struct entry *entry, int64_t old_deadline) {
    int64_t deadline = entry_deadline(entry);
    count_deadline(database, old_deadline, -1);
    expect_deadline(keyspace, database, deadline);
    if (entry->has_deadline && (old_deadline == ENTRY_NO_DEADLINE || deadline < old_deadline))
        table_note_deadline(&database->table, hash, entry);
}

static void free_entry(void *keyspace, void *item) {
    struct entry *entry = item;
    if (entry->form == FORM_OBJECT) keyspace_discard(keyspace, entry_object(entry));
    memory_free(entry);
}

void keyspace_delete(struct keyspace *keyspace, unsigned database, uint64_t hash,
                     struct entry *entry) {
    if (UNLIKELY(keyspace->capture))
        keyspace->capture->preserve(keyspace->capture, keyspace->databases[database], entry, false);
    count_deadline(keyspace->databases[database], entry_deadline(entry), -1);
    table_remove(&keyspace->databases[database]->table, hash, entry);
    free_entry(keyspace, entry);
}

void keyspace_remove(struct keyspace *keyspace, unsigned database, uint64_t hash,
                     struct entry *entry, enum event_class reason) {
    bool has_expired = reason == EVENT_EXPIRED;
    ++*(has_expired ? &keyspace->counters.expired_keys : &keyspace->counters.evicted_keys);
    keyspace_report(keyspace, database, hash, entry_key(entry), EVENT_IS_CHANGE, reason,
                    has_expired ? "expired" : "evicted");
    const struct journal *journal = keyspace->journal;
    struct bytes name = entry_key(entry);
    if (journal->effects)
        effect_append(journal->effects, &(struct effect){journal->sequence, database}, BYTES("DEL"),
                      &name, 1);
    keyspace_delete(keyspace, database, hash, entry);
}

void keyspace_expire_due(struct keyspace *keyspace, int64_t now, size_t effort) {
    if (keyspace->next_deadline >= now || keyspace->is_frozen) return;
    keyspace->next_deadline = DEADLINE_NEVER;
    size_t spent = 0;
    /* Starting anywhere, so that a backlog in one database does not starve the others. */
    unsigned count = keyspace->used_databases;
    unsigned database = (unsigned)random_below(&keyspace->random, count);
    for (unsigned left = count; left > 0; left--, database = (database + 1) % count) {
        struct deadline_queue *queue = &keyspace->databases[database]->deadlines;
        for (; spent < effort && deadline_next(queue) < now; spent += DEADLINE_DUE_MAX) {
            void *due[DEADLINE_DUE_MAX];
            for (unsigned i = deadline_take_due(queue, now, due); i-- > 0;)
                keyspace_remove(keyspace, database, keyspace_hash(keyspace, entry_key(due[i])),
                                due[i], EVENT_EXPIRED);
        }
        if (deadline_next(queue) < keyspace->next_deadline)
            keyspace->next_deadline = deadline_next(queue);
    }
}

static void push_garbage(struct keyspace *keyspace, struct object *object) {
    *(struct object **)buffer_push(&keyspace->garbage, sizeof(struct object *)) = object;
}

static bool is_kept(const struct keyspace *keyspace, struct object *object) {
    return UNLIKELY(keyspace->capture) && keyspace->capture->keep_object(keyspace->capture, object);
}

void keyspace_discard(struct keyspace *keyspace, struct object *object) {
    if (is_kept(keyspace, object)) return;
    if (!object->class->release(object, IMMEDIATE_EFFORT)) push_garbage(keyspace, object);
}

void keyspace_collect(struct keyspace *keyspace, size_t effort) {
    for (size_t spent = 0; spent < effort && keyspace->garbage.length; spent += IMMEDIATE_EFFORT) {
        /* Releasing may push more objects above this one. */
        size_t index = keyspace_garbage_count(keyspace) - 1;
        struct object *object = ((struct object **)keyspace->garbage.data)[index];
        if (!object->class->release(object, IMMEDIATE_EFFORT)) continue;
        struct object **stack = (struct object **)keyspace->garbage.data;
        stack[index] = stack[keyspace_garbage_count(keyspace) - 1];
        keyspace->garbage.length -= sizeof(struct object *);
        keyspace->garbage_collected++;
    }
    if (!keyspace->garbage.length) buffer_free(&keyspace->garbage);
}

/* The entries of a database that was flushed. */
struct flushed {
    struct object object;
    struct table table;
    struct keyspace *keyspace;
};

/* Objects are only stacked here: freeing a slice of each would multiply the effort. */
static void free_flushed_entry(void *keyspace, void *item) {
    struct entry *entry = item;
    if (entry->form == FORM_OBJECT && !is_kept(keyspace, entry_object(entry)))
        push_garbage(keyspace, entry_object(entry));
    memory_free(entry);
}

static bool release_flushed(struct object *object, size_t effort) {
    struct flushed *flushed = (struct flushed *)object;
    if (!table_drain(&flushed->table, effort, free_flushed_entry, flushed->keyspace)) return false;
    memory_free(flushed);
    return true;
}

static void empty_database(struct keyspace *keyspace, unsigned database) {
    static const struct object_class class = {.release = release_flushed};
    struct database *emptied = keyspace->databases[database];
    keyspace->journal->changes++;
    if (!emptied->table.count && !emptied->table.parts) return;
    observed_touch_all(keyspace, database, database);
    keyspace->changes += emptied->table.count;
    struct flushed *flushed = memory_allocate(sizeof *flushed);
    *flushed = (struct flushed){{&class}, emptied->table, keyspace};
    flushed->table.deadlines = NULL;
    deadline_queue_clear(&emptied->deadlines);
    struct capture *capture = keyspace->capture;
    bool is_captured =
        capture && capture->keep_table(capture, emptied, &flushed->table, &flushed->object);
    database_init(keyspace, emptied);
    if (!is_captured) keyspace_discard(keyspace, &flushed->object);
}

void keyspace_flush(struct keyspace *keyspace, unsigned database) {
    if (keyspace->journal->wants_changes)
        journal_add(keyspace->journal, EVENT_IS_FLUSH, 0, BYTES(""));
    if (database != KEYSPACE_ALL_DATABASES)
        empty_database(keyspace, database);
    else
        for (unsigned i = 0; i < keyspace->config->databases; i++) empty_database(keyspace, i);
}

void keyspace_swap(struct keyspace *keyspace, unsigned first, unsigned second) {
    if (first == second) return;
    observed_touch_all(keyspace, first, second);
    observed_touch_all(keyspace, second, first);
    use_database(keyspace, first > second ? first : second);
    struct database *moved = keyspace->databases[first];
    keyspace->databases[first] = keyspace->databases[second];
    keyspace->databases[second] = moved;
    keyspace->changes++;
    keyspace->journal->changes++;
}
