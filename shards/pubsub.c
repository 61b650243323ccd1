#include "shards/pubsub.h"

#include "core/base/glob.h"
#include "core/base/integer.h"
#include "shards/families.h"

/* The letters K and E of `notify-keyspace-events`. */
enum { NOTIFY_BY_KEY = 1 << 11, NOTIFY_BY_EVENT = 1 << 12 };

struct publication {
    const char *kind;
    const struct topic *pattern; /* or NULL */
    struct bytes channel, payload;
};

static void write_publication(struct reply *reply, const void *subject) {
    const struct publication *publication = subject;
    reply_push(reply, publication->pattern ? 4 : 3);
    reply_bulk_text(reply, publication->kind);
    if (publication->pattern) reply_bulk(reply, topic_name(publication->pattern));
    reply_bulk(reply, publication->channel);
    reply_bulk(reply, publication->payload);
}

/* Returns how many get it. `topic` may be NULL. */
static size_t fan_out(struct hub *hub, const struct topic *topic,
                      const struct publication *publication) {
    if (!topic) return 0;
    struct announcement announcement = {write_publication, publication};
    FOR_EACH_LINK (link, &topic->subscriptions.list)
        hub_announce(hub, &announcement, topic_subscriber(link));
    hub_end_announcement(&announcement);
    return topic->subscriptions.count;
}

static size_t publish(struct hub *hub, struct bytes channel, struct bytes payload) {
    size_t count = fan_out(hub, topics_find(&hub->topics[TOPIC_CHANNEL], channel),
                           &(struct publication){"message", NULL, channel, payload});
    FOR_EACH_LINK (link, &hub->topics[TOPIC_PATTERN].all) {
        const struct topic *pattern = LINK_OWNER(link, struct topic, link);
        if (glob_match(topic_name(pattern), channel, false))
            count +=
                fan_out(hub, pattern, &(struct publication){"pmessage", pattern, channel, payload});
    }
    return count;
}

static void notify_on(struct hub *hub, struct bytes family, unsigned database, struct bytes subject,
                      struct bytes payload) {
    struct buffer *channel = &hub->channel;
    char digits[INTEGER_TEXT_MAX];
    channel->length = 0;
    buffer_append(channel, family);
    buffer_append(channel, (struct bytes){digits, integer_format(digits, database)});
    buffer_append(channel, BYTES("__:"));
    buffer_append(channel, subject);
    publish(hub, buffer_bytes(channel), payload);
}

void pubsub_notify(struct hub *hub, const struct event *event) {
    if (!event->name) return;
    unsigned wanted = hub->engine->config->notify_keyspace_events;
    struct bytes key = event_data(event), name = bytes_of(event->name);
    if (wanted & NOTIFY_BY_KEY) notify_on(hub, BYTES("__keyspace@"), event->database, key, name);
    if (wanted & NOTIFY_BY_EVENT) notify_on(hub, BYTES("__keyevent@"), event->database, name, key);
}

size_t pubsub_deliver(struct hub *hub, struct bytes channel, struct bytes payload,
                      bool is_sharded) {
    if (!is_sharded) return publish(hub, channel, payload);
    return fan_out(hub, topics_find(&hub->topics[TOPIC_SHARD_CHANNEL], channel),
                   &(struct publication){"smessage", NULL, channel, payload});
}

/* A replica's subscribers hear it too, but it is not logged. */
static void give_to_replicas(struct call *call) {
    uint8_t muted = call->muted_effects;
    call->muted_effects |= EFFECT_NOT_LOGGED;
    call_effect_as_sent(call, call->argv, call->argc);
    call->muted_effects = muted;
}

/* And SPUBLISH. */
static void publish_command(struct call *call) {
    struct hub *hub = hub_of(call);
    struct relay *relay = hub->engine->relay;
    bool is_sharded = command_has_shard_channels(call->command);
    if (!relay)
        give_to_replicas(call);
    else if (!call->is_from_source)
        relay->publish(relay, call->argv[1], call->argv[2], is_sharded);
    reply_integer(call->reply,
                  (int64_t)pubsub_deliver(hub, call->argv[1], call->argv[2], is_sharded));
}

struct dismissal {
    struct bytes channel;
    size_t left;
};

static void write_dismissal(struct reply *reply, const void *subject) {
    const struct dismissal *dismissal = subject;
    reply_push(reply, 3);
    reply_bulk_text(reply, "sunsubscribe");
    reply_bulk(reply, dismissal->channel);
    reply_integer(reply, (int64_t)dismissal->left);
}

static void dismiss(struct hub *hub, struct session *session, struct bytes channel) {
    struct subscriptions *own = &session->recipient->subscriptions[TOPIC_SHARD_CHANNEL];
    struct announcement announcement = {write_dismissal,
                                        &(struct dismissal){channel, own->count - 1}};
    hub_announce(hub, &announcement, session);
    hub_end_announcement(&announcement);
    topics_unsubscribe(&hub->topics[TOPIC_SHARD_CHANNEL], channel, session, own);
    /* Only a job of its own can let a RESP2 client send ordinary commands again. */
    if (own->count || session->follow_up || session->waiter || session_awaits_unpause(session))
        return;
    session_follow_up(session, FOLLOW_UP_REVIEW);
    origin_notify(session->origin);
}

void pubsub_end_shard_channels(struct hub *hub,
                               bool (*has_left)(const void *context, struct bytes channel),
                               const void *context) {
    FOR_EACH_LINK (link, &hub->topics[TOPIC_SHARD_CHANNEL].all) {
        const struct topic *topic = LINK_OWNER(link, struct topic, link);
        if (!has_left(context, topic_name(topic))) continue;
        /* The topic goes with its last subscriber. */
        for (size_t left = topic->subscriptions.count; left > 0; left--)
            dismiss(hub, topic_subscriber(topic->subscriptions.list.next), topic_name(topic));
    }
}

/* For SUBSCRIBE, PSUBSCRIBE, SSUBSCRIBE and their opposites. */
static enum topic_kind kind_of(const struct command *command) {
    if (command->name[0] == 'p') return TOPIC_PATTERN;
    return command_has_shard_channels(command) ? TOPIC_SHARD_CHANNEL : TOPIC_CHANNEL;
}

/* A confirmation ends with a count, which is that of after the change. `name` may be NULL. */
static void begin_confirmation(struct call *call, const struct bytes *name) {
    reply_push(call->reply, 3);
    reply_bulk_text(call->reply, call->command->name);
    if (name)
        reply_bulk(call->reply, *name);
    else
        reply_null(call->reply);
}

static void end_confirmation(struct call *call, const struct recipient *recipient) {
    const struct subscriptions *own = recipient->subscriptions;
    size_t count = kind_of(call->command) == TOPIC_SHARD_CHANNEL
                       ? own[TOPIC_SHARD_CHANNEL].count
                       : own[TOPIC_CHANNEL].count + own[TOPIC_PATTERN].count;
    reply_integer(call->reply, (int64_t)count);
}

static void subscribe_command(struct call *call) {
    enum topic_kind kind = kind_of(call->command);
    struct session *session = session_of(call->client);
    struct recipient *recipient = hub_recipient(session);
    for (size_t i = 1; i < call->argc; i++) {
        begin_confirmation(call, &call->argv[i]);
        topics_subscribe(&hub_of(call)->topics[kind], call->argv[i], session,
                         &recipient->subscriptions[kind]);
        end_confirmation(call, recipient);
    }
    hub_note_interests(session);
}

static void unsubscribe(struct call *call, struct recipient *recipient, struct bytes name) {
    enum topic_kind kind = kind_of(call->command);
    begin_confirmation(call, &name);
    topics_unsubscribe(&hub_of(call)->topics[kind], name, recipient->session,
                       &recipient->subscriptions[kind]);
    end_confirmation(call, recipient);
}

static void unsubscribe_command(struct call *call) {
    struct session *session = session_of(call->client);
    struct recipient *recipient = hub_recipient(session);
    const struct subscriptions *own = &recipient->subscriptions[kind_of(call->command)];
    if (call->argc > 1) {
        for (size_t i = 1; i < call->argc; i++) unsubscribe(call, recipient, call->argv[i]);
    } else if (own->count > 0) {
        FOR_EACH_LINK (link, &own->list) unsubscribe(call, recipient, topic_subscribed(link));
    } else {
        begin_confirmation(call, NULL);
        end_confirmation(call, recipient);
    }
    hub_note_interests(session);
}

static void list_channels(struct call *call, enum topic_kind kind) {
    if (call->argc > 3) {
        call_subcommand_error(call);
        return;
    }
    size_t mark = reply_mark(call->reply), count = 0;
    FOR_EACH_LINK (link, &hub_of(call)->topics[kind].all) {
        struct bytes name = topic_name(LINK_OWNER(link, struct topic, link));
        if (call->argc == 3 && !glob_match(call->argv[2], name, false)) continue;
        reply_bulk(call->reply, name);
        count++;
    }
    reply_insert(call->reply, mark, reply_array, count);
}

static void count_subscribers(struct call *call, enum topic_kind kind) {
    reply_array(call->reply, 2 * (call->argc - 2));
    for (size_t i = 2; i < call->argc; i++) {
        const struct topic *topic = topics_find(&hub_of(call)->topics[kind], call->argv[i]);
        reply_bulk(call->reply, call->argv[i]);
        reply_integer(call->reply, topic ? (int64_t)topic->subscriptions.count : 0);
    }
}

static void channels_command(struct call *call) {
    list_channels(call, TOPIC_CHANNEL);
}

static void shardchannels_command(struct call *call) {
    list_channels(call, TOPIC_SHARD_CHANNEL);
}

static void numsub_command(struct call *call) {
    count_subscribers(call, TOPIC_CHANNEL);
}

static void shardnumsub_command(struct call *call) {
    count_subscribers(call, TOPIC_SHARD_CHANNEL);
}

static void numpat_command(struct call *call) {
    reply_integer(call->reply, (int64_t)hub_of(call)->topics[TOPIC_PATTERN].names.count);
}

enum {
    ANY_TIME = COMMAND_PUBSUB | COMMAND_LOADING | COMMAND_STALE,
    OWN_STATE = ANY_TIME | COMMAND_NOSCRIPT,
};

#define UNSUBSCRIBES \
    .scope = SCOPE_HUB, .traits = TRAIT_CHANGES_CLIENT | TRAIT_FOR_SUBSCRIBERS | TRAIT_ALWAYS_HEARD
#define SUBSCRIBES UNSUBSCRIBES, .interests = INTEREST_MESSAGES

/* clang-format off */
static const struct command rows[] = {
    {"subscribe", subscribe_command, -2, OWN_STATE, {{0}}, "channel [channel ...]",
     "Starts receiving what is published on channels.", "2.0.0", SUBSCRIBES},
    {"psubscribe", subscribe_command, -2, OWN_STATE, {{0}}, "pattern [pattern ...]",
     "Starts receiving from every channel that matches a pattern.", "2.0.0", SUBSCRIBES},
    {"ssubscribe", subscribe_command, -2, OWN_STATE, {KEYS_FROM(1, -1, 1, KEY_IS_CHANNEL)},
     "shardchannel [shardchannel ...]",
     "Starts receiving what is published on shard channels.", "7.0.0", SUBSCRIBES},
    {"unsubscribe", unsubscribe_command, -1, OWN_STATE, {{0}}, "[channel [channel ...]]",
     "Leaves these channels, or all.", "2.0.0", UNSUBSCRIBES},
    {"punsubscribe", unsubscribe_command, -1, OWN_STATE, {{0}}, "[pattern [pattern ...]]",
     "Leaves these patterns, or all.", "2.0.0", UNSUBSCRIBES},
    {"sunsubscribe", unsubscribe_command, -1, OWN_STATE, {KEYS_FROM(1, -1, 1, KEY_IS_CHANNEL)},
     "[shardchannel [shardchannel ...]]",
     "Leaves these shard channels, or all.", "7.0.0", UNSUBSCRIBES},
    {"publish", publish_command, 3, ANY_TIME | COMMAND_FAST, {{0}}, "channel message",
     "Sends a message to a channel's subscribers, and counts them.", "2.0.0",
     .scope = SCOPE_HUB, .traits = TRAIT_MAY_REPLICATE},
    {"spublish", publish_command, 3, ANY_TIME | COMMAND_FAST, {KEY_AT(1, KEY_IS_CHANNEL)},
     "shardchannel message",
     "Sends a message to a shard channel's subscribers, and counts them.", "7.0.0",
     .scope = SCOPE_HUB, .traits = TRAIT_MAY_REPLICATE},
    {"pubsub", NULL, -2, 0, {{0}}, "", "Inspects subscriptions.", "2.8.0"},
    {"pubsub|help", NULL, 2, COMMAND_LOADING | COMMAND_STALE, {{0}}, "",
     "Lists these subcommands.", "6.2.0"},
    {"pubsub|channels", channels_command, -2, ANY_TIME, {{0}}, "[pattern]",
     "Lists the channels that have subscribers.", "2.8.0", .scope = SCOPE_HUB},
    {"pubsub|shardchannels", shardchannels_command, -2, ANY_TIME, {{0}}, "[pattern]",
     "Lists the shard channels that have subscribers.", "7.0.0", .scope = SCOPE_HUB},
    {"pubsub|numsub", numsub_command, -2, ANY_TIME, {{0}}, "[channel [channel ...]]",
     "Counts the subscribers of each channel.", "2.8.0", .scope = SCOPE_HUB},
    {"pubsub|shardnumsub", shardnumsub_command, -2, ANY_TIME, {{0}},
     "[shardchannel [shardchannel ...]]",
     "Counts the subscribers of each shard channel.", "7.0.0", .scope = SCOPE_HUB},
    {"pubsub|numpat", numpat_command, 2, ANY_TIME, {{0}}, "",
     "Counts the patterns that have subscribers.", "2.8.0", .scope = SCOPE_HUB},
};
/* clang-format on */

COMMAND_FAMILY(pubsub_commands, "pubsub", 0, rows);
