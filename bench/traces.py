"""Cache traces: read from a file, or generated for a cache of a given number of keys."""

import itertools
import lzma
import random
import struct
from collections.abc import Callable, Iterator

Keys = Iterator[int]
# Each part of a mixture has its own range of keys.
RANGE = 1 << 26


def zipf(chance: random.Random, keys: int, skew: float) -> Keys:
    weights = list(itertools.accumulate(rank ** -skew for rank in range(1, keys + 1)))
    while True:
        yield from chance.choices(range(keys), cum_weights=weights, k=1000)


def scans(chance: random.Random, room: int) -> Keys:
    """Zipf traffic that stops now and then for a scan of three times the cache."""
    usual, unseen = zipf(chance, 10 * room, 1.0), itertools.count(RANGE)
    while True:
        yield from itertools.islice(usual, 10 * room)
        yield from itertools.islice(unseen, 3 * room)


def shifting(chance: random.Random, room: int, period: int) -> Keys:
    """Zipf traffic whose keys are all replaced after `period` times the cache's size."""
    ranks = zipf(chance, 20 * room, 0.9)
    for start in itertools.count(0, 20 * room):
        yield from (start + rank for rank in itertools.islice(ranks, period * room))


def hot_set(chance: random.Random, room: int) -> Keys:
    """Seven requests in ten go to a set that fills most of the cache, and moves."""
    hot = room * 3 // 4
    for start in itertools.count(RANGE, hot):
        for _ in range(15 * room):
            is_hot = chance.random() < 0.7
            yield start + chance.randrange(hot) if is_hot else chance.randrange(100 * room)


def latest(chance: random.Random, room: int) -> Keys:
    """Keys keep arriving, and are read less as they age, like posts in a feed."""
    for request in itertools.count():
        yield RANGE + request // 5 - int(chance.expovariate(2 / room))


def recency(chance: random.Random, room: int) -> Keys:
    """The chance of a key depends only on its place in an LRU list, so LRU is the best policy."""
    stack: list[int] = []
    for unseen in itertools.count():
        depth = 1 + int(chance.expovariate(2 / room))
        stack.append(stack.pop(-depth) if depth <= len(stack) else unseen)
        yield stack[-1]


def twice(chance: random.Random, room: int) -> Keys:
    """Each key is used once more, soon, and then never again."""
    waiting = list(range(room // 4))
    for unseen in itertools.count(room):
        index = chance.randrange(len(waiting))
        yield waiting[index]
        waiting[index] = unseen
        yield unseen


def loop(keys: int) -> Keys:
    return itertools.cycle(range(keys))


def mixture(chance: random.Random, *parts: Keys) -> Keys:
    while True:
        index = chance.randrange(len(parts))
        yield 4 * RANGE * index + next(parts[index])


def phases(length: int, *parts: Keys) -> Keys:
    for index, part in itertools.cycle(enumerate(parts)):
        yield from (4 * RANGE * index + key for key in itertools.islice(part, length))


GENERATORS: dict[str, Callable[[random.Random, int], Keys]] = {
    "zipf-0.6": lambda chance, room: zipf(chance, 10 * room, 0.6),
    "zipf-0.9": lambda chance, room: zipf(chance, 50 * room, 0.9),
    "zipf-1.2": lambda chance, room: zipf(chance, 50 * room, 1.2),
    "scans": scans,
    "shifting": lambda chance, room: shifting(chance, room, 25),
    "shifting-fast": lambda chance, room: shifting(chance, room, 6),
    "hot-set": hot_set,
    "loop": lambda chance, room: loop(room * 3 // 2),
    "zipf-and-loop": lambda chance, room: mixture(chance, zipf(chance, 20 * room, 0.9), loop(room)),
    "latest": latest,
    "recency": recency,
    "twice": twice,
    "phases": lambda chance, room: phases(20 * room, zipf(chance, 20 * room, 0.9),
                                          latest(chance, room)),
}
TRACE_HELP = f"a file of big-endian 32-bit keys in xz, or one of {', '.join(GENERATORS)}"


def load(name: str, room: int, requests: int) -> tuple[int, ...]:
    """The first requests of a file, or of the generator with this name."""
    if name in GENERATORS:
        return tuple(itertools.islice(GENERATORS[name](random.Random(1), room), requests))
    with lzma.open(name) as file:
        data = file.read(4 * requests)
    return struct.unpack(f">{len(data) // 4}i", data)
