"""Whole clusters, with Redis's tools and Redis's nodes: resharding and failover."""

import subprocess

import pytest
import redis.cluster

from cluster_support import (NODE_TIMEOUT, PATIENT, SLOTS, cluster_tool, counting, form, key_in,
                             meet, replicate, restart, settle, slot_of)
from replicas import caught_up
from support import in_namespaces, wait_until
from tools.resp import Error

pytestmark = [pytest.mark.slow, pytest.mark.timeout(240)]

# In the first slots of each of three masters, which are those that redis-cli moves.
KEYS = [f"{{{key_in([start + offset])}}}{number}" for start in (0, 5461, 10923)
        for offset in (1, 5, 9) for number in range(12)]


def reshard(nodes, source, target, count):
    cluster_tool("reshard", source, "--cluster-from", source.id, "--cluster-to", target.id,
                 "--cluster-slots", count, "--cluster-pipeline", 2)
    settle(nodes)


def hand_over(nodes, master, replica, *how):
    replica.must("CLUSTER", "FAILOVER", *how)
    wait_until(lambda: replica.is_master() and master.follows(replica))
    settle(nodes)


@pytest.mark.concurrent
def test_redis_cli_manages_a_cluster_under_writes(start_node):
    nodes = [start_node(*PATIENT, shards=3) for _ in range(4)]
    first, second, third, added = nodes
    cluster_tool("create", first, second, third)
    settle(nodes[:3])
    with counting(nodes[:3], KEYS):
        cluster_tool("add-node", added, first)
        settle(nodes)
        reshard(nodes, first, added, 12)
        assert added("DBSIZE") == 36
        cluster_tool("rebalance", first, "--cluster-weight", f"{added.id}=0.01",
                     "--cluster-threshold", 0.01)
        settle(nodes)
        assert len(added.view()[added.id][8:]) > 1
        cluster_tool("rebalance", first, "--cluster-weight", f"{added.id}=0")
        settle(nodes)
    cluster_tool("del-node", first, added.id)
    settle(nodes[:3])
    assert "All 16384 slots covered" in cluster_tool("check", second)
    assert sum(node("DBSIZE") for node in nodes) == len(KEYS)


def test_redis_benchmark_and_redis_py_use_a_cluster_with_replicas(start_node):
    nodes = [start_node(*PATIENT) for _ in range(6)]
    cluster_tool("create", *nodes, "--cluster-replicas", 1)
    settle(nodes)
    result = subprocess.run(["redis-benchmark", "--cluster", "-p", str(nodes[0].address[1]), "-n",
                             "3000", "-r", "1000", "-q", "-t", "set,get,incr,lpush,hset,mset"],
                            capture_output=True, text=True, timeout=100)
    assert result.returncode == 0 and result.stdout.count("requests per second") == 6
    assert "rror" not in result.stdout + result.stderr
    assert all(node("DBSIZE") > 100 for node in nodes[:3])

    # As in Redis, a replica is listed once it is known to have data.
    wait_until(lambda: [len(entry) for entry in nodes[0]("CLUSTER", "SLOTS")] == [4] * 3)
    client = redis.cluster.RedisCluster(*nodes[0].address, socket_timeout=60)
    client.flushall()
    values = {f"key{number}": b"%d" % number for number in range(200)}
    client.mset_nonatomic(values)
    assert client.mget_nonatomic(list(values)) == list(values.values())
    assert client.pipeline().incr("a").incr("b").execute() == [1, 1]
    assert client.eval("return redis.call('GET', KEYS[1])", 1, "a") == b"1"
    assert client.zunionstore("{z}all", ["{z}1", "{z}2"]) == 0
    assert len(client.get_replicas()) == 3 and len(set(client.scan_iter())) == 202
    client.close()


def test_a_mixed_cluster_reshards_and_fails_over_in_both_directions(start_node):
    nodes = [start_node(redis=is_redis) for is_redis in (False, True, False, True, False, True)]
    shoal, stock, third, shoals_replica, stocks_replica, thirds_replica = form(nodes[:3], nodes[3:])
    with counting(nodes, KEYS) as counts:
        reshard(nodes, shoal, stock, 7)
        reshard(nodes, stock, shoal, 15)
        for master, replica in ((shoal, shoals_replica), (stock, stocks_replica)):
            hand_over(nodes, master, replica)
            hand_over(nodes, replica, master)
    # A Redis replica that has just won an election would count the same votes again.
    for master, replica in ((third, thirds_replica), (stock, stocks_replica)):
        caught_up(master.server, replica.server)
        key = master("RANDOMKEY").decode()
        master.server.crash()
        wait_until(lambda: replica("GET", key) == b"%d" % counts[key], 60)
        wait_until(lambda: shoal("GET", key) == Error(f"MOVED {slot_of(key)} {replica}"))


def test_every_node_of_a_redis_cluster_is_replaced_while_a_client_writes(start_node):
    stock = [start_node(*PATIENT, redis=True) for _ in range(6)]
    nodes, shoals = form(stock[:3], stock[3:]), []
    entries = stock[:3]

    def add_replica(master):
        shoals.append(added := start_node(*PATIENT))
        for node in nodes:
            meet(added, node)
        nodes.append(added)
        replicate(added, master)
        settle(nodes)
        return added

    with counting(entries, KEYS) as counts:
        for index, master in enumerate(stock[:3]):
            heir = add_replica(master)
            hand_over(nodes, master, heir)
            entries[index] = heir
            add_replica(heir)
        rounds = max(counts.values())
        wait_until(lambda: min(counts.values()) > rounds + 1)  # the client knows every new master
        for node in stock:
            cluster_tool("del-node", entries[0], node.id)
            node.server.stop()
        settle(shoals)
    assert sum(node("DBSIZE") for node in shoals) == 2 * len(KEYS)


def test_a_node_of_redis_is_restarted_as_shoal_from_its_files(start_node, start_server):
    nodes = form([start_node(*PATIENT, "--appendonly", "yes", redis=True) for _ in range(2)])
    nodes[0].must("SET", "b", 1)
    nodes[0].server.stop()
    shoal = restart(start_server, nodes[0], *PATIENT, "--appendonly", "yes")
    settle([shoal, nodes[1]])
    assert shoal.id == nodes[0].id and shoal("GET", "b") == b"1"


@pytest.mark.concurrent
def test_a_master_that_crashed_comes_back_as_a_replica(start_node, start_server):
    nodes = [start_node() for _ in range(4)]
    master, *others, replica = form(nodes[:3], nodes[3:])
    master.must("SET", "b", 1)
    caught_up(master.server, replica.server)
    master.server.crash()
    wait_until(lambda: replica("INCR", "b") == 2, 60)
    master = restart(start_server, master)
    assert master("SET", "b", "lost") != "OK"
    wait_until(lambda: master.follows(replica))
    nodes = [master, *others, replica]
    settle(nodes)
    caught_up(replica.server, master.server)
    hand_over(nodes, replica, master, "FORCE")
    hand_over(nodes, master, replica, "TAKEOVER")
    assert replica("GET", "b") == b"2"


def test_a_long_script_causes_no_failover(start_node):
    nodes = [start_node(shards=1) for _ in range(4)]
    master, *_ = form(nodes[:3], nodes[3:])
    epoch = master.state()["cluster_current_epoch"]
    master.must("EVAL", "local stop = redis.call('TIME')[1] + ARGV[1] "
                        "while redis.call('TIME')[1] + 0 < stop do end",
                0, NODE_TIMEOUT * 3 // 1000)
    assert master.is_master() and nodes[3].follows(master)
    assert all(node.state()["cluster_current_epoch"] == epoch for node in nodes)


def test_a_cluster_with_host_names_forms_again_on_new_addresses(start_server, start_node, tmp_path):
    hosts = tmp_path / "hosts"
    hosts.write_text("".join(f"127.0.0.1 node{index}.test\n" for index in range(4)))
    wrapper = in_namespaces(["--mount"], f"mount --bind {hosts} /etc/hosts")
    names = [["--cluster-announce-hostname", f"node{index}.test"] for index in range(4)]
    nodes = [start_node(*name, "--appendonly", "yes", wrapper=wrapper) for name in names]
    form(nodes[:3], nodes[3:])
    nodes[0].must("SET", "b", 1)
    for node in nodes:
        node.must("CLUSTER", "SAVECONFIG")
    for node in reversed(nodes):
        node.server.crash()
    hosts.write_text("".join(f"127.0.7.{index + 1} node{index}.test\n" for index in range(4)))
    nodes = [restart(start_server, node, *names[index], "--appendonly", "yes", "--bind-source-addr",
                     f"127.0.7.{index + 1}", address=(f"127.0.7.{index + 1}", node.address[1]),
                     wrapper=wrapper) for index, node in enumerate(nodes)]
    settle(nodes)
    master, replica = sorted((nodes[0], nodes[3]), key=lambda node: not node.is_master())
    wait_until(lambda: replica.follows(master))
    key = key_in(range(SLOTS - 100, SLOTS))
    assert master("GET", key) == Error(f"MOVED {slot_of(key)} {nodes[2]}")
