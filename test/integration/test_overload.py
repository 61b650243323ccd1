"""Many connections, no descriptors and clients that never read, on both back ends."""

import contextlib
import os
import re
import resource
import socket
import time
from pathlib import Path

import pytest

from support import sanitized, statistic, wait_until
from tools.resp import encode

MEGABYTE = 1 << 20
# A wrapper under which a server cannot raise its hard limits.
UNPRIVILEGED = ["setpriv", "--no-new-privs",
                *(["--bounding-set=-sys_resource"] if os.getuid() == 0 else [])]


@pytest.fixture
def start(start_server, backend):
    return lambda *options, **keywords: start_server(*options, backend=backend, **keywords)


def peak_memory(server):
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024


def descriptors(server):
    return len(os.listdir(f"/proc/{server.process.pid}/fd"))


@pytest.fixture
def many_sockets():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < 10_200:
        pytest.skip("10,000 descriptors are not allowed here")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 10_200), hard))
    sockets = []
    yield sockets
    for each in sockets:
        each.close()
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


@pytest.mark.slow
def test_ten_thousand_clients_are_served_and_cost_little(start, many_sockets):
    server = start("--tcp-backlog", 4096)
    observer = server.client()
    wait_until(lambda: statistic(observer, "connected_clients") == 1)
    memory, open_before = server.memory(), descriptors(server)
    for number in range(9999):
        many_sockets.append(socket.create_connection(("127.0.0.1", server.port), 60))
        if number % 1000 == 0:
            wait_until(lambda: statistic(observer, "connected_clients") == number + 2)
    for each in many_sockets:
        each.sendall(b"INCR n\r\n")
    assert sorted(int(each.recv(99)[1:]) for each in many_sockets) == list(range(1, 10_000))
    assert server.client().read_to_end() == b"-ERR max number of clients reached\r\n"
    assert sanitized() or server.memory() - memory < 10_000 * 4096
    for each in many_sockets:
        each.close()
    wait_until(lambda: descriptors(server) <= open_before)
    assert server.client()("GET", "n") == b"9999"


def test_a_low_limit_on_descriptors_lowers_maxclients(start):
    server = start(wrapper=["prlimit", "--nofile=100:100", *UNPRIVILEGED])
    observer = server.client()
    wait_until(lambda: statistic(observer, "connected_clients") == 1)
    most = statistic(observer, "maxclients")
    assert most < 100 and f"lowered from 10000 to {most}" in server.log()
    assert all(server.client()("PING") == "PONG" for _ in range(most - 1))
    assert server.client().read_to_end() == b"-ERR max number of clients reached\r\n"
    assert observer("SAVE") == "OK"


def test_a_limit_lowered_from_outside_stops_only_a_change_of_maxclients(start_server):
    server = start_server("--maxclients", 500, wrapper=UNPRIVILEGED)
    client = server.client()
    resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (100, 100))
    assert client("CONFIG", "SET", "timeout", 1000) == "OK"
    assert "not able to handle" in client("CONFIG", "SET", "maxclients", 400).text
    assert client("CONFIG", "SET", "maxclients", 20) == "OK"


def test_running_out_of_descriptors_is_waited_out_without_spinning(start):
    leak = 'ulimit -n 200; for _ in {1..160}; do exec {leaked}</dev/null; done; exec "$0" "$@"'
    server = start("--maxclients", 100, wrapper=["bash", "-c", leak])
    observer = server.client()
    observer.must("SET", "key", "value")
    clients = [server.client() for _ in range(80)]
    wait_until(lambda: "Cannot accept a connection: Too many open files" in server.log())
    used = server.cpu_seconds()
    time.sleep(0.5)
    assert server.cpu_seconds() - used < 0.2
    assert [observer("GET", "key"), observer("SAVE").text[:3]] == [b"value", "ERR"]
    for client in clients:
        assert client("PING") == "PONG"
        client.close()
    wait_until(lambda: observer("SAVE") == "OK")


def test_by_default_a_client_that_never_reads_is_made_to_wait_and_loses_nothing(start):
    server = start()
    observer, idler = server.client(), server.client()
    value = b"v" * 10_000
    observer.must("SET", "key", value)
    count = 25_000
    idler.write((encode(["GET", "key"]) + encode(["INCR", "n"])) * count)
    wait_until(lambda: statistic(observer, "client_recent_max_output_buffer") > 60 * MEGABYTE
               and statistic(observer, "total_net_input_bytes") > 43 * count)
    assert int(observer("GET", "n")) < count / 2
    assert sanitized() or peak_memory(server) < 200 * MEGABYTE
    for number in range(1, count + 1):
        reply = b"$10000\r\n%s\r\n:%d\r\n" % (value, number)
        assert idler.input.read(len(reply)) == reply


def test_a_client_that_only_writes_meets_the_query_buffer_limit(start):
    server = start("--reply-backpressure", "1mb", "--client-query-buffer-limit", "4mb")
    observer, idler = server.client(), server.client()
    observer.must("SET", "key", b"v" * 1000)
    with pytest.raises(ConnectionError):
        for _ in range(1000):
            idler.write(encode(["GET", "key"]) * 10_000)
    assert statistic(observer, "client_query_buffer_limit_disconnections") == 1
    assert sanitized() or peak_memory(server) < 100 * MEGABYTE


@pytest.mark.parametrize("ending", ["half close", "close", "setting"])
def test_the_wait_of_a_client_that_does_not_read_can_end(start, ending):
    server = start("--reply-backpressure", "1mb")
    observer, idler = server.client(), server.client()
    echo = b"$10000\r\n" + b"e" * 10_000 + b"\r\n"
    idler.write((b"*2\r\n$4\r\nECHO\r\n" + echo) * 3000 + encode(["SET", "done", 1]))
    wait_until(lambda: statistic(observer, "total_net_input_bytes") > 30_000_000)
    assert observer("EXISTS", "done") == 0
    if ending == "half close":
        idler.socket.shutdown(socket.SHUT_WR)
        assert idler.read_to_end() == echo * 3000 + b"+OK\r\n"
    elif ending == "close":
        idler.close()
        wait_until(lambda: statistic(observer, "connected_clients") == 1)
    else:
        observer.must("CONFIG", "SET", "reply-backpressure", 0)
        wait_until(lambda: observer("EXISTS", "done"))


@pytest.mark.concurrent
def test_many_clients_that_never_read_stay_within_maxmemory_clients(start):
    server = start("--maxmemory-clients", "16mb", shards=4)
    observer = server.client()
    observer.must("SET", "key", b"v" * 2000)
    idlers = [server.client() for _ in range(12)]
    for _ in range(30):
        for idler in idlers:
            with contextlib.suppress(ConnectionError):
                idler.write(encode(["GET", "key"]) * 1000)
    wait_until(lambda: statistic(observer, "evicted_clients") >= 10)
    wait_until(lambda: statistic(observer, "mem_clients_normal") <= 16 * MEGABYTE)
    assert sanitized() or peak_memory(server) < 200 * MEGABYTE
    assert len(observer("GET", "key")) == 2000
