"""Replays a cache trace (GET, then SET on a miss) and prints the share of requests that missed.

The server gets room for about 2,000 values. Beside its figure stands that of an exact LRU holding
as many keys as the server held, so that the policy is judged and not the packing.
"""

import argparse
from collections.abc import Sequence

from bench import policies, traces
from bench.harness import DEFAULT_SERVERS, SERVERS_HELP, is_peer, serving
from tools.resp import Command

VALUE = b"v" * 3900
KEYS = 2000
KEY_MEMORY = 4096
REQUESTS = 150_000


def exact_lru_misses(trace: Sequence[int], keys: int) -> int:
    return sum(1 for _ in policies.lru(((key, 1) for key in trace), keys))


def replay(program: str, policy: str, trace: Sequence[int], keys: int,
           shards: int = 2) -> tuple[int, int]:
    """Returns the misses, and the keys held at the end."""
    with serving(program, "--maxmemory-policy", policy, shards=shards) as server:
        client, misses = server.client(), 0
        empty = int(client.info("memory")["used_memory"])
        client.must("CONFIG", "SET", "maxmemory", empty + keys * KEY_MEMORY)
        store: list[Command] = []
        for key in trace:
            missed = client.pipeline([*store, ["GET", key]])[-1] is None
            store = [["SET", key, VALUE]] if missed else []
            misses += missed
        return misses, client.must("DBSIZE")


def main() -> None:
    parser = argparse.ArgumentParser("./dev bench replay", description=__doc__)
    parser.add_argument("trace", help=traces.TRACE_HELP)
    parser.add_argument("policy", help="a maxmemory-policy")
    parser.add_argument("servers", nargs="*", default=DEFAULT_SERVERS, help=SERVERS_HELP)
    parser.add_argument("--keys", type=int, default=KEYS, help="the values that there is room for")
    parser.add_argument("--requests", type=int, default=REQUESTS)
    parser.add_argument("--shards", type=int, default=2)
    arguments = parser.parse_intermixed_args()

    trace = traces.load(arguments.trace, arguments.keys, arguments.requests)
    for program in arguments.servers:
        if is_peer(program) and arguments.policy.endswith("adaptive"):
            print(f"{program}: it has no such policy")
            continue
        misses, held = replay(program, arguments.policy, trace, arguments.keys, arguments.shards)
        lru = exact_lru_misses(trace, held)
        print(f"{program}: {held} keys, {100 * misses / len(trace):.1f}% missed, "
              f"exact LRU {100 * lru / len(trace):.1f}%, ratio {misses / lru:.3f}")


if __name__ == "__main__":
    main()
