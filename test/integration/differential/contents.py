"""Compares everything that the two servers hold."""

from differential.comparisons import unordered, unordered_pairs, within
from differential.draw import flatten
from differential.stream_replies import same_info

DATABASES = 16
# A relative expiry is counted from the moment at which each server got the command.
CLOCK_TOLERANCE_MS = 20_000

# For each type, the commands that read a key: (words before it, words after it, compare, doubles).
READERS = {
    "string": [("GET", "", None, False)],
    "list": [("LRANGE", "0 -1", None, False)],
    "hash": [("HGETALL", "", unordered_pairs, False)],
    "set": [("SMEMBERS", "", unordered, False)],
    "zset": [("ZRANGE", "0 -1 WITHSCORES", None, True)],
    "stream": [("XRANGE", "- +", None, False), ("XINFO STREAM", "FULL COUNT 0", same_info, False)],
}
EXPIRY = ("PEXPIRETIME", "", within(CLOCK_TOLERANCE_MS), False)


def ask(pair, questions):
    """Checks the replies to (words, compare, doubles) in one pipeline, and returns ours."""
    commands = [flatten(words) for words, _, _ in questions]
    replies = list(pair.exchange(commands))
    for words, (_, compare, doubles), (ours, theirs) in zip(commands, questions, replies):
        pair.check(words, ours, theirs, compare, doubles)
    return [ours for ours, _ in replies]


def compare_contents(pair):
    for database in range(1 if pair.in_cluster else DATABASES):
        _, _, keys = ask(pair, [(["SELECT", database], None, False), (["DBSIZE"], None, False),
                                (["KEYS", "*"], unordered, False)])
        types = ask(pair, [(["TYPE", key], None, False) for key in keys])
        ask(pair, [([before.split(), key, after.split()], compare, doubles)
                   for key, kind in zip(keys, types)
                   for before, after, compare, doubles in [*READERS[kind], EXPIRY]])
