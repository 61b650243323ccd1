"""The notifications and invalidations that each generated command causes, against Redis's."""

import itertools

import pytest

from differential.draw import Draw, flatten
from differential.family import family_names, load_family
from differential.pair import Pair
from differential.test_differential import COMMANDS, SEED, generate
from tools.resp import NULL, Error

ROUND_LENGTH = 400

pytestmark = pytest.mark.timeout(120 + COMMANDS // 100)


class Listener:
    """Hears of every event and every change on a server."""

    def __init__(self, server):
        self.client, self.marker = server.client(protocol=3), server.client()
        self.client.must("CLIENT", "TRACKING", "ON", "BCAST")
        self.client.must("PSUBSCRIBE", "*")

    def news(self):
        """Since the last call: the notifications in order, and the invalidated keys."""
        self.marker.must("PUBLISH", "mark", "")
        notifications, invalidated = [], set()
        while (push := self.client.read().items)[2:3] != [b"mark"]:
            if push[0] == b"invalidate":
                invalidated.update(push[1] if isinstance(push[1], list) else ["all"])
            else:
                notifications.append(b" ".join(push[2:]))
        return notifications, invalidated


def without(endings, news):
    notifications, invalidated = news
    return [line for line in notifications if not line.endswith(endings)], invalidated


def may_differ(name, reply, ours, theirs):
    """As docs/compatibility.md says."""
    if name == b"XREAD":
        return (set(ours[0]), ours[1]) == (set(theirs[0]), theirs[1])
    if name in (b"PFCOUNT", b"PFDEBUG"):
        return ours[0] == theirs[0]
    if name == b"BITFIELD":
        return isinstance(reply, list) and (None in reply or NULL in reply) and not theirs[1]
    return isinstance(reply, Error) and (
        name == b"PFADD" or without(b"keymiss", ours) == without(b"keymiss", theirs))


def may_differ_from_7_0(name, ours, theirs):
    """7.0 creates consumers later, and its ZRANK refuses WITHSCORE before it looks for the key."""
    endings = (b"keymiss" if name in (b"ZRANK", b"ZREVRANK")
               else (b"xgroup-createconsumer", b"xgroup-delconsumer"))
    return without(endings, ours) == without(endings, theirs)


def test_commands_cause_the_events_that_they_cause_in_redis(start_server, start_oracle):
    options = ["--notify-keyspace-events", "KAmn"]
    servers = start_server(*options, shards=4), start_oracle(*options)
    version = servers[1].client().info("server")["redis_version"]
    listeners = [Listener(server) for server in servers]
    families = [load_family(name) for name in family_names()]
    setup = [[b"FLUSHALL"], *(flatten(words) for family in families for words in family.setup)]
    draw = Draw(f"{SEED} events")

    def check(pair, words):
        ((reply, _),) = pair.exchange([words])
        ours, theirs = (listener.news() for listener in listeners)
        if not (ours == theirs or may_differ(words[0], reply, ours, theirs)
                or (pair.old_oracle and may_differ_from_7_0(words[0], ours, theirs))):
            pair.fail(words, f"  Shoal: {ours}\n  Redis: {theirs}")
        pair.history.append((words, reply))

    for number in range((COMMANDS or 2400) // ROUND_LENGTH):
        pair = Pair(*(server.client() for server in servers), version.startswith("7.0."),
                    f"SHOAL_SEED={SEED}, round {number}, Redis {version}")
        for words in setup:
            check(pair, words)
        steps = generate(draw, pair, families, ROUND_LENGTH)
        for generator, words in itertools.islice(steps, ROUND_LENGTH):
            if generator.run:  # it may send the two servers different commands
                generator.run(pair, words)
                for listener in listeners:
                    listener.news()
            else:
                check(pair, words)
        for client in pair.clients:
            client.close()
