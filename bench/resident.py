"""Measures how well RESP servers keep their resident memory down.

shift   the peak under `maxmemory` and allkeys-lru, while the size of the values written changes
sparse  `activedefrag` after nine keys in ten are deleted: how soon memory falls, and the latency
"""

from __future__ import annotations

import argparse
import statistics
import sys
import time
from pathlib import Path

from bench.harness import DEFAULT_SERVERS, SERVERS_HELP, Server, load_result, serving
from tools.resp import Error

MIB = 1 << 20
KEY_OVERHEAD = 30  # bytes beside a value; it decides only how many are written
TENS = 200_000  # of keys
PATIENCE = 30  # seconds
RECOVERY = "seconds to a quarter"
WINDOW = 0.1  # seconds of load that give one percentile


def status(server: Server, field: str) -> int:
    text = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(text.split(f"{field}:")[1].split()[0]) * 1024


def shift(program: str, shards: int, limit: int, sizes: list[int]) -> dict[str, float]:
    """Each size is written until it could have filled the limit twice."""
    figures = {}
    with serving(program, "--maxmemory", limit, "--maxmemory-policy", "allkeys-lru",
                 shards=shards) as server:
        client = server.client()
        for phase, size in enumerate(sizes):
            count = 2 * limit // (size + KEY_OVERHEAD)
            before = server.cpu_seconds()
            run = load_result(server.start_load(f"SET {phase:03}:@ *{size}", 16,
                                                max(1, min(32, MIB // 4 // size)), 0, count))
            figures[f"{size} B: writes a CPU-second"] = run["ops"] / (server.cpu_seconds() - before)
            figures[f"{size} B: worst reply, ms"] = run["max_us"] / 1000
            figures[f"{size} B: keys kept"] = int(client.info("keyspace")["db0"]
                                                  .split(",")[0].removeprefix("keys="))
            figures[f"{size} B: peak so far / limit"] = status(server, "VmHWM") / limit
    return figures


def thin_out(server: Server) -> int:
    """Returns the resident memory before the deletions."""
    server.fill("MSET" + "".join(f" key@{digit} *300" for digit in range(10)), TENS)
    full = status(server, "VmRSS")
    server.fill("DEL" + "".join(f" key@{digit}" for digit in range(1, 10)), TENS)
    return full


def recovery(program: str, shards: int) -> dict[str, float]:
    with serving(program, shards=shards) as server:
        reply = server.client()("CONFIG", "SET", "activedefrag", "yes")
        if isinstance(reply, Error):  # as in Debian's Redis
            print(f"{program} runs without activedefrag: {reply.text}", file=sys.stderr)
        full = thin_out(server)
        start = time.monotonic()
        while status(server, "VmRSS") > full / 4 and time.monotonic() - start < PATIENCE:
            time.sleep(0.01)
        seconds = time.monotonic() - start
        time.sleep(max(0, min(5, 25 - seconds)))
        figures = {"resident afterwards / before": status(server, "VmRSS") / full}
        return figures | ({RECOVERY: seconds} if seconds < PATIENCE else {})


def latency(program: str, shards: int, connections: int) -> dict[str, float]:
    """Medians over short windows, as defragmenting may take less than a second."""
    with serving(program, shards=shards) as server:
        def window() -> float:
            return load_result(server.start_load("GET key@0", connections, 1, WINDOW,
                                                 TENS))["p99_us"]

        full = thin_out(server)
        usual = statistics.median(window() for _ in range(20))
        server.client().must("CONFIG", "SET", "activedefrag", "yes")
        start, windows = time.monotonic(), [window()]
        while status(server, "VmRSS") > full / 4 and time.monotonic() - start < PATIENCE:
            windows.append(window())
        return {f"{connections} clients: usual p99, us": usual,
                f"{connections} clients: p99 meanwhile / usual": statistics.median(windows) / usual,
                f"{connections} clients: seconds to a quarter": time.monotonic() - start}


def measure(arguments: argparse.Namespace, program: str) -> dict[str, float]:
    if arguments.what == "shift":
        return shift(program, arguments.shards, arguments.limit * MIB, arguments.sizes)
    figures = recovery(program, arguments.shards)
    for connections in [1, 64] if RECOVERY in figures else []:
        figures |= latency(program, arguments.shards, connections)
    return figures


def main() -> int:
    parser = argparse.ArgumentParser("./dev bench resident", description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["shift", "sparse"])
    parser.add_argument("servers", nargs="*", default=DEFAULT_SERVERS, help=SERVERS_HELP)
    parser.add_argument("--shards", type=int, default=2, help="(default: 2)")
    parser.add_argument("--limit", type=int, default=512, help="for shift, in MiB (default: 512)")
    parser.add_argument("--sizes", type=lambda text: [int(size) for size in text.split(",")],
                        default="100,700,3000,200", help="for shift (default: %(default)s)")
    arguments = parser.parse_intermixed_args()

    columns = [measure(arguments, program) for program in arguments.servers]
    print(f"{'':36}" + "".join(f"{Path(name).name:>20}" for name in arguments.servers))
    for name in dict.fromkeys(name for column in columns for name in column):
        cells = (f"{column[name]:20,.{3 if column[name] < 100 else 0}f}" if name in column
                 else f"{'-':>20}" for column in columns)
        print(f"{name:36}" + "".join(cells))
    return 0


if __name__ == "__main__":
    sys.exit(main())
