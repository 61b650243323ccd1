"""Prints each policy's misses as a share of an exact LRU's, without a server.

The allkeys policies are the server's own code on one shard: see simulate.c. The others are in
policies.py. The last two rows are zipf-0.9 with values of 64 bytes to 16 KB.
"""

import argparse
import itertools
import random
import subprocess
from array import array
from pathlib import Path

from bench import policies, traces
from bench.harness import BUILD

SIZE = 1000
TEXTBOOK = {"S3-FIFO": policies.s3_fifo, "W-TinyLFU": policies.w_tinylfu}
OURS = ["allkeys-lru", "allkeys-lfu", "allkeys-adaptive"]


def simulate(requests: list[policies.Request], room: int) -> list[tuple[int, int]]:
    """The misses and their bytes: for an exact LRU, then for TEXTBOOK and OURS."""
    results = []
    for textbook in policies.lru, *TEXTBOOK.values():
        sizes = [size for _, size in textbook(requests, room)]
        results.append((len(sizes), sum(sizes)))
    data = array("i", itertools.chain.from_iterable(requests)).tobytes()
    for policy in OURS:
        misses, missed_bytes = subprocess.check_output(
            [BUILD / "bench" / "simulate", policy, str(room)], input=data).split()
        results.append((int(misses), int(missed_bytes)))
    return results


def print_row(name: str, counts: list[int]) -> None:
    print(f"{name:20}", *(f"{count / counts[0]:16.2f}" for count in counts[1:]), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("./dev bench simulate", description=__doc__)
    parser.add_argument("traces", nargs="*", default=list(traces.GENERATORS),
                        help=f"{traces.TRACE_HELP}; by default all of those")
    parser.add_argument("--keys", type=int, default=2000, help="that fit in the cache")
    parser.add_argument("--requests", type=int, default=150_000)
    arguments = parser.parse_args()

    print(" " * 20, *(f"{name:>16}" for name in [*TEXTBOOK, *OURS]))
    for name in arguments.traces:
        trace = traces.load(name, arguments.keys, arguments.requests)
        results = simulate([(key, SIZE) for key in trace], arguments.keys * SIZE)
        print_row(Path(name).name, [misses for misses, _ in results])

    trace, chance = traces.load("zipf-0.9", arguments.keys, arguments.requests), random.Random(1)
    sizes = {key: 64 << chance.randrange(9) for key in sorted(set(trace))}
    results = simulate([(key, sizes[key]) for key in trace],
                       arguments.keys * sum(sizes.values()) // len(sizes))
    print_row("mixed sizes", [misses for misses, _ in results])
    print_row("mixed sizes, bytes", [missed_bytes for _, missed_bytes in results])


if __name__ == "__main__":
    main()
