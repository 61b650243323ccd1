"""What a service manager is told, as heard by a stand-in for systemd's socket."""

import os
import signal
import socket
import threading
import time

import pytest

from support import wait_until
from tools.process import reserve_port

FED, EXTENDED = "WATCHDOG=1", "EXTEND_TIMEOUT_USEC=60000000"
READY = "STATUS=Ready to accept connections"
ENDLESS = "redis.log(redis.LOG_WARNING, 'looping') while true do end"
PIECE = 256 * 1024  # more than a pipe and a chunk of a snapshot hold together


class Manager:
    def __init__(self, address):
        self.address, self.lines = address, []
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(address.replace("@", "\0", 1))
        self.thread = threading.Thread(target=self.listen)
        self.thread.start()

    def listen(self):
        while message := self.socket.recv(4096):
            self.lines += message.decode().splitlines()

    def environment(self, watchdog=True):
        return ["env", f"NOTIFY_SOCKET={self.address}", *["WATCHDOG_USEC=80000"] * watchdog]

    def mark(self):
        """Returns the place in `lines` before which is everything that has been sent so far."""
        word = f"mark {len(self.lines)}"
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.sendto(word.encode(), self.socket.getsockname())
        self.expect(word)
        return self.lines.index(word)

    def expect(self, line, since=0, count=1):
        wait_until(lambda: self.lines[since:].count(line) >= count)

    def hear_for(self, seconds):
        since = self.mark()
        time.sleep(seconds)
        return self.lines[since:self.mark()]

    def close(self):
        self.socket.shutdown(socket.SHUT_RD)
        self.thread.join()
        self.socket.close()


@pytest.fixture
def manager():
    manager = Manager(f"@shoal-notify-{os.getpid()}")
    yield manager
    manager.close()


@pytest.fixture
def start_supervised(manager, start_server):
    def start(*options, watchdog=True, **keywords):
        server = start_server("--supervised", "systemd", *options,
                              wrapper=manager.environment(watchdog), **keywords)
        if keywords.get("wait", True):
            manager.expect("READY=1")
        return server

    return start


def fill(client):
    for n in range(40):
        client.must("SET", n, bytes(100_000))


@pytest.mark.concurrent
@pytest.mark.parametrize("option", ["systemd", "auto"])
def test_a_life_is_reported_in_order(manager, start_supervised, option):
    server = start_supervised("--supervised", option, "--daemonize", "yes",
                              "--shutdown-timeout", 7, watchdog=False)
    info = server.client().info("server")
    assert (info["process_supervised"], int(info["process_id"])) == ("systemd", server.process.pid)
    server.stop()
    assert manager.lines[:manager.mark()] == [
        "STATUS=Starting", READY, "READY=1", "STOPPING=1", "STATUS=Stopping",
        "EXTEND_TIMEOUT_USEC=67000000"]


def test_nothing_is_sent_unless_asked(manager, start_server):
    server = start_server(wrapper=manager.environment())
    assert server.client().info("server")["process_supervised"] == "no"
    server.stop()
    assert manager.mark() == 0


@pytest.mark.parametrize("option, warning", [
    ("systemd", "NOTIFY_SOCKET is not set"), ("upstart", "UPSTART_JOB is not set"), ("auto", None)])
def test_without_its_manager_the_server_serves(start_server, option, warning):
    server = start_server("--supervised", option,
                          wrapper=["env", "-u", "NOTIFY_SOCKET", "-u", "UPSTART_JOB"])
    assert server.client().info("server")["process_supervised"] == "no"
    assert warning in server.log() if warning else "supervised" not in server.log()


def test_a_socket_that_is_gone_is_logged_once(start_server, tmp_path):
    server = start_server("--supervised", "systemd", wrapper=["env", f"NOTIFY_SOCKET={tmp_path}/x"])
    server.stop()
    assert server.log().count("Cannot notify systemd: No such file") == 1


def test_upstart_is_told_by_a_stop(start_server):
    server = start_server("--supervised", "auto", wrapper=["env", "UPSTART_JOB=a"], wait=False)
    assert os.waitid(os.P_PID, server.process.pid, os.WSTOPPED).si_status == signal.SIGSTOP
    server.process.send_signal(signal.SIGCONT)
    assert server.client().info("server")["process_supervised"] == "upstart"


def test_a_replica_is_ready_without_its_master(manager, start_supervised):
    port, reservation = reserve_port()
    with reservation:
        client = start_supervised("--replicaof", "127.0.0.1", port).client()
        assert f"{READY}, as a replica" in manager.lines and READY not in manager.lines
        client.must("REPLICAOF", "NO", "ONE")
        manager.expect(READY)


@pytest.mark.concurrent
def test_a_load_earns_time_only_while_it_advances(manager, start_supervised, start_server,
                                                  tmp_path):
    source = start_server("--rdbcompression", "no")
    fill(source.client())
    source.client().must("SAVE")
    dump = (source.folder / "dump.rdb").read_bytes()
    os.mkfifo(tmp_path / "dump.rdb")
    server = start_supervised(folder=tmp_path, wait=False)
    with open(tmp_path / "dump.rdb", "wb") as pipe:
        for piece in range(5):
            since = manager.mark()
            pipe.write(dump[piece * PIECE:(piece + 1) * PIECE])
            pipe.flush()
            manager.expect(EXTENDED, since)
        wait_until(lambda: EXTENDED not in manager.hear_for(0.2))
        manager.expect("STATUS=Loading the data: 1 of 0 MB")  # a pipe has no size
        assert not {"READY=1", FED} & set(manager.lines)
        pipe.write(dump[5 * PIECE:])
    manager.expect("READY=1")
    assert server.client()("DBSIZE") == 40


def test_a_server_that_cannot_load_is_never_ready(manager, start_supervised, tmp_path):
    (tmp_path / "dump.rdb").write_text("nonsense")
    server = start_supervised(folder=tmp_path, wait=False)
    assert server.process.wait(30) == 1
    server.crash()
    assert "READY=1" not in manager.lines[:manager.mark()]


@pytest.mark.concurrent
def test_an_idle_server_feeds_the_watchdog(manager, start_supervised, backend):
    start_supervised(shards=4, backend=backend)
    manager.expect(FED, count=10)


def start_endless_script(server):
    server.client().send(["EVAL", ENDLESS, 0])
    wait_until(lambda: "looping" in server.log())


def test_one_stuck_reactor_starves_the_watchdog(manager, start_supervised):
    server = start_supervised("--busy-reply-threshold", 0, shards=4)
    start_endless_script(server)
    assert manager.hear_for(0.5).count(FED) <= 2  # for turns that it took before


@pytest.mark.concurrent
def test_a_busy_script_that_can_be_killed_feeds_the_watchdog(manager, start_supervised):
    start_endless_script(start_supervised("--busy-reply-threshold", 10, shards=4))
    manager.expect(FED, manager.mark(), count=10)


@pytest.mark.concurrent
@pytest.mark.parametrize("cause", ["SAVE", "SHUTDOWN", signal.SIGTERM], ids=str)
def test_a_long_save_counts_while_it_advances(manager, start_supervised, cause):
    server = start_supervised("--save", "3600 1", "--rdbcompression", "no")
    client = server.client()
    fill(client)
    draft = server.folder / f"temp-{server.process.pid}-now.rdb"
    os.mkfifo(draft)
    if cause == signal.SIGTERM:
        server.process.terminate()
    else:
        client.send([cause])
    with open(draft, "rb") as pipe:
        for _ in range(5):
            since = manager.mark()
            pipe.read(PIECE)
            manager.expect(FED if cause == "SAVE" else EXTENDED, since)
        wait_until(lambda: not {FED, EXTENDED} & set(manager.hear_for(0.2)))
        since = manager.mark()

    # The save has failed and the server goes on, so systemd must not have heard of a stop.
    manager.expect(FED, since, count=5)
    assert "STOPPING=1" not in manager.lines
    statuses = [line for line in manager.lines if line.startswith("STATUS")]
    saving = [] if cause == "SAVE" else ["STATUS=Saving the data before stopping", READY]
    assert statuses == ["STATUS=Starting", READY, *saving]
