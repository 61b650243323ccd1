"""HOTKEYS."""

import binascii
import random

import pytest

from support import for_each_number, wait_until
from tools.resp import Error, as_dict


def hottest(client, *count):
    return [{name.decode(): value for name, value in as_dict(entry).items()}
            for entry in client.must("HOTKEYS", *count)]


def names(client, *count):
    return [entry["key"] for entry in hottest(client, *count)]


@pytest.fixture
def sampling_all(start_server):
    return start_server("--hotkeys-sample-interval", 1, shards=4)


def test_the_head_of_skewed_traffic_is_found_at_the_default_sampling(start_server):
    server = start_server(shards=4)
    clients = [server.client() for _ in range(4)]
    ranks = range(1, 100_001)
    traffic = random.Random(1).choices(ranks, [rank ** -1.1 for rank in ranks], k=400_000)
    for turn in range(40):
        for_each_number(clients[turn % 4], b"GET key:%d", traffic[turn::40], b"$-1\r\n")
    found = hottest(clients[0])
    assert found[0]["key"] == b"key:1"
    assert {b"key:1", b"key:2", b"key:3"} <= {entry["key"] for entry in found}
    for entry in found:
        assert entry["shard"] == binascii.crc_hqx(entry["key"], 0) % 16384 // 4096
    assert len(found) <= 10 and names(clients[0], 1) == [b"key:1"]


@pytest.mark.concurrent
def test_a_key_that_is_spread_over_the_reactors_is_added_up(sampling_all):
    clients = [sampling_all.client() for _ in range(8)]
    clients[0].pipeline([["GET", "local"]] * 400)
    for client in clients:
        client.pipeline([["GET", "spread"]] * 100)
    assert names(clients[0]) == [b"spread", b"local"]


def test_keys_are_seen_in_every_kind_of_request_and_by_database(sampling_all):
    client = sampling_all.client()
    client.pipeline([["MGET", "m1", "m2"], ["RENAME", "r1", "r2"], ["EVAL", "return 1", 1, "e"],
                     ["MULTI"], ["INCR", "t"], ["EXEC"], ["PUBLISH", "channel", 1],
                     ["SELECT", 2], ["GET", "m1"], ["SELECT", 0]] * 200)
    assert sorted((entry["db"], entry["key"]) for entry in hottest(client, 99)) == [
        (0, b"e"), (0, b"m1"), (0, b"m2"), (0, b"r1"), (0, b"r2"), (0, b"t"), (2, b"m1")]


def test_a_hot_key_stands_out_of_a_flood_of_others_in_bounded_room(sampling_all):
    client = sampling_all.client()
    numbers = [0 if number % 50 == 0 else number for number in range(100_000)]
    for_each_number(client, b"GET %d", numbers, b"$-1\r\n")
    assert names(client, 10**9) == [b"0"]


@pytest.mark.slow
def test_a_key_that_is_no_longer_asked_for_fades(sampling_all):
    client = sampling_all.client()
    client.pipeline([["GET", "then"]] * 1000)
    rate = hottest(client)[0]["requests-per-second"]
    assert 10 < rate <= 139  # 1000 * ln 2 / 5 s
    wait_until(lambda: hottest(client)[0]["requests-per-second"] < 100)
    client.pipeline([["GET", "now"]] * 900)
    assert names(client) == [b"now", b"then"]


def test_long_names_are_cut_but_kept_apart(sampling_all):
    client = sampling_all.client()
    client.pipeline([["GET", b"\xff" * 200 + end] for end in [b"a", b"bb"] * 100])
    assert sorted((entry["key"], entry["key-length"]) for entry in hottest(client)) == [
        (b"\xff" * 128, 201), (b"\xff" * 128, 202)]


def test_it_can_be_reset_and_turned_off(sampling_all):
    client = sampling_all.client(protocol=3)
    client.pipeline([["GET", "a"]] * 100)
    assert names(client) == [b"a"]
    client.must("CONFIG", "RESETSTAT")
    client.must("CONFIG", "SET", "hotkeys-sample-interval", 0)
    client.pipeline([["GET", "a"]] * 100)
    assert client("HOTKEYS") == Error("ERR keys are not sampled while hotkeys-sample-interval is 0")
    client.must("CONFIG", "SET", "hotkeys-sample-interval", 1)
    assert names(client) == []


def test_it_is_for_administrators_and_checks_its_arguments(client):
    assert {"@admin", "@dangerous"} <= set(client("COMMAND", "INFO", "hotkeys")[0][6])
    assert client("HOTKEYS", 0) == client("HOTKEYS", "x") == Error(
        "ERR count should be greater than 0")
    assert client("HOTKEYS", 1, 2) == Error("ERR wrong number of arguments for 'hotkeys' command")
