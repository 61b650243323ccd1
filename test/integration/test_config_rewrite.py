"""CONFIG REWRITE."""

import os
import random

import pytest

from tools.resp import Error, as_dict


def settings(server, password=None):
    client = server.client()
    if password:
        client.must("AUTH", password)
    return as_dict(client.must("CONFIG", "GET", "*")) | {b"port": None}


def rewritten(client, path, *changes):
    if changes:
        client.must("CONFIG", "SET", *changes)
    assert client("CONFIG", "REWRITE") == "OK"
    return path.read_bytes()


@pytest.mark.parametrize("newline, mark, encoding", [
    ("\n", "", "utf-8"), ("\r\n", "\ufeff", "utf-8"), ("\r", "", "utf-8"),
    ("\r\n", "\ufeff", "utf-16-le"), ("\n", "\ufeff", "utf-32-be")])
def test_only_changed_lines_change(start_server, tmp_path, newline, mark, encoding):
    lines = ["timeout 1000", "# größe", "", "MaxMemory 1GB", "  slowlog-max-len 5", "dir ./",
             "client-output-buffer-limit pubsub 32mb 8mb 60",
             "client-output-buffer-limit normal 0 0 0", "# no line ending"]
    path = tmp_path / "shoal.conf"
    path.write_bytes((mark + newline.join(lines)).encode(encoding))
    server = start_server(config=path, shards=None)
    client = server.client()
    text = rewritten(client, path, "timeout", 2000, "slowlog-max-len", 6, "lfu-log-factor", 3,
                     "client-output-buffer-limit", "pubsub 1000 0 0")
    lines[0], lines[4] = "timeout 2000", "  slowlog-max-len 6"
    lines[6] = "client-output-buffer-limit pubsub 1000 0 0"
    start = (mark + newline.join(lines) + newline).encode(encoding)
    assert text[:len(start)] == start
    added = set(text[len(start):].decode(encoding).split(newline)) - {'save ""'}
    assert added == {"lfu-log-factor 3", "bind 127.0.0.1", f"port {server.port}", ""}
    assert rewritten(client, path) == text


def test_included_files_are_kept_and_overridden(start_server, tmp_path):
    folder = tmp_path / "a[1]"
    (folder / "data").mkdir(parents=True)
    included = "timeout 1000\nmaxmemory 1gb\nsave 5 5\nclient-output-buffer-limit normal 9mb 0 0\n"
    (folder / "more.inc").write_text(included)
    (folder / "data" / "last.inc").write_text("slowlog-max-len 9\n")
    path = folder / "shoal.conf"
    original = b"timeout 500\ninclude *.inc\ndir data\ninclude last.inc\n"
    path.write_bytes(original)
    server = start_server(config=path, folder=folder)
    text = rewritten(server.client(), path, "timeout", 0, "client-output-buffer-limit",
                     "normal 0 0 0")
    assert text.startswith(original) and b"maxmemory" not in text and b"slowlog" not in text
    assert (folder / "more.inc").read_text() == included
    before = settings(server)
    server.stop()
    assert settings(start_server(config=path, folder=folder, shards=None)) == before


def test_any_text_comes_back_as_it_was(start_server, tmp_path):
    path = tmp_path / "shoal.conf"
    path.write_text("")
    draw = random.Random(1)
    every_byte = bytes(draw.sample(range(1, 256), 255))
    server = start_server(config=path)
    for text in [every_byte, b"a\nport 1", b"#x", b"//x", "\u201cq\u201d".encode(), b"\\x41'", b""]:
        client = server.client()
        rewritten(client, path, "ignore-warnings", text, "notify-keyspace-events", "KEA",
                  "latency-tracking-info-percentiles", "1 2.5" if text else "")
        assert settings(start_server(config=path, shards=None)) == settings(server)


def test_the_link_mode_and_owner_stay(start_server, tmp_path):
    target, link = tmp_path / "real.conf", tmp_path / "shoal.conf"
    target.write_text("timeout 1000\n")
    target.chmod(0o640)
    if os.geteuid() == 0:
        os.chown(target, 1234, 4321)
    link.symlink_to(target)
    before = target.stat()
    client = start_server(config=link).client()
    assert client.pipeline([["MULTI"], ["CONFIG", "SET", "timeout", 2000], ["CONFIG", "REWRITE"],
                            ["EXEC"]])[-1] == ["OK", "OK"]
    after = target.stat()
    assert link.is_symlink() and target.read_text().startswith("timeout 2000\n")
    assert after.st_ino != before.st_ino
    assert (after.st_mode, after.st_uid, after.st_gid) == (before.st_mode, before.st_uid,
                                                           before.st_gid)
    assert sorted(tmp_path.iterdir()) == [target, link]


def test_a_broken_file_is_left_and_a_lost_one_is_made(start_server, tmp_path, client):
    assert client("CONFIG", "REWRITE") == Error("ERR The server is running without a config file")
    path = tmp_path / "shoal.conf"
    path.write_text("timeout 1000\n")
    client = start_server(config=path).client()
    path.write_text("\ntimeout soon\n")
    assert "shoal.conf:2: 'timeout'" in client("CONFIG", "REWRITE").text
    assert path.read_text() == "\ntimeout soon\n"
    path.unlink()
    assert b"timeout 1000\n" in rewritten(client, path)


@pytest.mark.parametrize("password", ["", "secret"])
def test_files_pass_between_redis_and_shoal(start_server, start_oracle, tmp_path, password):
    path = tmp_path / "redis.conf"
    path.write_text(f'requirepass "{password}"\n')
    for start, new_password in [(start_oracle, password), (start_server, "an other"),
                                (start_oracle, "an other"), (start_server, "")]:
        server = start(config=path, **({"shards": None} if start is start_server else {}))
        client = server.client()
        assert (client("PING") == "PONG") == (not password)
        if password:
            client.must("AUTH", password)
        changes = ["requirepass", new_password] if new_password != password else []
        assert rewritten(client, path, *changes).count(b"\nuser default on ") == 1
        password = new_password
        server.stop()
