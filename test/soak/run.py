"""One soak of one binary."""

import contextlib
import threading
import time
import traceback
from collections import Counter

from differential.draw import Draw
from soak import checks
from soak.chores import Chores
from soak.servers import Fault, Servers
from soak.workloads import WORKLOADS, prepare

CHECKPOINT_SECONDS = 60
SERVER_COUNTS = ["total_commands_processed", "evicted_keys", "expired_keys", "active_defrag_hits",
                 "rdb_saves", "aof_rewrites", "sync_full", "sync_partial_ok"]


class Worker(threading.Thread):
    def __init__(self, soak, workload):
        super().__init__(name=type(workload).__name__, daemon=True)
        self.soak, self.workload = soak, workload
        self.done, self.busy_since = 0, None

    def run(self):
        gate = self.soak.gate
        try:
            while True:
                with gate:
                    gate.wait_for(lambda: self.soak.open or self.soak.over)
                    if self.soak.over:
                        return
                    self.busy_since = time.monotonic()
                self.done += self.workload.step()
                self.workload.steps += 1
                self.busy_since = None
                time.sleep(self.workload.rest)
        except Exception as error:
            self.soak.errors.append(error)
        finally:
            self.workload.close()


class Soak:
    """`cpus` bounds the average use of CPU time by the clients and both servers together.

    The load comes in bursts at full speed, since a load that is spread thin would seldom race.
    """

    def __init__(self, program, folder, *, seed=1, cpus=0.6, deadline=60, say=print):
        self.servers = Servers(program, folder, deadline)
        self.seed, self.cpus, self.say = seed, cpus, say
        self.gate, self.open, self.over = threading.Condition(), False, False
        self.workers, self.errors = [], []
        self.queued = set()  # pushed and not yet popped
        self.checkpoints = 0

    def run(self, seconds):
        with self.running():
            began = time.monotonic()
            while (left := began + seconds - time.monotonic()) > 0 or not self.did_everything():
                if left < -10 * self.servers.deadline:
                    raise Fault(f"hang: some work is never done: {dict(self.counts())}")
                self.load(min(max(left, 2), CHECKPOINT_SECONDS))
                self.checkpoint()
                info = self.servers.master.info()
                self.say(f"{time.monotonic() - began:.0f} s: copies agree; "
                         f"{int(info['total_commands_processed']):,} commands, "
                         f"{info['used_memory_human']} used, "
                         f"{info['used_memory_rss_human']} resident")
            self.finish()

    @contextlib.contextmanager
    def running(self):
        """Turns any failure into a Fault, and leaves no server behind."""
        try:
            self.start()
            yield self
        except Exception as error:
            raise self.diagnose(error) from error
        finally:
            self.set_gate(over=True)
            for server in self.servers.running:
                server.kill()

    def start(self):
        servers = self.servers
        servers.start_pair()
        servers.await_disk()
        self.at_start = {server: checks.holdings(server) for server in servers.running}
        prepare(servers.master)
        for number, kind in enumerate([*WORKLOADS, Chores]):
            self.workers.append(Worker(self, kind(self, Draw(f"{self.seed} {number}"))))
            self.workers[-1].start()

    def set_gate(self, open=False, over=False):
        with self.gate:
            self.open, self.over = open, over
            self.gate.notify_all()

    def cpu_seconds(self):
        return time.process_time() + sum(server.cpu_seconds() for server in self.servers.running)

    def watch(self):
        time.sleep(0.1)
        if self.errors:
            raise self.errors[0]
        for worker in self.workers:
            # Twice the deadline, so that a wait which can name its cause ends first.
            if (since := worker.busy_since) and \
                    time.monotonic() - since > 2 * self.servers.deadline:
                raise Fault(f"hang: a step of {worker.name} does not end")

    def load(self, seconds):
        """Returns with every client between two steps."""
        began, used = time.monotonic(), self.cpu_seconds()
        while (elapsed := time.monotonic() - began) < seconds:
            self.set_gate(open=self.cpu_seconds() - used <= self.cpus * elapsed)
            self.watch()
        self.set_gate()
        while any(worker.busy_since for worker in self.workers):
            self.watch()

    def checkpoint(self):
        for server in self.servers.running:
            server.check()
        checks.check_copies(self.servers)
        checks.check_queues(self.servers.master, self.queued)
        self.checkpoints += 1

    def counts(self):
        counts = Counter()
        for worker in self.workers:
            counts[worker.workload.unit] += worker.done
        return counts

    def did_everything(self):
        """A run that is too short for this goes on."""
        counts, info = self.counts(), self.servers.master.info()
        return (all(counts.values()) and counts[Chores.unit] >= len(Chores.ALL) and
                "0" not in (info["evicted_keys"], info["expired_keys"]))

    def finish(self):
        self.set_gate(over=True)
        for worker in self.workers:
            worker.join()
        info = self.servers.master.info()
        self.say(", ".join(f"{count:,} {unit}" for unit, count in self.counts().items()))
        self.say(", ".join(f"{name} {int(info[name]):,}" for name in SERVER_COUNTS if name in info))
        for line in checks.check_leaks(self.servers, self.at_start):
            self.say(line)
        for server in self.servers.running[::-1]:
            self.servers.stop(server)
        self.say(f"clean, after {self.checkpoints} checkpoints")

    def diagnose(self, error):
        """A server's own failure explains a client's, so it goes first."""
        self.set_gate(over=True)
        if isinstance(error, ConnectionError):
            time.sleep(2)  # a dying server may still be writing its report
        try:
            for server in self.servers.running:
                server.check(statuses=[None, 0])
        except Fault as fault:
            return fault
        text = str(error)
        if not isinstance(error, Fault):
            kind = "hang: no reply in time" if isinstance(error, TimeoutError) else "unexpected"
            text = f"{kind}:\n{''.join(traceback.format_exception(error))}"
        if text.startswith("hang"):
            text = "\n".join([text, *[server.threads() for server in self.servers.running]])
        return Fault(text)
