"""The commands and directives of replication."""

import contextlib
import resource
import time

import pytest

from replicas import (PROMPT, ask, assert_copies, bare_replica, caught_up, follow, info,
                      is_up, read_snapshot, syncs)
from support import block, stopped, wait_until
from tools.resp import Error

READ_ONLY = Error("READONLY You can't write against a read only replica.")


@pytest.fixture
def pair(start_server):
    master = start_server(*PROMPT, shards=3)
    replica = follow(start_server(*PROMPT), master)
    assert ask(master, "WAIT", 1, 0) == 1
    return master, replica


def test_errors_and_descriptions_are_those_of_redis(start_server, start_oracle):
    def transcript(start):
        master = start(*PROMPT)
        alone = master.client().pipeline(line.split() for line in [
            "ROLE", "WAIT 0 0", "WAIT 1 1", "WAIT x 0", "WAIT 1 -1", "REPLICAOF no one", "FAILOVER",
            "REPLICAOF localhost x", "FAILOVER ABORT", "FAILOVER TIMEOUT 0", "FAILOVER x",
            "REPLCONF", "REPLCONF a", "REPLCONF a b", "REPLCONF listening-port x",
            "REPLCONF capa x", "MULTI", "WAIT 1 0", "EXEC", "MULTI", "SYNC", "EXEC"])
        replica = follow(start(), master)
        assert ask(master, "WAIT", 1, 0) == 1  # so the replica has a client for its master
        commands = [line.split() for line in [
            "SET a 1", "MULTI", "SET a 1", "EXEC", "FLUSHALL", "WAIT 0 0", "FAILOVER",
            f"REPLICAOF 127.0.0.1 {master.port}", "BLPOP a 1", "FUNCTION FLUSH", "PUBLISH a b"]]
        commands += [["EVAL", script, 0] for script in [
            "return redis.pcall('SET', 'a', 1)", "return 1", "#!lua\nreturn 1",
            "#!lua flags=no-writes\nreturn 1"]]
        assert ask(replica, "ROLE")[:4] == [b"slave", b"127.0.0.1", master.port, b"connected"]
        assert ask(master, "ROLE")[2][0][:2] == [b"127.0.0.1", b"%d" % replica.port]
        assert b"flags=S" in ask(master, "CLIENT", "LIST", "TYPE", "replica")
        assert b"flags=M" in ask(replica, "CLIENT", "LIST", "TYPE", "master")
        assert ask(replica, "HELLO", 2)[11] == b"replica"
        return [*alone, *replica.client().pipeline(commands),
                ask(master, "FAILOVER", "TO", "127.0.0.1", 1), ask(master, "FAILOVER", "FORCE"),
                *(list(each.client().info("replication")) for each in (master, replica))]

    assert transcript(start_server) == transcript(start_oracle)


@pytest.mark.concurrent
def test_wait_counts_the_replicas_that_have_the_write(pair, start_oracle):
    master, replica = pair
    redis, client = follow(start_oracle(), master), master.client()
    for number in range(30):
        assert client.pipeline([["SET", "a", number], ["WAIT", 2, 0]]) == ["OK", 2]
        assert ask(replica, "GET", "a") == ask(redis, "GET", "a") == b"%d" % number
    with stopped(replica):
        assert client.pipeline([["INCR", "a"], ["WAIT", 1, 0], ["WAIT", 2, 50]]) == [30, 1, 1]
        block(master.client(), client, "WAIT", 2, 0)
    assert client.read() == 2


def test_wait_does_not_count_a_replica_that_has_said_nothing(start_server):
    master = start_server()
    client = master.client()
    client.must("SET", "a", 1)
    silent = bare_replica(master)
    read_snapshot(silent)
    assert client("WAIT", 1, 50) == 0
    silent.send(["REPLCONF", "ACK", 0])
    assert client("WAIT", 1, 0) == 1


@pytest.mark.parametrize("kind", ["shoal", "redis"])
def test_a_replica_is_online_to_all_commands_before_it_acknowledges(start_server, start_oracle,
                                                                    kind):
    master = (start_oracle if kind == "redis" else start_server)(*PROMPT)
    bare_replica(master, "capa", "eof")
    wait_until(lambda: "state=online" in info(master).get("slave0", ""))
    client = master.client()
    assert client("ROLE")[2] == [[b"127.0.0.1", b"1", b"0"]]
    client.must("SET", "a", 1)
    assert client("FAILOVER", "TO", "127.0.0.1", 1) == "OK"
    assert info(master)["master_failover_state"] == "waiting-for-sync"
    master.close_clients()


def test_waitaof_counts_the_replicas_that_have_it_on_disk(start_server):
    logged = ["--appendonly", "yes", "--appendfsync", "always"]
    master = start_server(*PROMPT, *logged)
    replicas = [follow(start_server(*options), master) for options in (logged, [])]
    client = master.client()
    assert client.pipeline([["SET", "a", 1], ["WAITAOF", 1, 1, 0], ["WAIT", 2, 0],
                            ["WAITAOF", 1, 2, 100]]) == ["OK", [1, 1], 2, [1, 1]]
    assert "replica instances" in ask(replicas[0], "WAITAOF", 0, 0, 0).text
    replicas[0].stop()
    assert ask(start_server(*logged, folder=replicas[0].folder), "GET", "a") == b"1"


def test_a_full_sync_replaces_the_append_only_file(start_server):
    master, replica = start_server(*PROMPT), start_server("--appendonly", "yes")
    ask(master, "SET", "before", 1)
    ask(replica, "SET", "old", 1)
    follow(replica, master)
    assert master.client().pipeline([["SET", "after", 1], ["WAITAOF", 0, 1, 0]])[1] == [0, 1]
    replica.crash()
    again = start_server("--appendonly", "yes", folder=replica.folder)
    assert sorted(ask(again, "KEYS", "*")) == [b"after", b"before"]


@pytest.mark.parametrize("ignores", ["yes", "no"])
def test_replica_ignore_disk_write_errors(start_server, ignores):
    master = start_server(*PROMPT)
    replica = follow(start_server("--appendonly", "yes", "--replica-ignore-disk-write-errors",
                                  ignores), master)
    client, unlimited = master.client(), resource.RLIM_INFINITY
    assert client.pipeline([["INCR", "n"], ["WAITAOF", 0, 1, 0]])[1] == [0, 1]
    resource.prlimit(replica.process.pid, resource.RLIMIT_FSIZE, (100_000, unlimited))
    client.must("SET", "large", "x" * 200_000)
    wait_until(lambda: "MISCONF" in str(ask(replica, "PING")))
    if ignores == "yes":
        assert client.pipeline([["INCR", "n"], ["WAIT", 1, 0]]) == [2, 1]
    else:
        wait_until(lambda: client("INCR", "n") and not is_up(replica))
    resource.prlimit(replica.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    assert client.pipeline([["INCR", "n"], ["WAITAOF", 0, 1, 0]])[1] == [0, 1]
    assert_copies(master, replica)


def test_messages_and_wake_ups_reach_a_replica(pair):
    master, replica = pair
    subscriber, reader = replica.client(), replica.client()
    subscriber.must("SUBSCRIBE", "news")
    block(replica.client(), reader, "XREAD", "BLOCK", 0, "STREAMS", "s", "$")
    master.client().pipeline([["PUBLISH", "news", 1], ["XADD", "s", 1, "a", "b"]])
    assert subscriber.read() == [b"message", b"news", b"1"]
    assert reader.read() == [[b"s", [[b"1-0", [b"a", b"b"]]]]]


def test_becoming_a_replica_unblocks_clients_and_lasts(start_server, tmp_path):
    path = tmp_path / "shoal.conf"
    path.write_text("")
    master, server = start_server(*PROMPT), start_server(config=path)
    waiter = block(server.client(), server.client(), "BLPOP", "list", 0)
    follow(server, master)
    assert waiter.read().text.startswith("UNBLOCKED")
    assert ask(server, "CONFIG", "GET", "replicaof")[1] == b"127.0.0.1 %d" % master.port
    ask(server, "CONFIG", "REWRITE")
    assert f"replicaof 127.0.0.1 {master.port}\n" in path.read_text()
    assert server.client().pipeline([["MULTI"], ["SLAVEOF", "NO", "ONE"], ["CONFIG", "REWRITE"],
                                     ["CLIENT", "KILL", "TYPE", "pubsub"], ["EXEC"],
                                     ["SET", "a", 1]])[-2:] == [["OK", "OK", 0], "OK"]
    assert "replicaof" not in path.read_text()


def test_masterauth(start_server):
    master = start_server(*PROMPT, "--requirepass", "secret")
    replica = start_server("--masterauth", "wrong", "--replicaof", "127.0.0.1", master.port)
    wait_until(lambda: "WRONGPASS" in replica.log())
    ask(replica, "CONFIG", "SET", "masterauth", "secret", "masteruser", "default")
    wait_until(lambda: is_up(replica))
    assert "secret" not in replica.log()


def test_read_only_stale_data_and_priority(pair):
    master, replica = pair
    client = replica.client()
    assert client("SET", "own", 1) == READ_ONLY
    client.must("CONFIG", "SET", "replica-read-only", "no", "replica-serve-stale-data", "no",
                "replica-priority", 7, "replica-announced", "no")
    assert client.pipeline([["SET", "own", 1], ["GET", "own"]]) == ["OK", b"1"]
    assert [info(replica)[name] for name in ("slave_priority", "replica_announced")] == ["7", "0"]
    caught_up(master, replica)
    master.stop()
    wait_until(lambda: "MASTERDOWN" in str(client("GET", "own")))
    relay = ["EVAL", "#!lua flags=allow-stale\nreturn redis.pcall(unpack(ARGV))", 0]
    assert client(*relay, "ECHO", "a") == b"a"
    assert client(*relay, "GET", "own") == Error(
        "ERR Can not execute the command on a stale replica")
    client.must("CONFIG", "SET", "replica-serve-stale-data", "yes")
    assert client("GET", "own") == b"1"
    assert "NOMASTERLINK" in client("SYNC").text


def test_min_replicas(start_server):
    master = start_server(*PROMPT, "--min-replicas-to-write", 1, "--min-replicas-max-lag", 1)
    refusal = Error("NOREPLICAS Not enough good replicas to write.")
    assert ask(master, "SET", "a", 1) == refusal and ask(master, "GET", "a") is None
    replica = follow(start_server(), master)
    wait_until(lambda: ask(master, "SET", "a", 1) == "OK")
    with stopped(replica):
        wait_until(lambda: ask(master, "SET", "a", 1) == refusal)
    wait_until(lambda: ask(master, "SET", "a", 1) == "OK")


def test_repl_timeout_ends_a_silent_link_on_both_sides(start_server):
    options = [*PROMPT, "--repl-timeout", 2, "--repl-ping-replica-period", 1,
               "--repl-disable-tcp-nodelay", "yes"]
    first, middle, last = (start_server(*options) for _ in range(3))
    follow(middle, first)
    follow(last, middle)
    assert ask(first, "WAIT", 1, 0) == 1
    with stopped(middle):
        wait_until(lambda: info(first)["connected_slaves"] == "0" and not is_up(last))
    offset = info(first)["master_repl_offset"]
    wait_until(lambda: info(first)["master_repl_offset"] != offset)  # by a ping
    assert_copies(first, middle, last)
    assert syncs(first)[0] == syncs(middle)[0] == 1


def test_replica_ignore_maxmemory(pair):
    master, replica = pair
    limit = int(replica.client().info("memory")["used_memory"]) + 1_000_000
    ask(replica, "CONFIG", "SET", "maxmemory", limit, "maxmemory-policy", "allkeys-lru")
    master.client().pipeline(["SET", i, "x" * 10_000] for i in range(500))
    assert_copies(master, replica)
    ask(replica, "CONFIG", "SET", "replica-ignore-maxmemory", "no")
    wait_until(lambda: ask(replica, "DBSIZE") < 400)


@pytest.mark.parametrize("how", ["waits", "times out", "now"])
def test_shutdown_timeout(pair, how):
    master, replica = pair
    ask(master, "CONFIG", "SET", "shutdown-timeout", 1 if how == "times out" else 1000)
    with stopped(replica):
        master.client().pipeline(["SET", i, "x" * 100_000] for i in range(200))
        master.client().send(["SHUTDOWN", *(["NOW"] if how == "now" else [])])
        if how == "waits":
            time.sleep(0.3)  # in which nothing must happen
            assert master.process.poll() is None
        else:
            master.process.wait(30)
    if how == "waits":
        master.process.wait(30)
        wait_until(lambda: ask(replica, "DBSIZE") == 200)


@pytest.mark.concurrent
@pytest.mark.parametrize("save", ["", "999 1"])
def test_a_master_that_stops_under_load_leaves_every_acknowledged_write(pair, save):
    master, replica = pair
    client, last = master.client(), 0
    client.must("CONFIG", "SET", "save", save)
    with contextlib.suppress(ConnectionError):
        while True:
            client.send(*[["INCR", "n"]] * 500)
            if last == 2000:
                master.process.terminate()
            for _ in range(500):
                last = reply if isinstance(reply := client.read(), int) else last
    master.process.wait(30)
    assert int(ask(replica, "GET", "n")) >= last and "still lags" not in master.log()


@pytest.mark.parametrize("end", ["abort", "timeout", "force"])
def test_a_failover_to_a_replica_that_lags(pair, end):
    master, replica = pair
    writer = master.client()
    with stopped(replica):
        writer.must("SET", "a", 1)
        options = {"abort": [], "timeout": ["TIMEOUT", 100], "force": ["TIMEOUT", 100, "FORCE"]}
        assert ask(master, "FAILOVER", "TO", "127.0.0.1", replica.port, *options[end]) == "OK"
        writer.send(["SET", "b", 1])
        if end == "abort":
            assert info(master)["master_failover_state"] == "waiting-for-sync"
            assert ask(master, "GET", "b") is None and ask(master, "FAILOVER", "ABORT") == "OK"
        if end == "force":
            wait_until(lambda: info(master)["master_failover_state"] == "failover-in-progress")
        else:
            assert writer.read() == "OK"
    if end == "force":
        assert writer.read() == READ_ONLY
        master, replica = replica, master
    assert_copies(master, replica)
    assert info(master)["role"] == "master"


def test_a_master_whose_disk_fails_can_fail_over(start_server):
    master = start_server(*PROMPT, "--appendonly", "yes")
    replica, unlimited = follow(start_server(), master), resource.RLIM_INFINITY
    assert master.client().pipeline([["SET", "a", 1], ["WAIT", 1, 0]]) == ["OK", 1]
    resource.prlimit(master.process.pid, resource.RLIMIT_FSIZE, (100_000, unlimited))
    master.client().send(["SET", "large", "x" * 200_000])
    wait_until(lambda: "MISCONF" in str(ask(master, "PING")))
    assert ask(master, "FAILOVER") == "OK"
    wait_until(lambda: info(master)["master_failover_state"] == "no-failover")
    assert ask(replica, "INCR", "a") == 2
    resource.prlimit(master.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    assert_copies(replica, master)


def test_a_failover_to_a_replica_without_a_port_is_given_up(start_server):
    master = start_server()
    replica = bare_replica(master, "listening-port", 0)
    read_snapshot(replica)
    replica.send(["REPLCONF", "ACK", 1000])
    assert ask(master, "FAILOVER") == "OK"
    wait_until(lambda: "FAILOVER aborted: it has no port" in master.log())
    assert ask(master, "SET", "a", 1) == "OK"
