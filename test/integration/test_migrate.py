"""MIGRATE between servers that are not in a cluster."""

import contextlib

import pytest

from migrate_support import Target, migrate
from rdb_samples import value_of
from replicas import PROMPT, caught_up, data, follow
from support import for_each_number, in_parallel, statistic, wait_until
from tools.resp import Client, Error

EVERY_TYPE = [["SET", "string", "v", "EX", 1000], ["RPUSH", "list", *range(3000)],
              ["HSET", "hash", *range(2000)], ["SADD", "set", *range(1000)],
              ["ZADD", "zset", *range(1000)], ["XADD", "stream", "1-1", "a", "b"],
              ["SET", "large", "x" * 5_000_000]]
NAMES = [command[1] for command in EVERY_TYPE]


@pytest.fixture
def target():
    with contextlib.closing(Target()) as mock:
        yield mock


def test_every_type_goes_to_redis_and_comes_back(start_server, start_oracle):
    shoal, redis = start_server(shards=4), start_oracle()
    client = shoal.client()
    client.pipeline(EVERY_TYPE)
    before = [value_of(client, name) for name in NAMES]
    assert client(*migrate(redis, *NAMES, "absent")) == "OK"
    assert client("DBSIZE") == 0
    assert redis.client()(*migrate(shoal, *NAMES)) == "OK"
    assert [value_of(client, name) for name in NAMES] == before
    assert 900 < client("TTL", "string") <= 1000 and client("TTL", "list") == -1


def test_it_answers_as_redis_does(start_server, start_oracle):
    def transcript(source):
        there = start_oracle("--requirepass", "secret")
        other = there.client()
        other.pipeline([["AUTH", "secret"], ["SET", "b", "theirs"],
                        ["ACL", "SETUSER", "mover", "on", ">word", "~*", "+@all"]])
        head, login = ["MIGRATE", "127.0.0.1", there.port], ["AUTH", "secret"]
        replies = source.client().pipeline([
            ["MSET", "a", 1, "b", 2, "c", 3, "d", 4, "keys", 5],
            [*head, "absent", 0, 0], [*head, "", 0, 0, "KEYS"], [*head, "a", 0, 0, "KEYS", "b"],
            [*head, "a", "x", 0], [*head, "a", 0, "x"], [*head, "a", 0, 0, "AUTH"],
            [*head, "a", 0, 0, "AUTH2", "mover"], [*head, "a", 0, 0, "other"],
            [*head, "a", 0, 9000], [*head, "a", 0, 9000, "AUTH", "wrong"],
            [*head, "a", 0, 9000, "COPY", *login], [*head, "", 0, 9000, *login, "KEYS", "b", "c"],
            ["MGET", "a", "b", "c"], [*head, "b", 0, 9000, "REPLACE", "AUTH2", "mover", "word"],
            [*head, "keys", 3, 9000, *login],
            ["MULTI"], [*head, "d", 0, 9000, *login], ["EXISTS", "d"], ["EXEC"],
            ["EVAL", "return redis.call(unpack(ARGV))", 0, *head, "a", 5, 9000, *login],
            ["COMMAND", "GETKEYS", *head, "", 0, 0, "AUTH", "keys", "KEYS", "x", "y"], ["DBSIZE"]])
        return replies, other("MGET", "a", "b", "c", "d"), sorted(other.info("keyspace"))

    assert transcript(start_server()) == transcript(start_oracle())


def test_no_key_is_sent_to_a_database_that_does_not_exist(start_server):
    client, there = start_server().client(), start_server()
    client("SET", "key", "v")
    assert client(*migrate(there, "key", database=99)) == Error(
        "ERR Target instance replied with error: ERR DB index is out of range")
    assert (client("DBSIZE"), there.client()("DBSIZE")) == (1, 0)


def test_reads_go_on_and_writes_wait_while_the_target_is_slow(start_server, target):
    server = start_server(shards=1)
    mover, writer, reader = server.client(), server.client(), server.client()
    mover("SET", "key", 5)
    mover.send(migrate(target, "key"))
    target.await_keys()
    writer.send(["INCR", "key"])
    wait_until(lambda: statistic(reader, "blocked_clients") == 2)
    assert reader("GET", "key") == b"5"
    target.peer.sendall(b"+OK\r\n")
    assert (mover.read(), writer.read()) == ("OK", 1)


@pytest.mark.parametrize("answer", [b"", b"$5\r\nhello\r\n", b"+" + b"x" * 9000],
                         ids=["silence", "bulk", "endless"])
def test_a_key_stays_unless_the_target_clearly_took_it(start_server, target, answer):
    client = start_server().client()
    client("MSET", "first", 1, "second", 2)
    client.send(migrate(target, "first", "second", timeout=1500))
    target.await_keys()
    target.peer.sendall(b"+OK\r\n" + answer)
    assert client.read() == Error("IOERR error or timeout reading to target instance")
    assert client("MGET", "first", "second") == [None, b"2"]
    assert client("SET", "third", 3) == "OK"


def test_a_closed_port_is_an_error(start_server, target):
    client = start_server().client()
    client("SET", "key", 1)
    target.listener.close()
    assert client(*migrate(target, "key")) == Error(
        "IOERR error or timeout connecting to the client")


def test_a_kept_connection_that_the_target_has_closed_is_replaced(start_server):
    client, there = start_server().client(), start_server()
    client("MSET", "a", 1, "b", 2)
    assert client(*migrate(there, "a")) == "OK"
    assert statistic(client, "migrate_cached_sockets") == 1
    assert there.client()("CLIENT", "KILL", "TYPE", "normal") >= 1
    assert client(*migrate(there, "b")) == "OK"


def test_the_deletion_is_logged_and_replicated(start_server):
    source, there = start_server("--appendonly", "yes", *PROMPT), start_server()
    replica = follow(start_server(), source)
    client = source.client()
    client.pipeline([["SELECT", 2], ["MSET", "a", 1, "b", 2, "c", 3]])
    assert client(*migrate(there, "a", "b")) == "OK"
    caught_up(source, replica)
    assert data(replica) == data(source) and client("KEYS", "*") == [b"c"]
    source.crash()
    assert data(start_server("--appendonly", "yes", folder=source.folder)) == data(replica)


def test_the_password_is_not_shown(start_server, target):
    client = start_server("--slowlog-log-slower-than", 0).client()
    client("MIGRATE", "127.0.0.1", target.port, "key", 0, 1, "AUTH2", "name", "secret")
    assert client("SLOWLOG", "GET", 1)[0][3][-2:] == [b"(redacted)"] * 2


def test_neither_a_lost_caller_nor_a_shutdown_leaves_anything_waiting(start_server, target):
    server = start_server()
    client = server.client()
    client("SET", "key", 1)
    with Client(server.port) as leaver:
        leaver.send(migrate(target, "key"))
        target.await_keys()
    target.peer.sendall(b"+OK\r\n")
    assert client("INCR", "key") == 1
    client.send(migrate(target, "key", timeout=10**6))
    assert b"SELECT" in target.peer.recv(1000)
    server.stop()


@pytest.mark.concurrent
def test_no_key_is_sent_as_a_script_that_a_shutdown_stopped_has_left_it(start_server, target):
    server = start_server("--busy-reply-threshold", 10)
    mover, client = server.client(), server.client()
    mover("SET", "key", 1)
    mover.send(migrate(target, "key"))
    target.await_greeting()
    server.client().send(["EVAL", "redis.call('SET', 'key', 'half') while true do end", 0])
    wait_until(lambda: client("PING") != "PONG")
    target.peer.sendall(b"+OK\r\n")
    for _ in range(200):  # the answer is read meanwhile
        client("PING")
    client.send(["SHUTDOWN", "NOSAVE"])
    assert server.process.wait(20) == 0
    assert target.peer.recv(1000) == b""


def under_way(server, target):
    """Returns the caller of a MIGRATE whose target has the key and is about to say so."""
    mover = server.client()
    mover.must("SET", "key", 1)
    mover.send(migrate(target, "key"))
    target.await_keys()
    return mover


def test_a_key_that_was_sent_is_deleted_though_new_writes_are_refused(start_server, target):
    server = start_server()
    mover, client = under_way(server, target), server.client()
    client.must("CONFIG", "SET", "min-replicas-to-write", 1)
    target.peer.sendall(b"+OK\r\n")
    assert (mover.read(), client("EXISTS", "key")) == ("OK", 0)


def test_a_key_that_was_sent_is_deleted_after_a_reload(start_server, target):
    server = start_server("--enable-debug-command", "yes")
    client, observer = server.client(), server.client()
    for_each_number(client, b"SET %d v", range(100_000))
    mover = under_way(server, target)
    client.send(["DEBUG", "RELOAD"])
    wait_until(lambda: statistic(observer, "loading")
               or statistic(observer, "rdb_last_load_keys_loaded"))
    target.peer.sendall(b"+OK\r\n")
    assert (client.read(), mover.read(), client("EXISTS", "key")) == ("OK", "OK", 0)


def test_a_key_is_deleted_only_after_a_pause_and_stays_in_a_snapshot(start_server, target):
    server = start_server()
    mover, client = under_way(server, target), server.client()
    client.must("CLIENT", "PAUSE", 100000, "WRITE")
    target.peer.sendall(b"+OK\r\n")
    client.must("SAVE")
    assert client("GET", "key") == b"1"
    client.must("CLIENT", "UNPAUSE")
    assert (mover.read(), client("EXISTS", "key")) == ("OK", 0)
    server.crash()
    assert start_server(folder=server.folder).client()("GET", "key") == b"1"


@pytest.mark.concurrent
def test_no_increment_is_lost_between_the_two_servers(racing_server, start_server):
    there, rounds = start_server(), 60
    mover, collector, done = racing_server.client(), there.client(), []

    def increment():
        client, count = racing_server.client(), 0
        while not done:
            count += len(client.pipeline([["INCR", "counter"]] * 20))
        return count

    def move():
        moved = 0
        try:
            for _ in range(rounds):
                wait_until(lambda: mover.must(*migrate(there, "counter")) == "OK")
                moved += int(collector("GETDEL", "counter"))
        finally:
            done.append(True)
        return moved

    *counts, moved = in_parallel(increment, increment, increment, move)
    assert moved + mover("INCRBY", "counter", 0) == sum(counts)
