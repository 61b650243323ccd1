"""Where the log's lines go, and what they may hold."""

import os
import re
import socket

import pytest

from support import in_namespaces, wait_until
from tools.process import reserve_port


def say(client, text):
    client.must("EVAL", "redis.log(redis.LOG_WARNING, ARGV[1])", 0, text)


@pytest.mark.parametrize("rotation", ["rename", "rename and create", "copytruncate", "remove"])
def test_the_line_after_a_rotation_begins_the_file(start_server, rotation):
    server = start_server("--logfile", "log", "--stall-threshold", 0)  # which would add lines
    log = server.folder / "log"
    wait_until(lambda: "Ready" in log.read_text())
    if rotation == "copytruncate":
        os.truncate(log, 0)
    elif rotation == "remove":
        log.unlink()
    else:
        log.rename(server.folder / "log.1")
    if rotation == "rename and create":
        log.touch()
    say(server.client(), "afterwards")
    assert re.fullmatch(r"\d+:M [^\n]* # afterwards\n", log.read_text())


def test_the_old_file_serves_while_there_can_be_no_new_one(start_server, tmp_path):
    (tmp_path / "logs").mkdir()
    client = start_server("--logfile", tmp_path / "logs" / "log").client()
    (tmp_path / "logs").rename(tmp_path / "moved")
    say(client, "afterwards")
    assert "# afterwards\n" in (tmp_path / "moved" / "log").read_text()


def test_text_from_a_client_stays_text(start_server):
    server = start_server()
    client = server.client()
    for text, shown in [
            (b"a\r\n1:M forged %s%n", r"a\x0d\x0a1:M forged %s%n"),
            (b"\x1b[2J\x7f \x9b2J \xc2\x9b2J", r"\x1b[2J\x7f \x9b2J \xc2\x9b2J"),
            ("\x85 \u2028 \u202e".encode(), r"\xc2\x85 \xe2\x80\xa8 \xe2\x80\xae"),
            (b"\xc0\x8a \xed\xa0\x80 \xe2\x82", r"\xc0\x8a \xed\xa0\x80 \xe2\x82"),
            ("caf\xe9 \u20ac \U0001f41f".encode(), "caf\xe9 \u20ac \U0001f41f")]:
        say(client, text)
        assert f" # {shown}\n" in server.log()
    say(client, "\u20ac" * 3000)
    (long,) = [line for line in server.log().splitlines() if line.endswith("\u20ac...")]
    assert 4080 < len(long.encode()) < 4096


def test_a_line_shows_the_role(start_server):
    server = start_server()
    client = server.client()
    port, reservation = reserve_port()
    with reservation:
        for master, role in [(["127.0.0.1", port], "S"), (["NO", "ONE"], "M")]:
            client.must("REPLICAOF", *master)
            say(client, f"as {role}")
            assert re.search(rf"^\d+:{role} .* # as {role}$", server.log(), re.MULTILINE)


def test_syslog_gets_the_lines_too(start_server, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as syslog:
        syslog.settimeout(30)
        syslog.bind(str(tmp_path / "log"))
        server = start_server("--syslog-enabled", "yes", "--syslog-ident", "cache",
                              "--syslog-facility", "local3", "--loglevel", "warning",
                              wrapper=in_namespaces(["--mount"], f"mount --bind {tmp_path} /dev"))
        say(server.client(), "one\n%s")
        while b"one" not in (message := syslog.recv(8192)):
            pass
    local3, warning = 19, 4
    assert message.startswith(b"<%d>" % (local3 * 8 + warning))
    assert message.endswith(b" cache[%d]: one\\x0a%%s" % server.process.pid)
    assert "# one\\x0a%s\n" in server.log()
