/* What a request asks of the server is fetched by a task. All the requests that wait share one, and
 * tasks are spaced out, so no number of requests costs the reactors more than a few each second. */
#include "server/metrics.h"

#include <sys/socket.h>

#include "core/base/clock.h"
#include "server/exposition.h"
#include "server/http.h"
#include "server/log.h"
#include "shards/busy.h"
#include "shards/execute.h"
#include "shards/thread.h"

enum { PATIENCE = 3000, SPACING = 100 }; /* milliseconds */

#define UNAVAILABLE "503 Service Unavailable"

struct endpoint {
    struct task task; /* first, so that it leads back here */
    const char *path;
    struct metrics *metrics;
    uint64_t round; /* tasks posted so far */
    bool is_asking;
    int64_t quiet_until;

    /* The task's until it sets `has_answer`, which is sequentially consistent. */
    atomic_bool has_answer;
    bool is_protected;
    const char *status;
    struct buffer body;
};

enum { READINESS, SCRAPE, ENDPOINTS };

struct metrics {
    struct server *server;
    struct http http;
    struct endpoint endpoints[ENDPOINTS];
    struct exposition exposition; /* it goes with the answer of SCRAPE */
    pthread_t thread;
    bool has_thread;
    atomic_bool is_stopping;
};

static void hand_over(struct endpoint *endpoint, const struct call *call, const char *status) {
    endpoint->status = status;
    endpoint->is_protected = access_is_protected(execution_of(call)->engine);
    atomic_store(&endpoint->has_answer, true);
    http_wake(&endpoint->metrics->http);
}

/* Ready means that a read would be answered. The gate changes only with the hub held. */
static void check_readiness(struct task *task, struct call *call) {
    struct endpoint *endpoint = (struct endpoint *)task;
    struct engine *engine = endpoint->metrics->server->engine;
    const char *error = gate_error(&engine->gate, COMMAND_READONLY, COMMAND_READONLY);
    if (!error) error = busy_error(engine);
    buffer_format(&endpoint->body, "%s\n", error ? error : "ready");
    hand_over(endpoint, call, error ? UNAVAILABLE : "200 OK");
}

static void scrape(struct task *task, struct call *call) {
    struct endpoint *endpoint = (struct endpoint *)task;
    exposition_capture(&endpoint->metrics->exposition, call);
    hand_over(endpoint, call, "200 OK");
}

static bool waits_for(const struct http_exchange *exchange, const struct endpoint *endpoint) {
    return exchange->state == HTTP_WAITING && bytes_equal(exchange->path, bytes_of(endpoint->path));
}

/* A request's mark is the first round that began after it came, so no answer is stale. */
static void give_answer(struct metrics *metrics, struct endpoint *endpoint) {
    if (endpoint == &metrics->endpoints[SCRAPE])
        exposition_write(&metrics->exposition, &endpoint->body);
    for (size_t i = 0; i < HTTP_CONNECTIONS; i++) {
        struct http_exchange *exchange = &metrics->http.exchanges[i];
        if (!waits_for(exchange, endpoint) || exchange->mark != endpoint->round) continue;
        if (endpoint->is_protected && !exchange->is_local)
            http_respond(exchange, "403 Forbidden",
                         BYTES("In protected mode only the loopback interface is served. Set a "
                               "password, or 'protected-mode no'.\n"));
        else
            http_respond(exchange, endpoint->status, buffer_bytes(&endpoint->body));
    }
    buffer_free(&endpoint->body);
    endpoint->is_asking = false;
    endpoint->quiet_until = clock_steady() + SPACING;
}

/* Returns when to come again. */
static int64_t attend_to(struct metrics *metrics, struct endpoint *endpoint) {
    if (atomic_exchange(&endpoint->has_answer, false)) give_answer(metrics, endpoint);
    int64_t now = clock_steady(), next = INT64_MAX;
    for (size_t i = 0; i < HTTP_CONNECTIONS; i++) {
        struct http_exchange *exchange = &metrics->http.exchanges[i];
        if (!waits_for(exchange, endpoint)) continue;
        if (!exchange->mark) exchange->mark = endpoint->round + 1;
        int64_t end = exchange->asked_at + PATIENCE;
        if (now >= end)
            http_respond(exchange, UNAVAILABLE, BYTES("The server has not answered for 3 s.\n"));
        else if (end < next)
            next = end;
    }
    if (next == INT64_MAX || endpoint->is_asking) return next;
    if (now < endpoint->quiet_until) return endpoint->quiet_until;
    endpoint->round++;
    endpoint->is_asking = true;
    task_post(metrics->server->engine, &endpoint->task);
    return next;
}

static void refuse_other_paths(struct metrics *metrics) {
    for (size_t i = 0; i < HTTP_CONNECTIONS; i++) {
        struct http_exchange *exchange = &metrics->http.exchanges[i];
        if (exchange->state == HTTP_WAITING && !exchange->mark)
            http_respond(exchange, "404 Not Found", BYTES("There are /metrics and /ready.\n"));
    }
}

static void *serve_requests(void *context) {
    struct metrics *metrics = context;
    for (int64_t until = INT64_MAX; !atomic_load(&metrics->is_stopping);) {
        http_turn(&metrics->http, until);
        until = INT64_MAX;
        for (size_t i = 0; i < ENDPOINTS; i++) {
            int64_t next = attend_to(metrics, &metrics->endpoints[i]);
            if (next < until) until = next;
        }
        refuse_other_paths(metrics);
    }
    return NULL;
}

static bool listen_as_in(struct metrics *metrics, const struct config *config,
                         struct buffer *error) {
    return socket_open_listeners(&metrics->http.listeners, config, config->metrics_port, log_write,
                                 error) == 0;
}

bool metrics_open(struct server *server, struct buffer *error) {
    if (!server->config.metrics_port) return true;
    struct metrics *metrics = server->metrics = memory_allocate_zeroed(sizeof *metrics);
    metrics->server = server;
    metrics->endpoints[READINESS] =
        (struct endpoint){{check_readiness, .needs_only_hub = true}, "/ready", metrics};
    metrics->endpoints[SCRAPE] = (struct endpoint){{scrape}, "/metrics", metrics};
    buffer_format(error, "'metrics-port': ");
    if (!http_init(&metrics->http))
        buffer_format(error, "there is no eventfd for it: %m");
    else if (listen_as_in(metrics, &server->config, error))
        buffer_free(error);
    return !error->length;
}

void metrics_start(struct metrics *metrics) {
    if (!metrics) return;
    int failure = thread_start(&metrics->thread, "metrics", serve_requests, metrics);
    metrics->has_thread = !failure;
    if (!failure) return;
    log_write(LOG_LEVEL_WARNING, "Closing metrics-port, as there is no thread for it: %s",
              strerrordesc_np(failure));
    metrics_stop(metrics);
}

void metrics_stop(struct metrics *metrics) {
    if (!metrics || atomic_exchange(&metrics->is_stopping, true)) return;
    if (metrics->has_thread) {
        http_wake(&metrics->http);
        pthread_join(metrics->thread, NULL);
    }
    http_close(&metrics->http);
}

void metrics_free(struct metrics *metrics) {
    if (!metrics) return;
    metrics_stop(metrics);
    for (size_t i = 0; i < ENDPOINTS; i++) buffer_free(&metrics->endpoints[i].body);
    exposition_free(&metrics->exposition);
    http_free(&metrics->http);
    memory_free(metrics);
}

bool metrics_rebind(struct metrics *metrics, const struct config *config,
                    const struct config *previous) {
    if (!metrics || !listeners_bind_differs(config, previous)) return true;
    struct buffer cause = {0};
    struct http *http = &metrics->http;
    pthread_mutex_lock(&http->lock);
    /* The thread's poll keeps a socket listening even after it is closed. */
    for (size_t i = 0; i < http->listeners.count; i++)
        shutdown(http->listeners.descriptors[i], SHUT_RDWR);
    socket_close_listeners(&http->listeners);
    bool has_moved = atomic_load(&metrics->is_stopping) || listen_as_in(metrics, config, &cause);
    if (!has_moved) {
        log_write(LOG_LEVEL_WARNING, "Cannot move metrics-port: %s", cause.data);
        cause.length = 0;
        if (!listen_as_in(metrics, previous, &cause))
            log_write(LOG_LEVEL_WARNING, "metrics-port is closed: %s", cause.data);
    }
    buffer_free(&cause);
    pthread_mutex_unlock(&http->lock);
    http_wake(http);
    return has_moved;
}

unsigned metrics_descriptors(const struct config *config) {
    return config->metrics_port ? HTTP_DESCRIPTORS : 0;
}
