/* The hazard of a class at an age is its hits for each tick that its keys spent at that age. Hits
 * are counted; the ticks spent are estimated from the samples that eviction takes anyway. Ghosts
 * count like keys, so the hazard is known beyond the age at which keys are evicted, and evicting a
 * class early does not hide that it would have been hit.
 *
 * A key is worth the most hits for each tick of keeping that any plan "keep it until age A" can
 * expect. That is its present hazard where the hazard falls with age, and more where hits are still
 * to come, as in a loop. Its cost is the inverse. The idea of ranking by hit density is that of LHD
 * (Beckmann, Chen and Cidon, 2018).
 *
 * Counts are few in a small cache and say nothing during a scan. So each hazard is a multiple of a
 * fixed guess, and the multiple leans on that of its class, which leans on that of all keys. */
#include "core/keyspace/reuse.h"

#include <math.h>
#include <string.h>

#include "core/base/memory.h"

enum {
    HALF_LIFE = REUSE_TICKS_PER_FILL / 2, /* of what was learned */
    LONGEST_LESSON = HALF_LIFE,           /* a census says little about what came before that */
    FIRST_TELLING_SPAN = 4, /* earlier hits are often part of one request, and tell of no others */
    HORIZON = 14,           /* spans that a plan looks ahead */
};

/* A multiple is taken on trust for as much as this many hits would show. */
static const float trust = 4;
/* The share of the guess that stays whatever is seen, so that a lull does not condemn a class. */
static const float kept_guess = 0.3F;
/* Without hits, all shards come to this multiple, and so compare by the guess. */
static const float least_multiple = 1.0F / 16;
/* A key used in this very tick is all but safe. */
static const float fresh_multiple = 64;

static float span_start(unsigned span) {
    return (float)(span < 4 ? span : (2 + (span & 1)) << (span / 2 - 1));
}

static float guess(unsigned kind, unsigned span) {
    unsigned level = kind % REUSE_LEVELS;
    float age = (span_start(span) + span_start(span + 1)) / 2;
    return (level ? (float)level : 0.25F) / (age + REUSE_TICKS_PER_FILL);
}

static void plan(const float hazards[REUSE_SPANS], float costs[REUSE_SPANS]) {
    /* For a key that enters a span: the chance of a hit in it, and the ticks spent there. */
    float chances[REUSE_SPANS], stays[REUSE_SPANS];
    for (unsigned span = 1; span < REUSE_SPANS; span++) {
        chances[span] = -expm1f(-hazards[span] * (span_start(span + 1) - span_start(span)));
        stays[span] = chances[span] / hazards[span];
    }
    for (unsigned span = 1; span < REUSE_SPANS; span++) {
        float unhit = 1, hits = 0, ticks = 0, least = INFINITY;
        for (unsigned end = span; end < REUSE_SPANS && end < span + HORIZON && unhit > 0.01F;
             end++) {
            hits += unhit * chances[end];
            ticks += unhit * stays[end];
            unhit *= 1 - chances[end];
            if (ticks < least * hits) least = ticks / hits;
        }
        costs[span] = least;
    }
}

static void price_class(struct reuse *reuse, unsigned kind, float overall) {
    const float *hits = reuse->hits[kind];
    float expected[REUSE_SPANS], hazards[REUSE_SPANS], all_hits = trust, all_expected = trust;
    for (unsigned span = 1; span < REUSE_SPANS; span++) {
        hazards[span] = overall * guess(kind, span);
        expected[span] = hazards[span] * reuse->waited[kind][span];
        if (span < FIRST_TELLING_SPAN) continue;
        all_hits += hits[span];
        all_expected += expected[span];
    }
    for (unsigned span = 1; span < REUSE_SPANS; span++)
        hazards[span] *=
            kept_guess + (hits[span] + trust) / (expected[span] + trust * all_expected / all_hits);
    plan(hazards, reuse->cost[kind]);
    reuse->cost[kind][0] = 1 / (fresh_multiple * guess(kind, 0));
}

static void price(struct reuse *reuse) {
    float hits = 0, expected = 1;
    for (unsigned kind = 0; kind < REUSE_CLASSES; kind++) {
        for (unsigned span = FIRST_TELLING_SPAN; span < REUSE_SPANS; span++) {
            hits += reuse->hits[kind][span];
            expected += reuse->waited[kind][span] * guess(kind, span);
        }
    }
    for (unsigned kind = 0; kind < REUSE_CLASSES; kind++)
        price_class(reuse, kind, least_multiple + hits / expected);
}

struct reuse *reuse_create(void) {
    struct reuse *reuse = memory_allocate_zeroed(sizeof *reuse);
    price(reuse);
    return reuse;
}

/* What has faded to nothing becomes 0, as arithmetic on subnormal numbers is slow. */
static float faded(float count, float share) {
    return count > 1e-3F ? count * share : 0;
}

/* The ticks of waiting that one find stands for. */
static float find_weight(const struct reuse_census *census, size_t places, float ticks) {
    return census->looks ? ticks * (float)places / (float)census->looks : 0;
}

void reuse_learn(struct reuse *reuse, unsigned ticks, size_t keys, size_t ghost_room) {
    float length = (float)(ticks < LONGEST_LESSON ? ticks : LONGEST_LESSON);
    float left = exp2f(-(float)ticks / HALF_LIFE), hit_weight = length / (float)ticks;
    float key_weight = find_weight(&reuse->keys, keys, length);
    float ghost_weight = find_weight(&reuse->ghosts, ghost_room, length);
    for (unsigned kind = 0; kind < REUSE_CLASSES; kind++) {
        for (unsigned span = 1; span < REUSE_SPANS; span++) {
            reuse->hits[kind][span] = faded(reuse->hits[kind][span], left) +
                                      hit_weight * (float)reuse->new_hits[kind][span];
            reuse->waited[kind][span] = faded(reuse->waited[kind][span], left) +
                                        key_weight * (float)reuse->keys.found[kind][span] +
                                        ghost_weight * (float)reuse->ghosts.found[kind][span];
        }
    }
    memset(reuse->new_hits, 0, sizeof reuse->new_hits);
    reuse->keys = reuse->ghosts = (struct reuse_census){0};
    price(reuse);
}
