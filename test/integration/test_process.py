"""Starting, idling and stopping."""

import contextlib
import fcntl
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from support import (for_each_number, in_namespaces, kernel_allows_io_uring, run_shoal,
                     shard_counts, statistic, wait_until)
from test_loading import END, HEADER, string
from tools.process import reserve_port
from tools.resp import Error

CPUS = sorted(os.sched_getaffinity(0))
WITHOUT_IO_URING = [sys.executable, Path(__file__).with_name("without_io_uring.py")]
# Root is exempt from the limit until it gives up the capability.
WITHOUT_LOCKED_MEMORY = ["prlimit", "--memlock=4096", *(
    ["setpriv", "--bounding-set=-ipc_lock", "--inh-caps=-ipc_lock"] if os.geteuid() == 0 else [])]


@pytest.mark.parametrize("shards", [1, 3, pytest.param(256, marks=pytest.mark.slow)])
def test_any_number_of_shards_serves(start_server, backend, shards):
    if shards == 256 and backend == "io_uring" and os.geteuid() != 0:
        pytest.skip("256 rings need more locked memory than a user gets")
    server = start_server(shards=shards, backend=backend)
    client = server.client()
    for_each_number(client, b"SET key%d v", range(5000))
    counts = shard_counts(client, "keys")
    assert len(counts) == shards and sum(counts) == 5000 and min(counts) > 0
    for n in range(20):
        assert server.client().pipeline([["RENAME", f"key{n}", n], ["EXISTS", f"key{n}", n]]) == [
            "OK", 1]
    assert client.pipeline([["DEL", *range(20)], ["DBSIZE"], ["FLUSHALL"], ["KEYS", "*"]]) == [
        20, 4980, "OK", []]


def start_in_cgroup(start_server, quota, *wrapper, shards=None):
    """The server sees a cgroup hierarchy, of either version, with this quota for each 100000."""
    stand_in = in_namespaces(["--mount"], f"""
        mount -t tmpfs none /sys/fs/cgroup && (cd /sys/fs/cgroup && mkdir cpu &&
        echo {quota or "max"} 100000 >cpu.max && echo {quota or -1} >cpu/cpu.cfs_quota_us &&
        echo 100000 >cpu/cpu.cfs_period_us)""".strip())
    return start_server(shards=shards, wrapper=[*stand_in, *wrapper]).client()


def test_the_default_shard_count_follows_affinity(start_server):
    client = start_server(shards=None, wrapper=["taskset", "-c", CPUS[-1]]).client()
    assert statistic(client, "shards") == 1
    assert client("CONFIG", "GET", "shards") == [b"shards", b"1"]


@pytest.mark.skipif(len(CPUS) < 2, reason="there is only one CPU")
@pytest.mark.parametrize("quota, shards", [(None, 2), (50_000, 1), (150_000, 2), (800_000, 2)])
def test_the_default_shard_count_follows_the_cgroup_quota(start_server, quota, shards):
    client = start_in_cgroup(start_server, quota, "taskset", "-c", f"{CPUS[0]},{CPUS[1]}")
    assert statistic(client, "shards") == shards


def test_an_explicit_shard_count_wins(start_server):
    client = start_in_cgroup(start_server, 50_000, "taskset", "-c", CPUS[0], shards=5)
    assert statistic(client, "shards") == 5


def rings_count_as_locked_memory():
    """Asks the kernel for a ring of more than a page. Not every kernel applies the limit."""
    probe = "import support; print(support.kernel_allows_io_uring(entries=4096))"
    answer = subprocess.check_output([*WITHOUT_LOCKED_MEMORY, sys.executable, "-c", probe],
                                     env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)})
    return answer == b"False\n"


@pytest.mark.skipif(not kernel_allows_io_uring(), reason="io_uring is refused here")
class TestChoiceOfBackEnd:
    HINDRANCES = [
        pytest.param([*WITHOUT_IO_URING, "EPERM"], "Operation not permitted", id="refused"),
        pytest.param([*WITHOUT_IO_URING, "ENOMEM"], "ulimit -l", id="no-memory"),
        pytest.param(WITHOUT_LOCKED_MEMORY, "ulimit -l", id="memlock", marks=pytest.mark.skipif(
            not rings_count_as_locked_memory(), reason="this kernel does not limit rings"))]

    def test_io_uring_is_the_default(self, start_server):
        server = start_server()
        assert server.client().info("server")["multiplexing_api"] == "io_uring"
        assert "epoll" not in server.log()

    @pytest.mark.parametrize("wrapper, cause", HINDRANCES)
    def test_epoll_takes_over_with_one_line_that_says_why(self, start_server, wrapper, cause):
        server = start_server(shards=4, wrapper=wrapper)
        assert server.client().info("server")["multiplexing_api"] == "epoll"
        (line,) = [line for line in server.log().splitlines() if "io_uring" in line]
        assert "epoll" in line and cause in line

    @pytest.mark.parametrize("wrapper, cause", HINDRANCES)
    def test_io_uring_by_name_is_never_replaced(self, wrapper, cause):
        port, reservation = reserve_port()
        with reservation:
            result = run_shoal("--port", port, "--bind", "127.0.0.1", "--io-backend", "io_uring",
                               wrapper=wrapper)
        assert result.returncode == 1
        assert cause in result.stdout + result.stderr


@pytest.mark.slow
def test_an_idle_server_uses_under_one_percent_of_a_cpu(start_server, backend):
    server = start_server("--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru",
                          "--timeout", 300, shards=4, backend=backend)
    clients = [server.client() for _ in range(8)]
    for client in clients:
        for_each_number(client, b"SET %d v EX 1000", range(1000))

    def used():
        cpu = clients[0].info("cpu")
        return float(cpu["used_cpu_sys"]) + float(cpu["used_cpu_user"])

    before = used()
    time.sleep(2)
    assert used() - before < 0.02


@pytest.mark.concurrent
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=lambda number: number.name)
def test_a_signal_ends_a_busy_server_cleanly(start_server, backend, number):
    server = start_server("--pidfile", "shoal.pid", shards=4, backend=backend)
    assert (server.folder / "shoal.pid").read_text() == f"{server.process.pid}\n"
    server.client()("SET", "large", b"v" * 20_000)
    for _ in range(8):
        server.client().write(b"MSET a 1 b 2 c 3\r\nRENAME a d\r\nGET large\r\n" * 500 + b"*1\r\n$")
    server.process.send_signal(number)
    assert server.process.wait(30) == 0
    assert f"Received {number.name}" in server.log()
    assert not (server.folder / "shoal.pid").exists()


@pytest.mark.concurrent
def test_a_signal_right_after_the_load_saves_what_clients_have_written(start_server, tmp_path):
    """A full log holds the loader's thread in its last line, when clients are served already."""
    def fifo(name):
        os.mkfifo(tmp_path / name)
        return open(os.open(tmp_path / name, os.O_RDWR | os.O_NONBLOCK), "r+b", buffering=0)

    def connect():
        with contextlib.suppress(ConnectionRefusedError):
            return server.client()

    def has_ended():
        log.read(1 << 16)
        return server.process.poll() is not None

    with fifo("log") as log, fifo("dump.rdb") as dump:
        server = start_server("--logfile", "log", "--save", "3600 1", "--stall-threshold", 0,
                              folder=tmp_path, wait=False)
        client = wait_until(connect)
        assert statistic(client, "loading") == 1
        log.read(1 << 16)
        log.write(bytes(fcntl.fcntl(log, fcntl.F_GETPIPE_SZ) - 70))  # a line of progress still fits
        dump.write(HEADER + string(b"old") + END)
        wait_until(lambda: client("SET", "new", "v") == "OK")
        server.process.terminate()
        status = Path(f"/proc/{server.process.pid}/status")
        wait_until(lambda: "ShdPnd:\t0000000000000000" in status.read_text())
        wait_until(has_ended)
    assert (tmp_path / "dump.rdb").is_file()
    assert start_server(folder=tmp_path).client()("MGET", "old", "new") == [b"v", b"v"]


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGPIPE], ids=lambda number: number.name)
def test_a_signal_that_redis_ignores_is_ignored(start_server, number):
    server = start_server()
    server.process.send_signal(number)
    assert server.client()("PING") == "PONG"
    server.stop()
    assert "Received SIGTERM" in server.log()


def test_a_server_that_was_stopped_and_continued_goes_on(start_server, backend):
    server = start_server(backend=backend)
    clients = [server.client() for _ in range(2)]
    assert [client("INCR", "n") for client in clients] == [1, 2]
    server.process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, server.process.pid, os.WSTOPPED)
    server.process.send_signal(signal.SIGCONT)
    assert [client("INCR", "n") for client in clients] == [3, 4]


@pytest.mark.concurrent
@pytest.mark.parametrize("arguments", [[], ["NOSAVE"], ["now", "force"]], ids=str)
def test_shutdown_ends_the_server_without_a_reply(start_server, backend, arguments):
    server = start_server(shards=4, backend=backend)
    client, other = server.client(), server.client()
    assert other("PING") == "PONG"
    client.send(["SHUTDOWN", *arguments], ["PING"])
    assert [client.read_to_end(), other.read_to_end()] == [b"", b""]
    assert server.process.wait(30) == 0


def test_shutdown_with_bad_arguments_leaves_the_server_running(start_server):
    client = start_server().client()
    for arguments in ["soon", "SAVE NOSAVE", "ABORT NOW"]:
        assert client("SHUTDOWN", *arguments.split()) == Error("ERR syntax error")
    assert client("SHUTDOWN", "ABORT") == Error("ERR No shutdown in progress.")
    assert client("PING") == "PONG"
