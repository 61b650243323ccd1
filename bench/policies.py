"""Textbook cache policies, with exact lists and counts, to measure the server's against.

Each takes requests for (key, size) and the room in bytes, and yields the requests that miss.
"""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator

Request = tuple[int, int]


class Queue:
    """Keys from the oldest to the newest, with their sizes."""

    def __init__(self) -> None:
        self.sizes: OrderedDict[int, int] = OrderedDict()
        self.used = 0

    def push(self, key: int, size: int) -> None:
        self.sizes[key] = size
        self.used += size

    def remove(self, key: int) -> bool:
        size = self.sizes.pop(key, None)
        self.used -= size or 0
        return size is not None

    def oldest(self) -> int:
        return next(iter(self.sizes))

    def pop(self) -> Request:
        key, size = self.sizes.popitem(last=False)
        self.used -= size
        return key, size


def lru(requests: Iterable[Request], room: int) -> Iterator[Request]:
    held = Queue()
    for key, size in requests:
        if not held.remove(key):
            yield key, size
        held.push(key, size)
        while held.used > room:
            held.pop()


def s3_fifo(requests: Iterable[Request], room: int) -> Iterator[Request]:
    """New keys get a tenth of the room. One that is used there, or soon after, joins the rest."""
    small, main, ghosts = Queue(), Queue(), Queue()
    uses: dict[int, int] = {}
    for key, size in requests:
        if key in uses:
            uses[key] = min(uses[key] + 1, 3)
            continue
        yield key, size
        uses[key] = 0
        (main if ghosts.remove(key) else small).push(key, size)
        while small.used + main.used > room:
            is_new = small.used > room // 10
            victim, size = (small if is_new else main).pop()
            if uses[victim]:
                uses[victim] = 0 if is_new else uses[victim] - 1
                main.push(victim, size)
                continue
            del uses[victim]
            if is_new:
                ghosts.push(victim, size)
            while ghosts.used > room:
                ghosts.pop()


def w_tinylfu(requests: Iterable[Request], room: int) -> Iterator[Request]:
    """New keys get a hundredth of the room, and then displace only keys that are used less."""
    window, probation, protected = Queue(), Queue(), Queue()
    uses: Counter[int] = Counter()
    counted = 0
    for key, size in requests:
        uses[key] = min(uses[key] + 1, 15)
        counted += size
        if counted > 10 * room:
            uses, counted = Counter({k: n // 2 for k, n in uses.items() if n > 1}), counted // 2
        if protected.remove(key) or probation.remove(key):
            protected.push(key, size)
            while protected.used > room * 4 // 5:
                probation.push(*protected.pop())
            continue
        if not window.remove(key):
            yield key, size
        window.push(key, size)
        while window.used > room // 100:
            candidate, size = window.pop()
            probation.push(candidate, size)
            while probation.used + protected.used > room - room // 100:
                victim = probation.oldest()
                loses = candidate in probation.sizes and uses[candidate] <= uses[victim]
                probation.remove(candidate if loses else victim)
