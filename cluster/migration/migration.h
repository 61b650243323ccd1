/* One MIGRATE, in the steps that it takes. It belongs to one thread at a time. Those that take a
 * call need every shard, and the others wait for the target. A step that returns false has written
 * the outcome, and only migration_free may follow. */
#pragma once

#include "cluster/migration/courier.h"
#include "core/commands/call.h"

struct migration {
    struct link link;
    uint64_t number;
    struct bytes *argv; /* a copy */
    size_t first_key, key_count;
    unsigned database;
    bool copies, replaces;
    struct destination destination;

    struct courier *courier;
    struct buffer commands; /* the greeting, and later the keys */
    size_t command_count;
    struct buffer sent; /* of struct bytes: the names of those keys */
    struct buffer replies;
    enum courier_failure failure;
    struct buffer outcome; /* the caller's reply, the same in both protocols */
};

/* Returns NULL after replying, if the request is bad or none of its keys exists. */
struct migration *migration_create(struct call *call);
void migration_free(struct migration *migration);

bool migration_greet(struct migration *migration, struct couriers *couriers);
bool migration_pack(struct migration *migration, struct call *call);
void migration_send(struct migration *migration);
/* Deletes the keys that the target took, and writes the outcome. */
void migration_finish(struct migration *migration, struct call *call);

/* For the command's row. */
bool migration_visit_keys(const struct bytes *argv, size_t argc, struct key_visitor *visitor);
bool migration_is_secret(const struct bytes *argv, size_t argc, size_t index);
