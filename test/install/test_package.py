"""The Debian package under a real systemd. The tests share one machine, and run in this order."""

import pytest

from support import wait_until

pytestmark = pytest.mark.timeout(1800)


def ask(machine, *command, port=7000):
    return machine("redis-cli", "-p", port, *command)


def test_installing_starts_nothing_and_leaves_redis_alone(machine):
    assert machine.property("shoal", "ActiveState") == "inactive"
    assert machine.property("shoal", "UnitFileState") == "disabled"
    server = ask(machine, "INFO", "server", port=6379)
    assert "redis_version:7.0" in server and "shoal" not in server
    assert machine("dpkg-query", "--show", "--showformat=${Conffiles}", "shoal").split()[::2] == [
        "/etc/logrotate.d/shoal", "/etc/shoal/shoal.conf"]
    assert machine("stat", "--format=%U %a", "/etc/shoal/shoal.conf") == "shoal 640"
    assert machine("dpkg", "--verify", "shoal") == ""


def test_it_serves_on_io_uring_as_an_unprivileged_user(machine):
    machine("sed", "-i", "s/^port 6379/port 7000/", "/etc/shoal/shoal.conf")
    machine("systemctl", "enable", "--now", "shoal")
    server = ask(machine, "INFO", "server")
    assert "multiplexing_api:io_uring" in server and "process_supervised:systemd" in server
    assert ask(machine, "EVAL", "return cjson.encode({1})", 0) == "[1]"
    assert machine.property("shoal", "StatusText") == "Ready to accept connections"
    status = machine("cat", f"/proc/{machine.property('shoal', 'MainPID')}/status")
    user = machine("id", "-u", "shoal")
    assert user != "0" and f"Uid:\t{user}\t{user}\t" in status
    assert "CapBnd:\t0000000000000000" in status and "NoNewPrivs:\t1" in status


def test_data_and_rewritten_settings_survive_a_restart(machine):
    for command in ["SET kept 1", "CONFIG SET maxmemory 12345678", "CONFIG REWRITE"]:
        assert ask(machine, *command.split()) == "OK"
    before = machine.property("shoal", "MainPID")
    machine("systemctl", "restart", "shoal")
    assert machine.property("shoal", "MainPID") != before
    assert ask(machine, "GET", "kept") == "1"
    assert ask(machine, "CONFIG", "GET", "maxmemory").split() == ["maxmemory", "12345678"]


def test_an_instance_has_its_own_data_and_a_rotated_log(machine):
    (machine.root / "etc/shoal/shoal-b.conf").write_text(
        "port 7001\nappendonly yes\nenable-debug-command yes\nlogfile /var/log/shoal/b.log\n"
        "server_cpulist 0-1023\noom-score-adj yes\noom-score-adj-values 100 200 800\n")
    override = machine.root / "etc/systemd/system/shoal@b.service.d/watchdog.conf"
    override.parent.mkdir()
    override.write_text("[Service]\nWatchdogSec=5\nLimitCORE=0\n")
    machine("systemctl", "start", "shoal@b")
    assert ask(machine, "INCR", "kept", port=7001) == "1"
    assert (machine.root / "var/lib/shoal-b/appendonlydir").is_dir()
    machine("logrotate", "--force", "/etc/logrotate.d/shoal")
    ask(machine, "EVAL", "redis.log(redis.LOG_WARNING, 'afterwards')", 0, port=7001)
    assert "Ready to accept" in (machine.root / "var/log/shoal/b.log.1").read_text()
    assert (machine.root / "var/log/shoal/b.log").read_text().endswith("# afterwards\n")
    assert "Cannot" not in (machine.root / "var/log/shoal/b.log.1").read_text()


def test_the_watchdog_restarts_a_stuck_server_and_the_log_says_where(machine):
    assert machine.property("shoal@b", "NRestarts") == "0"
    machine("redis-cli", "-p", 7001, "DEBUG", "SLEEP", 600, check=False)
    wait_until(lambda: machine.property("shoal@b", "NRestarts") == "1"
               and machine.property("shoal@b", "ActiveState") == "active")
    log = (machine.root / "var/log/shoal/b.log").read_text()
    assert "got SIGABRT, sent by process 1 " in log and "sleep_command at server/debug.c:" in log
    assert ask(machine, "GET", "kept", port=7001) == "1"


def test_an_upgrade_restarts_the_services_and_keeps_the_settings(machine):
    before = [machine.property(unit, "MainPID") for unit in ("shoal", "shoal@b")]
    machine("dpkg", "--install", "/root/shoal.deb")
    after = [machine.property(unit, "MainPID") for unit in ("shoal", "shoal@b")]
    assert "0" not in after and not set(before) & set(after)
    assert ask(machine, "GET", "kept") == "1"


def test_purging_stops_the_services_and_keeps_the_data(machine):
    machine("dpkg", "--purge", "shoal")
    assert [machine.property(unit, "MainPID") for unit in ("shoal", "shoal@b")] == ["0", "0"]
    assert not (machine.root / "etc/shoal/shoal.conf").exists()
    assert (machine.root / "var/lib/shoal/dump.rdb").exists()
    assert ask(machine, "PING", port=6379) == "PONG"
