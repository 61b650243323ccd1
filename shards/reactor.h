/* The threads: each runs one event loop and one origin. The first also accepts connections, and
 * hands each to the reactor that has the fewest. */
#pragma once

#include "shards/engine.h"

struct reactors;
struct tls;

struct reactors_setup {
    const struct config *config;
    const struct command_table *commands;
    void *server; /* given to handlers */
    uint64_t seed;
    void (*log)(enum log_level level, const char *format, ...) PRINTF_LIKE(2);
    struct stopwatch stopwatch;
    void (*prepare_thread)(void); /* called first on each reactor's thread */
};

/* Main thread. Starts config->shards threads, on the back end that `io-backend` asks for. Returns
 * NULL after logging why, if it cannot. */
struct reactors *reactors_start(const struct reactors_setup *setup);

/* Main thread. Closes every connection and ends the threads. */
void reactors_stop(struct reactors *reactors);
void reactors_free(struct reactors *reactors);

struct engine *reactors_engine(const struct reactors *reactors);
const char *reactors_backend(const struct reactors *reactors);

/* The processor time that one has used. Any thread, while they run. */
int64_t reactors_cpu_microseconds(const struct reactors *reactors, unsigned index);

/* How many turns a reactor has begun. It wraps around. Any thread. */
unsigned reactors_turns(const struct reactors *reactors, unsigned index);

/* Returns one end of a socket pair, or a negative errno. What is written to it runs as the commands
 * of a source (see struct client), whose replies must be read. Any thread. */
int reactors_open_feed(struct reactors *reactors);

/* Start accepting on a listening socket, or stop and close it. They take effect on the first
 * reactor's next turn. `tls` is NULL for a plain port. Any thread. */
void reactors_listen(struct reactors *reactors, int descriptor, struct tls *tls);
void reactors_unlisten(struct reactors *reactors, int descriptor);
