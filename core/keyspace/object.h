/* A value too large to lie in its entry. Its struct begins with a `struct object`, and this is all
 * that the keyspace knows of it. It may move between shards. One thread at a time. */
#pragma once

#include "core/base/buffer.h"
#include "core/base/memory.h"

struct object {
    const struct object_class *class;
};

/* How far a sweep has come in an object. It starts with zeros and empty names, and holds no pointer
 * into the object, which may change in any way between two steps, or be another. */
struct object_place {
    unsigned stage;
    uint64_t numbers[2];
    struct buffer names[2];
};

struct object_class {
    const char *encoding; /* the nearest name that Redis has */

    /* Frees about `effort` allocations, and returns true once the object itself is gone. After the
     * first call the object is only ever given to this function. */
    bool (*release)(struct object *object, size_t effort);

    struct object *(*clone)(const struct object *object);

    /* The bytes that it holds. May be estimated from `samples` elements; 0 means all of them. */
    size_t (*memory)(const struct object *object, size_t samples);

    /* Moves those of its blocks that should move, its own too, until the sweep is spent. Returns
     * true at the end of the object. Each step makes some progress. */
    bool (*sweep)(struct object **object, struct object_place *place, struct memory_sweep *sweep);
};
