"""Measures the ingredients of scaling, and models throughput on many cores from them.

ticket     taking a ticket, and placing and retiring its batch
skip       passing a ring slot whose batch is for other shards, in a run of 128
part       each further shard that a batch touches
hand-over  each further shard that is lent to a batch
miss       reading memory that is in no cache; a part waits for two before its first key
message    waking a sleeping reactor: the CPU time of both ends
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
from typing import NamedTuple

from bench.harness import BUILD, Server, load_result, serving
from bench.workloads import WORKLOADS

CONNECTIONS = 64  # for each shard in the model; in all where shards share a CPU
SHARD_COUNTS, CORE_COUNTS = [1, 2, 8, 32], [16, 64]
RIPE_LOAD = 512  # ORIGIN_RIPE_LOAD in shards/origin.h

MODEL = """\
A batch has B commands and K keys, and so touches P = N (1 - (1 - 1/N)^K) of the N shards.
With c the CPU time of a command on one shard, and the costs between two CPUs, it takes
    T = B c + ticket + P (part + 2 miss) + (N - P) skip + message
and the server runs min(N B / T, B / ticket) commands a second. For LMOVE a shard costs only a
hand-over, but batches run one at a time: at most B / (B c' + P hand-over), with c' the pipelined c.
It assumes evenly spread keys, 64 busy connections for each core, half of them in each batch (up to
512 keys), one message for each batch, and no log or replica. It leaves out memory bandwidth, NUMA,
the network card, and waiting for a shard that is behind."""

Costs = dict[str, float]


class Case(NamedTuple):
    workload: str
    keys: int  # of a command
    pipelines: tuple[int, int]
    is_lent: bool = False


CASES = {"get": Case("get", 1, (1, 32)), "mget10": Case("mget10-p4", 10, (1, 4)),
         "lmove": Case("lmove-p32", 2, (1, 32), is_lent=True)}


def ingredients(first: int, second: int) -> dict[str, Costs]:
    command = [str(word) for word in (BUILD / "bench" / "ingredients", first, second)]
    costs: dict[str, Costs] = json.loads(subprocess.check_output(command))
    return costs


def fill(server: Server, case: Case) -> None:
    work = WORKLOADS[case.workload]
    assert work.fill
    server.fill(work.fill, work.keys)


def command_costs(program: str, shards: int, seconds: float) -> dict[tuple[str, int], float]:
    """By case and pipeline. All shards are on CPU 0, so that only their number differs."""
    costs = {}
    for name, case in CASES.items():
        work = WORKLOADS[case.workload]
        with serving(program, shards=shards, cpus="0") as server:
            fill(server, case)
            for pipeline in case.pipelines:
                costs[name, pipeline] = server.cost(work.command, CONNECTIONS, pipeline, seconds,
                                                    work.keys)
    return costs


def model(cores: int, name: str, pipeline: int, costs: Costs,
          one_shard: dict[tuple[str, int], float]) -> float:
    """Commands a second."""
    case = CASES[name]
    batch = min(CONNECTIONS / 2 * pipeline, RIPE_LOAD / case.keys)
    touched: float = cores * (1 - (1 - 1 / cores) ** (batch * case.keys))
    parts = touched * (costs["hand-over"] if case.is_lent else costs["part"] + 2 * costs["miss"])
    time = (batch * one_shard[name, pipeline] + costs["ticket"] + parts
            + (cores - touched) * costs["skip"] + costs["message"])
    serial = batch * one_shard[name, case.pipelines[-1]] + parts if case.is_lent else 0
    return 1e9 * batch / max(time / cores, costs["ticket"], serial)


def throughputs(program: str, cpus: list[int], shards: int,
                seconds: float) -> dict[tuple[str, int], float]:
    """With the shards on the first CPUs, and a load generator on each of the others."""
    results = {}
    generators = cpus[shards:]
    connections = max(1, CONNECTIONS * shards // len(generators))
    for name, case in CASES.items():
        work = WORKLOADS[case.workload]
        with serving(program, "--maxclients", connections * len(generators) + 100, shards=shards,
                     cpus=",".join(map(str, cpus[:shards]))) as server:
            fill(server, case)
            for pipeline in case.pipelines:
                loads = [server.start_load(work.command, connections, pipeline, seconds, work.keys,
                                           str(cpu)) for cpu in generators]
                results[name, pipeline] = sum(run["ops"] / run["seconds"]
                                              for run in map(load_result, loads))
    return results


def show(title: str, columns: dict[str, dict[str, float]]) -> None:
    print(f"\n{title:38}" + "".join(f"{column:>14}" for column in columns))
    for row in next(iter(columns.values())):
        print(f"{row:38}" + "".join(f"{cells[row]:>14,.0f}" for cells in columns.values()),
              flush=True)


def titled(cells: dict[tuple[str, int], float]) -> dict[str, float]:
    return {f"{name}-p{pipeline}": value for (name, pipeline), value in cells.items()}


def main() -> None:
    parser = argparse.ArgumentParser("./dev bench shards", description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("server", nargs="?", default="shoal",
                        help="shoal, epoll:shoal or the path of a Shoal")
    parser.add_argument("--check", type=int, metavar="N", help="compare the model with N shards on "
                        "N CPUs. The load takes the other CPUs, and needs about as many")
    parser.add_argument("--seconds", type=float, default=1, help="of each figure (default: 1)")
    arguments = parser.parse_args()
    cpus, check = sorted(os.sched_getaffinity(0)), arguments.check
    if len(cpus) < 2:
        parser.error("this needs two CPUs")
    if check is not None and not 1 <= check < len(cpus):
        parser.error(f"--check takes 1 to {len(cpus) - 1} here, as the load needs a CPU too")

    # The shards that are furthest apart, as neighbours may share a cache.
    costs = ingredients(cpus[0], cpus[max(1, (check or 0) - 1)])
    show("Measured: nanoseconds", costs)
    measured = {count: command_costs(arguments.server, count, arguments.seconds)
                for count in ([1] if check else SHARD_COUNTS)}
    show("Measured: CPU ns for a command",
         {f"shards: {count}": titled(cells) for count, cells in measured.items()})
    columns = {f"model: {cores}": titled({row: model(cores, *row, costs["two CPUs"], measured[1])
                                          for row in measured[1]})
               for cores in ([check] if check else CORE_COUNTS)}
    if check:
        columns["measured"] = titled(throughputs(arguments.server, cpus, check,
                                                 3 * arguments.seconds))
    show("A MODEL: commands a second, by cores", columns)
    print(f"\n{MODEL}")


if __name__ == "__main__":
    try:
        main()
    except (RuntimeError, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"not measured: {error}")
