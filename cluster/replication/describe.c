/* ROLE, and INFO's replication section. Sentinel and many clients parse both. */
#include <inttypes.h>

#include "cluster/replication/state.h"
#include "core/base/clock.h"

void describe_role(struct call *call) {
    static const char *const states[] = {
        [LINK_NONE] = "none",
        [LINK_CONNECT] = "connect",
        [LINK_CONNECTING] = "connecting",
        [LINK_HANDSHAKE] = "handshake",
        [LINK_SYNC] = "sync",
        [LINK_CONNECTED] = "connected",
    };
    struct replication *replication = replication_of(call);
    struct reply *reply = call->reply;
    replication_lock(replication);
    history_catch_up(replication, call);
    if (replication_is_replica(replication)) {
        reply_array(reply, 5);
        reply_bulk_text(reply, "slave");
        reply_bulk_text(reply, replication->master.host);
        reply_integer(reply, replication->master.port);
        reply_bulk_text(reply, states[replication->link_state]);
        reply_integer(
            reply, replication->link_state == LINK_CONNECTED ? (int64_t)replication->settled : -1);
    } else {
        reply_array(reply, 3);
        reply_bulk_text(reply, "master");
        reply_integer(reply, (int64_t)replication->settled);
        size_t mark = reply_mark(reply);
        size_t count = 0;
        FOR_EACH_REPLICA (replica, replication) {
            if (!replica_has_snapshot(replica)) continue;
            count++;
            reply_array(reply, 3);
            reply_bulk_text(reply, replica->address);
            reply_bulk_integer(reply, replica->port);
            reply_bulk_integer(reply, (int64_t)replica->acknowledged);
        }
        reply_insert(reply, mark, reply_array, count);
    }
    replication_unlock(replication);
}

static void put(struct buffer *text, const char *name, int64_t value) {
    buffer_format(text, "%s:%" PRId64 "\r\n", name, value);
}

static void describe_link(const struct replication *replication, const struct config *config,
                          struct buffer *text) {
    int64_t now = clock_steady();
    bool is_up = replication->link_state == LINK_CONNECTED;
    int64_t silence = (now - replication->heard_master_at) / 1000;
    buffer_format(text, "master_host:%s\r\n", replication->master.host);
    put(text, "master_port", replication->master.port);
    buffer_format(text, "master_link_status:%s\r\n", is_up ? "up" : "down");
    put(text, "master_last_io_seconds_ago", is_up ? silence : -1);
    put(text, "master_sync_in_progress", replication->link_state == LINK_SYNC);
    put(text, "slave_read_repl_offset", (int64_t)replication->backlog.end);
    put(text, "slave_repl_offset", (int64_t)replication->settled);
    if (replication->link_state == LINK_SYNC) {
        put(text, "master_sync_total_bytes", replication->sync_total);
        put(text, "master_sync_read_bytes", replication->sync_read);
        put(text, "master_sync_left_bytes", replication->sync_total - replication->sync_read);
        put(text, "master_sync_last_io_seconds_ago", silence);
    }
    if (!is_up)
        put(text, "master_link_down_since_seconds",
            replication->link_down_at ? (now - replication->link_down_at) / 1000 : -1);
    put(text, "slave_priority", config->replica_priority);
    put(text, "slave_read_only", config->replica_read_only);
    put(text, "replica_announced", config->replica_announced);
}

static void describe_replicas(struct replication *replication, struct buffer *text) {
    static const char *const states[] = {
        [REPLICA_WAITING] = "wait_bgsave",   [REPLICA_IN_FILE] = "wait_bgsave",
        [REPLICA_IN_SOCKET] = "wait_bgsave", [REPLICA_SENDING_FILE] = "send_bulk",
        [REPLICA_LOADING] = "online",        [REPLICA_ONLINE] = "online",
    };
    int64_t count = 0;
    FOR_EACH_REPLICA (replica, replication) count += !replica->is_dropped;
    put(text, "connected_slaves", count);
    if (replication->settings.min_replicas)
        put(text, "min_slaves_good_slaves", (int64_t)sender_count_good(replication));
    size_t number = 0;
    FOR_EACH_REPLICA (replica, replication) {
        if (replica->is_dropped) continue;
        buffer_format(
            text, "slave%zu:ip=%s,port=%d,state=%s,offset=%" PRIu64 ",lag=%" PRId64 "\r\n",
            number++, replica->address, replica->port, states[replica->state],
            replica->acknowledged,
            replica_has_snapshot(replica) ? (clock_steady() - replica->heard_at) / 1000 : 0);
    }
}

void replication_describe(struct replication *replication, struct call *call, struct buffer *text) {
    static const char *const failover_states[] = {"no-failover", "waiting-for-sync",
                                                  "failover-in-progress"};
    replication_lock(replication);
    history_catch_up(replication, call);
    bool is_replica = replication_is_replica(replication);
    buffer_format(text, "role:%s\r\n", is_replica ? "slave" : "master");
    if (is_replica) describe_link(replication, call->config, text);
    describe_replicas(replication, text);
    buffer_format(text, "master_failover_state:%s\r\nmaster_replid:%s\r\nmaster_replid2:%s\r\n",
                  failover_states[replication->failover.state], replication->id,
                  replication->former_id);
    bool is_active = replication->has_history;
    put(text, "master_repl_offset", (int64_t)replication->settled);
    put(text, "second_repl_offset", replication->former_end < 0 ? -1 : replication->former_end + 1);
    put(text, "repl_backlog_active", is_active);
    put(text, "repl_backlog_size", call->config->repl_backlog_size);
    put(text, "repl_backlog_first_byte_offset",
        is_active ? (int64_t)replication->backlog.start + 1 : 0);
    put(text, "repl_backlog_histlen",
        is_active ? (int64_t)(replication->settled - replication->backlog.start) : 0);
    replication_unlock(replication);
}
