#include "core/commands/key.h"

#include "core/keyspace/access.h"

static inline struct database *database_of(const struct key *key) {
    return key->keyspace->databases[key->database];
}

void key_open_in(struct key *key, struct call *call, unsigned database, struct bytes name,
                 enum key_intent intent) {
    bool is_home =
        call->home && name.data == call->argv[1].data && name.length == call->argv[1].length;
    struct keyspace *keyspace = is_home ? call->home : call->reach->owner(call->reach, name);
    uint64_t hash = is_home && call->home_hash ? call->home_hash : keyspace_hash(keyspace, name);
    struct entry *entry = database_find(keyspace->databases[database], hash, name);
    if (entry && UNLIKELY(entry_is_expired(entry, call->now)) && !call->is_from_source) {
        if (!keyspace->is_frozen) keyspace_remove(keyspace, database, hash, entry, EVENT_EXPIRED);
        entry = NULL;
    }
    if (intent == KEY_FOR_READ || intent == KEY_FOR_INSPECTION) {
        if (entry) {
            keyspace->counters.keyspace_hits++;
        } else {
            keyspace->counters.keyspace_misses++;
            keyspace_report(keyspace, database, hash, name, EVENT_IS_NOTICE, EVENT_MISS, "keymiss");
        }
    }
    bool writes = intent == KEY_FOR_WRITE || intent == KEY_FOR_REPLACEMENT;
    if (UNLIKELY(keyspace->capture) && entry && writes)
        keyspace->capture->preserve(keyspace->capture, keyspace->databases[database], entry,
                                    intent == KEY_FOR_WRITE);
    if (entry && (intent == KEY_FOR_READ || writes) && !call->leaves_no_trace)
        entry->access = access_touched(keyspace, entry, call->now);
    *key = (struct key){entry, name, hash, keyspace, database, call};
}

void key_open(struct key *key, struct call *call, struct bytes name, enum key_intent intent) {
    key_open_in(key, call, call->database, name, intent);
}

bool key_expect(const struct key *key, enum value_type type) {
    if (LIKELY(!key->entry || key->entry->type == type)) return true;
    reply_error(key->call->reply,
                "WRONGTYPE Operation against a key holding the wrong kind of value");
    return false;
}

static void reshape(struct key *key, int64_t deadline, size_t length) {
    uintptr_t old_address = (uintptr_t)key->entry;
    int64_t old_deadline = entry_deadline(key->entry);
    key->entry = entry_reshape(key->entry, deadline, length);
    if ((uintptr_t)key->entry != old_address)
        table_replace(&database_of(key)->table, key->hash, old_address, key->entry);
    if (deadline != old_deadline)
        keyspace_note_deadline(key->keyspace, database_of(key), key->hash, key->entry,
                               old_deadline);
}

/* A write that was admitted before the keyspace froze may meet a key that is only hidden. */
static void remove_hidden(const struct key *key) {
    struct entry *hidden = database_find(database_of(key), key->hash, key->name);
    if (hidden) keyspace_remove(key->keyspace, key->database, key->hash, hidden, EVENT_EXPIRED);
}

void key_report_new(const struct key *key) {
    keyspace_report(key->keyspace, key->database, key->hash, key->name, EVENT_IS_NOTICE,
                    EVENT_NEW_KEY, "new");
}

char *key_store(struct key *key, enum value_type type, enum value_form form, size_t length,
                int64_t deadline) {
    if (key->entry) {
        if (key->entry->form == FORM_OBJECT)
            keyspace_discard(key->keyspace, entry_object(key->entry));
        reshape(key, deadline, length);
    } else {
        if (UNLIKELY(key->keyspace->is_frozen)) remove_hidden(key);
        key->entry = entry_create(key->name, deadline, length);
        key->entry->access =
            access_created(key->keyspace, key->database, key->hash, key->call->now);
        keyspace_insert(key->keyspace, key->database, key->hash, key->entry);
        key_report_new(key);
    }
    key->entry->type = type;
    key->entry->form = form;
    return entry_value(key->entry);
}

void key_store_object(struct key *key, enum value_type type, struct object *object,
                      int64_t deadline) {
    const void *pointer = object;
    memcpy(key_store(key, type, FORM_OBJECT, sizeof pointer, deadline), &pointer, sizeof pointer);
}

char *key_splice(struct key *key, size_t offset, size_t removed, size_t added) {
    CHECK(key->entry->form != FORM_OBJECT && offset + removed <= key->entry->value_length);
    key_follow(key, entry_splice(key->entry, offset, removed, added));
    return entry_value(key->entry) + offset;
}

void key_set_deadline(struct key *key, int64_t deadline) {
    reshape(key, deadline, key->entry->value_length);
}

void key_delete(struct key *key) {
    keyspace_delete(key->keyspace, key->database, key->hash, key->entry);
    key->entry = NULL;
}

static void copy_entry(struct key *target, const struct entry *entry) {
    struct bytes value = entry_bytes(entry);
    memcpy(key_store(target, entry->type, entry->form, value.length, entry_deadline(entry)),
           value.data, value.length);
}

void key_copy(struct key *target, const struct key *source) {
    const struct entry *entry = source->entry;
    if (target->entry) key_delete(target); /* so that it is announced as new */
    if (entry->form != FORM_OBJECT) {
        copy_entry(target, entry);
        return;
    }
    const struct object *object = entry_object(entry);
    key_store_object(target, entry->type, object->class->clone(object), entry_deadline(entry));
}

void key_move(struct key *target, struct key *source) {
    if (target->entry) key_delete(target);
    copy_entry(target, source->entry);
    target->entry->access = source->entry->access;
    struct capture *capture = source->keyspace->capture;
    if (UNLIKELY(capture) && source->entry->form == FORM_OBJECT &&
        target->keyspace != source->keyspace)
        capture->hand_over(capture, entry_object(source->entry), target->keyspace);
    source->entry->form = FORM_INLINE; /* so that its object, if it has one, lives on */
    key_delete(source);
}

void key_changed_too(const struct key *key, enum event_class class, const char *event) {
    key->keyspace->journal->changes++;
    keyspace_report(key->keyspace, key->database, key->hash, key->name, EVENT_IS_CHANGE, class,
                    event);
}

void key_changed(const struct key *key, enum event_class class, const char *event) {
    key->keyspace->changes++;
    key_changed_too(key, class, event);
}

void key_changed_quietly(const struct key *key, enum event_class class, const char *event) {
    key->keyspace->changes++;
    key->keyspace->journal->changes++;
    keyspace_report(key->keyspace, key->database, key->hash, key->name, EVENT_IS_NOTICE, class,
                    event);
}

void key_delete_and_report(struct key *key) {
    key_delete(key);
    key_changed(key, EVENT_GENERIC, "del");
}

void key_delete_emptied(struct key *key) {
    key_delete(key);
    key_changed_too(key, EVENT_GENERIC, "del");
}
