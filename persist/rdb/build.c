/* A value is put together apart from the key, which is touched only once nothing can fail. */
#include "persist/rdb/build.h"

#include "core/base/hash.h"
#include "core/base/memory.h"
#include "core/commands/list_key.h"
#include "core/commands/string_key.h"
#include "core/commands/zset_key.h"
#include "core/keyspace/access.h"
#include "core/types/hash.h"
#include "core/types/set.h"
#include "persist/rdb/build_stream.h"
#include "persist/rdb/elements.h"

enum { SCRATCH_KEPT = 1024 * 1024, FILTER_BITS = 8192 };

struct job {
    struct rdb_input input;
    unsigned type;
    struct rdb_builder *builder;
    const struct config *config;
    struct key *key; /* NULL if the value is only checked */
    int64_t deadline;
};

/* Whether to store what was read. Each of the `build` functions returns false if that was empty. */
static bool is_wanted(const struct job *job, size_t count) {
    return job->key && !job->input.fault && count > 0;
}

static void discard(struct object *object) {
    CHECK(object->class->release(object, SIZE_MAX));
}

static bool build_string(struct job *job) {
    struct rdb_string string;
    struct bytes text;
    if (!rdb_take_string(&job->input, &string)) return false;
    if (string.form == RDB_COMPRESSED) {
        if (rdb_check_compressed(&job->input, &string) && job->key)
            rdb_expand(&string, string_key_create(job->key, string.length, job->deadline));
    } else if (rdb_decode(&job->input, &string, job->builder->scratch, &text) && job->key) {
        string_key_store(job->key, text, job->deadline);
    }
    return true;
}

static bool build_list(struct job *job, struct rdb_elements *elements) {
    struct list *list = list_create();
    for (struct bytes text; rdb_elements_next(elements, &text);) {
        if (text.length > LIST_ELEMENT_MAX) {
            rdb_fail(&job->input, "a list has an element of 2 GiB or more");
            break;
        }
        list_push(list, LIST_TAIL, list_element_of(text), job->config);
    }
    size_t count = list->count;
    if (is_wanted(job, count))
        list_key_store(job->key, list, job->deadline);
    else
        list_free(list);
    return count > 0;
}

/* Sets and hashes are built in an entry without a key, which this gives to the key or frees. */
static bool finish_records(struct job *job, struct entry *entry, size_t count) {
    struct bytes value = entry_bytes(entry);
    if (is_wanted(job, count))
        memcpy(key_store(job->key, entry->type, entry->form, value.length, job->deadline),
               value.data, value.length);
    else if (entry->form == FORM_OBJECT)
        discard(entry_object(entry));
    memory_free(entry);
    return count > 0;
}

/* Remembers names by one bit each. A name whose bit is clear is new, which spares it the search
 * that would make filling a packed value take quadratic time. */
struct filter {
    uint64_t words[FILTER_BITS / 64];
};

static bool add_record(struct entry **entry, struct filter *filter, struct bytes name,
                       struct bytes value, struct records_limits limits) {
    if ((*entry)->form == FORM_INLINE) {
        uint64_t bit = hash_bytes(name) % FILTER_BITS, *word = &filter->words[bit / 64];
        bool is_new = !(*word >> bit % 64 & 1);
        *word |= (uint64_t)1 << bit % 64;
        if (is_new && records_append(entry, name, value, limits)) return true;
    }
    return records_put(entry, name, value, limits);
}

static bool build_hash(struct job *job, struct rdb_elements *elements) {
    struct records_limits limits = hash_limits(job->config);
    struct entry *hash = hash_create(BYTES(""), ENTRY_NO_DEADLINE);
    hash_expect(&hash, elements->left, job->config);
    struct filter filter = {0};
    struct bytes field, value;
    while (rdb_elements_next(elements, &field) && rdb_elements_value(elements, &value)) {
        if (add_record(&hash, &filter, field, value, limits)) continue;
        rdb_fail(&job->input, "a hash has a field twice");
        break;
    }
    return finish_records(job, hash, hash_count(hash));
}

/* Looks ahead, so that a mixed set does not begin as integers, which would lose its order. */
static bool has_only_integers(const struct job *job, struct rdb_elements elements) {
    if (job->type == RDB_TYPE_SET_INTSET) return true;
    struct rdb_input input = job->input;
    elements.input = &input;
    int64_t number;
    for (struct bytes member; rdb_elements_next(&elements, &member);)
        if (!integer_parse(member, &number)) return false;
    return true;
}

static bool build_set(struct job *job, struct rdb_elements *elements) {
    struct records_limits limits = set_limits(job->config);
    struct entry *set = set_create(BYTES(""), ENTRY_NO_DEADLINE);
    bool as_integers = elements->left <= (uint64_t)job->config->set_max_intset_entries &&
                       has_only_integers(job, *elements);
    if (!as_integers) set->form = FORM_INLINE;
    set_expect(&set, elements->left, job->config);
    struct filter filter = {0};
    for (struct bytes member; rdb_elements_next(elements, &member);) {
        if (as_integers ? set_add(&set, member, job->config)
                        : add_record(&set, &filter, member, BYTES(""), limits))
            continue;
        rdb_fail(&job->input, "a set has a member twice");
        break;
    }
    return finish_records(job, set, set_count(set));
}

static bool build_zset(struct job *job, struct rdb_elements *elements) {
    struct zset *zset = zset_create();
    struct zset_element element;
    while (rdb_elements_next(elements, &element.member) &&
           rdb_elements_score(elements, &element.score)) {
        uint64_t hash = hash_bytes(element.member);
        if (zset_find(zset, hash, element.member)) {
            rdb_fail(&job->input, "a sorted set has a member twice");
            break;
        }
        zset_insert(zset, hash, element);
    }
    size_t count = zset->tree.count;
    if (is_wanted(job, count))
        zset_key_adopt(job->key, zset, job->deadline);
    else
        zset_free(zset);
    return count > 0;
}

static bool build_stream(struct job *job) {
    struct stream *stream = stream_create();
    if (rdb_read_stream(&job->input, job->type, stream, job->builder, job->config) && job->key)
        key_store_object(job->key, TYPE_STREAM, &stream->object, job->deadline);
    else
        discard(&stream->object);
    return true;
}

static bool build_any(struct job *job) {
    if (LIKELY(job->type == RDB_TYPE_STRING)) return build_string(job);
    if (job->type == RDB_TYPE_STREAM_1 || job->type == RDB_TYPE_STREAM_2 ||
        job->type == RDB_TYPE_STREAM_3)
        return build_stream(job);
    enum value_type type = rdb_elements_type(job->type);
    if (type == TYPE_COUNT) return rdb_fail(&job->input, "a value has an unknown type");
    struct rdb_elements elements;
    if (!rdb_elements_open(&elements, &job->input, job->type, job->builder->scratch)) return false;
    if (type == TYPE_LIST) return build_list(job, &elements);
    if (type == TYPE_SET) return build_set(job, &elements);
    return type == TYPE_HASH ? build_hash(job, &elements) : build_zset(job, &elements);
}

static enum rdb_outcome run(struct job *job) {
    struct rdb_builder *builder = job->builder;
    bool has_elements = build_any(job);
    if (job->type != RDB_TYPE_STRING) {
        for (size_t i = 0; i < COUNT_OF(builder->scratch); i++)
            buffer_reset(&builder->scratch[i], SCRATCH_KEPT);
        buffer_reset(&builder->fields, SCRATCH_KEPT);
    }
    const char *fault = job->input.fault;
    if (LIKELY(!fault)) return has_elements ? RDB_BUILT : RDB_EMPTY;
    builder->error.length = 0;
    if (rdb_name_unsupported(&job->input, job->type, &builder->error)) return RDB_UNSUPPORTED;
    buffer_format(&builder->error, "%s", fault);
    return RDB_DAMAGED;
}

enum rdb_outcome rdb_build(struct rdb_builder *builder, struct key *key, struct rdb_value value,
                           int64_t deadline) {
    return run(&(struct job){rdb_input_of(value.bytes), value.type, builder, key->call->config, key,
                             deadline});
}

enum rdb_outcome rdb_check(struct rdb_builder *builder, const struct config *config,
                           struct rdb_value value) {
    return run(&(struct job){rdb_input_of(value.bytes), value.type, builder, config});
}

void rdb_builder_free(struct rdb_builder *builder) {
    for (size_t i = 0; i < COUNT_OF(builder->scratch); i++) buffer_free(&builder->scratch[i]);
    buffer_free(&builder->fields);
    buffer_free(&builder->error);
}

void rdb_set_access(struct key *key, int64_t idle_seconds, int64_t frequency) {
    const struct call *call = key->call;
    if (access_counts_frequency(call->config)) {
        if (frequency != RDB_ABSENT)
            key->entry->access =
                access_with_frequency(key->keyspace, (unsigned)frequency, call->now);
    } else if (idle_seconds != RDB_ABSENT) {
        key->entry->access = access_with_idle_seconds(idle_seconds, call->now);
    }
}
