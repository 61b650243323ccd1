"""What the tests of cluster mode share."""

import binascii
import contextlib
import itertools
import random
import subprocess
import threading
import time

from support import wait_until
from tools.resp import Client, Error, as_text, to_bytes

SLOTS = 16384
# Short enough for quick failovers, and long enough for a busy test machine.
NODE_TIMEOUT = 2000
CLUSTER = ["--cluster-enabled", "yes", "--cluster-node-timeout", NODE_TIMEOUT,
           "--repl-diskless-sync-delay", 0]
# For tests in which no node may be suspected.
PATIENT = ["--cluster-node-timeout", 6000]


def slot_of(key):
    key = to_bytes(key)
    tag = key.partition(b"{")[2].partition(b"}")
    return binascii.crc_hqx(tag[0] if tag[0] and tag[1] else key, 0) % SLOTS


def key_in(slots):
    return next(key for key in map("key{}".format, itertools.count()) if slot_of(key) in slots)


class Node:
    """A server in cluster mode, Shoal or Redis. Calling it sends a command on a new connection."""

    def __init__(self, server, address=None):
        self.server = server
        self.address = address or ("127.0.0.1", server.port)
        self.id = self.must("CLUSTER", "MYID").decode()

    def __call__(self, *command):
        with Client(self.address) as client:
            return client(*command)

    def must(self, *command):
        with Client(self.address) as client:
            return client.must(*command)

    def __str__(self):
        return "%s:%d" % self.address

    def client(self, protocol=2):
        return self.server.client(protocol, self.address)

    def info(self, *sections):
        with Client(self.address) as client:
            return client.info(*sections)

    def state(self):
        return dict(line.split(":") for line in as_text(self.must("CLUSTER", "INFO")).split())

    def view(self):
        """The fields of each line of CLUSTER NODES, by id."""
        lines = [line.split() for line in as_text(self.must("CLUSTER", "NODES")).splitlines()]
        return {line[0]: line for line in lines}

    def is_master(self):
        return self.info("replication")["role"] == "master"

    def follows(self, master):
        fields = self.info("replication")
        return (fields.get("master_link_status") == "up"
                and int(fields["master_port"]) == master.address[1])


def restart(start_server, node, *options, address=None, **keywords):
    """Starts a node that has ended again, with its files and its port."""
    host, port = address or node.address
    server = start_server(*CLUSTER, "--bind", host, "--port", port, *options, wait=False,
                          folder=node.server.folder, **keywords)
    server.port = port
    server.wait_until_ready((host, port))
    return Node(server, (host, port))


def agree(nodes):
    """Whether all are up, know exactly each other, have links, and see the same roles and slots."""
    def summary(node):
        return sorted((line[0], line[2].replace("myself,", ""), line[3], line[7:])
                      for line in node.view().values())

    first = summary(nodes[0])
    return ([line[0] for line in first] == sorted(node.id for node in nodes)
            and all(line[1] in ("master", "slave") and line[3][0] == "connected" for line in first)
            and all(node.state()["cluster_state"] == "ok" and summary(node) == first
                    for node in nodes))


def settle(nodes):
    wait_until(lambda: agree(nodes), 60)


def meet(node, other):
    bus_port = other.view()[other.id][1].split("@")[1].split(",")[0]
    node.must("CLUSTER", "MEET", *other.address, bus_port)
    wait_until(lambda: other.id in node.view() and node.id in other.view())


def replicate(replica, master):
    wait_until(lambda: replica("CLUSTER", "REPLICATE", master.id) == "OK")
    wait_until(lambda: replica.follows(master))


def form(masters, replicas=()):
    """Gives the masters equal ranges, and the first of them a replica each."""
    nodes = [*masters, *replicas]
    for index, master in enumerate(masters):
        master.must("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
        master.must("CLUSTER", "ADDSLOTSRANGE", SLOTS * index // len(masters),
                    SLOTS * (index + 1) // len(masters) - 1)
    for node, other in itertools.combinations(nodes, 2):
        meet(node, other)
    for replica, master in zip(replicas, masters):
        replicate(replica, master)
    settle(nodes)
    return nodes


def open_slot(slot, source, target):
    target.must("CLUSTER", "SETSLOT", slot, "IMPORTING", source.id)
    source.must("CLUSTER", "SETSLOT", slot, "MIGRATING", target.id)


def move_keys(source, target, *keys):
    source.must("MIGRATE", *target.address, "", 0, 30000, "KEYS", *keys)


def close_slot(slot, source, target):
    for node in (target, source):
        node.must("CLUSTER", "SETSLOT", slot, "NODE", target.id)


def cluster_tool(*arguments):
    """Runs `redis-cli --cluster`, which must succeed, and returns what it printed."""
    result = subprocess.run(["redis-cli", "--cluster", *map(str, arguments), "--cluster-yes"],
                            stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=100)
    assert result.returncode == 0 and "[ERR]" not in result.stdout, result.stdout[-3000:]
    return result.stdout


class Router:
    """A cluster client that follows redirections, and never repeats a command that may have run."""

    def __init__(self, nodes):
        self.nodes, self.owners, self.clients = nodes, {}, {}

    def connection(self, address):
        if address not in self.clients:
            self.clients[address] = Client(address)
        return self.clients[address]

    def __call__(self, *command):
        slot, asked, deadline = slot_of(command[1]), None, time.monotonic() + 60
        while True:
            address = asked or self.owners.get(slot) or random.choice(self.nodes).address
            reply = self.connection(address).pipeline([["ASKING"]] * bool(asked) + [command])[-1]
            if not isinstance(reply, Error):
                return reply
            code, *words = reply.text.split()
            assert code in ("MOVED", "ASK", "CLUSTERDOWN") and time.monotonic() < deadline, reply
            asked = None
            if code == "CLUSTERDOWN":
                time.sleep(0.01)
                continue
            host, port = words[1].rsplit(":", 1)
            if code == "ASK":
                asked = host, int(port)
            else:
                self.owners[slot] = host, int(port)

    def close(self):
        while self.clients:
            self.clients.popitem()[1].close()
        self.owners.clear()


@contextlib.contextmanager
def counting(nodes, keys):
    """Increments the keys in turn meanwhile, and demands that no increment is lost or repeated."""
    done, failures, counts = threading.Event(), [], dict.fromkeys(keys, 0)

    def write(router):
        for key in keys:
            counts[key] += 1
            assert router("INCR", key) == counts[key], key

    def keep_writing():
        try:
            with contextlib.closing(Router(nodes)) as router:
                while not done.wait(0.002):
                    write(router)
                write(router)
        except BaseException as failure:
            failures.append(failure)

    thread = threading.Thread(target=keep_writing)
    thread.start()
    try:
        wait_until(lambda: failures or min(counts.values()))
        yield counts
    finally:
        done.set()
        thread.join()
    if failures:
        raise failures[0]
