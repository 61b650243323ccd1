"""Clients over TLS, on both back ends."""

import contextlib
import random
import socket
import ssl
import subprocess
import time
from pathlib import Path

import pytest

from certificates import with_tls
from support import in_namespaces, in_parallel, sanitized, statistic, wait_until
from test_listeners import OUTSIDE
from tools.resp import Client, encode

MEGABYTE = 1 << 20
VERSIONS = [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3]


@pytest.fixture
def start(start_server, backend, certificates):
    return lambda *options, **keywords: with_tls(start_server, certificates, *options,
                                                 backend=backend, **keywords)


@pytest.mark.parametrize("version", VERSIONS)
def test_large_values_and_long_pipelines_arrive_whole(start, certificates, version):
    server = start()
    client = server.secure(certificates.context(version=version))
    value = random.Random(1).randbytes(9 * MEGABYTE)
    assert client("SET", "large", value) == "OK"
    assert client("GET", "large") == value == server.client()("GET", "large")
    client.write(b"INCR n\r\n" * 100_000)
    expected = b"".join(b":%d\r\n" % number for number in range(1, 100_001))
    assert client.input.read(len(expected)) == expected
    client.send(["GET", "large"], ["QUIT"])
    assert [client.read(), client.read(), client.read_to_end()] == [value, "OK", b""]


@pytest.mark.concurrent
def test_secure_and_plain_subscribers_get_the_same_messages(start):
    server = start(shards=4)
    subscribers = [server.secure() for _ in range(4)] + [server.client()]
    for subscriber in subscribers:
        subscriber.must("SUBSCRIBE", "news")
    messages = [random.Random(size).randbytes(size) for size in [1, 16383, 16384, 300_000] * 5]
    publisher = server.secure()
    assert publisher.pipeline(["PUBLISH", "news", text] for text in messages) == [5] * 20
    for subscriber in subscribers:
        assert [subscriber.read()[2] for _ in messages] == messages


def test_a_blocked_client_is_paused_and_loses_nothing(start):
    server = start()
    client, other = server.secure(), server.client()
    other.must("CLIENT", "PAUSE", 60_000, "WRITE")

    def unpause():
        wait_until(lambda: statistic(other, "client_recent_max_input_buffer") > 200_000)
        other.must("CLIENT", "UNPAUSE")

    in_parallel(lambda: client.send(*[["APPEND", "key", b"x" * 10_000]] * 2000), unpause)
    assert [client.read() for _ in range(2000)][-1] == 20_000_000


def test_a_client_that_does_not_read_meets_its_output_limit(start):
    server = start("--client-output-buffer-limit", "normal 2mb 0 0")
    client, observer = server.secure(), server.client()
    client.must("SET", "key", b"x" * 100_000)
    with contextlib.suppress(OSError):
        client.send(*[["GET", "key"]] * 400)
    wait_until(lambda: statistic(observer, "client_output_buffer_limit_disconnections") == 1)
    wait_until(lambda: statistic(observer, "connected_clients") == 1)


@pytest.mark.slow
def test_killed_and_idle_clients_are_told_of_the_end(start):
    server = start()
    killed, idle = server.secure(), server.secure()
    assert idle("CLIENT", "KILL", "ID", killed("CLIENT", "ID")) == 1
    idle.must("CONFIG", "SET", "timeout", 1)
    assert killed.read_to_end() == idle.read_to_end() == b""


def test_maxclients_is_explained_over_tls(start):
    server = start()
    admitted = server.secure()
    admitted.must("CONFIG", "SET", "maxclients", 1)
    for _ in range(20):
        refused = server.secure()
        refused.send(["PING"])
        assert refused.read_to_end() == b"-ERR max number of clients reached\r\n"
        refused.close()
    assert statistic(admitted, "rejected_connections") == 20


def test_protected_mode_is_explained_over_tls(start, certificates):
    isolated = in_namespaces(["--net"], f"ip link set lo up && ip address add {OUTSIDE} dev lo")
    server = start("--bind", "127.0.0.1", OUTSIDE, "--unixsocket", "shoal.sock", wait=False,
                   wrapper=isolated)
    server.wait_until_ready(str(server.folder / "shoal.sock"))
    answer = subprocess.run(
        ["nsenter", "--target", str(server.process.pid), "--user", "--preserve-credentials",
         "--net", "redis-cli", *certificates.tool_options(server.tls_port), "-h", OUTSIDE, "PING"],
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=60).stdout
    assert answer.startswith("DENIED Redis is running in protected mode")


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("mode, admitted", [
    ("yes", {"client"}),
    ("optional", {"client", None}),
    ("no", {"client", None, "stranger", "expired", "server-only"}),
])
def test_client_certificates_are_checked_as_asked(start, certificates, mode, admitted, version):
    server = start("--tls-auth-clients", mode, "--loglevel", "verbose")
    for name, cause in [(None, "peer did not return a certificate"), ("client", None),
                        ("stranger", "unable to get local issuer certificate"),
                        ("expired", "certificate has expired"),
                        ("server-only", "unsuitable certificate purpose")]:
        context = certificates.context(name, version)
        if name in admitted:
            assert server.secure(context)("PING") == "PONG"
            continue
        with pytest.raises(ssl.SSLError, match="ALERT"):
            server.secure(context)("SET", "key", "value")
        wait_until(lambda: f" failed: {cause}" in server.log())
    assert server.client()("DBSIZE") == 0


def test_plain_text_on_the_tls_port_runs_nothing(start):
    server = start()
    stray = server.client(address=server.tls_port)
    stray.send(["SET", "key", "value"])
    assert b"OK" not in stray.read_to_end()
    assert server.secure()("DBSIZE") == 0


def test_a_handshake_may_come_byte_by_byte_with_a_command_behind_it(start, certificates):
    server = start()
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    secure = certificates.context().wrap_bio(incoming, outgoing)
    wire = server.client(address=server.tls_port).socket

    def until_done(step, size):
        while True:
            try:
                return step()
            except ssl.SSLWantReadError:
                while outgoing.pending:
                    wire.sendall(outgoing.read(size))
                received = wire.recv(1 << 16)
                assert received
                incoming.write(received)

    until_done(secure.do_handshake, 1)
    secure.write(encode(["SYNC"]))  # it is refused if anything waits to be sent
    while (answer := until_done(secure.read, -1).lstrip(b"\n")) == b"":
        pass
    assert answer.startswith(b"$")


@pytest.mark.slow
def test_stalled_handshakes_hold_up_nobody_and_are_closed(start):
    server = start()
    client, opened = server.secure(), time.monotonic()
    stalled = [server.client(address=server.tls_port) for _ in range(100)]
    for each in stalled[::2]:
        each.write(b"\x16\x03\x01\x20\x00\x01\x00\x1f\xfc")
    assert server.secure()("PING") == "PONG"
    assert [each.read_to_end() for each in stalled] == [b""] * 100
    assert time.monotonic() - opened > 9
    wait_until(lambda: statistic(client, "connected_clients") == 2)


def test_an_idle_connection_keeps_no_buffers(start_server, certificates):
    if sanitized():
        pytest.skip("a sanitizer changes the use of memory")
    server = with_tls(start_server, certificates, "--tls-auth-clients", "no", shards=1)
    context = certificates.context(None)

    def connect(count):
        for _ in range(count):
            assert len(server.secure(context)("ECHO", b"x" * 20_000)) == 20_000
        # Its share of the libraries changes whenever another test's server starts or ends.
        status = Path(f"/proc/{server.process.pid}/status").read_text()
        return int(status.split("RssAnon:")[1].split()[0]) * 1024

    before = connect(20)
    assert (connect(100) - before) / 100 < 36_000  # its two buffers alone would take 33 KB


def test_tls_may_be_the_only_port(start, certificates):
    server = start("--port", 0, "--unixsocket", "shoal.sock", wait=False)
    server.wait_until_ready(str(server.folder / "shoal.sock"))
    info = server.secure().info("server")
    assert info["tcp_port"] == str(server.tls_port)
    assert {name: value for name, value in info.items() if name.startswith("listener")} == {
        "listener1": "name=unix,bind=shoal.sock",
        "listener2": f"name=tls,bind=127.0.0.1,port={server.tls_port}"}
    with pytest.raises(ConnectionRefusedError):
        Client(server.port)


def test_a_client_that_stops_writing_still_gets_its_replies(start):
    client = start().secure()
    client.send(["SET", "key", b"x" * MEGABYTE], ["GET", "key"])
    socket.socket.shutdown(client.socket, socket.SHUT_WR)
    assert [client.read(), client.read(), client.read_to_end()] == ["OK", b"x" * MEGABYTE, b""]


def test_the_stock_tools_work(start, certificates, tmp_path):
    server = start("--repl-diskless-sync-delay", 0)

    def run(tool, *arguments):
        return subprocess.run([tool, *certificates.tool_options(server.tls_port), *arguments],
                              check=True, capture_output=True, text=True, timeout=60).stdout

    run("redis-benchmark", "-c", "8", "-n", "4000", "-P", "4", "INCR", "counter")
    assert int(run("redis-cli", "GET", "counter")) >= 4000
    run("redis-cli", "--rdb", tmp_path / "copy.rdb")
    assert b"counter" in (tmp_path / "copy.rdb").read_bytes()
