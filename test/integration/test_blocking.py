"""Commands that wait for a key. The differential test has the cases in which they do not wait."""

import random
import socket
import threading
import time
from functools import partial

import pytest

from support import block, in_parallel, statistic, wait_until
from tools.resp import NULL, NULL_ARRAY, Error

KEYS = [b"key%d" % n for n in range(8)]  # on several shards
WRONG_TYPE = Error("WRONGTYPE Operation against a key holding the wrong kind of value")
ENTRY = [[b"key5", [[b"1-0", [b"f", b"v"]]]]]

# A command with T for its timeout, what ends its wait, and its reply.
CASES = [
    ("BLPOP key0 key5 key1 T", "RPUSH key5 a b c", [b"key5", b"a"]),
    ("BRPOP key5 key5 T", "RPUSH key5 a b c", [b"key5", b"c"]),
    ("BLMPOP T 2 key0 key5 RIGHT COUNT 2", "RPUSH key5 a b c", [b"key5", [b"c", b"b"]]),
    ("BLMOVE key5 key0 LEFT RIGHT T", "RPUSH key5 a b c", b"a"),
    ("BRPOPLPUSH key5 key0 T", "RPUSH key5 a b c", b"c"),
    ("BZPOPMIN key0 key5 T", "ZADD key5 1 a 2 b", [b"key5", b"a", b"1"]),
    ("BZPOPMAX key5 T", "ZADD key5 1 a 2 b", [b"key5", b"b", b"2"]),
    ("BZMPOP T 2 key0 key5 MAX", "ZADD key5 1 a 2 b", [b"key5", [[b"b", b"2"]]]),
    ("XREAD BLOCK T STREAMS key0 key5 $ $", "XADD key5 1 f v", ENTRY),
    ("XREADGROUP GROUP g c BLOCK T STREAMS key5 >", "XADD key5 1 f v", ENTRY),
]


def prepare(client, command, timeout):
    if "XREADGROUP" in command:
        client.must("XGROUP", "CREATE", "key5", "g", "$", "MKSTREAM")
    return [timeout if word == "T" else word for word in command.split()]


@pytest.fixture
def blocked(server, client):
    """blocked("BLPOP key 0") gives a new client that waits in this command."""
    return lambda command: block(client, server.client(), *command.split())


@pytest.mark.parametrize("command, change, reply", CASES)
def test_a_change_ends_the_wait_and_the_pipeline_goes_on(client, blocked, command, change, reply):
    waiter = blocked(" ".join(prepare(client, command, "0")))
    waiter.send(["INCR", "after"])
    assert client("EXISTS", "after") == 0
    client.must(*change.split())
    assert [waiter.read(), waiter.read()] == [reply, 1]
    assert statistic(client, "blocked_clients") == 0


@pytest.mark.parametrize("command, change", [case[:2] for case in CASES])
def test_a_timeout_gives_null_and_takes_nothing_later(client, client3, command, change):
    words = prepare(client, command, 20 if command[0] == "X" else 0.02)
    before = time.time()
    client3.send(words)
    assert (client(*words), client3.read()) == (NULL_ARRAY, NULL)
    assert time.time() - before >= 0.019
    client.must(*change.split())
    assert client("KEYS", "*") == [b"key5"] and client3("PING") == "PONG"


def test_a_waiter_is_served_before_the_pushers_next_command(client, blocked):
    waiter = blocked("BLMOVE key0 key1 LEFT LEFT 0")
    assert client.pipeline([["RPUSH", "key0", "a"], ["LPOP", "key0"], ["LLEN", "key1"]]) == [
        1, None, 1]
    assert waiter.read() == b"a"


def test_a_waiter_sees_only_the_end_of_a_transaction(client, blocked):
    waiter = blocked("BLPOP key0 key1 0")
    client.pipeline([["MULTI"], ["RPUSH", "key0", "a"], ["DEL", "key0"], ["SET", "key0", "text"],
                     ["LPUSH", "key1", "b"], ["LPUSH", "key1", "c"], ["DEL", "key0"], ["EXEC"]])
    assert waiter.read() == [b"key1", b"c"]


def test_a_script_never_waits_and_serves_others_at_its_end(client, blocked):
    waiter = blocked("BLPOP key0 key1 0")
    script = """redis.call('RPUSH', ARGV[1], 'a', 'b')
                return {redis.call('BLPOP', ARGV[1], 0), redis.call('BLPOP', 'none', 0)}"""
    assert client("EVAL", script, 0, "key1") == [[b"key1", b"a"], None]
    assert waiter.read() == [b"key1", b"b"]


@pytest.mark.parametrize("change", [
    "RENAME source key0", "COPY source key0", "SORT source ALPHA STORE key0",
    "LMOVE source key0 LEFT LEFT", "SELECT 1, RPUSH key0 a, MOVE key0 0",
    "SELECT 1, RPUSH key0 a, SWAPDB 0 1", "SET key0 text, DEL key0, RPUSH key0 a",
    "SELECT 1, RPUSH key0 b, SELECT 0, FLUSHALL, RPUSH key0 a"])
@pytest.mark.parametrize("keys", ["key0", "key1 key2 key0"])
def test_a_list_serves_however_it_appears(client, blocked, keys, change):
    client("RPUSH", "source", "a")
    waiter = blocked(f"BLPOP {keys} 0")
    client.pipeline(map(str.split, change.split(",")))
    assert waiter.read() == [b"key0", b"a"]


def test_an_element_passes_along_a_chain_of_movers(client, blocked):
    movers = [blocked(f"BLMOVE key{n} key{n + 1} LEFT LEFT 0") for n in reversed(range(7))]
    assert client.pipeline([["RPUSH", "key0", "a"], ["KEYS", "*"]]) == [1, [b"key7"]]
    assert [mover.read() for mover in movers] == [b"a"] * 7


def test_a_mover_with_a_bad_target_leaves_the_element_to_the_next(client, blocked):
    client("SET", "key1", "text")
    mover, popper = blocked("BLMOVE key0 key1 LEFT LEFT 0"), blocked("BLPOP key0 0")
    client("RPUSH", "key0", "a")
    assert (mover.read(), popper.read()) == (WRONG_TYPE, [b"key0", b"a"])


def test_serving_a_mover_trips_a_watch_on_its_target(server, client, blocked):
    blocked("BLMOVE key0 key1 LEFT LEFT 0")
    client("WATCH", "key1")
    server.client()("RPUSH", "key0", "a")
    assert client.pipeline([["MULTI"], ["EXEC"]]) == ["OK", NULL_ARRAY]


def test_an_entry_goes_to_all_readers_but_to_one_consumer(client, blocked):
    client.must("XGROUP", "CREATE", "key5", "g", "$", "MKSTREAM")
    first, second = (blocked(f"XREADGROUP GROUP g {name} BLOCK 0 STREAMS key5 >") for name in "ab")
    readers = [blocked("XREAD BLOCK 0 STREAMS key0 key5 0 $") for _ in range(2)]
    client.pipeline([["XADD", "key5", 1, "f", "v"], ["XADD", "key5", 2, "f", "v"]])
    assert [reader.read() for reader in [first, *readers]] == [ENTRY] * 3
    assert second.read() == [[b"key5", [[b"2-0", [b"f", b"v"]]]]]


@pytest.mark.parametrize("change, code", [
    ("DEL key5", "NOGROUP"), ("FLUSHALL", "NOGROUP"), ("SWAPDB 0 1", "NOGROUP"),
    ("RENAME key5 key1", "NOGROUP"), ("PEXPIRE key5 1", "NOGROUP"),
    ("XGROUP DESTROY key5 g", "NOGROUP"), ("SET key5 text", "WRONGTYPE")])
@pytest.mark.parametrize("streams", ["key5 >", "key5 key0 key2 > > >"])
def test_a_consumer_hears_that_its_group_is_gone(client, blocked, streams, change, code):
    client.pipeline([["XGROUP", "CREATE", key, "g", "$", "MKSTREAM"]
                     for key in ("key0", "key2", "key5")])
    consumer = blocked(f"XREADGROUP GROUP g c BLOCK 0 STREAMS {streams}")
    client.must(*change.split())
    assert consumer.read().text.startswith(code)


@pytest.mark.parametrize("reason, reply", [
    ([], NULL_ARRAY), (["timeout"], NULL_ARRAY),
    (["ERROR"], Error("UNBLOCKED client unblocked via CLIENT UNBLOCK"))])
def test_client_unblock_ends_a_wait_once(server, client, reason, reply):
    waiter = server.client()
    unblock = ["CLIENT", "UNBLOCK", waiter("CLIENT", "ID"), *reason]
    assert client(*unblock) == 0
    block(client, waiter, "BLPOP", *KEYS, 0)
    assert client.pipeline([unblock, unblock, ["RPUSH", KEYS[0], "a"], ["LLEN", KEYS[0]]]) == [
        1, 0, 1, 1]
    assert [waiter.read(), waiter("PING")] == [reply, "PONG"]


@pytest.mark.parametrize("leaving", ["close", "half-close", "kill"])
def test_nothing_is_taken_for_a_client_that_has_left(client, blocked, leaving):
    waiter = blocked("BLPOP key0 key1 0")
    waiter.send(["SET", "after", 1])
    if leaving == "kill":
        client.must("CLIENT", "KILL", "%s:%d" % waiter.socket.getsockname())
    else:
        waiter.close() if leaving == "close" else waiter.socket.shutdown(socket.SHUT_WR)
        wait_until(lambda: statistic(client, "blocked_clients") == 0)
    assert client.pipeline([["RPUSH", "key1", "a"], ["KEYS", "*"]]) == [1, [b"key1"]]


def test_a_blocked_client_is_not_idle_and_does_not_hold_up_a_shutdown(start_server):
    server = start_server(shards=4)
    observer, idler, waiter = server.client(protocol=3), server.client(), server.client()
    observer.must("SUBSCRIBE", "channel")  # so that it is not idle itself
    block(idler, waiter, "BLPOP", *KEYS, 0)
    observer.must("CONFIG", "SET", "timeout", 1)
    idler.read_to_end()
    assert statistic(observer, "blocked_clients") == 1


@pytest.mark.concurrent
@pytest.mark.parametrize("shards", [2, 4, 16])
def test_six_clients_on_overlapping_keys_are_served_in_arrival_order(start_server, shards):
    server = start_server(shards=shards)
    pusher, waiters = server.client(), [server.client() for _ in range(6)]
    choices = random.Random(shards)
    for _ in range(10):
        choices.shuffle(waiters)
        queue = [(waiter, choices.sample(KEYS[:5], choices.randint(1, 3))) for waiter in waiters]
        for waiter, keys in queue:
            block(pusher, waiter, "BLPOP", *keys, 0)
        served = []
        while queue:
            key = choices.choice(choices.choice(queue)[1])
            first = next(place for place in queue if key in place[1])
            queue.remove(first)
            served.append((first[0], [key, b"%d" % len(served)]))
        pusher.pipeline([["RPUSH", *pushed] for _, pushed in served])
        assert [waiter.read() for waiter, _ in served] == [pushed for _, pushed in served]


@pytest.mark.concurrent
def test_racing_pushes_timeouts_and_disconnects_lose_and_repeat_nothing(racing_server):
    server = racing_server
    keys, count, is_pushed = KEYS[:4], 300, threading.Event()
    consumers = [server.client() for _ in range(4)]
    ids = [consumer("CLIENT", "ID") for consumer in consumers]

    def push(client, choices):
        try:
            for n in range(count):
                client.must("RPUSH", choices.choice(keys), n)
                if choices.random() < 0.2:
                    client.must("CLIENT", "UNBLOCK", choices.choice(ids))
                # As long as the timeouts, so that they cross with the pushes.
                time.sleep(choices.choice([0, 0, 0.001, 0.002]))
        finally:
            is_pushed.set()

    def consume(client, choices):
        taken = []
        while not is_pushed.is_set():
            reply = client.must("BLPOP", *choices.sample(keys, choices.randint(1, 3)), 0.001)
            taken += [] if reply == NULL_ARRAY else reply[1:]
        return taken

    def leave(choices):
        """What is moved for a client just as it leaves can still be counted."""
        while not is_pushed.is_set():
            leaver = server.client()
            leaver.must("PING")  # from now on it counts as connected
            leaver.send(["BLMOVE", choices.choice(keys), "moved", "LEFT", "LEFT", 0])
            time.sleep(choices.choice([0, 0.001, 0.002]))
            leaver.close()

    observer = server.client()
    _, _, *taken = in_parallel(
        partial(push, observer, random.Random(1)), partial(leave, random.Random(2)),
        *(partial(consume, client, random.Random(n)) for client, n in zip(consumers, ids)))
    wait_until(lambda: statistic(observer, "connected_clients") == 5)
    left = observer.pipeline([["LRANGE", key, 0, -1] for key in [*keys, "moved"]])
    assert sorted(int(n) for some in taken + left for n in some) == list(range(count))
    assert [consumer("PING") for consumer in consumers] == ["PONG"] * 4
    assert statistic(observer, "blocked_clients") == 0
