"""The cluster bus, nodes.conf, and the subcommands of CLUSTER that are about nodes.

What takes timeouts to show is in test/unit/test_bus.c, on a simulated clock.
"""

import contextlib
import os
import random
import re
import socket
import struct

import pytest

from cluster_support import CLUSTER, NODE_TIMEOUT, PATIENT, form, meet, restart, settle
from support import run_shoal, stopped, wait_until
from tools.process import CLUSTER_BUS_OFFSET, reserve_port
from tools.resp import Error, as_text

ME, OTHER = "a" * 40, "b" * 40
# The other node has no address, so nothing is ever sent to it.
FILE = (f"{ME} 127.0.0.1:1@2 myself,master - 0 0 3 connected 0-9 12 [12->-{OTHER}]\n"
        f"{OTHER} :0@0 master,noaddr - 0 0 2 disconnected 10-11\n"
        "vars currentEpoch 5 lastVoteEpoch 4\n")

ALONE = """
    set-config-epoch -1, set-config-epoch x, set-config-epoch 1, set-config-epoch 2, meet x 1,
    meet 127.0.0.1 60000, meet 127.0.0.1 1 2 3, addslots 16384, addslots x, addslots 1 1,
    delslots 1, addslotsrange 5 1, addslotsrange 1 2 3, addslotsrange 1 5 3 8, addslots 7 9,
    addslotsrange 0 8, delslotsrange 7 9, delslots 7, flushslots, delslots 9, bumpepoch, failover,
    failover x, failover a b, reset x, reset a b, forget x, forget FIRST, replicate x,
    replicate FIRST, replicas x, replicas FIRST, count-failure-reports x, saveconfig, reset hard,
    bumpepoch, reset hard"""
ON_A_MASTER = """
    set-config-epoch 3, replicate SECOND, replicate REPLICA, slaves REPLICA, setslot x stable,
    setslot 1 x, setslot 1 stable x, setslot 1 node x, setslot 1 node REPLICA,
    setslot 1 migrating x, setslot 1 migrating REPLICA, setslot 9000 migrating SECOND,
    setslot 1 importing SECOND, setslot 9000 importing x, setslot 1 migrating SECOND,
    setslot 2 migrating SECOND, setslot 2 stable, setslot 9000 importing SECOND,
    setslot 3300 node SECOND, flushslots, reset, count-failure-reports SECOND, myid"""
ON_A_REPLICA = "setslot 1 stable, forget FIRST, addslots 1, replicate FIRST"


def tour(start_node, **keywords):
    nodes = {name: start_node(*PATIENT, "--repl-ping-replica-period", 1000, **keywords)
             for name in ("FIRST", "SECOND", "REPLICA")}
    first, second, replica = nodes.values()
    log = []

    def anonymous(reply):
        text = repr(reply)
        for name, node in nodes.items():
            port = node.address[1]
            text = re.sub(rf"{node.id}|\b({port}|{port + CLUSTER_BUS_OFFSET})\b", name, text)
        return text

    def record(node, script):
        for command in script.split(","):
            words = [nodes[word].id if word in nodes else word for word in command.split()]
            log.append((command, anonymous(node("CLUSTER", *words))))

    def idle_links(client):
        links = client("CLUSTER", "LINKS")
        return len(links) == 4 and "b'rw'" not in repr(links) and links

    record(first, ALONE)
    first.id = first.must("CLUSTER", "MYID").decode()
    form([first, second], [replica])
    first.must("SET", "b", 1)
    record(first, ON_A_MASTER)
    record(replica, ON_A_REPLICA)
    wait_until(lambda: len(first("CLUSTER", "SLOTS")[0]) == 4)
    for protocol in (2, 3):
        client = first.client(protocol)
        log.append(anonymous(client("CLUSTER", "SLOTS")))
        log.append(sorted(re.sub(r"offset', \d+", "offset", anonymous(shard))
                          for shard in client("CLUSTER", "SHARDS")))
        log.append(sorted(re.sub(r"\d+", "0", anonymous(link))
                          for link in wait_until(lambda: idle_links(client))))
    log.append(sorted(anonymous(line[:4] + line[6:]) for line in first.view().values()))
    log.append([field for field in first.state().items() if "messages" not in field[0]])
    return log


@pytest.mark.slow
def test_replies_are_those_of_redis(start_node):
    ours, theirs = tour(start_node), tour(start_node, redis=True)
    assert [pair for pair in zip(ours, theirs) if pair[0] != pair[1]] == []


def test_redis_starts_from_our_file(start_node, start_oracle):
    nodes = form([start_node(*PATIENT), start_node(*PATIENT, redis=True)], [start_node(*PATIENT)])
    master = nodes[0]
    master.must("CONFIG", "SET", "cluster-announce-human-nodename", "the 'first', of=all")
    master.must("CLUSTER", "SETSLOT", 1, "MIGRATING", nodes[1].id)
    before = master.view()
    master.server.stop()
    path = master.server.folder / "nodes.conf"
    assert ",nodename=the__first___of_all,shard-id=" in path.read_text()
    path.write_text(path.read_text().rstrip() + f" predecessor {OTHER}\n")
    after = restart(start_oracle, master, *PATIENT).view()
    assert after.keys() == before.keys()
    assert all(after[id][2:4] + after[id][8:] == before[id][2:4] + before[id][8:] for id in before)


@pytest.mark.parametrize("text", [FILE, "\ufeff" + FILE.replace("\n", " \r\n\r\n"), FILE.upper()])
def test_a_file_is_read_however_it_was_saved(start_node, tmp_path, text):
    (tmp_path / "state").write_bytes(text.encode())
    node = start_node("--cluster-config-file", "state", folder=tmp_path)
    view = node.view()
    assert view[ME][6:] == ["3", "connected", "0-9", "12", f"[12->-{OTHER}]"]
    assert view[OTHER][8:] == ["10-11"]
    assert (tmp_path / "state").read_text().endswith("\nvars currentEpoch 5 lastVoteEpoch 4\n")


def refusal(folder, *options):
    port, reservation = reserve_port()
    with reservation:
        result = run_shoal(*CLUSTER, "--bind", "127.0.0.1", "--port", port, *options, cwd=folder)
    assert result.returncode == 1
    return result.stdout + result.stderr


@pytest.mark.parametrize("old, new, cause", [
    ("10-11", "9-11", "line 2: a slot is listed twice"),
    ("10-11", "10-16384", "line 2: a range of slots is not valid"),
    (" 0 0 2 disconnected 10-11", "", "line 2: the line is cut short"),
    ("myself,", "", "no node is marked as myself"),
    (":1@2", ":1@70000", "line 1: the address is not valid"),
    ("Epoch 5", "Epoch -5", "line 3: an epoch is not valid"),
    (FILE, "\0" * 100, "line 1: the node's ID is not"),
], ids=range(7))
def test_a_damaged_file_is_refused_and_left_alone(tmp_path, old, new, cause):
    path, text = tmp_path / "nodes.conf", FILE.replace(old, new)
    path.write_text(text)
    assert f"nodes.conf' is damaged: {cause}" in refusal(tmp_path)
    assert path.read_text() == text


def test_a_second_server_cannot_use_the_file(start_node):
    node = start_node()
    node.must("CLUSTER", "SAVECONFIG")
    assert "another server is using it" in refusal(node.server.folder)


def free_high_port():
    """Above those that the kernel gives to connections."""
    for port in random.SystemRandom().sample(range(61000, 65536), 100):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise OSError("no free port on 127.0.0.1")


def test_ports_and_addresses_that_cannot_work_are_refused(start_node, tmp_path):
    node = start_node()
    assert "at most 55535" in refusal(tmp_path, "--port", free_high_port())
    assert "cluster bus cannot listen" in refusal(tmp_path, "--cluster-port", node.address[1])
    assert "must be an IP address" in node("CONFIG", "SET", "cluster-announce-ip", "a b").text


def test_a_change_is_on_the_disk_before_its_reply_or_the_reply_says_so(start_node):
    node = start_node()
    path, draft = node.server.folder / "nodes.conf", node.server.folder / "nodes.conf.tmp"
    node.must("CLUSTER", "ADDSLOTS", 77)
    assert "connected 77\n" in path.read_text()
    draft.mkdir()
    assert node("CLUSTER", "ADDSLOTS", 78) == Error(
        "ERR error saving the cluster node config: Is a directory")
    assert "connected 77\n" in path.read_text()
    draft.rmdir()
    wait_until(lambda: "connected 77-78\n" in path.read_text())


@pytest.mark.slow
@pytest.mark.concurrent
def test_a_node_whose_disk_hangs_is_still_heard_and_shows_no_unsaved_epoch(start_node):
    other, stuck = form([start_node(), start_node()])
    draft = stuck.server.folder / "nodes.conf.tmp"
    stuck.must("CLUSTER", "SAVECONFIG")
    os.mkfifo(draft)  # opening it waits for a reader
    try:
        assert other("CLUSTER", "BUMPEPOCH") == "BUMPED 3"
        wait_until(lambda: stuck.view()[other.id][6] == "3")
        since = int(other.view()[stuck.id][5])
        wait_until(lambda: int(other.view()[stuck.id][5]) > since + 1.5 * NODE_TIMEOUT)
        assert stuck.state()["cluster_current_epoch"] == "2"
    finally:
        reader = os.open(draft, os.O_RDONLY | os.O_NONBLOCK)
    try:
        wait_until(lambda: stuck.state()["cluster_current_epoch"] == "3")
    finally:
        os.close(reader)


def header(length, kind=0, rumors=0, sender=OTHER):
    start = struct.pack(">4sIHHHH24x40s", b"RCmb", length, 1, 1, kind, rumors, sender.encode())
    return start.ljust(2256, b"\0")


def test_a_stranger_gets_a_pong_and_a_bad_packet_ends_its_link(start_node):
    node = start_node()
    bus = "127.0.0.1", node.address[1] + CLUSTER_BUS_OFFSET
    for bad in (b"PING\r\n", header(100), header(2 ** 31), header(2256, rumors=1),
                header(2256, kind=4), header(2256, sender="a\nb")):
        with socket.create_connection(bus, 30) as link, link.makefile("rb") as replies:
            link.sendall(header(2256, kind=99) + header(2256))
            signature, length, kind = struct.unpack(">4sI4xH", replies.read(14))
            assert (signature, kind) == (b"RCmb", 1)
            assert node.id.encode() in replies.read(length - 14)
            link.sendall(bad)
            assert replies.read() == b""
    assert list(node.view()) == [node.id]


@pytest.mark.concurrent
def test_a_link_that_is_not_read_is_dropped_at_its_limit(start_node):
    patient = ["--cluster-node-timeout", 60000]
    node, other = start_node(*patient, "--cluster-link-sendbuf-limit", "1mb"), start_node(*patient)
    meet(node, other)
    subscriber, message = other.client(), os.urandom(2 << 20)
    subscriber.must("SUBSCRIBE", "channel")
    node.must("PUBLISH", "channel", message)
    assert subscriber.read() == [b"message", b"channel", message]

    def has_overflowed():
        node.must("PUBLISH", "unheard", message)
        return node.state()["total_cluster_links_buffer_limit_exceeded"] != "0"

    with stopped(other.server):
        wait_until(has_overflowed)
    node.must("CONFIG", "RESETSTAT")
    assert node.state()["total_cluster_links_buffer_limit_exceeded"] == "0"


def test_what_a_node_announces_reaches_redis_and_shoal(start_node):
    bus_port, reservation = reserve_port()
    with reservation:
        node = start_node("--cluster-port", bus_port)
        others = [start_node(), start_node(redis=True)]
        for other in others:
            meet(other, node)
        node.must("CONFIG", "SET", "cluster-announce-port", 7, "cluster-announce-tls-port", 8,
                  "cluster-announce-hostname", "localhost", "cluster-announce-ip", "127.0.0.1")
        for other in [node, *others]:
            wait_until(lambda: other.view()[node.id][1] == f"127.0.0.1:7@{bus_port},localhost")
        assert "b'tls-port', 8" in repr(others[0]("CLUSTER", "SHARDS"))
        node.must("CONFIG", "SET", "cluster-announce-hostname", "")
        for other in others:
            wait_until(lambda: other.view()[node.id][1] == f"127.0.0.1:7@{bus_port}")
            other.server.stop()


def test_an_older_redis_is_not_flooded_with_extensions(start_node):
    node, redis = start_node(*PATIENT), start_node(*PATIENT, redis=True)
    meet(node, redis)
    for slot in range(20):
        node.must("CLUSTER", "ADDSLOTS", slot)
    wait_until(lambda: redis.view()[node.id][8:] == ["0-19"])
    assert redis.server.log().count("unknown extension") < 10


@pytest.mark.slow
def test_a_reset_replica_is_empty_and_one_forget_removes_it_everywhere(start_node):
    first, second, replica = form([start_node(*PATIENT), start_node(*PATIENT)],
                                  [start_node(*PATIENT)])
    assert replica("CLUSTER", "MYSHARDID") == first("CLUSTER", "MYSHARDID")
    first.must("SET", "b", 1)
    wait_until(lambda: replica("DBSIZE") == 1)
    replica.must("CLUSTER", "RESET")
    assert replica.is_master() and replica("DBSIZE") == 0 and list(replica.view()) == [replica.id]
    assert replica("CLUSTER", "MYSHARDID") != first("CLUSTER", "MYSHARDID")
    second.must("CLUSTER", "FORGET", replica.id)
    settle([first, second])
    assert first("CLUSTER", "FORGET", replica.id) == "OK"
    replica.must("CLUSTER", "RESET", "HARD")
    assert as_text(replica("CLUSTER", "MYID")) != replica.id
    assert replica.state()["cluster_current_epoch"] == "0"
