/* Every test runs on both back ends, and some with TLS too. One thread plays the loop and its
 * clients. */
#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "core/base/buffer.h"
#include "core/base/clock.h"
#include "net/backend.h"
#include "net/channel.h"
#include "test/unit/certificate.h"
#include "test/unit/sockets.h"

enum { MEGABYTE = 1024 * 1024, PATIENCE = 20000, PERIOD = 251, MOST_PEERS = 1500 };

/* A client, and the loop's connection to it. Both send the same endless pattern. */
struct peer {
    struct connection *connection; /* NULL once closed */
    size_t client_sent, client_received, received;
    struct channel client;
    int client_error, endings;
    bool client_saw_end, echoes, holds_chunks;
};

static struct loop *loop;
static struct peer peers[MOST_PEERS];
static size_t peer_count;
static struct tls *tls; /* NULL in a plain test */
static int listener, last_accepted, accept_failures;
static const char *last_failure;
static struct buffer held_chunks;
static char pattern[MEGABYTE + PERIOD];

static void on_accepted(void *context, int descriptor, struct tls *given) {
    CHECK(context == peers && given == tls);
    last_accepted = descriptor;
    accept_failures += descriptor < 0;
}

static void on_received(void *owner, struct chunk *chunk) {
    struct peer *peer = owner;
    CHECK(peer->connection &&
          !memcmp(chunk->data, pattern + peer->received % PERIOD, chunk->length));
    peer->received += chunk->length;
    if (peer->echoes)
        connection_write(peer->connection, (struct bytes){chunk->data, chunk->length});
    if (!peer->holds_chunks) return;
    chunk_retain(chunk);
    *(void **)buffer_push(&held_chunks, sizeof(void *)) = chunk;
}

static void on_ended(void *owner) {
    ((struct peer *)owner)->endings++;
}

static void on_closed(void *owner) {
    struct peer *peer = owner;
    CHECK(peer->connection);
    peer->connection = NULL;
}

static void on_failed(void *context, int descriptor, const char *cause) {
    CHECK(context == peers && descriptor >= 0);
    last_failure = cause;
}

static const struct loop_handlers handlers = {on_accepted, on_received, on_ended, on_closed,
                                              on_failed};

static void release_chunks(void) {
    void **chunks = (void *)held_chunks.data;
    for (size_t i = 0; i < held_chunks.length / sizeof *chunks; i++) chunk_release(chunks[i]);
    buffer_free(&held_chunks);
}

static void run_on(enum loop_backend backend, bool is_secure, void (*test)(void)) {
    char error[200];
    loop = loop_create(backend, &handlers, peers, error, sizeof error);
    bool refused = !loop && backend == LOOP_IO_URING;
    if (refused) cr_skip_test("%s", error);
    cr_assert_not_null(loop, "%s", error);
    for (size_t i = 0; i < sizeof pattern; i++) pattern[i] = (char)(i % PERIOD);
    listener = listen_on_loopback();
    if (is_secure) tls = make_tls();
    loop_listen(loop, listener, tls);
    test();
    release_chunks();
    if (loop) loop_free(loop);
    for (size_t i = 0; i < peer_count; i++) channel_close(&peers[i].client);
    if (tls) tls_free(tls);
}

#define ON_BOTH_BACK_ENDS(suite, is_secure, name)   \
    static void name(void);                         \
    Test(suite##_io_uring, name) {                  \
        run_on(LOOP_IO_URING, (is_secure), (name)); \
    }                                               \
    Test(suite##_epoll, name) {                     \
        run_on(LOOP_EPOLL, (is_secure), (name));    \
    }

#define LOOP_TEST(name) ON_BOTH_BACK_ENDS(loop, false, name) static void name(void)
#define SECURE_TEST(name) ON_BOTH_BACK_ENDS(secure_loop, true, name) static void name(void)
#define PLAIN_AND_SECURE_TEST(name)          \
    ON_BOTH_BACK_ENDS(loop, false, name)     \
    Test(secure_loop_io_uring, name) {       \
        run_on(LOOP_IO_URING, true, (name)); \
    }                                        \
    Test(secure_loop_epoll, name) {          \
        run_on(LOOP_EPOLL, true, (name));    \
    }                                        \
    static void name(void)

static void turn(int timeout) {
    loop_wait(loop, timeout);
    loop_dispatch(loop);
    loop_flush(loop);
}

/* For conditions that the loop reaches alone: a wake-up that it misses runs out the patience. */
#define AWAIT(condition) TURN_UNTIL(condition, PATIENCE)
/* For conditions that act as a client each time they are tested. */
#define DRIVE(condition) TURN_UNTIL(condition, 0)
#define TURN_UNTIL(condition, timeout)                                    \
    for (int64_t deadline = clock_steady() + PATIENCE; !(condition);) {   \
        turn(timeout);                                                    \
        if (clock_steady() >= deadline) cr_assert_fail("%s", #condition); \
    }

static int turns_within(int milliseconds) {
    int turns = 0;
    for (int64_t end = clock_steady() + milliseconds; clock_steady() < end; turns++)
        turn(milliseconds);
    return turns;
}

static bool client_receive(struct peer *peer, size_t total);

static struct peer *add_peer(int client, int descriptor) {
    struct peer *peer = &peers[peer_count++];
    *peer = (struct peer){.client = {client},
                          .connection = connection_open(loop, descriptor, tls, peer)};
    if (!tls) return peer;
    cr_assert(channel_secure(&peer->client, tls, TLS_CLIENT));
    DRIVE(!client_receive(peer, 1) && !peer->connection->secure->is_in_handshake);
    return peer;
}

static struct peer *tcp_peer(void) {
    int client = connect_to(listener);
    last_accepted = 0;
    AWAIT(last_accepted > 0);
    socket_tune(last_accepted, 0);
    return add_peer(client, last_accepted);
}

/* Unlike TCP, this has fixed buffers, and delivers before a send returns. */
static struct peer *unix_peer(int send_buffer) {
    int pair[2];
    cr_assert_eq(socketpair(AF_UNIX, SOCK_STREAM, 0, pair), 0);
    setsockopt(pair[1], SOL_SOCKET, SO_SNDBUF, &send_buffer, sizeof send_buffer);
    return add_peer(pair[0], pair[1]);
}

/* These do what they can without blocking, and return whether the client has reached `total`. */
static bool client_send(struct peer *peer, size_t total) {
    while (peer->client_sent < total) {
        size_t left = total - peer->client_sent;
        ssize_t sent =
            channel_write(&peer->client, (struct bytes){pattern + peer->client_sent % PERIOD,
                                                        left < MEGABYTE ? left : MEGABYTE});
        if (sent < 0 && errno != EAGAIN) peer->client_error = errno;
        if (sent < 0) return false;
        peer->client_sent += (size_t)sent;
    }
    return true;
}

static bool client_receive(struct peer *peer, size_t total) {
    static char data[MEGABYTE];
    ssize_t length;
    while ((length = channel_read(&peer->client, data, sizeof data)) > 0) {
        CHECK(!memcmp(data, pattern + peer->client_received % PERIOD, (size_t)length));
        peer->client_received += (size_t)length;
    }
    if (length < 0 && errno != EAGAIN) peer->client_error = errno;
    peer->client_saw_end = length == 0;
    return peer->client_received == total;
}

static bool client_receive_last(struct peer *peer, size_t total) {
    return client_receive(peer, total) && peer->client_saw_end;
}

static void write_pattern(struct peer *peer, size_t from, size_t to) {
    for (; from < to; from += MEGABYTE) {
        size_t length = to - from < MEGABYTE ? to - from : MEGABYTE;
        connection_write(peer->connection, (struct bytes){pattern + from % PERIOD, length});
    }
}

static void allow_descriptors(rlim_t count) {
    struct rlimit limit;
    getrlimit(RLIMIT_NOFILE, &limit);
    if (count > limit.rlim_max) cr_skip_test("needs %lu descriptors", count);
    limit.rlim_cur = count;
    cr_assert_eq(setrlimit(RLIMIT_NOFILE, &limit), 0);
}

LOOP_TEST(a_request_and_its_reply_take_one_turn) {
    struct peer *peer = unix_peer(MEGABYTE);
    peer->echoes = true;
    turn(0);
    for (size_t total = 10; total <= 100; total += 10) {
        client_send(peer, total);
        turn(PATIENCE);
        cr_assert_eq(peer->received, total);
        cr_assert_eq(connection_unsent(peer->connection), 0);
    }
    int64_t start = clock_steady();
    turn(30);
    cr_expect_geq(clock_steady() - start, 29, "the last send ended the wait");
    cr_expect(client_receive(peer, 100));
    cr_expect_null(peer->connection->output.first);
}

PLAIN_AND_SECURE_TEST(a_client_may_write_everything_before_it_reads) {
    struct peer *peer = tcp_peer();
    peer->echoes = true;
    DRIVE(client_send(peer, 24 * MEGABYTE));
    AWAIT(peer->received == 24 * MEGABYTE);
    cr_expect_gt(connection_unsent(peer->connection), 0);
    DRIVE(client_receive(peer, 24 * MEGABYTE));
    AWAIT(connection_unsent(peer->connection) == 0);
}

LOOP_TEST(a_long_queue_returns_its_memory_to_the_system) {
    struct peer *peer = unix_peer(MEGABYTE);
    write_pattern(peer, 0, 8 * MEGABYTE);
    void *last_block = peer->connection->output.last;
    unsigned char resident;
    cr_assert_eq(mincore(last_block, 1, &resident), 0);
    DRIVE(client_receive(peer, 8 * MEGABYTE) && !peer->connection->output.first);
    cr_expect(mincore(last_block, 1, &resident) < 0 && errno == ENOMEM);
}

static bool is_resident(const char *address) {
    unsigned char state;
    size_t within = (uintptr_t)address % (size_t)sysconf(_SC_PAGESIZE);
    cr_assert_eq(mincore((char *)address - within, 1, &state), 0);
    return state & 1;
}

LOOP_TEST(trimming_returns_spare_buffers_and_leaves_those_in_use) {
    enum { TOTAL = 8 * MEGABYTE };
    struct peer *peer = unix_peer(MEGABYTE);
    peer->echoes = peer->holds_chunks = true;
    DRIVE(client_send(peer, TOTAL) && peer->received == TOTAL);
    DRIVE(client_receive(peer, TOTAL) && !peer->connection->output.first);
    struct chunk **chunks = (void *)held_chunks.data;
    size_t count = held_chunks.length / sizeof(void *), returned = 0;
    for (size_t i = 0; i < count; i++)
        if (i % 100) chunk_release(chunks[i]);
    cr_assert_gt(loop->blocks.count, 0);

    for (unsigned cursor = 0; loop_trim(loop, &cursor);) {
    }
    cr_expect_eq(loop->blocks.count, 0);
    for (size_t i = 0, offset = 0; i < count; offset += chunks[i++]->length) {
        if (i % 100) {
            returned += !is_resident(chunks[i]->data);
            continue;
        }
        cr_expect(!memcmp(chunks[i]->data, pattern + offset % PERIOD, chunks[i]->length));
        chunk_release(chunks[i]);
    }
    buffer_free(&held_chunks);
    cr_expect_gt(returned, count * 3 / 4);
    peer->holds_chunks = false;
    DRIVE(client_send(peer, 2 * TOTAL) && client_receive(peer, 2 * TOTAL));
}

PLAIN_AND_SECURE_TEST(large_messages_are_shared_and_keep_their_place_among_other_output) {
    static const size_t lengths[] = {
        OUTPUT_BLOCK_SIZE - 1, OUTPUT_BLOCK_SIZE, 7, 5 * MEGABYTE + 1, 100000, 300};
    struct peer *reader = unix_peer(1), *leaver = unix_peer(1);
    struct message *messages[COUNT_OF(lengths)];
    struct buffer text = {0};
    size_t total = 0;
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        for (text.length = 0; text.length < lengths[i];)
            *(char *)buffer_push(&text, 1) = (char)(total++ % PERIOD);
        messages[i] = message_create(buffer_bytes(&text));
        connection_write_message(reader->connection, messages[i]);
        connection_write_message(leaver->connection, messages[i]);
        cr_expect_eq(messages[i]->references > 1, lengths[i] >= OUTPUT_BLOCK_SIZE);
        write_pattern(reader, total, total + i % 2);
        total += i % 2;
    }
    cr_expect_eq(connection_unsent(reader->connection), total);
    connection_abort(leaver->connection);
    DRIVE(client_receive(reader, total) && !reader->connection->output.first &&
          loop->connection_count == 1);
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        cr_expect_eq(messages[i]->references, 1);
        message_release(messages[i]);
    }
    buffer_free(&text);
}

PLAIN_AND_SECURE_TEST(short_replies_survive_a_full_socket) {
    struct peer *peer = unix_peer(1);
    size_t total = 0;
    for (size_t i = 0; i < 1000; i++) {
        size_t length = 1 + i * 37 % 9000;
        write_pattern(peer, total, total + length);
        total += length;
        if (i % 3 == 0) loop_flush(loop);
        turn(0);
        if (i % 5 == 0) client_receive(peer, total);
        if (i % 7 == 0) DRIVE(client_receive(peer, total));
    }
    DRIVE(client_receive(peer, total));
}

PLAIN_AND_SECURE_TEST(output_written_between_two_flushes_needs_no_event) {
    struct peer *peer = unix_peer(MEGABYTE);
    for (size_t i = 0; i < 2; i++) {
        write_pattern(peer, i, i + 1);
        loop_flush(loop);
    }
    AWAIT(connection_unsent(peer->connection) == 0);
    turn(0);
    cr_expect(client_receive(peer, 2));
}

PLAIN_AND_SECURE_TEST(a_full_socket_does_not_spin) {
    struct peer *peer = unix_peer(1);
    write_pattern(peer, 0, 10000);
    cr_expect_lt(turns_within(30), 8);
    cr_expect_gt(connection_unsent(peer->connection), 0);
}

PLAIN_AND_SECURE_TEST(a_half_closed_client_gets_its_replies) {
    struct peer *peer = tcp_peer();
    shutdown(peer->client.descriptor, SHUT_WR);
    AWAIT(peer->endings > 0);
    cr_expect_lt(turns_within(30), 8);
    write_pattern(peer, 0, 8 * MEGABYTE);
    connection_finish(peer->connection);
    DRIVE(client_receive_last(peer, 8 * MEGABYTE));
    AWAIT(loop->connection_count == 0);
    cr_expect(!peer->connection && peer->endings == 1);
}

PLAIN_AND_SECURE_TEST(the_last_reply_reaches_a_client_that_is_still_writing) {
    struct peer *peer = tcp_peer();
    connection_pause(peer->connection, true);
    write_pattern(peer, 0, MEGABYTE);
    connection_finish(peer->connection);
    write_pattern(peer, 0, 5);
    DRIVE(client_send(peer, 16 * MEGABYTE));
    DRIVE(client_receive_last(peer, MEGABYTE));
    AWAIT(!peer->connection);
    cr_expect(peer->client_error == 0 && peer->received == 0);
    channel_close(&peer->client);
    AWAIT(loop->connection_count == 0);
    cr_expect_eq(peer->endings, 0);
}

PLAIN_AND_SECURE_TEST(finishing_ends_even_if_the_client_never_reads_or_never_closes) {
    loop->review_period = 1;
    struct peer *deaf = unix_peer(1), *staying = tcp_peer();
    write_pattern(deaf, 0, MEGABYTE);
    write_pattern(staying, 0, 10);
    connection_finish(deaf->connection);
    connection_finish(staying->connection);
    AWAIT(loop->connection_count == 0);
    cr_expect(!deaf->connection && !staying->connection);
    cr_expect(client_receive_last(staying, 10));
}

PLAIN_AND_SECURE_TEST(finishing_waits_for_a_slow_reader) {
    loop->review_period = 1;
    struct peer *peer = unix_peer(1);
    write_pattern(peer, 0, MEGABYTE / 2);
    connection_finish(peer->connection);
    while (!client_receive(peer, MEGABYTE / 2)) {
        cr_assert_not(peer->client_saw_end);
        turns_within(1);
    }
}

PLAIN_AND_SECURE_TEST(aborting_drops_the_output_and_closes_the_socket) {
    for (int finish_first = 0; finish_first <= 1; finish_first++) {
        struct peer *peer = unix_peer(1);
        write_pattern(peer, 0, MEGABYTE);
        if (finish_first) connection_finish(peer->connection);
        turn(0);
        turn(0);
        connection_abort(peer->connection);
        connection_abort(peer->connection);
        cr_expect_not_null(peer->connection);
        AWAIT(loop->connection_count == 0);
        cr_expect(!client_receive(peer, MEGABYTE) && peer->client_saw_end && !peer->connection);
    }
}

LOOP_TEST(a_reset_closes_the_connection) {
    struct peer *peer = tcp_peer();
    setsockopt(peer->client.descriptor, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0},
               sizeof(struct linger));
    channel_close(&peer->client);
    AWAIT(!peer->connection);
}

PLAIN_AND_SECURE_TEST(writing_to_a_client_that_left_closes_without_a_signal) {
    for (size_t length = 1; length <= MEGABYTE; length *= MEGABYTE) {
        struct peer *peer = unix_peer(1);
        channel_close(&peer->client);
        AWAIT(peer->endings > 0);
        write_pattern(peer, 0, length);
        AWAIT(!peer->connection);
    }
}

PLAIN_AND_SECURE_TEST(a_paused_connection_keeps_its_input_for_later) {
    struct peer *peer = unix_peer(1);
    turn(0);
    connection_pause(peer->connection, true);
    turn(0);
    turn(0);
    client_send(peer, 100);
    channel_close(&peer->client);
    cr_expect_lt(turns_within(30), 8);
    cr_expect_eq(peer->received, 0);
    connection_pause(peer->connection, false);
    AWAIT(peer->endings > 0);
    cr_expect_eq(peer->received, 100);
}

PLAIN_AND_SECURE_TEST(pausing_on_and_off_loses_nothing) {
    struct peer *peer = tcp_peer();
    for (size_t i = 1; i <= 500; i++) {
        client_send(peer, i * 10000);
        connection_pause(peer->connection, i % 7 % 2);
        turn(0);
    }
    connection_pause(peer->connection, false);
    DRIVE(client_send(peer, 5000000) && peer->received == 5000000);
}

LOOP_TEST(input_waits_without_spinning_while_every_chunk_is_held) {
    struct peer *hoarder = unix_peer(1), *other = unix_peer(MEGABYTE);
    hoarder->holds_chunks = true;
    for (size_t total = 1; total <= CHUNK_POOL_SIZE; total++) {
        client_send(hoarder, total);
        AWAIT(hoarder->received == total);
    }
    client_send(other, 10);
    write_pattern(other, 0, 10);
    cr_expect_lt(turns_within(30), 8);
    cr_expect(other->received == 0 && client_receive(other, 10));
    release_chunks();
    AWAIT(other->received == 10);
}

LOOP_TEST(fast_senders_do_not_crowd_out_others) {
    for (int i = 0; i < 17; i++) unix_peer(1);
    struct peer *modest = &peers[16];
    for (size_t total = 1; total <= 20; total++) {
        client_send(modest, total);
        for (int turns = 0; modest->received < total; turns++) {
            cr_assert_lt(turns, 4);
            for (int i = 0; i < 16; i++) client_send(&peers[i], SIZE_MAX);
            turn(0);
        }
    }
    for (int i = 0; i < 16; i++) cr_expect_geq(peers[i].received, 4 * CHUNK_SIZE);
}

static bool all_receive(size_t total) {
    bool all = true;
    for (size_t i = 0; i < peer_count; i++) all &= client_receive(&peers[i], total);
    return all;
}

LOOP_TEST(more_connections_than_any_queue_holds_are_all_served) {
    allow_descriptors(2 * MOST_PEERS + 100);
    for (size_t i = 0; i < MOST_PEERS; i++) unix_peer(1)->echoes = true;
    /* The echoes overfill the sockets, so that every send falls short at once. */
    for (size_t total = 9000; total <= 18000; total += 9000) {
        for (size_t i = 0; i < MOST_PEERS; i++) cr_assert(client_send(&peers[i], total));
        for (size_t i = 0; i < MOST_PEERS; i++) AWAIT(peers[i].received == total);
        DRIVE(all_receive(total));
    }
    for (size_t i = 0; i < MOST_PEERS; i++) write_pattern(&peers[i], 18000, 27000);
    DRIVE(all_receive(27000));
    for (size_t i = 0; i < MOST_PEERS; i++) connection_abort(peers[i].connection);
    AWAIT(loop->connection_count == 0);
}

LOOP_TEST(accepting_rests_while_descriptors_are_short) {
    loop_unlisten(loop, listener);
    turn(0);
    int lowest_free = connect_to(listener) + 1;
    allow_descriptors((rlim_t)lowest_free);
    loop_listen(loop, listener, NULL);
    AWAIT(accept_failures > 0);
    cr_expect_eq(last_accepted, -EMFILE);
    cr_expect_lt(turns_within(30), 8);
    allow_descriptors((rlim_t)lowest_free + 100);
    AWAIT(last_accepted > 0);
}

LOOP_TEST(a_stopped_listener_frees_its_port_at_once) {
    tcp_peer();
    int port = port_of(listener);
    loop_unlisten(loop, listener);
    close(listener);
    char error[200];
    listener = socket_listen_tcp("127.0.0.1", port, 8, error, sizeof error);
    cr_assert_geq(listener, 0, "%s", error);
    loop_listen(loop, listener, NULL);
    tcp_peer();
}

static void *wake(void *argument) {
    loop_wake(argument);
    return NULL;
}

LOOP_TEST(each_wake_up_ends_one_wait) {
    int64_t start = clock_steady();
    for (int i = 0; i < 100; i++) {
        pthread_t thread;
        cr_assert_eq(pthread_create(&thread, NULL, wake, loop), 0);
        if (i % 2) pthread_join(thread, NULL);
        turn(PATIENCE);
        if (i % 2 == 0) pthread_join(thread, NULL);
        cr_assert_lt(clock_steady() - start, PATIENCE);
    }
    cr_expect_lt(turns_within(30), 3);
}

LOOP_TEST(freeing_the_loop_sends_what_was_flushed_and_closes_without_events) {
    struct peer *served = unix_peer(MEGABYTE), *stuck = unix_peer(1);
    write_pattern(served, 0, 10);
    write_pattern(stuck, 0, MEGABYTE);
    loop_flush(loop);
    loop_free(loop);
    loop = NULL;
    cr_expect(client_receive_last(served, 10));
    cr_expect(!client_receive(stuck, MEGABYTE) && stuck->client_saw_end);
    cr_expect(served->connection && stuck->connection);
}

LOOP_TEST(creation_names_the_cause_of_its_failure) {
    enum loop_backend backend = loop->backend == &epoll_backend ? LOOP_EPOLL : LOOP_IO_URING;
    int lowest_free = dup(listener);
    close(lowest_free);
    for (int spare = 0; spare <= 1; spare++) {
        char error[200] = "";
        allow_descriptors((rlim_t)lowest_free + (rlim_t)spare);
        cr_expect_null(loop_create(backend, &handlers, NULL, error, sizeof error));
        cr_expect_not_null(strstr(error, strerror(EMFILE)), "%s", error);
    }
    allow_descriptors((rlim_t)lowest_free + 100);
}

SECURE_TEST(a_stalled_handshake_ends_while_a_finished_one_stays) {
    struct peer *served = tcp_peer();
    int pair[2];
    cr_assert_eq(socketpair(AF_UNIX, SOCK_STREAM, 0, pair), 0);
    AWAIT(!served->connection->under_review);
    loop->review_period = 1;
    struct peer stalled = {.connection = connection_open(loop, pair[1], tls, &stalled)};
    cr_assert_eq(write(pair[0], "\x16\x03\x01\x02", 4), 4);
    AWAIT(!stalled.connection);
    cr_expect_str_eq(last_failure, "the handshake takes too long");
    DRIVE(client_send(served, 10) && served->received == 10);
}

SECURE_TEST(a_damaged_record_closes_the_connection) {
    struct peer *peer = tcp_peer();
    const char record[5 + 32] = "\x17\x03\x03\x00\x20";
    cr_assert_eq(write(peer->client.descriptor, record, sizeof record), sizeof record);
    AWAIT(!peer->connection);
    cr_expect(last_failure && peer->received == 0);
    DRIVE(!client_receive(peer, 1) && peer->client_error == EPROTO);
}

SECURE_TEST(records_are_decrypted_even_when_they_took_the_last_chunk) {
    struct peer *hoarder = unix_peer(MEGABYTE);
    hoarder->holds_chunks = true;
    for (size_t total = 1; total <= CHUNK_POOL_SIZE + 10; total++) {
        client_send(hoarder, total);
        AWAIT(hoarder->received == total);
    }
}

SECURE_TEST(a_shared_message_is_encrypted_only_a_little_ahead) {
    struct peer *peer = unix_peer(1);
    struct message *message = message_create((struct bytes){pattern, MEGABYTE});
    connection_write_message(peer->connection, message);
    message_release(message);
    turns_within(10);
    cr_expect_lt(peer->connection->output.length, MEGABYTE / 8);
    cr_expect_gt(connection_unsent(peer->connection), MEGABYTE - MEGABYTE / 8);
}

SECURE_TEST(a_channel_may_write_while_the_loop_reads) {
    struct peer *peer = tcp_peer();
    struct channel writer;
    cr_assert(connection_share(peer->connection, &writer));
    connection_write(peer->connection, BYTES("dropped"));
    for (size_t total = 100; total <= 1000; total += 100) {
        cr_assert_eq(channel_write(&writer, (struct bytes){pattern + total - 100, 100}), 100);
        DRIVE(client_send(peer, total) && client_receive(peer, total) && peer->received == total);
    }
    connection_abort(peer->connection);
    AWAIT(loop->connection_count == 0);
    cr_expect(channel_write(&writer, BYTES("late")) < 0 && errno == EPIPE);
    channel_close(&writer);
}

SECURE_TEST(only_so_many_refusals_wait_for_their_handshakes) {
    loop->review_period = PATIENCE;
    pattern[3] = '\0';
    for (peer_count = 0; peer_count < 17; peer_count++) {
        int pair[2];
        cr_assert_eq(socketpair(AF_UNIX, SOCK_STREAM, 0, pair), 0);
        peers[peer_count].client = (struct channel){pair[0]};
        loop_refuse(loop, pair[1], tls, pattern + 1);
        peers[peer_count].client_received = 1;
    }
    cr_expect(client_receive_last(&peers[16], 1));
    for (size_t i = 0; i < 16; i++) {
        cr_assert(channel_secure(&peers[i].client, tls, TLS_CLIENT));
        DRIVE(client_receive_last(&peers[i], 3));
        channel_close(&peers[i].client);
    }
    AWAIT(loop->connection_count == 0);
    cr_expect_eq(loop->refusal_count, 0);
}
