/* Secure channels. One thread plays both ends, and acts only on what poll reports. */
#include <errno.h>
#include <poll.h>

#include "net/channel.h"
#include "test/unit/certificate.h"

enum { PERIOD = 251, TOTAL = 1000000 };

static struct channel client, server;
static char pattern[TOTAL];

static void join(struct tls *client_tls, struct tls *server_tls, enum tls_role role) {
    for (size_t i = 0; i < sizeof pattern; i++) pattern[i] = (char)(i % PERIOD);
    int pair[2], smallest = 1;
    cr_assert_eq(socketpair(AF_UNIX, SOCK_STREAM, 0, pair), 0);
    setsockopt(pair[0], SOL_SOCKET, SO_SNDBUF, &smallest, sizeof smallest);
    client = (struct channel){pair[0]};
    server = (struct channel){pair[1]};
    cr_assert(channel_secure(&client, client_tls, TLS_CLIENT));
    cr_assert(channel_secure(&server, server_tls, role));
    tls_free(client_tls);
    if (server_tls != client_tls) tls_free(server_tls);
}

static void join_friends(void) {
    struct tls *tls = make_tls();
    join(tls, tls, TLS_SERVER_TO_NODES);
}

static void part(void) {
    channel_close(&client);
    channel_close(&server);
}

static bool is_ready(const struct channel *channel, bool has_output) {
    return poll(&(struct pollfd){channel->descriptor, channel_events(channel, has_output)}, 1, 0);
}

/* Each write comes from a fresh copy, which is longer than the last. Returns an errno, or 0. */
static int transfer(size_t total, size_t room) {
    char data[2 * CHANNEL_READ_SIZE];
    for (size_t sent = 0, offered = 0, received = 0; received < total;) {
        bool may_write = sent < total && is_ready(&client, true);
        cr_assert(may_write || is_ready(&server, false), "stuck after %zu bytes", received);
        if (may_write) {
            offered = offered + 7001 < total ? offered + 7001 : total;
            char *copy = memcpy(malloc(offered - sent), pattern + sent, offered - sent);
            ssize_t result = channel_write(&client, (struct bytes){copy, offered - sent});
            int cause = errno;
            free(copy);
            if (result < 0 && cause != EAGAIN) return cause;
            if (result > 0) sent += (size_t)result;
        }
        for (bool reads = is_ready(&server, false); reads;) {
            ssize_t result = channel_read(&server, data, room);
            if (result < 0 && errno != EAGAIN) return errno;
            if (result < 0) break;
            cr_assert(result > 0 && !memcmp(data, pattern + received, (size_t)result));
            received += (size_t)result;
            reads = room < CHANNEL_READ_SIZE && (size_t)result == room;
        }
    }
    return 0;
}

Test(channel, a_write_may_be_retried_from_a_buffer_that_moved_and_grew, .fini = part) {
    join_friends();
    cr_expect_eq(transfer(TOTAL, CHANNEL_READ_SIZE + 1000), 0);
}

Test(channel, a_small_reader_that_reads_again_when_full_misses_nothing, .fini = part) {
    join_friends();
    cr_expect_eq(transfer(TOTAL / 10, 1000), 0);
}

Test(channel, a_stalled_handshake_does_not_spin, .fini = part) {
    join_friends();
    cr_expect(is_ready(&client, false) && !is_ready(&server, true));
    cr_expect(channel_write(&client, BYTES("x")) < 0 && errno == EAGAIN);
    cr_expect_not(is_ready(&client, true));
}

Test(channel, an_end_right_after_data_is_seen_by_poll, .fini = part) {
    join_friends();
    cr_assert_eq(transfer(1, CHANNEL_READ_SIZE), 0);
    int keeps_the_socket_open = dup(client.descriptor);
    cr_assert_eq(channel_write(&client, BYTES("last")), 4);
    channel_close(&client);
    char data[2 * CHANNEL_READ_SIZE];
    cr_expect_eq(channel_read(&server, data, sizeof data), 4);
    cr_expect(is_ready(&server, false));
    cr_expect_eq(channel_read(&server, data, sizeof data), 0);
    close(keeps_the_socket_open);
}

Test(channel, a_client_refuses_a_server_that_it_does_not_trust, .fini = part) {
    join(make_tls(), make_tls(), TLS_SERVER);
    cr_expect_eq(transfer(1, CHANNEL_READ_SIZE), EPROTO);
    cr_expect_str_eq(channel_describe_error(&client, EPROTO), "self-signed certificate");
}

Test(channel, a_peer_that_leaves_during_the_handshake_is_a_failure, .fini = part) {
    join_friends();
    channel_close(&client);
    char data[1];
    cr_expect(channel_read(&server, data, sizeof data) < 0 && errno == EPROTO);
    cr_expect_str_eq(channel_describe_error(&server, EPROTO), "the peer left during the handshake");
}

Test(channel, it_cannot_be_secured_without_credentials) {
    struct tls *tls = tls_create();
    struct channel channel = {socket(AF_UNIX, SOCK_STREAM, 0)};
    cr_expect(!channel_secure(&channel, tls, TLS_CLIENT) && errno == ENOKEY);
    channel_close(&channel);
    tls_free(tls);
}
