"""The stall detector. A starved machine adds stalls of its own, so no test counts on their absence
unless the detector is off."""

import re

import pytest

from support import for_each_number, shard_counts, statistic, wait_until


@pytest.fixture
def start(start_server):
    return lambda *options: start_server("--enable-debug-command", "yes", *options)


def logs(server, pattern, provoke):
    """Provokes it again and again, as a stall of the machine's own may begin a quiet period."""
    def attempt():
        provoke()
        server.client()("INFO")  # once the turn is over
        return re.search(pattern, server.log())

    return wait_until(attempt, 90)


def test_a_stall_is_logged_with_its_command_and_client(start):
    server = start("--stall-threshold", 100)
    client = server.client()
    number = client("CLIENT", "ID")
    match = logs(server, r"Reactor \d was held for (\d+) ms, (\d+) ms of it by debug 'SLEEP' and 1 "
                 rf"more from client id={number} addr=127.0.0.1:\d+",
                 lambda: client.must("DEBUG", "SLEEP", 0.2))
    assert int(match[1]) >= int(match[2]) >= 190
    stalls = shard_counts(client, "stalls")
    assert 1 <= sum(stalls) <= statistic(client, "reactor_stalls")


@pytest.mark.concurrent
def test_a_command_is_named_while_it_still_runs_even_if_nothing_is_timed(start):
    server = start("--stall-threshold", 1_000_000, "--latency-tracking", "no",
                   "--slowlog-log-slower-than", -1, "--busy-reply-threshold", 1000)
    stuck, other = server.client(), server.client()
    other.must("CONFIG", "SET", "stall-threshold", 300)
    stuck.send(["EVAL", "while true do redis.call('ping') end", 0])
    wait_until(lambda: re.search(r"held for \d+ ms, and is still in (eval|a busy)", server.log()))
    wait_until(lambda: other("SCRIPT", "KILL") == "OK")
    wait_until(lambda: re.search(r"was held for \d+ ms, and was found in (eval|a busy)",
                                 server.log()))


def test_a_task_is_named(start):
    server = start("--stall-threshold", 0)
    client = server.client()
    for_each_number(client, b"SET %d v", range(100_000))
    client.must("CONFIG", "SET", "stall-threshold", 3)
    logs(server, r"in a task of data\.c", lambda: client.must("DEBUG", "RELOAD"))


def test_the_log_shows_no_password(start):
    server = start("--stall-threshold", 2, "--requirepass", "secret")
    client = server.client()
    client.must("AUTH", "secret")
    logs(server, r"by auth '\(redacted\)' from", lambda: client("AUTH", b"hunter2" * 4_000_000))
    assert "hunter2" not in server.log()


def test_the_shown_argument_is_short_and_stays_on_its_line(start):
    server = start("--stall-threshold", 50)
    client = server.client()
    script = ("\nlocal function now() local t = redis.call('time') return t[1] + t[2] / 1e6 end "
              "local last = now() + ARGV[1] while now() < last do end")
    logs(server, r"by eval '\\x0alocal function .{48}\.\.\.' and 3 more from",
         lambda: client.must("EVAL", script, 0, 0.1, "private"))
    assert "private" not in server.log()


def test_many_stalls_are_all_counted_but_seldom_logged(start):
    server = start("--stall-threshold", 5)
    client = server.client()
    for _ in range(40):
        client.must("DEBUG", "SLEEP", 0.01)
    assert statistic(client, "reactor_stalls") >= 40
    assert 1 <= server.log().count("held for") <= 20


def test_a_threshold_of_zero_turns_it_off(start):
    server = start("--stall-threshold", 0)
    client = server.client()
    client.must("DEBUG", "SLEEP", 0.6)
    assert (statistic(client, "reactor_stalls"), server.log().count("held for")) == (0, 0)
