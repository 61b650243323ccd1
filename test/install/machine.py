"""Boots systemd on a root folder, as PID 1 of namespaces that have only a loopback network."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path

from support import wait_until

NAME = f"shoal-test-{os.getpid()}"


def run(*command, check=True, **keywords):
    """Returns the command's output."""
    result = subprocess.run([str(word) for word in command], stdin=subprocess.DEVNULL,
                            capture_output=True, text=True, **keywords)
    assert not (check and result.returncode), f"{command}\n{result.stdout}{result.stderr}"
    return result.stdout.strip()


@contextlib.contextmanager
def own_cgroups():
    """Gives a group in each hierarchy by which systemd tracks processes, and removes it after."""
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    groups = [Path(place) / NAME for _, place, kind, options, *_ in mounts
              if kind == "cgroup2" or "name=systemd" in options]
    for group in groups:
        group.mkdir()
    try:
        yield groups
    finally:
        for group in groups:
            for folder, _, _ in os.walk(group, topdown=False):
                os.rmdir(folder)


class Machine:
    """machine("command", "argument") runs a command inside it."""

    def __init__(self, root, init):
        self.root, self.init = root, init

    def __call__(self, *command, **keywords):
        return run("nsenter", "--target", self.init, "--all", *command, **keywords,
                   env={"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"})

    def property(self, unit, name):
        return self("systemctl", "show", "--value", "--property", name, unit)


def find_init(nspawn):
    assert nspawn.poll() is None, "systemd-nspawn has ended"
    for child in Path(f"/proc/{nspawn.pid}/task/{nspawn.pid}/children").read_text().split():
        if Path(f"/proc/{child}/root/run/systemd/private").exists() and not os.path.samefile(
                f"/proc/{child}/root", "/"):
            return child


@contextlib.contextmanager
def booted(root):
    with own_cgroups() as groups:
        def enter_groups():
            for group in groups:
                (group / "cgroup.procs").write_text("0")

        nspawn = subprocess.Popen(
            ["systemd-nspawn", "--quiet", "--boot", "--directory", root, "--private-network",
             "--register=no", "--keep-unit", "--link-journal=no", "--console=passive",
             f"--machine={NAME}"],
            stdin=subprocess.DEVNULL, preexec_fn=enter_groups)
        init = None
        try:
            init = wait_until(lambda: find_init(nspawn), timeout=120)
            machine = Machine(root, init)
            wait_until(lambda: machine("systemctl", "is-system-running", check=False)
                       in ("running", "degraded"), timeout=120)
            yield machine
        finally:
            if init:
                os.kill(int(init), signal.SIGKILL)  # and with it all of its namespace
            else:
                nspawn.terminate()
            nspawn.wait(120)
