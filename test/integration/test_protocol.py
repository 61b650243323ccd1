"""Requests and replies on the wire, on both back ends."""

import random
import socket
import subprocess

import pytest

from support import statistic, wait_until
from tools.resp import NULL, Error, encode


@pytest.fixture
def server(start_server, backend):
    return start_server(backend=backend, shards=4)


def test_the_chosen_back_end_is_in_use(client, backend):
    assert client.info("server")["multiplexing_api"] == backend


def test_inline_commands_take_quotes_and_either_line_ending(client):
    client.write(b"PING\n\r\n  SET  'a b' \"x\\x41\\n\"  \r\n*0\r\n*-1\r\nget \"a b\"\n")
    assert [client.read() for _ in range(3)] == ["PONG", "OK", b"xA\n"]


def test_a_request_may_arrive_one_byte_at_a_time(server, client):
    request = encode(["SET", "k", b"\r\n\0$1"]) + b"GET k\r\n"
    observer = server.client()
    for byte in request:
        client.write(bytes([byte]))
        assert observer("PING") == "PONG"  # takes a round trip, so that the bytes stay apart
    assert [client.read(), client.read()] == ["OK", b"\r\n\0$1"]


@pytest.mark.concurrent
def test_values_of_any_size_come_back_whole(client):
    draw = random.Random(1)
    sizes = [2**bits + step for bits in range(18) for step in (-1, 0, 1)] + [20_000_000]
    values = [draw.randbytes(size) for size in sizes]
    assert client.pipeline(["SET", n, value] for n, value in enumerate(values)) == ["OK"] * 55
    replies = client.pipeline(["GET", n] for n in range(len(values)))
    assert [n for n, value in enumerate(values) if replies[n] != value] == []


def test_hello_switches_the_protocol_in_the_middle_of_a_pipeline(client):
    get = ["MGET", "a", "b", "c"]
    replies = client.pipeline([get, ["HELLO", 3], get, ["HELLO", 2], get, ["HELLO", 3], ["RESET"],
                               get])
    assert [replies[n] for n in (0, 2, 4, 7)] == [[None] * 3, [NULL] * 3, [None] * 3, [None] * 3]


@pytest.mark.slow
def test_a_million_gets_may_be_written_before_any_read(client):
    client.pipeline(["SET", f"key{n}", f"{n:032}"] for n in range(1000))
    client.write(b"".join(encode(["GET", f"key{n}"]) for n in range(1000)) * 1000)
    expected = b"".join(b"$32\r\n%032d\r\n" % n for n in range(1000))
    for _ in range(1000):
        assert client.input.read(len(expected)) == expected


@pytest.mark.slow
def test_an_mset_of_200000_pairs_sets_them_all(client):
    pairs = [word for n in range(200_000) for word in (b"key%d" % n, b"%d" % n)]
    assert client("MSET", *pairs) == "OK"
    assert client("DBSIZE") == 200_000
    assert client("MGET", *pairs[::2]) == pairs[1::2]


@pytest.mark.concurrent
def test_a_client_that_half_closes_gets_all_its_replies(client):
    value = b"v" * 100_000
    client.send(["SET", "a", value])
    client.write(b"GET a\r\nRENAME a b\r\nCOPY b a\r\n" * 200)
    client.write(b"*2\r\n$3\r\nGET\r\n$1")
    client.socket.shutdown(socket.SHUT_WR)
    assert client.read() == "OK"
    for _ in range(200):
        assert [client.read(), client.read(), client.read()] == [value, "OK", 1]
    assert client.read_to_end() == b""


def test_quit_answers_what_came_before_and_runs_nothing_after(server, client):
    client.send(["MSET", "a", 1, "b", 2], ["QUIT"], ["DEL", "a", "b"])
    assert client.read_to_end() == b"+OK\r\n+OK\r\n"
    assert server.client()("EXISTS", "a", "b") == 2


MALFORMED = [
    (b"*x\r\n", "invalid multibulk length"),
    (b"*2147483648\r\n", "invalid multibulk length"),
    (b"*1\r\n+PING\r\n", "expected '$', got '+'"),
    (b"*1\r\n$-1\r\n", "invalid bulk length"),
    (b"*1\r\n$4x\r\n", "invalid bulk length"),
    (b"*1\r\n$536870913\r\n", "invalid bulk length"),
    (b"*1\r\n$99999999999999999999\r\n", "invalid bulk length"),
    (b'GET "open\r\n', "unbalanced quotes in request"),
    (b"x" * 65537, "too big inline request"),
    (b"*" + b"1" * 65536, "too big mbulk count string"),
    (b"*1\r\n$" + b"1" * 65536, "too big bulk count string"),
]


def test_malformed_input_gets_a_protocol_error_and_harms_no_other_client(server):
    others = [server.client() for _ in range(4)]
    for request, cause in MALFORMED:
        for other in others:
            other.write(b"*2\r\n$4\r\nECHO\r\n$4\r\nha")
        offender = server.client()
        offender.write(b"MSET a 1 b 2\r\n" + request)
        assert [offender.read(), offender.read()] == ["OK", Error(f"ERR Protocol error: {cause}")]
        assert offender.read_to_end() == b""
        for other in others:
            other.write(b"lf\r\n")
            assert other.read() == b"half"


@pytest.mark.parametrize("head", [b"POST / HTTP/1.1\r\n", b"PUT / HTTP/1.1\r\nHost: localhost\r\n"])
def test_the_body_of_an_http_request_is_never_run(server, client, head):
    client.write(head + b"\r\nSET planted 1\r\n")
    assert b"+OK" not in client.read_to_end()
    assert server.client()("EXISTS", "planted") == 0


@pytest.mark.concurrent
def test_clients_that_vanish_in_mid_pipeline_leave_nothing_behind(server, client):
    client("SET", "large", b"v" * 20_000)
    request = b"GET large\r\nMSET a 1 b 2 c 3\r\nRENAME a d\r\n" * 40 + b"*2\r\n$3\r\nGET"
    for n in range(60):
        with server.client() as passing:
            passing.write(request)
            if n % 2:
                passing.read()
    wait_until(lambda: statistic(client, "connected_clients") == 1)
    assert client("MGET", "b", "c") == [b"2", b"3"]


@pytest.mark.concurrent
@pytest.mark.parametrize("pipeline", [1, 16])
def test_redis_benchmark_runs(server, client, pipeline):
    result = subprocess.run(["redis-benchmark", "-p", str(server.port), "-n", "3200", "--csv", "-P",
                             str(pipeline), "-t", "ping,set,get,incr,mset"],
                            capture_output=True, text=True, check=True)
    assert result.stderr == ""
    assert [line.split('"')[1] for line in result.stdout.splitlines()[1:]] == [
        "PING_INLINE", "PING_MBULK", "SET", "GET", "INCR", "MSET (10 keys)"]
    assert int(client("GET", "counter:__rand_int__")) >= 3200


def test_redis_cli_pipe_loads_data(server, client):
    commands = b"".join(encode(["SET", n, n]) for n in range(20_000))
    result = subprocess.run(["redis-cli", "-p", str(server.port), "--pipe"], input=commands,
                            capture_output=True, check=True)
    assert b"errors: 0, replies: 20000" in result.stdout
    assert client.pipeline([["DBSIZE"], ["GET", 19_999]]) == [20_000, b"19999"]


def test_redis_py_works(server):
    library = server.redis_py(db=3, client_name="app")
    batch = library.pipeline(transaction=False).mset({"a": 1, "b": 2}).incr("a").expire("b", 100)
    assert batch.execute() == [True, 2, True]
    assert sorted(library.scan_iter()) == [b"a", b"b"]
    assert library.info()["db3"]["expires"] == 1
    wait_until(lambda: library.info()["connected_clients"] == 1)  # the start's probe has left
    assert [entry["name"] for entry in library.client_list()] == ["app"]
