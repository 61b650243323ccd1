/* The bus's behaviour, in simulated clusters. Site N of those after the masters replicates site
 * N % masters. */
#include <criterion/criterion.h>
#include <stdio.h>
#include <stdlib.h>

#include "cluster/bus/election.h"
#include "cluster/bus/succession.h"
#include "test/simulation/cluster_world.h"

static struct realm *realm;
static struct site *sites;

static void create(unsigned count) {
    realm = realm_create(1, count);
    sites = realm->sites;
}

static void form(unsigned count, unsigned masters) {
    create(count);
    realm_form(realm, masters, false);
}

static void end(void) {
    realm_free(realm);
}

TestSuite(bus, .fini = end);

static struct member *myself(unsigned site) {
    return sites[site].machine->myself;
}

static bool follows(unsigned replica, unsigned master) {
    return myself(replica)->master == site_sees(&sites[replica], &sites[master]);
}

static struct bus_view view_of(unsigned site) {
    struct bus_view view;
    sites[site].machine->has_new_view = true;
    CHECK(machine_take_view(sites[site].machine, &view));
    return view;
}

static bool serves(unsigned site, unsigned slot) {
    struct slot_map *map = view_of(site).map;
    bool is_served = map->is_up && map->owner[slot] == map->myself;
    free(map);
    return is_served;
}

static void configure(unsigned site) {
    machine_configure(sites[site].machine, &sites[site].settings);
}

static void settle(void) {
    cr_assert(realm_agrees_within(realm, 20 * SITE_TIMEOUT));
}

Test(bus, nodes_that_meet_in_a_chain_learn_of_each_other_and_get_distinct_epochs) {
    create(12);
    realm_form(realm, 6, true);
    for (unsigned i = 0; i < 12; i++) cr_assert_eq(sites[i].machine->member_count, 12);
    cr_assert_str_eq(member_shard(myself(7)), member_shard(myself(1)));
    cr_assert_str_neq(member_shard(myself(2)), member_shard(myself(1)));
}

Test(bus, meeting_oneself_or_nobody_leaves_no_node_behind) {
    form(4, 3);
    site_crash(&sites[3]);
    site_meet(&sites[0], &sites[0]);
    site_meet(&sites[0], &sites[1]);
    site_meet(&sites[0], &sites[3]);
    cr_assert_eq(sites[0].machine->member_count, 7);
    realm_run(realm, 2 * SITE_TIMEOUT);
    cr_assert_eq(sites[0].machine->member_count, 4);
}

Test(bus, the_replica_with_the_most_data_is_elected) {
    form(9, 3);
    unsigned behind = strcmp(sites[3].id, sites[6].id) < 0 ? 3 : 6, ahead = 9 - behind;
    sites[behind].is_replication_stuck = true;
    realm_run(realm, 500);
    site_crash(&sites[0]);
    settle();
    cr_assert(serves(ahead, 0) && follows(behind, ahead));
    site_start(&sites[0]);
    settle();
    cr_assert(follows(0, ahead));
}

Test(bus, a_replica_with_old_data_stands_only_without_a_validity_factor) {
    form(6, 3);
    sites[3].is_replication_stuck = true;
    realm_run(realm, 11 * SITE_TIMEOUT);
    site_crash(&sites[0]);
    realm_run(realm, 5 * SITE_TIMEOUT);
    cr_assert(follows(3, 0) && !sites[1].machine->is_up);
    sites[3].settings.validity_factor = 0;
    configure(3);
    settle();
    cr_assert(serves(3, 0));
}

Test(bus, a_replica_that_must_not_fail_over_does_so_only_by_force) {
    form(6, 3);
    sites[3].settings.never_fails_over = true;
    sites[1].settings.needs_full_coverage = false;
    configure(3);
    configure(1);
    site_crash(&sites[0]);
    realm_run(realm, 5 * SITE_TIMEOUT);
    cr_assert(follows(3, 0) && site_sees(&sites[1], &sites[3])->flags & FLAG_NO_FAILOVER);
    cr_assert(sites[1].machine->is_up && !sites[2].machine->is_up);
    election_begin_handover(sites[3].machine, HANDOVER_FORCED);
    settle();
    cr_assert(serves(3, 0));
}

Test(bus, a_takeover_needs_no_majority) {
    form(6, 3);
    site_crash(&sites[0]);
    site_crash(&sites[1]);
    realm_run(realm, 5 * SITE_TIMEOUT);
    cr_assert(follows(3, 0) && follows(4, 1));
    site_take_over(&sites[3]);
    settle();
    cr_assert(serves(3, 0) && serves(4, SLOT_COUNT / 2));
}

Test(bus, a_manual_failover_waits_for_the_paused_masters_last_write) {
    form(6, 3);
    sites[3].is_replication_stuck = true;
    realm_run(realm, 300);
    election_begin_handover(sites[3].machine, HANDOVER_AGREED);
    realm_run(realm, 2000);
    cr_assert(sites[0].pause_number && follows(3, 0));
    sites[3].is_replication_stuck = false;
    realm_run(realm, 300);
    cr_assert(serves(3, 0) && follows(0, 3) && !sites[0].pause_number);
}

Test(bus, a_manual_failover_that_times_out_ends_the_pause) {
    form(6, 3);
    sites[3].is_replication_stuck = true;
    realm_run(realm, 300);
    election_begin_handover(sites[3].machine, HANDOVER_AGREED);
    realm_run(realm, 5500);
    sites[3].is_replication_stuck = false;
    realm_run(realm, 2000);
    cr_assert(serves(0, 0) && follows(3, 0) && !sites[0].pause_number);
}

Test(bus, a_master_in_a_minority_stops_before_it_is_replaced_and_never_serves_again) {
    form(6, 3);
    sites[0].side = 1;
    for (int64_t time = 0; time < 8 * SITE_TIMEOUT; time += 50) {
        if (time == 4 * SITE_TIMEOUT) realm_heal(realm);
        realm_run(realm, 50);
        cr_assert(!serves(0, 0) || !serves(3, 0));
    }
    cr_assert(serves(3, 0) && follows(0, 3));
}

Test(bus, a_master_that_restarts_cut_off_serves_nothing) {
    form(3, 3);
    site_crash(&sites[0]);
    sites[0].side = 1;
    sites[0].settings.node_timeout = 60000;
    site_start(&sites[0]);
    realm_run(realm, 10000);
    cr_assert(!serves(0, 0));
}

Test(bus, a_stuck_disk_holds_back_a_vote_but_no_answer) {
    form(6, 3);
    sites[1].is_disk_stuck = true;
    site_crash(&sites[0]);
    realm_run(realm, 10 * SITE_TIMEOUT);
    cr_assert(follows(3, 0) && sites[1].machine->last_vote_epoch);
    cr_assert(!(site_sees(&sites[2], &sites[1])->flags & FLAGS_FAILING));
    sites[1].is_disk_stuck = false;
    settle();
    cr_assert(serves(3, 0));
}

Test(bus, a_promotion_shows_only_once_it_is_saved) {
    form(6, 3);
    sites[3].is_disk_stuck = true;
    site_take_over(&sites[3]);
    realm_run(realm, 3 * SITE_TIMEOUT);
    cr_assert(serves(0, 0) && !serves(3, 0));
    sites[3].is_disk_stuck = false;
    realm_run(realm, 100);
    cr_assert(!serves(0, 0) && serves(3, 0));
}

Test(bus, a_successor_that_nobody_has_heard_of_does_not_vote_even_after_a_restart) {
    form(6, 3);
    election_begin_handover(sites[3].machine, HANDOVER_FORCED);
    while (myself(3)->master) realm_run(realm, 1);
    sites[3].side = sites[2].side = sites[4].side = 1;
    realm_run(realm, 100);
    site_crash(&sites[3]);
    site_start(&sites[3]);
    realm_run(realm, SITE_TIMEOUT); /* for its links to be made again */
    /* Each side now has two of three masters, as it counts them. */
    election_begin_handover(sites[4].machine, HANDOVER_FORCED);
    realm_run(realm, SITE_TIMEOUT);
    cr_assert(succession_is_pending(sites[3].machine) && follows(4, 1));
    realm_heal(realm);
    settle();
    realm_run(realm, SITE_TIMEOUT);
    cr_assert(!succession_is_pending(sites[3].machine));
}

static unsigned count_replicas(unsigned master) {
    unsigned count = 0;
    for (unsigned i = 0; i < realm->count; i++) count += sites[i].machine && follows(i, master);
    return count;
}

static void set_migration(bool is_allowed, int64_t barrier) {
    for (unsigned i = 0; i < realm->count; i++) {
        sites[i].settings.allows_migration = is_allowed;
        sites[i].settings.migration_barrier = barrier;
        if (sites[i].machine) configure(i);
    }
}

Test(bus, one_spare_replica_moves_to_an_orphan_if_the_options_allow) {
    form(8, 3);
    site_crash(&sites[5]);
    set_migration(true, 2);
    realm_run(realm, 15000);
    set_migration(false, 1);
    realm_run(realm, 15000);
    cr_assert_eq(count_replicas(2), 0);
    set_migration(true, 1);
    realm_run(realm, 15000);
    cr_assert_eq(count_replicas(2), 1);
    cr_assert_eq(count_replicas(0) + count_replicas(1), 3);
}

static void take_slots(unsigned site, unsigned first, unsigned end) {
    for (unsigned slot = first; slot < end; slot++)
        members_assign(sites[site].machine, slot, myself(site));
    members_bump_epoch(sites[site].machine);
    realm_run(realm, 500);
}

Test(bus, lost_slots_are_reported_and_the_last_makes_a_replica_if_that_is_allowed) {
    form(6, 3);
    unsigned third = SLOT_COUNT / 3;
    take_slots(2, 1, third);
    struct bus_view view = view_of(0);
    free(view.map);
    cr_assert(!slots_has(view.lost_slots, 0) && slots_has(view.lost_slots, 1));
    take_slots(2, 0, 1);
    cr_assert(follows(0, 2) && follows(3, 2));

    set_migration(false, 1);
    take_slots(2, third + 1, 2 * SLOT_COUNT / 3);
    take_slots(2, third, third + 1);
    cr_assert(!myself(1)->slot_count && !myself(1)->master && follows(4, 1));
}

Test(bus, a_slot_that_was_given_away_reaches_an_owner_with_a_lower_epoch) {
    form(3, 3);
    members_assign(sites[2].machine, SLOT_COUNT - 1, site_sees(&sites[2], &sites[0]));
    realm_run(realm, 500);
    members_assign(sites[0].machine, SLOT_COUNT - 1, myself(0));
    settle();
    cr_assert(serves(0, SLOT_COUNT - 1));
}

Test(bus, a_ban_spreads_and_ends) {
    form(5, 4);
    site_crash(&sites[4]);
    members_forget(sites[1].machine, site_sees(&sites[1], &sites[4]), BAN_SECONDS);
    realm_run(realm, 2 * SITE_TIMEOUT);
    for (unsigned i = 0; i < 4; i++) cr_assert(!site_sees(&sites[i], &sites[4]));
    site_start(&sites[4]);
    realm_run(realm, 1000 * BAN_SECONDS);
    cr_assert(!site_sees(&sites[0], &sites[4]) && !sites[0].machine->bans.length);
    site_meet(&sites[4], &sites[0]);
    realm_run(realm, 5 * SITE_TIMEOUT);
    for (unsigned i = 0; i < 4; i++) cr_assert(site_sees(&sites[i], &sites[4]) != NULL);
}

Test(bus, messages_reach_every_node_or_the_shard) {
    form(9, 3);
    machine_publish(sites[3].machine, BYTES("channel"), BYTES("message"), false);
    machine_publish(sites[3].machine, BYTES("channel"), BYTES("message"), true);
    realm_run(realm, 50);
    for (unsigned i = 0; i < 9; i++) cr_assert_eq(sites[i].messages, i == 3 ? 0 : i % 3 ? 1 : 2);
}

Test(bus, a_node_that_restarts_on_a_new_address_is_found_there) {
    form(6, 3);
    site_crash(&sites[4]);
    name_set(sites[4].ip, "10.0.9.9");
    site_start(&sites[4]);
    settle();
}

static void form_with_host_names(const char *prefix) {
    create(6);
    for (unsigned i = 0; i < 6; i++)
        (void)snprintf(sites[i].settings.hostname, HOST_SIZE, "%s%u", prefix, i);
    realm_form(realm, 3, false);
}

/* With a shift of 1, each gets the address that the next one had. */
static void restart_all_on_shifted_addresses(unsigned shift) {
    for (unsigned i = 0; i < 6; i++) {
        site_crash(&sites[i]);
        (void)snprintf(sites[i].ip, ADDRESS_SIZE, "10.0.0.%u", i + 1 + shift);
    }
    for (unsigned i = 0; i < 6; i++) site_start(&sites[i]);
}

Test(bus, host_names_bring_a_cluster_together_on_new_addresses) {
    form_with_host_names("site");
    restart_all_on_shifted_addresses(1);
    settle();
    restart_all_on_shifted_addresses(100);
    settle();
}

Test(bus, a_host_name_that_leads_elsewhere_does_not_displace_a_good_address) {
    form_with_host_names("site");
    for (unsigned i = 0; i < 6; i++) {
        name_set(sites[i].settings.hostname, "site5");
        configure(i);
    }
    realm_run(realm, 500);
    sites[0].side = 1;
    realm_run(realm, 10 * SITE_TIMEOUT);
    cr_assert_str_eq(site_sees(&sites[1], &sites[0])->address.text, sites[0].ip);
    realm_heal(realm);
    settle();
}

Test(bus, a_name_that_is_announced_as_the_address_is_resolved_and_kept) {
    form(3, 3);
    name_set(sites[2].settings.announced.text, "site2");
    configure(2);
    realm_run(realm, 5 * SITE_TIMEOUT);
    const struct member *seen = site_sees(&sites[0], &sites[2]);
    cr_assert_str_eq(seen->address.text, "site2");
    cr_assert(member_is_linked(seen) && !(seen->flags & FLAGS_FAILING));
}

Test(bus, ports_of_both_kinds_travel_on_a_secure_bus) {
    create(3);
    for (unsigned i = 0; i < 3; i++) {
        sites[i].settings.is_bus_secure = true;
        sites[i].settings.announced.tls_port = 7000;
    }
    realm_form(realm, 3, true);
    site_crash(&sites[0]);
    site_start(&sites[0]);
    for (unsigned i = 0; i < 2; i++) {
        const struct member *seen = site_sees(&sites[i], &sites[2]);
        cr_assert(seen->address.port == 6379 && seen->address.tls_port == 7000);
    }
}

Test(bus, loaded_keys_claim_free_slots_and_import_others) {
    form(3, 3);
    uint8_t slots[SLOTS_SIZE] = {0};
    slots_add(slots, 0);
    slots_add(slots, SLOT_COUNT - 1);
    members_assign(sites[0].machine, 0, NULL);
    machine_note_keys(sites[0].machine, slots);
    cr_assert(sites[0].machine->owner[0] == myself(0));
    cr_assert(sites[0].machine->importing_from[SLOT_COUNT - 1] == site_sees(&sites[0], &sites[2]));
}
