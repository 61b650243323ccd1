/* Published messages that wait in a buffer, on their way to or from the bus. Any thread; the
 * caller guards the buffer and bounds its length. */
#pragma once

#include "core/base/buffer.h"

struct letter {
    struct bytes channel, message; /* they fit in one packet */
    bool is_sharded;
};

/* In the buffer, the channel and the message follow it. */
struct letter_envelope {
    uint32_t channel_length, message_length, is_sharded;
};

static inline void letter_append(struct buffer *letters, struct letter letter) {
    struct letter_envelope envelope = {(uint32_t)letter.channel.length,
                                       (uint32_t)letter.message.length, letter.is_sharded};
    buffer_append(letters, (struct bytes){(const char *)&envelope, sizeof envelope});
    buffer_append(letters, letter.channel);
    buffer_append(letters, letter.message);
}

/* Moves `position` past the letter that is there. The texts stay in the buffer. */
static inline struct letter letter_next(const struct buffer *letters, size_t *position) {
    struct letter_envelope envelope;
    const char *data = letters->data + *position;
    memcpy(&envelope, data, sizeof envelope);
    struct bytes channel = {data + sizeof envelope, envelope.channel_length};
    struct bytes message = {channel.data + channel.length, envelope.message_length};
    *position += sizeof envelope + channel.length + message.length;
    return (struct letter){channel, message, envelope.is_sharded};
}
