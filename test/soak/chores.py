"""What an operator does to the servers while they are under load."""

import signal
import time

from soak.workloads import LIBRARY, Workload
from tools.resp import Error, ReplyError

SETTINGS = {
    "maxmemory": ["10mb", "14mb", "20mb"],
    "maxmemory-policy": ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl",
                         "volatile-adaptive"],
    "activedefrag": ["yes", "yes", "no"],
    "active-defrag-ignore-bytes": ["64kb"],
    "active-defrag-threshold-lower": [1, 10],
    "appendfsync": ["everysec", "everysec", "always", "no"],
    "notify-keyspace-events": ["", "KEA"],
    "hash-max-listpack-entries": [4, 128],
    "set-max-listpack-entries": [4, 128],
    "zset-max-listpack-entries": [4, 128],
    "list-max-listpack-size": [-2, 4],
    "list-compress-depth": [0, 1],
    "rdbcompression": ["yes", "no"],
    "repl-diskless-sync": ["yes", "no"],
    "slowlog-log-slower-than": [0, 10000],
    "latency-monitor-threshold": [0, 1],
    "tracking-table-max-keys": [1000, 1_000_000],
}


def start_in_background(client, *command):
    """One that is running already is as good."""
    reply = client(*command)
    if isinstance(reply, Error) and "in progress" not in reply.text:
        raise ReplyError(reply.text)


class Chores(Workload):
    """Does every chore once, in a random order, and then again. None waits for the last to end."""
    unit, rest = "chores", 0.5

    def __init__(self, soak, draw):
        super().__init__(soak, draw)
        self.to_do = []
        self.configure()

    def step(self):
        self.to_do = self.to_do or self.draw.sample(self.ALL, len(self.ALL))
        self.to_do.pop()(self)
        return 1

    def configure(self):
        for name, values in SETTINGS.items():
            self.client.must("CONFIG", "SET", name, self.draw.choice(values))

    def save(self):
        start_in_background(self.client, "BGSAVE", "SCHEDULE")

    def rewrite(self):
        start_in_background(self.client, "BGREWRITEAOF")

    def cut_link(self):
        self.client.must("CLIENT", "KILL", "TYPE", "replica")

    def resync_fully(self):
        self.servers.await_replica()
        replica = self.servers.replica
        replica.ask("CONFIG", "SET", "repl-diskless-load", self.draw.pick("disabled", "swapdb"))
        replica.ask("REPLICAOF", "NO", "ONE")
        replica.ask("REPLICAOF", "127.0.0.1", self.servers.master.port)

    def reload_scripts(self):
        self.client.must("SCRIPT", "FLUSH")
        if "OOM" not in str(reply := self.client("FUNCTION", "LOAD", "REPLACE", LIBRARY)):
            assert reply == b"bank", reply

    def pause_clients(self):
        self.client.must("CLIENT", "PAUSE", 30, self.draw.pick("WRITE", "ALL"))

    def purge(self):
        """A buffer that is given up while it is in use would garble a request or a reply."""
        for server in [self.servers.master, self.servers.replica]:
            with server.client() as client:
                reply = client("MEMORY", "PURGE")
            if isinstance(reply, Error) and not reply.text.startswith("LOADING"):
                raise ReplyError(reply.text)

    def freeze(self):
        """The server wakes to work on all its reactors at once, and to timers that are overdue."""
        process = self.draw.pick(self.servers.master, self.servers.replica).process
        process.send_signal(signal.SIGSTOP)
        time.sleep(0.1)
        process.send_signal(signal.SIGCONT)

    ALL = [configure, save, rewrite, cut_link, resync_fully, reload_scripts, pause_clients, purge,
           freeze]
