"""What is measured. Commands are in the notation of load.c."""

import hashlib
from typing import NamedTuple

KEYS = 1_000_000
STRINGS = "SET key:@ *64"
SCRIPT = ("local n = redis.call('INCR', KEYS[1]); "
          "if n == 1 then redis.call('EXPIRE', KEYS[1], 600) end; return n")
SCRIPT_SHA = hashlib.sha1(SCRIPT.encode()).hexdigest()


class Workload(NamedTuple):
    command: str
    fill: str | None = STRINGS  # run once for each key beforehand
    connections: int = 64
    pipeline: int = 32
    keys: int = KEYS
    options: str = ""  # of the server
    peer_options: str = ""  # in their place, for Redis and Valkey
    has_replica: bool = False  # of the same program, on the CPU of the load


WORKLOADS = {
    "get-1conn": Workload("GET key:@", connections=1, pipeline=1),
    "get": Workload("GET key:@", pipeline=1),
    "set": Workload(STRINGS, pipeline=1),
    "get-p32": Workload("GET key:@"),
    "set-p32": Workload(STRINGS),
    "setex-p32": Workload(STRINGS + " EX 600", STRINGS + " EX 600"),
    "mget10-p4": Workload("MGET" + " key:@" * 10, pipeline=4),
    "mset10-p4": Workload("MSET" + " key:@ *64" * 10, pipeline=4),
    "get-16k": Workload("GET key:@", "SET key:@ *16384", pipeline=1, keys=20_000),
    "evict-p32": Workload(STRINGS, None, keys=100 * KEYS,
                          options="--maxmemory 64mb --maxmemory-policy allkeys-lru"),
    "adaptive-p32": Workload(STRINGS, None, keys=100 * KEYS,
                             options="--maxmemory 64mb --maxmemory-policy allkeys-adaptive",
                             peer_options="--maxmemory 64mb --maxmemory-policy allkeys-lru"),
    "aof-p32": Workload(STRINGS, options="--appendonly yes --auto-aof-rewrite-percentage 0"),
    "replica-p32": Workload(STRINGS, has_replica=True),
    "incr-p32": Workload("INCR key:@", "INCR key:@"),
    "hset-p32": Workload("HSET key:@ field *16", "HSET key:@ field *16"),
    "lpush-p32": Workload("LPUSH key:@ *16", "LPUSH key:@ *16", keys=10_000),
    "sadd-p32": Workload("SADD set member:@", "SADD set member:@"),
    "zadd-p32": Workload("ZADD board @ member:@", "ZADD board @ member:@"),
    "xadd-p32": Workload("XADD key:@ MAXLEN ~ 1000 9-* field *16", None, keys=1_000),
    "lmove-p32": Workload("LMOVE key:@ key:@ LEFT RIGHT", "RPUSH key:@" + " *16" * 100,
                          keys=10_000),
    "script-p32": Workload(f"EVALSHA {SCRIPT_SHA} 1 key:@", "INCR key:@"),
}
# The floor's fixed reply is right for these alone.
FLOOR_WORKLOADS = ["get-1conn", "get", "get-p32"]

# name: (command, items)
DATASETS = {
    "string-16": ("SET key:@ *16", 2 * KEYS),
    "string-64": (STRINGS, 2 * KEYS),
    "string-64-ttl": (STRINGS + " EX 3600", 2 * KEYS),
    "counter": ("INCRBY key:@ 123456", 2 * KEYS),
    "hash-of-4": ("HSET key:@ name *12 mail *20 city *10 visits 42", KEYS),
    "set-member": ("SADD set member:@", KEYS),
    "zset-member": ("ZADD board @ member:@", KEYS),
}
