"""Keys leave on time, whether or not anybody asks for them."""

import time

import pytest

from replicas import PROMPT, assert_copies, data, follow
from support import for_each_number, statistic, wait_until
from tools.resp import Error, encode


def test_a_key_is_never_seen_after_its_deadline(client):
    # So many at once that the index cannot have removed them all when the first is asked for.
    deadline = time.time_ns() // 1_000_000 + 300
    for_each_number(client, b"SET %%d 5 PXAT %d" % deadline, range(30_000))
    time.sleep(max(0, (deadline + 1) / 1000 - time.time()))
    assert client.pipeline([["GET", 29_999], ["TTL", 1], ["TYPE", 2], ["INCR", 3], ["TTL", 3],
                            ["SETNX", 4, "v"], ["PERSIST", 5], ["EXISTS", *range(5, 30_000)]]) == [
        None, -2, "none", 1, -1, 1, 0, 0]


@pytest.mark.slow
def test_a_few_due_keys_among_many_leave_within_two_seconds_unread(start_server, backend):
    client = start_server(shards=4, backend=backend).client()
    for_each_number(client, b"SET lasting:%d v EX 3600", range(500_000))
    for_each_number(client, b"SET due:%d v PX 500", range(50_000))
    time.sleep(0.5 + 2)  # polling would set the shards to work, and so hide a missing timer
    assert statistic(client, "expired_keys") == 50_000
    assert client("DBSIZE") == 500_000


@pytest.mark.concurrent
def test_keys_expire_in_every_database_and_give_their_memory_back(start_server):
    client = start_server(shards=4).client()
    before = statistic(client, "used_memory")
    for database in (0, 7, 15):
        client.must("SELECT", database)
        for_each_number(client, b"SET %d " + b"v" * 1000 + b" PX 50", range(2000))
    client.must("SWAPDB", 15, 3)
    wait_until(lambda: statistic(client, "expired_keys") == 6000)
    assert client.info("keyspace") == {}
    assert statistic(client, "used_memory") < before + 1_000_000


@pytest.mark.parametrize("change", ["PERSIST key", "SET key v", "EXPIRE key 100"])
def test_a_withdrawn_deadline_does_not_remove_the_key(client, change):
    client.pipeline([["SET", "key", "v", "PX", 300], change.split(),
                     ["SET", "{key}later", "v", "PX", 320]])
    wait_until(lambda: client("EXISTS", "{key}later") == 0)
    assert client("GET", "key") == b"v"


def test_a_nearer_deadline_replaces_a_distant_one(start_server):
    client = start_server().client()
    client.pipeline([["SET", "key", "v", "EX", 3600], ["PEXPIRE", "key", 20]])
    wait_until(lambda: statistic(client, "expired_keys") == 1)


def lives(client, command, count=200):
    """For each of some keys, the least and the most milliseconds that `command` can have given."""
    client.pipeline(["SET", key, "v"] for key in range(count))
    words = {"DUMP": client("DUMP", 0)}
    start = time.time_ns() // 1_000_000
    client.pipeline([(words | {"key": key}).get(word, word) for word in command.split("|")]
                    for key in range(count))
    end = time.time_ns() // 1_000_000 + 1
    deadlines = client.pipeline(["PEXPIRETIME", key] for key in range(count))
    return [(deadline - end, deadline - start) for deadline in deadlines]


RELATIVE = ["SET|key|v|EX|100000", "SET|key|v|PX|100000000", "SETEX|key|100000|v",
            "PSETEX|key|100000000|v", "GETEX|key|EX|100000", "GETEX|key|PX|100000000",
            "EXPIRE|key|100000", "PEXPIRE|key|100000000|NX", "RESTORE|key|100000000|DUMP|REPLACE",
            "EVAL|return redis.call('EXPIRE', KEYS[1], 100000)|1|key"]


def test_jitter_spreads_every_relative_time_below_what_was_asked(start_server):
    client = start_server("--expire-jitter", 20).client()
    for command in RELATIVE:
        least, most = zip(*lives(client, command))
        assert 80_000_000 <= min(most) < 83_000_000, command
        assert 97_000_000 < max(least) <= 100_000_000, command


def test_jitter_is_off_by_default_and_spares_keys_that_migrate(start_server):
    client = start_server().client()
    assert all(least <= 100_000_000 <= most for least, most in lives(client, RELATIVE[0]))
    client.must("CONFIG", "SET", "expire-jitter", "50%")
    assert client("CONFIG", "GET", "expire-jitter") == [b"expire-jitter", b"50"]
    moved = lives(client, "RESTORE-ASKING|key|100000000|DUMP|REPLACE")
    assert all(least <= 100_000_000 <= most for least, most in moved)
    for bad in 101, -1, "%", "1.5":
        assert isinstance(client("CONFIG", "SET", "expire-jitter", bad), Error)


def test_jitter_leaves_absolute_and_kept_times_alone(start_server):
    client = start_server("--expire-jitter", 100).client()
    seconds = 4_000_000_000
    client.must("SET", "key", "v")
    for command in (["SET", "key", "v", "EXAT", seconds], ["SET", "key", "v", "KEEPTTL"],
                    ["GETEX", "key", "PXAT", seconds * 1000], ["EXPIREAT", "key", seconds],
                    ["PEXPIREAT", "key", seconds * 1000],
                    ["RESTORE", "key", seconds * 1000, client("DUMP", "key"), "ABSTTL", "REPLACE"]):
        client.must(*command)
        assert client("PEXPIRETIME", "key") == seconds * 1000, command


def test_jitter_never_takes_all_of_a_time_and_the_longest_does_not_overflow(start_server):
    client = start_server("--expire-jitter", 100).client()
    script = """local seen = {}
        for _ = 1, 200 do
            redis.call('SET', KEYS[1], 'v')
            redis.call('PEXPIRE', KEYS[1], ARGV[1])
            seen[#seen + 1] = redis.call('PTTL', KEYS[1])
        end
        return seen"""
    assert set(client("EVAL", script, 1, "key", 1)) == {1}
    assert set(client("EVAL", script, 1, "key", 3)) == {1, 2, 3}
    assert min(client("EVAL", script, 1, "key", 9 * 10**18)) > 0
    assert client.pipeline([["EXPIRE", "key", -5], ["EXISTS", "key"]]) == [1, 0]


def test_the_time_that_jitter_chose_is_what_is_replicated_and_logged(start_server):
    options = [*PROMPT, "--expire-jitter", 50, "--appendonly", "yes"]
    master = start_server(*options)
    replica = follow(start_server(*options), master)
    client = master.client()
    for database, command in enumerate(RELATIVE):
        client.must("SELECT", database)
        lives(client, command, 5)
    assert_copies(master, replica)
    chosen = data(master)
    master.crash()
    assert data(start_server(*options, folder=master.folder)) == chosen


def test_jitter_spares_the_relative_times_of_a_source(start_server, tmp_path):
    """An append-only file of an old Redis may hold them."""
    (tmp_path / "appendonly.aof").write_bytes(encode(["SETEX", "key", 100_000_000, "v"]))
    client = start_server("--expire-jitter", 100, "--appendonly", "yes", folder=tmp_path).client()
    assert client("TTL", "key") > 100_000_000 - 100
