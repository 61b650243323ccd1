"""Where Redis 7.0 really differs from 7.2. These rows apply only when the oracle is 7.0.

Check a new row against both versions, and keep it as narrow as the difference. The spelling of
doubles, 17 digits against the shortest form, is covered by `doubles=True` on a generator.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

from differential.stream_replies import same_info


@dataclass
class Difference:
    commands: str  # their names, with spaces between
    reason: str
    # (words, ours, theirs) -> bool: replies that may differ, when the data stays the same.
    accept: Callable | None = None
    # (words) -> bool: commands that are not sent, because the data would differ afterwards.
    avoid: Callable | None = None


DIFFERENCES = [
    Difference("LPOS", "7.0 takes the least 64-bit integer as a RANK",
               avoid=lambda words: b"%d" % -2**63 in words[4:]),
    Difference("HELLO", "7.0 applies each option as it reads it, even if a later one fails",
               avoid=lambda words: len(words) > 2 and not re.fullmatch(
                   rb"HELLO \S+( AUTH default \w+)?( SETNAME \w+)?", b" ".join(words))),
    Difference("ZRANK ZREVRANK", "7.2 adds WITHSCORE",
               accept=lambda words, ours, theirs: len(words) >= 4),
    Difference("XADD", "7.0 has the wrong error for a time whose sequence has run out",
               accept=lambda words, ours, theirs: "equal or smaller" in str(ours)
               and "too large" in str(theirs)),
    Difference("XREAD XREADGROUP", "7.2 rewords this error",
               accept=lambda words, *replies: all("ERR Unbalanced" in str(r) for r in replies)),
    Difference("XGROUP", "7.0 creates a consumer only when it has something to give it",
               accept=lambda words, *replies: words[1] == b"CREATECONSUMER" and replies == (0, 1)),
    Difference("XINFO", "the same, and 7.2 adds the time of a consumer's last success",
               accept=lambda words, ours, theirs: same_info(ours, theirs, as_7_0=True)),
]

# Parts of the errors that 7.2 rewords, whatever the command: (ours, theirs).
REWORDED = [
    ("No permissions to access a key", "one of the keys"),
    ("has no permissions to run", "has no permissions to run"),
]


def avoided_in_cluster(words):
    """7.0 refuses another database in other words, and only after it has read all options."""
    return words[0] == b"COPY" and b"DB" in map(bytes.upper, words[3:])
