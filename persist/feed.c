#include "persist/feed.h"

#include <errno.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "core/base/memory.h"
#include "core/commands/reply.h"

enum { SENDING_SIZE = 64 * 1024, READING_SIZE = 64 * 1024, KEPT_SIZE = 1024 * 1024 };

struct feed {
    int descriptor;
    bool is_broken;
    struct buffer queued;
    uint64_t written, answered; /* commands */

    struct buffer replies; /* between reads, a line that is not whole yet */
    uint64_t bulk_left;    /* bytes to pass over */
    uint64_t values_left;  /* of the arrays that are open */

    void (*on_error)(void *context, uint64_t command, struct bytes error);
    void *context;
};

struct feed *feed_open(struct reactors *reactors,
                       void (*on_error)(void *context, uint64_t command, struct bytes error),
                       void *context) {
    int descriptor = reactors_open_feed(reactors);
    if (descriptor < 0) {
        errno = -descriptor;
        return NULL;
    }
    struct feed *feed = memory_allocate(sizeof *feed);
    *feed = (struct feed){.descriptor = descriptor, .on_error = on_error, .context = context};
    return feed;
}

void feed_close(struct feed *feed) {
    close(feed->descriptor);
    buffer_free(&feed->queued);
    buffer_free(&feed->replies);
    memory_free(feed);
}

static uint64_t number_at(const char *digit) {
    uint64_t number = 0;
    for (; *digit != '\r'; digit++) number = number * 10 + (uint64_t)(*digit - '0');
    return number;
}

/* `end` is the line's LF. A string counts as answered at its header, since its command has run. */
static inline void take_line(struct feed *feed, const char *line, const char *end) {
    if (feed->values_left) feed->values_left--;
    if (line[0] == '$' && line[1] != '-')
        feed->bulk_left = number_at(line + 1) + 2;
    else if (line[0] == '*' && line[1] != '-')
        feed->values_left += number_at(line + 1);
    else if (UNLIKELY(line[0] == '-') && feed->on_error)
        feed->on_error(feed->context, feed->answered,
                       (struct bytes){line + 1, (size_t)(end - line) - 2});
    feed->answered += feed->values_left == 0;
}

/* Nearly all lines are like "+OK" or ":1", for which a plain loop beats memchr. */
static void count_replies(struct feed *feed) {
    char *next = feed->replies.data, *end = next + feed->replies.length;
    *end = '\n';
    while (next < end) {
        if (UNLIKELY(feed->bulk_left)) {
            size_t left = (size_t)(end - next);
            size_t passed = feed->bulk_left < left ? feed->bulk_left : left;
            feed->bulk_left -= passed;
            next += passed;
            continue;
        }
        char *line_end = next;
        while (*line_end != '\n') line_end++;
        if (line_end == end) break;
        take_line(feed, next, line_end);
        next = line_end + 1;
    }
    buffer_drop(&feed->replies, (size_t)(next - feed->replies.data));
}

static bool is_passing(int error) {
    return error == EAGAIN || error == EINTR;
}

/* Returns whether there may be more to read at once. */
static bool receive(struct feed *feed, int flags) {
    char *room = buffer_reserve(&feed->replies, READING_SIZE + 1);
    ssize_t size = recv(feed->descriptor, room, READING_SIZE, flags);
    if (size <= 0) {
        feed->is_broken |= size == 0 || !is_passing(errno);
        return false;
    }
    feed->replies.length += (size_t)size;
    count_replies(feed);
    return size == READING_SIZE;
}

/* Replies are read along the way, as the server keeps for a source whatever it has not read. */
static void send_all(struct feed *feed, struct bytes data) {
    while (data.length && !feed->is_broken) {
        ssize_t size = send(feed->descriptor, data.data, data.length, MSG_DONTWAIT | MSG_NOSIGNAL);
        if (size >= 0)
            data = (struct bytes){data.data + size, data.length - (size_t)size};
        else if (is_passing(errno))
            (void)poll(&(struct pollfd){feed->descriptor, POLLIN | POLLOUT}, 1, -1);
        else
            feed->is_broken = true;
        while (receive(feed, MSG_DONTWAIT)) {
        }
    }
}

bool feed_flush(struct feed *feed) {
    send_all(feed, buffer_bytes(&feed->queued));
    buffer_reset(&feed->queued, KEPT_SIZE);
    return !feed->is_broken;
}

static bool send_if_enough(struct feed *feed) {
    return feed->queued.length >= SENDING_SIZE ? feed_flush(feed) : !feed->is_broken;
}

bool feed_write(struct feed *feed, struct bytes commands, size_t count) {
    feed->written += count;
    if (commands.length < SENDING_SIZE / 4)
        buffer_append(&feed->queued, commands);
    else if (feed_flush(feed))
        send_all(feed, commands);
    return send_if_enough(feed);
}

bool feed_write_words(struct feed *feed, const struct bytes *words, size_t count) {
    struct reply writer = {&feed->queued, 2};
    reply_array(&writer, count);
    for (size_t i = 0; i < count; i++) reply_bulk(&writer, words[i]);
    feed->written++;
    return send_if_enough(feed);
}

uint64_t feed_written(const struct feed *feed) {
    return feed->written;
}

bool feed_await(struct feed *feed, uint64_t count) {
    if (feed->answered < count) feed_flush(feed);
    while (feed->answered < count && !feed->is_broken) receive(feed, 0);
    return feed->answered >= count;
}

bool feed_finish(struct feed *feed) {
    return feed_await(feed, feed->written) && !feed->is_broken;
}
