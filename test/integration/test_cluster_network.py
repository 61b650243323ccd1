"""A cluster whose nodes are each behind NAT, as containers with mapped ports are.

Each test runs itself again in a network namespace, where it is the client outside. A router with
the public address stands between it and the nodes, and forwards only the mapped ports.
"""

import contextlib
import os
import subprocess
import sys

import pytest

from cluster_support import CLUSTER, Node, Router, cluster_tool, form, settle, slot_of
from support import in_namespaces, wait_until
from tools.process import ROOT
from tools.resp import Error

pytestmark = [pytest.mark.slow, pytest.mark.timeout(240)]

PUBLIC = "192.0.2.1"
INSIDE = "SHOAL_TEST_HAS_OWN_NETWORK"


def shell(script, wrapper=()):
    subprocess.run([*wrapper, "sh", "-ec", script], check=True, timeout=30)


class Network:
    def __init__(self, start_server, running):
        self.start_server, self.running, self.count = start_server, running, 0
        self.router_id, self.router = self.add_host()
        shell(f"ip link add outside type veth peer name public netns {self.router_id}\n"
              "ip address add 192.0.2.2/24 dev outside; ip link set outside up")
        shell(f"""ip address add {PUBLIC}/24 dev public; ip link set public up
            echo 1 >/proc/sys/net/ipv4/ip_forward
            nft 'add table nat; add chain nat cuts
                 add chain nat inward {{ type nat hook prerouting priority -100; }}
                 add chain nat outward {{ type nat hook postrouting priority 100; }}
                 add chain nat passing {{ type filter hook forward priority 0; policy drop; }}
                 add rule nat outward masquerade; add rule nat passing jump cuts
                 add rule nat passing ct status dnat accept'""", self.router)

    def add_host(self):
        """Its process id, and the wrapper that runs a command on it."""
        holder = subprocess.Popen(["unshare", "--net", "sh", "-c", "ip link set lo up; echo; cat"],
                                  stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.running.enter_context(holder).stdout.readline()
        return holder.pid, ["nsenter", "--target", str(holder.pid), "--net"]

    def add_node(self):
        number = self.count = self.count + 1
        host_id, host = self.add_host()
        own, port, bus_port = f"10.7.{number}.2", 7000 + number, 9000 + number
        shell(f"""ip link add node{number} type veth peer name own netns {host_id}
            ip address add 10.7.{number}.1/24 dev node{number}; ip link set node{number} up
            nft add rule nat inward ip daddr {PUBLIC} tcp dport {port} dnat to {own}:6379
            nft add rule nat inward ip daddr {PUBLIC} tcp dport {bus_port} dnat to {own}:16379""",
              self.router)
        shell(f"ip address add {own}/24 dev own; ip link set own up\n"
              f"ip route add default via 10.7.{number}.1", host)
        server = self.start_server(
            *CLUSTER, "--port", 6379, "--bind", own, "--protected-mode", "no",
            "--cluster-announce-ip", PUBLIC, "--cluster-announce-port", port,
            "--cluster-announce-bus-port", bus_port, wrapper=host, wait=False)
        server.wait_until_ready((PUBLIC, port))
        return Node(server, (PUBLIC, port))

    def isolate(self, node):
        """Leaves it nobody but the client."""
        link = f"node{node.address[1] - 7000}"
        shell(f"nft add rule nat cuts iifname {link} oifname != public drop\n"
              f"nft add rule nat cuts oifname {link} iifname != public drop", self.router)

    def heal(self):
        shell("nft flush chain nat cuts", self.router)


def in_own_network(scenario):
    """Makes a test of a function that takes a Network."""
    def test(request, start_server, tmp_path):
        if INSIDE in os.environ:
            with contextlib.ExitStack() as running:
                scenario(Network(start_server, running))
            return
        wrapper = in_namespaces(
            ["--net"], "ip link set lo up && ip link add trial type veth && "
            "nft 'add table t; add chain t c {type nat hook input priority 0;}'")
        variables = {name: value for name, value in os.environ.items() if "PYTEST" not in name}
        result = subprocess.run(
            [*wrapper, sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--basetemp",
             tmp_path / "inner", f"{__file__}::{request.node.name}"],
            cwd=ROOT, env=variables | {INSIDE: "1"}, capture_output=True, text=True, timeout=230)
        assert "1 passed" in result.stdout and result.returncode == 0, result.stdout + result.stderr

    return test


@in_own_network
def test_nodes_behind_nat_replicate_and_redirect_an_outside_client(network):
    nodes = [network.add_node() for _ in range(6)]
    cluster_tool("create", *nodes, "--cluster-replicas", 1)
    settle(nodes)
    assert nodes[0]("GET", "a") == Error(f"MOVED {slot_of('a')} {nodes[2]}")
    with contextlib.closing(Router(nodes[:1])) as router:
        assert [router("INCR", number) for number in range(100)] == [1] * 100
        cluster_tool("reshard", nodes[0], "--cluster-from", nodes[0].id, "--cluster-to",
                     nodes[1].id, "--cluster-slots", 200)
        assert [router("INCR", number) for number in range(100)] == [2] * 100
    wait_until(lambda: sum(replica("DBSIZE") for replica in nodes[3:]) == 100)


@in_own_network
def test_a_partitioned_master_stops_taking_writes_and_rejoins_as_a_replica(network):
    nodes = [network.add_node() for _ in range(4)]
    master, _, _, replica = form(nodes[:3], nodes[3:])
    assert master.client().pipeline([["SET", "b", 1], ["WAIT", 1, 0]]) == ["OK", 1]
    network.isolate(master)
    wait_until(lambda: master("SET", "{b}2", "lost") == Error("CLUSTERDOWN The cluster is down"))
    wait_until(lambda: replica("INCR", "b") == 2, 60)
    network.heal()
    wait_until(lambda: master.follows(replica), 60)
    settle(nodes)
    assert master("GET", "b") == Error(f"MOVED {slot_of('b')} {replica}")
    assert master.client().pipeline([["READONLY"], ["MGET", "b", "{b}2"]])[1] == [b"2", None]
