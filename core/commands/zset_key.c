#include "core/commands/zset_key.h"

#include "core/base/hash.h"

void zset_key_expect(struct key *key, size_t count, unsigned options) {
    if (!key->entry) {
        if (options & ZSET_ONLY_EXISTING) return;
        *key_store(key, TYPE_ZSET, FORM_INLINE, 1, ENTRY_NO_DEADLINE) = 0;
    }
    struct entry *entry = key->entry;
    zset_expect(&entry, count, key->call->config);
    key_follow(key, entry);
}

enum zset_outcome zset_key_add(struct key *key, struct zset_element *element, unsigned options) {
    if (!key->entry) return ZSET_DECLINED;
    struct entry *entry = key->entry;
    enum zset_outcome outcome = zset_add(&entry, element, options, key->call->config);
    key_follow(key, entry);
    return outcome;
}

void zset_key_remove_span(struct key *key, struct zset_span span, const char *event) {
    if (span.count == 0) return;
    /* Deleting the key instead frees a large set in slices. */
    bool empties = span.count == zset_count(key->entry);
    if (!empties) {
        struct entry *entry = key->entry;
        zset_remove_span(&entry, span);
        key_follow(key, entry);
    }
    key_changed(key, EVENT_ZSET, event);
    if (empties) key_delete_emptied(key);
}

void zset_key_adopt(struct key *key, struct zset *zset, int64_t deadline) {
    size_t length = zset_packed_length(zset, key->call->config);
    if (length > 0) {
        zset_pack(zset, key_store(key, TYPE_ZSET, FORM_INLINE, length, deadline));
        zset_free(zset);
    } else {
        key_store_object(key, TYPE_ZSET, &zset->object, deadline);
    }
}

void zset_key_store(struct call *call, struct bytes name, struct zset *zset, const char *event) {
    reply_integer(call->reply, (int64_t)zset->tree.count);
    struct key key;
    key_open(&key, call, name, KEY_FOR_REPLACEMENT);
    if (zset->tree.count == 0) {
        zset_free(zset);
        if (key.entry) key_delete_and_report(&key);
        return;
    }
    zset_key_adopt(&key, zset, ENTRY_NO_DEADLINE);
    key_changed(&key, EVENT_ZSET, event);
}

void zset_list_begin(const struct zset_lister *lister, size_t count) {
    if (lister->listing == ZSET_LIST_BARE) return;
    if (lister->listing == ZSET_LIST_WITH_SCORES)
        reply_pairs(lister->reply, count);
    else
        reply_array(lister->reply, lister->listing == ZSET_LIST_FLAT ? 2 * count : count);
}

void zset_list_element(void *context, struct zset_element element) {
    const struct zset_lister *lister = context;
    if (lister->listing == ZSET_LIST_WITH_SCORES) reply_pair(lister->reply);
    if (lister->listing == ZSET_LIST_NESTED) reply_array(lister->reply, 2);
    reply_bulk(lister->reply, element.member);
    if (lister->listing != ZSET_LIST_MEMBERS) reply_double(lister->reply, element.score);
}

void zset_key_pop(struct key *key, bool highest, size_t count, enum zset_listing listing) {
    size_t total = zset_count(key->entry);
    if (count > total) count = total;
    struct zset_span span = {highest ? total - count : 0, count};
    struct zset_lister lister = {key->call->reply, listing};
    zset_list_begin(&lister, count);
    zset_visit(key->entry, span, highest, zset_list_element, &lister);
    zset_key_remove_span(key, span, highest ? "zpopmax" : "zpopmin");
}

void zset_prefetch_member(const void *object, const struct bytes *argv, size_t argc, unsigned stage,
                          struct wishes *wishes) {
    if (((const struct object *)object)->class != &zset_class) return;
    const struct table *table = &((const struct zset *)object)->table;
    struct bytes member = argv[argc - 1];
    table_prefetch(table, hash_bytes(member), sizeof(double) + packed_size(member), stage, wishes);
}
