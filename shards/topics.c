#include "shards/topics.h"

#include "core/base/hash.h"
#include "core/base/memory.h"
#include "shards/session.h"

static uint64_t hash_topic(const void *item) {
    return hash_bytes(topic_name(item));
}

static bool topic_matches(const void *item, struct bytes name) {
    return bytes_equal(topic_name(item), name);
}

/* A subscription's key is its two pointers, with which it begins. */
static struct bytes key_of(const struct subscription_ends *ends) {
    return (struct bytes){(const char *)ends, sizeof *ends};
}

static uint64_t hash_subscription(const void *item) {
    return hash_bytes(key_of(item));
}

static bool subscription_matches(const void *item, struct bytes key) {
    return bytes_equal(key_of(item), key);
}

void topics_init(struct topics *topics) {
    static const struct table_class names = {hash_topic}, subscriptions = {hash_subscription};
    table_init(&topics->names, &names);
    table_init(&topics->subscriptions, &subscriptions);
    link_init(&topics->all);
}

struct topic *topics_find(const struct topics *topics, struct bytes name) {
    if (topics->names.count == 0) return NULL;
    return table_find(&topics->names, hash_bytes(name), name, topic_matches);
}

static struct subscription *find_subscription(const struct topics *topics,
                                              const struct subscription_ends *ends) {
    return table_find(&topics->subscriptions, hash_subscription(ends), key_of(ends),
                      subscription_matches);
}

static struct topic *add_topic(struct topics *topics, struct bytes name) {
    struct topic *topic = memory_allocate(sizeof *topic + name.length);
    *topic = (struct topic){.length = name.length};
    memcpy(topic->name, name.data, name.length);
    link_init(&topic->subscriptions.list);
    link_init(&topic->link);
    link_append(&topics->all, &topic->link);
    table_insert(&topics->names, hash_topic(topic), topic);
    return topic;
}

static void enlist(struct subscriptions *subscriptions, struct link *link) {
    link_init(link);
    link_append(&subscriptions->list, link);
    subscriptions->count++;
}

void topics_subscribe(struct topics *topics, struct bytes name, struct session *session,
                      struct subscriptions *own) {
    struct subscription_ends ends = {topics_find(topics, name), session};
    if (!ends.topic)
        ends.topic = add_topic(topics, name);
    else if (find_subscription(topics, &ends))
        return;
    struct subscription *subscription = memory_allocate(sizeof *subscription);
    subscription->ends = ends;
    enlist(&ends.topic->subscriptions, &subscription->of_topic);
    enlist(own, &subscription->of_session);
    session->subscription_memory += memory_size(subscription) + memory_size(ends.topic);
    table_insert(&topics->subscriptions, hash_subscription(subscription), subscription);
}

static void end_subscription(struct topics *topics, struct subscription *subscription,
                             struct subscriptions *own) {
    struct topic *topic = subscription->ends.topic;
    table_remove(&topics->subscriptions, hash_subscription(subscription), subscription);
    link_remove(&subscription->of_topic);
    link_remove(&subscription->of_session);
    subscription->ends.session->subscription_memory -=
        memory_size(subscription) + memory_size(topic);
    memory_free(subscription);
    own->count--;
    if (--topic->subscriptions.count > 0) return;
    table_remove(&topics->names, hash_topic(topic), topic);
    link_remove(&topic->link);
    memory_free(topic);
}

void topics_unsubscribe(struct topics *topics, struct bytes name, struct session *session,
                        struct subscriptions *own) {
    struct subscription_ends ends = {topics_find(topics, name), session};
    struct subscription *subscription = find_subscription(topics, &ends);
    if (subscription) end_subscription(topics, subscription, own);
}

void topics_unsubscribe_all(struct topics *topics, struct subscriptions *own) {
    FOR_EACH_LINK (link, &own->list)
        end_subscription(topics, LINK_OWNER(link, struct subscription, of_session), own);
}
