#include "cluster/bus/resolver.h"

#include <netdb.h>
#include <pthread.h>
#include <stdlib.h>

#include "core/base/buffer.h"
#include "core/base/memory.h"
#include "shards/thread.h"

struct resolver {
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t has_work;
    struct buffer questions, answers; /* of struct resolution; at most one for each node */
    struct random random;
    bool is_busy, is_ended;
    bool is_abandoned; /* its thread must free it */
};

static bool take_first(struct buffer *queue, struct resolution *first) {
    if (!queue->length) return false;
    memcpy(first, queue->data, sizeof *first);
    buffer_drop(queue, sizeof *first);
    return true;
}

static void look_up(struct resolution *resolution, struct random *random) {
    struct addrinfo *found;
    if (getaddrinfo(resolution->name, NULL, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found))
        return;
    uint64_t seen = 0;
    for (const struct addrinfo *each = found; each; each = each->ai_next) {
        char ip[ADDRESS_SIZE];
        if (getnameinfo(each->ai_addr, each->ai_addrlen, ip, sizeof ip, NULL, 0, NI_NUMERICHOST))
            continue;
        if (random_below(random, ++seen) == 0) name_read_address(resolution->ip, bytes_of(ip));
    }
    freeaddrinfo(found);
}

static void release(struct resolver *resolver) {
    buffer_free(&resolver->questions);
    buffer_free(&resolver->answers);
    pthread_cond_destroy(&resolver->has_work);
    pthread_mutex_destroy(&resolver->lock);
    free(resolver);
}

static void *run(void *context) {
    struct resolver *resolver = context;
    pthread_mutex_lock(&resolver->lock);
    while (!resolver->is_ended) {
        struct resolution resolution;
        if (!take_first(&resolver->questions, &resolution)) {
            pthread_cond_wait(&resolver->has_work, &resolver->lock);
            continue;
        }
        resolver->is_busy = true;
        pthread_mutex_unlock(&resolver->lock);
        look_up(&resolution, &resolver->random);
        pthread_mutex_lock(&resolver->lock);
        resolver->is_busy = false;
        memcpy(buffer_push(&resolver->answers, sizeof resolution), &resolution, sizeof resolution);
    }
    bool is_abandoned = resolver->is_abandoned;
    pthread_mutex_unlock(&resolver->lock);
    if (is_abandoned) release(resolver);
    return NULL;
}

struct resolver *resolver_start(uint64_t seed) {
    struct resolver *resolver = memory_reallocate_uncounted(NULL, sizeof *resolver);
    *resolver = (struct resolver){.random = {seed}};
    pthread_mutex_init(&resolver->lock, NULL);
    pthread_cond_init(&resolver->has_work, NULL);
    CHECK(thread_start(&resolver->thread, "bus-names", run, resolver) == 0);
    return resolver;
}

void resolver_end(struct resolver *resolver) {
    pthread_mutex_lock(&resolver->lock);
    pthread_t thread = resolver->thread;
    bool is_abandoned = resolver->is_abandoned = resolver->is_busy;
    resolver->is_ended = true;
    pthread_cond_signal(&resolver->has_work);
    pthread_mutex_unlock(&resolver->lock);
    if (is_abandoned) {
        pthread_detach(thread);
        return;
    }
    pthread_join(thread, NULL);
    release(resolver);
}

void resolver_ask(struct resolver *resolver, const char *id, const char *name) {
    struct resolution question = {0};
    name_set(question.id, id);
    name_set(question.name, name);
    pthread_mutex_lock(&resolver->lock);
    memcpy(buffer_push(&resolver->questions, sizeof question), &question, sizeof question);
    pthread_cond_signal(&resolver->has_work);
    pthread_mutex_unlock(&resolver->lock);
}

bool resolver_take(struct resolver *resolver, struct resolution *answer) {
    pthread_mutex_lock(&resolver->lock);
    bool has_answer = take_first(&resolver->answers, answer);
    pthread_mutex_unlock(&resolver->lock);
    return has_answer;
}
