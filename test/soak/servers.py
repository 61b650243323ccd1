"""The servers of a soak, and the signs that one has failed."""

import contextlib
import os
import shutil
import subprocess
import time
from pathlib import Path

from certificates import Certificates
from support import SANITIZER_REPORT
from tools.checks import SANITIZER_OPTIONS
from tools.process import Process, reserve_port
from tools.resp import Client

# A script that is merely starved of CPU time must not turn others' replies into BUSY.
COMMON = ["--enable-debug-command", "local", "--busy-reply-threshold", 3_600_000]
MASTER = """
    --shards 4 --appendonly yes --auto-aof-rewrite-min-size 32mb --maxmemory 14mb
    --maxmemory-policy volatile-lru --repl-diskless-sync-delay 0 --repl-backlog-size 4mb
    --proto-max-bulk-len 4mb
""".split()
REPLICA = "--shards 3 --io-backend epoll --repl-backlog-size 64kb".split()


class Fault(Exception):
    """Its text begins with the kind: hang, leak, sanitizer, crash or divergence."""


def expect(what, found, wanted):
    if found != wanted:
        raise Fault(f"divergence: {what}: {found!r:.400}, and not {wanted!r:.400}")


class QuietCertificates(Certificates):
    def openssl(self, *arguments):
        subprocess.run(["openssl", *arguments], cwd=self.folder, check=True, capture_output=True)


class Watched(Process):
    def __init__(self, program, folder, options, deadline):
        folder.mkdir(exist_ok=True)
        variables = [f"{name}={value}" for name, value in SANITIZER_OPTIONS.items()]
        super().__init__(program, folder, [*COMMON, *options], wrapper=["env", *variables])
        self.name, self.deadline = folder.name, deadline

    def client(self):
        return Client(self.port, self.deadline)

    def ask(self, *command):
        with self.client() as client:
            return client.must(*command)

    def info(self):
        with self.client() as client:
            return client.info()

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def check(self, statuses=(None,)):
        status, log = self.process.poll(), self.log()
        if report := SANITIZER_REPORT.search(log):
            raise Fault(f"sanitizer: on the {self.name}:\n{log[report.start():][:12000]}")
        if status not in statuses:
            raise Fault(f"crash: the {self.name} ended with status {status}:\n{log[-4000:]}")

    def stop(self):
        """LeakSanitizer reports only at a clean exit."""
        self.process.terminate()
        try:
            self.process.wait(self.deadline)
        except subprocess.TimeoutExpired:
            raise Fault(f"hang: the {self.name} does not end on SIGTERM") from None
        self.check(statuses=[0])

    def threads(self):
        """What each thread is doing, with its stack if gdb is installed and may attach."""
        lines = [f"Threads of the {self.name}:"]
        for task in sorted(Path(f"/proc/{self.process.pid}/task").glob("*")):
            with contextlib.suppress(OSError):
                name, fields = (task / "stat").read_text().rsplit(")", 1)
                lines.append(f"  {name}) {fields.split()[0]} {(task / 'wchan').read_text()}")
        if shutil.which("gdb"):
            command = ["gdb", "-nx", "-batch", "-iex", "set debuginfod enabled off",
                       "-p", str(self.process.pid), "-ex", "thread apply all backtrace 20"]
            with contextlib.suppress(subprocess.TimeoutExpired):
                lines.append(subprocess.run(command, stdout=subprocess.PIPE, timeout=30,
                                            stderr=subprocess.STDOUT, errors="replace").stdout)
        return "\n".join(lines)


class Servers:
    def __init__(self, program, folder, deadline):
        self.program, self.folder, self.deadline = program, folder, deadline
        self.running = []

    def start_pair(self):
        (self.folder / "certificates").mkdir()
        self.certificates = QuietCertificates(self.folder / "certificates")
        (self.tls_port, first), (self.metrics_port, second) = reserve_port(), reserve_port()
        with first, second:
            self.master = self.start("master", *MASTER, "--metrics-port", self.metrics_port,
                                     "--tls-port", self.tls_port, *self.certificates.options())
        self.replica = self.start("replica", *REPLICA, "--replicaof", "127.0.0.1", self.master.port)
        self.await_replica()

    def start(self, name, *options):
        server = Watched(self.program, self.folder / name, options, self.deadline)
        self.running.append(server)
        server.wait_until_ready()
        return server

    def stop(self, server):
        server.stop()
        server.kill()
        self.running.remove(server)

    def wait(self, what, condition):
        end = time.monotonic() + self.deadline
        while not condition():
            if time.monotonic() > end:
                raise Fault(f"hang: waited {self.deadline} s for {what}")
            time.sleep(0.02)

    def await_replica(self):
        def caught_up():
            theirs = self.replica.info()
            return (theirs["master_link_status"] == "up" and
                    theirs["master_replid"] == ours["master_replid"] and
                    int(theirs["master_repl_offset"]) >= int(ours["master_repl_offset"]))

        self.wait("the link", lambda: self.replica.info()["master_link_status"] == "up")
        ours = self.master.info()
        self.wait("the replica to catch up", caught_up)

    def await_disk(self):
        busy = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"]
        self.wait("a save or rewrite", lambda: set(map(self.master.info().get, busy)) == {"0"})
        info = self.master.info()
        for field in ["rdb_last_bgsave_status", "aof_last_bgrewrite_status",
                      "aof_last_write_status"]:
            expect(field, info[field], "ok")
