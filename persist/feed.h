/* Runs commands from a file or a master as one pipeline, and so on all shards. It blocks, so it is
 * for a thread other than the reactors'. One thread at a time. */
#pragma once

#include "shards/reactor.h"

struct feed;

/* `on_error`, if not NULL, is given each error reply, and the number of its command, counted from
 * 0; one inside a transaction has the number of the EXEC. Returns NULL with errno set. */
struct feed *feed_open(struct reactors *reactors,
                       void (*on_error)(void *context, uint64_t command, struct bytes error),
                       void *context);

/* These return false once the server has closed the feed. */

/* Queues `count` whole commands in RESP, each of which has one reply. It sends when enough is
 * queued. */
bool feed_write(struct feed *feed, struct bytes commands, size_t count);
bool feed_write_words(struct feed *feed, const struct bytes *words, size_t count);

/* Sends what is queued; the second also waits until all of it has run, and the third until the
 * first `count` commands have. */
bool feed_flush(struct feed *feed);
bool feed_finish(struct feed *feed);
bool feed_await(struct feed *feed, uint64_t count);

/* How many commands were queued in all. */
uint64_t feed_written(const struct feed *feed);

/* What is queued, and a transaction without its EXEC, is dropped. */
void feed_close(struct feed *feed);
