/* An entry's access bits, from the top:
 *
 *   OURS (1) | the tick of its last use (15) | WAITED (1) | frequency (8)
 *
 * The frequency starts where LFU's does, so that files and tools can take one for the other. It
 * counts each tick with a use up to EXACT_FREQUENCY, which covers every class. Above that it is
 * logarithmic, and serves only OBJECT FREQ. The other policies leave OURS clear.
 *
 * A ghost's note is the low 12 bits of the tick, WAITED, and its uses in 4 bits. */
#include "core/keyspace/adaptive.h"

#include <math.h>

#include "core/base/memory.h"
#include "core/keyspace/access.h"
#include "core/keyspace/reuse.h"

enum {
    OURS = 1 << 24,
    TICK_SHIFT = 9,
    TICK_MASK = (1 << 15) - 1,
    WAITED = 1 << 8,
    EXACT_FREQUENCY = ACCESS_FIRST_COUNT + 15,
    NOTE_TICK_SHIFT = 5,
    NOTE_TICK_MASK = (1 << (GHOST_NOTE_BITS - NOTE_TICK_SHIFT)) - 1,
    NOTE_WAITED = 1 << 4,
    NOTE_MOST_USES = NOTE_WAITED - 1,

    LONG_WAIT = REUSE_TICKS_PER_FILL / 4,
    /* One in so many further uses within a tick counts: most are parts of one request. */
    BURST_ODDS = 8,
    /* A lesson comes after a few ticks with many samples, or after more ticks with fewer. */
    SHORT_LESSON = 4,
    MANY_SAMPLES = 256,
    LONG_LESSON = 16,
    FEW_SAMPLES = 32,
};

static uint32_t tick_of(const struct adaptive *adaptive) {
    return (uint32_t)(adaptive->clock / ADAPTIVE_TICK);
}

/* A key may come from a shard whose clock is a little ahead. */
static unsigned age_of(const struct adaptive *adaptive, uint32_t access) {
    unsigned age = (tick_of(adaptive) - (access >> TICK_SHIFT)) & TICK_MASK;
    return age > TICK_MASK - REUSE_TICKS_PER_FILL ? 0 : age;
}

static uint32_t pack(uint32_t tick, bool has_waited, unsigned frequency) {
    return OURS | (tick & TICK_MASK) << TICK_SHIFT | (has_waited ? WAITED : 0) | frequency;
}

static unsigned uses_of(uint32_t access) {
    unsigned frequency = access & ACCESS_MAX_COUNT;
    return frequency > ACCESS_FIRST_COUNT ? frequency - ACCESS_FIRST_COUNT + 1 : 1;
}

static unsigned class_of(uint32_t access) {
    return reuse_class(uses_of(access), access & WAITED);
}

static uint32_t note_of(uint32_t access) {
    unsigned uses = uses_of(access) < NOTE_MOST_USES ? uses_of(access) : NOTE_MOST_USES;
    return (access >> TICK_SHIFT & NOTE_TICK_MASK) << NOTE_TICK_SHIFT |
           (access & WAITED ? NOTE_WAITED : 0) | uses;
}

static uint32_t access_of_note(const struct adaptive *adaptive, uint32_t note) {
    uint32_t tick = tick_of(adaptive), age = (tick - (note >> NOTE_TICK_SHIFT)) & NOTE_TICK_MASK;
    return pack(tick - age, note & NOTE_WAITED, ACCESS_FIRST_COUNT - 1 + (note & NOTE_MOST_USES));
}

/* Keeps the order that LFU or LRU had given to a key. */
static uint32_t adopted(const struct keyspace *keyspace, uint32_t access, int64_t now) {
    const struct adaptive *adaptive = &keyspace->adaptive;
    if (LIKELY(access & OURS)) return access;
    if (adaptive->follows_lfu)
        return pack(adaptive->began_at - 1, false, access_lfu_count(keyspace->config, access, now));
    float idle = (float)access_idle_milliseconds(access, now) / 1000;
    return pack(adaptive->began_at - 1 - (uint32_t)(8 * log2f(1 + idle)), false,
                ACCESS_FIRST_COUNT);
}

static uint64_t ghost_hash(unsigned database, uint64_t hash) {
    return random_next(&(struct random){hash + database});
}

static bool spares_lasting_keys(const struct keyspace *keyspace) {
    return keyspace->config->maxmemory_policy == POLICY_VOLATILE_ADAPTIVE;
}

/* Those that may be evicted, unless they are so few that the others would make the clock race. */
size_t adaptive_population(const struct keyspace *keyspace) {
    size_t all = 0, with_deadline = 0;
    for (unsigned i = 0; i < keyspace->used_databases; i++) {
        all += keyspace->databases[i]->table.count;
        with_deadline += keyspace->databases[i]->deadline_count;
    }
    if (!spares_lasting_keys(keyspace)) return all;
    return with_deadline > all / 64 ? with_deadline : all / 64;
}

/* Less than is allowed, so that the ghosts are not resized at every small change. */
static size_t usual_room(size_t history) {
    return history - history / 8;
}

void adaptive_tend(struct keyspace *keyspace) {
    struct adaptive *adaptive = &keyspace->adaptive;
    bool is_chosen = adaptive_is_chosen(keyspace->config);
    if (!is_chosen) {
        adaptive->follows_lfu = access_is_lfu(keyspace->config);
        adaptive->began_at = tick_of(adaptive);
    }
    if (LIKELY(!adaptive->reuse)) return;
    size_t keys = is_chosen ? adaptive->history : 0;
    if (ghosts_room(&adaptive->ghosts) > keys - keys / 32)
        ghosts_shrink(&adaptive->ghosts, usual_room(keys));
    if (!ghosts_room(&adaptive->ghosts) && (!is_chosen || adaptive_population(keyspace) == 0))
        adaptive_free(adaptive);
}

void adaptive_free(struct adaptive *adaptive) {
    while (ghosts_room(&adaptive->ghosts)) ghosts_shrink(&adaptive->ghosts, 0);
    memory_free(adaptive->reuse);
    adaptive->reuse = NULL;
}

uint32_t adaptive_with_frequency(const struct keyspace *keyspace, unsigned frequency) {
    return pack(tick_of(&keyspace->adaptive), false, frequency);
}

unsigned adaptive_frequency(uint32_t access) {
    return access & OURS ? access & ACCESS_MAX_COUNT : ACCESS_FIRST_COUNT;
}

static unsigned counted(struct keyspace *keyspace, unsigned frequency, unsigned age) {
    uint64_t odds = age ? 1 : BURST_ODDS;
    if (frequency < ACCESS_FIRST_COUNT) frequency = ACCESS_FIRST_COUNT;
    if (frequency > EXACT_FREQUENCY) {
        unsigned excess = frequency - EXACT_FREQUENCY, faded = age / SHORT_LESSON;
        if (faded) return frequency - (faded < excess ? faded : excess);
        odds += excess * (uint64_t)keyspace->config->lfu_log_factor;
    }
    return frequency + (frequency < ACCESS_MAX_COUNT && random_below(&keyspace->random, odds) == 0);
}

/* Hits before the first eviction teach nothing: how a cache is warmed says little about its use. */
static uint32_t used(struct keyspace *keyspace, uint32_t access, bool is_lesson) {
    struct adaptive *adaptive = &keyspace->adaptive;
    unsigned age = age_of(adaptive, access);
    if (age && is_lesson && ghosts_room(&adaptive->ghosts))
        adaptive->reuse->new_hits[class_of(access)][reuse_span(age)]++;
    return pack(tick_of(adaptive), age ? age >= LONG_WAIT : access & WAITED,
                counted(keyspace, access & ACCESS_MAX_COUNT, age));
}

uint32_t adaptive_touched(struct keyspace *keyspace, const struct entry *entry, int64_t now) {
    return used(keyspace, adopted(keyspace, entry->access, now),
                entry->has_deadline || !spares_lasting_keys(keyspace));
}

uint32_t adaptive_created(struct keyspace *keyspace, unsigned database, uint64_t hash) {
    struct adaptive *adaptive = &keyspace->adaptive;
    const float fill = (float)(REUSE_TICKS_PER_FILL * ADAPTIVE_TICK);
    int64_t keys = (int64_t)adaptive->population++ + REUSE_TICKS_PER_FILL;
    adaptive->clock += (uint64_t)(int64_t)(fill / (float)keys);
    uint32_t note;
    if (ghosts_take(&adaptive->ghosts, ghost_hash(database, hash), &note))
        return used(keyspace, access_of_note(adaptive, note), true);
    return adaptive_with_frequency(keyspace, ACCESS_FIRST_COUNT);
}

void adaptive_prefetch(const struct adaptive *adaptive, unsigned database, uint64_t hash) {
    ghosts_prefetch(&adaptive->ghosts, ghost_hash(database, hash));
}

bool adaptive_learn(struct keyspace *keyspace, size_t choice) {
    struct adaptive *adaptive = &keyspace->adaptive;
    if (UNLIKELY(!adaptive->reuse)) {
        adaptive->reuse = reuse_create();
        adaptive->learned_at = tick_of(adaptive);
        return true;
    }
    uint32_t ticks = tick_of(adaptive) - adaptive->learned_at;
    if (ticks < SHORT_LESSON ||
        adaptive->reuse->keys.looks < (ticks < LONG_LESSON ? MANY_SAMPLES : FEW_SAMPLES))
        return false;
    reuse_learn(adaptive->reuse, ticks, choice, ghosts_room(&adaptive->ghosts));
    adaptive->learned_at = tick_of(adaptive);
    return true;
}

bool adaptive_lacks_samples(const struct adaptive *adaptive) {
    return tick_of(adaptive) - adaptive->learned_at >= LONG_LESSON &&
           adaptive->reuse->keys.looks < FEW_SAMPLES;
}

/* Going by the size itself would give the fewest misses, but on the values that cost the most to
 * make again. Its root is halfway between that and ignoring it. */
static float weight_of(const struct entry *entry) {
    enum { SMALLEST = 64, LARGEST = 64 * 1024, LARGE_COLLECTION = 4096 };
    size_t size = entry->key_length + (size_t)entry->value_length;
    if (entry->form == FORM_OBJECT) /* the other types take long to measure */
        size = entry->type <= TYPE_LIST ? entry_memory(entry, 1) : LARGE_COLLECTION;
    return sqrtf((float)(int)(size < LARGEST ? size + SMALLEST : LARGEST + SMALLEST));
}

/* Within a span, the older key goes first. */
static uint64_t score_at(const struct entry *entry, float cost, unsigned age) {
    return 1 + (uint64_t)(int64_t)(cost * weight_of(entry) * (float)(int)(8192 + age));
}

uint64_t adaptive_score(const struct adaptive *adaptive, const struct entry *entry) {
    unsigned age = age_of(adaptive, entry->access);
    return score_at(entry, adaptive->reuse->cost[class_of(entry->access)][reuse_span(age)], age);
}

uint64_t adaptive_sampled(struct keyspace *keyspace, struct entry *entry, int64_t now) {
    if (UNLIKELY(!(entry->access & OURS))) entry->access = adopted(keyspace, entry->access, now);
    struct reuse *reuse = keyspace->adaptive.reuse;
    unsigned age = age_of(&keyspace->adaptive, entry->access);
    unsigned kind = class_of(entry->access), span = reuse_span(age);
    reuse->keys.found[kind][span]++;
    reuse->keys.looks++;
    return score_at(entry, reuse->cost[kind][span], age);
}

bool adaptive_was_reused(const struct entry *entry) {
    return uses_of(entry->access) > 1;
}

void adaptive_evicted(struct keyspace *keyspace, unsigned database, uint64_t hash,
                      uint32_t access) {
    struct adaptive *adaptive = &keyspace->adaptive;
    struct reuse_census *census = &adaptive->reuse->ghosts;
    hash = ghost_hash(database, hash);
    ghosts_grow(&adaptive->ghosts, usual_room(adaptive->history));
    uint32_t note;
    if (ghosts_sample(&adaptive->ghosts, hash, &keyspace->random, &note)) {
        uint32_t seen = access_of_note(adaptive, note);
        census->found[class_of(seen)][reuse_span(age_of(adaptive, seen))]++;
    }
    census->looks++;
    ghosts_add(&adaptive->ghosts, hash, note_of(access));
}
