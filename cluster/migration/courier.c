#include "cluster/migration/courier.h"

#include <errno.h>
#include <netdb.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "core/base/check.h"
#include "core/base/clock.h"
#include "core/base/memory.h"
#include "net/socket.h"

enum { MOST_IDLE = 64, IDLE_LIFE = 10000, LONGEST_LINE = 4096 };

struct courier {
    struct link link;
    struct couriers *home;
    struct destination destination;
    struct channel channel;
    int64_t idle_since;
    bool has_failed, has_timed_out;
};

void couriers_init(struct couriers *couriers, struct tls *tls) {
    *couriers =
        (struct couriers){PTHREAD_MUTEX_INITIALIZER, .stop = eventfd(0, EFD_CLOEXEC), .tls = tls};
    CHECK(couriers->stop >= 0);
    link_init(&couriers->idle);
}

void couriers_stop(struct couriers *couriers) {
    CHECK(eventfd_write(couriers->stop, 1) == 0);
}

static void close_courier(struct courier *courier) {
    channel_close(&courier->channel);
    free(courier);
}

static struct courier *take_idle(struct link *link) {
    struct courier *courier = LINK_OWNER(link, struct courier, link);
    link_remove(link);
    courier->home->idle_count--;
    return courier;
}

void couriers_free(struct couriers *couriers) {
    FOR_EACH_LINK (link, &couriers->idle) close_courier(take_idle(link));
    close(couriers->stop);
}

size_t couriers_count_idle(struct couriers *couriers) {
    pthread_mutex_lock(&couriers->lock);
    size_t count = couriers->idle_count;
    pthread_mutex_unlock(&couriers->lock);
    return count;
}

int couriers_retire(struct couriers *couriers) {
    int64_t left = -1;
    pthread_mutex_lock(&couriers->lock);
    FOR_EACH_LINK (link, &couriers->idle) {
        left = LINK_OWNER(link, struct courier, link)->idle_since + IDLE_LIFE - clock_steady();
        if (left > 0 && couriers->idle_count <= MOST_IDLE) break;
        close_courier(take_idle(link));
        left = -1;
    }
    pthread_mutex_unlock(&couriers->lock);
    return (int)left;
}

static bool await(struct courier *courier, short events) {
    struct pollfd watched[] = {{courier->channel.descriptor, events},
                               {courier->home->stop, POLLIN}};
    while (poll(watched, COUNT_OF(watched), courier->destination.timeout) < 0 && errno == EINTR) {
    }
    courier->has_timed_out = !watched[0].revents || watched[1].revents;
    return !courier->has_timed_out;
}

static bool connect_courier(struct courier *courier) {
    const struct destination *destination = &courier->destination;
    struct addrinfo *found;
    if (getaddrinfo(destination->host, destination->port,
                    &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found) != 0)
        return false;
    for (const struct addrinfo *address = found; address; address = address->ai_next) {
        if (channel_connect(&courier->channel, address->ai_addr, address->ai_addrlen,
                            destination->source_address) &&
            await(courier, POLLOUT) && !channel_connect_error(&courier->channel))
            break;
        channel_close(&courier->channel);
    }
    freeaddrinfo(found);
    if (courier->channel.descriptor < 0) return false;
    socket_tune(courier->channel.descriptor, 0);
    return !destination->is_secure ||
           channel_secure(&courier->channel, courier->home->tls, TLS_CLIENT);
}

static struct courier *find_idle(struct couriers *couriers, const struct destination *wanted) {
    struct courier *found = NULL;
    pthread_mutex_lock(&couriers->lock);
    FOR_EACH_LINK (link, &couriers->idle) {
        const struct destination *its = &LINK_OWNER(link, struct courier, link)->destination;
        if (strcmp(its->host, wanted->host) != 0 || strcmp(its->port, wanted->port) != 0 ||
            its->is_secure != wanted->is_secure)
            continue;
        found = take_idle(link);
        found->destination = *wanted;
        break;
    }
    pthread_mutex_unlock(&couriers->lock);
    return found;
}

enum courier_failure courier_hire(struct couriers *couriers, const struct destination *destination,
                                  struct bytes greeting, size_t count, struct buffer *replies,
                                  struct courier **hired) {
    for (;;) {
        struct courier *courier = find_idle(couriers, destination);
        bool is_new = !courier;
        if (is_new) {
            courier = memory_reallocate_uncounted(NULL, sizeof *courier);
            *courier = (struct courier){
                .home = couriers, .destination = *destination, .channel = CHANNEL_CLOSED};
            link_init(&courier->link);
        }
        replies->length = 0;
        enum courier_failure failure = is_new && !connect_courier(courier)
                                           ? COURIER_CONNECTING
                                           : courier_exchange(courier, greeting, count, replies);
        *hired = failure ? NULL : courier;
        /* The target may have closed an idle connection. */
        bool is_final = !failure || is_new || courier->has_timed_out;
        if (failure) close_courier(courier);
        if (is_final) return failure;
    }
}

/* Moves whole lines to the replies, and takes them off `count`. Returns false for what no such
 * command is answered with. */
static bool take_lines(struct buffer *input, size_t *count, struct buffer *replies) {
    struct bytes rest = buffer_bytes(input);
    for (const char *end; (end = memmem(rest.data, rest.length, "\r\n", 2)); --*count) {
        struct bytes line = {rest.data, (size_t)(end - rest.data)};
        if (*count == 0 || (*line.data != '+' && *line.data != '-') ||
            memchr(line.data, '\0', line.length))
            return false;
        buffer_append(replies, line);
        *(char *)buffer_push(replies, 1) = '\0';
        rest = (struct bytes){end + 2, rest.length - line.length - 2};
    }
    buffer_drop(input, input->length - rest.length);
    return rest.length < (*count ? LONGEST_LINE : 1);
}

static bool is_transient(ssize_t result) {
    return result < 0 && (errno == EAGAIN || errno == EINTR);
}

/* It reads while it writes, or a target that answers much would stop reading. */
enum courier_failure courier_exchange(struct courier *courier, struct bytes commands, size_t count,
                                      struct buffer *replies) {
    struct buffer input = {0};
    while (count > 0 && !courier->has_failed) {
        ssize_t sent = commands.length ? channel_write(&courier->channel, commands) : 0;
        courier->has_failed = sent < 0 && !is_transient(sent);
        if (sent > 0)
            commands = (struct bytes){commands.data + sent, commands.length - (size_t)sent};
        ssize_t received =
            channel_read(&courier->channel, buffer_reserve(&input, LONGEST_LINE), LONGEST_LINE);
        if (received > 0) {
            input.length += (size_t)received;
            courier->has_failed |= !take_lines(&input, &count, replies);
        } else if (!is_transient(received) ||
                   (sent <= 0 && !courier->has_failed &&
                    !await(courier, channel_events(&courier->channel, commands.length > 0)))) {
            courier->has_failed = true;
        }
    }
    buffer_free(&input);
    courier->has_failed |= commands.length > 0;
    if (!courier->has_failed) return COURIER_IS_WELL;
    return commands.length ? COURIER_WRITING : COURIER_READING;
}

void courier_dismiss(struct courier *courier) {
    if (!courier) return;
    if (courier->has_failed) {
        close_courier(courier);
        return;
    }
    struct couriers *couriers = courier->home;
    courier->idle_since = clock_steady();
    pthread_mutex_lock(&couriers->lock);
    link_append(&couriers->idle, &courier->link);
    couriers->idle_count++;
    pthread_mutex_unlock(&couriers->lock);
}
