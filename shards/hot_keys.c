/* A key's hash chooses a small set of counters, and each set follows the Space-Saving algorithm: a
 * key that has no counter takes the lowest one over, with its weight. So a newcomer survives long
 * enough to prove itself, and a key with more than an eighth of its set's samples is never lost.
 * Only the weight that a key earned itself is reported.
 *
 * Weights fade exponentially. They are brought up to date when their set is touched, so nothing
 * runs while the server is idle. */
#include "shards/hot_keys.h"

#include <math.h>
#include <stdlib.h>

#include "core/base/hash.h"
#include "core/commands/transaction.h"
#include "shards/execute.h"
#include "shards/families.h"

enum { SETS = 64, WAYS = 8, KEPT_NAME = 128, DEFAULT_COUNT = 10 };
enum { HALF_LIFE = 5000 /* milliseconds */ };

/* One sample says nothing about a key, as any key may be drawn. */
#define FEWEST_SAMPLES 2.5

struct hot_key {
    uint64_t hash;         /* of its whole name and its database */
    double weight, earned; /* in requests */
    size_t length;
    uint16_t database, slot;
    char name[KEPT_NAME];
};

struct hot_set {
    int64_t time; /* as of which the weights hold */
    struct hot_key keys[WAYS];
};

static void fade(struct hot_set *set, int64_t now) {
    double share = now > set->time ? exp2((double)(set->time - now) / HALF_LIFE) : 1;
    for (size_t i = 0; i < WAYS; i++) {
        set->keys[i].weight *= share;
        set->keys[i].earned *= share;
    }
    set->time = now;
}

static struct bytes kept_name(const struct hot_key *key) {
    return (struct bytes){key->name, key->length < KEPT_NAME ? key->length : KEPT_NAME};
}

static struct hot_key *find_or_lowest(struct hot_set *set, uint64_t hash) {
    struct hot_key *lowest = set->keys;
    for (struct hot_key *key = set->keys; key < set->keys + WAYS; key++) {
        if (key->hash == hash) return key;
        if (key->weight < lowest->weight) lowest = key;
    }
    return lowest;
}

static void record(struct origin *origin, unsigned database, struct bytes name) {
    struct hot_keys *hot = &origin->hot_keys;
    if (!hot->sets)
        hot->sets = memset(memory_reallocate_uncounted(NULL, SETS * sizeof *hot->sets), 0,
                           SETS * sizeof *hot->sets);
    uint64_t hash = hash_bytes(name) + database;
    struct hot_set *set = &hot->sets[hash % SETS];
    if (set->time != origin->now) fade(set, origin->now);
    struct hot_key *key = find_or_lowest(set, hash);
    if (key->hash != hash) {
        key->hash = hash;
        key->earned = 0;
        key->length = name.length;
        key->database = (uint16_t)database;
        key->slot = (uint16_t)slot_of_key(name);
        memcpy(key->name, name.data, kept_name(key).length);
    }
    double requests = (double)origin->engine->config->hotkeys_sample_interval;
    key->weight += requests;
    key->earned += requests;
}

/* The gaps are random, so that no rhythm in the requests can hide a key. */
static size_t next_gap(struct origin *origin) {
    uint64_t interval = (uint64_t)origin->engine->config->hotkeys_sample_interval;
    return 1 + random_below(&origin->hot_keys.random, 2 * interval - 1);
}

struct queued_keys {
    struct key_visitor visitor;
    struct origin *origin;
    const struct bytes *argv;
    unsigned database;
};

static void record_queued(struct key_visitor *visitor, size_t index, unsigned use) {
    const struct queued_keys *keys = (const struct queued_keys *)visitor;
    (void)use;
    record(keys->origin, keys->database, keys->argv[index]);
}

/* A part does not list the keys of transactions. */
static void sample_transactions(struct origin *origin, const struct part *part) {
    size_t *skip = &origin->hot_keys.queued_skip;
    for (size_t i = 0; i < part_job_count(part); i++) {
        const struct job *job = &part_jobs(part)[i];
        if (!(job->command->traits & TRAIT_RUNS_QUEUE) || !job->attachment) continue;
        size_t count = transaction_count(job->attachment);
        for (; *skip < count; *skip += next_gap(origin)) {
            const struct queued_command *queued = &transaction_queue(job->attachment)[*skip];
            struct queued_keys keys = {{record_queued}, origin, queued->argv, job->database};
            command_visit_keys(queued->command, queued->argv, queued->argc, &keys.visitor);
        }
        *skip -= count;
    }
}

/* Returns how many keys it has passed. */
static size_t sample_part(struct batch *batch, const struct part *part) {
    struct origin *origin = batch->origin;
    const struct job_key *keys = (const struct job_key *)part->keys.data;
    size_t *skip = &origin->hot_keys.skip, count = part_key_count(part);
    for (; *skip < count; *skip += next_gap(origin))
        record(origin, keys[*skip].database, *keys[*skip].name);
    *skip -= count;
    if (batch->transactions.length) sample_transactions(origin, part);
    return count;
}

void hot_keys_sample(struct hot_keys *hot, struct batch *batch) {
    if (!batch->origin->engine->config->hotkeys_sample_interval) return;
    size_t keyless = batch->load - sample_part(batch, &batch->late);
    FOR_EACH_SHARD (index, &batch->shards) keyless -= sample_part(batch, &batch->parts[index]);
    while (hot->skip < keyless) hot->skip += next_gap(batch->origin);
    hot->skip -= keyless;
}

void hot_keys_reset(struct hot_keys *hot) {
    free(hot->sets);
    hot->sets = NULL;
}

/* A key, with what it has earned on all origins. */
struct finding {
    const struct hot_key *key;
    double earned;
};

static int compare_hashes(const void *left, const void *right) {
    uint64_t first = ((const struct finding *)left)->key->hash;
    uint64_t second = ((const struct finding *)right)->key->hash;
    return (first > second) - (first < second);
}

static int compare_heat(const void *left, const void *right) {
    double first = ((const struct finding *)left)->earned;
    double second = ((const struct finding *)right)->earned;
    return (first < second) - (first > second);
}

/* Adds the keys of the sets with this index. A key has the same set on every origin. */
static void gather(const struct call *call, size_t index, struct buffer *found) {
    const struct engine *engine = execution_of(call)->engine;
    struct finding all[CONFIG_MAX_SHARDS * WAYS];
    size_t count = 0;
    for (unsigned i = 0; i < engine->shard_count; i++) {
        if (!engine->origins[i].hot_keys.sets) continue;
        struct hot_set *set = &engine->origins[i].hot_keys.sets[index];
        fade(set, execution_of(call)->runner->now);
        for (const struct hot_key *key = set->keys; key < set->keys + WAYS; key++)
            if (key->earned > 0) all[count++] = (struct finding){key, key->earned};
    }
    qsort(all, count, sizeof *all, compare_hashes);
    for (size_t i = 0; i < count; i++) {
        if (i + 1 < count && all[i + 1].key->hash == all[i].key->hash)
            all[i + 1].earned += all[i].earned;
        else if (all[i].earned >= FEWEST_SAMPLES * (double)call->config->hotkeys_sample_interval)
            *(struct finding *)buffer_push(found, sizeof *all) = all[i];
    }
}

static void reply_finding(struct call *call, const struct finding *finding) {
    const struct hot_key *key = finding->key;
    reply_map(call->reply, 5);
    reply_bulk_text(call->reply, "key");
    reply_bulk(call->reply, kept_name(key));
    reply_bulk_text(call->reply, "key-length");
    reply_integer(call->reply, (int64_t)key->length);
    reply_bulk_text(call->reply, "db");
    reply_integer(call->reply, key->database);
    reply_bulk_text(call->reply, "shard");
    reply_integer(call->reply, execution_of(call)->engine->shard_of_slot[key->slot]);
    /* A steady rate leaves a weight of that rate times the mean life. */
    reply_bulk_text(call->reply, "requests-per-second");
    reply_integer(call->reply, (int64_t)ceil(finding->earned * M_LN2 * 1000 / HALF_LIFE));
}

static void hotkeys_command(struct call *call) {
    int64_t wanted = DEFAULT_COUNT;
    if (call->argc > 2) {
        call_arity_error(call);
        return;
    }
    if (call->argc == 2 && !call_integer_between(call, call->argv[1], 1, INT64_MAX,
                                                 "ERR count should be greater than 0", &wanted))
        return;
    if (!call->config->hotkeys_sample_interval) {
        reply_error(call->reply, "ERR keys are not sampled while hotkeys-sample-interval is 0");
        return;
    }
    struct buffer found = {0};
    for (size_t i = 0; i < SETS; i++) gather(call, i, &found);
    struct finding *findings = (struct finding *)found.data;
    size_t count = found.length / sizeof *findings;
    if (count) qsort(findings, count, sizeof *findings, compare_heat);
    if (count > (uint64_t)wanted) count = (size_t)wanted;
    reply_array(call->reply, count);
    for (size_t i = 0; i < count; i++) reply_finding(call, &findings[i]);
    buffer_free(&found);
}

/* clang-format off */
static const struct command rows[] = {
    {"hotkeys", hotkeys_command, -1,
     COMMAND_ADMIN | COMMAND_NOSCRIPT | COMMAND_LOADING | COMMAND_STALE, {{0}}, "[count]",
     "Lists the keys that were named most often in the last seconds, with their shards.", "7.2.0",
     .scope = SCOPE_SERVER},
};
/* clang-format on */

COMMAND_FAMILY(hot_key_commands, "server", 0, rows);
