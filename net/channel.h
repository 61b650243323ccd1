/* A non-blocking TCP connection for a thread that polls by itself, outside any event loop: a link
 * to another node. One thread at a time. */
#pragma once

#include <sys/socket.h>

#include "core/base/bytes.h"

struct channel {
    int descriptor; /* -1 while closed */
};

#define CHANNEL_CLOSED ((struct channel){.descriptor = -1})

/* Begins to connect, from `source_address` unless that is "". The descriptor becomes writable when
 * channel_connect_error has the outcome. Returns false with errno set, and the channel closed. */
bool channel_connect(struct channel *channel, const struct sockaddr *address, socklen_t length,
                     const char *source_address);

/* 0 once connected, else an errno. */
int channel_connect_error(const struct channel *channel);

/* Like recv and send: -1 with errno EAGAIN means to poll for channel_events. */
ssize_t channel_read(struct channel *channel, void *data, size_t size);
ssize_t channel_write(struct channel *channel, struct bytes data);

/* What to poll for. After any event, try both to read and to write. */
short channel_events(const struct channel *channel, bool has_output);

/* Does nothing to a closed channel. */
void channel_close(struct channel *channel);
