/* What reactor.c and acceptor.c share. */
#pragma once

#include <ck_ring.h>
#include <pthread.h>

#include "net/loop.h"
#include "shards/reactor.h"

enum { REACTOR_ARRIVALS = 256 };

/* A reactor that has drained its own clients still looks after its shard until all have. */
enum phase { PHASE_STARTING, PHASE_SERVING, PHASE_DRAINING, PHASE_ENDING };

struct reactor {
    /* Held for all of a turn but loop_wait. Only a command in SCOPE_SERVER ever contends for it. */
    _Alignas(MEMORY_LINE) pthread_mutex_t turn;
    struct reactors *group;
    struct origin *origin;
    struct loop *loop;
    pthread_t thread;
    char error[160];
    atomic_uint turns;  /* relaxed: only its own thread writes it, and it guards nothing */
    atomic_uint wakers; /* see host_wake */

    /* Connections on their way from the acceptor. When it is full the acceptor keeps them. */
    _Alignas(MEMORY_LINE) ck_ring_t arrivals;
    ck_ring_buffer_t arrival_slots[REACTOR_ARRIVALS];
    atomic_uint connection_count; /* relaxed: a gauge */
};

struct reactors {
    struct engine *engine;
    struct reactor *members;
    unsigned count;
    enum loop_backend backend;
    struct stall_detector *detector;
    void (*prepare_thread)(void);

    /* While `is_holding`, a reactor queues at the turnstile instead of taking another turn. */
    atomic_bool is_holding;
    pthread_mutex_t turnstile;

    /* For starting and stopping together. */
    atomic_int phase;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    unsigned reported;
    pthread_barrier_t exit;

    /* The acceptor's. `listener_changes` is under `lock`. */
    atomic_bool has_listener_changes;
    struct buffer listener_changes;
    uint64_t last_client_id;
    int64_t last_complaint;
};

/* The first reactor's thread. */
void acceptor_accepted(void *context, int descriptor, struct tls *tls);
void acceptor_update_listeners(struct reactor *reactor);

/* Opens sessions for the connections that were handed to this reactor. Its own thread. */
void acceptor_take_arrivals(struct reactor *reactor);

/* Logs a failure of TLS. Any reactor's thread. */
void acceptor_failed(void *context, int descriptor, const char *cause);
