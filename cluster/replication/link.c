/* The thread that follows the master: it connects, introduces this server, and asks to resume. */
#include "cluster/replication/link.h"

#include <inttypes.h>
#include <poll.h>
#include <sys/eventfd.h>

#include "core/base/clock.h"
#include "core/base/integer.h"

enum { RETRY = 1000, QUICK_RETRY = 10, COMPLAINT_PERIOD = 10000 }; /* milliseconds */

static void set_state(struct master_link *link, enum link_state state) {
    replication_lock(link->replication);
    if (link_is_current(link)) link->replication->link_state = state;
    replication_unlock(link->replication);
}

static bool starts_with(const char *text, const char *prefix) {
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

static bool log_in(struct master_link *link) {
    const struct settings *settings = &link->settings;
    const char *line;
    if (!LINK_SEND(link, "PING") || !link_read_line(link, &line)) return false;
    if (line[0] != '+' && !starts_with(line, "-NOAUTH") && !starts_with(line, "-NOPERM"))
        return link_fail(link, "it answers PING with %s", line);
    if (!settings->password[0]) return true;
    bool is_sent = settings->user[0] ? LINK_SEND(link, "AUTH", settings->user, settings->password)
                                     : LINK_SEND(link, "AUTH", settings->password);
    if (!is_sent || !link_read_line(link, &line)) return false;
    return line[0] == '+' || link_fail(link, "it refuses masterauth: %s", line);
}

/* An old master does not know these, which does no harm. */
static bool introduce(struct master_link *link) {
    const char *address = link->settings.address;
    const char *line;
    char port[INTEGER_TEXT_MAX + 1];
    port[integer_format(port, link->settings.port)] = '\0';
    return LINK_SEND(link, "REPLCONF", "listening-port", port) && link_read_line(link, &line) &&
           (!address[0] ||
            (LINK_SEND(link, "REPLCONF", "ip-address", address) && link_read_line(link, &line))) &&
           LINK_SEND(link, "REPLCONF", "capa", "eof", "capa", "psync2") &&
           link_read_line(link, &line);
}

static bool is_id(const char *text) {
    return strspn(text, "0123456789abcdef") == REPLICATION_ID_LENGTH;
}

static void end_failover(void *context, struct call *call) {
    struct master_link *link = context;
    struct replication *replication = link->replication;
    replication_lock(replication);
    if (atomic_load(&replication->generation) == link->generation &&
        replication->failover.state == FAILOVER_IN_PROGRESS)
        role_end_failover(replication, call, link->failure.length ? link->failure.data : NULL);
    replication_unlock(replication);
    link->fails_over = false;
}

static void resume(struct master_link *link, const char *new_id) {
    struct replication *replication = link->replication;
    replication_lock(replication);
    if (link_is_current(link) && is_id(new_id) && !starts_with(new_id, replication->id))
        history_rename(replication, new_id);
    replication_unlock(replication);
    REPLICATION_LOG(replication, NOTICE,
                    "MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization.");
}

static bool synchronize(struct master_link *link) {
    struct replication *replication = link->replication;
    char id[REPLICATION_ID_LENGTH + 1] = "?";
    char next[INTEGER_TEXT_MAX + 1] = "-1";
    replication_lock(replication);
    bool can_resume = replication->has_history;
    if (can_resume) {
        memcpy(id, replication->id, sizeof id);
        next[integer_format_unsigned(next, replication->settled + 1)] = '\0';
    }
    replication_unlock(replication);
    const char *line;
    bool is_sent = link->fails_over ? LINK_SEND(link, "PSYNC", id, next, "FAILOVER")
                                    : LINK_SEND(link, "PSYNC", id, next);
    if (!is_sent || !link_read_line(link, &line)) return false;
    bool resumes = can_resume && starts_with(line, "+CONTINUE");
    const char *given_id = strchr(line, ' ') ? strchr(line, ' ') + 1 : "";
    uint64_t offset = 0;
    if (!resumes &&
        !(starts_with(line, "+FULLRESYNC ") && is_id(given_id) &&
          given_id[REPLICATION_ID_LENGTH] == ' ' &&
          integer_parse_unsigned(bytes_of(given_id + REPLICATION_ID_LENGTH + 1), &offset) &&
          offset < INT64_MAX / 2))
        return link_fail(link, "it answers PSYNC with %s", line);
    if (link->fails_over) task_run(replication->engine, end_failover, link);
    if (resumes) {
        resume(link, given_id);
        return true;
    }
    memcpy(id, given_id, REPLICATION_ID_LENGTH);
    set_state(link, LINK_SYNC);
    return link_transfer(link, id, offset);
}

static void go_up(void *context, struct call *call) {
    (void)call;
    struct master_link *link = context;
    set_state(link, LINK_CONNECTED);
    replication_lock(link->replication);
    role_update_gate(link->replication);
    replication_unlock(link->replication);
}

/* Returns whether it got as far as the stream. */
static bool follow(struct master_link *link) {
    struct replication *replication = link->replication;
    set_state(link, LINK_CONNECTING);
    bool is_up = link_connect(link);
    if (is_up) set_state(link, LINK_HANDSHAKE);
    is_up = is_up && log_in(link) && introduce(link) && synchronize(link);
    if (is_up) {
        task_run(replication->engine, go_up, link);
        link_apply(link);
    } else if (link->fails_over) {
        task_run(replication->engine, end_failover, link);
    }
    channel_close(&link->channel);
    set_state(link, LINK_CONNECT);
    if (is_up) task_post(replication->engine, &replication->review.task);
    return is_up;
}

static void rest(struct replication *replication, uint64_t generation, int timeout) {
    if (atomic_load(&replication->generation) != generation) return;
    if (poll(&(struct pollfd){replication->link_wake, POLLIN}, 1, timeout) > 0)
        (void)eventfd_read(replication->link_wake, &(eventfd_t){0});
}

void *link_run(void *context) {
    struct replication *replication = context;
    int64_t complained_at = 0;
    for (uint64_t last_generation = 0;;) {
        replication_lock(replication);
        struct master_link link = {
            .replication = replication,
            .generation = atomic_load(&replication->generation),
            .master = replication->master,
            .fails_over = replication->failover.state == FAILOVER_IN_PROGRESS,
            .channel = CHANNEL_CLOSED,
        };
        settings_copy(&link.settings, &replication->settings);
        bool is_stopping = replication->is_stopping;
        /* Only an attempt can end a failover, so it is made whatever stands in the way. */
        bool may_follow = link.master.host[0] && !is_stopping &&
                          (link.fails_over || (link.master.port && !replication->has_disk_trouble));
        replication_unlock(replication);

        int64_t started_at = clock_steady();
        bool was_up = may_follow && follow(&link);
        int64_t now = clock_steady();
        bool is_news =
            was_up || link.generation != last_generation || now - complained_at >= COMPLAINT_PERIOD;
        if (may_follow && is_news && atomic_load(&replication->generation) == link.generation) {
            REPLICATION_LOG(replication, WARNING, "%s master %s:%" PRId64 ": %s",
                            was_up ? "Lost" : "Cannot follow", link.master.host, link.master.port,
                            buffer_bytes(&link.failure).data);
            complained_at = now;
        }
        last_generation = link.generation;
        settings_free(&link.settings);
        buffer_free(&link.input);
        buffer_free(&link.failure);
        if (is_stopping) return NULL;
        int pause = was_up && now - started_at > QUICK_RETRY ? QUICK_RETRY : RETRY;
        rest(replication, link.generation, link.master.host[0] ? pause : -1);
    }
}
