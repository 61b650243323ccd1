"""Loading a dump, at the start and through DEBUG."""

import os
import shutil
import signal
from pathlib import Path

import pytest

from aof_support import await_rewrite
from rdb_samples import assert_same, contents, fill
from replicas import PROMPT, follow
from support import run_shoal, shared_data, statistic, wait_until
from tools.resp import Client, Error

DEBUG = ("--enable-debug-command", "yes")
LIBRARY = b"#!lua name=sample\nredis.register_function('answer', function() return 42 end)"
LOADING = Error("LOADING Redis is loading the dataset in memory")
HEADER, END = b"REDIS0010", b"\xff" + bytes(8)  # a checksum of 0 is not checked
FIXTURE = Path(__file__).parent / "fixtures" / "shoal-0.1.rdb"


def string(key, value=b"v"):
    return b"\x00" + bytes([len(key)]) + key + bytes([len(value)]) + value


def expiring(deadline, record):
    return b"\xfc" + deadline.to_bytes(8, "little") + record


def folder_with(tmp_path, dump):
    (tmp_path / "dump.rdb").write_bytes(dump)
    return tmp_path


def test_every_public_file_loads_as_in_redis(start_server, start_oracle):
    servers = start_server(*DEBUG, shards=3), start_oracle(*DEBUG)
    ours, theirs = (server.client() for server in servers)
    paths, key_count = sorted(shared_data("rdb").glob("*.rdb")), 0
    for path in paths:
        for server, client in zip(servers, (ours, theirs)):
            shutil.copyfile(path, server.folder / "dump.rdb")
            client.must("DEBUG", "RELOAD", "NOSAVE")
        expected = contents(theirs)
        assert contents(ours) == expected, path.name
        key_count += len(expected)
    assert key_count > len(paths) > 0


def test_all_types_go_to_redis_and_back_by_file(start_server, start_oracle, tmp_path_factory):
    def passed_on(server):
        server.client().must("SAVE")
        dump = (server.folder / "dump.rdb").read_bytes()
        return folder_with(tmp_path_factory.mktemp("next"), dump)

    first = start_server(shards=4)
    client = first.client()
    fill(client)
    client.must("MOVE", "list many", 9)
    client.must("FUNCTION", "LOAD", LIBRARY)
    expected = contents(client)
    oracle = start_oracle("--sanitize-dump-payload", "yes", folder=passed_on(first))
    for server in oracle, start_server(shards=3, folder=passed_on(oracle)):
        assert_same(contents(server.client()), expected)
        assert server.client()("FCALL", "answer", 0) == 42


def test_a_dump_of_version_0_1_still_opens(start_server, tmp_path):
    client = start_server(folder=folder_with(tmp_path, FIXTURE.read_bytes())).client()
    found = contents(client)
    stream, _ = found.pop((0, b"stream"))
    assert found == {(0, b"text"): (b"ab" * 40, 2**50), (0, b"7"): (b"-300", -1),
                     (0, b"list"): ([b"a", b"1"], -1), (0, b"set"): ({b"a", b"b"}, -1),
                     (0, b"integers"): ({b"1", b"70000"}, -1), (5, b"hash"): ({b"f": b"v"}, -1),
                     (0, b"zset"): ([(b"a", 0.5), (b"b", float("inf"))], -1)}
    assert stream[b"entries"] == [[b"1-1", [b"f", b"v"]], [b"2-0", [b"g", b"w"]]]
    assert client("XPENDING", "stream", "group") == [1, b"1-1", b"1-1", [[b"reader", b"1"]]]
    assert client("FCALL", "answer", 0) == 42


@pytest.mark.concurrent
def test_many_keys_load_without_a_trace_in_the_statistics(start_server, tmp_path, backend):
    keys = b"".join(string(b"key:%d" % i, b"%60d" % i) for i in range(150_000))
    dump = HEADER + keys + expiring(5, string(b"old")) + expiring(2**50, string(b"new")) + END
    client = start_server(folder=folder_with(tmp_path, dump), shards=5, backend=backend).client()
    wait_until(lambda: statistic(client, "connected_clients") == 1)
    info = client.info("everything")
    assert info["db0"].startswith("keys=150001,expires=1,")
    assert info["rdb_last_load_keys_loaded"] == "150001"
    assert info["rdb_last_load_keys_expired"] == "1"
    for name in "loading", "rdb_changes_since_last_save", "keyspace_misses", "expired_keys":
        assert info[name] == "0", name
    assert {name for name in info if name.startswith("cmdstat")} <= {"cmdstat_ping", "cmdstat_info"}
    assert client("MGET", "key:0", "key:149999") == [b"%60d" % 0, b"%60d" % 149999]
    assert "unknown command" in str(client("LOAD-KEYS", "key", "0"))


@pytest.fixture
def loading(start_server, tmp_path):
    """A server that has read the start of its dump, a client, and the pipe that brings the rest."""
    os.mkfifo(tmp_path / "dump.rdb")
    with open(os.open(tmp_path / "dump.rdb", os.O_RDWR), "wb", buffering=0) as pipe:
        server = start_server("--save", "1 1", folder=tmp_path, wait=False)
        pipe.write(HEADER + string(b"first"))
        wait_until(lambda: "Loading dump.rdb" in server.log())
        client = server.client()
        wait_until(lambda: statistic(client, "loading_loaded_bytes") > len(HEADER))
        yield server, client, pipe


def test_clients_are_told_to_wait_while_it_loads(loading):
    server, client, pipe = loading
    for command in ["GET", "first"], ["SET", "a", 1], ["PING"], ["MGET", "a", "b"], ["SAVE"]:
        assert client(*command) == LOADING
    assert client.pipeline([["MULTI"], ["GET", "a"], ["DISCARD"]]) == ["OK", LOADING, "OK"]
    assert (statistic(client, "loading"), statistic(client, "connected_clients")) == (1, 1)
    assert client("CLIENT", "KILL", "TYPE", "normal") == 0
    assert "Ready to accept" not in server.log()
    pipe.write(string(b"second") + END)
    wait_until(lambda: client("PING") == "PONG")
    assert sorted(client("KEYS", "*")) == [b"first", b"second"]
    client.must("CONFIG", "SET", "save", "")


@pytest.mark.parametrize("way", ["signal", "command"])
def test_stopping_while_it_loads_saves_nothing(loading, way):
    server, _, pipe = loading
    if way == "signal":
        server.process.send_signal(signal.SIGTERM)
    else:
        Client(server.port).send(["SHUTDOWN"])
    wait_until(lambda: "while loading" in server.log())
    pipe.write(string(b"second"))
    assert server.process.wait(30) == 0
    assert (server.folder / "dump.rdb").is_fifo()


@pytest.mark.parametrize("dump, message", [
    (b"", "at offset 0, it is cut short"),
    (b"not a dump", "at offset 0, it does not begin with REDIS"),
    (HEADER + string(b"a") + string(b"b")[:-1], "at offset 14, it is cut short"),
    (HEADER + string(b"a") + b"\xff12345678", "at offset 14, the checksum is wrong"),
    (HEADER + string(b"a") * 2 + END, "at offset 14, the key 'a' in database 0 exists already"),
    (HEADER + b"\x02\x01s\x02\x01m\x01m" + END,
     "at offset 9, the key 's' in database 0 is damaged: a set has a member twice"),
    (HEADER + b"\xfe\x10" + string(b"a") + END,
     "at offset 11, the key 'a' in database 16 needs a higher setting of `databases`"),
    (HEADER + b"\xf5\x03lua" + END, "at offset 9, a library of functions does not load")])
def test_a_damaged_dump_stops_the_start(tmp_path, dump, message):
    result = run_shoal("--port", 0, "--unixsocket", "socket", "--save", "1 1",
                       cwd=folder_with(tmp_path, dump))
    assert result.returncode == 1
    assert f"Cannot start: dump.rdb: {message}" in result.stdout + result.stderr
    assert (tmp_path / "dump.rdb").read_bytes() == dump


def test_reload_keeps_the_data_and_announces_nothing(start_server):
    server = start_server(*DEBUG, "--notify-keyspace-events", "EAn")
    client, listener = server.client(), server.client()
    assert client("DEBUG", "DIGEST") == "0" * 40
    fill(client)
    client.must("FUNCTION", "LOAD", LIBRARY)
    digest = client("DEBUG", "DIGEST")
    listener.must("PSUBSCRIBE", "*")
    assert client.pipeline([["DEBUG", "RELOAD"], ["DEBUG", "DIGEST"], ["FCALL", "answer", 0],
                            ["PUBLISH", "done", 1]]) == ["OK", digest, 42, 1]
    assert listener.read()[2] == b"done"
    assert statistic(client, "rdb_changes_since_last_save") == 0
    client.must("SET", "one more", 1)
    assert client("DEBUG", "DIGEST") != digest


@pytest.mark.concurrent
def test_reload_loses_no_acknowledged_write(start_server):
    server = start_server(*DEBUG, shards=4)
    client, writer, count = server.client(), server.client(), 0
    for _ in range(10):
        client.send(["DEBUG", "RELOAD"])
        count += sum(reply != LOADING for _ in range(10)
                     for reply in writer.pipeline([["INCR", "count"]] * 20))
        assert client.read() == "OK"
    assert client("INCR", "count") == count + 1


@pytest.mark.parametrize("subcommand", ["RELOAD", "LOADAOF"])
def test_a_replica_refuses_to_reload_beside_its_masters_stream(start_server, subcommand):
    master = start_server(*PROMPT)
    client = follow(start_server(*DEBUG, "--appendonly", "yes"), master).client()
    await_rewrite(client)
    assert client("DEBUG", subcommand) == Error(
        f"ERR DEBUG {subcommand} is not allowed on a replica")


def test_the_options_of_reload(start_server):
    server = start_server(*DEBUG)
    client = server.client()
    client.must("MSET", "a", "held", "b", "held")
    assert "Error trying to load" in str(client("DEBUG", "RELOAD", "NOSAVE"))
    folder_with(server.folder, HEADER + string(b"a", b"saved") + END)
    assert "Error trying to load" in str(client("DEBUG", "RELOAD", "NOSAVE", "NOFLUSH"))
    assert client("MGET", "a", "b") == [b"held", b"held"]
    client.must("DEBUG", "RELOAD", "NOSAVE", "NOFLUSH", "MERGE")
    assert client("MGET", "a", "b") == [b"saved", b"held"]
    client.must("DEBUG", "RELOAD", "NOSAVE")
    assert client("KEYS", "*") == [b"a"]
    assert "only supports" in str(client("DEBUG", "RELOAD", "NOW"))
    *_, (reply,) = client.pipeline([["MULTI"], ["DEBUG", "RELOAD"], ["EXEC"]])
    assert "inside a transaction" in str(reply)


def test_without_active_expiry_a_key_stays_until_it_is_met(start_server):
    client = start_server(*DEBUG).client()
    client.must("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    client.pipeline([["SET", key, "same", "PX", 1] for key in "ab"])
    client.must("DEBUG", "SLEEP", 0.03)
    first, second, missing = client("DEBUG", "DIGEST-VALUE", "a", "b", "c")
    assert first == second != missing == "0" * 40
    assert client.pipeline([["DBSIZE"], ["EXISTS", "a"], ["DBSIZE"]]) == [2, 0, 1]
    client.must("DEBUG", "SET-ACTIVE-EXPIRE", 1)
    wait_until(lambda: client("DBSIZE") == 0)


def test_debug_must_be_enabled(client, start_server):
    assert "DEBUG command not allowed" in str(client("DEBUG", "DIGEST"))
    local = start_server("--enable-debug-command", "local").client()
    assert "DIGEST" in local("DEBUG", "HELP")
    assert local("DEBUG", "SEGFAULT") == Error(
        "ERR unknown subcommand 'SEGFAULT': Shoal has only some of Redis's. Try DEBUG HELP.")
