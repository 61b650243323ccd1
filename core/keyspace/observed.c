#include "core/keyspace/observed.h"

#include "core/base/memory.h"

static uint64_t with_database(uint64_t hash, unsigned database) {
    return hash + database * 0x9e3779b97f4a7c15U;
}

static uint64_t hash_observed(const void *item) {
    const struct observed *observed = item;
    return with_database(keyspace_hash(observed->keyspace, observed_name(observed)),
                         observed->database);
}

struct wanted {
    struct bytes name;
    unsigned database;
};

/* `key` holds a struct wanted. */
static bool matches(const void *item, struct bytes key) {
    const struct observed *observed = item;
    const struct wanted *wanted = (const void *)key.data;
    return observed->database == wanted->database &&
           bytes_equal(observed_name(observed), wanted->name);
}

static struct observed *find(const struct keyspace *keyspace, unsigned database, uint64_t hash,
                             struct bytes name) {
    struct wanted wanted = {name, database};
    return table_find(&keyspace->observed, with_database(hash, database),
                      (struct bytes){(const char *)&wanted, sizeof wanted}, matches);
}

void observed_init(struct keyspace *keyspace) {
    static const struct table_class class = {hash_observed};
    table_init(&keyspace->observed, &class);
}

struct observed *observed_acquire(struct keyspace *keyspace, unsigned database, struct bytes name) {
    uint64_t hash = keyspace_hash(keyspace, name);
    struct observed *observed = find(keyspace, database, hash, name);
    if (observed) return observed;
    observed = memory_allocate(sizeof *observed + name.length);
    *observed =
        (struct observed){.keyspace = keyspace, .database = database, .length = name.length};
    memcpy(observed->name, name.data, name.length);
    link_init(&observed->watches);
    link_init(&observed->waiters);
    table_insert(&keyspace->observed, with_database(hash, database), observed);
    return observed;
}

void observed_release(struct observed *observed) {
    if (observed->is_ready || !link_is_alone(&observed->watches) ||
        !link_is_alone(&observed->waiters))
        return;
    table_remove(&observed->keyspace->observed, hash_observed(observed), observed);
    memory_free(observed);
}

static void touch(struct observed *observed, bool trips_watches) {
    /* New watches join at the end, so the rest were tripped when the first such one was. */
    for (struct link *link = observed->watches.previous;
         trips_watches && link != &observed->watches; link = link->previous) {
        struct watch *watch = LINK_OWNER(link, struct watch, link);
        if (watch->is_tripped) break;
        watch->is_tripped = true;
    }
    if (observed->is_ready || link_is_alone(&observed->waiters)) return;
    observed->is_ready = true;
    *(struct observed **)buffer_push(&observed->keyspace->journal->ready,
                                     sizeof(struct observed *)) = observed;
}

void observed_touch(struct keyspace *keyspace, unsigned database, uint64_t hash, struct bytes name,
                    bool trips_watches) {
    struct observed *observed = find(keyspace, database, hash, name);
    if (observed) touch(observed, trips_watches);
}

void observed_touch_all(struct keyspace *keyspace, unsigned database, unsigned other) {
    struct table_iterator iterator = {.table = &keyspace->observed};
    for (struct observed *observed; (observed = table_next(&iterator));) {
        if (observed->database != database) continue;
        struct bytes name = observed_name(observed);
        uint64_t hash = keyspace_hash(keyspace, name);
        if (database_find(keyspace->databases[database], hash, name) ||
            database_find(keyspace->databases[other], hash, name))
            touch(observed, true);
    }
}
