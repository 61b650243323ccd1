"""`meson install` from a clone of the last commit, and the container image of the working tree."""

import contextlib
import shutil
import tempfile
from pathlib import Path

import pytest

from machine import run
from support import Server, wait_until
from tools.process import ROOT

pytestmark = pytest.mark.timeout(1800)
UNOPTIMISED = ["-Doptimization=0", "-Db_lto=false", "-Ddebug=false"]  # the package is not


def test_an_install_from_a_clone_runs(scratch):
    clone, prefix = scratch / "clone", scratch / "prefix"
    config = prefix / "etc/shoal/shoal.conf"
    run("git", "clone", ROOT.as_uri(), clone)
    run("meson", "setup", "build", f"--prefix={prefix}", *UNOPTIMISED, cwd=clone)
    run("meson", "install", "-C", "build", cwd=clone)
    config.write_text(config.read_text() + "maxmemory 12345678\n")
    run("meson", "install", "-C", "build", cwd=clone)  # which must keep that line
    shutil.rmtree(clone)

    server = Server(prefix / "bin/shoal-server", scratch, config=config)
    server.wait_until_ready()
    try:
        assert server.client().pipeline([["SET", "a", 1], ["SAVE"], ["CONFIG", "GET", "maxmemory"]
                                         ]) == ["OK", "OK", [b"maxmemory", b"12345678"]]
    finally:
        server.stop()
    run(prefix / "bin/shoal-check", scratch / "dump.rdb")
    run("systemd-analyze", "verify", prefix / "lib/systemd/system/shoal.service",
        env={"PATH": "/usr/bin", "MANPATH": str(prefix / "share/man")})
    assert (prefix / "share/man/man1/shoal-check.1").exists()


@pytest.fixture
def short_path():
    """podman refuses a run root of more than 50 characters."""
    with tempfile.TemporaryDirectory(prefix="shoal-") as folder:
        yield folder


@pytest.fixture
def podman(scratch, short_path):
    """podman with a store of its own, in which the image `shoal` has been built."""
    store = ["--root", scratch / "store", "--runroot", short_path, "--storage-driver", "vfs"]

    def podman(*arguments, **keywords):
        return run("podman", *store, "--tmpdir", scratch / "tmp", "--runtime", "runc",
                   "--events-backend", "none", *arguments, **keywords)

    run("mmdebstrap", "--quiet", "--variant=minbase", "bookworm", scratch / "base.tar")
    try:
        podman("import", scratch / "base.tar", "localhost/base")
        run("buildah", *store, "bud", "--isolation", "chroot", "--pull-never", "--tag", "shoal",
            "--build-arg", "BASE=localhost/base",
            "--build-arg", f"MESON_OPTIONS={' '.join(UNOPTIMISED)}",
            "--file", ROOT / "etc/Containerfile", ROOT)
        yield podman
    finally:
        podman("rm", "--all", "--force", "--time", 0)


def test_the_image_serves_under_the_default_profile_and_keeps_its_data(podman):
    # podman's defaults are above the hard limits, which root may not raise on every machine.
    limits = ["--ulimit", "nofile=4096:4096", "--ulimit", "nproc=4096:4096"]

    @contextlib.contextmanager
    def container():
        name = podman("run", "--detach", "--pull=never", "--network", "none", *limits,
                      "--volume", "data:/data", "shoal", "--requirepass", "secret")
        wait_until(lambda: "Ready to accept" in podman("logs", name))
        pid = podman("inspect", "--format", "{{.State.Pid}}", name)
        status = Path(f"/proc/{pid}/status").read_text()
        assert "Seccomp:\t2" in status and "Uid:\t999\t999\t" in status
        yield lambda *command: run("nsenter", "--target", pid, "--net", "redis-cli", "-a", "secret",
                                   *command)
        podman("stop", name)
        assert podman("inspect", "--format", "{{.State.ExitCode}}", name) == "0"

    with container() as ask:
        assert ask("SET", "kept", 1) == "OK"
        assert ask("EVAL", "return cjson.encode({1})", 0) == "[1]"
    with container() as ask:
        assert ask("GET", "kept") == "1"
