"""Replication over TLS, between two of Shoal and with a real Redis in either role."""

import random
import socket

import pytest

from certificates import KEY_PASSWORD, with_tls
from replicas import (PROMPT, ask, assert_copies, caught_up, in_background, info, is_up,
                      read_snapshot, syncs)
from support import stopped, wait_until

SECURE = ["--tls-replication", "yes", *PROMPT]


@pytest.fixture
def shoal(start_server, certificates):
    return lambda *options, **keywords: with_tls(start_server, certificates, *SECURE, *options,
                                                 **keywords)


@pytest.fixture
def redis(start_oracle, certificates):
    def start(*options):
        try:
            return with_tls(start_oracle, certificates, *SECURE, *options)
        except RuntimeError as error:
            if "Bad directive" not in str(error):
                raise
            pytest.skip("this redis-server is built without TLS")

    return start


def fill(server, prefix, count, size=50_000):
    values = random.Random(prefix)
    server.client().pipeline(["SET", f"{prefix}{number}", values.randbytes(size)]
                             for number in range(count))


def follow_securely(replica, master):
    assert ask(replica, "REPLICAOF", "127.0.0.1", master.tls_port) == "OK"
    wait_until(lambda: is_up(replica))


def check_full_and_partial_sync(master, replica):
    fill(master, "before", 100)
    follow_securely(replica, master)
    fill(master, "after", 10)
    client = master.secure()
    assert client.pipeline([["INCR", "n"], ["WAIT", 1, 0]]) == [1, 1]
    assert f"port={replica.tls_port}," in info(master)["slave0"]
    with stopped(replica):
        assert client("CLIENT", "KILL", "TYPE", "replica") == 1
        fill(master, "meanwhile", 10)
    assert_copies(master, replica)
    assert syncs(master) == (1, 1)


@pytest.mark.concurrent
@pytest.mark.parametrize("diskless, load", [("no", "disabled"), ("yes", "on-empty-db")])
def test_shoal_follows_shoal(shoal, backend, diskless, load):
    check_full_and_partial_sync(shoal("--repl-diskless-sync", diskless, backend=backend),
                                shoal("--repl-diskless-load", load))


@pytest.mark.parametrize("diskless", ["no", "yes"])
def test_shoal_follows_redis(shoal, redis, diskless):
    check_full_and_partial_sync(redis("--repl-diskless-sync", diskless), shoal())


@pytest.mark.parametrize("diskless", ["no", "yes"])
def test_redis_follows_shoal(shoal, redis, diskless):
    check_full_and_partial_sync(shoal("--repl-diskless-sync", diskless), redis())


@pytest.mark.concurrent
def test_acknowledgements_are_read_while_the_stream_is_written(shoal, backend):
    master, replica = shoal(backend=backend), shoal()
    follow_securely(replica, master)
    waiter = master.client()
    with in_background(lambda: waiter.pipeline([["INCR", "n"], ["WAIT", 1, 0]])):
        for turn in range(5):
            fill(master, turn, 40)
    assert_copies(master, replica)
    assert syncs(master) == (1, 0)


def test_a_replica_that_reads_late_gets_every_byte(shoal):
    master = shoal()
    fill(master, "before", 200)
    replica = master.secure()
    replica.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 17)
    replica.send(["PSYNC", "?", -1])
    wait_until(lambda: "state=send_bulk" in info(master).get("slave0", ""))
    fill(master, "after", 200)
    assert len(read_snapshot(replica)) > 200 * 50_000
    values = random.Random("after")
    writes = (command for command in iter(replica.read, None) if command[0] == b"set")
    assert all(next(writes)[2] == values.randbytes(50_000) for _ in range(200))


def test_a_failover_turns_a_secure_link_around(shoal):
    master, replica = shoal(), shoal()
    follow_securely(replica, master)
    wait_until(lambda: "state=online" in info(master)["slave0"])
    assert ask(master, "FAILOVER", "TO", "127.0.0.1", replica.tls_port) == "OK"
    wait_until(lambda: is_up(master))
    fill(replica, "after", 3)
    assert_copies(replica, master)


def test_a_replica_shows_its_client_certificate(shoal, certificates):
    master, replica = shoal(), shoal(*certificates.options("server-only"))
    assert ask(replica, "REPLICAOF", "127.0.0.1", master.tls_port) == "OK"
    wait_until(lambda: "TLS failed: sslv3 alert unsupported certificate"
               in replica.log().replace("ssl/tls", "sslv3"))
    assert ask(replica, "CONFIG", "SET", "tls-client-cert-file", certificates / "client.crt",
               "tls-client-key-file", certificates / "client-locked.key",
               "tls-client-key-file-pass", KEY_PASSWORD) == "OK"
    caught_up(master, replica)


@pytest.mark.parametrize("name, cause", [("stranger", "unable to get local issuer certificate"),
                                         ("expired", "certificate has expired")])
def test_a_replica_refuses_a_master_with_a_bad_certificate(shoal, certificates, name, cause):
    master, replica = shoal(*certificates.options(name)), shoal()
    assert ask(replica, "REPLICAOF", "127.0.0.1", master.tls_port) == "OK"
    wait_until(lambda: f"TLS failed: {cause}" in replica.log())
    assert syncs(master) == (0, 0)


@pytest.mark.slow
def test_a_master_that_never_answers_the_handshake_times_out(shoal):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        replica = shoal("--repl-timeout", 1, "--replicaof", *silent.getsockname())
        wait_until(lambda: "silent for repl-timeout" in replica.log())
