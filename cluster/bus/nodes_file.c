#include "cluster/bus/nodes_file.h"

#include <inttypes.h>

#include "cluster/bus/members.h"
#include "core/base/integer.h"

static const struct {
    const char *word;
    uint16_t flag;
} flag_words[] = {
    {"myself", FLAG_MYSELF},
    {"master", FLAG_MASTER},
    {"slave", FLAG_REPLICA},
    {"fail?", FLAG_SUSPECTED},
    {"fail", FLAG_FAILED},
    {"handshake", FLAG_HANDSHAKE},
    {"noaddr", FLAG_NO_ADDRESS},
    {"nofailover", FLAG_NO_FAILOVER},
    {"noflags", 0},
};

static void write_flags(const struct member *member, struct buffer *text) {
    size_t start = text->length;
    for (size_t i = 0; i < COUNT_OF(flag_words); i++) {
        if (!(member->flags & flag_words[i].flag)) continue;
        buffer_append(text, text->length == start ? BYTES(" ") : BYTES(","));
        buffer_append(text, bytes_of(flag_words[i].word));
    }
    if (text->length == start) buffer_append(text, BYTES(" noflags"));
}

static void write_slots(const struct machine *machine, const struct member *member,
                        struct buffer *text) {
    unsigned first, end = 0;
    while (member->slot_count && slots_next_run(member->slots, &first, &end)) {
        buffer_format(text, " %u", first);
        if (end - first > 1) buffer_format(text, "-%u", end - 1);
    }
    if (member != machine->myself) return;
    FOR_EACH_SLOT (slot, machine->marked) {
        if (machine->migrating_to[slot])
            buffer_format(text, " [%u->-%s]", slot, machine->migrating_to[slot]->id);
        else if (machine->importing_from[slot])
            buffer_format(text, " [%u-<-%s]", slot, machine->importing_from[slot]->id);
    }
}

/* All that follows the address. */
static void write_state(const struct machine *machine, const struct member *member, uint64_t epoch,
                        struct buffer *text) {
    write_flags(member, text);
    bool is_connected = member == machine->myself || member_is_linked(member);
    buffer_format(text, " %s %" PRId64 " %" PRId64 " %" PRIu64 " %s",
                  member->master ? member->master->id : "-",
                  machine_unix_time(machine, member->ping_sent),
                  machine_unix_time(machine, member->pong_received), epoch,
                  is_connected ? "connected" : "disconnected");
    write_slots(machine, member, text);
}

uint64_t nodes_file_shown_epoch(const struct machine *machine, struct member *member) {
    const struct member *leader = member_leader(member);
    return leader == machine->myself ? machine->durable.config_epoch : leader->config_epoch;
}

void nodes_file_describe(const struct machine *machine, struct member *member, bool is_secure,
                         struct buffer *text) {
    buffer_format(text, "%s %s:%u@%u%s%s", member->id, member->address.text,
                  member_port(member, is_secure), member->address.bus_port,
                  member->hostname[0] ? "," : "", member->hostname);
    write_state(machine, member, nodes_file_shown_epoch(machine, member), text);
}

/* The port in the address is of the bus's kind, which is how Redis 7.0 reads it. */
void nodes_file_write(const struct machine *machine, struct buffer *text) {
    bool is_secure = machine->settings.is_bus_secure;
    FOR_EACH_MEMBER (member, machine) {
        if (member->flags & FLAG_HANDSHAKE) continue;
        const struct member_address *address = &member->address;
        buffer_format(text, "%s %s:%u@%u,%s,%s-port=%u%s%s,shard-id=%s", member->id, address->text,
                      is_secure ? address->tls_port : address->port, address->bus_port,
                      member->hostname, is_secure ? "tcp" : "tls",
                      is_secure ? address->port : address->tls_port,
                      member->label[0] ? ",nodename=" : "", member->label, member_shard(member));
        write_state(machine, member, member_leader(member)->config_epoch, text);
        buffer_append(text, BYTES("\n"));
    }
    buffer_format(text, "vars currentEpoch %" PRIu64 " lastVoteEpoch %" PRIu64,
                  machine->current_epoch, machine->last_vote_epoch);
    /* Redis skips a variable that it does not know. */
    if (machine->predecessor[0]) buffer_format(text, " predecessor %s", machine->predecessor);
    buffer_append(text, BYTES("\n"));
}

/* Takes what comes before the first `mark` off `rest`, and the mark too; without one, all of it. */
static struct bytes take_until(struct bytes *rest, char mark) {
    const char *found = memchr(rest->data, mark, rest->length);
    struct bytes taken = {rest->data, found ? (size_t)(found - rest->data) : rest->length};
    size_t used = taken.length + (found != NULL);
    *rest = (struct bytes){rest->data + used, rest->length - used};
    return taken;
}

static bool is_blank(char letter) {
    return letter == ' ' || letter == '\t' || letter == '\r';
}

/* Empty at the end of the line. */
static struct bytes take_word(struct bytes *line) {
    size_t start = 0;
    while (start < line->length && is_blank(line->data[start])) start++;
    size_t end = start;
    while (end < line->length && !is_blank(line->data[end])) end++;
    struct bytes word = {line->data + start, end - start};
    *line = (struct bytes){line->data + end, line->length - end};
    return word;
}

static bool read_number(struct bytes text, uint64_t most, uint64_t *value) {
    return integer_parse_unsigned(text, value) && *value <= most;
}

static bool read_port(struct bytes text, uint16_t *port) {
    uint64_t value;
    if (!read_number(text, UINT16_MAX, &value)) return false;
    *port = (uint16_t)value;
    return true;
}

static bool read_id(char id[ID_SIZE], struct bytes text) {
    char lower[ID_LENGTH];
    if (text.length != ID_LENGTH) return false;
    for (size_t i = 0; i < ID_LENGTH; i++) {
        char letter = text.data[i];
        lower[i] = (char)(letter >= 'A' && letter <= 'Z' ? letter - 'A' + 'a' : letter);
    }
    return name_read_id(id, (struct bytes){lower, ID_LENGTH});
}

/* The functions that return a text return what is wrong, or NULL. */

/* ip:port[@bus-port][,hostname[,name=value]...] */
static const char *read_address(const struct machine *machine, struct member *member,
                                struct bytes fields) {
    struct member_address *address = &member->address;
    struct bytes bus = take_until(&fields, ','), place = take_until(&bus, '@');
    const char *colon = memrchr(place.data, ':', place.length);
    if (!colon) return "the address has no port";
    size_t length = (size_t)(colon - place.data);
    uint16_t port;
    if (!name_read_address(address->text, (struct bytes){place.data, length}) ||
        !read_port((struct bytes){colon + 1, place.length - length - 1}, &port) ||
        (bus.length && !read_port(bus, &address->bus_port)))
        return "the address is not valid";
    if (!bus.length && port <= UINT16_MAX - BUS_PORT_DISTANCE)
        address->bus_port = port + BUS_PORT_DISTANCE;
    if (!name_read_host(member->hostname, take_until(&fields, ',')))
        return "the host name is not valid";
    bool has_plain = false, has_secure = false;
    while (fields.length) {
        struct bytes value = take_until(&fields, ','), name = take_until(&value, '=');
        bool is_valid = true;
        if (bytes_is(name, "tcp-port")) is_valid = has_plain = read_port(value, &address->port);
        if (bytes_is(name, "tls-port"))
            is_valid = has_secure = read_port(value, &address->tls_port);
        if (bytes_is(name, "shard-id")) is_valid = read_id(member->shard, value);
        if (bytes_is(name, "nodename")) name_read_label(member->label, value);
        if (!is_valid) return "a field after the address is not valid";
    }
    if (!has_secure && (has_plain || machine->settings.is_bus_secure))
        address->tls_port = port;
    else if (!has_plain)
        address->port = port;
    return NULL;
}

static const char *read_flags(struct machine *machine, struct member *member, struct bytes words) {
    uint16_t flags = 0;
    if (!words.length) return "the line is cut short";
    while (words.length) {
        struct bytes word = take_until(&words, ',');
        size_t i = 0;
        while (i < COUNT_OF(flag_words) && !bytes_is(word, flag_words[i].word)) i++;
        if (i == COUNT_OF(flag_words)) return "a flag is not known";
        flags |= flag_words[i].flag;
    }
    if (flags & FLAG_MASTER && flags & FLAG_REPLICA) return "the node is both master and slave";
    member->flags = flags & (FLAG_MYSELF | FLAG_REPLICA | FLAG_FAILED | FLAG_NO_FAILOVER);
    if (flags & FLAG_MYSELF) {
        if (machine->myself) return "a second node is marked as myself";
        machine->myself = member;
        member->flags = FLAG_MYSELF | FLAG_MASTER; /* until it turns out to have a master */
        return NULL;
    }
    if (!(flags & FLAG_REPLICA)) member->flags |= FLAG_MASTER;
    if (flags & FLAG_NO_ADDRESS) member->address.text[0] = '\0';
    if (!member->address.text[0]) member->flags |= FLAG_NO_ADDRESS;
    if (flags & FLAG_FAILED) member->failed_at = machine->now;
    return NULL;
}

static const char *read_variables(struct machine *machine, struct bytes line) {
    for (struct bytes name; (name = take_word(&line)).length;) {
        struct bytes value = take_word(&line);
        uint64_t *field = bytes_is(name, "currentepoch")    ? &machine->current_epoch
                          : bytes_is(name, "lastvoteepoch") ? &machine->last_vote_epoch
                                                            : NULL;
        if (!value.length) return "a variable has no value";
        if (field && !read_number(value, INT64_MAX, field)) return "an epoch is not valid";
        if (bytes_is(name, "predecessor") && !read_id(machine->predecessor, value))
            return "the predecessor's ID is not valid";
    }
    return NULL;
}

/* The first pass: the node itself. */
static const char *read_member(struct machine *machine, struct bytes first, struct bytes line) {
    if (bytes_is(first, "vars")) return read_variables(machine, line);
    char id[ID_SIZE];
    if (!read_id(id, first)) return "the node's ID is not 40 letters and digits";
    if (members_find(machine, id)) return "the node is listed twice";
    struct member *member = members_add(machine, id, 0);
    if (!member) return "there are more than 4096 nodes";
    const char *fault = read_address(machine, member, take_word(&line));
    return fault ? fault : read_flags(machine, member, take_word(&line));
}

/* A node that is named but has no line is kept, without an address. */
static struct member *read_reference(struct machine *machine, struct bytes text) {
    char id[ID_SIZE];
    if (!read_id(id, text)) return NULL;
    struct member *member = members_find(machine, id);
    return member ? member : members_add(machine, id, FLAG_MASTER | FLAG_NO_ADDRESS);
}

/* [slot->-id] or [slot-<-id] */
static const char *read_mark(struct machine *machine, const struct member *member,
                             struct bytes word) {
    const char *fault = "a migrating or importing slot is not valid";
    struct bytes rest = {word.data + 1, word.length - 1};
    uint64_t slot;
    if (!read_number(take_until(&rest, '-'), SLOT_COUNT - 1, &slot)) return fault;
    struct bytes arrow = take_until(&rest, '-');
    bool is_leaving = bytes_is(arrow, ">");
    if ((!is_leaving && !bytes_is(arrow, "<")) || rest.length != ID_LENGTH + 1) return fault;
    struct member *other = read_reference(machine, take_until(&rest, ']'));
    if (!other) return fault;
    if (member == machine->myself && !member->master)
        members_mark(machine, (unsigned)slot, is_leaving ? other : NULL, is_leaving ? NULL : other);
    return NULL;
}

static const char *read_slots(struct machine *machine, struct member *member, struct bytes word) {
    bool is_range = memchr(word.data, '-', word.length);
    uint64_t first, last;
    if (!read_number(take_until(&word, '-'), SLOT_COUNT - 1, &first)) return "a slot is not valid";
    last = first;
    if (is_range && (!read_number(word, SLOT_COUNT - 1, &last) || last < first))
        return "a range of slots is not valid";
    for (unsigned slot = (unsigned)first; slot <= last; slot++) {
        if (machine->owner[slot]) return "a slot is listed twice";
        /* Redis lets a replica be given slots, but it never serves or announces them. */
        if (member_is_master(member)) members_assign(machine, slot, member);
    }
    return NULL;
}

/* The second pass: what may name other nodes. */
static const char *read_relations(struct machine *machine, struct bytes first, struct bytes line) {
    if (bytes_is(first, "vars")) return NULL;
    struct member *member = read_reference(machine, first);
    take_word(&line);
    take_word(&line);
    struct bytes master_id = take_word(&line), ping = take_word(&line), pong = take_word(&line);
    struct bytes epoch = take_word(&line), link = take_word(&line);
    if (!bytes_is(link, "connected") && !bytes_is(link, "disconnected"))
        return link.length ? "the link's state is not valid" : "the line is cut short";
    int64_t time;
    if (!integer_parse(ping, &time) || !integer_parse(pong, &time)) return "a time is not valid";
    if (!read_number(epoch, INT64_MAX, &member->config_epoch)) return "the epoch is not valid";
    if (member->config_epoch > machine->current_epoch)
        machine->current_epoch = member->config_epoch;
    if (!bytes_is(master_id, "-")) {
        struct member *master = read_reference(machine, master_id);
        if (!master || master == member) return "the master's ID is not valid";
        member_make_replica(machine, member, master);
        member->config_epoch = 0; /* that was its master's */
    }
    const char *fault = NULL;
    for (struct bytes word; !fault && (word = take_word(&line)).length;)
        fault = word.data[0] == '[' ? read_mark(machine, member, word)
                                    : read_slots(machine, member, word);
    return fault;
}

static bool read_lines(struct machine *machine, struct bytes text,
                       const char *(*read)(struct machine *, struct bytes, struct bytes),
                       size_t *count, struct buffer *error) {
    *count = 0;
    for (size_t number = 1; text.length; number++) {
        struct bytes line = take_until(&text, '\n'), first = take_word(&line);
        if (!first.length) continue;
        ++*count;
        const char *fault = read(machine, first, line);
        if (!fault) continue;
        buffer_format(error, "line %zu: %s", number, fault);
        return false;
    }
    return true;
}

bool nodes_file_read(struct machine *machine, struct bytes text, struct buffer *error) {
    text = bytes_without_order_mark(text);
    size_t count;
    if (!read_lines(machine, text, read_member, &count, error) ||
        !read_lines(machine, text, read_relations, &count, error))
        return false;
    if (count && !machine->myself) {
        buffer_format(error, "no node is marked as myself");
        return false;
    }
    FOR_EACH_MEMBER (member, machine) member->flags &= ~FLAG_WANTS_REPLICA;
    FOR_EACH_MEMBER (member, machine)
        if (member->master) member->master->flags |= FLAG_WANTS_REPLICA;
    return true;
}
