"""The adaptive policies miss less than LRU, at a small cost in memory, however they come about."""

import subprocess

import pytest

from bench import policies, traces
from caches import FITTING, ROOM, VALUE, Cache
from support import for_each_number, shared_data, statistic, wait_until
from tools.resp import Error

ADAPTIVE = ["--maxmemory-policy", "allkeys-adaptive"]
# It runs with every shard, and is far faster than a round trip for each request.
REPLAY = """local misses = 0
    for i = 2, #ARGV do
        if redis.call('TOUCH', ARGV[i]) == 0 then
            misses = misses + 1
            redis.call('SET', ARGV[i], ARGV[1], 'EX', 3600)
        end
    end
    return misses"""


def count_misses(client, trace, keys):
    script = client.must("SCRIPT", "LOAD", REPLAY)
    client.must("CONFIG", "SET", "maxmemory", statistic(client, "used_memory") + keys * 1040)
    return sum(client.must("EVALSHA", script, 0, VALUE, *trace[start:start + 40])
               for start in range(0, len(trace), 40))


def share_of_lru_misses(server, trace, keys=2000):
    client = server.client()
    misses = count_misses(client, trace, keys)
    return misses / len(list(policies.lru(((key, 1) for key in trace), client("DBSIZE"))))


@pytest.mark.parametrize("name, bound, shards, policy", [
    ("scans", 0.94, 1, "allkeys"), ("scans", 0.95, 8, "allkeys"), ("scans", 0.94, 2, "volatile"),
    ("shifting", 0.95, 2, "allkeys"), ("hot-set", 0.88, 4, "allkeys"), ("loop", 0.6, 2, "allkeys"),
    ("latest", 1.05, 2, "allkeys"), ("twice", 1.02, 2, "allkeys")])
def test_misses_on_generated_traffic(start_server, name, bound, shards, policy):
    server = start_server("--maxmemory-policy", f"{policy}-adaptive", shards=shards)
    assert share_of_lru_misses(server, traces.load(name, 1000, 50_000), 1000) < bound


def test_misses_on_a_real_trace(start_server):
    trace = traces.load(str(shared_data("traces/web07.trace.xz")), 0, 150_000)
    assert share_of_lru_misses(start_server(*ADAPTIVE), trace) < 0.96


def test_a_shard_without_keys_wins_room_for_a_loop_from_a_shard_with_hits(start_server):
    server = start_server(*ADAPTIVE, shards=4)
    usual = [f"{{first}}{key}" for key in traces.load("zipf-0.9", 4000, 60_000)]
    trace = usual[:25_000]
    for number, key in enumerate(usual[25_000:]):
        trace += [key, f"{{second}}{number % 2000}"]
    client = server.client()
    count_misses(client, trace, 4000)
    assert client("EXISTS", *(f"{{second}}{number}" for number in range(2000))) > 1000


def use_popular_keys(cache, count=500):
    cache.store("popular", count)
    for _ in range(40):
        cache.client("TOUCH", *cache.keys("popular", count))


def test_a_hot_set_outlasts_a_long_scan_on_its_own_shard_or_another(start_server):
    cache = Cache(start_server(*ADAPTIVE, shards=4), "")
    for tag in "{first}", "{second}":
        cache.tag = tag
        use_popular_keys(cache, FITTING // 4)
    cache.store("scanned", 6 * FITTING)
    for tag in "{first}", "{second}":
        cache.tag = tag
        assert cache.held("popular", FITTING // 4) > FITTING // 4 * 0.95


def test_a_key_that_comes_back_after_its_eviction_is_remembered(start_server):
    cache = Cache(start_server(*ADAPTIVE), "")
    cache.store("key", FITTING * 3 // 2)
    cache.settle()
    keys = cache.keys("key", FITTING)
    gone = [key for key, held in zip(keys, cache.client.pipeline(["EXISTS", key] for key in keys))
            if not held]

    def first_frequencies(keys):
        return [cache.client.pipeline([["SET", key, "v"], ["OBJECT", "FREQ", key]])[1]
                for key in keys]

    assert first_frequencies(gone[-200:]).count(6) > 120
    assert first_frequencies(cache.keys("unseen", 200)).count(5) > 195


def test_of_keys_that_are_used_alike_the_large_go_first(start_server):
    cache = Cache(start_server(*ADAPTIVE), "")
    cache.client.pipeline(["MSET", f"small:{n}", "v", f"large:{n}", "v" * 8000]
                          for n in range(1500))
    cache.settle()
    assert cache.held("small", 1500) > 1400 and cache.held("large", 1500) < 500


@pytest.mark.parametrize("earlier", ["allkeys-lru", "allkeys-lfu"])
def test_a_switch_keeps_what_the_earlier_policy_knew(start_server, earlier):
    cache = Cache(start_server("--maxmemory-policy", earlier, shards=4), "")
    cache.client.must("SET", "model", VALUE)
    payload = cache.client("DUMP", "model")
    good, bad = (["IDLETIME", 0], ["IDLETIME", 5000]) if "lru" in earlier else (
        ["FREQ", 20], ["FREQ", 5])
    for group, count, use in ("good", 500, good), ("bad", FITTING - 500, bad):
        cache.client.pipeline(["RESTORE", key, 0, payload, *use]
                              for key in cache.keys(group, count))
    cache.client.must("CONFIG", "SET", "maxmemory-policy", "allkeys-adaptive")
    cache.store("new", FITTING // 2)
    assert statistic(cache.client, "evicted_keys") > FITTING // 4
    assert cache.held("good", 500) >= 475

    cache.client.must("CONFIG", "SET", "maxmemory-policy", earlier)
    cache.store("later", FITTING)
    cache.settle()


def test_a_dump_keeps_frequencies_for_another_shard_count(start_server):
    cache = Cache(start_server(*ADAPTIVE, shards=2), "")
    use_popular_keys(cache)
    cache.store("cold", FITTING - 500)
    questions = [["OBJECT", "FREQ", key] for key in cache.keys("popular", 500)]
    frequencies = cache.client.pipeline(questions)
    cache.client.must("SAVE")

    loaded = Cache(start_server(*ADAPTIVE, shards=3, folder=cache.server.folder), "")
    assert loaded.client.pipeline(questions) == frequencies
    loaded.client.must("CONFIG", "SET", "maxmemory", loaded.limit - ROOM)
    loaded.store("scanned", 2 * FITTING)
    assert loaded.held("popular", 500) >= 475 and loaded.held("cold", FITTING) < FITTING // 5


def test_keys_have_a_frequency_as_under_lfu(start_server):
    server = start_server(*ADAPTIVE)
    client = server.client()
    client.must("MSET", "hot", "v", "warm", "v", "cold", "v")
    client.must("TOUCH", *["hot"] * 20_000, *["warm"] * 200)
    cold, warm, hot = (client("OBJECT", "FREQ", key) for key in ("cold", "warm", "hot"))
    assert 5 == cold < warm < hot
    assert isinstance(client("OBJECT", "IDLETIME", "hot"), Error)
    client.must("RESTORE", "copy", 0, client("DUMP", "hot"), "FREQ", 200)
    assert client("OBJECT", "FREQ", "copy") == 200
    client.must("DEL", "copy")
    report = subprocess.check_output(["redis-cli", "-p", str(server.port),
                                      "--hotkeys"], text=True)
    found = [line.split()[-1].strip('"') for line in report.splitlines() if "keyname" in line]
    assert found == ["hot", "warm", "cold"]


@pytest.mark.parametrize("ending", [["CONFIG", "SET", "maxmemory-policy", "allkeys-lru"],
                                    ["FLUSHALL"]], ids=["switch", "flush"])
def test_history_takes_under_four_bytes_a_key_and_is_given_back(start_server, ending):
    client = start_server(*ADAPTIVE).client()
    empty = statistic(client, "used_memory")
    client.must("CONFIG", "SET", "maxmemory", empty + 3_000_000)
    for_each_number(client, b"SET %d v", range(200_000))
    client.must("CONFIG", "SET", "maxmemory", 0)
    keys, full = client("DBSIZE"), statistic(client, "used_memory")
    client.must(*ending)
    if ending == ["FLUSHALL"]:
        wait_until(lambda: statistic(client, "used_memory") < empty + keys)
    else:
        assert 3 * keys < full - statistic(client, "used_memory") < 4.2 * keys
