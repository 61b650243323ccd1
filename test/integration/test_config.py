"""The command line, configuration files, the log and CONFIG."""

import codecs
import re
import socket

import pytest

from support import run_shoal, shared_data
from tools.process import reserve_port
from tools.resp import Client, Error, Map, as_dict


def settings(client, *patterns):
    reply = as_dict(client.must("CONFIG", "GET", *patterns))
    return {name.decode(): value.decode() for name, value in reply.items()}


def setting(client, name):
    return settings(client, name)[name]


def set_failure(name, cause):
    return Error(f"ERR CONFIG SET failed (possibly related to argument '{name}') - {cause}")


def write(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def refusal(folder, *arguments):
    """The one line with which the server refuses to start. It is given nowhere to listen."""
    result = run_shoal(*arguments, "--port", 0, cwd=folder)
    assert (result.returncode, result.stdout) == (1, "")
    (line,) = result.stderr.splitlines()
    return line.removeprefix("shoal-server: ")


def test_help_and_version_answer_without_serving():
    version, usage = run_shoal("--version"), run_shoal("absent.conf", "--port", 0, "-h")
    assert (version.returncode, usage.returncode) == (0, 0)
    assert re.fullmatch(r"shoal-server \d+\.\d+\.\d+\n", version.stdout)
    assert "--maxmemory-policy noeviction\n" in usage.stdout
    assert "--io-threads" not in usage.stdout


def test_options_override_standard_input_which_overrides_the_file(start_server, tmp_path):
    config = write(tmp_path / "a.conf", "timeout 101\ntcp-keepalive 101\nmaxclients 101\n")
    write(tmp_path / "input", "tcp-keepalive 102\nmaxclients 102\n")
    server = start_server("--maxclients", 103, config=config, folder=tmp_path,
                          wrapper=["sh", "-c", 'exec "$0" "$@" - < input'])
    assert settings(server.client(), "timeout", "tcp-keepalive", "maxclients") == {
        "timeout": "101", "tcp-keepalive": "102", "maxclients": "103"}


def test_options_take_every_usual_form(start_server):
    client = start_server("--save", "--MAXMEMORY=1GB", "--timeout 70", "--requirepass", "--help",
                          "--client-output-buffer-limit", "pubsub 1 2 3",
                          "--client-output-buffer-limit", "replica", 4, 5, 6,
                          "--list-max-ziplist-size", -3).client()
    assert client("AUTH", "--help") == "OK"
    assert settings(client, "maxmemory", "timeout", "client-output*", "list-max-listpack*") == {
        "maxmemory": "1073741824", "timeout": "70", "list-max-listpack-size": "-3",
        "client-output-buffer-limit": "normal 0 0 0 slave 4 5 6 pubsub 1 2 3"}


@pytest.mark.parametrize("arguments, cause", [
    (["--prot", 1], "command line: unknown directive 'prot'; did you mean 'port'?"),
    (["--shards", 257], "command line: 'shards': argument must be between 0 and 256 inclusive"),
    (["--logfile", "\u201c\u201d"], "command line: typographic quotes"),
    (["--loadmodule", "x.so"], "command line: 'loadmodule' is not supported"),
    (["--dir", "absent"], "command line: 'dir': cannot enter 'absent': No such file"),
    (["--logfile", "absent/log"], "command line: 'logfile': cannot write 'absent/log': No such"),
    (["-p", 1], "command line: expected at most one file"),
    (["absent\n.conf"], "cannot read 'absent\\x0a.conf': No such file"),
    (["."], "cannot read '.': Is a directory"),
    (["/dev/zero"], "cannot read '/dev/zero': it is larger than 64 MiB"),
])
def test_a_bad_command_line_names_the_cause(tmp_path, arguments, cause):
    assert refusal(tmp_path, *arguments).startswith(cause)


@pytest.mark.parametrize("text, cause", [
    ("# one\r\ntimeout 1 // idle\r\n", "a.conf:2: a comment must start with #"),
    ("logfile \u201c\u201d\n", "a.conf:1: typographic quotes"),
    ("\n\nloadmodule x.so\n", "a.conf:3: 'loadmodule' is not supported"),
    ("include absent.conf", "a.conf:1: cannot read 'absent.conf': No such file"),
    ("timeout 1".encode("utf-16-le"), "a.conf:1: there is a NUL byte"),
    ("timeout 1".encode("utf-16")[:-1], "cannot read 'a.conf' as UTF-16"),
])
def test_a_bad_file_names_the_line_and_the_cause(tmp_path, text, cause):
    write(tmp_path / "a.conf", text)
    assert refusal(tmp_path, "a.conf").startswith(cause)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_a_byte_order_mark_gives_the_encoding(start_server, tmp_path, encoding):
    text = "\ufeffrequirepass caf\u00e9\r\n".encode(encoding)
    server = start_server(config=write(tmp_path / "a.conf", text))
    assert server.client()("AUTH", "caf\u00e9") == "OK"


def roughen(text):
    """The same settings with a mark, CRLF, tabs, upper-case names and comments in code pages."""
    text = re.sub(rb"(?m)^([a-z-]+) ", lambda name: b"\t" + name[1].upper() + b"\t", text)
    comments = "# \u914d\u7f6e\n".encode("gbk") + "# r\u00e9glages\n".encode("latin-1")
    return codecs.BOM_UTF8 + (comments + text).replace(b"\n", b"\r\n")


@pytest.mark.parametrize("version", ["2.8", "5.0", "7.2"])
def test_stock_files_start_the_server_however_they_were_saved(start_server, tmp_path, version):
    text = shared_data(f"configs/defaults-{version}.conf").read_bytes()
    found = []
    for variant in (text, roughen(text)):
        server = start_server("--pidfile", "", config=write(tmp_path / "redis.conf", variant))
        assert server.log().count("'hz' has no effect") == 1
        found.append(settings(server.client(), "*") | {"port": None, "dir": None})
    assert found[0] == found[1]
    assert found[0]["tcp-keepalive"] == ("0" if version == "2.8" else "300")


def test_includes_are_read_in_order_from_the_current_directory(start_server, tmp_path):
    write(tmp_path / "parts" / "2.conf", "timeout 102\n")
    write(tmp_path / "parts" / "1.conf", "timeout 101\nmaxclients 101\n")
    write(tmp_path / "parts" / "3.conf.old", "timeout 103\n")
    config = write(tmp_path / "a.conf", f"dir '{tmp_path}'\ninclude parts/1.conf\n"
                                        "include parts/*.conf\ninclude absent/*.conf\n")
    assert settings(start_server(config=config).client(), "timeout", "maxclients", "dir") == {
        "timeout": "102", "maxclients": "101", "dir": str(tmp_path.resolve())}


def test_an_include_loop_is_found_under_any_name(tmp_path):
    write(tmp_path / "a.conf", "\ninclude b.conf\n")
    write(tmp_path / "b.conf", "include link*\n")
    (tmp_path / "link").symlink_to("a.conf")
    assert refusal(tmp_path, "a.conf") == ("b.conf:1: 'link' is already being read, so the "
                                           "includes form a loop (included from a.conf:2)")


def test_includes_nest_to_a_limit(tmp_path):
    for depth in range(17):
        write(tmp_path / f"{depth}.conf", f"include {depth + 1}.conf\n")
    write(tmp_path / "17.conf", "deepest\n")
    assert refusal(tmp_path, "1.conf").startswith("17.conf:1: unknown directive 'deepest'")
    assert refusal(tmp_path, "0.conf").startswith("16.conf:1: includes are nested more than 16")


def test_an_empty_file_gets_a_warning(start_server, tmp_path):
    config = write(tmp_path / "a.conf", "# nothing\n")
    assert f"# {config} sets no option\n" in start_server(config=config).log()


def test_the_log_goes_to_its_file_and_keeps_to_its_level(start_server, tmp_path):
    log = write(tmp_path / "data" / "log", "earlier\n")
    server = start_server("--logfile", "log", "--dir", log.parent, "--loglevel", "warning",
                          "--hz", 20, "--requirepass", "unused",
                          "--user", "default", "on", "nopass", "+@all")
    client = server.client()
    client.must("CONFIG", "SET", "loglevel", "notice", "dynamic-hz", "no")
    text = log.read_text()
    assert re.match(rf"earlier\n{server.process.pid}:M \d\d \w\w\w \d{{4}} \d\d:\d\d:\d\d\.\d{{3}} "
                    r"# 'requirepass' has no effect", text)
    assert "'hz'" not in text and "* CONFIG SET: 'dynamic-hz' has no effect" in text
    assert server.log() == ""


def test_passwords_stay_out_of_the_log(start_server):
    server = start_server("--loglevel", "debug", "--requirepass", "hunter1",
                          "--masterauth", "hunter2", "--tls-key-file-pass", "hunter6")
    client = server.client()
    client.must("AUTH", "hunter1")
    client.must("CONFIG", "SET", "requirepass", "hunter3")
    client.must("CONFIG", "SET", "masterauth", "hunter4")
    client.must("CONFIG", "SET", "tls-key-file-pass", "hunter5")
    assert "hunter" not in client("CONFIG", "SET", "masterauth", "hunter7", "port", "x").text
    assert "hunter" not in server.log()


def test_the_pidfile_lasts_as_long_as_the_server(start_server, tmp_path):
    server = start_server("--pidfile", tmp_path / "pid")
    assert int((tmp_path / "pid").read_text()) == server.process.pid
    server.stop()
    assert not (tmp_path / "pid").exists()


@pytest.mark.parametrize("option", ["--pidfile", "--unixsocket"])
def test_a_relative_file_is_removed_from_where_it_was_made(start_server, tmp_path, option):
    server = start_server(option, "file", "--enable-protected-configs", "yes")
    namesake = write(tmp_path / "file", "another's")
    server.client().must("CONFIG", "SET", "dir", tmp_path)
    assert (server.folder / "file").exists()
    server.stop()
    assert namesake.exists() and not (server.folder / "file").exists()


def test_every_directive_of_redis_is_known(client):
    names = set(shared_data("directives-7.2.txt").read_text().split())
    assert names <= set(settings(client, "*"))


def test_defaults_are_those_of_redis(start_server, start_oracle):
    ours, theirs = (settings(start().client(), "*") for start in (start_server, start_oracle))
    del theirs["port"], theirs["dir"]
    theirs.pop("aof-disable-auto-gc", None)  # a switch for Redis's tests, which 7.2 hides
    assert {name: ours.get(name) for name in theirs} == theirs


def test_config_get_gives_each_matching_name_once(client, client3):
    assert client("CONFIG", "GET", "TimeOut", "timeou?", "absent", "user") == [b"TimeOut", b"0"]
    assert client3("CONFIG", "GET", "DATABASE[s]") == Map([(b"databases", b"16")])
    assert settings(client, "hash-max-*-value") == {
        "hash-max-listpack-value": "64", "hash-max-ziplist-value": "64"}


def test_config_set_answers_as_redis_does(start_server, start_oracle):
    ours, theirs = start_server().client(), start_oracle().client()
    for arguments in [
        ["timeout"], ["timeout", 1, "port"], ["absent", 1], ["include", "a"], ["user", "a"],
        ["timeout", 100, "TIMEOUT", 200], ["timeout", "x", "absent", 1], ["Databases", 1],
        ["dir", "."], ["dbfilename", "a"], ["MaxClients", 0], ["maxmemory", "1t"],
        ["hash-max-ziplist-value", "x"], ["appendfsync", "x"], ["save", "1"], ["save", ""],
        ["timeout", 100, "protected-mode", "x"], ["client-output-buffer-limit", "normal 1"],
        ["appendonly", "no", "maxmemory", "1Gb", "hash-max-ziplist-value", "1k"], ["hz", 50],
    ]:
        command = ["CONFIG", "SET", *arguments]
        assert ours(*command) == theirs(*command), arguments
        names = ["timeout", "max*ory", "hash-*", "hz"]
        assert settings(ours, *names) == settings(theirs, *names), arguments


def test_config_set_takes_effect_at_once(start_server):
    server = start_server()
    client = server.client()
    client.must("CONFIG", "SET", "maxmemory", 1, "requirepass", "secret")
    assert client("SET", "key", "value").text.startswith("OOM")
    assert server.client()("GET", "key").text.startswith("NOAUTH")


def test_config_set_moves_the_port_or_changes_nothing(start_server):
    server = start_server()
    client = server.client()
    before = settings(client, "*")
    port, reservation = reserve_port()
    change = ["CONFIG", "SET", "timeout", 100, "port", port, "bind", "127.0.0.1"]
    with reservation:
        with socket.create_server(("127.0.0.1", port)):
            assert client(*change) == set_failure(
                "port", "Unable to listen on this port. Check server logs.")
        assert settings(server.client(), "*") == before
        assert client(*change) == "OK"
        with Client(port) as moved:
            assert setting(moved, "timeout") == "100"
    with pytest.raises(ConnectionRefusedError):
        Client(server.port)


def test_config_resetstat_clears_the_counters(start_server):
    client = start_server().client()
    client("GET", "absent")
    assert client.info("stats")["keyspace_misses"] == "1"
    assert client("CONFIG", "RESETSTAT") == "OK"
    assert client.info("stats")["keyspace_misses"] == "0"


def test_shoals_own_fixed_options_take_only_their_present_value(client):
    present = client("CONFIG", "GET", "shards", "io-backend", "metrics-port")
    assert client("CONFIG", "SET", *present) == "OK"
    assert "immutable" in client("CONFIG", "SET", "shards", 3).text
    assert "immutable" in client("CONFIG", "SET", "io-backend", "epoll").text
