"""What tests import: the servers behind the fixtures of conftest.py, and helpers.

Replies and their types are described in tools/resp.py.
"""

import contextlib
import ctypes
import functools
import os
import re
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import redis

from tools.process import ROOT, Process, debian_redis
from tools.resp import Client

SHOAL = Path(os.environ.get("SHOAL_SERVER", ROOT / "build" / "shoal-server")).absolute()
SANITIZER_REPORT = re.compile(r"(ERROR|WARNING|FATAL): \w+Sanitizer|runtime error:")
TURNS = 50  # of a race: enough that a turn fits in the sockets' buffers


@functools.cache
def oracle_program():
    return os.environ.get("SHOAL_ORACLE") or debian_redis()


@functools.cache
def sanitized():
    """Whether the server was built with a sanitizer, which changes its use of memory and time."""
    return re.search(rb"__[at]san_init", SHOAL.read_bytes()) is not None


@functools.cache
def kernel_allows_io_uring(entries=1):
    """Asks the kernel and not the server, so that a broken back end is not taken for a refusal."""
    io_uring_setup, parameters = 425, ctypes.create_string_buffer(120)
    ring = ctypes.CDLL(None).syscall(io_uring_setup, entries, parameters)
    if ring >= 0:
        os.close(ring)
    return ring >= 0


def in_namespaces(kinds, setup):
    """A `wrapper` that runs a shell command in new namespaces first. May skip the test."""
    unshare = ["unshare", "--user", "--map-root-user", *kinds, "sh", "-c"]
    script = f'PATH="$PATH:/usr/sbin:/sbin" && {setup} && exec "$0" "$@"'
    trial = subprocess.run([*unshare, script, "true"], capture_output=True, text=True)
    if trial.returncode:
        pytest.skip(f"namespaces are not permitted here: {trial.stderr.strip()}")
    return [*unshare, script]


def shared_data(name):
    """A path under ../shared/data, the public test data. Without it the test is skipped."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"../shared/data/{name} is absent")
    return path


def wait_until(condition, timeout=30):
    """Polls until `condition()` is true, and returns its value."""
    deadline, pause = time.monotonic() + timeout, 0.001
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s"
        time.sleep(pause)
        pause = min(2 * pause, 0.05)
    return value


def in_parallel(*functions):
    """Calls each on a thread of its own, and returns their results."""
    with ThreadPoolExecutor(len(functions)) as pool:
        return [future.result() for future in [pool.submit(function) for function in functions]]


def for_each_number(client, command, numbers, reply=b"+OK\r\n"):
    """Sends an inline command with each number in place of its %d, faster than `pipeline` can."""
    client.write(b"".join([command % number + b"\r\n" for number in numbers]))
    assert client.input.read(len(reply) * len(numbers)).count(reply) == len(numbers)


@contextlib.contextmanager
def stopped(server):
    server.process.send_signal(signal.SIGSTOP)
    try:
        os.waitid(os.P_PID, server.process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


def race(server, *scripts):
    """Gives each list of commands a client, feeds them all in turns, and returns their replies.

    The server is faster than this loop. So it is held while a turn is written, and then finds work
    on all its reactors at once.
    """
    clients = [server.client() for _ in scripts]
    for client in clients:
        client.must("PING")
    replies = [[] for _ in scripts]
    for turn in range(TURNS):
        shares = [script[len(script) * turn // TURNS:len(script) * (turn + 1) // TURNS]
                  for script in scripts]
        with stopped(server):
            for client, share in zip(clients, shares):
                client.send(*share)
        for client, share, received in zip(clients, shares, replies):
            received += [client.read() for _ in share]
    return replies


def statistic(client, name):
    """A whole-number field of INFO."""
    return int(client.info()[name])


def block(observer, client, *command):
    """Sends a command, and returns once the client is blocked in it or held by a pause."""
    before = statistic(observer, "blocked_clients")
    client.send(command)
    wait_until(lambda: statistic(observer, "blocked_clients") > before)
    return client


def shard_counts(client, name):
    """One field of each shard's line in INFO."""
    lines = [line for field, line in client.info("shards").items() if field != "shards"]
    return [int(dict(item.split("=") for item in line.split(","))[name]) for line in lines]


def run_shoal(*arguments, wrapper=(), **keywords):
    """Runs the server to its end, for --help and for starts that must fail."""
    result = subprocess.run([*wrapper, SHOAL, *map(str, arguments)], stdin=subprocess.DEVNULL,
                            timeout=30, capture_output=True, errors="replace", **keywords)
    assert not SANITIZER_REPORT.search(result.stderr), result.stderr
    return result


class Server(Process):
    """A server under test. It closes the clients that it made when it stops."""

    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        self.clients = []

    def client(self, protocol=2, address=None):
        client = Client(address or self.port)
        self.clients.append(client)
        if protocol != 2:
            client.must("HELLO", protocol)
        return client

    def redis_py(self, **keywords):
        client = redis.Redis("127.0.0.1", self.port, socket_timeout=60, **keywords)
        self.clients.append(client)
        return client

    def close_clients(self):
        while self.clients:
            client = self.clients.pop()
            client.close()
            if isinstance(client, redis.Redis):
                client.connection_pool.disconnect()

    def healthy(self):
        return self.process.poll() is None and not SANITIZER_REPORT.search(self.log())

    def crash(self):
        """Ends it with SIGKILL, which then does not fail the test."""
        self.kill()
        self.process.returncode = 0

    def stop(self):
        """Sends SIGTERM, unless the server has ended, and demands a clean exit."""
        self.process.terminate()
        try:
            status = self.process.wait(30)
        except subprocess.TimeoutExpired:
            status = "none, 30 s after SIGTERM"
        finally:
            self.kill()
            self.close_clients()
        log = self.log()
        report = SANITIZER_REPORT.search(log)
        if report or status != 0:
            shown = log[max(report.start() - 200, 0):][:12000] if report else log[-4000:]
            pytest.fail(f"the server's exit status: {status}\n{shown}", pytrace=False)
