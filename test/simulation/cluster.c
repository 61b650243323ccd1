/* Puts clusters through partitions, delays, lost links, slow disks, crashes, manual failovers and
 * moves of slots, then heals them and demands that they agree. cluster_world.h lists what must hold
 * all the while.
 *
 *     cluster-test               the default seeds
 *     cluster-test FIRST COUNT   those seeds
 *     cluster-test SEED          one seed, with the nodes' logs
 *
 * A seed that is a multiple of 1000 has 100 nodes, and any other from 3 to 12. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "cluster/bus/election.h"
#include "test/simulation/cluster_world.h"

enum { DEFAULT_SEEDS = 100, LARGE_EVERY = 1000, HEALING_TIME = 30 * SITE_TIMEOUT };

static unsigned below(struct realm *realm, unsigned bound) {
    return (unsigned)random_below(&realm->random, bound);
}

static void partition(struct realm *realm) {
    unsigned odds = 2 + below(realm, 5);
    for (unsigned i = 0; i < realm->count; i++)
        realm->sites[i].side = below(realm, odds) ? 0 : 1 + below(realm, 4) / 3;
}

/* The last step of a slot's migration, on its target. */
static void take_a_slot(struct realm *realm, struct machine *machine) {
    unsigned slot = below(realm, SLOT_COUNT);
    if (!machine->is_up || !member_is_voter(machine->myself)) return;
    members_assign(machine, slot, machine->myself);
    members_bump_epoch(machine);
}

static void trouble_a_site(struct realm *realm) {
    struct site *site = &realm->sites[below(realm, realm->count)];
    struct machine *machine = site->machine;
    if (!machine) {
        site_start(site);
        return;
    }
    switch (below(realm, 12)) {
    case 0:
    case 1:
    case 2:
        site_crash(site);
        break;
    case 3:
    case 4:
        site_crash(site);
        site_start(site);
        break;
    case 5:
        site->disk_delay = 1 + below(realm, 2 * SITE_TIMEOUT);
        break;
    case 6:
        site->is_deaf = !site->is_deaf;
        break;
    case 7:
        site->side = !site->side;
        break;
    case 8:
        take_a_slot(realm, machine);
        break;
    default:
        if (machine->myself->master)
            election_begin_handover(machine, below(realm, 2) ? HANDOVER_FORCED : HANDOVER_AGREED);
    }
}

/* Elections at one moment are the likeliest to share an epoch. */
static void start_rival_elections(struct realm *realm) {
    for (unsigned i = 0; i < realm->count; i++) {
        struct machine *machine = realm->sites[i].machine;
        if (machine && machine->myself->master && below(realm, realm->count) < 6)
            election_begin_handover(machine, HANDOVER_FORCED);
    }
}

static void cause_trouble(struct realm *realm) {
    unsigned choice = below(realm, 16), many = 1 + realm->count / 20;
    if (choice < 2) {
        partition(realm);
    } else if (choice < 5) {
        realm_heal(realm);
    } else if (choice == 5) {
        realm->network_delay = 1 + below(realm, below(realm, 3) ? 300 : SITE_TIMEOUT);
    } else if (choice == 6) {
        for (unsigned i = 0; i < realm->count; i++) realm_break_a_link(realm);
    } else if (choice == 7) {
        start_rival_elections(realm);
    } else {
        while (many--) trouble_a_site(realm);
    }
}

/* Whatever the seed goes on to do, a large cluster sees these. */
static void split_and_crash(struct realm *realm) {
    for (unsigned i = 0; i < 4; i++)
        realm->sites[i].side = realm->sites[realm->count - 1 - i].side = 1;
    site_crash(&realm->sites[10]);
    realm->network_delay = 100;
    realm_run(realm, 3 * SITE_TIMEOUT);
    REALM_CHECK(realm, realm_elections(realm) > 0 && !realm->sites[0].machine->is_up);
}

static void simulate(uint64_t seed, bool is_traced, uint64_t *elections, uint64_t *packets) {
    bool is_large = seed % LARGE_EVERY == 0;
    struct realm *realm = realm_create(seed, is_large ? SITES_MAX : 3 + seed % 10);
    realm->is_traced = is_traced;
    unsigned masters = is_large ? 40 : 3 + below(realm, 3);
    if (masters > realm->count) masters = realm->count;
    realm_form(realm, masters, !is_large && below(realm, 4) == 0);
    if (is_large) split_and_crash(realm);
    for (unsigned rounds = is_large ? 8 : 40; rounds > 0; rounds--) {
        cause_trouble(realm);
        realm_run(realm, below(realm, below(realm, 2) ? 100 : is_large ? 1000 : 2 * SITE_TIMEOUT));
    }
    realm_heal(realm);
    for (unsigned i = 0; i < realm->count; i++)
        if (!realm->sites[i].machine) site_start(&realm->sites[i]);
    REALM_CHECK(realm, realm_agrees_within(realm, HEALING_TIME));
    *elections += realm_elections(realm);
    *packets += realm->packets;
    realm_free(realm);
}

int main(int argc, char **argv) {
    uint64_t first = argc > 1 ? strtoull(argv[1], NULL, 10) : 0;
    uint64_t count = argc > 2 ? strtoull(argv[2], NULL, 10) : argc > 1 ? 1 : DEFAULT_SEEDS;
    uint64_t elections = 0, packets = 0;
    for (uint64_t seed = first; seed < first + count; seed++)
        simulate(seed, argc == 2, &elections, &packets);
    printf("%" PRIu64 " clusters agree, after %" PRIu64 " elections and %" PRIu64 " packets\n",
           count, elections, packets);
    return EXIT_SUCCESS;
}
