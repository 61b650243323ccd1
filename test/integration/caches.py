"""What the tests of eviction share."""

from support import for_each_number, statistic, wait_until

VALUE = b"v" * 900
ROOM = 4_000_000
FITTING = ROOM // 1100  # keys; a little fewer than there is room for


class Cache:
    def __init__(self, server, tag):
        self.server, self.client, self.tag = server, server.client(), tag
        self.limit = statistic(self.client, "used_memory") + ROOM
        self.client.must("CONFIG", "SET", "maxmemory", self.limit)

    def keys(self, group, count):
        return [f"{self.tag}{group}:{n}" for n in range(count)]

    def store(self, group, count, options=""):
        command = f"SET {self.tag}{group}:%d {VALUE.decode()} {options}".encode()
        for_each_number(self.client, command, range(count))

    def held(self, group, count):
        return self.client("EXISTS", *self.keys(group, count))

    def settle(self):
        wait_until(lambda: statistic(self.client, "used_memory") <= self.limit)
