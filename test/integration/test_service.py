"""The server as the operating system sees it: daemon, title, OOM score, CPUs and crashes."""

import contextlib
import ctypes
import os
import re
import select
import signal
from pathlib import Path

import pytest

from support import SHOAL, in_namespaces, run_shoal, sanitized, statistic, wait_until
from tools.process import reserve_port
from tools.resp import Client

CPUS = sorted(os.sched_getaffinity(0))
NO_CORE = ["prlimit", "--core=0"]


def proc(server, name):
    return Path(f"/proc/{server.process.pid}/{name}").read_text()


def named_threads(server):
    """Their names and ids. One may end meanwhile, as the loader does."""
    for task in Path(f"/proc/{server.process.pid}/task").iterdir():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            yield (task / "comm").read_text().strip(), int(task.name)


def threads(server):
    return dict(named_threads(server))


def run_daemon(port, folder, *options, **keywords):
    return run_shoal("--daemonize", "yes", "--bind", "127.0.0.1", "--port", port, "--shards", 2,
                     "--save", "", *options, cwd=folder, **keywords)


@pytest.mark.parametrize("has_pidfile", [True, False])
def test_a_daemon_listens_and_has_its_pidfile_when_the_command_returns(tmp_path, has_pidfile):
    port, reservation = reserve_port()
    if has_pidfile:
        options, wrapper = ["--pidfile", "redis.pid"], ()
    else:
        options, wrapper = [], in_namespaces(["--mount"], f"mount --bind {tmp_path} /var/run")
    with reservation:
        result = run_daemon(port, tmp_path, "--logfile", "log", *options, wrapper=wrapper)
        assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
        pid = int((tmp_path / "redis.pid").read_text())
        handle = os.pidfd_open(pid)
        try:
            with Client(port) as client:
                assert statistic(client, "process_id") == pid == os.getsid(pid)
            assert [os.readlink(f"/proc/{pid}/fd/{n}") for n in range(3)] == [
                "/dev/null", "/dev/null", str(tmp_path / "log")]
        finally:
            signal.pidfd_send_signal(handle, signal.SIGTERM)
            assert select.select([handle], [], [], 30)[0]
            os.close(handle)
    assert (tmp_path / "log").read_text().endswith("bye bye\n")
    assert not (tmp_path / "redis.pid").exists()


def test_a_daemon_that_cannot_listen_fails_the_command(server, tmp_path):
    result = run_daemon(server.port, tmp_path, "--pidfile", "pid", "--logfile", "log")
    assert result.returncode == 1 and "the cause is in log" in result.stderr
    assert "in use" in (tmp_path / "log").read_text() and not (tmp_path / "pid").exists()


def test_closed_standard_streams_are_not_reused(start_server):
    server = start_server(wrapper=["sh", "-c", 'exec "$0" "$@" <&- >&-'])
    assert [os.readlink(f"/proc/{server.process.pid}/fd/{n}") for n in (0, 1)] == ["/dev/null"] * 2


def title(server):
    return proc(server, "cmdline").rstrip("\0")


def test_the_title_hides_the_arguments_and_follows_the_settings(start_server):
    server = start_server("--requirepass", "hunter1", wrapper=["env", f"ROOM={'x' * 600}"])
    assert title(server) == f"{SHOAL} 127.0.0.1:{server.port}"
    client = server.client()
    client.must("AUTH", "hunter1")
    for template, shown in [
            (" {port}|{tls-port}|{unixsocket}|{config-file}|{{x} ", f"{server.port}|0||-|{{x}}"),
            ("long" * 150, "long" * 150), ("a\n\x1b[2J", "a\\x0a\\x1b[2J")]:
        client.must("CONFIG", "SET", "proc-title-template", template)
        assert title(server) == shown
    assert "template format" in client("CONFIG", "SET", "proc-title-template", "{server-mode}").text


def test_the_title_of_a_cluster_node_says_so(start_server):
    assert title(start_server("--cluster-enabled", "yes")).endswith(" [cluster]")


def test_the_title_can_be_left_alone(start_server):
    assert title(start_server("--set-proc-title", "no")).endswith("\0--set-proc-title\0no")


def test_the_oom_score_follows_the_role_and_the_settings(start_server):
    server = start_server("--oom-score-adj", "yes", "--oom-score-adj-values", "1 20 800",
                          wrapper=["choom", "-n", 900, "--"])
    client = server.client()
    port, reservation = reserve_port()
    with reservation:
        for command, score in [("PING", 901), (f"REPLICAOF 127.0.0.1 {port}", 920),
                               ("CONFIG SET oom-score-adj no", 900),
                               ("CONFIG SET oom-score-adj relative", 920),
                               ("REPLICAOF NO ONE", 901)]:
            client.must(*command.split())
            assert int(proc(server, "oom_score_adj")) == score, command
    for mode, master, score in [("absolute", 950, 950), ("relative", 2000, 1000)]:
        client.must("CONFIG", "SET", "oom-score-adj", mode, "oom-score-adj-values", f"{master} 0 0")
        assert int(proc(server, "oom_score_adj")) == score


def test_a_score_that_the_kernel_refuses_fails_only_its_own_change(start_server):
    server = start_server("--oom-score-adj", "absolute", "--oom-score-adj-values", "-1000 0 0",
                          wrapper=["choom", "-n", 900, "--", *in_namespaces([], "true")])
    if int(proc(server, "oom_score_adj")) != 900:
        pytest.skip("any process may have the lowest score here")
    assert "Cannot set oom_score_adj: Permission denied" in server.log()
    client = server.client()
    client.must("CONFIG", "SET", "timeout", 500)
    client.must("CONFIG", "SET", "oom-score-adj-values", "950 0 0")
    assert "Failed to set" in client("CONFIG", "SET", "oom-score-adj-values", "-1000 0 0").text
    assert client("CONFIG", "GET", "oom-score-adj-values")[1] == b"950 0 0"


def test_a_change_that_fails_leaves_the_title_and_the_score(start_server, server):
    own = start_server(wrapper=["choom", "-n", 900, "--"])
    before = title(own)
    reply = own.client()("CONFIG", "SET", "oom-score-adj", "yes", "oom-score-adj-values", "5 5 5",
                         "proc-title-template", "other", "port", server.port)
    assert "Unable to listen" in reply.text
    assert (title(own), int(proc(own, "oom_score_adj"))) == (before, 900)


@pytest.mark.parametrize("system, option, is_declined", [
    ("[always] madvise never", "yes", True), ("[always] madvise never", "no", False),
    ("always [madvise] never", "yes", False)])
def test_huge_pages_are_declined_where_all_memory_would_get_them(start_server, system, option,
                                                                 is_declined):
    stand_in = in_namespaces(["--mount"], f"""
        mount -t tmpfs none /sys/kernel/mm && mkdir /sys/kernel/mm/transparent_hugepage &&
        echo '{system}' >/sys/kernel/mm/transparent_hugepage/enabled""".strip())
    server = start_server("--disable-thp", option, wrapper=stand_in)
    assert ("huge pages are declined" in server.log()) == is_declined


@pytest.mark.skipif(len(CPUS) < 2, reason="there is only one CPU")
def test_each_kind_of_thread_keeps_to_its_cpus(start_server):
    first, second = CPUS[:2]
    server = start_server("--server_cpulist", second, "--bio_cpulist", f"{first}-{first + 1}:2",
                          "--bgsave_cpulist", f"{first},{second}", "--aof_rewrite_cpulist", second,
                          shards=None)
    client = server.client()
    assert statistic(client, "shards") == 1

    def cpus(name):
        return os.sched_getaffinity(wait_until(lambda: threads(server).get(name)))

    client.must("CONFIG", "SET", "appendonly", "yes")
    wait_until(lambda: cpus("snapshot") == {second})
    assert [cpus(name) for name in ["reactor-0", "aof-writer", "to-replicas"]] == [
        {second}, {first}, {first}]
    client.must("BGSAVE", "SCHEDULE")
    wait_until(lambda: cpus("snapshot") == {first, second})


@pytest.mark.parametrize("cpus, cause", [
    *[(bad, "expected a list") for bad in ["a", "1,", "3-1", "0-3:0", "0:2", "8192", "0 1", "+0"]],
    ("8191", "this process may use none")])
def test_a_bad_list_of_cpus_stops_the_start(cpus, cause):
    result = run_shoal("--check-config", "-", "--bio_cpulist", cpus)
    assert result.returncode == 1 and f"command line: 'bio_cpulist': {cause}" in result.stderr


def end_with(server, number, thread):
    wait_until(lambda: "Ready to accept" in server.log())  # or that line may land in the report
    assert ctypes.CDLL(None).tgkill(server.process.pid, threads(server)[thread], number) == 0
    assert server.process.wait(30) == -number
    server.crash()
    return server.log()


@pytest.mark.parametrize("number", [signal.SIGABRT, signal.SIGSEGV], ids=lambda number: number.name)
def test_a_crash_is_reported_with_every_thread(start_server, backend, number):
    if sanitized() and number != signal.SIGABRT:
        pytest.skip("the sanitizer reports it too")
    server = start_server("--requirepass", "hunter1", backend=backend, wrapper=NO_CORE)
    log = end_with(server, number, "reactor-1")
    assert f"got {number.name}, sent by process {os.getpid()} ===" in log
    traces = dict(re.findall(r"# Thread (.*):\n((?:.* #   .*\n)+)", log))
    assert " run_reactor" in traces["reactor-1, which got the signal"]
    assert " run_reactor" in traces["reactor-0"] and " main" in traces["shoal-server"]
    assert log.endswith("End of the crash report ===\n") and "hunter" not in log


def test_every_thread_has_its_name_once_the_server_is_ready(start_server):
    server = start_server("--appendonly", "yes")
    wait_until(lambda: "Ready to accept" in server.log())  # it answers before all threads run
    names = [name for name, _ in named_threads(server)]
    assert names.count("shoal-server") == 1
    assert {"reactor-0", "stall-detector", "snapshot", "to-replicas"} <= set(names)


def test_the_crash_report_can_be_switched_off(start_server):
    server = start_server(wrapper=NO_CORE)
    server.client().must("CONFIG", "SET", "crash-log-enabled", "no")
    assert "Crash report" not in end_with(server, signal.SIGABRT, "reactor-0")
