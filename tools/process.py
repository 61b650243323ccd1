"""Runs a RESP server, Shoal or a peer, on a loopback port of its own."""

from __future__ import annotations

import os
import random
import shutil
import socket
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from tools.resp import Client

ROOT = Path(__file__).resolve().parent.parent
CLUSTER_BUS_OFFSET = 10000


def debian_redis() -> Path:
    """Debian's redis-server, without the package that would start it as a service.

    redis-tools holds the whole server as redis-check-rdb, which goes by the name it is run under.
    """
    target = shutil.which("redis-check-rdb")
    if not target:
        raise FileNotFoundError("redis-check-rdb is missing: install the package redis-tools")
    link = ROOT / ".cache" / "redis-server"
    link.parent.mkdir(exist_ok=True)
    fresh = link.with_suffix(f".{os.getpid()}")
    fresh.symlink_to(target)
    return fresh.replace(link)


def reserve_port() -> tuple[int, socket.socket]:
    """A free port below the ephemeral range, whose cluster bus port is free too.

    It is above the number of slots, so a test that masks ports in a reply masks no slot.
    While the returned socket is open, no other process gets the same port from this function.
    """
    for port in random.SystemRandom().sample(range(16385, 22000), 200):
        reservation = socket.socket(socket.AF_UNIX)
        try:
            reservation.bind(f"\0shoal-port-{port}")
            for candidate in (port, port + CLUSTER_BUS_OFFSET):
                with socket.socket() as probe:
                    probe.bind(("127.0.0.1", candidate))
            return port, reservation
        except OSError:
            reservation.close()
    raise OSError("no free port on 127.0.0.1")


class Process:
    """A server that works in `folder`, where its output goes to server.log.

    `options` follow the default ones, and so override them. `config` is a configuration file.
    `wrapper` is a command that runs the server in its own place, such as taskset.
    """

    def __init__(self, program: Path | str, folder: Path, options: Sequence[object] = (), *,
                 config: Path | None = None, wrapper: Sequence[object] = ()) -> None:
        self.port, self._reservation = reserve_port()
        self.folder = folder
        command = [*wrapper, os.path.abspath(shutil.which(program) or program)]
        command += [config] if config else []
        command += ["--port", self.port, "--bind", "127.0.0.1", "--save", "", *options]
        with open(folder / "server.log", "ab") as log:
            self.process = subprocess.Popen([str(word) for word in command], cwd=folder,
                                            stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def wait_until_ready(self, address: tuple[str, int] | str | None = None) -> None:
        deadline = time.monotonic() + 45
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                with Client(address or self.port) as client:
                    if "LOADING" not in str(client("PING")):
                        return
            except OSError:
                pass
            time.sleep(0.005)
        self.kill()
        raise RuntimeError(f"the server did not start:\n{self.log()[-4000:]}")

    def log(self) -> str:
        return (self.folder / "server.log").read_text(errors="replace")

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")

    def memory(self) -> int:
        """Proportional set size of the process and its children, in bytes."""
        pid, total = str(self.process.pid), 0
        for each in [pid, *Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]:
            try:
                rollup = Path(f"/proc/{each}/smaps_rollup").read_text()
                total += int(rollup.split("Pss:")[1].split()[0]) * 1024
            except (OSError, IndexError):
                continue  # the child has just ended
        return total

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        self._reservation.close()
