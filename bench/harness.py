"""Starts the servers that are measured, and the load on them."""

from __future__ import annotations

import contextlib
import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from tools.builds import folder as build_folder
from tools.process import Process, debian_redis
from tools.resp import Client

BUILD = build_folder("plain")
SERVERS_HELP = ('"shoal", "redis" (Debian\'s), "floor" (see floor.c) or the path of a program; '
                "by default shoal and redis. cluster:SERVER is one as a node with every slot")
DEFAULT_SERVERS = ["shoal", "redis"]


def locate(name: str) -> Path:
    if name == "redis":
        return debian_redis()
    built = {"shoal": BUILD / "shoal-server", "floor": BUILD / "bench" / "floor"}
    return built.get(name, Path(name))


def is_peer(name: str) -> bool:
    return locate(name.removeprefix("cluster:")).name.startswith(("redis", "valkey"))


def pinned_to(cpus: str | None) -> list[str]:
    return ["taskset", "-c", cpus] if cpus else []


class Server(Process):
    def client(self) -> Client:
        return Client(self.port)

    def take_all_slots(self) -> None:
        with self.client() as client:
            client("CLUSTER", "ADDSLOTSRANGE", 0, 16383)  # refused after a restart
            deadline = time.monotonic() + 30
            while "cluster_state:ok" not in str(client.must("CLUSTER", "INFO")):
                if time.monotonic() > deadline:
                    raise RuntimeError("the cluster did not come up")
                time.sleep(0.05)

    def start_load(self, command: str, connections: int, pipeline: int, seconds: float, keys: int,
                   cpus: str | None = None) -> subprocess.Popen[bytes]:
        words = [*pinned_to(cpus), BUILD / "bench" / "load", self.port, connections, pipeline,
                 seconds, keys, *command.split()]
        return subprocess.Popen([str(word) for word in words], stdout=subprocess.PIPE)

    def fill(self, command: str, keys: int) -> None:
        load_result(self.start_load(command, 4, 50, 0, keys))


@contextlib.contextmanager
def serving(name: str, *options: object, shards: int, cpus: str | None = None,
            folder: Path | None = None) -> Iterator[Server]:
    """A running server, by default in a scratch folder. Peers are not given `shards`."""
    is_node = name.startswith("cluster:")
    program = locate(name.removeprefix("cluster:"))
    if is_node:
        options = (*options, "--cluster-enabled", "yes")
    if not is_peer(name):
        options = (*options, "--shards", shards)
    with tempfile.TemporaryDirectory() as scratch:
        server = Server(program, folder or Path(scratch), options, wrapper=pinned_to(cpus))
        try:
            server.wait_until_ready()
            if is_node:
                server.take_all_slots()
            yield server
        finally:
            server.kill()


def load_result(load: subprocess.Popen[bytes]) -> dict[str, float]:
    output = load.communicate()[0]
    if load.returncode:
        raise RuntimeError("the load generator failed")
    result: dict[str, float] = json.loads(output)
    if result["errors"]:
        raise RuntimeError(f"{result['errors']} error replies")
    return result
