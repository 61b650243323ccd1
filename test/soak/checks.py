"""What is checked while the clients rest."""

import contextlib
import re
import shutil
import time

from soak.chores import start_in_background
from soak.servers import Fault, expect
from soak.workloads import ACCOUNTS, LISTS, SORTED, STREAM, check_total

MEGABYTE = 1 << 20
# What may stay above the start. Resident memory includes what MEMORY PURGE leaves, such as the
# backlog, scripts' heaps and the receive buffers that are on offer to io_uring.
ALLOWANCES = {"descriptors": 0, "clients": 0, "used_memory": MEGABYTE // 4,
              "resident": 64 * MEGABYTE}

# Copies are made at different times, so no key may expire meanwhile. Counts the keys about to.
SETTLE = """#!lua flags=allow-oom
local due = 0
for database = 0, 15 do
    redis.call('SELECT', database)
    local keys = redis.call('KEYS', '*')
    due = due + redis.call('DBSIZE') - #keys
    for _, key in ipairs(keys) do
        local left = redis.call('PTTL', key)
        if left >= 0 and left < 1000 then due = due + 1
        elseif left >= 0 and left < 3600000 then redis.call('PERSIST', key) end
    end
end
return due
"""


def contents(server):
    return server.ask("DEBUG", "DIGEST"), server.ask("FUNCTION", "LIST", "WITHCODE")


def check_queues(master, queued):
    with master.client() as client:
        client.send(["MULTI"], *[["LRANGE", key, 0, -1] for key in LISTS],
                    ["ZRANGE", SORTED, 0, -1], ["XRANGE", STREAM, "-", "+"], ["EXEC"])
        *lists, entries = [client.read() for _ in range(len(LISTS) + 4)][-1]
    found = sum(lists, [fields[1] for _, fields in entries])
    expect("elements lost, or never pushed", queued ^ set(found), set())
    expect("the count of queued elements", len(found), len(queued))


@contextlib.contextmanager
def restarted(servers, name, file, *options):
    """A server that starts from a copy of one of the master's files. A fault leaves the copy."""
    source, folder = servers.master.folder / file, servers.folder / name
    folder.mkdir()
    (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / file)
    server = servers.start(name, *options)
    yield server
    servers.stop(server)
    shutil.rmtree(folder)


def check_copies(servers):
    """The replica, the append-only file and a snapshot hold what the master does."""
    master = servers.master
    with master.client() as client:
        # Neither an eviction nor a rewrite may begin while the copies are made.
        settings = client.must("CONFIG", "GET", "maxmemory", "auto-aof-rewrite-percentage")
        client.must("CONFIG", "SET", "maxmemory", 0, "auto-aof-rewrite-percentage", 0)
        servers.wait("keys to expire",
                     lambda: client.must("EVAL", SETTLE, 0) == 0 or time.sleep(0.5))
        servers.await_replica()
        servers.await_disk()
        wanted = contents(master)
        expect("the replica", contents(servers.replica), wanted)
        with restarted(servers, "log", "appendonlydir", "--appendonly", "yes",
                       "--shards", 2) as copy:
            expect("a restart from the append-only file", contents(copy), wanted)
        if (master.folder / "dump.rdb").exists():
            with restarted(servers, "busy-snapshot", "dump.rdb", "--shards", 1) as copy:
                check_total("in a snapshot made under load", copy.ask("MGET", *ACCOUNTS))
        start_in_background(client, "BGSAVE", "SCHEDULE")
        servers.await_disk()
        with restarted(servers, "snapshot", "dump.rdb", "--shards", 5) as copy:
            expect("a snapshot", contents(copy), wanted)
        (master.folder / "dump.rdb").unlink()
        client.must("CONFIG", "SET", *settings)


def holdings(server):
    with server.client() as client:
        client.must("MEMORY", "PURGE")
        time.sleep(0.2)  # for connections that are closing
        info, descriptors = client.info(), server.descriptors()
    return {"descriptors": descriptors, "clients": int(info["connected_clients"]),
            "used_memory": int(info["used_memory"]), "resident": server.memory()}


def check_leaks(servers, at_start):
    """Empties the servers, which no client may be using, and returns a line about each."""
    for command in ["FLUSHALL SYNC", "FUNCTION FLUSH", "SCRIPT FLUSH", "SLOWLOG RESET",
                    "ACL LOG RESET"]:
        servers.master.ask(*command.split())
    servers.await_replica()
    allowances = dict(ALLOWANCES)
    if re.search(rb"__[at]san_init", servers.program.read_bytes()):
        del allowances["resident"]  # a sanitizer holds on to freed memory
    lines = []
    for server, before in at_start.items():
        end = time.monotonic() + servers.deadline
        while True:
            now = holdings(server)
            excess = [name for name, most in allowances.items() if now[name] > before[name] + most]
            if not excess or time.monotonic() > end:
                break
        lines.append(f"emptied {server.name}: " + ", ".join(
            f"{name} {before[name]:,} to {now[name]:,}" for name in allowances))
        if excess:
            raise Fault(f"leak: {' and '.join(excess)} of the {lines[-1]}")
    return lines
