"""Starts the servers that are measured, and the load on them."""

from __future__ import annotations

import contextlib
import json
import resource
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from tools.builds import folder as build_folder
from tools.process import Process, debian_redis
from tools.resp import Client

BUILD = build_folder("plain")
SERVERS_HELP = ('"shoal", "redis" (Debian\'s), "floor" (see floor.c) or the path of a program; '
                "by default shoal and redis. cluster:SERVER is one as a node with every slot, "
                "and epoll:SERVER is a Shoal on that back end")
DEFAULT_SERVERS = ["shoal", "redis"]

Rows = dict[str, dict[str, float]]  # by measure, then by server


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
                   cpus: str | None = None, rate: int = 0) -> subprocess.Popen[bytes]:
        words = [*pinned_to(cpus), BUILD / "bench" / "load", *(["-r", rate] if rate else []),
                 self.port, connections, pipeline, seconds, keys, *command.split()]
        return subprocess.Popen([str(word) for word in words], stdout=subprocess.PIPE)

    def fill(self, command: str, keys: int) -> None:
        load_result(self.start_load(command, 4, 50, 0, keys))

    def cost(self, command: str, connections: int, pipeline: int, seconds: float,
             keys: int) -> float:
        """Nanoseconds of the server's CPU time for each command, with the load on CPU 1."""
        before = self.cpu_seconds()
        run = load_result(self.start_load(command, connections, pipeline, seconds, keys, "1"))
        return (self.cpu_seconds() - before) * 1e9 / run["ops"]

    def figure(self, section: str, field: str) -> int:
        with self.client() as client:
            return int(client.info(section)[field])

    def await_figure(self, section: str, field: str, is_reached: Callable[[int], bool]) -> None:
        deadline = time.monotonic() + 60
        while not is_reached(self.figure(section, field)):
            if time.monotonic() > deadline:
                raise RuntimeError(f"waited 60 s for {field}")
            time.sleep(0.05)


@contextlib.contextmanager
def serving(name: str, *options: object, shards: int, cpus: str | None = None,
            folder: Path | None = None) -> Iterator[Server]:
    """A running server, by default in a scratch folder. Peers are not given `shards`."""
    # For this process and the load, which open a descriptor for each connection.
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    is_node = name.startswith("cluster:")
    name = name.removeprefix("cluster:")
    program = locate(name.removeprefix("epoll:"))
    if name.startswith("epoll:"):
        options = (*options, "--io-backend", "epoll")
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


@contextlib.contextmanager
def serving_each(names: list[str], *options: object) -> Iterator[dict[str, Server]]:
    """All of them at once, each with one shard on CPU 0."""
    with contextlib.ExitStack() as stack:
        yield {name: stack.enter_context(serving(name, *options, shards=1, cpus="0"))
               for name in names}


def in_turns(servers: dict[str, Server], rounds: int,
             turn: Callable[[Server], dict[str, float]]) -> Rows:
    """The median of each measure. Taking turns spreads the machine's noise over all servers."""
    samples: dict[str, dict[str, list[float]]] = {}
    for _ in range(rounds):
        for name, server in servers.items():
            for measure, value in turn(server).items():
                samples.setdefault(measure, {}).setdefault(name, []).append(value)
    return {measure: {name: statistics.median(values) for name, values in row.items()}
            for measure, row in samples.items()}


def load_result(load: subprocess.Popen[bytes]) -> dict[str, float]:
    output = load.communicate()[0]
    if load.returncode:
        raise RuntimeError("the load generator failed")
    result: dict[str, float] = json.loads(output)
    if result["errors"]:
        raise RuntimeError(f"{result['errors']} error replies")
    return result
