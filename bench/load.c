/* RESP load on loopback, cheap enough for one core to saturate a server on the other.
 *
 *   load [-r RATE] PORT CONNECTIONS PIPELINE SECONDS KEYS WORD...
 *
 * The WORDs are one command. In a word, "@" becomes a ten-digit random number below KEYS;
 * a word "*N" becomes N filler bytes. With SECONDS 0 the number counts commands from 0 and the
 * run ends after KEYS of them, which fills a server. Prints one line of JSON.
 *
 * Each connection sends a pipeline when its last one is answered. With -r the loop is open instead:
 * RATE pipelines fall due each second, answered or not, and a reply's latency counts from when its
 * request was due, so a stall shows in every request that it delays. That takes a whole CPU, as
 * the generator never sleeps. "late_p99_us" is how far it was itself behind in sending.
 */
#include <arpa/inet.h>
#include <errno.h>
#include <inttypes.h>
#include <netinet/tcp.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

enum {
    DIGITS = 10,
    MAX_HOLES = 1 << 16,
    INPUT_SIZE = 1 << 20,
    MAX_LATENCY_US = 1 << 21,
    MAX_EVENTS = 256,
};

struct connection {
    int descriptor;
    size_t replies_due;
    long elements_due; /* of the reply being read */
    size_t filled;
    uint64_t sent_at;
    uint64_t answered; /* replies so far */
    char *input;
};

/* One pipeline of commands, and the places in it where key numbers go. */
static char *request;
static size_t request_length, holes[MAX_HOLES], hole_count, pipeline;

static uint64_t keys, next_key, replies, errors, nils, worst_us;
static uint64_t random_state = 88172645463325252ULL;
static uint32_t latency[MAX_LATENCY_US], lateness[MAX_LATENCY_US];
static bool filling;

static _Noreturn void die(const char *what) {
    (void)fprintf(stderr, "load: %s%s%s\n", what, errno ? ": " : "", errno ? strerror(errno) : "");
    exit(1);
}

static double parse_number(const char *text, double least) {
    char *end;
    double number = strtod(text, &end);
    if (end == text || *end || !(number >= least)) die("an argument is not a fitting number");
    return number;
}

static uint64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

static uint64_t random_key(void) {
    random_state ^= random_state << 13;
    random_state ^= random_state >> 7;
    random_state ^= random_state << 17;
    return (uint64_t)(((__uint128_t)random_state * keys) >> 64);
}

/* A failed write is noticed when the stream is closed. */
static void write_word(FILE *out, const char *word) {
    const char *hole = strchr(word, '@');
    size_t filler = word[0] == '*' ? strtoul(word + 1, NULL, 10) : 0;
    (void)fprintf(out, "$%zu\r\n", filler ? filler : strlen(word) + (hole ? DIGITS - 1 : 0));
    if (filler) {
        for (size_t i = 0; i < filler; i++) (void)fputc('a' + (int)(random() % 26), out);
    } else if (hole) {
        if (hole_count == MAX_HOLES) die("too many keys in one request");
        (void)fwrite(word, 1, (size_t)(hole - word), out);
        holes[hole_count++] = (size_t)ftell(out);
        (void)fprintf(out, "%0*d%s", DIGITS, 0, hole + 1);
    } else {
        (void)fputs(word, out);
    }
    (void)fputs("\r\n", out);
}

static void build_request(int count, char **words) {
    FILE *out = open_memstream(&request, &request_length);
    if (!out) die("open_memstream");
    for (size_t command = 0; command < pipeline; command++) {
        (void)fprintf(out, "*%d\r\n", count);
        for (int i = 0; i < count; i++) write_word(out, words[i]);
    }
    if (ferror(out) || fclose(out)) die("building the request");
}

static void send_request(struct connection *connection) {
    for (size_t hole = 0; hole < hole_count; hole++) {
        uint64_t key = filling ? (next_key + hole * pipeline / hole_count) % keys : random_key();
        for (size_t i = DIGITS; i-- > 0; key /= 10)
            request[holes[hole] + i] = (char)('0' + key % 10);
    }
    next_key += pipeline;
    connection->replies_due += pipeline;
    connection->sent_at = now_ns();
    if (write(connection->descriptor, request, request_length) != (ssize_t)request_length)
        die("write");
}

static long parse_length(const char *digit) {
    if (*digit == '-') return -1;
    long length = 0;
    for (; *digit != '\r'; digit++) length = length * 10 + *digit - '0';
    return length;
}

/* Consumes every whole RESP2 element in the input, counting replies. */
static void consume(struct connection *connection) {
    char *element = connection->input, *end = element + connection->filled;
    while (element < end) {
        char *next = memchr(element, '\n', (size_t)(end - element));
        if (!next) break;
        next++;
        long length = *element == '$' || *element == '*' ? parse_length(element + 1) : 0;
        if (*element == '$' && length >= 0) {
            if (length + 2 > end - next) break;
            next += length + 2;
        }
        nils += length < 0;
        errors += *element == '-';
        long children = *element == '*' && length > 0 ? length : 0;
        connection->elements_due += children - (connection->elements_due > 0);
        if (!connection->elements_due) {
            connection->replies_due--;
            connection->answered++;
            replies++;
        }
        element = next;
    }
    connection->filled = (size_t)(end - element);
    memmove(connection->input, element, connection->filled);
}

static void record(uint32_t *histogram, uint64_t nanoseconds) {
    uint64_t us = nanoseconds / 1000;
    histogram[us < MAX_LATENCY_US ? us : MAX_LATENCY_US - 1]++;
    if (us > worst_us) worst_us = us;
}

static int percentile(const uint32_t *histogram, double fraction) {
    uint64_t total = 0, seen = 0;
    for (int us = 0; us < MAX_LATENCY_US; us++) total += histogram[us];
    for (int us = 0; us < MAX_LATENCY_US; us++) {
        seen += histogram[us];
        if ((double)seen >= (double)total * fraction) return us;
    }
    return MAX_LATENCY_US;
}

static void open_connection(struct connection *connection, uint16_t port, int poller) {
    struct sockaddr_in server = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}};
    int descriptor = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    *connection = (struct connection){.descriptor = descriptor, .input = malloc(INPUT_SIZE)};
    if (!connection->input || connect(descriptor, (struct sockaddr *)&server, sizeof server) ||
        setsockopt(descriptor, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) ||
        epoll_ctl(poller, EPOLL_CTL_ADD, descriptor,
                  &(struct epoll_event){EPOLLIN, {.ptr = connection}}))
        die("connect");
}

static void receive(struct connection *connection) {
    ssize_t received = read(connection->descriptor, connection->input + connection->filled,
                            INPUT_SIZE - connection->filled);
    if (received <= 0) die("connection lost");
    connection->filled += (size_t)received;
    consume(connection);
}

/* Answers each finished pipeline with another, until the time is up or the server is filled. */
static void run_closed(int poller, struct connection *connections, size_t connection_count,
                       uint64_t stop) {
    for (size_t i = 0; i < connection_count; i++) send_request(&connections[i]);
    while (replies < next_key) {
        struct epoll_event ready[MAX_EVENTS];
        int count = epoll_wait(poller, ready, MAX_EVENTS, 20000);
        if (count == 0) die("no reply in 20 s");
        for (int i = 0; i < count; i++) {
            struct connection *connection = ready[i].data.ptr;
            receive(connection);
            if (connection->replies_due) continue;
            uint64_t now = now_ns();
            record(latency, now - connection->sent_at);
            if (filling ? next_key < keys : now < stop) send_request(connection);
        }
    }
}

/* Pipeline N is due N / rate seconds from the start, on connection N % count. */
static void run_open(int poller, struct connection *connections, size_t count, double rate,
                     double seconds) {
    uint64_t start = now_ns(), total = (uint64_t)(rate * seconds), sent = 0;
    double gap = 1e9 / rate;
    while (replies < total * pipeline) {
        uint64_t now = now_ns(), due = start + (uint64_t)((double)sent * gap);
        if (sent < total && now >= due) {
            record(lateness, now - due);
            send_request(&connections[sent++ % count]);
        }
        if (now > due + 20000000000) die("20 s behind the rate");
        struct epoll_event ready[MAX_EVENTS];
        int ready_count = epoll_wait(poller, ready, MAX_EVENTS, 0);
        for (int i = 0; i < ready_count; i++) {
            struct connection *connection = ready[i].data.ptr;
            uint64_t reply = connection->answered;
            receive(connection);
            for (now = now_ns(); reply < connection->answered; reply++) {
                uint64_t number = reply / pipeline * count + (uint64_t)(connection - connections);
                record(latency, now - start - (uint64_t)((double)number * gap));
            }
        }
    }
}

int main(int argc, char **argv) {
    double rate = 0;
    if (argc > 2 && strcmp(argv[1], "-r") == 0) {
        rate = parse_number(argv[2], 1);
        argc -= 2;
        argv += 2;
    }
    if (argc < 7) die("usage: load [-r RATE] PORT CONNECTIONS PIPELINE SECONDS KEYS WORD...");
    uint16_t port = (uint16_t)parse_number(argv[1], 1);
    size_t count = (size_t)parse_number(argv[2], 1);
    pipeline = (size_t)parse_number(argv[3], 1);
    double seconds = parse_number(argv[4], 0);
    keys = (uint64_t)parse_number(argv[5], 1);
    filling = seconds == 0;
    if (filling && rate > 0) die("-r needs SECONDS above 0");
    /* Generators that run side by side, or one after another, must not ask for the same keys. */
    random_state ^= now_ns() * 0x9e3779b97f4a7c15;
    build_request(argc - 6, argv + 6);

    int poller = epoll_create1(0);
    struct connection *connections = calloc(count, sizeof *connections);
    if (!connections) die("calloc");
    for (size_t i = 0; i < count; i++) open_connection(&connections[i], port, poller);

    uint64_t start = now_ns();
    if (rate > 0)
        run_open(poller, connections, count, rate, seconds);
    else
        run_closed(poller, connections, count, start + (uint64_t)(seconds * 1e9));
    double elapsed = (double)(now_ns() - start) / 1e9;
    printf("{\"ops\": %" PRIu64 ", \"seconds\": %.3f, \"errors\": %" PRIu64 ", \"nils\": %" PRIu64
           ", \"p50_us\": %d, \"p99_us\": %d, \"p999_us\": %d, \"max_us\": %" PRIu64
           ", \"late_p99_us\": %d}\n",
           replies, elapsed, errors, nils, percentile(latency, 0.5), percentile(latency, 0.99),
           percentile(latency, 0.999), worst_us, percentile(lateness, 0.99));
    for (size_t i = 0; i < count; i++) free(connections[i].input);
    free(connections);
    return 0;
}
