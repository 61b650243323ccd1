"""A short soak, and proof that it notices each kind of fault."""

import pytest

from soak.run import Soak
from soak.servers import Fault
from soak.workloads import ACCOUNTS, LISTS
from support import SHOAL

pytestmark = pytest.mark.slow


@pytest.fixture
def soak(tmp_path):
    return Soak(SHOAL, tmp_path, cpus=2)


@pytest.mark.concurrent
@pytest.mark.timeout(300)
def test_a_short_soak_is_clean(soak):
    soak.run(5)
    assert soak.checkpoints and all(soak.counts().values())


def test_a_broken_total_is_noticed_under_load(soak):
    with pytest.raises(Fault, match="^divergence: the total"), soak.running():
        soak.servers.master.ask("INCR", ACCOUNTS[0])
        soak.load(60)


def test_an_element_that_was_not_pushed_is_noticed(soak):
    with pytest.raises(Fault, match="^divergence: b'extra' was popped"), soak.running():
        soak.servers.master.ask("RPUSH", LISTS[0], "extra")
        soak.load(60)


def test_a_lost_element_is_noticed(soak):
    with pytest.raises(Fault, match="^divergence: elements lost"), soak.running():
        soak.queued.add(b"lost")
        soak.checkpoint()


def test_a_replica_that_differs_is_noticed(soak):
    with pytest.raises(Fault, match="^divergence: the replica"), soak.running():
        soak.servers.replica.ask("CONFIG", "SET", "replica-read-only", "no")
        soak.servers.replica.ask("SET", "extra", "value")
        soak.checkpoint()


def test_a_log_that_lacks_writes_is_noticed(soak):
    with pytest.raises(Fault, match="^divergence: a restart from the append"), soak.running():
        soak.servers.master.ask("CONFIG", "SET", "appendonly", "no")
        soak.servers.master.ask("SET", "extra", "value")
        soak.checkpoint()


def test_a_hang_is_reported_with_the_threads(soak):
    with pytest.raises(Fault, match=r"(?s)^hang: .*Threads of the master.*reactor"), soak.running():
        with soak.servers.master.client() as client:
            client.send(["DEBUG", "SLEEP", 100])  # a SIGSTOP would be undone by the chore `freeze`
            soak.servers.deadline = 0.5
            soak.load(60)


def test_what_an_emptied_server_still_holds_is_a_leak(soak):
    with pytest.raises(Fault, match="^leak: descriptors.* used_memory.* of the"), soak.running():
        with soak.servers.master.client() as client:
            client.must("WATCH", bytes(1_000_000))
            soak.servers.deadline = 3
            soak.finish()


def test_a_sanitizer_report_fails_the_soak(soak):
    with pytest.raises(Fault, match="^sanitizer: on the replica"), soak.running():
        soak.servers.replica.ask("DEBUG", "LOG", "WARNING: ThreadSanitizer: data race")
        soak.checkpoint()


def test_a_crash_is_named_as_the_cause(soak):
    with pytest.raises(Fault, match="^crash: the master ended with status -9"), soak.running():
        soak.servers.master.process.kill()
        soak.load(60)
