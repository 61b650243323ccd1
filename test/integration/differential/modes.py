"""The circumstances in which a command takes another path through the server.

A round in a mode first fills the servers as usual, then enters the mode, and leaves it again before
the contents are compared. What a mode avoids or excuses is in docs/compatibility.md or
docs/security.md, unless a comment here gives another reason.
"""

import contextlib
import re
import socket

from differential.draw import flatten
from tools.resp import Error, encode

# The commands whose keys follow a keyword or a count.
KEYS_ARE_SOUGHT = re.compile(rb"XREAD(GROUP)?|SORT|GEORADIUS(BYMEMBER)?|Z(UNION|INTER|DIFF).*|"
                             rb"SINTERCARD|B?[LZ]MPOP|EVALSHA")
REFUSED_FOR_KEYS = re.compile(r"CROSSSLOT|NOPERM|non local key")


def finds_other_keys(words, *errors):
    """Whether one server refused a malformed request for its keys, and the other for its form."""
    of_form = [error for error in errors if not REFUSED_FOR_KEYS.search(error)]
    return KEYS_ARE_SOUGHT.fullmatch(words[0]) and len(of_form) == 1 and "ERR " in of_form[0]


class Mode:
    """The ordinary one."""

    unfit = ()  # the names of the families that cannot run in it
    unfit_for_7_0 = ()

    def entered(self, pair, draw):
        return contextlib.nullcontext()

    def avoids(self, words):
        return False

    def excuses(self, words, ours, theirs):
        """Whether these two errors may differ."""
        return finds_other_keys(words, ours, theirs)

    def encode(self, words):
        return encode(words)

    def read(self, client):
        return client.read()


@contextlib.contextmanager
def changed(pair, change, undoing):
    for client in pair.clients:
        client.must(*flatten(change))
    yield
    for client in pair.clients:
        client.must(*flatten(undoing))


class InTransaction(Mode):
    """Each command has a transaction to itself."""

    unfit = ("blocking", "transactions")

    def avoids(self, words):
        """Redis 7.2.6 leaves a failed authentication out of the reply to EXEC."""
        return words[0] in (b"AUTH", b"HELLO")

    def encode(self, words):
        return encode(["MULTI"]) + encode(words) + encode(["EXEC"])

    def read(self, client):
        begun, queued, replies = client.read(), client.read(), client.read()
        if begun == "OK" and queued == "QUEUED" and isinstance(replies, list) and len(replies) == 1:
            return replies[0]
        return Error(f"{begun} {queued} {replies}")


class InScript(Mode):
    unfit = ("scripts", "transactions")
    unfit_for_7_0 = ("blocking",)  # it refuses most of them in a script

    def encode(self, words):
        return encode(["EVAL", "return redis.pcall(unpack(ARGV))", 0, *words])


class RefusingWrites(Mode):
    def excuses(self, words, ours, theirs):
        return "write flag using *_ro" in ours and theirs.startswith(("OOM", "READONLY"))


class OutOfMemory(RefusingWrites):
    unfit = ("blocking", "transactions")

    def entered(self, pair, draw):
        return changed(pair, ["CONFIG", "SET", "maxmemory", 1], ["CONFIG", "SET", "maxmemory", 0])


class Replica(RefusingWrites):
    """Of a master that never answers, so that the data stays. Some rounds may not serve it."""

    @contextlib.contextmanager
    def entered(self, pair, draw):
        stale = ["CONFIG", "SET", "replica-serve-stale-data"]
        with (socket.create_server(("127.0.0.1", 0)) as master,
              changed(pair, [stale, draw.pick("yes", "yes", "no")], [stale, "yes"]),
              changed(pair, ["REPLICAOF", master.getsockname()], ["REPLICAOF", "NO", "ONE"])):
            yield


class LimitedUser(Mode):
    unfit_for_7_0 = ("scripts",)  # they return its other wording of a denial as data
    KEYS = ["~*:[0-2]", "%R~*:3", "%W~*:4", "~{*", "~numbers:*", "~"]
    CATEGORIES = ["@dangerous", "@keyspace", "@string", "@list", "@blocking", "@pubsub"]
    # What the `run` of some generators needs beside its own command.
    ALWAYS = ["(~* +type +zunion +srem)"]

    def avoids(self, words):
        destinations = sum(word.upper() in (b"STORE", b"STOREDIST") for word in words)
        return (words[0] == b"PFMERGE" and len(words) == 2
                or words[0].startswith(b"GEORADIUS") and destinations > 1)

    def entered(self, pair, draw):
        rules = ["resetkeys", self.KEYS, draw.maybe("%R~*", probability=0.3),
                 "-" + draw.choice(self.CATEGORIES), "+acl", "+sort_ro", self.ALWAYS]
        user = ["ACL", "SETUSER", "default"]
        return changed(pair, [user, rules], [user, "clearselectors", "allkeys", "+@all"])


MODES = {"ordinary": Mode(), "transaction": InTransaction(), "script": InScript(),
         "out_of_memory": OutOfMemory(), "replica": Replica(), "limited_user": LimitedUser()}
