"""Users in ACL files and configuration files, renamed commands, and the `enable-` options."""

import hashlib
import os

import pytest

from acl_support import NO_KEY, NO_LOGIN, log_in, no_command
from support import in_namespaces, run_shoal, wait_until
from tools.resp import Error, as_dict

DEFAULT = b"user default on nopass sanitize-payload ~* &* +@all"
ALICE = (f"user alice on sanitize-payload #{hashlib.sha256('sécret'.encode()).hexdigest()} "
         "~a* resetchannels -@all +get (%W~w* &* -@all +set)").encode()
# Each would end a word, a selector or a line, or pass for a mistake, if it were written as it is.
ODD_RULES = ['~"a', "~'", "~b\\", "~c)", "~http://", "~#", "~\u201cd\u201d", "~e\u00a0", b"~\xff",
             "~f>", "&(", "+select|)", "%RW~*", "~g", '("~h)" "~\\"\\\\" "~\'" "+get|)")', "(+set)"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "users.acl"


@pytest.mark.parametrize("newline, encoding", [("\n", "utf-8"), ("\r\n", "utf-8-sig"),
                                               ("\r\n", "utf-16")])
def test_a_file_reads_the_same_however_it_was_saved(start_server, path, newline, encoding):
    lines = ["# Our users", "", "  USER\talice ON  >sécret ~a* +GET ( +set %W~w* &* ) "]
    path.write_bytes(newline.join(lines).encode(encoding))
    server = start_server("--aclfile", path)
    assert server.client()("ACL", "LIST") == [ALICE, DEFAULT]
    assert log_in(server, "alice", "sécret")("GET", "b") == NO_KEY


@pytest.mark.parametrize("line, cause", [
    (b"user b on >hunter2 +nothing", "word 5: Unknown command"),
    (b"user b on >my hunter2", "word 5: Syntax error"),
    (b"user b <hunter2", "word 3: The password you are trying to remove"),
    (b"user b (>hunter2", "word 3: Unmatched parenthesis"),
    (b"user b on # hunter2", "a comment must start with # on a line of its own"),
    (b"user a >hunter2", "Duplicate user"), (b">hunter2", "should start with the keyword 'user'"),
    ("user b >\u201chunter2\u201d".encode(), "typographic quote"),
    ("user b >hunter2\u00a0on".encode(), "invisible space"),
    (b"user b >hunter2\0", "NUL byte")])
def test_a_faulty_file_changes_nothing_and_shows_no_password(start_server, path, line, cause):
    path.write_text("user old on\n")
    server = start_server("--aclfile", path)
    client = server.client()
    before = client("ACL", "LIST")
    path.write_bytes(b"user a on\n" + line)
    refused = run_shoal("--port", server.port, "--bind", "127.0.0.2", "--aclfile", path,
                        cwd=path.parent)
    assert refused.returncode == 1
    for message in (client("ACL", "LOAD").text, refused.stderr):
        assert f"{path}:2: " in message and cause in message and "hunter2" not in message
    assert client("ACL", "LIST") == before


def test_loading_keeps_the_connections_of_users_that_stay(start_server, path):
    path.write_text("user a on nopass +@all ~* &*\nuser b on nopass +ping\n")
    server = start_server("--aclfile", path, "--requirepass", "secret")
    admin = log_in(server, "default", "secret")
    stays, subscriber, goes = log_in(server, "a"), log_in(server, "a"), log_in(server, "b")
    subscriber.must("SUBSCRIBE", "c")
    path.write_text("user a on nopass +ping\n")
    admin.must("ACL", "LOAD")
    assert stays.pipeline([["PING"], ["GET", "k"]]) == ["PONG", no_command("get", "a")]
    assert subscriber.read_to_end() == goes.read_to_end() == b""
    assert server.client()("PING") == NO_LOGIN


def test_a_file_that_is_missing_or_no_file_is_named(start_server, path):
    path.touch()
    client = start_server("--aclfile", path).client()
    path.unlink()
    assert "No such file" in client("ACL", "LOAD").text
    os.mkfifo(path)
    assert all("not a regular file" in client("ACL", verb).text for verb in ("LOAD", "SAVE"))
    assert "not configured to use an ACL file" in start_server().client()("ACL", "SAVE").text


def test_saving_replaces_the_file_whole_and_keeps_its_mode(start_server, path):
    path.write_bytes(ALICE)
    path.chmod(0o640)
    client = start_server("--aclfile", path).client()
    with path.open("rb") as old:
        client.must("ACL", "SAVE")
        assert old.read() == ALICE
    assert path.read_bytes() == ALICE + b"\n" + DEFAULT + b"\n"
    assert path.stat().st_mode & 0o777 == 0o640 and os.listdir(path.parent) == [path.name]


def test_a_full_disk_leaves_the_old_file(start_server, tmp_path):
    wrapper = in_namespaces(["--mount"], f"mount -t tmpfs -o size=8k none {tmp_path} && "
                                         f"echo user old > {tmp_path}/users.acl")
    client = start_server("--aclfile", tmp_path / "users.acl", wrapper=wrapper).client()
    client.must("ACL", "SETUSER", "new", "~" + "k" * 100_000)
    assert "No space left" in client("ACL", "SAVE").text
    assert client.pipeline([["ACL", "LOAD"], ["ACL", "USERS"]]) == ["OK", [b"default", b"old"]]


@pytest.mark.parametrize("text, warning", [
    (b"", "users.acl declares no user"),
    (b"\nuser a >caf\xe9", ":2: this user's line is not UTF-8")])
def test_a_doubtful_file_gets_a_warning(start_server, path, text, warning):
    path.write_bytes(text)
    assert warning in start_server("--aclfile", path).log()


def declare(path, kind):
    """How to start a server whose users are in that file, and how to make it write them."""
    if kind == "aclfile":
        return ["--aclfile", path], {}, ["ACL", "SAVE"]
    return [], {"config": path}, ["CONFIG", "REWRITE"]


@pytest.mark.parametrize("kind", ["aclfile", "config"])
def test_odd_text_comes_back_as_it_was(start_server, path, kind):
    options, keywords, write = declare(path, kind)
    path.touch()
    first = start_server(*options, **keywords).client()
    names = ["=", "#x", '"', "(", "\ufeffé"]
    for name in names:
        first.must("ACL", "SETUSER", name, *ODD_RULES)
    first.must(*write)
    second = start_server(*options, **keywords).client()
    assert second("ACL", "LIST") == first("ACL", "LIST")
    for name in names:
        assert second("ACL", "GETUSER", name) == first("ACL", "GETUSER", name)
    assert second("ACL", "DRYRUN", "=", "GET", ")") == first("ACL", "DRYRUN", "=", "GET", ")")


@pytest.mark.parametrize("kind", ["aclfile", "config"])
def test_users_pass_between_redis_and_shoal(start_server, start_oracle, path, kind):
    options, keywords, write = declare(path, kind)
    path.touch()
    requests = [["GET", "a1"], ["SET", "a1", 1], ["SET", "w", 1], ["GET", "w"], ["SELECT", 1],
                ["SELECT", 2], ["PUBLISH", "c", 1], ["PUBLISH", "d", 1], ["OBJECT", "FREQ", "a"],
                ["OBJECT", "ENCODING", "a"], ["HGET", "a//b", "f"]]
    verdicts = []
    for turn, start in enumerate([start_oracle, start_server, start_oracle, start_server]):
        server = start(*options, **keywords, **({"shards": None} if turn % 2 else {}))
        client = server.client()
        client.must("ACL", "SETUSER", f"u{turn}", "on", ">secret", "~a*", "~url://", "&c", "+get",
                    "+@hash", "+select|1", "+publish", "+object", "-object|freq", "(+set %W~w*)")
        for name in client("ACL", "USERS")[1:]:
            log_in(server, name, "secret")
            verdicts.append([client("ACL", "DRYRUN", name, *request) == "OK"
                             for request in requests])
        client.must(*write)
        server.stop()
    assert verdicts == [[letter == "y" for letter in "ynynynynnyy"]] * 10


def test_a_rewrite_touches_only_the_users_that_changed(start_server, path):
    path.write_text("user kept on >plain +get\r\n# next\r\nuser changed on\r\nuser gone\r\n")
    client = start_server(config=path).client()
    client.must("CONFIG", "REWRITE")
    settings = path.read_bytes().split(b"user gone\r\n")[1]
    client.pipeline([["ACL", "SETUSER", "changed", "~*"], ["ACL", "DELUSER", "gone"],
                     ["ACL", "SETUSER", "new"], ["CONFIG", "REWRITE"]])
    assert b"user" not in settings and path.read_bytes() == (
        b"user kept on >plain +get\r\n# next\r\n"
        b"user changed on sanitize-payload ~* resetchannels -@all\r\n" + settings +
        b"user new off sanitize-payload resetchannels -@all\r\n")


def test_a_rewrite_refuses_to_leave_a_changed_user_in_an_included_file(start_server, path):
    (path.parent / "more").write_text("user a on\n")
    path.write_text(f"include {path.parent}/more\n")
    client = start_server(config=path).client()
    client.must("CONFIG", "REWRITE")
    before = path.read_text()
    client.must("ACL", "DELUSER", "a")
    assert "more:1: this user has changed" in client("CONFIG", "REWRITE").text
    assert path.read_text() == before and "user" not in before.replace(str(path.parent), "")


def test_declared_users_follow_the_last_word_on_each_setting(start_server, path):
    path.write_text("requirepass x\nuser default on nopass +@all\nuser a on\nuser b on\n"
                    "acl-pubsub-default allchannels\n")
    server = start_server("--user", "b", "off", config=path)
    assert server.client()("ACL", "LIST")[:2] == [b"user a on sanitize-payload &* -@all",
                                                  b"user b off sanitize-payload &* -@all"]
    assert "'requirepass' has no effect" in server.log()


@pytest.mark.parametrize("text, cause", [
    ("user a on\nuser a >hunter2", "a.conf:2: Duplicate user: it is also declared at a.conf:1"),
    ("\nuser a >hunter2 +nothing", "a.conf:2: the rule at word 4: Unknown command"),
    ("aclfile users\nuser a >hunter2", "a.conf:2: 'user' cannot be combined with 'aclfile'"),
    ("aclfile users", "/users': No such file"),
    ("rename-command nothing hunter2", "a.conf:1: 'rename-command': No such command"),
    ("rename-command config|get hunter2", "a subcommand cannot be renamed"),
    ("rename-command get SET", "Target command name already exists"),
    ("rename-command get", "wrong number of arguments"),
    ("loadmodule a.so", "Shoal runs no modules")])
def test_a_faulty_declaration_stops_the_start(tmp_path, text, cause):
    (tmp_path / "a.conf").write_text(text)
    result = run_shoal("a.conf", "--port", 0, "--unixsocket", "socket", cwd=tmp_path)
    assert result.returncode == 1 and cause in result.stderr and "hunter2" not in result.stderr


def renaming(**names):
    return [word for pair in names.items() for word in ("--rename-command", *pair)]


def test_clients_and_scripts_know_only_the_new_name_and_rules_only_the_old(start_server, client):
    count = client("COMMAND", "COUNT")
    client = start_server(*renaming(get="Fetch", config="c-f-g", slowlog="")).client()
    assert client.pipeline([["SET", "a", 1], ["FETCH", "a"]]) == ["OK", b"1"]
    assert all("unknown command" in client(name, "a").text for name in ("GET", "SLOWLOG", ""))
    assert client("EVAL", "return redis.call('fetch', KEYS[1])", 1, "a") == b"1"
    assert "Unknown Redis command" in client("EVAL", "return redis.call('get', 'a')", 0).text
    assert client("c-f-g", "x") == Error("ERR unknown subcommand 'x'. Try C-F-G HELP.")
    assert "RESETSTAT" in client("c-f-g", "HELP")
    old, new = client("COMMAND", "INFO", "get", "fetch")
    assert old is None and new[0] == b"get"
    assert client("COMMAND", "COUNT") == len(client("COMMAND")) == count - 1
    assert client("COMMAND", "LIST", "FILTERBY", "PATTERN", "slowlog*") == []
    assert b"slowlog" not in as_dict(client("COMMAND", "DOCS"))
    assert "Unknown command" in client("ACL", "SETUSER", "u", "+fetch").text
    client.must("ACL", "SETUSER", "u", "+get", "+slowlog|get", "~*")
    assert client("ACL", "DRYRUN", "u", "fetch", "a") == "OK"


def test_the_log_and_replicas_do_not_depend_on_names(start_server, tmp_path):
    swapped = renaming(incr="spare", decr="incr", spare="decr", select="", multi="begin", set="")
    options = ["--appendonly", "yes", "--repl-diskless-sync-delay", 0]
    master = start_server(*options, *swapped, folder=tmp_path)
    replica = start_server("--replicaof", "127.0.0.1", master.port,
                           *renaming(incr="", decr="", exec="", select="")).client()
    wait_until(lambda: replica.info()["master_link_status"] == "up")
    master.client().pipeline([["BEGIN"], ["DECR", "up"], ["INCR", "down"], ["EXEC"],
                              ["INCRBYFLOAT", "real", 1.5]])
    values = [b"1", b"-1", b"1.5"]
    wait_until(lambda: replica("MGET", "up", "down", "real") == values)
    master.stop()
    for names in (swapped, []):
        again = start_server(*options, *names, folder=tmp_path)
        assert again.client()("MGET", "up", "down", "real") == values
        again.stop()


def test_a_log_that_redis_wrote_under_new_names_loads(start_server, start_oracle, tmp_path):
    options = ["--appendonly", "yes", *renaming(rpush="add")]
    redis = start_oracle(*options, folder=tmp_path)
    redis.client().must("ADD", "list", "a")
    redis.stop()
    assert start_server(*options, folder=tmp_path).client()("LRANGE", "list", 0, -1) == [b"a"]


@pytest.mark.parametrize("setting", ["yes", "local"])
def test_protected_options_can_be_set_where_that_is_enabled(start_server, tmp_path, setting):
    server = start_server("--enable-protected-configs", setting, "--appendonly", "yes")
    client = server.client()
    assert "appendonly is on" in client("CONFIG", "SET", "dir", tmp_path).text
    client.pipeline([["SET", "a", 1], ["CONFIG", "SET", "appendonly", "no"]])
    assert "No such file" in client("CONFIG", "SET", "dir", tmp_path / "absent").text
    assert "port" in client("CONFIG", "SET", "dir", tmp_path, "port", start_server().port).text
    client.must("SAVE")
    assert (server.folder / "dump.rdb").exists()
    client.must("CONFIG", "SET", "dir", os.path.relpath(tmp_path, server.folder),
                "dbfilename", "new.rdb")
    assert client("CONFIG", "GET", "dir")[1] == bytes(tmp_path.resolve())
    client.pipeline([["SAVE"], ["CONFIG", "SET", "appendonly", "yes"]])
    wait_until(lambda: (tmp_path / "appendonlydir" / "appendonly.aof.manifest").exists())
    assert (tmp_path / "new.rdb").exists()


def test_modules_are_said_to_be_unsupported(start_server, client):
    enabled = start_server("--enable-module-command", "local").client()
    assert client("MODULE", "LIST") == [] and "LIST" in client("MODULE", "HELP")
    for verb in ("LOAD", "LOADEX", "UNLOAD"):
        assert enabled("MODULE", verb, "a") == Error("ERR Modules are not supported by Shoal")
        assert client("MODULE", verb, "a") == Error(
            "ERR MODULE command not allowed by enable-module-command, and modules are not "
            "supported by Shoal")
