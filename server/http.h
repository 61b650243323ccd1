/* Just enough of an HTTP server for monitoring: one GET or HEAD on each connection. Every peer is
 * bounded in time and memory, and none can hold up another. One thread, except where noted. */
#pragma once

#include <pthread.h>

#include "server/listeners.h"

enum {
    HTTP_CONNECTIONS = 32,
    HTTP_DESCRIPTORS = HTTP_CONNECTIONS + CONFIG_MAX_BIND + 2,
};

enum http_state { HTTP_UNUSED, HTTP_READING, HTTP_WAITING, HTTP_WRITING, HTTP_LINGERING };

/* The caller answers those that are HTTP_WAITING, at once or in a later turn. */
struct http_exchange {
    enum http_state state;
    struct bytes path; /* without its query */
    bool is_local;
    int64_t asked_at; /* by clock_steady */
    uint64_t mark;    /* the caller's own; 0 at first */

    int descriptor;
    bool wants_body;
    int64_t deadline;
    struct buffer data; /* the request, and then the response */
    size_t sent;
};

struct http {
    pthread_mutex_t lock; /* for the listeners, which any thread may change under it */
    struct tcp_listeners listeners;
    int wake_descriptor;
    int64_t resting_until; /* after accepting has failed */
    struct http_exchange exchanges[HTTP_CONNECTIONS];
};

/* On a zeroed struct. Returns false with errno set. */
bool http_init(struct http *http);

/* Closes the listeners and connections. http_wake may still be called until http_free. */
void http_close(struct http *http);
void http_free(struct http *http);

/* Waits for events, at most until `until` by clock_steady, and moves the exchanges on. */
void http_turn(struct http *http, int64_t until);

/* Ends the current wait, or else the next. Any thread. */
void http_wake(struct http *http);

/* `status` is like "200 OK". The body is plain text. */
void http_respond(struct http_exchange *exchange, const char *status, struct bytes body);
