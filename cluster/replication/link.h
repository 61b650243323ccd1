/* One connection to the master, from the handshake to its end. All of it runs on the link's thread,
 * which blocks. A function that returns false has written why to `failure`. */
#pragma once

#include "cluster/replication/state.h"

struct master_link {
    struct replication *replication;
    uint64_t generation;
    struct master_address master;
    struct settings settings; /* its own copy */
    bool fails_over;
    struct channel channel;
    struct buffer input;
    size_t consumed; /* of the input */
    int64_t heard_at;
    struct buffer failure;
};

/* wire.c */

/* Returns false, for the caller to pass on. The first cause is kept. */
bool link_fail(struct master_link *link, const char *format, ...) PRINTF_LIKE(2);

/* Whether the server still wants this link. */
bool link_is_current(struct master_link *link);

bool link_connect(struct master_link *link);
bool link_write(struct master_link *link, struct bytes data);
bool link_send(struct master_link *link, const char *const *words, size_t count);

#define LINK_SEND(link, ...)                            \
    link_send(link, (const char *const[]){__VA_ARGS__}, \
              COUNT_OF(((const char *const[]){__VA_ARGS__})))

/* Adds to the input what arrives within `patience` milliseconds, perhaps nothing. It fails after
 * `repl-timeout` of silence. */
bool link_receive(struct master_link *link, int patience);

static inline struct bytes link_unread(const struct master_link *link) {
    return (struct bytes){buffer_bytes(&link->input).data + link->consumed,
                          link->input.length - link->consumed};
}

/* The next line that is not empty, with a NUL in place of its end. It lasts until more is received.
 */
bool link_read_line(struct master_link *link, const char **line);

/* transfer.c: receives and loads a snapshot, and makes it the start of this history. */
bool link_transfer(struct master_link *link, const char *id, uint64_t offset);

/* apply.c: applies the stream until the link fails. */
void link_apply(struct master_link *link);

/* replication.c */
void settings_copy(struct settings *copy, const struct settings *settings);
void settings_free(struct settings *settings);
