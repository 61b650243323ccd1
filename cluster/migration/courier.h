/* Connections to the targets of MIGRATE. One that has done its errand is kept for ten seconds, as
 * resharding sends many. Any thread; these block. */
#pragma once

#include <pthread.h>

#include "core/base/buffer.h"
#include "core/base/link.h"
#include "core/config/config.h"
#include "net/channel.h"

struct couriers {
    pthread_mutex_t lock;
    struct link idle; /* the oldest first */
    size_t idle_count;
    int stop; /* an eventfd that ends every wait, for good */
    struct tls *tls;
};

struct destination {
    char host[CONFIG_MAX_HOST + 1], port[8], source_address[CONFIG_MAX_HOST + 1];
    int timeout; /* milliseconds without progress */
    bool is_secure;
};

enum courier_failure { COURIER_IS_WELL, COURIER_CONNECTING, COURIER_WRITING, COURIER_READING };

struct courier;

void couriers_init(struct couriers *couriers, struct tls *tls);
void couriers_stop(struct couriers *couriers);
void couriers_free(struct couriers *couriers);
size_t couriers_count_idle(struct couriers *couriers);

/* Closes those that have been idle too long. Returns the milliseconds until the next is, or -1. */
int couriers_retire(struct couriers *couriers);

/* Takes an idle courier or connects, and exchanges the greeting as courier_exchange does. Gives
 * NULL on failure. */
enum courier_failure courier_hire(struct couriers *couriers, const struct destination *destination,
                                  struct bytes greeting, size_t count, struct buffer *replies,
                                  struct courier **hired);

/* Sends `count` commands, each of which is answered by one line. Appends the lines that arrive,
 * even if it then fails, each with a NUL in place of its end. */
enum courier_failure courier_exchange(struct courier *courier, struct bytes commands, size_t count,
                                      struct buffer *replies);

/* One that has failed is closed. Accepts NULL. */
void courier_dismiss(struct courier *courier);
