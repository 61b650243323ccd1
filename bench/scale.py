"""CPU time and memory for each key and connection, as they grow in number.

One shard is on CPU 0 and the load on CPU 1. Memory is the process's, without the kernel's sockets.
"""

from __future__ import annotations

import contextlib
import time

from bench.harness import Rows, Server, in_turns, serving_each

KEY_COUNTS = {"keys-2m": 2_000_000, "keys-20m": 20_000_000}
CONNECTION_COUNTS = {"conns-100": 100, "conns-1000": 1000, "conns-10000": 10_000}
NAMES = [*KEY_COUNTS, *CONNECTION_COUNTS, "idle"]
GET, SET = "GET key:@", "SET key:@ *16"
FEW_KEYS, IDLE_CONNECTIONS = 10_000, 10_000


def keys(programs: list[str], name: str, rounds: int, seconds: float) -> Rows:
    count, before = KEY_COUNTS[name], {}
    with serving_each(programs) as servers:
        for program, server in servers.items():
            before[program] = server.memory()
            server.fill(SET, count)
        rows = in_turns(servers, rounds, lambda server: {
            f"{name} get-p32, ns": server.cost(GET, 64, 32, seconds / 2, count),
            f"{name} set-p32, ns": server.cost(SET, 64, 32, seconds / 2, count)})
        return rows | {f"{name} bytes": {program: (server.memory() - before[program]) / count
                                         for program, server in servers.items()}}


def busy_cost(server: Server, count: int, seconds: float) -> tuple[float, int]:
    """Nanoseconds for each GET, and the memory in use, between connecting and closing."""
    commands = ("stats", "total_commands_processed")
    load = server.start_load(GET, count, 1, 600, FEW_KEYS, "1")
    try:
        server.await_figure("clients", "connected_clients", lambda clients: clients > count)
        first, before = server.figure(*commands), server.cpu_seconds()
        time.sleep(seconds)
        server.await_figure(*commands, lambda total: total > first + 10 * count)
        done, spent = server.figure(*commands) - first, server.cpu_seconds() - before
        memory = server.memory()
        if load.poll() is not None or server.figure("stats", "total_error_replies"):
            raise RuntimeError("the load failed")
    finally:
        load.kill()
        load.communicate()
    server.await_figure("clients", "connected_clients", lambda clients: clients < 10)
    return spent * 1e9 / done, memory


def idle_size(server: Server) -> float:
    """Of a connection that has had a reply."""
    before = server.memory()
    with contextlib.ExitStack() as stack:
        for _ in range(IDLE_CONNECTIONS):
            stack.enter_context(server.client()).must("GET", "key:0000000000")
        time.sleep(3)  # Redis trims the buffers of a client that has been idle for two seconds
        after = server.memory()
    return (after - before) / IDLE_CONNECTIONS


def connections(programs: list[str], name: str, rounds: int, seconds: float) -> Rows:
    with serving_each(programs, "--maxclients", 10_100, "--tcp-backlog", 4096) as servers:
        for server in servers.values():
            server.fill(SET, FEW_KEYS)
            server.cost(GET, 1, 1, 0.3, FEW_KEYS)  # touches the buffers that connections share
        if name == "idle":
            return in_turns(servers, 1, lambda server: {"idle bytes": idle_size(server)})
        count = CONNECTION_COUNTS[name]
        before = {server: server.memory() for server in servers.values()}

        def turn(server: Server) -> dict[str, float]:
            cost, memory = busy_cost(server, count, seconds / 2)
            return {f"{name} get, ns": cost, f"{name} bytes": (memory - before[server]) / count}

        return in_turns(servers, rounds, turn)


def measure(programs: list[str], name: str, rounds: int, seconds: float) -> Rows:
    programs = [program for program in programs if program != "floor"]
    return (keys if name in KEY_COUNTS else connections)(programs, name, rounds, seconds)
