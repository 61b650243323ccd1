"""CLIENT PAUSE, UNPAUSE, REPLY, NO-TOUCH and NO-EVICT, and how CLIENT LIST shows a client."""

import select
import time

import pytest

from support import block, statistic, wait_until
from tools.resp import NULL_ARRAY, Error, as_text

KEYS = [f"key{n}" for n in range(8)]  # on several shards
LONG = 600_000


@pytest.fixture
def server(start_server):
    return start_server(shards=4)


def description(observer, client):
    address = "addr=%s:%d " % client.socket.getsockname()
    (line,) = [line for line in as_text(observer("CLIENT", "LIST")).splitlines()
               if f" {address}" in line]
    return dict(field.split("=") for field in line.split())


def test_a_write_pause_holds_writes_and_what_follows_them(server, client):
    client.must("CLIENT", "PAUSE", LONG, "WRITE")
    writers = [block(client, server.client(), "INCR", "a") for _ in range(4)]
    writers[0].send(["GET", "a"])
    block(client, counter := server.client(), "PFCOUNT", "hll")
    assert client.pipeline([["MULTI"], ["MGET", "a"], ["EXEC"]])[-1] == [[None]]
    assert description(client, writers[0])["flags"] == "b"
    client.must("CLIENT", "UNPAUSE")
    assert sorted(writer.read() for writer in writers) == [1, 2, 3, 4]
    assert int(writers[0].read()) > 0 and counter.read() == 0


def test_a_write_pause_holds_the_exec_of_a_write(server, client):
    writer = server.client()
    writer.pipeline([["MULTI"], ["SET", "a", 1]])
    client.must("CLIENT", "PAUSE", LONG, "WRITE")
    block(client, writer, "EXEC")
    assert client.pipeline([["GET", "a"], ["CLIENT", "UNPAUSE"]]) == [None, "OK"]
    assert writer.read() == ["OK"]


def test_a_write_pause_holds_only_scripts_that_may_write(server, client):
    client.must("CLIENT", "PAUSE", LONG, "WRITE")
    held = [block(client, server.client(), *command.split())
            for command in ("EVAL return(1) 0", "PUBLISH channel message")]
    assert client("EVAL_RO", "return 1", 0) == 1
    assert client("EVAL", "#!lua flags=no-writes\nreturn 1", 0) == 1
    client.must("CLIENT", "UNPAUSE")
    assert [other.read() for other in held] == [1, 0]


@pytest.mark.parametrize("later", [[], [["CLIENT", "PAUSE", 1, "WRITE"]]])
def test_a_full_pause_holds_everything_to_its_end(server, client, later):
    before = time.time()
    client.pipeline([["MULTI"], ["CLIENT", "PAUSE", 100], *later, ["EXEC"]])
    assert server.client()("PING") == "PONG"
    assert time.time() - before >= 0.099


def test_a_pause_in_a_transaction_begins_after_it(server, client):
    assert client.pipeline([["MULTI"], ["CLIENT", "PAUSE", LONG, "WRITE"], ["SET", "a", 1],
                            ["EXEC"]])[-1] == ["OK", "OK"]
    block(client, server.client(), "SET", "a", 2)
    assert client("GET", "a") == b"1"


def test_a_write_whose_client_leaves_during_a_pause_is_dropped(server, client):
    client.must("CLIENT", "PAUSE", LONG, "WRITE")
    closed, killed = (block(client, server.client(), "INCR", "a") for _ in range(2))
    closed.close()
    client.must("CLIENT", "KILL", "%s:%d" % killed.socket.getsockname())
    wait_until(lambda: statistic(client, "connected_clients") == 1)
    assert client.pipeline([["CLIENT", "UNPAUSE"], ["INCR", "a"]]) == ["OK", 1]


def test_keys_neither_expire_nor_are_evicted_during_a_pause(client):
    client.pipeline([["MULTI"], ["SET", "a", 1, "PX", 5], ["SET", "b", 1],
                     ["CLIENT", "PAUSE", LONG, "WRITE"], ["EXEC"]])
    wait_until(lambda: client("GET", "a") is None)
    client.must("CONFIG", "SET", "maxmemory-policy", "allkeys-random", "maxmemory", 1)
    assert client.pipeline([["GET", "b"], ["DBSIZE"]]) == [b"1", 2]
    client.must("CLIENT", "UNPAUSE")
    wait_until(lambda: client("DBSIZE") == 0)


def test_a_wait_times_out_during_a_pause(server, client):
    waiter, wait = server.client(), ["BLPOP", *KEYS, 0.5]

    def is_waiting():
        if select.select([waiter.socket], [], [], 0)[0]:  # it has timed out unseen
            assert waiter.read() == NULL_ARRAY
            waiter.send(wait)
        return statistic(client, "blocked_clients") == 1

    waiter.send(wait)
    wait_until(is_waiting)
    client.must("CLIENT", "PAUSE", LONG, "WRITE")
    assert waiter.read() == NULL_ARRAY


@pytest.mark.concurrent
def test_no_write_takes_effect_after_a_pause_is_confirmed(server, client):
    writers = [server.client() for _ in range(3)]
    script = [["INCR", key] for key in KEYS] * 200
    for _ in range(15):
        for writer in writers:
            writer.send(*script)
        client.must("CLIENT", "PAUSE", LONG, "WRITE")
        assert len({tuple(client("MGET", *KEYS)) for _ in range(5)}) == 1
        client.must("CLIENT", "UNPAUSE")
        for writer in writers:
            assert all(writer.read() > 0 for _ in script)
    assert client("MGET", *KEYS) == [b"9000"] * 8


@pytest.mark.parametrize("arguments, error", [
    ("PAUSE -1", "ERR timeout is negative"),
    ("PAUSE soon", "ERR timeout is not an integer or out of range"),
    ("PAUSE 1 READ", "ERR CLIENT PAUSE mode must be WRITE or ALL"),
    ("UNBLOCK 1 NOW", "ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"),
    ("UNBLOCK me", "ERR value is not an integer or out of range"),
    ("REPLY LATER", "ERR syntax error"), ("NO-TOUCH 1", "ERR syntax error"),
    ("NO-EVICT 1", "ERR syntax error")])
def test_bad_arguments_are_named(client, arguments, error):
    assert client("CLIENT", *arguments.split()) == Error(error)


def test_with_replies_off_commands_run_unheard(client):
    client.send(["CLIENT", "REPLY", "OFF"], ["MSET", *KEYS], ["PING"], ["NOSUCH"],
                ["RENAME", KEYS[0], KEYS[1]], ["MULTI"], ["INCR", "n"], ["EXEC"], ["INFO"],
                ["BLPOP", "list", 0.001], ["CLIENT", "REPLY", "SKIP"], ["CLIENT", "PAUSE", 0],
                ["CLIENT", "REPLY", "ON"], ["DBSIZE"])
    assert [client.read(), client.read()] == ["OK", 5]


def test_a_served_waiter_stays_unheard(server, client):
    waiter = server.client()
    waiter.send(["CLIENT", "REPLY", "SKIP"])
    block(client, waiter, "BLPOP", *KEYS, 0)
    client("RPUSH", KEYS[0], "a", "b")
    assert waiter("LRANGE", KEYS[0], 0, -1) == [b"b"]


@pytest.mark.parametrize("skipped", ["INCR n", "PING", "NOSUCH", "MGET key0 key1 key2", "HELLO 2"])
def test_skip_drops_one_reply(client, skipped):
    client.send(["GET", "a"], ["CLIENT", "REPLY", "SKIP"], skipped.split(), ["EXISTS", "a"])
    assert [client.read(), client.read(), client("PING")] == [None, 0, "PONG"]


def test_no_touch_leaves_a_keys_use_alone_except_for_touch(client):
    client.must("CONFIG", "SET", "maxmemory-policy", "allkeys-lfu", "lfu-log-factor", 0,
                "lfu-decay-time", 0)
    client.pipeline([["SET", "a", 1], ["CLIENT", "NO-TOUCH", "ON"]])

    def uses(*commands):
        before = client("OBJECT", "FREQ", "a")
        client.pipeline(map(str.split, commands))
        return client("OBJECT", "FREQ", "a") - before

    assert uses("GET a", "MGET a b c d", "MULTI", "GET a", "EXEC") == 0
    assert uses("TOUCH a") == uses("MULTI", "TOUCH a", "EXEC") == 1
    assert uses("CLIENT NO-TOUCH OFF", "GET a") == 1


def test_client_list_shows_what_a_client_is_in(server, client):
    other = server.client()
    other.pipeline([["CLIENT", "NO-EVICT", "ON"], ["CLIENT", "NO-TOUCH", "ON"], ["WATCH", "a"],
                    ["MULTI"], ["GET", "a"], ["GET", "b"]])
    client("SET", "a", 1)
    shown = description(client, other)
    assert (shown["flags"], shown["multi"]) == ("xdeT", "2") and int(shown["multi-mem"]) > 0
    other("RESET")
    shown = description(client, other)
    assert (shown["flags"], shown["multi"], shown["multi-mem"]) == ("N", "-1", "0")
    block(client, other, "BLPOP", "list", 0)
    assert description(client, other).items() >= {"flags": "b", "cmd": "blpop"}.items()
