/* The subcommands of CLUSTER that only tell. */
#include <inttypes.h>

#include "cluster/bus/failure.h"
#include "cluster/bus/nodes_file.h"
#include "cluster/bus/runtime.h"
#include "cluster/commands.h"

static void format_traffic(struct buffer *text, const uint64_t *counts, const char *direction) {
    uint64_t total = 0;
    for (enum packet_type type = 0; type < PACKET_TYPE_COUNT; type++) {
        total += counts[type];
        if (counts[type])
            buffer_format(text, "cluster_stats_messages_%s_%s:%" PRIu64 "\r\n",
                          packet_type_name(type), direction, counts[type]);
    }
    buffer_format(text, "cluster_stats_messages_%s:%" PRIu64 "\r\n", direction, total);
}

void cluster_tell_info(struct cluster_call *cluster) {
    const struct machine *machine = cluster->machine;
    unsigned assigned = 0, suspected = 0, failed = 0;
    FOR_EACH_MEMBER (member, machine) {
        assigned += member->slot_count;
        if (member->flags & FLAG_SUSPECTED) suspected += member->slot_count;
        if (member->flags & FLAG_FAILED) failed += member->slot_count;
    }
    struct buffer text = {0};
    buffer_format(&text,
                  "cluster_state:%s\r\ncluster_slots_assigned:%u\r\ncluster_slots_ok:%u\r\n"
                  "cluster_slots_pfail:%u\r\ncluster_slots_fail:%u\r\ncluster_known_nodes:%zu\r\n"
                  "cluster_size:%u\r\ncluster_current_epoch:%" PRIu64 "\r\n"
                  "cluster_my_epoch:%" PRIu64 "\r\n",
                  machine->is_up ? "ok" : "fail", assigned, assigned - suspected - failed,
                  suspected, failed, machine->member_count, machine->voter_count,
                  machine->durable.current_epoch, nodes_file_shown_epoch(machine, machine->myself));
    format_traffic(&text, machine->counters.sent, "sent");
    format_traffic(&text, machine->counters.received, "received");
    buffer_format(&text, "total_cluster_links_buffer_limit_exceeded:%" PRIu64 "\r\n",
                  machine->counters.overflowed_links);
    reply_verbatim(cluster->reply, buffer_bytes(&text));
    buffer_free(&text);
}

void cluster_tell_nodes(struct cluster_call *cluster) {
    struct buffer text = {0};
    FOR_EACH_MEMBER (member, cluster->machine) {
        nodes_file_describe(cluster->machine, member, cluster->is_secure, &text);
        buffer_append(&text, BYTES("\n"));
    }
    reply_verbatim(cluster->reply, buffer_bytes(&text));
    buffer_free(&text);
}

void cluster_tell_replicas(struct cluster_call *cluster) {
    const struct member *master = cluster_require(cluster, cluster->call->argv[2]);
    if (!master) return;
    if (master->flags & FLAG_REPLICA) {
        reply_error(cluster->reply, "ERR The specified node is not a master");
        return;
    }
    struct buffer text = {0};
    size_t mark = reply_mark(cluster->reply), count = 0;
    FOR_EACH_MEMBER (member, cluster->machine) {
        if (member->master != master) continue;
        text.length = 0;
        nodes_file_describe(cluster->machine, member, cluster->is_secure, &text);
        reply_bulk(cluster->reply, buffer_bytes(&text));
        count++;
    }
    reply_insert(cluster->reply, mark, reply_array, count);
    buffer_free(&text);
}

/* These two return 1, for counting the pairs of a map. */
static size_t text_pair(struct reply *reply, const char *name, const char *value) {
    reply_bulk_text(reply, name);
    reply_bulk_text(reply, value);
    return 1;
}

static size_t number_pair(struct reply *reply, const char *name, int64_t value) {
    reply_bulk_text(reply, name);
    reply_integer(reply, value);
    return 1;
}

static uint64_t offset_of(const struct machine *machine, const struct member *member) {
    return member == machine->myself ? machine->progress.offset : member->offset;
}

static const char *health_of(const struct machine *machine, const struct member *member) {
    if (member->flags & FLAG_FAILED) return "fail";
    return member->flags & FLAG_REPLICA && !offset_of(machine, member) ? "loading" : "online";
}

static void reply_server(const struct cluster_call *cluster, const struct member *member) {
    struct reply *reply = cluster->reply;
    enum endpoint_type type = cluster->machine->settings.endpoint_type;
    reply_array(reply, 4);
    if (type == ENDPOINT_UNKNOWN)
        reply_null(reply);
    else
        reply_bulk_text(reply, member_endpoint(cluster->machine, member));
    reply_integer(reply, member_port(member, cluster->is_secure));
    reply_bulk_text(reply, member->id);
    bool adds_ip = type != ENDPOINT_IP;
    bool adds_hostname = type != ENDPOINT_HOSTNAME && member->hostname[0];
    reply_map(reply, (size_t)adds_ip + adds_hostname);
    if (adds_ip) text_pair(reply, "ip", member->address.text);
    if (adds_hostname) text_pair(reply, "hostname", member->hostname);
}

void cluster_tell_slots(struct cluster_call *cluster) {
    const struct machine *machine = cluster->machine;
    struct reply *reply = cluster->reply;
    size_t start = reply_mark(reply), runs = 0;
    for (unsigned slot = 0; slot < SLOT_COUNT;) {
        const struct member *owner = machine->owner[slot];
        if (!owner) {
            slot++;
            continue;
        }
        size_t mark = reply_mark(reply), count = 3;
        reply_integer(reply, slot);
        slot = slots_seek(owner->slots, slot, false);
        reply_integer(reply, slot - 1);
        reply_server(cluster, owner);
        FOR_EACH_MEMBER (member, machine) {
            if (member->master != owner || strcmp(health_of(machine, member), "online") != 0)
                continue;
            reply_server(cluster, member);
            count++;
        }
        reply_insert(reply, mark, reply_array, count);
        runs++;
    }
    reply_insert(reply, start, reply_array, runs);
}

static void reply_shard_member(const struct cluster_call *cluster, const struct member *member) {
    const struct machine *machine = cluster->machine;
    const struct member_address *address = &member->address;
    struct reply *reply = cluster->reply;
    size_t mark = reply_mark(reply), count = text_pair(reply, "id", member->id);
    if (address->port) count += number_pair(reply, "port", address->port);
    if (address->tls_port) count += number_pair(reply, "tls-port", address->tls_port);
    count += text_pair(reply, "ip", address->text);
    count += text_pair(reply, "endpoint", member_endpoint(machine, member));
    if (member->hostname[0]) count += text_pair(reply, "hostname", member->hostname);
    count += text_pair(reply, "role", member->flags & FLAG_REPLICA ? "replica" : "master");
    count += number_pair(reply, "replication-offset", (int64_t)offset_of(machine, member));
    count += text_pair(reply, "health", health_of(machine, member));
    reply_insert(reply, mark, reply_map, count);
}

/* A master that has been replaced and is not yet back still has its shard's ID. */
static const struct member *head_of_shard(const struct machine *machine, struct member *member) {
    if (member->slot_count) return member;
    if (member->master && member->master->slot_count) return member->master;
    const char *shard = member_shard(member);
    const struct member *head = NULL;
    FOR_EACH_MEMBER (other, machine) {
        if (strcmp(member_shard(other), shard) != 0) continue;
        if (other->slot_count) return other;
        if (!head || (head->master && !other->master)) head = other;
    }
    return head;
}

void cluster_tell_shards(struct cluster_call *cluster) {
    const struct machine *machine = cluster->machine;
    struct reply *reply = cluster->reply;
    uint16_t heads[MEMBERS_MAX] = {0};
    FOR_EACH_MEMBER (member, machine) heads[member->index] = head_of_shard(machine, member)->index;
    size_t start = reply_mark(reply), shards = 0;
    FOR_EACH_MEMBER (head, machine) {
        if (heads[head->index] != head->index || head->flags & FLAG_HANDSHAKE) continue;
        reply_map(reply, 2);
        reply_bulk_text(reply, "slots");
        size_t mark = reply_mark(reply), count = 0;
        for (unsigned first, end = 0; slots_next_run(head->slots, &first, &end); count += 2) {
            reply_integer(reply, first);
            reply_integer(reply, end - 1);
        }
        reply_insert(reply, mark, reply_array, count);
        reply_bulk_text(reply, "nodes");
        mark = reply_mark(reply);
        count = 1;
        reply_shard_member(cluster, head);
        FOR_EACH_MEMBER (member, machine) {
            if (member == head || heads[member->index] != head->index) continue;
            reply_shard_member(cluster, member);
            count++;
        }
        reply_insert(reply, mark, reply_array, count);
        shards++;
    }
    reply_insert(reply, start, reply_array, shards);
}

static size_t reply_link(const struct cluster_call *cluster, const struct bus_link *link) {
    if (!link) return 0;
    const struct bus_socket *socket = (const struct bus_socket *)link;
    struct reply *reply = cluster->reply;
    size_t waiting = socket->output.length - socket->written;
    reply_map(reply, 6);
    text_pair(reply, "direction", link->is_inbound ? "from" : "to");
    text_pair(reply, "node", link->member->id);
    number_pair(reply, "create-time", machine_unix_time(cluster->machine, link->created_at));
    text_pair(reply, "events", !link->is_established ? "w" : waiting ? "rw" : "r");
    number_pair(reply, "send-buffer-allocated", (int64_t)socket->output.capacity);
    number_pair(reply, "send-buffer-used", (int64_t)waiting);
    return 1;
}

void cluster_tell_links(struct cluster_call *cluster) {
    size_t mark = reply_mark(cluster->reply), count = 0;
    FOR_EACH_MEMBER (member, cluster->machine) {
        count += reply_link(cluster, member->outbound);
        count += reply_link(cluster, member->inbound);
    }
    reply_insert(cluster->reply, mark, reply_array, count);
}

void cluster_tell_id(struct cluster_call *cluster) {
    reply_bulk_text(cluster->reply, cluster->machine->myself->id);
}

void cluster_tell_shard_id(struct cluster_call *cluster) {
    reply_bulk_text(cluster->reply, member_shard(cluster->machine->myself));
}

void cluster_tell_reports(struct cluster_call *cluster) {
    struct member *member = cluster_require(cluster, cluster->call->argv[2]);
    if (member)
        reply_integer(cluster->reply, (int64_t)failure_count_reports(cluster->machine, member));
}
