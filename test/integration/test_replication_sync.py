"""Full and partial syncs."""

import os
import random
import signal
import subprocess

import pytest

from replicas import (PROMPT, ScriptedMaster, ask, assert_copies, bare_replica, caught_up,
                      data, follow, in_background, info, is_up, read_line, read_snapshot,
                      start_again, syncs)
from support import stopped, wait_until
from tools.resp import Error, encode

NOISE = random.Random(1).randbytes(100_000)
LIBRARY = "#!lua name=kept\nredis.register_function('f', function() return 1 end)"


def fill(server, count=50):
    server.client().pipeline([["FUNCTION", "LOAD", LIBRARY], ["SET", "ttl", 1, "EX", 9999],
                              *(["SET", i, NOISE[:i * 100]] for i in range(count)),
                              ["SELECT", 5], ["RPUSH", "list", 1, 2]])
    return server


@pytest.fixture
def snapshot(start_server):
    return read_snapshot(bare_replica(fill(start_server())))


@pytest.fixture
def scripted():
    with ScriptedMaster() as master:
        yield master


@pytest.mark.concurrent
@pytest.mark.parametrize("diskless", ["yes", "no"])
def test_replicas_of_every_kind_get_a_full_sync(start_server, start_oracle, diskless):
    master = fill(start_server("--repl-diskless-sync", diskless, "--repl-diskless-sync-delay", 100,
                               "--repl-diskless-sync-max-replicas", 5, shards=3))
    replicas = [start_server("--repl-diskless-load", mode)
                for mode in ("disabled", "on-empty-db", "on-empty-db", "swapdb")] + [start_oracle()]
    client = master.client()
    with in_background(lambda: client.pipeline(["INCR", f"n{i}"] for i in range(20))):
        for replica in replicas:
            if replica is not replicas[1]:
                ask(replica, "SET", "old", 1)
            ask(replica, "REPLICAOF", "localhost", master.port)
        wait_until(lambda: all(map(is_up, replicas)))
    assert_copies(master, *replicas)
    assert syncs(master) == (5, 0)
    if diskless == "yes":
        assert "a snapshot for 5 replicas, into their sockets" in master.log()
    else:
        assert "into their sockets" not in master.log()
    assert os.listdir(master.folder) == ["server.log"]
    wait_until(lambda: (replicas[0].folder / "dump.rdb").exists())
    assert os.listdir(replicas[1].folder) == os.listdir(replicas[3].folder) == ["server.log"]


@pytest.mark.parametrize("diskless", ["yes", "no"])
@pytest.mark.parametrize("mode", ["disabled", "on-empty-db", "swapdb"])
def test_a_full_sync_from_redis(start_server, start_oracle, diskless, mode):
    master = fill(start_oracle(*PROMPT, "--repl-diskless-sync", diskless))
    replica = start_server("--repl-diskless-load", mode, "--rdb-del-sync-files", "yes",
                           "--replicaof", "localhost", master.port)
    assert_copies(master, replica)
    assert os.listdir(replica.folder) == ["server.log"]


@pytest.mark.parametrize("mode", ["disabled", "on-empty-db", "swapdb"])
def test_a_failed_sync_leaves_the_old_data(start_server, snapshot, mode):
    replica = start_server("--repl-diskless-load", mode)
    ask(replica, "SET", "old", 1)
    before, half = data(replica), len(snapshot) // 2
    damaged = snapshot[:half] + bytes([snapshot[half] ^ 1]) + snapshot[half + 1:]
    for sent, length in (snapshot[:half], len(snapshot)), (snapshot[:half], half), (damaged, None):
        complaints = replica.log().count("Cannot follow")
        with ScriptedMaster() as scripted:  # a new one, as the last may have been called again
            ask(replica, "REPLICAOF", "127.0.0.1", scripted.port)
            scripted.accept()
            scripted.send_snapshot(sent, length)
            scripted.hang_up()
            wait_until(lambda: replica.log().count("Cannot follow") > complaints)
            assert data(replica) == before and os.listdir(replica.folder) == ["server.log"]
            assert ask(replica, "REPLICAOF", "NO", "ONE") == "OK"


def test_half_a_snapshot_never_shows_and_does_not_delay_a_shutdown(start_server, scripted,
                                                                   snapshot):
    replica = start_server("--repl-diskless-load", "on-empty-db", "--replicaof", "127.0.0.1",
                           scripted.port)
    for is_last in False, True:
        assert scripted.accept() == [b"?", b"-1"]
        scripted.send_snapshot(snapshot[:-100], len(snapshot))
        wait_until(lambda: "LOADING" in str(ask(replica, "DBSIZE")))
        if not is_last:
            scripted.hang_up()
            assert wait_until(lambda: [r for r in [ask(replica, "DBSIZE")]
                                       if not isinstance(r, Error)]) == [0]
    replica.stop()


def test_a_link_cut_inside_a_transaction_resumes_before_it(start_server, scripted, snapshot):
    replica = start_server("--replicaof", "127.0.0.1", scripted.port, shards=4)
    scripted.accept()
    scripted.send_snapshot(snapshot)
    offset = 1000 + scripted.send(["SELECT", 7], ["INCR", "a"])
    rest = b"".join(map(encode, [["MULTI"], ["INCR", "a"], ["SELECT", 8], ["INCR", "b"], ["EXEC"]]))
    scripted.link.write(rest[:-3])
    wait_until(lambda: info(replica)["master_repl_offset"] == str(offset))
    assert scripted.accept() == [scripted.ID.encode(), b"%d" % (offset + 1)]
    scripted.link.write(b"+CONTINUE\r\n" + rest)
    wait_until(lambda: info(replica)["master_repl_offset"] == str(offset + len(rest)))
    assert replica.client().pipeline([["SELECT", 7], ["GET", "a"], ["SELECT", 8],
                                      ["GET", "b"]]) == ["OK", b"2", "OK", b"1"]


def test_a_replica_hides_expired_keys_and_leaves_them_to_its_master(start_server, scripted,
                                                                    snapshot):
    replica = start_server("--replicaof", "127.0.0.1", scripted.port)
    scripted.accept()
    scripted.send_snapshot(snapshot)
    offset = 1000 + scripted.send(["FLUSHALL"], ["SET", "a", 1, "PXAT", 5], ["SET", "b", 1],
                                  ["PEXPIREAT", "b", 5], ["INCR", "b"])
    wait_until(lambda: info(replica)["master_repl_offset"] == str(offset))
    assert replica.client().pipeline([["MGET", "a", "b"], ["KEYS", "*"], ["TTL", "a"],
                                      ["DBSIZE"]]) == [[None, None], [], -2, 2]
    scripted.send(["PERSIST", "b"])
    assert wait_until(lambda: ask(replica, "GET", "b")) == b"2"
    ask(replica, "REPLICAOF", "NO", "ONE")
    wait_until(lambda: ask(replica, "DBSIZE") == 1)


def test_a_replica_obeys_what_it_would_refuse_a_client(start_server, start_oracle):
    master = start_oracle(*PROMPT, "--stream-node-max-entries", 2)
    replica = follow(start_server("--proto-max-bulk-len", "1mb"), master)
    replies = master.client().pipeline([
        *(["XADD", "s", i, "a", i] for i in range(1, 21)),
        ["XADD", "s", "MAXLEN", "~", 1, "LIMIT", 4, "*", "a", 1],
        ["SETBIT", "bits", 2**24, 1], ["BITFIELD", "field", "SET", "u8", 2**24, 1],
        ["SETRANGE", "text", 2**21, "a"], ["APPEND", "text", "b"],
        ["XTRIM", "s", "MINID", "~", 19, "LIMIT", 4]])
    assert replies[-1] == 4
    assert_copies(master, replica)


@pytest.mark.parametrize("behavior", ["ignore", "panic-on-replicas"])
def test_propagation_error_behavior(start_server, scripted, snapshot, behavior):
    replica = start_server("--replicaof", "127.0.0.1", scripted.port,
                           "--propagation-error-behavior", behavior,
                           wrapper=["prlimit", "--core=0"])
    scripted.accept()
    scripted.send_snapshot(snapshot)
    scripted.send(["LPUSH", "ttl", 1], ["SET", "next", 1])
    wait_until(lambda: "WRONGTYPE" in replica.log())
    if behavior == "ignore":
        wait_until(lambda: ask(replica, "GET", "next"))
    else:
        assert replica.process.wait(30) == -signal.SIGABRT
        replica.crash()


def test_what_a_replica_tells_its_master(start_server, scripted):
    start_server("--masteruser", "ann", "--masterauth", "a b", "--replica-announce-ip", "r.example",
                 "--replica-announce-port", 1234, "--bind-source-addr", "127.0.0.2",
                 "--replicaof", "127.0.0.1", scripted.port)
    scripted.accept()
    assert scripted.peer[0] == "127.0.0.2"
    assert scripted.heard[1:4] == [[b"AUTH", b"ann", b"a b"],
                                   [b"REPLCONF", b"listening-port", b"1234"],
                                   [b"REPLCONF", b"ip-address", b"r.example"]]


@pytest.mark.parametrize("kinds", ["shoal shoal redis", "redis shoal shoal", "shoal redis shoal"])
def test_all_resume_after_a_promotion(start_server, start_oracle, kinds):
    old, new, other = ((start_oracle if kind == "redis" else start_server)(*PROMPT)
                       for kind in kinds.split())
    follow(new, fill(old))
    follow(other, old)
    old.client().pipeline([["SELECT", 3], ["SET", "a", 1]])
    old.client().must("CONFIG", "SET", "repl-ping-replica-period", 1000)
    caught_up(old, new, other)
    ask(new, "REPLICAOF", "NO", "ONE")
    ask(new, "SET", "b", 1)
    assert info(new)["master_replid2"] == info(old)["master_replid"]
    assert_copies(new, follow(other, new), follow(old, new))
    assert syncs(new) == (0, 2)


def test_a_replica_that_synced_between_two_changes_of_role_gets_later_writes(start_server,
                                                                             scripted):
    master = start_server("--repl-diskless-sync-delay", 1000)
    replica = start_server("--replicaof", "127.0.0.1", master.port)
    wait_until(lambda: info(master)["connected_slaves"] == "1")
    client = master.client()
    client.must("REPLICAOF", "127.0.0.1", scripted.port)
    client.must("CONFIG", "SET", "repl-diskless-sync-delay", 0)
    wait_until(lambda: is_up(replica))
    assert client.pipeline([["REPLICAOF", "NO", "ONE"], ["SET", "a", 1],
                            ["WAIT", 1, 0]]) == ["OK", "OK", 1]
    assert ask(replica, "GET", "a") == b"1"


@pytest.mark.parametrize("other", ["shoal", "redis"])
def test_a_replica_resumes_after_a_clean_restart(start_server, start_oracle, other):
    start = start_oracle if other == "redis" else start_server
    master = fill(start(*PROMPT, "--repl-backlog-size", "64mb"))  # however long the restart takes
    replica, client = follow(start_server("--save", "999 1"), master), master.client()
    client.must("SELECT", 9)
    with in_background(lambda: client.must("INCR", "n")):
        wait_until(lambda: ("db9", b"n") in data(replica))
        replica.stop()
        replica = start_again(start_server, replica, "--replicaof", "127.0.0.1", master.port,
                              shards=3)
    assert_copies(master, replica)
    assert syncs(master) == (1, 1)


@pytest.mark.parametrize("other", ["shoal", "redis"])
def test_replicas_resume_after_their_master_restarts(start_server, start_oracle, other):
    master = fill(start_server(*PROMPT, "--save", "999 1"))
    replica = follow((start_oracle if other == "redis" else start_server)(), master)
    assert master.client().pipeline([["SET", "brief", 1, "PX", 200], ["WAIT", 1, 0]])[1] == 1
    master.stop()
    wait_until(lambda: ask(replica, "GET", "brief") is None)
    master = start_again(start_server, master, *PROMPT, shards=3)
    wait_until(lambda: ask(master, "GET", "brief") is None)
    assert_copies(master, replica)
    assert syncs(master) == (0, 1)


def test_the_backlog_has_a_size_and_a_life(start_server):
    master = start_server("--repl-backlog-size", "200kb")
    first = bare_replica(master)
    read_snapshot(first)
    for _ in range(5):
        ask(master, "SET", "key", NOISE)
        while first.read()[0].upper() != b"SET":
            pass
    first.close()
    fields = wait_until(lambda: info(master)["connected_slaves"] == "0" and info(master))
    assert fields["repl_backlog_histlen"] == str(200 * 1024)
    start, end = int(fields["repl_backlog_first_byte_offset"]), int(fields["master_repl_offset"])
    for offset, answer in (start, b"+CONT"), (end + 1, b"+CONT"), (start - 1, b"+FULL"), (
            end + 2, b"+FULL"):
        client = master.client()
        client.send(["PSYNC", fields["master_replid"], offset])
        assert read_line(client).startswith(answer)
    master.close_clients()
    ask(master, "CONFIG", "SET", "repl-backlog-ttl", 1)
    wait_until(lambda: info(master)["repl_backlog_active"] == "0")
    assert info(master)["master_replid"] != fields["master_replid"]


def test_one_large_value_causes_no_full_sync(start_server):
    limits = ["--client-output-buffer-limit", "replica 1mb 0 0", "--proto-max-bulk-len", "1mb",
              "--client-query-buffer-limit", "1mb"]
    master = start_server(*PROMPT, *limits[:2])
    replica = follow(start_server(*limits), master)
    assert ask(master, "WAIT", 1, 0) == 1
    with stopped(replica):
        master.client().pipeline([["SET", "large", NOISE * 200], ["SET", "small", 1]])
    assert_copies(master, replica)
    assert syncs(master) == (1, 0)


@pytest.mark.concurrent
def test_a_replica_that_lags_twice_makes_writes_wait(start_server):
    master = start_server(*PROMPT, "--client-output-buffer-limit", "replica 2mb 0 0")
    replica, client, written = follow(start_server(), master), master.client(), []
    assert ask(master, "WAIT", 1, 0) == 1
    with stopped(replica):
        while info(master)["connected_slaves"] == "1":
            client.pipeline([["SET", "key", NOISE]] * 10)
    assert info(master)["client_output_buffer_limit_disconnections"] == "1"
    assert_copies(master, replica)

    # A bare replica stays behind for as long as the test wants.
    def write():
        written.append(client.must("SET", "key", NOISE))

    replica.stop()
    with in_background(write):
        bare_replica(master)  # which may be dropped even before its snapshot is sent
        wait_until(lambda: info(master)["client_output_buffer_limit_disconnections"] == "2")
        slow = bare_replica(master)
        read_snapshot(slow)
        start = len(written)
        for _ in range(300):
            slow.read()
            info(master)
        assert len(written) - start < 600 and info(master)["connected_slaves"] == "1"
        slow.close()
    assert info(master)["client_output_buffer_limit_disconnections"] == "2"


@pytest.mark.parametrize("diskless", ["yes", "no"])
def test_redis_cli_fetches_a_dump(start_server, start_oracle, tmp_path, diskless):
    master = fill(start_server(*PROMPT, "--repl-diskless-sync", diskless))
    subprocess.run(["redis-cli", "-p", str(master.port), "--rdb", tmp_path / "dump.rdb"],
                   check=True, capture_output=True, timeout=30)
    assert data(start_oracle(folder=tmp_path)) == data(master)
    wait_until(lambda: info(master)["connected_slaves"] == "0")


def test_the_old_sync_command_gives_a_snapshot_and_the_stream(start_server):
    master = start_server()
    client = master.client()
    client.send(["SYNC"])
    assert client.input.read(int(read_line(client)[1:])).startswith(b"REDIS00")
    ask(master, "SET", "a", 1)
    assert [client.read(), client.read()] == [[b"SELECT", b"0"], [b"set", b"a", b"1"]]


@pytest.mark.concurrent
def test_a_stalled_sync_does_not_delay_a_shutdown(start_server):
    master = start_server(*PROMPT)
    master.client().pipeline(["SET", i, NOISE] for i in range(200))
    assert read_line(bare_replica(master, "capa", "eof")).startswith(b"+FULLRESYNC")
    master.stop()
