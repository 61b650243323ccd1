/* Version 1 of the Redis Cluster bus format. Any thread. */
#pragma once

#include "cluster/bus/names.h"
#include "cluster/bus/slots.h"
#include "core/base/buffer.h"

enum packet_type {
    PACKET_PING,
    PACKET_PONG,
    PACKET_MEET,
    PACKET_FAIL,
    PACKET_PUBLISH,
    PACKET_VOTE_REQUEST,
    PACKET_VOTE,
    PACKET_UPDATE,
    PACKET_PAUSE_REQUEST,
    PACKET_MODULE,
    PACKET_PUBLISH_SHARD,
    PACKET_TYPE_COUNT /* also stands for a type or version that is not known */
};

/* What a packet says of a node. */
enum {
    FLAG_MASTER = 1 << 0,
    FLAG_REPLICA = 1 << 1,
    FLAG_SUSPECTED = 1 << 2, /* PFAIL */
    FLAG_FAILED = 1 << 3,
    FLAG_MYSELF = 1 << 4,
    FLAG_HANDSHAKE = 1 << 5,
    FLAG_NO_ADDRESS = 1 << 6,
    FLAG_MEET = 1 << 7,
    FLAG_WANTS_REPLICA = 1 << 8,
    FLAG_NO_FAILOVER = 1 << 9,
    FLAGS_FAILING = FLAG_SUSPECTED | FLAG_FAILED,
};

enum extension_type { EXTENSION_HOST, EXTENSION_LABEL, EXTENSION_BAN, EXTENSION_SHARD };

enum {
    PACKET_HEADER_SIZE = 2256,
    PACKET_MAX = 4 << 20,
    PACKET_MESSAGE_MAX = 1 << 30, /* of a packet that carries a message */
};

/* `first` is the port of the kind that the bus itself uses, TLS or plain, and `second` the other.
 */
struct packet_address {
    char text[ADDRESS_SIZE];
    uint16_t first_port, second_port, bus_port;
};

struct packet_header {
    enum packet_type type;
    char sender[ID_SIZE], master[ID_SIZE];
    uint64_t current_epoch, offset;
    uint64_t config_epoch; /* a replica gives its master's, and likewise the slots */
    const uint8_t *slots;
    struct packet_address address; /* the text is "" unless one is announced */
    uint16_t flags;
    bool is_down, is_paused, is_forced;
};

struct rumor {
    char id[ID_SIZE];
    struct packet_address address;
    uint16_t flags;
    uint32_t ping_sent, pong_received; /* Unix seconds */
};

/* It points into the bytes that it was read from. */
struct packet {
    struct packet_header header;
    /* PING, PONG and MEET, the heartbeats */
    size_t rumor_count;
    const char *rumors;
    struct bytes extensions;
    /* FAIL and UPDATE */
    char subject[ID_SIZE];
    uint64_t subject_epoch;
    const uint8_t *subject_slots;
    /* PUBLISH and PUBLISH_SHARD */
    struct bytes channel, message;
};

struct extension {
    unsigned type;
    struct bytes text;
    uint64_t seconds; /* of a ban */
};

/* Reads the packet that `input` starts with, and sets `length`, which is 0 if more must arrive.
 * Returns what is wrong with it, or NULL. */
const char *packet_read(struct bytes input, struct packet *packet, size_t *length);

/* Returns false for an entry that names no valid node. */
bool packet_read_rumor(const struct packet *packet, size_t index, struct rumor *rumor);

/* Takes the first extension off `rest`. Returns false at the end, or at one that is damaged. */
bool packet_next_extension(struct bytes *rest, struct extension *extension);

/* Starts a packet in `output`, in place of what that held. It is whole after each addition. */
void packet_begin(struct buffer *output, const struct packet_header *header);
void packet_add_rumor(struct buffer *output, const struct rumor *rumor);
void packet_add_extension(struct buffer *output, const struct extension *extension);
void packet_add_failure(struct buffer *output, const char *id);
void packet_add_update(struct buffer *output, const char *id, uint64_t epoch, const uint8_t *slots);
void packet_add_message(struct buffer *output, struct bytes channel, struct bytes message);

/* As CLUSTER INFO has it. */
const char *packet_type_name(enum packet_type type);
