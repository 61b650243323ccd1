"""What one client may cost the server, on both back ends."""

import contextlib
import time

import pytest

from support import statistic, wait_until
from tools.resp import Error, encode

MEGABYTE = 1 << 20


@pytest.fixture
def start(start_server, backend):
    return lambda *options, **keywords: start_server(*options, backend=backend, **keywords)


def test_maxclients_refuses_a_client_until_another_leaves(start):
    server = start("--maxclients", 100)
    observer = server.client()
    wait_until(lambda: statistic(observer, "connected_clients") == 1)
    observer.must("CONFIG", "SET", "maxclients", 4)
    admitted = [server.client() for _ in range(3)]
    assert [client("PING") for client in admitted] == ["PONG"] * 3
    assert server.client().read_to_end() == b"-ERR max number of clients reached\r\n"
    assert statistic(observer, "rejected_connections") == 1
    admitted[0].close()
    wait_until(lambda: statistic(observer, "connected_clients") == 3)
    assert server.client()("PING") == "PONG"


@pytest.mark.slow
def test_timeout_closes_idle_clients_and_keeps_active_ones(start):
    server = start("--timeout", 2)
    opened = time.monotonic()
    active, idle = server.client(), [server.client() for _ in range(2)]
    assert [client("PING") for client in idle] == ["PONG"] * 2
    wait_until(lambda: statistic(active, "connected_clients") == 1)
    assert time.monotonic() - opened >= 2
    assert [client.read_to_end() for client in idle] == [b""] * 2


def test_announcing_a_huge_argument_costs_no_memory(start):
    server = start()
    observer, before = server.client(), server.memory()
    request = b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$500000000\r\nx"
    for _ in range(100):
        server.client().write(request)
    wait_until(lambda: observer("CLIENT", "LIST").count(b" qbuf=0 ") == 1
               and statistic(observer, "connected_clients") == 101)
    assert server.memory() - before < 64_000_000
    assert statistic(observer, "mem_clients_normal") < 64_000_000


def test_announcing_two_billion_arguments_costs_no_memory(start):
    server = start()
    observer, before = server.client(), server.memory()
    server.client().write(b"*2000000000\r\n$4\r\nMSET\r\n")
    wait_until(lambda: observer("CLIENT", "LIST").count(b" qbuf=23 ") == 1)
    assert server.memory() - before < 16_000_000


def test_proto_max_bulk_len_bounds_an_argument(start):
    client = start("--proto-max-bulk-len", "1mb").client()
    assert client("SET", "key", b"v" * MEGABYTE) == "OK"
    client.write(b"*3\r\n$3\r\nSET\r\n$3\r\nkey\r\n$%d\r\n" % (MEGABYTE + 1))
    assert client.read_to_end() == b"-ERR Protocol error: invalid bulk length\r\n"


def test_a_request_beyond_the_query_buffer_limit_closes_its_client(start):
    server = start("--client-query-buffer-limit", "1mb")
    observer, offender = server.client(), server.client()
    with contextlib.suppress(ConnectionError):
        offender.send(["SET", "key", b"v" * 8 * MEGABYTE])
    assert offender.read_to_end() == b""
    assert statistic(observer, "client_query_buffer_limit_disconnections") == 1
    assert observer("EXISTS", "key") == 0


def test_a_long_pipeline_is_not_held_to_the_query_buffer_limit(start):
    client = start("--client-query-buffer-limit", "1mb").client()
    commands = [["SET", "a", b"v" * 1000], ["RENAME", "a", "b"]] * 8000
    assert client.pipeline(commands) == ["OK"] * len(commands)


@pytest.mark.parametrize("limit", ["8mb 0 0", pytest.param("0 8mb 1", marks=pytest.mark.slow)])
def test_unread_replies_beyond_the_output_limit_close_their_client(start, limit):
    server = start("--client-output-buffer-limit", f"normal {limit}")
    reader, offender = server.client(), server.client()
    reader.must("SET", "key", b"v" * MEGABYTE)
    offender.send(*[["GET", "key"]] * 64)
    wait_until(lambda: statistic(reader, "client_output_buffer_limit_disconnections") == 1)
    assert len(offender.read_to_end()) < 64 * MEGABYTE
    assert all(len(reader("GET", "key")) == MEGABYTE for _ in range(16))


@pytest.mark.parametrize("request_head, cause", [
    (b"*11\r\n", "unauthenticated multibulk length"),
    (b"*1\r\n$16385\r\n", "unauthenticated bulk length")])
def test_requests_are_small_until_the_client_has_authenticated(start, request_head, cause):
    server = start("--requirepass", "secret")
    stranger = server.client()
    stranger.write(request_head)
    assert stranger.read() == Error(f"ERR Protocol error: {cause}")
    assert stranger.read_to_end() == b""
    assert server.client().pipeline([["AUTH", "secret"], ["MSET", *[b"v" * 20_000] * 20]]) == [
        "OK", "OK"]


def test_a_stranger_cannot_pile_up_replies(start):
    server = start("--requirepass", "secret")
    observer, stranger = server.client(), server.client()
    observer.must("AUTH", "secret")
    with contextlib.suppress(ConnectionError):
        stranger.write(encode(["GET", "k"]) * 1_000_000)
    wait_until(lambda: statistic(observer, "client_output_buffer_limit_disconnections") == 1)


def test_lowering_maxclients_keeps_those_that_are_connected(start):
    server = start()
    clients = [server.client() for _ in range(4)]
    assert [client("PING") for client in clients] == ["PONG"] * 4
    clients[0].must("CONFIG", "SET", "maxclients", 2)
    assert server.client().read_to_end() == b"-ERR max number of clients reached\r\n"
    assert [client("PING") for client in clients] == ["PONG"] * 4


@pytest.mark.parametrize("opening", [["MULTI"], ["BLPOP", "list", 0]])
def test_what_a_client_queues_is_held_to_the_query_buffer_limit(start, opening):
    server = start("--client-query-buffer-limit", "1mb")
    observer, offender = server.client(), server.client()
    with contextlib.suppress(ConnectionError):
        offender.send(opening, *[["SET", "key", b"v" * 10_000]] * 300, ["EXEC"])
    offender.read_to_end()
    assert statistic(observer, "client_query_buffer_limit_disconnections") == 1
    assert observer("EXISTS", "key") == 0


def test_one_reply_beyond_the_hard_limit_closes_its_client_but_its_command_has_run(start):
    server = start("--client-output-buffer-limit", "normal 1mb 0 0")
    observer, offender = server.client(), server.client()
    observer.must("SET", "key", b"v" * 2 * MEGABYTE)
    offender.send(["MULTI"], ["GET", "key"], ["INCR", "n"], ["EXEC"])
    assert len(offender.read_to_end()) < MEGABYTE
    assert observer("GET", "n") == b"1"


def test_a_client_that_catches_up_in_time_passes_the_soft_limit(start):
    server = start("--client-output-buffer-limit", "normal 0 1mb 1000")
    observer, reader = server.client(), server.client()
    observer.must("SET", "key", b"v" * MEGABYTE)
    reader.send(*[["GET", "key"]] * 24)
    wait_until(lambda: statistic(observer, "client_recent_max_output_buffer") > 8 * MEGABYTE)
    assert [len(reader.read()) for _ in range(24)] == [MEGABYTE] * 24


def test_a_subscriber_has_the_limit_of_its_own_class(start):
    server = start("--client-output-buffer-limit", "pubsub 2mb 0 0")
    publisher, subscriber = server.client(), server.client()
    publisher.must("SET", "key", b"v" * 4 * MEGABYTE)
    assert len(subscriber("GET", "key")) == 4 * MEGABYTE
    subscriber.must("SUBSCRIBE", "news")
    wait_until(lambda: publisher("PUBLISH", "news", b"m" * MEGABYTE) == 0)
    assert statistic(publisher, "client_output_buffer_limit_disconnections") == 1
