#include "cluster/bus/packet.h"

/* Where the fields lie. Numbers are big-endian. */
enum {
    AT_LENGTH = 4,
    AT_VERSION = 8,
    AT_FIRST_PORT = 10,
    AT_TYPE = 12,
    AT_RUMOR_COUNT = 14,
    AT_CURRENT_EPOCH = 16,
    AT_CONFIG_EPOCH = 24,
    AT_OFFSET = 32,
    AT_SENDER = 40,
    AT_SLOTS = 80,
    AT_MASTER = 2128,
    AT_ADDRESS = 2168,
    AT_EXTENSION_COUNT = 2214,
    AT_SECOND_PORT = 2246,
    AT_BUS_PORT = 2248,
    AT_FLAGS = 2250,
    AT_STATE = 2252,
    AT_MARKS = 2253,

    RUMOR_PING = 40,
    RUMOR_PONG = 44,
    RUMOR_ADDRESS = 48,
    RUMOR_FIRST_PORT = 94,
    RUMOR_BUS_PORT = 96,
    RUMOR_FLAGS = 98,
    RUMOR_SECOND_PORT = 100,
    RUMOR_SIZE = 104,

    EXTENSION_HEAD = 8, /* its length in four bytes, its type in two, and padding */
    MESSAGE_HEAD = 8,   /* two lengths */
    UPDATE_SIZE = 8 + ID_LENGTH + SLOTS_SIZE,
};

enum { MARK_PAUSED = 1, MARK_FORCED = 2, MARK_EXTENDED = 4 };
enum { VERSION = 1 };

static const char signature[4] = {'R', 'C', 'm', 'b'};

static uint64_t get(const char *field, size_t size) {
    uint64_t value = 0;
    memcpy((char *)&value + sizeof value - size, field, size);
    return be64toh(value);
}

static uint16_t get16(const char *field) {
    return (uint16_t)get(field, 2);
}

static void put(char *field, size_t size, uint64_t value) {
    value = htobe64(value);
    memcpy(field, (char *)&value + sizeof value - size, size);
}

/* The field is zeroed, and need not end with a NUL. */
static void put_text(char *field, struct bytes text) {
    memcpy(field, text.data, text.length);
}

static bool get_id(char id[ID_SIZE], const char *field) {
    return name_read_id(id, (struct bytes){field, ID_LENGTH});
}

static bool get_address(char address[ADDRESS_SIZE], const char *field) {
    return name_read_address(address, (struct bytes){field, strnlen(field, ADDRESS_SIZE)});
}

/* Redis keeps epochs in signed numbers in places, and ours must have room to grow. */
static bool is_epoch(uint64_t epoch) {
    return epoch <= INT64_MAX;
}

static const char *read_header(const char *data, struct packet_header *header) {
    if (!get_id(header->sender, data + AT_SENDER)) return "the sender's ID is not valid";
    if (data[AT_MASTER] && !get_id(header->master, data + AT_MASTER))
        return "the master's ID is not valid";
    (void)get_address(header->address.text, data + AT_ADDRESS); /* else the link's own serves */
    header->address.first_port = get16(data + AT_FIRST_PORT);
    header->address.second_port = get16(data + AT_SECOND_PORT);
    header->address.bus_port = get16(data + AT_BUS_PORT);
    header->current_epoch = get(data + AT_CURRENT_EPOCH, 8);
    header->config_epoch = get(data + AT_CONFIG_EPOCH, 8);
    header->offset = get(data + AT_OFFSET, 8);
    if (header->offset > INT64_MAX) header->offset = 0;
    header->slots = (const uint8_t *)data + AT_SLOTS;
    header->flags = get16(data + AT_FLAGS);
    header->is_down = data[AT_STATE] != 0;
    header->is_paused = data[AT_MARKS] & MARK_PAUSED;
    header->is_forced = data[AT_MARKS] & MARK_FORCED;
    bool is_sound = is_epoch(header->current_epoch) && is_epoch(header->config_epoch);
    return is_sound ? NULL : "an epoch is out of range";
}

bool packet_next_extension(struct bytes *rest, struct extension *extension) {
    if (rest->length < EXTENSION_HEAD) return false;
    size_t length = get(rest->data, 4);
    if (length < EXTENSION_HEAD || length % 8 || length > rest->length) return false;
    const char *body = rest->data + EXTENSION_HEAD;
    size_t size = length - EXTENSION_HEAD;
    *extension = (struct extension){.type = get16(rest->data + 4)};
    if (extension->type == EXTENSION_BAN) {
        if (size < ID_LENGTH + 8) return false;
        extension->seconds = get(body + ID_LENGTH, 8);
        size = ID_LENGTH;
    }
    extension->text = (struct bytes){body, strnlen(body, size)};
    *rest = (struct bytes){rest->data + length, rest->length - length};
    return true;
}

static const char *read_heartbeat(const char *data, struct bytes body, struct packet *packet) {
    packet->rumor_count = get16(data + AT_RUMOR_COUNT);
    packet->rumors = body.data;
    size_t size = packet->rumor_count * RUMOR_SIZE;
    if (size > body.length) return "its gossip is cut short";
    struct bytes rest = packet->extensions = (struct bytes){body.data + size, body.length - size};
    size_t count = data[AT_MARKS] & MARK_EXTENDED ? get16(data + AT_EXTENSION_COUNT) : 0;
    for (struct extension extension; count > 0; count--)
        if (!packet_next_extension(&rest, &extension)) return "an extension is damaged";
    return rest.length ? "it is longer than its contents" : NULL;
}

static const char *read_body(const char *data, struct bytes body, struct packet *packet) {
    const char *wrong_length = "its length does not suit its type";
    const char *wrong_subject = "it is about a node that is not valid";
    switch (packet->header.type) {
    case PACKET_PING:
    case PACKET_PONG:
    case PACKET_MEET:
        return read_heartbeat(data, body, packet);
    case PACKET_FAIL:
        if (body.length != ID_LENGTH) return wrong_length;
        return get_id(packet->subject, body.data) ? NULL : wrong_subject;
    case PACKET_UPDATE:
        if (body.length != UPDATE_SIZE) return wrong_length;
        packet->subject_epoch = get(body.data, 8);
        packet->subject_slots = (const uint8_t *)body.data + 8 + ID_LENGTH;
        if (!is_epoch(packet->subject_epoch)) return wrong_subject;
        return get_id(packet->subject, body.data + 8) ? NULL : wrong_subject;
    case PACKET_PUBLISH:
    case PACKET_PUBLISH_SHARD: {
        if (body.length < MESSAGE_HEAD) return wrong_length;
        size_t channel = get(body.data, 4), message = get(body.data + 4, 4);
        if (MESSAGE_HEAD + channel + message != body.length) return wrong_length;
        packet->channel = (struct bytes){body.data + MESSAGE_HEAD, channel};
        packet->message = (struct bytes){body.data + MESSAGE_HEAD + channel, message};
        return NULL;
    }
    case PACKET_MODULE:
        return NULL;
    default:
        return body.length ? wrong_length : NULL;
    }
}

const char *packet_read(struct bytes input, struct packet *packet, size_t *length) {
    *length = 0;
    if (input.length < sizeof signature) return NULL;
    if (memcmp(input.data, signature, sizeof signature) != 0) return "it is not of the cluster bus";
    if (input.length < AT_RUMOR_COUNT) return NULL;
    size_t whole = get(input.data + AT_LENGTH, 4);
    unsigned type = get16(input.data + AT_TYPE);
    bool is_message =
        type == PACKET_PUBLISH || type == PACKET_PUBLISH_SHARD || type == PACKET_MODULE;
    if (whole < PACKET_HEADER_SIZE) return "it is shorter than a header";
    if (whole > (is_message ? PACKET_MESSAGE_MAX : PACKET_MAX)) return "it is too long";
    if (input.length < whole) return NULL;
    *length = whole;
    *packet = (struct packet){.header.type = PACKET_TYPE_COUNT};
    if (get16(input.data + AT_VERSION) != VERSION || type >= PACKET_TYPE_COUNT) return NULL;
    packet->header.type = type;
    const char *fault = read_header(input.data, &packet->header);
    struct bytes body = {input.data + PACKET_HEADER_SIZE, whole - PACKET_HEADER_SIZE};
    return fault ? fault : read_body(input.data, body, packet);
}

bool packet_read_rumor(const struct packet *packet, size_t index, struct rumor *rumor) {
    const char *data = packet->rumors + index * RUMOR_SIZE;
    rumor->ping_sent = (uint32_t)get(data + RUMOR_PING, 4);
    rumor->pong_received = (uint32_t)get(data + RUMOR_PONG, 4);
    rumor->address.first_port = get16(data + RUMOR_FIRST_PORT);
    rumor->address.second_port = get16(data + RUMOR_SECOND_PORT);
    rumor->address.bus_port = get16(data + RUMOR_BUS_PORT);
    rumor->flags = get16(data + RUMOR_FLAGS);
    (void)get_address(rumor->address.text, data + RUMOR_ADDRESS);
    if (!rumor->address.text[0]) rumor->flags |= FLAG_NO_ADDRESS;
    return get_id(rumor->id, data);
}

/* Returns zeroed room at the packet's end. */
static char *extend(struct buffer *output, size_t size) {
    char *room = memset(buffer_push(output, size), 0, size);
    put(output->data + AT_LENGTH, 4, output->length);
    return room;
}

static void count_one(char *field) {
    put(field, 2, get16(field) + 1U);
}

void packet_begin(struct buffer *output, const struct packet_header *header) {
    output->length = 0;
    char *data = extend(output, PACKET_HEADER_SIZE);
    memcpy(data, signature, sizeof signature);
    put(data + AT_VERSION, 2, VERSION);
    put(data + AT_TYPE, 2, header->type);
    put(data + AT_CURRENT_EPOCH, 8, header->current_epoch);
    put(data + AT_CONFIG_EPOCH, 8, header->config_epoch);
    put(data + AT_OFFSET, 8, header->offset);
    put_text(data + AT_SENDER, bytes_of(header->sender));
    memcpy(data + AT_SLOTS, header->slots, SLOTS_SIZE);
    put_text(data + AT_MASTER, bytes_of(header->master));
    put_text(data + AT_ADDRESS, bytes_of(header->address.text));
    put(data + AT_FIRST_PORT, 2, header->address.first_port);
    put(data + AT_SECOND_PORT, 2, header->address.second_port);
    put(data + AT_BUS_PORT, 2, header->address.bus_port);
    put(data + AT_FLAGS, 2, header->flags);
    put(data + AT_STATE, 1, header->is_down);
    /* Later servers send extensions only to a node that sets this mark, even with none of its own.
     */
    unsigned marks = header->type <= PACKET_MEET ? MARK_EXTENDED : 0;
    put(data + AT_MARKS, 1,
        marks | (header->is_paused ? MARK_PAUSED : 0) | (header->is_forced ? MARK_FORCED : 0));
}

void packet_add_rumor(struct buffer *output, const struct rumor *rumor) {
    char *data = extend(output, RUMOR_SIZE);
    memcpy(data, rumor->id, ID_LENGTH);
    put(data + RUMOR_PING, 4, rumor->ping_sent);
    put(data + RUMOR_PONG, 4, rumor->pong_received);
    put_text(data + RUMOR_ADDRESS, bytes_of(rumor->address.text));
    put(data + RUMOR_FIRST_PORT, 2, rumor->address.first_port);
    put(data + RUMOR_SECOND_PORT, 2, rumor->address.second_port);
    put(data + RUMOR_BUS_PORT, 2, rumor->address.bus_port);
    put(data + RUMOR_FLAGS, 2, rumor->flags);
    count_one(output->data + AT_RUMOR_COUNT);
}

void packet_add_extension(struct buffer *output, const struct extension *extension) {
    size_t size = extension->type == EXTENSION_BAN     ? ID_LENGTH + 8
                  : extension->type == EXTENSION_SHARD ? ID_LENGTH
                                                       : (extension->text.length + 8) / 8 * 8;
    char *data = extend(output, EXTENSION_HEAD + size);
    put(data, 4, EXTENSION_HEAD + size);
    put(data + 4, 2, extension->type);
    put_text(data + EXTENSION_HEAD, extension->text);
    if (extension->type == EXTENSION_BAN)
        put(data + EXTENSION_HEAD + ID_LENGTH, 8, extension->seconds);
    count_one(output->data + AT_EXTENSION_COUNT);
}

void packet_add_failure(struct buffer *output, const char *id) {
    memcpy(extend(output, ID_LENGTH), id, ID_LENGTH);
}

void packet_add_update(struct buffer *output, const char *id, uint64_t epoch,
                       const uint8_t *slots) {
    char *data = extend(output, UPDATE_SIZE);
    put(data, 8, epoch);
    memcpy(data + 8, id, ID_LENGTH);
    memcpy(data + 8 + ID_LENGTH, slots, SLOTS_SIZE);
}

void packet_add_message(struct buffer *output, struct bytes channel, struct bytes message) {
    char *data = extend(output, MESSAGE_HEAD);
    put(data, 4, channel.length);
    put(data + 4, 4, message.length);
    buffer_append(output, channel);
    buffer_append(output, message);
    put(output->data + AT_LENGTH, 4, output->length);
}

const char *packet_type_name(enum packet_type type) {
    static const char *const names[PACKET_TYPE_COUNT] = {
        "ping",     "pong",   "meet",    "fail",   "publish",     "auth-req",
        "auth-ack", "update", "mfstart", "module", "publishshard"};
    return names[type];
}
