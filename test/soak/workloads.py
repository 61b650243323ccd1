"""The clients of a soak. Each has a thread, which calls `step` again and again.

Checked keys are in database 0 and have no deadline, so no volatile policy may evict them.
"""

import http.client
import socket
import struct

from certificates import SecureClient
from differential.draw import flatten
from differential.family import load_family
from soak.servers import Fault, expect
from tools.resp import NULL_ARRAY, Error, Push, ReplyError, encode

ACCOUNTS, BALANCE = [f"account:{n}" for n in range(32)], 1000
LISTS, SORTED, STREAM = [f"queue:{n}" for n in range(4)], "queue:sorted", "queue:stream"
TRANSFER = "redis.call('DECRBY', KEYS[1], ARGV[1]) return redis.call('INCRBY', KEYS[2], ARGV[1])"
UNDECLARED = "redis.call('DECRBY', ARGV[2], ARGV[1]) return redis.call('INCRBY', ARGV[3], ARGV[1])"
LIBRARY = ("#!lua name=bank\n"
           f"redis.register_function('transfer', function(KEYS, ARGV) {TRANSFER} end)")


def prepare(master):
    master.ask("MSET", *flatten([[account, BALANCE] for account in ACCOUNTS]))
    master.ask("FUNCTION", "LOAD", LIBRARY)
    master.ask("XGROUP", "CREATE", STREAM, "group", 0, "MKSTREAM")


def check_total(where, balances):
    expect(f"the total {where}", sum(int(each or 0) for each in balances), BALANCE * len(ACCOUNTS))


def succeeded(reply):
    """False for a refusal for lack of memory, which changes nothing. Other errors are raised."""
    if isinstance(reply, Error) and not reply.text.startswith(("OOM", "EXECABORT")):
        raise ReplyError(reply.text)
    return not isinstance(reply, Error)


def transfer(draw):
    """The commands of one atomic transfer."""
    (source, target), amount = draw.sample(ACCOUNTS, 2), draw.randrange(100)
    return draw.pick(
        [["MULTI"], ["DECRBY", source, amount], ["INCRBY", target, amount], ["EXEC"]],
        [["EVAL", TRANSFER, 2, source, target, amount]],
        [["EVAL", UNDECLARED, 0, amount, source, target]],
        [["FCALL", "transfer", 2, source, target, amount]])


class Workload:
    """`step` returns how many of `unit` it did, and is followed by `rest` seconds."""
    unit, rest = None, 0.01

    def __init__(self, soak, draw):
        self.servers, self.queued, self.draw = soak.servers, soak.queued, draw
        self.clients, self.steps = [], 0
        self.client = self.connect()

    def connect(self, server=None):
        self.clients.append((server or self.servers.master).client())
        return self.clients[-1]

    def close(self):
        for client in self.clients:
            client.close()


class Bank(Workload):
    unit = "transfers"

    def step(self):
        commands = [command for _ in range(20) for command in transfer(self.draw)]
        *replies, balances = self.client.pipeline([*commands, ["MGET", *ACCOUNTS]])
        check_total("on the master", balances)
        return sum(succeeded(reply) and command[0] in ("EXEC", "EVAL", "FCALL")
                   for command, reply in zip(commands, replies))


class SecureBank(Bank):
    unit, rest = "transfers over TLS", 0.03

    def connect(self):
        self.close()
        self.clients = [SecureClient(self.servers.tls_port, self.servers.certificates.context())]
        self.clients[0].socket.settimeout(self.servers.deadline)
        return self.clients[0]

    def step(self):
        if self.draw.chance(0.1):
            self.client.send(*transfer(self.draw))
            self.client = self.connect()
        return super().step()


class Swapper(Workload):
    """A WATCH that misses a change breaks the total."""
    unit = "watched swaps"

    def step(self):
        first, second = self.draw.sample(ACCOUNTS, 2)
        _, values = self.client.pipeline([["WATCH", first, second], ["MGET", first, second]])
        reply = self.client.pipeline(
            [["MULTI"], ["MSET", first, values[1], second, values[0]], ["EXEC"]])[-1]
        return succeeded(reply) and reply != NULL_ARRAY


class ReplicaReader(Workload):
    unit = "audits of the replica"

    def connect(self):
        return super().connect(self.servers.replica)

    def step(self):
        reply = self.client("MGET", *ACCOUNTS)
        if isinstance(reply, Error):
            expect("the replica's refusal", reply.text.split()[0], "LOADING")
            return 0
        if not any(reply):  # a full sync that is cut short leaves it empty
            return 0
        check_total("on the replica", reply)
        return 1


class Producer(Workload):
    unit = "elements pushed"

    def step(self):
        if len(self.queued) > 200:
            return 0
        elements = [b"%d.%d" % (self.steps, n) for n in range(self.draw.randint(1, 8))]
        self.queued.update(elements)
        replies = self.client.pipeline(
            self.draw.pick(["RPUSH", self.draw.choice(LISTS), element],
                           ["LPUSH", self.draw.choice(LISTS), element],
                           ["ZADD", SORTED, self.draw.random(), element],
                           ["XADD", STREAM, "*", "element", element]) for element in elements)
        refused = [element for element, reply in zip(elements, replies) if not succeeded(reply)]
        self.queued.difference_update(refused)
        return len(elements) - len(refused)


class Consumer(Workload):
    """Its timeouts are so short that they race with the pushes."""
    unit, rest = "elements popped", 0

    def step(self):
        wait, keys = self.draw.pick(1, 5, 30), self.draw.sample(LISTS, 3)
        command = self.draw.pick(
            ["BLPOP", *keys, wait / 1000], ["BZPOPMIN", SORTED, wait / 1000],
            ["BLMPOP", wait / 1000, 3, *keys, "RIGHT", "COUNT", 5],
            ["XREADGROUP", "GROUP", "group", keys[0], "COUNT", 5, "BLOCK", wait,
             "STREAMS", STREAM, ">"])
        reply = self.client.must(*command)
        if reply == NULL_ARRAY:
            return 0
        if command[0] == "XREADGROUP":
            ids, elements = zip(*[(id, fields[1]) for id, fields in reply[0][1]])
            replies = self.client.pipeline([["XACK", STREAM, "group", *ids],
                                            ["XDEL", STREAM, *ids]])
            expect("entries acknowledged and deleted", replies, [len(ids)] * 2)
        else:
            elements = reply[1] if command[0] == "BLMPOP" else [reply[1]]
        for element in elements:
            try:
                self.queued.remove(element)
            except KeyError:
                raise Fault(f"divergence: {element} was popped twice, or never pushed") from None
        return len(elements)


class Dropper(Workload):
    """Leaves at awkward moments, with commands that keep the invariants whether they run or not."""
    unit = "connections dropped"

    def step(self):
        draw = self.draw
        commands = draw.pick(
            [command for _ in range(10) for command in transfer(draw)],
            [["BLMOVE", *draw.sample(LISTS, 2), "LEFT", "RIGHT", draw.pick(0, 0.002)]] * 3,
            [["WATCH", *ACCOUNTS], ["MULTI"], ["INCR", ACCOUNTS[0]]],
            [["SUBSCRIBE", "news"], ["PSUBSCRIBE", "*"], ["SSUBSCRIBE", "news"]],
            [["HELLO", 3], ["CLIENT", "TRACKING", "ON", *draw.maybe("BCAST")], ["MGET", *ACCOUNTS]],
            [["GET", "large:string"], ["LRANGE", "large:list", 0, -1]] * 4,
            [["SET", "dropped", bytes(100_000), "PX", 50]],
            [["XREAD", "BLOCK", 0, "STREAMS", STREAM, "$"]],
            [["WAIT", 2, 0]], [["WAITAOF", 1, 1, 0]], [["MONITOR"]])
        request = b"".join(map(encode, commands))
        with self.servers.master.client() as client:
            number = client.must("CLIENT", "ID")
            client.write(request[:draw.randrange(len(request))] if draw.chance(0.3) else request)
            if draw.chance(0.5):
                self.client.must("PING")  # gives the request time to start
            if draw.chance(0.3):
                self.client.must("CLIENT", "KILL", "ID", number)
            elif draw.chance(0.5):  # a reset
                client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER,
                                         struct.pack("ii", 1, 0))
        return 1


class Cache(Workload):
    """Overfills the memory. A key may be gone, but may never hold another key's value."""
    unit, rest = "cache reads and writes", 0.02

    @staticmethod
    def value(number):
        return b"%08d" % number * (1 + number % 1000)

    def step(self):
        numbers = [int(self.draw.random() ** 2 * 50_000) for _ in range(60)]
        writes = [["SET", f"cache:{n}", self.value(n), "PX",
                   self.draw.randint(1, 900) if self.draw.chance(0.2) else 86_400_000]
                  for n in numbers[:30]]
        *replies, values = self.client.pipeline(
            [*writes, ["MGET", *[f"cache:{n}" for n in numbers[30:]]]])
        for number, value in zip(numbers[30:], values):
            if value is not None:
                expect(f"cache:{number}", value, self.value(number))
        return sum(map(succeeded, replies)) + len(values)


class Collections(Workload):
    """Grows a value of each type in step, and then disposes of them in various ways."""
    unit, rest, size = "elements in large values", 0.05, 0
    SIZES = {"hash": "HLEN", "set": "SCARD", "zset": "ZCARD", "list": "LLEN", "stream": "XLEN"}

    def step(self):
        draw, keys = self.draw, [f"large:{kind}" for kind in [*self.SIZES, "string"]]
        if self.size >= 8000 or draw.chance(0.01):
            self.size = 0
            self.client.pipeline(draw.pick(["DEL", key], ["UNLINK", key], ["PEXPIRE", key, -1],
                                           ["RENAME", key, "large:old"]) for key in keys)
            self.client.must("PEXPIRE", "large:old", 100)
        members = [b"member:%d" % n for n in range(self.size, self.size + 100)]
        pairs = [word for member in members for word in (draw.randrange(1000), member)]
        reply = self.client.pipeline([
            ["MULTI"], ["HSET", "large:hash", *pairs[::-1]], ["SADD", "large:set", *members],
            ["ZADD", "large:zset", *pairs], ["RPUSH", "large:list", *members],
            *[["XADD", "large:stream", "*", "field", member] for member in members],
            ["APPEND", "large:string", draw.randbytes(4000)], ["EXEC"]])[-1]
        added = len(members) * succeeded(reply)
        self.size += added
        sizes = self.client.pipeline([name, f"large:{kind}"] for kind, name in self.SIZES.items())
        expect("the sizes of the large values", sizes, [self.size] * len(sizes))
        if draw.chance(0.1):
            self.client.pipeline([["COPY", draw.choice(keys), "large:copy", "REPLACE"],
                                  ["PEXPIRE", "large:copy", 300]])
        return added * len(sizes)


class Everything(Workload):
    """The differential test's commands, in database 1. The digests check what they did."""
    unit = "random commands"
    FAMILIES = "bitmaps geo hashes hyperloglogs keys lists sets sort sorted_sets streams strings"
    GENERATORS = [generator for name in FAMILIES.split()
                  for generator in load_family(name).generators
                  if generator.name[0] not in (b"FLUSHALL", b"SWAPDB", b"SELECT")]
    WEIGHTS = [generator.weight for generator in GENERATORS]

    def step(self):
        commands = [["SELECT", 1]]
        for generator in self.draw.choices(self.GENERATORS, self.WEIGHTS, k=50):
            words = generator.name + flatten(generator.arguments(self.draw))
            if not (generator.avoid and generator.avoid(words)):
                commands.append(words)
        if self.draw.chance(0.02):
            commands.append(self.draw.pick(["SWAPDB", 1, 2], ["FLUSHDB", "ASYNC"]))
        return len(self.client.pipeline(commands))


class Messages(Workload):
    unit, rest = "messages received", 0.02

    def step(self):
        if not self.steps:
            self.listener = self.connect()
            self.listener.pipeline([["SUBSCRIBE", "news"], ["PSUBSCRIBE", "topic:*"],
                                    ["SSUBSCRIBE", "local"]])
        sent = [[*self.draw.pick(["PUBLISH", "news"], ["PUBLISH", f"topic:{n}"],
                                 ["SPUBLISH", "local"]), b"%d.%d" % (self.steps, n)]
                for n in range(20)]
        self.client.pipeline(sent)
        expect("messages", [self.listener.read()[-1] for _ in sent], [each[-1] for each in sent])
        return len(sent)


class Tracker(Workload):
    unit, rest = "invalidations", 0.02

    def pushes_before_reply(self, *command):
        self.reader.send(command)
        pushes = 0
        while isinstance(self.reader.read(), Push):
            pushes += 1
        return pushes

    def step(self):
        if not self.steps:
            self.reader = self.connect()
            self.reader.pipeline([["HELLO", 3], ["CLIENT", "TRACKING", "ON"]])
        key = f"tracked:{self.draw.randrange(100)}"
        self.pushes_before_reply("GET", key)
        if not succeeded(self.client("SET", key, self.steps)):
            return 0
        if not self.pushes_before_reply("GET", key):
            raise Fault(f"divergence: {key} changed, and its reader was not told")
        return 1


class Users(Workload):
    unit, rest = "users made and deleted", 0.2

    def step(self):
        name = f"user{self.steps}"
        self.client.must("ACL", "SETUSER", name, "on", ">secret", "~account:*", "+@all")
        with self.servers.master.client() as user:
            user.must("AUTH", name, "secret")
            check_total("for a user", user.must("MGET", *ACCOUNTS))
            self.client.must("ACL", "SETUSER", name, "-mget")
            expect("a withdrawn command", "NOPERM" in str(user("MGET", *ACCOUNTS)), True)
            user.send(*transfer(self.draw), ["BLPOP", "account:none", 0])
            self.client.must("ACL", "DELUSER", name)
            user.read_to_end()
        return 1


class Monitoring(Workload):
    unit, rest = "scrapes", 0.2

    def step(self):
        self.client.must(*self.draw.pick(
            "INFO everything", "CLIENT LIST", "SLOWLOG GET", "MEMORY STATS", "LATENCY LATEST",
            "SCAN 0 COUNT 500", "PUBSUB CHANNELS", "ACL LOG", "CONFIG GET *", "RANDOMKEY").split())
        web = http.client.HTTPConnection("127.0.0.1", self.servers.metrics_port,
                                         timeout=self.servers.deadline)
        try:
            web.request("GET", "/metrics")
            if self.draw.chance(0.8):
                response = web.getresponse()
                expect("a scrape", (response.status, b"# TYPE" in response.read()), (200, True))
        finally:
            web.close()
        return 1


WORKLOADS = [Bank, Bank, SecureBank, Swapper, ReplicaReader, Producer, Consumer, Consumer, Consumer,
             Dropper, Dropper, Cache, Collections, Everything, Everything, Messages, Tracker, Users,
             Monitoring]
