#include "shards/access_log.h"

#include <stdlib.h>

#include "shards/client_commands.h"
#include "shards/execute.h"
#include "shards/session.h"

/* A denial counts toward one of the newest few entries if that is alike and recent. */
enum { MERGED_ENTRIES = 10, MERGED_AGE = 60000 /* milliseconds */ };
enum { LONGEST_TEXT = 4096, DEFAULT_COUNT = 10 };

struct log_entry {
    struct link link;
    int64_t id, count, created_at, updated_at;
    enum acl_reason reason;
    enum acl_context context;
    struct buffer user, object, client;
};

static struct log_entry *entry_of(struct link *link) {
    return LINK_OWNER(link, struct log_entry, link);
}

static void trim(struct access_log *log, int64_t kept) {
    FOR_EACH_LINK (link, &log->entries) {
        if (log->count <= kept) return;
        log->count--;
        struct log_entry *entry = entry_of(link);
        link_remove(link);
        buffer_free(&entry->user);
        buffer_free(&entry->object);
        buffer_free(&entry->client);
        free(entry);
    }
}

void access_log_init(struct access_log *log) {
    pthread_mutex_init(&log->lock, NULL);
    link_init(&log->entries);
}

void access_log_free(struct access_log *log) {
    trim(log, 0);
    pthread_mutex_destroy(&log->lock);
}

static struct bytes shortened(struct bytes text) {
    return (struct bytes){text.data, text.length < LONGEST_TEXT ? text.length : LONGEST_TEXT};
}

static struct log_entry *entry_for(struct access_log *log, const struct acl_denial *denial,
                                   int64_t now) {
    struct bytes user = shortened(denial->user), object = shortened(denial->object);
    enum acl_context context = denial->request->context;
    if (context == ACL_WHILE_QUEUEING) context = ACL_AT_EXEC;
    struct link *link = log->entries.previous;
    for (int i = 0; i < MERGED_ENTRIES && link != &log->entries; i++, link = link->previous) {
        struct log_entry *entry = entry_of(link);
        if (entry->reason == denial->reason && entry->context == context &&
            llabs(now - entry->updated_at) <= MERGED_AGE &&
            bytes_equal(buffer_bytes(&entry->user), user) &&
            bytes_equal(buffer_bytes(&entry->object), object))
            return entry;
    }
    struct log_entry *entry = memory_reallocate_uncounted(NULL, sizeof *entry);
    *entry = (struct log_entry){
        .id = log->next_id++, .created_at = now, .reason = denial->reason, .context = context};
    link_init(&entry->link);
    buffer_append(&entry->user, user);
    buffer_append(&entry->object, object);
    log->count++;
    return entry;
}

void access_log_add(struct access_log *log, const struct acl_denial *denial) {
    const struct engine *engine = session_of(denial->request->client)->origin->engine;
    int64_t now = engine->host.clock(engine->host.context);
    struct buffer client = {0};
    client_commands_describe_sender(&client, denial->request, now);

    pthread_mutex_lock(&log->lock);
    log->denials[denial->reason]++;
    struct log_entry *entry = entry_for(log, denial, now);
    entry->count++;
    entry->updated_at = now;
    buffer_free(&entry->client);
    entry->client = client;
    link_append(&log->entries, &entry->link);
    trim(log, engine->config->acllog_max_len);
    pthread_mutex_unlock(&log->lock);
}

static struct reply *field(struct reply *reply, const char *name) {
    reply_bulk_text(reply, name);
    return reply;
}

static void reply_entry(struct reply *reply, const struct log_entry *entry, int64_t now) {
    static const char *const reasons[] = {[ACL_DENIED_COMMAND] = "command",
                                          [ACL_DENIED_KEY] = "key",
                                          [ACL_DENIED_CHANNEL] = "channel",
                                          [ACL_DENIED_LOGIN] = "auth"};
    static const char *const contexts[] = {
        [ACL_AT_TOP] = "toplevel", [ACL_AT_EXEC] = "multi", [ACL_IN_SCRIPT] = "lua"};
    int64_t age = now > entry->updated_at ? now - entry->updated_at : 0;
    reply_map(reply, 10);
    reply_integer(field(reply, "count"), entry->count);
    reply_bulk_text(field(reply, "reason"), reasons[entry->reason]);
    reply_bulk_text(field(reply, "context"), contexts[entry->context]);
    reply_bulk(field(reply, "object"), buffer_bytes(&entry->object));
    reply_bulk(field(reply, "username"), buffer_bytes(&entry->user));
    reply_double(field(reply, "age-seconds"), (double)age / 1000);
    reply_bulk(field(reply, "client-info"), buffer_bytes(&entry->client));
    reply_integer(field(reply, "entry-id"), entry->id);
    reply_integer(field(reply, "timestamp-created"), entry->created_at);
    reply_integer(field(reply, "timestamp-last-updated"), entry->updated_at);
}

void access_log_command(struct call *call) {
    struct access_log *log = &execution_of(call)->engine->access.log;
    int64_t count = DEFAULT_COUNT;
    if (call->argc > 3) {
        call_subcommand_error(call);
        return;
    }
    if (call->argc == 3 && bytes_is(call->argv[2], "reset")) {
        trim(log, 0);
        reply_ok(call->reply);
        return;
    }
    if (call->argc == 3 && !call_integer(call, call->argv[2], &count)) return;
    trim(log, call->config->acllog_max_len);
    count = count < 0 ? 0 : count > log->count ? log->count : count;
    reply_array(call->reply, (size_t)count);
    for (struct link *link = log->entries.previous; count-- > 0; link = link->previous)
        reply_entry(call->reply, entry_of(link), call->now);
}
