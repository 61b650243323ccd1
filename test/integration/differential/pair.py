"""Shoal and the oracle side by side."""

import collections
import contextlib
import re

import pytest

from differential.comparisons import doubles_as_numbers, loosely_spelled
from differential.differences import DIFFERENCES, REWORDED, avoided_in_cluster
from differential.draw import ALL_KEYS
from differential.modes import MODES
from tools.resp import Error, to_bytes

SHOWN_COMMANDS = 25
# In a cluster these keys get one hash tag, or nearly every command on two keys would be refused.
TAGGED = re.compile(rb"[a-z]+:([0-3]|list|set|zset)")


def shorten(text, limit):
    return text if len(text) <= limit else f"{text[:limit]}... ({len(text)} characters)"


def show(words):
    """A command as redis-cli would take it, but for very long words."""
    quoted = (repr(word)[2:-1].replace('"', '\\"') for word in words)
    return shorten(" ".join(shorten(f'"{w}"' if not w or set(w) & set(" \\'") else w, 80)
                            for w in quoted), 600)


class Pair:
    """A connection to each server, for one round.

    A generator's `run` calls `ours` and `theirs` itself and gives the outcome to `check`. For XADD
    with *, say, it asks `ours`, and gives `theirs` the ID that was chosen.
    """

    def __init__(self, ours, theirs, old_oracle, description, in_cluster=False):
        self.clients = ours, theirs
        self.in_cluster = in_cluster
        self.mode = MODES["ordinary"]
        self.old_oracle = old_oracle
        self.description = description
        self.history = []
        self.differences = collections.defaultdict(list)
        for row in DIFFERENCES if old_oracle else []:
            for name in row.commands.encode().split():
                self.differences[name].append(row)

    def avoids(self, words):
        if self.old_oracle and self.in_cluster and avoided_in_cluster(words):
            return True
        return self.mode.avoids(words) or any(
            row.avoid and row.avoid(words) for row in self.differences.get(words[0], ()))

    def judges_keys(self):
        return self.in_cluster or self.mode is MODES["limited_user"]

    @contextlib.contextmanager
    def in_mode(self, mode, draw):
        with mode.entered(self, draw):
            self.mode = mode
            yield
            self.mode = MODES["ordinary"]

    def encode(self, words):
        if self.in_cluster:
            words = [b"{tag}" + word if TAGGED.fullmatch(word) else word
                     for word in map(to_bytes, words)]
        return self.mode.encode(words)

    def call(self, client, words):
        client.write(self.encode(words))
        return self.mode.read(client)

    def ours(self, *words):
        return self.call(self.clients[0], words)

    def theirs(self, *words):
        return self.call(self.clients[1], words)

    def exchange(self, commands):
        """Sends a pipeline to both, and yields each command's (ours, theirs)."""
        request = b"".join(map(self.encode, commands))
        for client in self.clients:
            client.write(request)
        for done, words in enumerate(commands):
            try:
                replies = tuple(map(self.mode.read, self.clients))
            except (OSError, ValueError) as error:
                unanswered = "".join(f"\n    {show(later)}" for later in commands[done:])
                self.fail(words, f"{error!r}, with these unanswered:{unanswered}")
            yield replies

    def check(self, words, ours, theirs, compare=None, doubles=False):
        """Fails the test unless the two replies to `words` agree."""
        if ours != theirs and not self.tolerates(words, ours, theirs, compare, doubles):
            self.fail(words, f"  Shoal: {shorten(repr(ours), 3000)}\n"
                             f"  Redis: {shorten(repr(theirs), 3000)}")
        self.history.append((words, ours))

    def tolerates(self, words, ours, theirs, compare, doubles):
        for row in self.differences.get(words[0], ()):
            if row.accept and row.accept(words, ours, theirs):
                return True
        if isinstance(ours, Error) and isinstance(theirs, Error):
            return self.mode.excuses(words, ours.text, theirs.text) or self.old_oracle and any(
                new in ours.text and old in theirs.text for new, old in REWORDED)
        if isinstance(ours, Error) or isinstance(theirs, Error):
            return False
        if doubles:
            only = None if self.old_oracle else loosely_spelled(theirs)
            ours, theirs = doubles_as_numbers(ours, only), doubles_as_numbers(theirs, only)
        return ours == theirs or (compare is not None and compare(ours, theirs))

    def fail(self, words, problem):
        keys = set(words[1:]) & set(ALL_KEYS) or set(words[1:2])
        related = [f"    {show(earlier)}  ->  {shorten(repr(reply), 100)}"
                   for earlier, reply in self.history
                   if not keys or keys.intersection(earlier[1:])
                   or (earlier[0] in (b"SELECT", b"SWAPDB", b"FLUSHDB", b"FLUSHALL")
                       and reply == "OK")]
        pytest.fail("\n".join([self.description, show(words), problem,
                               "The last commands on the same keys:", *related[-SHOWN_COMMANDS:]]),
                    pytrace=False)
