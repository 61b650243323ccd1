"""Where cluster mode meets the server's other features."""

import contextlib
import re

import pytest

from cluster_support import (PATIENT, close_slot, counting, form, meet, move_keys, open_slot,
                             replicate, restart, settle, slot_of)
from migrate_support import Target, migrate
from replicas import caught_up
from support import block, for_each_number, statistic, wait_until
from tools.resp import NULL, Error, Push

SLOT = slot_of("b")  # the first of two masters has it


def pair_with_replica(start_node, *options, **keywords):
    nodes = [start_node(*PATIENT, *options, **keywords) for _ in range(3)]
    return form(nodes[:2], nodes[2:])


def seize_slot(node):
    node.client().pipeline([["CLUSTER", "SETSLOT", SLOT, "NODE", node.id],
                            ["CLUSTER", "BUMPEPOCH"]])


@pytest.mark.concurrent
def test_a_script_that_asks_about_the_cluster_is_not_torn_by_a_failover(start_node):
    first, _, replica = pair_with_replica(start_node, "--busy-reply-threshold", 10)
    script = """redis.call('SET', KEYS[1], 'half')
                while not redis.call('CLUSTER', 'NODES'):find('myself,slave') do end
                return redis.call('SET', KEYS[1], 'whole')"""
    client, observer = first.client(), first.client()
    client.send(["EVAL", script, 1, "b"])
    wait_until(lambda: observer("PING") != "PONG")
    replica.must("CLUSTER", "FAILOVER", "TAKEOVER")
    assert client.read() == "OK"
    caught_up(replica.server, first.server)
    assert first("DBSIZE") == replica("DBSIZE") == 0


def test_a_transaction_that_changes_slots_has_taken_effect_when_it_is_answered(start_node):
    client = form([start_node()])[0].client()
    replies = client.pipeline([["MULTI"], ["CLUSTER", "DELSLOTS", SLOT], ["EXEC"], ["GET", "b"]])
    assert replies[-1] == Error("CLUSTERDOWN Hash slot not served")


@pytest.mark.slow
def test_a_manual_failover_hands_over_no_keys_of_a_slot_that_was_taken_away(start_node):
    first, second, replica = pair_with_replica(start_node)
    for_each_number(first.client(), b"SET {b}%d v", range(150_000))
    caught_up(first.server, replica.server)
    seize_slot(second)
    wait_until(lambda: isinstance(first("GET", "b"), Error))
    replica.must("CLUSTER", "FAILOVER")
    wait_until(lambda: first.follows(replica))
    assert replica("DBSIZE") == 0


def test_the_keys_of_a_slot_that_is_taken_away_in_a_pause_go_after_it(start_node):
    first, second = form([start_node(*PATIENT), start_node(*PATIENT)])
    first.must("SET", "b", 1)
    first.must("CLIENT", "PAUSE", 100000, "WRITE")
    seize_slot(second)
    wait_until(lambda: isinstance(first("GET", "b"), Error))
    assert first("DBSIZE") == 1
    first.must("CLIENT", "UNPAUSE")
    wait_until(lambda: first("DBSIZE") == 0)


@pytest.mark.slow
def test_the_keys_of_a_slot_that_is_taken_away_in_a_reload_go_after_it(start_node):
    first, second = form([start_node(*PATIENT, "--enable-debug-command", "yes"),
                          start_node(*PATIENT)])
    client = first.client()
    for_each_number(client, b"SET {b}%d v", range(150_000))
    client.send(*[["DEBUG", "RELOAD"]] * 5)
    seize_slot(second)
    assert [client.read() for _ in range(5)] == ["OK"] * 5
    wait_until(lambda: client("DBSIZE") == 0)


def test_a_manual_failover_and_a_clients_pause_do_not_end_each_other(start_node):
    first, _, replica = pair_with_replica(start_node)
    observer = first.client()
    observer.must("CLIENT", "PAUSE", 100000, "WRITE")
    writer = block(observer, first.client(), "SET", "b", 1)
    replica.must("CLUSTER", "FAILOVER")
    wait_until(lambda: first.follows(replica))
    assert statistic(observer, "blocked_clients") == 1
    observer.must("CLIENT", "UNPAUSE")
    assert writer.read() == Error(f"MOVED {SLOT} {replica}")


def test_a_key_on_its_way_stays_with_the_successor_of_a_manual_failover(start_node):
    first, _, replica = pair_with_replica(start_node)
    mover = first.client()
    mover.must("SET", "b", 1)
    with contextlib.closing(Target()) as target:
        mover.send(migrate(target, "b"))
        target.await_keys()
        writer = block(first.client(), first.client(), "INCR", "b")
        replica.must("CLUSTER", "FAILOVER")
        assert mover.read().text.startswith("UNBLOCKED")
        target.peer.sendall(b"+OK\r\n")
        assert writer.read() == Error(f"MOVED {SLOT} {replica}")
    caught_up(replica.server, first.server)
    assert replica("GET", "b") == b"1" and first("KEYS", "*") == [b"b"]


def test_denials_redirections_and_asking_come_in_the_order_of_redis(start_node):
    def transcript(**keywords):
        first, second, replica = nodes = pair_with_replica(start_node, **keywords)
        for node in nodes:
            node.must("ACL", "SETUSER", "u", "on", ">p", "~{b}*", "%R~a", "&b", "&a", "+@all")
        first.must("MSET", "{b}here", 1, "{b}gone", 2)
        open_slot(SLOT, first, second)
        move_keys(first, second, "{b}gone")
        caught_up(first.server, replica.server)
        head = ["MIGRATE", *second.address]
        commands = [
            ["AUTH", "u", "p"], ["GET", "a"], ["SET", "a", 1], ["GET", "c"], ["MGET", "a", "c"],
            ["MGET", "a", "{b}here"], ["SPUBLISH", "c", 1], ["SPUBLISH", "a", 1],
            ["SSUBSCRIBE", "c"], [*head, "c", 0, 0], [*head, "", 0, 0, "KEYS", "{b}no", "c"],
            [*head, "", 0, 0, "AUTH", "KEYS", "KEYS", "{b}no"], [*head, "{b}no", 0, 0],
            ["ASKING"], ["GET", "c"], ["GET", "{b}gone"],
            ["ASKING"], ["MULTI"], ["GET", "{b}here"], ["GET", "{b}here"], ["EXEC"],
            ["GET", "{b}gone"], ["ASKING"], ["MULTI"], ["DISCARD"], ["GET", "{b}gone"],
            ["CLIENT", "TRACKING", "ON", "OPTIN"], ["CLIENT", "CACHING", "YES"], ["ASKING"],
            ["GET", "{b}gone"], ["ASKING"], ["CLIENT", "CACHING", "YES"], ["GET", "{b}gone"],
            ["ASKING"], ["EVAL", "return redis.call('GET', KEYS[1])", 1, "{b}gone"],
            ["ASKING"], ["RESET"], ["GET", "{b}gone"]]
        log = []
        for index, node in enumerate(nodes):
            log += zip([index] * len(commands), [command[0] for command in commands],
                       node.client().pipeline(commands))
        # Redis 7.0 words its denials differently.
        return [re.sub("NOPERM .*(key|channel).*", r"NOPERM \1", repr(line))
                .replace(str(first), "first").replace(str(second), "second") for line in log]

    assert transcript(shards=3) == transcript(redis=True)


def test_a_reader_of_a_group_is_sent_after_its_stream(start_node):
    first, second = form([start_node(*PATIENT), start_node(*PATIENT)])
    first.must("XGROUP", "CREATE", "b", "g", "$", "MKSTREAM")
    reader = block(first.client(), first.client(), "XREADGROUP", "GROUP", "g", "c", "BLOCK", 0,
                   "STREAMS", "b", ">")
    open_slot(SLOT, first, second)
    move_keys(first, second, "b")
    assert reader.read() == Error(f"ASK {SLOT} {second}")


def test_replicas_and_migrate_log_in_as_users(start_node):
    first, second, replica = pair_with_replica(
        start_node, "--user", "copy", "on", ">p", "+psync", "+replconf", "+ping",
        "--user", "mover", "on", ">q", "~{b}*", "+select", "+restore-asking",
        "--masteruser", "copy", "--masterauth", "p")
    assert b"user=copy" in first("CLIENT", "LIST", "TYPE", "replica")
    first.must("SET", "b", 1)
    first.must("SET", "{b}1", 1)
    open_slot(SLOT, first, second)
    client, login = first.client(), ["AUTH2", "mover", "q"]
    assert "NOPERM" in client(*migrate(second.server, "b", options=login)).text
    assert client(*migrate(second.server, "{b}1", options=login)) == "OK"
    assert client("WAIT", 1, 0) == 1 and replica("KEYS", "*") == [b"b"]


def test_a_key_that_leaves_is_invalidated_and_spoils_a_watch(start_node):
    first, second = form([start_node(*PATIENT), start_node(*PATIENT)])
    first.must("SET", "b", 1)
    client = first.client(protocol=3)
    client.pipeline([["CLIENT", "TRACKING", "ON"], ["GET", "b"], ["WATCH", "b"]])
    open_slot(SLOT, first, second)
    move_keys(first, second, "b")
    close_slot(SLOT, first, second)
    assert client.read() == Push([b"invalidate", [b"b"]])
    assert client.pipeline([["MULTI"], ["SET", "c", 1], ["EXEC"]])[-1] is NULL


@pytest.mark.slow
def test_slots_survive_flushes_reloads_restarts_and_a_change_of_master(start_node, start_server):
    options = ["--appendonly", "yes", "--enable-debug-command", "yes"]
    first, second, replica = pair_with_replica(start_node, *options, shards=3)

    def counts(node):
        return node("DBSIZE"), node("CLUSTER", "COUNTKEYSINSLOT", SLOT)

    client = first.client()
    for_each_number(client, b"SET {c}%d v", range(5000))
    client.pipeline([["BGSAVE"], ["FLUSHALL", "ASYNC"]])
    for_each_number(client, b"SET {b}%d v EX 1000", range(5000))
    wait_until(lambda: client("DEBUG", "RELOAD") == "OK")
    assert counts(first) == (5000, 5000)
    second.must("SET", "a", 1)
    replicate(replica, second)
    wait_until(lambda: counts(replica) == (1, 0))
    replicate(replica, first)
    wait_until(lambda: counts(replica) == (5000, 5000))
    assert "must be empty" in second("CLUSTER", "REPLICATE", first.id).text
    wait_until(lambda: not statistic(replica, "aof_rewrite_in_progress"))
    replica.must("CLUSTER", "RESET")
    for node, expected in ((replica, 0), (first, 5000)):
        node.server.crash()
        assert counts(restart(start_server, node, *options, shards=2)) == (expected, expected)


@pytest.mark.slow
@pytest.mark.timeout(240)
def test_a_spare_replica_goes_to_a_master_that_has_lost_its_own(start_node):
    nodes = [start_node() for _ in range(5)]
    first, second, *spares, doomed = nodes
    form(nodes[:2], [spares[0], doomed])
    for node in (first, second, spares[0], doomed):
        meet(spares[1], node)
    replicate(spares[1], first)
    settle(nodes)
    second.must("SET", "a", 1)
    doomed.server.crash()
    moved = wait_until(lambda: [spare for spare in spares if spare.follows(second)], 60)
    assert len(moved) == 1 and moved[0]("KEYS", "*") == [b"a"]


def test_what_would_move_the_bus_cannot_be_set(start_node, spare_port):
    node = start_node()
    before = node("CLUSTER", "NODES")
    for name, value in (("bind", "127.0.0.2"), ("port", spare_port())):
        assert "cluster bus" in node("CONFIG", "SET", name, value).text
    assert node("CLUSTER", "NODES") == before
    restated = node("CONFIG", "GET", "bind", "port")
    assert node("CONFIG", "SET", *restated) == "OK"


def test_the_port_can_be_set_if_the_bus_has_its_own(start_node, spare_port):
    master, replica = form([start_node(*PATIENT, "--cluster-port", spare_port())],
                           [start_node(*PATIENT)])
    assert "needs a port" in master("CONFIG", "SET", "port", 0).text
    port = spare_port()
    master.must("CONFIG", "SET", "port", port)
    master.address = "127.0.0.1", port
    wait_until(lambda: replica.follows(master))
    assert replica("GET", "b") == Error(f"MOVED {SLOT} {master}")


def test_the_memory_of_links_is_reported(start_node):
    def reported(node):
        words = node("MEMORY", "STATS")
        return statistic(node, "mem_cluster_links"), words[words.index(b"cluster.links") + 1]

    first, second = start_node(), start_node()
    assert reported(first) == (0, 0)
    meet(first, second)
    assert min(reported(first)) > 0


@pytest.mark.slow
@pytest.mark.concurrent
@pytest.mark.timeout(240)
def test_no_write_is_lost_as_slots_move_beside_snapshots_pauses_and_changes_of_users(start_node):
    first, second, replica = nodes = pair_with_replica(
        start_node, "--appendonly", "yes", "--maxmemory-clients", "2mb", "--reply-backpressure",
        "64kb", shards=3)
    keys = [f"{{b}}{number}" for number in range(6)]
    chores = [["BGSAVE"], ["CLIENT", "PAUSE", 5, "WRITE"], ["ACL", "SETUSER", "default", "+@all"],
              ["BGREWRITEAOF"], ["EVAL", "return redis.call('DBSIZE')", 0], ["INFO"]]
    source, target = first, second
    first.must("SET", "c", "x" * 500_000)
    with counting(nodes, keys) as counts:
        for _ in range(4):
            first.client().send(*[["GET", "c"]] * 50)  # and never reads
            open_slot(SLOT, source, target)
            for key, chore in zip(keys, chores):
                source.client().send(chore)
                target.client().send(chore)
                move_keys(source, target, key)
            close_slot(SLOT, source, target)
            source, target = target, source
    caught_up(first.server, replica.server)
    assert replica.client().pipeline([["READONLY"], ["MGET", *keys]])[1] == [
        b"%d" % counts[key] for key in keys]
