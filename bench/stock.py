"""Requests a second from stock redis-benchmark on CPU 1, with one shard on CPU 0.

Without pipelining, redis-benchmark is itself the limit for a fast server.
"""

from __future__ import annotations

import csv
import subprocess

from bench.harness import Rows, Server, in_turns, pinned_to, serving_each

PIPELINES = {"plain": (1, 60_000), "p16": (16, 300_000)}  # depth; requests for each second asked


def measure(programs: list[str], name: str, rounds: int, seconds: float) -> Rows:
    pipeline, requests = PIPELINES[name]

    def turn(server: Server) -> dict[str, float]:
        command = (f"redis-benchmark -h 127.0.0.1 -p {server.port} -c 50 -d 256 -r 100000 "
                   f"-P {pipeline} -n {int(requests * seconds)} -t set,get --csv")
        run = subprocess.run([*pinned_to("1"), *command.split()], capture_output=True, text=True)
        if run.returncode:
            raise RuntimeError(f"redis-benchmark failed: {run.stderr}")
        return {f"{name} {row['test']}": float(row["rps"])
                for row in csv.DictReader(run.stdout.splitlines())}

    with serving_each([program for program in programs if program != "floor"]) as servers:
        return in_turns(servers, rounds, turn)
