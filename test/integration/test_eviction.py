"""`maxmemory` is one budget for all shards, and each policy chooses the keys that it promises."""

import time

import pytest

from caches import FITTING, ROOM, VALUE, Cache
from support import for_each_number, shard_counts, statistic, wait_until
from tools.resp import Error

OOM = Error("OOM command not allowed when used memory > 'maxmemory'.")
ALLKEYS = ["allkeys-lru", "allkeys-lfu", "allkeys-random", "allkeys-adaptive"]
VOLATILE = ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl", "volatile-adaptive"]


@pytest.fixture(params=["", "{tag}"], ids=["spread", "one-tag"])
def tag(request):
    """A prefix for keys. With a hash tag, one shard must be able to use the whole budget."""
    return request.param


@pytest.fixture
def cache(start_server, tag):
    return lambda policy, *options: Cache(
        start_server("--maxmemory-policy", policy, *options, shards=4), tag)


@pytest.mark.parametrize("policy", ALLKEYS + VOLATILE)
def test_writes_go_on_and_the_budget_is_both_kept_and_used(cache, policy):
    cache = cache(policy)
    cache.store("key", 4 * FITTING, "EX 3600")
    cache.settle()
    info = cache.client.info()  # both counts at one moment
    held = int(info["db0"].split(",")[0].removeprefix("keys="))
    assert held >= FITTING * 0.9
    assert held + int(info["evicted_keys"]) == 4 * FITTING
    assert statistic(cache.client, "used_memory_peak") < cache.limit + ROOM // 4


@pytest.mark.parametrize("policy", ["noeviction", *VOLATILE])
def test_writes_are_refused_when_nothing_may_be_evicted(cache, policy):
    cache = cache(policy)
    keys = cache.keys("key", 2 * FITTING)
    replies = cache.client.pipeline(["SET", key, VALUE] for key in keys)
    stored = replies.count("OK")
    assert FITTING * 0.9 <= stored <= FITTING * 1.5
    assert replies == ["OK"] * stored + [OOM] * (len(keys) - stored)
    assert cache.client.pipeline([
        ["MSET", "a", 1, "b", 2, "c", 3, "d", 4], ["DBSIZE"], ["GET", keys[0]],
        ["DEL", *keys[:stored // 2]], ["SET", "a", 1]]) == [OOM, stored, VALUE, stored // 2, "OK"]


@pytest.mark.parametrize("policy", VOLATILE)
def test_a_volatile_policy_spares_keys_without_a_deadline(cache, policy):
    cache = cache(policy)
    cache.store("lasting", FITTING * 3 // 4)
    cache.store("volatile", 2 * FITTING, "EX 3600")
    assert cache.held("lasting", FITTING) == FITTING * 3 // 4


def test_volatile_ttl_takes_the_nearest_deadlines(cache):
    cache = cache("volatile-ttl")
    cache.store("distant", 500, "EX 100000")
    cache.store("near", 3 * FITTING, "EX 1000")
    assert cache.held("distant", 500) >= 475


@pytest.mark.parametrize("policy", ["allkeys-lfu", "volatile-lfu", "allkeys-adaptive",
                                    "volatile-adaptive"])
def test_often_used_keys_are_kept_through_a_scan(cache, policy):
    cache = cache(policy)
    cache.store("popular", 500, "EX 3600")
    for _ in range(40):
        cache.client("TOUCH", *cache.keys("popular", 500))
    cache.store("scanned", 3 * FITTING, "EX 3600")
    assert cache.held("popular", 500) >= 475


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["allkeys-lru", "volatile-lru"])
def test_lru_takes_the_keys_that_were_used_longest_ago(cache, policy):
    cache = cache(policy)
    cache.store("recent", 500, "EX 3600")
    cache.store("stale", FITTING - 500, "EX 3600")
    time.sleep(1.1)  # past the grain of the clock that LRU goes by
    cache.client("TOUCH", *cache.keys("recent", 500))
    cache.store("new", FITTING // 2, "EX 3600")
    assert statistic(cache.client, "evicted_keys") > FITTING // 4
    assert cache.held("recent", 500) >= 475


@pytest.mark.parametrize("policy, idle_seconds", [
    pytest.param(policy, 3, marks=pytest.mark.slow) if "lru" in policy else (policy, 0)
    for policy in ALLKEYS + VOLATILE])
def test_a_shard_that_nobody_uses_gives_way_to_a_busy_one(start_server, policy, idle_seconds):
    cache = Cache(start_server("--maxmemory-policy", policy, shards=4), "{first}")
    cache.store("old", FITTING, "EX 1000")
    (unused,) = [shard for shard, keys in enumerate(shard_counts(cache.client, "keys")) if keys]
    time.sleep(idle_seconds)
    cache.tag = "{second}"
    cache.store("new", 2 * FITTING, "EX 100000")
    cache.settle()
    counts = shard_counts(cache.client, "keys")
    assert counts[unused] < FITTING * 2 // 3
    assert sum(counts) >= FITTING * 0.9


@pytest.mark.parametrize("policy", ALLKEYS + VOLATILE)
def test_shards_that_are_used_alike_keep_alike(start_server, policy):
    cache = Cache(start_server("--maxmemory-policy", policy, shards=4), "")
    for group in range(4 * FITTING // 100):  # one shard may evict for a whole batch
        cache.store(group, 100, "EX 3600")
    cache.settle()
    counts = shard_counts(cache.client, "keys")
    assert min(counts) > max(counts) // 2


@pytest.mark.parametrize("policy", ["allkeys-lfu", "volatile-lfu", "allkeys-random",
                                    "volatile-random"])
@pytest.mark.parametrize("shards", [4, 40])  # beyond eight, a shard looks at a few others at a time
def test_equally_cold_keys_go_alike_on_a_shard_that_gets_no_writes(start_server, policy, shards):
    """Were they all in one table, a seventh would outlast two fillings."""
    server = start_server("--maxmemory-policy", policy, "--lfu-decay-time", 0, shards=shards)
    cache = Cache(server, "")
    cache.store("{first}", FITTING, "EX 1000")
    cache.store("{second}", 2 * FITTING, "EX 1000")
    cache.settle()
    assert FITTING // 20 < cache.held("{first}", FITTING) < FITTING // 3
    assert cache.client("DBSIZE") >= FITTING * 0.9


def test_keys_that_were_swapped_into_an_unused_database_are_evicted(cache):
    cache = cache("allkeys-lru", "--databases", 1000)
    cache.store("key", FITTING)
    cache.client.must("SWAPDB", 0, 999)
    cache.limit -= ROOM // 2
    cache.client.must("CONFIG", "SET", "maxmemory", cache.limit)
    cache.settle()


def test_lowering_maxmemory_evicts_without_further_writes(cache):
    cache = cache("allkeys-lru")
    cache.store("key", FITTING)
    cache.limit -= ROOM // 2
    cache.client.must("CONFIG", "SET", "maxmemory", cache.limit)
    cache.settle()
    assert FITTING * 0.4 <= cache.client("DBSIZE") <= FITTING * 0.7


@pytest.mark.parametrize("policy", ALLKEYS + VOLATILE)
def test_lowering_maxmemory_sharply_evicts_in_slices(start_server, tag, policy):
    """Other commands can run between any two batches of a shard."""
    keys = 20_000
    client = start_server("--maxmemory-policy", policy, shards=4).client()
    empty = statistic(client, "used_memory")
    for_each_number(client, b"SET %s%%d %s EX 3600" % (tag.encode(), b"v" * 100), range(keys))
    limit = empty + (statistic(client, "used_memory") - empty) // 10
    before = shard_counts(client, "keys"), shard_counts(client, "batches")
    client.must("CONFIG", "SET", "maxmemory", limit)
    time.sleep(0.1)  # for the most part without polling, which runs batches too
    wait_until(lambda: statistic(client, "used_memory") <= limit)
    after = shard_counts(client, "keys"), shard_counts(client, "batches")
    assert keys // 25 < sum(after[0]) <= keys // 9
    for had, batches_before, has, batches_after in zip(*before, *after):
        assert had - has <= 256 * (batches_after - batches_before)


@pytest.mark.concurrent
@pytest.mark.parametrize("policy", ["allkeys-lru", "allkeys-adaptive"])
def test_writers_on_every_reactor_share_one_budget(cache, policy):
    cache = cache(policy)
    writers = [cache.server.client() for _ in range(4)]
    for start in range(0, FITTING, 200):
        for index, writer in enumerate(writers):
            writer.send(*(["MSET", f"{cache.tag}{index}:{n}", VALUE, f"{cache.tag}{n}.{index}", "v"]
                          for n in range(start, start + 200)))
        assert {writer.read() for writer in writers for _ in range(200)} == {"OK"}
    cache.settle()
    assert statistic(cache.client, "used_memory") > cache.limit - ROOM // 10
    assert statistic(cache.client, "used_memory_peak") < cache.limit + ROOM // 4
