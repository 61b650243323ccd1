"""Random rules and requests, judged by Shoal and by a real redis-server.

SHOAL_SEED is the seed, and SHOAL_COMMANDS the number of requests. Redis 7.0 words its denials and
its descriptions differently, so with that only the verdicts and the faults are compared.
"""

import os
import random

import pytest

from tools.resp import Error

KEYS = ["a", "a1", "b", "b:1", "c"]
PATTERNS = ["a*", "a?", "b*", "[ab]", "c", "*1", "\\a", "*"]
OTHER_RULES = ["on", "off", "nopass", "resetpass", ">x", ">y", "<x", "#" + "a" * 64, "!" + "a" * 64,
               "allkeys", "resetkeys", "allchannels", "resetchannels", "allcommands", "+@all",
               "+@ALL", "nocommands", "clearselectors", "reset", "skip-sanitize-payload"]
FAULTY_RULES = ["+nothing", "-@nothing", "x", "#abc", "%X~a", "~a b", "&a b", "+get|", "-get|a",
                "+config|get|a", "+config|nothing", "(+get", "(on)", "+"]
# Requests whose keys take more than a position to find. K is a key.
SHAPES = """SET K v|SET K v GET|SET K v NX GET|BITFIELD K GET u8 0|BITFIELD K SET u8 0 1
SORT K STORE K|SORT K BY x LIMIT 0 1|XREAD COUNT 1 STREAMS K K 0 0|XREADGROUP GROUP g c STREAMS K >
GEORADIUS K 0 0 1 m STORE K|GEORADIUSBYMEMBER K m 1 m STOREDIST K|ZUNIONSTORE K 2 K K|ZDIFF 2 K K
ZINTERSTORE K 1 K|ZDIFFSTORE K 2 K K|ZUNION 1 K|ZINTER 2 K K|ZINTERCARD 2 K K|SINTERCARD 2 K K
LMPOP 2 K K LEFT|BLMPOP 0 2 K K LEFT|ZMPOP 1 K MIN|BZMPOP 0 2 K K MIN|EVAL s 2 K K K|EVALSHA s 1 K
EVAL_RO s 1 K K|EVALSHA_RO s 1 K|FCALL f 2 K K|FCALL_RO f 1 K|EVAL s 0 K|SELECT 1|SELECT 2
PSUBSCRIBE a* b*|PSUBSCRIBE c|SUBSCRIBE K K|PUBLISH K v|SPUBLISH K v|SSUBSCRIBE K K
MSET K v K v|MIGRATE h 1 K 0 1|MIGRATE h 1 K 0 1 COPY"""


def known_rows(client):
    """Each command and subcommand, with its arity and whether its keys are at fixed places."""
    return {row[0].decode(): (row[1], "movablekeys" not in row[2])
            for command in client("COMMAND") for row in [command, *command[9]]}


class Draws(random.Random):
    def __init__(self, rows, categories):
        super().__init__(int(os.environ.get("SHOAL_SEED", 1)))
        self.rows, self.names, self.categories = rows, sorted(rows), categories
        self.fixed = [name for name in self.names if rows[name][1]]
        self.shapes = [shape.split() for shape in SHAPES.replace("\n", "|").split("|")]

    def right(self):
        return self.choice([
            self.choice(["~", "%R~", "%W~", "%rw~"]) + self.choice(PATTERNS[:-1]),
            self.choice(["~", "%R~", "%W~"]) + self.choice(PATTERNS[:-1]),
            "&" + self.choice(PATTERNS),
            self.choice("++-") + "@" + self.choice(self.categories),
            self.choice("+-") + self.choice(self.names),
            self.choice(["+@all", "+@all", "+select|1", "+GET|A", "-select", "-get", "%R~*"])])

    def rules(self):
        rules = []
        for _ in range(self.randint(1, 8)):
            roll = self.random()
            selector = "(" + " ".join(self.right() for _ in range(self.randint(0, 4))) + ")"
            rules += ([self.choice(FAULTY_RULES)] if roll < 0.02 else
                      [self.choice(OTHER_RULES)] if roll < 0.2 else
                      [selector] if roll < 0.25 else
                      selector.split() if roll < 0.3 else [self.right()])
        return rules

    def request(self):
        if self.random() < 0.3:
            return [self.choice(KEYS) if word == "K" else word for word in self.choice(self.shapes)]
        name = self.choice(self.fixed)
        words, arity = name.split("|"), self.rows[name][0]
        count = arity if arity > 0 else self.randint(-arity, 2 - arity)
        # BITFIELD's options must be valid. Redis checks no key of a PFMERGE without sources.
        count = {"bitfield": 2, "pfmerge": 3}.get(name, count)
        return words + [self.choice(KEYS) for _ in range(count - len(words))]


@pytest.fixture
def pair(start_server, start_oracle):
    return start_server().client(), start_oracle().client()


def test_every_command_is_in_the_categories_that_it_has_in_redis(pair):
    common = {name.encode() for name in known_rows(pair[0]).keys() & known_rows(pair[1])}
    assert pair[0]("ACL", "CAT") == pair[1]("ACL", "CAT")
    for category in pair[0]("ACL", "CAT"):
        ours, theirs = (set(client("ACL", "CAT", category)) & common for client in pair)
        assert ours == theirs, category


def test_random_rules_give_the_verdicts_of_redis(pair):
    shoal, redis = pair
    is_exact = not redis.info("server")["redis_version"].startswith("7.0")
    ours = known_rows(shoal)
    draws = Draws({name: row for name, row in known_rows(redis).items()
                   if name in ours and ours[name][0] == row[0]},
                  [name.decode() for name in redis("ACL", "CAT")])
    history, verdicts = [], []
    for turn in range(int(os.environ.get("SHOAL_COMMANDS", 20_000)) // 50):
        history = history if turn % 4 else []
        rules = draws.rules()
        # Where a selector opens inside another, 7.0 forgets the first. 7.2 refuses it, as we do.
        if not is_exact and sum(rule.startswith("(") for rule in rules) > 1:
            rules = [rule for rule in rules if rule != "(+get"]
        change = ["ACL", "SETUSER", "u", *([] if history else ["reset"]), *rules]
        requests = [change, ["ACL", "SETUSER", "u"]]
        requests += [["ACL", "GETUSER", "u"], ["ACL", "LIST"]] if is_exact else []
        requests += [["ACL", "DRYRUN", "u", *draws.request()] for _ in range(50)]
        history.append(change)
        for request, got, wanted in zip(requests, *(client.pipeline(requests) for client in pair)):
            if request[1] == "DRYRUN" and not isinstance(wanted, Error):
                verdicts.append(wanted == "OK")
                if not is_exact:
                    got, wanted = got == "OK", wanted == "OK"
            assert got == wanted, (request, history)
    assert 0.1 < sum(verdicts) / len(verdicts) < 0.9
