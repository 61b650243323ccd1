/* The bus's thread, and what the rest of the server calls. */
#include "cluster/bus/bus.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/random.h>
#include <unistd.h>

#include "cluster/bus/letter.h"
#include "cluster/bus/resolver.h"
#include "cluster/bus/runtime.h"
#include "core/base/clock.h"
#include "core/base/memory.h"
#include "shards/thread.h"

enum {
    OUTBOX_MAX = 256 << 20,
    OUTBOX_KEPT = 1 << 16,
    PUBLISHED_IN_A_TURN = 1 << 20, /* bytes, so that a flood of messages leaves time for pings */
};

static void wake(struct bus *bus) {
    CHECK(eventfd_write(bus->wake, 1) == 0);
}

struct machine *bus_lock(struct bus *bus) {
    pthread_mutex_lock(&bus->lock);
    bus->machine->now = bus->clock_base + clock_steady();
    /* Only a real step of the clock counts, so that the times shown do not wobble. */
    int64_t offset = clock_unix() - bus->machine->now;
    if (llabs(offset - bus->machine->unix_offset) > 100) bus->machine->unix_offset = offset;
    return bus->machine;
}

/* Lets the other threads know what the machine has for them. */
static void share(struct bus *bus) {
    struct machine *machine = bus->machine;
    machine_settle(machine);
    atomic_store_explicit(&bus->has_new_view, machine->has_new_view, memory_order_relaxed);
    atomic_store_explicit(&bus->has_peers, machine->member_count > 1, memory_order_relaxed);
    if (machine_needs_save(machine)) pthread_cond_signal(&bus->store.has_work);
}

void bus_unlock(struct bus *bus) {
    share(bus);
    pthread_mutex_unlock(&bus->lock);
    wake(bus);
}

void bus_publish(struct bus *bus, struct bytes channel, struct bytes message, bool is_sharded) {
    if (!atomic_load_explicit(&bus->has_peers, memory_order_relaxed)) return;
    struct bus_outbox *outbox = &bus->outbox;
    size_t size =
        PACKET_HEADER_SIZE + sizeof(struct letter_envelope) + channel.length + message.length;
    pthread_mutex_lock(&outbox->lock);
    bool was_empty = outbox->queued.length == 0;
    if (size > PACKET_MESSAGE_MAX || outbox->queued.length > OUTBOX_MAX) {
        outbox->dropped++;
    } else {
        letter_append(&outbox->queued, (struct letter){channel, message, is_sharded});
    }
    pthread_mutex_unlock(&outbox->lock);
    if (was_empty) wake(bus);
}

static void refill_outbox(struct bus *bus) {
    struct bus_outbox *outbox = &bus->outbox;
    buffer_reset(&outbox->taken, OUTBOX_KEPT);
    outbox->position = 0;
    /* A publisher may be copying a long message. The bus does not wait for that. */
    outbox->is_awaited = pthread_mutex_trylock(&outbox->lock) != 0;
    if (outbox->is_awaited) return;
    struct buffer queued = outbox->queued;
    outbox->queued = outbox->taken;
    outbox->taken = queued;
    uint64_t dropped = outbox->dropped;
    outbox->dropped = 0;
    pthread_mutex_unlock(&outbox->lock);
    if (dropped)
        machine_log(bus->machine, LOG_LEVEL_WARNING,
                    "%" PRIu64 " published messages did not go to other nodes: over 256 MB were "
                    "waiting, or one was over 1 GB",
                    dropped);
}

/* Returns how long the bus may sleep as far as the outbox goes. */
static int64_t send_published(struct bus *bus) {
    struct bus_outbox *outbox = &bus->outbox;
    for (size_t sent = 0; sent < PUBLISHED_IN_A_TURN; sent += PACKET_HEADER_SIZE) {
        if (outbox->position == outbox->taken.length) refill_outbox(bus);
        if (!outbox->taken.length) return outbox->is_awaited ? 1 : INT64_MAX;
        struct letter letter = letter_next(&outbox->taken, &outbox->position);
        sent += machine_publish(bus->machine, letter.channel, letter.message, letter.is_sharded);
    }
    return 0;
}

static void *run(void *context) {
    struct bus *bus = context;
    struct machine *machine = bus_lock(bus);
    for (int64_t tick_at = 0; !bus->is_stopping;) {
        if (machine->now >= tick_at) {
            for (struct resolution answer; resolver_take(bus->resolver, &answer);)
                machine_resolved(machine, answer.id, answer.ip);
            machine_tick(machine);
            tick_at = machine->now + MACHINE_TICK;
        }
        int64_t timeout = send_published(bus);
        share(bus);
        if (machine->has_new_view && !bus->has_told_of_view) {
            bus->has_told_of_view = true;
            bus->host.view_changed(bus->host.context);
        }
        if (timeout > tick_at - machine->now) timeout = tick_at - machine->now;
        if (timeout > 1 && machine_awaits_progress(machine)) timeout = 1;
        sockets_poll(bus, (int)timeout);
    }
    sockets_close(bus);
    pthread_mutex_unlock(&bus->lock);
    return NULL;
}

/* The bus thread frees a closed link's socket in its next turn. */
static void leave_for_sweep(void *context, struct bus_link *link) {
    (void)context;
    (void)link;
}

static void resolve(void *context, const char *id, const char *name) {
    resolver_ask(((struct bus *)context)->resolver, id, name);
}

static void deliver(void *context, struct bytes channel, struct bytes message, bool is_sharded) {
    const struct bus_host *host = &((struct bus *)context)->host;
    host->deliver(host->context, channel, message, is_sharded);
}

static uint16_t either_port(int64_t announced, int64_t real) {
    return (uint16_t)(announced ? announced : real);
}

static struct machine_settings take_settings(struct bus *bus, const struct config *config) {
    bus->log_level = (enum log_level)config->loglevel;
    bus->sockets.output_limit = (uint64_t)config->cluster_link_sendbuf_limit;
    (void)snprintf(bus->sockets.source_address, sizeof bus->sockets.source_address, "%s",
                   config->bind_source_addr);
    struct machine_settings settings = {
        /* At most 24 days, so that no product overflows. */
        .node_timeout =
            config->cluster_node_timeout < INT32_MAX ? config->cluster_node_timeout : INT32_MAX,
        .validity_factor = config->cluster_replica_validity_factor,
        .master_ping_period = config->repl_ping_replica_period * 1000,
        .migration_barrier = config->cluster_migration_barrier,
        .allows_migration = config->cluster_allow_replica_migration,
        .needs_full_coverage = config->cluster_require_full_coverage,
        .never_fails_over = config->cluster_replica_no_failover,
        .is_bus_secure = config->tls_cluster,
        .is_replication_secure = config->tls_replication,
        .endpoint_type = (enum endpoint_type)config->cluster_preferred_endpoint_type,
        .announced = {.port = either_port(config->cluster_announce_port, config->port),
                      .tls_port = either_port(config->cluster_announce_tls_port, config->tls_port),
                      .bus_port = either_port(config->cluster_announce_bus_port, bus->port)},
    };
    /* The options' own checks have refused what these would. */
    name_read_address(settings.announced.text, bytes_of(config->cluster_announce_ip));
    name_read_host(settings.hostname, bytes_of(config->cluster_announce_hostname));
    name_read_label(settings.label, bytes_of(config->cluster_announce_human_nodename));
    return settings;
}

static bool choose_port(struct bus *bus, const struct config *config) {
    int64_t base = config->tls_cluster ? config->tls_port : config->port;
    const char *name = config->tls_cluster ? "tls-port" : "port";
    if (!base) {
        bus->host.log(LOG_LEVEL_WARNING, "A node of a cluster needs a '%s'", name);
        return false;
    }
    if (!config->cluster_port && base > UINT16_MAX - BUS_PORT_DISTANCE) {
        bus->host.log(LOG_LEVEL_WARNING,
                      "The cluster bus listens on '%s' plus 10000, so that must be at most 55535 "
                      "unless 'cluster-port' is set",
                      name);
        return false;
    }
    bus->port = either_port(config->cluster_port, base + BUS_PORT_DISTANCE);
    return true;
}

static bool load(struct bus *bus, const struct config *config) {
    struct buffer text = {0}, error = {0};
    if (store_open(bus, config->cluster_config_file, &text)) {
        struct machine_host host = {bus,     sockets_connect, sockets_send, leave_for_sweep,
                                    resolve, deliver,         store_log};
        struct machine_settings settings = take_settings(bus, config);
        uint64_t seed;
        CHECK(getrandom(&seed, sizeof seed, 0) == sizeof seed);
        bus->machine = machine_create(&host, &settings, seed, bus->clock_base + clock_steady(),
                                      buffer_bytes(&text), &error);
        if (bus->machine)
            bus->host.log(LOG_LEVEL_NOTICE, "This is %s node %s of a cluster",
                          text.length ? "the" : "the new", bus->machine->myself->id);
        else
            bus->host.log(LOG_LEVEL_WARNING, "The cluster's file '%s' is damaged: %s",
                          bus->store.path, error.data);
    }
    buffer_free(&text);
    buffer_free(&error);
    return bus->machine != NULL;
}

struct bus *bus_create(const struct bus_host *host, const struct config *config) {
    struct bus *bus = memory_reallocate_uncounted(NULL, sizeof *bus);
    *bus = (struct bus){.host = *host, .store.descriptor = -1, .clock_base = (int64_t)1 << 40};
    pthread_mutex_init(&bus->lock, NULL);
    pthread_mutex_init(&bus->outbox.lock, NULL);
    pthread_cond_init(&bus->store.has_work, NULL);
    pthread_cond_init(&bus->store.has_tried, NULL);
    link_init(&bus->sockets.all);
    bus->wake = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    CHECK(bus->wake >= 0);
    if (choose_port(bus, config) && load(bus, config) && sockets_listen(bus, config) &&
        store_save_first(bus)) {
        /* Already, as a command may wait for a save before the bus starts. */
        CHECK(thread_start(&bus->store.thread, "bus-disk", store_run, bus) == 0);
        bus->store.is_running = true;
        return bus;
    }
    bus_free(bus);
    return NULL;
}

void bus_start(struct bus *bus) {
    struct machine *machine = bus_lock(bus);
    machine->started_at = machine->now;
    bus->resolver = resolver_start(random_next(&machine->random));
    bus->is_running = true;
    CHECK(thread_start(&bus->thread, "bus", run, bus) == 0);
    bus_unlock(bus);
}

void bus_stop(struct bus *bus) {
    if (!bus->store.is_running) return;
    bus_lock(bus);
    bus->store.is_running = false;
    bus->is_stopping = true;
    pthread_cond_signal(&bus->store.has_work);
    pthread_cond_broadcast(&bus->store.has_tried);
    bus_unlock(bus);
    pthread_join(bus->store.thread, NULL);
    if (!bus->is_running) return;
    pthread_join(bus->thread, NULL);
    resolver_end(bus->resolver);
}

void bus_free(struct bus *bus) {
    bus_stop(bus);
    sockets_close(bus);
    store_close(bus);
    if (bus->machine) machine_free(bus->machine);
    buffer_free(&bus->outbox.queued);
    buffer_free(&bus->outbox.taken);
    close(bus->wake);
    pthread_cond_destroy(&bus->store.has_work);
    pthread_cond_destroy(&bus->store.has_tried);
    pthread_mutex_destroy(&bus->outbox.lock);
    pthread_mutex_destroy(&bus->lock);
    free(bus);
}

void bus_configure(struct bus *bus, const struct config *config) {
    struct machine *machine = bus_lock(bus);
    struct machine_settings settings = take_settings(bus, config);
    machine_configure(machine, &settings);
    bus_unlock(bus);
}

bool bus_take_view(struct bus *bus, struct bus_view *view) {
    if (!atomic_load_explicit(&bus->has_new_view, memory_order_relaxed)) return false;
    bool is_new = machine_take_view(bus_lock(bus), view);
    bus->has_told_of_view = false;
    bus_unlock(bus);
    return is_new;
}

void bus_note_paused(struct bus *bus, uint64_t pause_number, uint64_t offset) {
    machine_note_paused(bus_lock(bus), pause_number, offset);
    bus_unlock(bus);
}

void bus_note_keys(struct bus *bus, const uint8_t slots[SLOT_COUNT / 8]) {
    machine_note_keys(bus_lock(bus), slots);
    bus_unlock(bus);
}

struct bus_statistics bus_statistics(struct bus *bus) {
    pthread_mutex_lock(&bus->lock);
    struct bus_statistics statistics = {bus->sockets.count, sockets_memory(bus)};
    pthread_mutex_unlock(&bus->lock);
    return statistics;
}

void bus_reset_statistics(struct bus *bus) {
    bus_lock(bus)->counters = (struct machine_counters){0};
    bus_unlock(bus);
}
