/* What the handlers of sorted sets and GEO share: changes to a key's set, and the replies
 * that list elements. Only the thread that runs the call may use these.
 *
 * The key is missing or holds a sorted set, except in zset_key_store. */
#pragma once

#include "core/commands/key.h"
#include "core/types/zset_change.h"

/* Readies the key for `count` calls of zset_key_add: creates it, unless the options forbid that.
 * The caller reports the change. */
void zset_key_expect(struct key *key, size_t count, unsigned options);
enum zset_outcome zset_key_add(struct key *key, struct zset_element *element, unsigned options);

/* Removes the elements and reports it, if there are any. */
void zset_key_remove_span(struct key *key, struct zset_span span, const char *event);

/* Gives a key of any type, or none, a set that is not empty and that it takes over, in the form
 * that suits it. It neither reports nor replies. */
void zset_key_adopt(struct key *key, struct zset *zset, int64_t deadline);

/* Replaces whatever the key holds with the set, which it takes over, in the form that suits it.
 * An empty set deletes the key. Reports the change, and replies with the number of elements. */
void zset_key_store(struct call *call, struct bytes name, struct zset *zset, const char *event);

enum zset_listing {
    ZSET_LIST_MEMBERS,
    ZSET_LIST_WITH_SCORES, /* as WITHSCORES has them: flat in RESP2, nested in RESP3 */
    ZSET_LIST_FLAT,
    ZSET_LIST_NESTED,
    ZSET_LIST_BARE, /* flat, and without the array's header */
};

struct zset_lister {
    struct reply *reply;
    enum zset_listing listing;
};

/* Begins an array of `count` elements, each of which is then given to zset_list_element with
 * the lister as its context. */
void zset_list_begin(const struct zset_lister *lister, size_t count);
void zset_list_element(void *context, struct zset_element element);

/* Replies with an array of up to `count` of the lowest or highest elements, removes them, and
 * reports it. */
void zset_key_pop(struct key *key, bool highest, size_t count, enum zset_listing listing);

/* The `prefetch` hook of a command whose last argument is a member. */
void zset_prefetch_member(const void *object, const struct bytes *argv, size_t argc, unsigned stage,
                          struct wishes *wishes);
