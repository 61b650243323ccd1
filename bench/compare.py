"""Measures RESP servers side by side, in turns, on the same work.

speed     requests per second of server CPU: one shard on CPU 0, the load on CPU 1
cores     requests per second with two shards and the load sharing the CPUs
memory    resident bytes per item
snapshot  BGSAVE of two million keys under writes: peak memory, worst reply, duration
tails     microseconds of latency at a fixed offered rate: at rest and under background work
scale     CPU time and memory for each key and connection, as they grow in number
stock     requests per second from redis-benchmark, with 50 clients and 256 bytes

Ratios are to the last server named. See also `./dev bench shards` and `./dev bench chart`.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from bench import scale, stock, tails
from bench.harness import (DEFAULT_SERVERS, SERVERS_HELP, Rows, Server, is_peer, load_result,
                           serving)
from bench.workloads import DATASETS, FLOOR_WORKLOADS, KEYS, SCRIPT, WORKLOADS
from tools.resp import ReplyError

CATCH_UP_SECONDS = 2
SNAPSHOT_SECONDS = 15  # of writes, which must outlast the save
NAMES = {"speed": list(WORKLOADS), "cores": list(WORKLOADS), "memory": list(DATASETS),
         "snapshot": ["snapshot"], "tails": list(tails.SCENES), "scale": scale.NAMES,
         "stock": list(stock.PIPELINES)}


def await_replica(master: Server, seconds: float) -> None:
    """Fails unless the replica has every write so far in time, from its first and only sync."""
    with master.client() as client:
        client.must("INCR", "marker")  # Redis's WAIT covers only the writes of its own client
        if client.must("WAIT", 1, int(seconds * 1000)) != 1:
            raise RuntimeError(f"the replica did not catch up within {seconds} s")
        if client.info("stats")["sync_full"] != "1":
            raise RuntimeError("the replica fell behind and needed another full sync")


def throughput(programs: list[str], name: str, pinned: bool, rounds: int, seconds: float) -> Rows:
    work = WORKLOADS[name]
    programs = [program for program in programs if program != "floor" or name in FLOOR_WORKLOADS]
    samples: dict[str, list[float]] = {program: [] for program in programs}
    with contextlib.ExitStack() as stack:
        servers = {}
        for program in programs:
            options = is_peer(program) and work.peer_options or work.options
            server = servers[program] = stack.enter_context(serving(
                program, *options.split(), shards=1 if pinned else 2,
                cpus="0" if pinned else None))
            if work.command.startswith("EVALSHA"):
                server.client().must("SCRIPT", "LOAD", SCRIPT)
            if work.fill:
                server.fill(work.fill, work.keys)
            if work.has_replica:
                server.client().must("CONFIG", "SET", "repl-diskless-sync-delay", 0)
                stack.enter_context(serving(program, "--replicaof", "127.0.0.1", server.port,
                                            shards=1 if pinned else 2,
                                            cpus="1" if pinned else None))
                await_replica(server, 45)
        for _ in range(rounds):
            for program, server in servers.items():
                before = server.cpu_seconds()
                run = load_result(server.start_load(work.command, work.connections, work.pipeline,
                                                    seconds, work.keys, "1" if pinned else None))
                if work.command.startswith(("GET", "MGET")) and run["nils"]:
                    raise RuntimeError(f"{program} lost keys")
                if work.has_replica:
                    await_replica(server, CATCH_UP_SECONDS)
                per_cpu = pinned and work.connections > 1  # one connection measures the round trip
                spent = server.cpu_seconds() - before if per_cpu else run["seconds"]
                samples[program].append(run["ops"] / spent)
    return {name: {program: statistics.median(runs) for program, runs in samples.items()}}


def memory(programs: list[str], name: str) -> Rows:
    command, items = DATASETS[name]
    row = {}
    for program in programs:
        with serving(program, shards=2) as server:
            before = server.memory()
            server.fill(command, items)
            time.sleep(1)
            row[program] = (server.memory() - before) / items
    return {name: row}


def snapshot(programs: list[str]) -> Rows:
    rows: Rows = {"extra memory, %": {}, "worst reply, ms": {}, "save, ms": {}, "restart, ms": {}}
    for program in programs:
        with serving(program, shards=2) as server:
            server.fill("SET key:@ *256", 2 * KEYS)
            client, before = server.client(), server.memory()
            load = server.start_load("SET key:@ *256", 8, 8, SNAPSHOT_SECONDS, 2 * KEYS)
            time.sleep(0.3)
            start, peak = time.monotonic(), before
            client.must("BGSAVE")
            while client.info("persistence")["rdb_bgsave_in_progress"] == "1":
                peak = max(peak, server.memory())
                time.sleep(0.1)
            rows["save, ms"][program] = (time.monotonic() - start) * 1000
            if load.poll() is not None:
                raise RuntimeError(f"{program} was still saving when the writes ended")
            rows["extra memory, %"][program] = 100 * (peak - before) / before
            rows["worst reply, ms"][program] = load_result(load)["max_us"] / 1000
            server.kill()
            start = time.monotonic()
            with serving(program, shards=2, folder=server.folder) as again:
                rows["restart, ms"][program] = (time.monotonic() - start) * 1000
                if again.client().must("DBSIZE") != 2 * KEYS:
                    raise RuntimeError(f"{program} lost keys across a restart")
    return rows


def measure(arguments: argparse.Namespace, name: str) -> Rows:
    if arguments.what == "snapshot":
        return snapshot(arguments.servers)
    if arguments.what == "memory":
        return memory(arguments.servers, name)
    others = {"tails": tails.measure, "scale": scale.measure, "stock": stock.measure}
    if arguments.what in others:
        return others[arguments.what](arguments.servers, name, arguments.rounds, arguments.seconds)
    return throughput(arguments.servers, name, arguments.what == "speed", arguments.rounds,
                      arguments.seconds)


def parse_arguments() -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser("./dev bench", description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=list(NAMES))
    parser.add_argument("servers", nargs="*", default=DEFAULT_SERVERS, help=SERVERS_HELP)
    parser.add_argument("--only", help="names of rows, such as get-p32, with commas")
    parser.add_argument("--rounds", type=int, default=3, help="the median counts (default: 3)")
    parser.add_argument("--seconds", type=float, default=1.5, help="of a round (default: 1.5)")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_intermixed_args()

    known = NAMES[arguments.what]
    names = arguments.only.split(",") if arguments.only else known
    if not set(names) <= set(known):
        parser.error(f"--only takes {', '.join(known)}")
    return arguments, names


def main() -> int:
    arguments, names = parse_arguments()
    servers, failed = arguments.servers, []

    def results() -> Iterator[tuple[str, dict[str, float]]]:
        for name in names:
            try:
                yield from measure(arguments, name).items()
            except (RuntimeError, ReplyError, OSError) as error:
                print(f"{name} was not measured: {error}", file=sys.stderr, flush=True)
                failed.append(name)

    if arguments.json:
        print(json.dumps(dict(results())))
    else:
        titles = ("/".join(Path(server).parts[-3:])[-23:] for server in servers)
        print(f"{'':28}" + "".join(f"{title:>25}" for title in titles), flush=True)
        for name, row in results():
            base = row.get(servers[-1]) or float("nan")
            cells = (f"{row[s]:,.0f} ({row[s] / base:.2f}x)" if s in row else "" for s in servers)
            print(f"{name:28}" + "".join(f"{cell:>25}" for cell in cells), flush=True)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
