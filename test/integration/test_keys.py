"""Commands on keys and databases, where the differential test cannot see."""

import collections

import pytest

from support import wait_until
from tools.resp import Error


def fill(client, keys):
    client.must("MSET", *(word for key in keys for word in (key, "value")))


@pytest.mark.parametrize("shards", [1, 4, 32])
def test_scan_gives_a_small_database_in_one_call(start_server, shards):
    client, keys = start_server(shards=shards).client(), []
    for n in range(10):
        keys.append(b"key:%d" % n)
        fill(client, keys)
        cursor, found = client("SCAN", 0)
        assert (cursor, sorted(found)) == (b"0", keys)


def test_scan_finds_every_lasting_key_while_others_come_and_go(client):
    lasting = {b"lasting:%d" % n for n in range(2000)}
    passing = [f"passing:{n}" for n in range(20_000)]
    fill(client, lasting)
    cursor, found, calls = 0, set(), 0
    while cursor != b"0":
        cursor, keys = client("SCAN", cursor, "MATCH", "lasting:*", "COUNT", 100)
        found.update(keys)
        calls += 1
        if calls == 3:
            fill(client, passing)
        if calls == 100:
            client.must("DEL", *passing)
    assert found == lasting
    assert calls > 100


def test_scan_ends_at_a_cursor_past_the_last_shard(client):
    fill(client, ["key"])
    assert client("SCAN", 2**64 - 1) == [b"0", []]


def test_randomkey_is_fair_when_shards_are_uneven(client):
    keys = [b"{crowded}%d" % n for n in range(16)] + [b"a", b"b", b"c", b"d"]
    fill(client, keys)
    seen = collections.Counter(client.pipeline([["RANDOMKEY"]] * 8000))
    assert set(seen) == set(keys)
    assert all(250 < count < 550 for count in seen.values())  # 400, give or take 7 deviations


def test_listings_leave_out_expired_keys(client):
    expired = [("SET", f"gone:{n}", "value", "PXAT", 1) for n in range(100)]
    replies = client.pipeline([*expired, ("RANDOMKEY",), ("SET", "live", "value"), *expired,
                               ("KEYS", "*"), ("SCAN", 0, "COUNT", 1000), ("RANDOMKEY",)])
    assert replies[100] is None
    assert replies[-3:] == [[b"live"], [b"0", [b"live"]], b"live"]


def test_randomkey_finds_the_live_key_among_expired_ones_that_may_not_be_deleted(start_server):
    client = start_server("--enable-debug-command", "yes", shards=4).client()
    client.must("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    client.pipeline([("SET", "live", 1), *(("SET", n, 1, "PXAT", 1) for n in range(9))])
    client.must("CLIENT", "PAUSE", 100_000, "WRITE")
    assert set(client.pipeline([["RANDOMKEY"]] * 100)) == {b"live"}
    assert client("DBSIZE") == 10


@pytest.mark.parametrize("command", ["RENAME", "COPY"])
def test_a_key_still_expires_under_its_new_name(client, command):
    client.pipeline([("SET", "a", "x" * 5000, "PX", 100), (command, "a", "b")])
    wait_until(lambda: client("DBSIZE") == 0)


def test_flushall_sync_has_freed_the_memory_when_it_replies(start_server):
    client = start_server().client()
    before = int(client.info("memory")["used_memory"])
    client.pipeline(("SETRANGE", n, 1000, "x") for n in range(20_000))
    client.must("FLUSHALL", "SYNC")
    assert int(client.info("memory")["used_memory"]) < before + 2_000_000


def test_object_freq_counts_uses_but_not_looks(start_server):
    client = start_server("--maxmemory-policy", "allkeys-lfu", "--lfu-log-factor", 0,
                          "--lfu-decay-time", 0).client()
    client.must("SET", "key", "value")
    first = client("OBJECT", "FREQ", "key")
    client.pipeline([("GET", "key"), ("TOUCH", "key"), ("EXISTS", "key"), ("TTL", "key")])
    assert client("OBJECT", "FREQ", "key") == first + 2
    assert "idle time not tracked" in client("OBJECT", "IDLETIME", "key").text


def test_memory_usage_follows_the_size_of_a_string(client):
    for length in 10, 1000, 100_000:
        client.must("SET", "key", "x" * length)
        assert length < client("MEMORY", "USAGE", "key") < 1.4 * length + 64


def test_expiretime_rounds_the_latest_deadline_without_overflow(client):
    client.must("SET", "key", "value", "PXAT", 2**63 - 1)
    assert client("EXPIRETIME", "key") == 9223372036854776


def test_line_breaks_in_a_quoted_option_stay_out_of_the_error(client):
    assert client("EXPIRE", "key", 1, "a\r\nb\r\n") == Error("ERR Unsupported option a  b")
