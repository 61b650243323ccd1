"""Fixtures for tests of the real binary.

SHOAL_SERVER names the binary (default: build/shoal-server), and SHOAL_ORACLE the redis-server to
compare it with (default: Debian's). A server that crashes, has a sanitizer report or does not end
cleanly on SIGTERM fails its test. setup.cfg has the markers and the time limit of a test.
"""

import contextlib
import itertools
import os
from pathlib import Path

import pytest

from certificates import Certificates
from cluster_support import CLUSTER, Node
from support import SHOAL, Server, kernel_allows_io_uring, oracle_program
from tools.process import reserve_port
from tools.resp import Client


@contextlib.contextmanager
def launcher(tmp_path_factory):
    """Gives a function that starts servers, and stops them all at the end."""
    with contextlib.ExitStack() as running:
        def launch(program, options, *, folder=None, wait=True, **keywords):
            server = Server(program, folder or tmp_path_factory.mktemp("server"), options,
                            **keywords)
            if wait:
                server.wait_until_ready()
            running.callback(server.stop)
            return server

        yield launch


@pytest.fixture
def start_server(tmp_path_factory):
    """start_server("--maxmemory", "8mb", shards=4, backend="epoll") starts a private server.

    shards=None leaves the count to the server. For `folder`, `config` and `wrapper` see Process.
    """
    with launcher(tmp_path_factory) as launch:
        def start(*options, shards=2, backend=None, **keywords):
            chosen = ["--shards", shards] if shards else []
            chosen += ["--io-backend", backend] if backend else []
            return launch(SHOAL, [*chosen, *options], **keywords)

        yield start


@pytest.fixture
def start_oracle(tmp_path_factory):
    """start_oracle(*options) starts a real redis-server."""
    with launcher(tmp_path_factory) as launch:
        yield lambda *options, **keywords: launch(oracle_program(), options, **keywords)


@pytest.fixture
def start_node(start_server, start_oracle):
    """start_node(*options, redis=False) starts a cluster's node that knows no other."""
    def start(*options, redis=False, **keywords):
        return Node((start_oracle if redis else start_server)(*CLUSTER, *options, **keywords))

    return start


@pytest.fixture
def spare_port():
    with contextlib.ExitStack() as reservations:
        def reserve():
            port, reservation = reserve_port()
            reservations.enter_context(reservation)
            return port

        yield reserve


@pytest.fixture(scope="session")
def shared_servers():
    """Holds the shared server, if one is running."""
    servers = []
    yield servers
    for server in servers:
        server.stop()


@pytest.fixture
def server(shared_servers, tmp_path_factory):
    """An empty server with four shards, shared between tests: leave its settings alone."""
    if not shared_servers:
        started = Server(SHOAL, tmp_path_factory.mktemp("shared"), ["--shards", 4])
        started.wait_until_ready()
        shared_servers.append(started)
    (shared,) = shared_servers
    yield shared
    shared.close_clients()
    flushed = False
    try:
        with Client(shared.port) as client:
            # Or the next test could find a closed client still blocked, subscribed or writing.
            client.must("CLIENT", "KILL", "SKIPME", "yes")
            flushed = client.must("FLUSHALL") == "OK"
    finally:
        if not (flushed and shared.healthy()):
            shared_servers.pop().stop()


@pytest.fixture
def client(server):
    """A RESP2 connection to the shared server: client("GET", "key") returns the reply."""
    return server.client()


@pytest.fixture
def client3(server):
    """A RESP3 connection to the shared server."""
    return server.client(protocol=3)


@pytest.fixture
def redis_py(server):
    """The redis-py library, connected to the shared server."""
    return server.redis_py()


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return Certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(params=["io_uring", "epoll"])
def backend(request):
    """Runs a test once for each network back end. Pass it to start_server."""
    if request.param == "io_uring" and not kernel_allows_io_uring():
        pytest.skip("io_uring is refused here")
    return request.param


@pytest.fixture(params=[2, 4, 16])
def racing_server(request, start_server, backend):
    """A private server whose reactors really run side by side. See `race` in support.py."""
    server = start_server(shards=request.param, backend=backend)
    # Left to itself, the kernel often runs threads that wake each other on one CPU, in turns.
    threads = sorted(int(task.name) for task in Path(f"/proc/{server.process.pid}/task").iterdir()
                     if (task / "comm").read_text().startswith("reactor"))
    assert len(threads) == request.param
    for thread, cpu in zip(threads, itertools.cycle(os.sched_getaffinity(0))):
        os.sched_setaffinity(thread, [cpu])
    return server
