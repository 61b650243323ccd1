"""The append-only file: logging, rewriting, switching, WAITAOF, recovery and shoal-check."""

import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest

from aof_support import (APPEND, FRAME_HEADER, await_rewrite, frames, refused_start,
                         segments, set_aside, shoal_check)
from support import block, for_each_number, oracle_program, statistic, wait_until
from tools.resp import Error

FIXTURES = Path(__file__).parent.parent / "fixtures"
LIBRARY = "#!lua name=kept\nredis.register_function('seven', function() return 7 end)"
FAR = 4_000_000_000_000


def fill(client):
    """Half of it goes into the base."""
    client.pipeline([("SET", "text", "a", "PXAT", FAR), ("RPUSH", "list", 1, 2, 3),
                     ("FUNCTION", "LOAD", LIBRARY), ("XADD", "stream", "1-1", "f", "v")])
    client.must("BGREWRITEAOF")
    await_rewrite(client)
    client.pipeline([("APPEND", "text", "b"), ("LMOVE", "list", "other", "LEFT", "LEFT"),
                     ("MSET", "x", 1, "y", 2, "z", 3), ("SELECT", 5), ("HSET", "hash", "f", "v"),
                     ("SELECT", 0), ("XGROUP", "CREATE", "stream", "group", 0)])


def expect_filled(client):
    assert client.pipeline([
        ("GET", "text"), ("PEXPIRETIME", "text"), ("LRANGE", "list", 0, -1), ("LLEN", "other"),
        ("MGET", "x", "y", "z"), ("FCALL", "seven", 0), ("XPENDING", "stream", "group", 0, 9, 1),
        ("DBSIZE",), ("SELECT", 5), ("HGET", "hash", "f"), ("SELECT", 0),
    ]) == [b"ab", FAR, [b"2", b"3"], 1, [b"1", b"2", b"3"], 7, [], 7, "OK", b"v", "OK"]


def names(folder):
    return sorted(path.name for path in (folder / "appendonlydir").iterdir())


@pytest.fixture
def restart(start_server, tmp_path):
    """Kills the last server, starts another in the same folder, and returns a client of it."""
    def start(*options, shards=2):
        if start.server:
            start.server.crash()
        start.server = start_server(*APPEND, *options, shards=shards, folder=tmp_path)
        return start.server.client()

    start.server = None
    return start


def test_data_survives_restarts_on_other_shard_counts(restart):
    fill(restart(shards=3))
    for shards in (3, 1, 5):
        client = restart(shards=shards)
        expect_filled(client)
        client.pipeline([("SELECT", 1), ("INCR", "starts")])
    assert restart().pipeline([("SELECT", 1), ("GET", "starts")]) == ["OK", b"3"]


def test_files_of_version_1_still_load(restart, tmp_path):
    shutil.copytree(FIXTURES / "aof-1", tmp_path / "appendonlydir")
    expect_filled(restart())


def test_key_that_expires_while_the_server_is_down_takes_its_later_writes_along(restart):
    client = restart()
    client.pipeline([("SET", "brief", 1, "PX", 150), ("INCR", "brief"),
                     ("SET", "kept", 1, "PX", 150), ("PERSIST", "kept")])
    deadline = client("PEXPIRETIME", "brief")
    restart.server.crash()
    wait_until(lambda: time.time() * 1000 > deadline + 5)
    assert restart()("MGET", "brief", "kept") == [None, b"1"]


def test_script_can_keep_a_write_out_of_the_log(restart):
    restart().must("EVAL", "redis.call('SET', 'a', 1) redis.set_repl(redis.REPL_REPLICA) "
                   "redis.call('SET', 'b', 1)", 0)
    assert restart()("MGET", "a", "b") == [b"1", None]


def test_script_that_a_shutdown_cuts_short_is_not_logged(restart):
    client = restart("--busy-reply-threshold", 5)
    other = restart.server.client()
    client("SET", "whole", 1)
    client.send(("EVAL", "redis.call('SET', 'half', 1) while true do end", 0))
    wait_until(lambda: isinstance(other("PING"), Error))
    other.send(("SHUTDOWN", "NOSAVE"))
    assert restart.server.process.wait(30) == 0
    assert restart()("MGET", "whole", "half") == [b"1", None]


@pytest.mark.concurrent
@pytest.mark.parametrize("subcommand", ["LOADAOF", "RELOAD"])
def test_logging_goes_on_after_a_reload(restart, subcommand):
    client = restart("--enable-debug-command", "yes")
    fill(client)
    for _ in range(3):
        assert client("DEBUG", subcommand) == "OK"
        expect_filled(client)
        client.pipeline([("SELECT", 1), ("INCR", "loads"), ("SELECT", 0)])
    await_rewrite(client)
    client = restart()
    expect_filled(client)
    assert client.pipeline([("SELECT", 1), ("GET", "loads")]) == ["OK", b"3"]


def test_rewrite_leaves_one_generation(restart, tmp_path):
    client = restart()
    for_each_number(client, b"SET key %d", range(2000))
    before = statistic(client, "aof_current_size")
    assert before == sum(path.stat().st_size for path in tmp_path.glob("*/*.shoal.rdb")) + sum(
        path.stat().st_size - 24 for path in segments(tmp_path))
    assert client.pipeline([["BGREWRITEAOF"]] * 2) == [
        "Background append only file rewriting started",
        Error("ERR Background append only file rewriting already in progress")]
    assert await_rewrite(client)["aof_last_bgrewrite_status"] == "ok"
    assert statistic(client, "aof_current_size") < 200 < before
    assert names(tmp_path) == ["appendonly.aof.2.shard-0.log", "appendonly.aof.2.shard-1.log",
                               "appendonly.aof.2.shoal.rdb", "appendonly.aof.manifest"]


def test_growth_starts_a_rewrite(restart):
    client = restart("--auto-aof-rewrite-min-size", "100kb")
    client("CONFIG", "RESETSTAT")
    client("SET", "key", "x" * 90_000)
    assert await_rewrite(client)["aof_rewrites"] == "0"
    client("SET", "key", "y" * 20_000)
    assert await_rewrite(client)["aof_rewrites"] == "1"


def test_failed_rewrite_loses_nothing(restart, tmp_path):
    client = restart()
    client("SET", "a", 1)
    (tmp_path / "appendonlydir" / "temp-appendonly.aof.manifest").mkdir()
    client("BGREWRITEAOF")
    assert await_rewrite(client)["aof_last_bgrewrite_status"] == "err"
    assert client("SET", "b", 2) == "OK"
    assert restart()("MGET", "a", "b") == [b"1", b"2"]


@pytest.mark.concurrent
def test_switching_on_and_off(start_server, restart, tmp_path):
    restart.server = start_server(folder=tmp_path)
    client = restart.server.client()
    client("SET", "before", 1)
    on, off = [("CONFIG", "SET", "appendonly", word) for word in ("yes", "no")]
    for _ in range(20):
        client.pipeline([on, ("INCR", "count"), off, on, ("INCR", "count")])
        client(*off)
    client(*on)
    assert client("WAITAOF", 1, 0, 0) == [1, 0]
    client.pipeline([("SET", "last", 1), off])
    client("SET", "after", 1)
    assert client.info("persistence")["aof_enabled"] == "0"
    assert restart()("MGET", "before", "count", "last", "after") == [b"1", b"40", b"1", None]


def test_rewrite_without_logging_writes_a_base(start_server, restart, tmp_path):
    restart.server = start_server(folder=tmp_path)
    client = restart.server.client()
    client.pipeline([("SET", "a", 1), ("BGREWRITEAOF",)])
    await_rewrite(client)
    restart()("SET", "b", 2)
    assert restart()("MGET", "a", "b") == [b"1", b"2"]


@pytest.mark.concurrent
def test_waitaof_waits_for_the_sync(restart):
    client = restart("--appendfsync", "no")
    other = restart.server.client()
    assert client.pipeline([("SET", "a", 1), ("WAITAOF", 1, 0, 20)]) == ["OK", [0, 0]]
    assert client.pipeline([("MULTI",), ("WAITAOF", 1, 0, 0), ("EXEC",)])[2] == [[0, 0]]
    block(other, client, "WAITAOF", 1, 0, 0)
    other("CONFIG", "SET", "appendfsync", "always")
    assert client.read() == [1, 0]
    assert client.pipeline([("SET", "a", 2), ("WAITAOF", 0, 0, 0)]) == ["OK", [1, 0]]
    assert client("WAITAOF", 1, 1, 20) == [1, 0]

    client.pipeline([("CONFIG", "SET", "appendfsync", "no"), ("SET", "a", 3)])
    block(other, client, "WAITAOF", 1, 0, 0)
    other("CONFIG", "SET", "appendonly", "no")
    assert client.read() == Error(
        "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.")


def test_waitaof_checks_its_arguments(client):
    assert client("WAITAOF", 0, 0, 0) == [0, 0]
    assert client("WAITAOF", 2, 0, 0) == Error(
        "ERR value is out of range, value must between 0 and 1")
    assert client("WAITAOF", 0, -1, 0) == Error("ERR value is out of range, must be positive")
    assert client("WAITAOF", 0, 0, -1) == Error("ERR timeout is negative")


@pytest.fixture
def counted(restart, tmp_path):
    """The one segment of a killed server that has counted to five, in as many batches."""
    client = restart("--appendfsync", "no", shards=1)
    for _ in range(5):
        client("INCR", "count")
    restart.server.crash()
    (segment,) = segments(tmp_path)
    return segment


@pytest.mark.parametrize("spoil, count", [
    (lambda data: data[:-1], 4), (lambda data: data[:-60], 4),
    (lambda data: data + bytes(5000), 5), (lambda data: data[:-10] + bytes(4096), 4),
], ids=["payload", "header", "zeros-after", "zeros-within"])
def test_torn_tail_is_set_aside(restart, tmp_path, counted, spoil, count):
    torn = spoil(counted.read_bytes())
    counted.write_bytes(torn)
    assert "shoal-check --fix" in refused_start(tmp_path, "--aof-load-truncated", "no")
    assert counted.read_bytes() == torn

    client = restart(shards=1)
    kept = counted.read_bytes()
    assert f"torn tail in {counted}, offset {len(kept)}" in restart.server.log()
    assert set_aside(tmp_path) == {f"{counted.name}.from-{len(kept)}": torn[len(kept):]}
    assert client("INCR", "count") == count + 1
    assert restart()("INCR", "count") == count + 2


def test_check_mends_a_tail_only_when_asked(restart, tmp_path, counted):
    os.truncate(counted, counted.stat().st_size - 3)
    assert "a torn tail" in shoal_check(counted.parent, status=1)
    assert "set aside" in shoal_check("--fix", counted.parent)
    assert "4 commands" in shoal_check(counted.parent / "appendonly.aof.manifest")
    assert restart("--aof-load-truncated", "no")("GET", "count") == b"4"


@pytest.mark.parametrize("within", [0, 9, FRAME_HEADER + 5], ids=["number", "length", "payload"])
def test_damage_in_the_middle_stops_the_start(restart, tmp_path, counted, within):
    offset, _ = frames(counted)[2]
    data = bytearray(counted.read_bytes())
    data[offset + within] ^= 0x10
    counted.write_bytes(data)
    log = refused_start(tmp_path)
    assert f"damaged in {counted}, offset {offset}" in log and "--cut-at-damage" in log
    shoal_check("--fix", counted.parent, status=1)
    assert counted.read_bytes() == data

    shoal_check("--cut-at-damage", counted.parent)
    assert list(set_aside(tmp_path).values()) == [data[offset:]]
    assert restart()("GET", "count") == b"2"


@pytest.mark.parametrize("policy", ["no", "always"])
def test_short_segment_is_a_tail_unless_it_had_been_synced(restart, tmp_path, policy):
    client, keys = restart("--appendfsync", policy), list("abcdefgh")
    for value in range(4):
        client("MSET", *(word for key in keys for word in (key, value)))
        for key in keys:
            client("SET", key, value)
    restart.server.crash()
    segment = segments(tmp_path)[0]
    offset, number = frames(segment)[6]
    os.truncate(segment, offset)
    if policy == "always":
        assert f"damaged in {segment}, offset {offset}" in refused_start(tmp_path)
    else:
        assert set(restart()("MGET", *keys)) <= {b"0", b"1"}
        assert max(n for path in segments(tmp_path) for _, n in frames(path)) == number - 1


@pytest.mark.parametrize("pattern", ["*.log", "*.rdb"])
def test_missing_file_stops_the_start(tmp_path, counted, pattern):
    (path,) = counted.parent.glob(pattern)
    path.unlink()
    log = refused_start(tmp_path)
    assert f"{path}: No such file or directory" in log and "backup" in log


def test_manifest_is_read_as_editors_save_it_but_not_from_a_later_version(restart, counted):
    manifest = counted.parent / "appendonly.aof.manifest"
    text = manifest.read_bytes()
    manifest.write_bytes(text.replace(b"shoal-aof 1", b"shoal-aof 2"))
    assert "the only version" in refused_start(counted.parent.parent)
    manifest.write_bytes(b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n"))
    assert restart()("GET", "count") == b"5"


def test_too_few_databases_stop_the_start(restart, tmp_path):
    fill(restart())
    restart.server.crash()
    assert "Raise 'databases'" in refused_start(tmp_path, "--databases", 2)
    expect_filled(restart())


@pytest.mark.parametrize("writer", ["shoal", "redis"])
def test_a_logged_command_that_fails_stops_the_start_only_under_panic(restart, start_oracle,
                                                                      tmp_path, writer):
    restart.server = start_oracle(*APPEND, folder=tmp_path) if writer == "redis" else None
    client = restart.server.client() if restart.server else restart()
    client.pipeline([("SET", "a", 1),
                     ("EVAL", "redis.set_repl(redis.REPL_NONE) redis.call('DEL', 'a')", 0),
                     ("LPUSH", "a", 1), ("SET", "b", 2)])
    restart.server.stop()
    log = refused_start(tmp_path, "--propagation-error-behavior", "panic")
    assert "WRONGTYPE" in log and "set propagation-error-behavior to ignore" in log
    client = restart("--propagation-error-behavior", "panic-on-replicas")
    assert client("MGET", "a", "b") == [b"1", b"2"] and "WRONGTYPE" in restart.server.log()


def test_folder_is_not_shared(restart, tmp_path):
    restart()
    assert "in use by another process" in refused_start(tmp_path)
    assert "in use by another process" in shoal_check(tmp_path / "appendonlydir", status=1)


def test_redis_refuses_the_folder_but_loads_an_export(restart, start_oracle, tmp_path):
    fill(restart())
    restart.server.stop()
    refusal = subprocess.run([oracle_program(), "--port", "0", "--unixsocket", "socket", *APPEND],
                             cwd=tmp_path, capture_output=True, text=True, timeout=30)
    assert refusal.returncode == 1 and "Invalid AOF manifest file format" in refusal.stdout

    export = tmp_path / "redis" / "appendonly.aof"
    export.parent.mkdir()
    shoal_check("--export", export, tmp_path / "appendonlydir")
    assert "File exists" in shoal_check("--export", export, tmp_path / "appendonlydir", status=1)
    expect_filled(start_oracle(*APPEND, folder=export.parent).client())


def test_files_of_redis_are_converted_and_set_aside(restart, start_oracle, tmp_path):
    redis = start_oracle(*APPEND, folder=tmp_path)
    fill(redis.client())
    redis.stop()
    theirs = {path.name: path.read_bytes() for path in (tmp_path / "appendonlydir").iterdir()}
    expect_filled(restart())
    expect_filled(restart())
    assert set_aside(tmp_path) == theirs


def test_single_file_of_redis_is_converted_and_set_aside(restart, tmp_path):
    old = b"*2\r\n$4\r\nINCR\r\n$1\r\na\r\n"
    (tmp_path / "appendonly.aof").write_bytes(old)
    assert restart()("INCR", "a") == 2
    assert restart()("INCR", "a") == 3
    assert set_aside(tmp_path) == {"appendonly.aof": old}


def test_lone_dump_is_loaded_once(restart, start_oracle, tmp_path):
    redis = start_oracle(folder=tmp_path)
    redis.client().pipeline([("SET", "a", 1), ("SET", "b", 1), ("SAVE",)])
    redis.stop()
    assert restart()("DEL", "a") == 1
    assert restart()("MGET", "a", "b") == [None, b"1"]

    dump = tmp_path / "dump.rdb"
    assert "2 keys" in shoal_check(dump)
    os.truncate(dump, dump.stat().st_size - 12)
    assert "cut short" in shoal_check(dump, status=1)


def test_check_cuts_at_a_timestamp(restart, tmp_path):
    client, folder = restart(), tmp_path / "appendonlydir"
    client("SET", "key", "precious")
    second = int(time.time())
    wait_until(lambda: time.time() > second + 1.01)
    client("FLUSHALL")
    restart.server.stop()
    assert "begins only" in shoal_check("--truncate-to-timestamp", 1000, folder, status=1)
    shoal_check("--truncate-to-timestamp", "soon", folder, status=2)
    shoal_check("--truncate-to-timestamp", second, folder)
    assert restart()("GET", "key") == b"precious"
