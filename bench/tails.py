"""Latency at a fixed offered rate, counted from when each request was due (see load.c).

The server, with its threads and children, has CPU 0, and the generator has CPU 1. The rows "late"
say how far the generator was itself behind, and the server "floor" shows what the generator and the
kernel alone cost.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from bench.harness import Rows, Server, in_turns, load_result, serving_each
from bench.workloads import KEYS, STRINGS

RATE = 20_000  # requests a second: about a fifth of what Redis can answer without pipelining
CONNECTIONS = 64
EXPIRING_KEYS = 300_000
FIELDS = {"p50": "p50_us", "p99": "p99_us", "p99.9": "p999_us", "worst": "max_us",
          "late p99": "late_p99_us"}

Result = dict[str, float]


def offer(server: Server, command: str, seconds: float, keys: int, *, rate: int = RATE,
          pipeline: int = 1, meanwhile: tuple[object, ...] = ()) -> Result:
    """`meanwhile` is a command to send every quarter of a second."""
    with server.client() as client:
        load = server.start_load(command, CONNECTIONS, pipeline, seconds, keys, "1", rate)
        end = time.monotonic() + seconds
        while meanwhile and time.monotonic() + 0.25 < end:
            time.sleep(0.25)
            client(*meanwhile)
        return load_result(load)


def rest(server: Server, seconds: float) -> Result:
    return offer(server, "GET key:@", seconds, KEYS)


def growth(server: Server, seconds: float) -> Result:
    """The keys more than double, so every table grows, whatever its thresholds."""
    rate, pipeline = RATE // 4, 20
    server.client().must("FLUSHALL", "SYNC")
    server.fill("SET old:@ *64", int(0.9 * rate * pipeline * seconds))
    return offer(server, STRINGS, seconds, 1000 * KEYS, rate=rate, pipeline=pipeline)


def snapshot(server: Server, seconds: float) -> Result:
    """One save follows another, so that a quick one is not diluted by quiet time."""
    before = server.figure("persistence", "rdb_saves")
    result = offer(server, STRINGS, seconds, KEYS, meanwhile=("BGSAVE",))
    server.await_figure("persistence", "rdb_bgsave_in_progress", lambda flag: not flag)
    if server.figure("persistence", "rdb_saves") == before:
        raise RuntimeError("no snapshot was taken")
    return result


def expiry(server: Server, seconds: float) -> Result:
    """Keys that are all overdue are let go at one moment."""
    server.client().must("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    server.fill("SET brief:@ *64 PX 1", EXPIRING_KEYS)
    before = server.figure("stats", "expired_keys")
    result = offer(server, "GET key:@", seconds, KEYS, meanwhile=("DEBUG", "SET-ACTIVE-EXPIRE", 1))
    if server.figure("stats", "expired_keys") == before:
        raise RuntimeError("no key expired")
    # What is left must not take the CPU in another server's turn.
    server.client().must("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    return result


def eviction(server: Server, seconds: float) -> Result:
    before = server.figure("stats", "evicted_keys")
    result = offer(server, STRINGS, seconds, 1000 * KEYS)
    if server.figure("stats", "evicted_keys") - before < result["ops"] / 2:
        raise RuntimeError("few keys were evicted")
    return result


class Scene(NamedTuple):
    turn: Callable[[Server, float], Result]
    options: str = ""
    is_filled: bool = True


SCENES = {
    "rest": Scene(rest),
    "growth": Scene(growth, is_filled=False),
    "snapshot": Scene(snapshot),
    "expiry": Scene(expiry, "--enable-debug-command yes"),
    "eviction": Scene(eviction, "--maxmemory 64mb --maxmemory-policy allkeys-lru"),
}


def measure(programs: list[str], name: str, rounds: int, seconds: float) -> Rows:
    scene = SCENES[name]

    def turn(server: Server) -> Result:
        result = scene.turn(server, seconds)
        if result["late_p99_us"] > 1000:
            print(f"{name}: the generator was {result['late_p99_us']:,} us late, and that is in "
                  "the figures. Is CPU 1 free?", file=sys.stderr)
        return {f"{name} {title}, us": result[field] for title, field in FIELDS.items()}

    programs = [program for program in programs if program != "floor" or name == "rest"]
    with serving_each(programs, *scene.options.split()) as servers:
        for program, server in servers.items():
            if scene.is_filled and program != "floor":
                server.fill(STRINGS, KEYS)
        return in_turns(servers, rounds, turn)
