"""Redirections, and what else a node does about slots."""

import pytest

from cluster_support import (CLUSTER, PATIENT, SLOTS, close_slot, form, key_in, move_keys,
                             open_slot, restart, settle, slot_of)
from replicas import caught_up
from support import block, for_each_number, run_shoal, shard_counts, wait_until
from tools.resp import Error, Push

# With two masters, the first has "b" and "c", and the second has "a".
SLOT = slot_of("b")


def whole_node(start_node, *options, **keywords):
    return form([start_node(*options, **keywords)])[0]


def moved(node, key):
    return Error(f"MOVED {slot_of(key)} {node}")


def tour(first, second, replica):
    """Takes a slot through its states, and returns what each of many commands gives in each."""
    script = "return redis.call(unpack(ARGV))"
    commands = [
        ["GET", "a"], ["GET", "b"], ["SET", "{b}here", 1], ["GET", "{b}gone"], ["DBSIZE"],
        ["MGET", "{b}here", "{b}gone"], ["MGET", "{b}gone", "{b}gone"], ["MGET", "b", "c"],
        ["DEL", "b", "a"], ["MGET", "{b}here", "b"], ["BLPOP", "{b}list", 0.001], ["WATCH", "a"],
        ["ASKING"], ["GET", "{b}gone"], ["GET", "{b}gone"], ["ASKING"], ["MGET", "{b}gone", "b"],
        ["ASKING"], ["PING"], ["GET", "{b}gone"], ["SPUBLISH", "a", 1], ["SPUBLISH", "b", 1],
        ["MULTI"], ["GET", "a"], ["EXEC"], ["MULTI"], ["GET", "b"], ["GET", "c"], ["EXEC"],
        ["EVAL", script, 1, "b", "GET", "b"], ["EVAL", script, 0, "GET", "a"],
        ["EVAL", script, 0, "GET", "{b}gone"], ["EVAL", script, 2, "b", "c", "PING"],
        ["EVAL", "#!lua\n" + script, 1, "b", "GET", "c"], ["EVAL", script, 1, "b", "GET", "c"],
        ["EVAL", "#!lua flags=no-cluster,no-writes\nreturn 1", 0], ["SSUBSCRIBE", "b", "c"],
        ["READONLY"], ["GET", "b"], ["GET", "a"], ["SET", "b", 1], ["EVAL", script, 1, "b", "PING"],
        ["EVAL", "#!lua\nreturn 1", 1, "b"], ["READWRITE"], ["GET", "b"],
        ["SELECT", 0], ["SELECT", 1], ["SWAPDB", 0, 0], ["MOVE", "b", 1], ["SORT", "b", "BY", "*"],
        ["SORT", "b", "GET", "#"], ["REPLICAOF", "NO", "ONE"], ["CLUSTER", "KEYSLOT", "x{b}"],
        *(["CLUSTER", "COUNTKEYSINSLOT", slot] for slot in (SLOT, 0, -1, SLOTS, "x")),
        *(["CLUSTER", "GETKEYSINSLOT", *words] for words in ((SLOT, 0), (0, 5), (0, -1), (-1, 1)))]
    log = []

    def record(state):
        caught_up(first.server, replica.server)
        for name, node in {"first": first, "second": second, "replica": replica}.items():
            for command, reply in zip(commands, node.client().pipeline(commands)):
                text = repr(reply).replace(str(first), "first").replace(str(second), "second")
                log.append((state, name, command, text))

    first.must("MSET", "b", 1, "{b}here", 1, "{b}gone", 2)
    record("stable")
    open_slot(SLOT, first, second)
    move_keys(first, second, "{b}gone")
    record("migrating")
    move_keys(first, second, "b", "{b}here")
    close_slot(SLOT, first, second)
    settle([first, second, replica])
    record("moved")
    return log


@pytest.mark.slow
def test_redirections_are_those_of_redis(start_node):
    def run(**keywords):
        nodes = [start_node(*PATIENT, **keywords) for _ in range(3)]
        return tour(*form(nodes[:2], nodes[2:]))

    ours, theirs = run(shards=3), run(redis=True)
    assert [pair for pair in zip(ours, theirs) if pair[0] != pair[1]] == []
    assert all(code in str(ours) for code in ("MOVED ", "ASK ", "TRYAGAIN", "CROSSSLOT"))


def test_a_cluster_that_is_down_serves_what_it_is_told_to(start_node):
    node = whole_node(start_node)
    client = node.client()
    client.pipeline([["SET", "b", 1], ["CLUSTER", "DELSLOTS", slot_of("a")]])
    down = Error("CLUSTERDOWN The cluster is down")
    assert client.pipeline([["GET", "a"], ["GET", "b"], ["SPUBLISH", "b", 1], ["DBSIZE"]]) == [
        Error("CLUSTERDOWN Hash slot not served"), down, 0, 1]
    client.must("CONFIG", "SET", "cluster-allow-reads-when-down", "yes",
                "cluster-allow-pubsubshard-when-down", "no")
    assert client.pipeline([["GET", "b"], ["SET", "b", 2], ["SPUBLISH", "b", 1]]) == [
        b"1", Error("CLUSTERDOWN The cluster is down and only accepts read commands"), down]
    client.must("CONFIG", "SET", "cluster-require-full-coverage", "no")
    wait_until(lambda: client("SET", "b", 2) == "OK")


def test_any_range_of_slots_spreads_over_all_shards(start_node):
    node = start_node("--cluster-require-full-coverage", "no", shards=6)
    node.must("CLUSTER", "ADDSLOTSRANGE", 100, 399)
    settle([node])
    client = node.client()
    client.pipeline([["SET", key, 1] for key in range(100000) if 100 <= slot_of(key) < 400])
    counts = shard_counts(client, "keys")
    assert len(counts) == 6 and min(counts) > 0.8 * max(counts) > 0


def test_the_keys_of_each_slot_are_counted_listed_scanned_and_saved(start_node, start_server):
    node = whole_node(start_node, shards=3)
    client = node.client()
    for_each_number(client, b"SET {b}%d v", range(20000))
    for_each_number(client, b"SET key%d v EX 1000", range(3000))
    keys = [b"{b}%d" % i for i in range(20000)] + [b"key%d" % i for i in range(3000)]
    client.must("SAVE")
    node.server.stop()
    node = restart(start_server, node, shards=2)
    client = node.client()
    for slot in (SLOT, slot_of("key7")):
        wanted = sorted(key for key in keys if slot_of(key) == slot)
        assert client("CLUSTER", "COUNTKEYSINSLOT", slot) == len(wanted)
        assert sorted(client("CLUSTER", "GETKEYSINSLOT", slot, 10**6)) == wanted
    assert len(client("CLUSTER", "GETKEYSINSLOT", SLOT, 7)) == 7
    assert sorted(node.server.redis_py().scan_iter(count=100)) == sorted(keys)
    assert client("RANDOMKEY") in keys
    assert client.pipeline([["FLUSHALL"], ["CLUSTER", "COUNTKEYSINSLOT", SLOT]]) == ["OK", 0]


@pytest.mark.parametrize("policy", ["allkeys-lru", "volatile-ttl", "allkeys-random"])
def test_keys_are_evicted_and_expire_in_cluster_mode(start_node, policy):
    client = whole_node(start_node, "--maxmemory", "12mb", "--maxmemory-policy", policy).client()
    for_each_number(client, b"SET key%d " + b"x" * 500 + b" EX 1000", range(40000))
    assert 5000 < client("DBSIZE") < 30000
    client("FLUSHALL")
    for_each_number(client, b"SET key%d v PX 20", range(5000))
    wait_until(lambda: client("DBSIZE") == 0)


def test_waiting_clients_follow_a_slot_that_leaves(start_node):
    first, second = form([start_node(*PATIENT), start_node(*PATIENT)])
    observer = first.client()
    leaves = block(observer, first.client(), "BLPOP", "b", 0)
    stays = block(observer, first.client(), "BLPOP", "c", 0)
    old, new = first.client(), first.client(protocol=3)
    old.must("SSUBSCRIBE", "b")
    new.pipeline([["SSUBSCRIBE", "b"], ["SSUBSCRIBE", "c"]])
    open_slot(SLOT, first, second)
    close_slot(SLOT, first, second)
    assert leaves.read() == moved(second, "b")
    assert old.read() == [b"sunsubscribe", b"b", 0] and old("GET", "c") is None
    assert new.read() == Push([b"sunsubscribe", b"b", 1])
    assert observer.pipeline([["RPUSH", "c", 1], ["SPUBLISH", "c", 1]]) == [1, 1]
    assert stays.read() == [b"c", b"1"]


def test_a_transaction_is_redirected_whole_if_its_slot_leaves_before_exec(start_node):
    first, second = form([start_node(*PATIENT), start_node(*PATIENT)])
    client = first.client()
    client.pipeline([["WATCH", "c"], ["MULTI"], ["SET", "b", 1]])
    open_slot(SLOT, first, second)
    close_slot(SLOT, first, second)
    assert client("EXEC") == moved(second, "b")
    first.must("SET", "c", 1)
    assert client.pipeline([["MULTI"], ["GET", "c"], ["EXEC"]])[-1] == [b"1"]


def test_a_script_may_delete_and_make_its_key_again_in_a_migrating_slot(start_node):
    first, second = form([start_node(*PATIENT), start_node(*PATIENT)])
    first.must("SET", "b", 1)
    open_slot(SLOT, first, second)
    script = "redis.call('DEL', KEYS[1]) return redis.call('INCRBY', KEYS[1], 5)"
    assert first("EVAL", script, 1, "b") == 5


def test_the_keys_of_a_slot_that_was_taken_away_are_deleted_on_the_replica_too(start_node):
    nodes = [start_node(*PATIENT) for _ in range(3)]
    first, second, replica = form(nodes[:2], nodes[2:])
    for_each_number(first.client(), b"SET {b}%d v", range(3000))
    first.must("SET", "c", 1)
    second.must("CLUSTER", "SETSLOT", SLOT, "NODE", second.id)
    second.must("CLUSTER", "BUMPEPOCH")
    wait_until(lambda: first("DBSIZE") == replica("DBSIZE") == 1)
    assert first("GET", "b") == moved(second, "b")


def test_messages_cross_the_bus_once(start_node):
    nodes = [start_node(*PATIENT), start_node(*PATIENT, redis=True), start_node(*PATIENT)]
    first, second, replica = form(nodes[:2], nodes[2:])
    listeners = [node.client() for node in nodes]
    for listener in listeners:
        listener.must("SUBSCRIBE", "news")
    for node in nodes:
        assert node("PUBLISH", "news", node.id) == 1
        for listener in listeners:
            assert listener.read() == [b"message", b"news", node.id.encode()]
    assert listeners[2]("SSUBSCRIBE", "b") == [b"ssubscribe", b"b", 1]
    assert first("SPUBLISH", "b", "x" * 300000) == 0
    assert listeners[2].read() == [b"smessage", b"b", b"x" * 300000]
    assert listeners[2]("PING") == [b"pong", b""]


def test_redirections_name_the_preferred_endpoint(start_node):
    first, second = form([start_node(), start_node("--cluster-announce-hostname", "localhost")])
    key, port = key_in(range(SLOTS // 2, SLOTS)), second.address[1]
    for kind, endpoint in {"hostname": "localhost", "unknown-endpoint": ""}.items():
        first.must("CONFIG", "SET", "cluster-preferred-endpoint-type", kind)
        assert first("GET", key) == Error(f"MOVED {slot_of(key)} {endpoint}:{port}")


def test_a_dump_of_a_single_server_becomes_a_node_with_its_slots(start_server, start_node):
    single = start_server()
    single.client().pipeline([["MSET", "a", 1, "b", 2], ["SAVE"]])
    single.stop()
    node = start_node("--cluster-require-full-coverage", "no", folder=single.folder)
    settle([node])
    assert node.view()[node.id][8:] == [str(SLOT), str(slot_of("a"))]
    assert node("GET", "a") == b"1"


def test_replicaof_is_refused_at_start_and_never_written(start_node, tmp_path):
    result = run_shoal(*CLUSTER, "--replicaof", "127.0.0.1", 1, "--port", 0, cwd=tmp_path)
    assert result.returncode == 1 and "not allowed in cluster mode" in result.stderr
    (config := tmp_path / "shoal.conf").write_text("timeout 0\n")
    _, replica = form([start_node()], [start_node(config=config)])
    replica.must("CONFIG", "REWRITE")
    assert "replicaof" not in config.read_text()


def test_cluster_commands_say_when_the_mode_is_off(client):
    for command in (["ASKING"], ["READONLY"], ["CLUSTER", "INFO"], ["CLUSTER", "KEYSLOT", "a"],
                    ["CLUSTER", "COUNTKEYSINSLOT", 1]):
        assert client(*command) == Error("ERR This instance has cluster support disabled")
