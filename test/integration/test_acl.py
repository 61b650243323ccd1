"""Users, their rights, and what a change does to open connections."""

import re
import subprocess
import sys

import pytest

from acl_support import (NO_CHANNEL, NO_KEY, NO_LOGIN, WRONG_PASSWORD, denials, log_in, new_user,
                         no_command)
from support import block, in_namespaces, race, shard_counts, statistic, wait_until
from tools.resp import Error, Push, as_text


@pytest.fixture
def server(start_server):
    return start_server(shards=4)


def test_logging_in_takes_a_password_of_a_user_that_is_on(server, client):
    client.must("ACL", "SETUSER", "u", "on", ">one", ">two", "+acl|whoami")
    other = server.client()
    for name, password in [("u", "three"), ("u", ""), ("U", "one"), ("nobody", "one")]:
        assert other("AUTH", name, password) == WRONG_PASSWORD
    assert other("HELLO", 3, "AUTH", "u", "bad") == WRONG_PASSWORD
    assert other("ACL", "WHOAMI") == b"default"
    assert other("AUTH", "u", "one") == "OK"
    other.must("HELLO", 2, "AUTH", "u", "two")
    client.must("ACL", "SETUSER", "u", "<one")
    assert other("AUTH", "u", "one") == WRONG_PASSWORD
    client.must("ACL", "SETUSER", "u", "off")
    assert other("AUTH", "u", "two") == WRONG_PASSWORD
    assert other.pipeline([["ACL", "WHOAMI"], ["RESET"], ["ACL", "WHOAMI"]]) == [
        b"u", "RESET", b"default"]


def test_requirepass_is_the_password_of_the_default_user(server, client):
    client.must("CONFIG", "SET", "requirepass", "first")
    stranger = server.client()
    assert (stranger("GET", "a"), client("GET", "a")) == (NO_LOGIN, None)
    client.must("ACL", "SETUSER", "default", "resetpass", ">second")
    client.must("CONFIG", "SET", "requirepass", "first")
    assert stranger("AUTH", "first") == WRONG_PASSWORD
    assert stranger.pipeline([["AUTH", "second"], ["RESET"], ["PING"]]) == ["OK", "RESET", NO_LOGIN]
    client.must("CONFIG", "SET", "requirepass", "")
    assert stranger("SET", "a", "v" * 100_000) == "OK"
    client.must("ACL", "SETUSER", "default", "off")
    assert server.client()("PING") == NO_LOGIN


@pytest.mark.parametrize("rule, answer", [("nopass", "-DENIED"), (">secret", "-NOAUTH")])
def test_protected_mode_follows_the_default_user(start_server, rule, answer):
    wrapper = in_namespaces(["--net"], "ip link set lo up && ip addr add 192.0.2.1/32 dev lo")
    server = start_server("--bind", "192.0.2.1", "--user", "default", "on", rule, "+@all",
                          wrapper=wrapper, wait=False)
    wait_until(lambda: "Ready to accept" in server.log())
    probe = (f"import socket; s = socket.create_connection(('192.0.2.1', {server.port}), 30); "
             "s.send(b'PING\\n'); print(s.recv(7).decode())")
    result = subprocess.run(["nsenter", "--target", str(server.process.pid), "--user", "--net",
                             "--preserve-credentials", sys.executable, "-c", probe],
                            capture_output=True, text=True, timeout=60)
    assert result.stdout.strip() == answer, result.stderr


def test_a_refused_request_does_nothing_and_keeps_its_place(server, client):
    user = new_user(server, "+@string +select|1 -append ~a* %R~r* %W~w* (+del ~d*)")
    exchanges = [
        (["SET", "a", 1], "OK"), (["APPEND", "a", 1], no_command("append")),
        (["MSET", "a", 2, "a2", 2, "z", 2], NO_KEY), (["MGET", "a", "a2", "r"], [b"1", None, None]),
        (["SET", "r", 1], NO_KEY), (["SET", "w", 1], "OK"), (["SET", "w", 2, "GET"], NO_KEY),
        (["GET", "w"], NO_KEY), (["STRLEN", "w"], 1), (["DEL", "a"], NO_KEY), (["DEL", "d"], 0),
        (["GET", "d"], NO_KEY), (["SELECT", 2], no_command("select")), (["SELECT", 1], "OK"),
        (["CONFIG", "GET", "port"], no_command("config|get"))]
    assert user.pipeline(request for request, _ in exchanges) == [reply for _, reply in exchanges]
    assert client("MGET", "a", "w", "z") == [b"1", b"1", None]
    assert "rejected_calls=1," in client.info("commandstats")["cmdstat_append"]


def test_a_limited_user_s_pipeline_is_batched(server, client):
    user = new_user(server, "+incr ~k*")
    before = sum(shard_counts(client, "batches"))
    assert user.pipeline([["INCR", "k"]] * 1000) == list(range(1, 1001))
    assert sum(shard_counts(client, "batches")) - before < 100


def test_a_faulty_rule_changes_nothing(client):
    client.must("ACL", "SETUSER", "u", "+get")
    before = client("ACL", "LIST")
    for name, rule in [("u", "+nothing"), ("new", "(+get"), ("u", "+get|a b"), ("u", "%R"),
                       ("u", '(~a"b)'), ("", "on"), ("a\nb", "on"), ("a\0b", "on")]:
        assert isinstance(client("ACL", "SETUSER", name, "on", "+set", rule), Error)
    assert client("ACL", "DELUSER", "u", "default") == Error(
        "ERR The 'default' user cannot be removed")
    assert client("ACL", "LIST") == before


def test_a_change_applies_to_the_rest_of_its_own_pipeline(server):
    user = new_user(server, "+@all ~* &*")
    assert user.pipeline([["GET", "a"], ["ACL", "SETUSER", "u", "-get"], ["GET", "a"],
                          ["ACL", "SETUSER", "u", "+get"], ["GET", "a"]]) == [
        None, "OK", no_command("get"), "OK", None]


def test_exec_judges_each_command_again(server, client):
    user = new_user(server, "+@all ~* &*")
    user.pipeline([["MULTI"], ["SET", "a", 1], ["SET", "b", 1], ["INCR", "a"], ["PUBLISH", "c", 1]])
    client.must("ACL", "SETUSER", "u", "resetkeys", "~a", "-incr", "resetchannels")
    first, *refused = user("EXEC")
    assert first == "OK"
    assert [error.text.split("no permission to ")[1] for error in refused] == [
        "touch the specified keys", "execute the command or subcommand",
        "access one of the channels used as arguments"]
    assert user.pipeline([["MULTI"], ["SET", "a", 2], ["SET", "b", 2], ["EXEC"]])[2:] == [
        NO_KEY, Error("EXECABORT Transaction discarded because of previous errors.")]
    assert client("MGET", "a", "b") == [b"1", None]


def test_a_client_that_deletes_its_own_user_gains_nothing(server, client):
    user = new_user(server, "+@all ~*")
    replies = user.pipeline([["MULTI"], ["ACL", "DELUSER", "u"], ["SET", "a", 1], ["EXEC"]])[-1]
    assert replies[0] == 1 and replies[1].text.startswith("NOPERM")
    assert user.read_to_end() == b"" and client("GET", "a") is None


def test_scripts_and_functions_have_the_caller_s_rights(server, client):
    client.must("FUNCTION", "LOAD", "#!lua name=l\nredis.register_function('f', "
                "function(keys, words) return redis.pcall(unpack(words)) end)")
    user = new_user(server, "+@scripting +set +publish ~a &c")
    for runner in (["FCALL", "f", 0], ["EVAL", "return redis.pcall(unpack(ARGV))", 0]):
        assert user(*runner, "SET", "a", 1) == "OK"
        for request, error in [(["SET", "b", 1], NO_KEY), (["GET", "a"], no_command("get")),
                               (["PUBLISH", "d", 1], NO_CHANNEL)]:
            assert user(*runner, *request) == Error(
                error.text.replace("NOPERM", "ERR ACL failure in script:"))
    assert user("EVAL", "return 1", 1, "b") == NO_KEY
    check = ["EVAL", "return redis.acl_check_cmd(unpack(ARGV))", 0]
    assert [user(*check, *request.split()) for request in ("set a 1", "set b 1", "get a", "set")
            ] == [1, None, None, 1]
    assert client("EXISTS", "b") == 0


@pytest.mark.parametrize("rules, may", [("~list", False), ("~list %W~*", False),
                                        ("%R~*", True), ("~list (+sort_ro ~*)", True),
                                        ("~list (+get ~*)", False)])
def test_sort_looks_up_patterns_only_for_readers_of_all_keys(server, client, rules, may):
    client.pipeline([["RPUSH", "list", 1], ["SET", "secret1", "s"]])
    user = new_user(server, "+sort_ro " + rules)
    assert user("SORT_RO", "list", "BY", "nosort") == [b"1"]
    for option, reply in [("BY", [b"1"]), ("GET", [b"s"])]:
        assert user("SORT_RO", "list", option, "secret*", "ALPHA") == (reply if may else Error(
            f"ERR {option} option of SORT denied due to insufficient ACL permissions."))


def test_a_blocked_client_is_judged_again_when_it_would_be_served(server, client):
    loser = block(client, new_user(server, "+blmove ~*"), "BLMOVE", "a", "b", "LEFT", "LEFT", 0)
    next_in_line = block(client, server.client(), "BLPOP", "a", 0)
    client.must("ACL", "SETUSER", "u", "resetkeys", "~a")
    client.must("RPUSH", "a", "element")
    assert (loser.read(), next_in_line.read()) == (NO_KEY, [b"a", b"element"])
    assert loser("PING") == no_command("ping")


def test_a_command_held_by_a_pause_is_judged_when_it_goes_on(server, client):
    user = new_user(server, "+@all ~* &*")
    changer = server.client()
    changer.pipeline([["MULTI"], ["SET", "b", 1], ["ACL", "SETUSER", "other"]])
    client.must("CLIENT", "PAUSE", 100_000, "WRITE")
    block(client, user, "SET", "a", 1)
    block(client, changer, "EXEC")
    assert client.pipeline([["ACL", "SETUSER", "u", "-set"], ["CLIENT", "UNPAUSE"]]) == ["OK"] * 2
    assert (user.read(), changer.read()) == (no_command("set"), ["OK", "OK"])


def test_a_busy_script_can_be_killed_while_a_change_waits_for_it(server, client):
    client.must("CONFIG", "SET", "busy-reply-threshold", 50)
    runner, changer = server.client(), server.client()
    runner.send(["EVAL", "while true do end", 0])
    changer.send(["ACL", "SETUSER", "u"])
    wait_until(lambda: client("SCRIPT", "KILL") == "OK")
    assert "killed" in runner.read().text
    reply = changer.read()
    assert reply == "OK" or reply.text.startswith("BUSY")
    wait_until(lambda: client("ACL", "SETUSER", "v") == "OK")


def test_deleting_a_user_closes_its_connections_on_every_reactor(server, client):
    victims = [new_user(server, "+@all ~* &*") for _ in range(8)]
    bystander = new_user(server, "+ping", "v")
    block(client, victims[0], "BLPOP", "list", 0)
    victims[1].must("SUBSCRIBE", "c")
    victims[2].must("WATCH", "a")
    assert client.pipeline([["ACL", "DELUSER", "u", "absent"], ["RPUSH", "list", 1],
                            ["LLEN", "list"], ["PUBLISH", "c", 1]]) == [1, 1, 1, 0]
    assert [victim.read_to_end() for victim in victims] == [b""] * 8
    assert bystander("PING") == "PONG"


@pytest.mark.parametrize("command, kept, lost", [("SUBSCRIBE", "a1", "b1"),
                                                 ("SSUBSCRIBE", "a1", "b1"),
                                                 ("PSUBSCRIBE", "a*", "b*")])
def test_only_subscribers_that_lose_a_channel_are_closed(server, client, command, kept, lost):
    keeper, loser = new_user(server, "+@all &a* &b*"), log_in(server)
    assert keeper(command, kept, "c") == keeper("PSUBSCRIBE", "a1*") == NO_CHANNEL
    keeper.must(command, kept)
    loser.must(command, lost)
    client.must("ACL", "SETUSER", "u", "resetchannels", "(&a*)")
    assert loser.read_to_end() == b""
    assert keeper("PING") == [b"pong", b""]


def test_broadcast_tracking_is_not_limited_by_key_patterns(server, client):
    new_user(server, "+client ~a")
    user = log_in(server, protocol=3)
    user.must("CLIENT", "TRACKING", "ON", "BCAST")
    client.must("SET", "b", 1)
    assert user.read() == Push([b"invalidate", [b"b"]])


def test_clients_are_listed_and_killed_by_user(server, client):
    users = [new_user(server, "+client"), log_in(server)]
    assert " user=u " in as_text(users[0]("CLIENT", "INFO"))
    assert as_text(client("CLIENT", "LIST")).count(" user=u ") == 2
    assert client("CLIENT", "KILL", "USER", "v") == Error("ERR No such user 'v'")
    assert client("CLIENT", "KILL", "USER", "u") == 2
    assert [user.read_to_end() for user in users] == [b"", b""]


def test_denials_are_logged_merged_and_counted(server, client):
    user = new_user(server, "+@all -del ~a")
    user.pipeline([["CLIENT", "SETNAME", "me"], ["GET", "b\r\n"], ["DEL", "a"], ["GET", "b\r\n"],
                   ["MULTI"], ["PUBLISH", "c", 1], ["DISCARD"], ["AUTH", "x\ny", "hunter2"],
                   ["EVAL", "return redis.call('get', 'd')", 0], ["GET", "e" * 5000]])
    assert denials(client, "count", "reason", "context", "object", "username") == [
        (1, b"command", b"toplevel", b"del", b"u"), (2, b"key", b"toplevel", b"b\r\n", b"u"),
        (1, b"channel", b"multi", b"c", b"u"), (1, b"auth", b"toplevel", b"AUTH", b"x\ny"),
        (1, b"key", b"lua", b"d", b"u"), (1, b"key", b"toplevel", b"e" * 4096, b"u")]
    sender = server.redis_py().acl_log(2)[1]["client-info"]
    assert (sender["name"], sender["cmd"], sender["user"]) == ("me", "eval", "u")
    names = [f"acl_access_denied_{kind}" for kind in ("auth", "cmd", "key", "channel")]
    assert [statistic(client, name) for name in names] == [1, 1, 4, 1]
    client.pipeline([["CONFIG", "SET", "acllog-max-len", 2], ["CONFIG", "RESETSTAT"]])
    assert denials(client, "entry-id") == [(4,), (5,)]
    assert [statistic(client, name) for name in names] == [0] * 4
    assert client.pipeline([["ACL", "LOG", "RESET"], ["ACL", "LOG"]]) == ["OK", []]


def test_passwords_are_shown_nowhere(start_server):
    server = start_server("--slowlog-log-slower-than", 0, "--loglevel", "debug")
    client, monitor = server.client(), server.client()
    monitor.must("MONITOR")
    client.pipeline([["ACL", "SETUSER", "u", "on", ">hunter2", "+@all"],
                     ["ACL", "SETUSER", "u", "<hunter3"], ["ACL", "SETUSER", ">hunter2"],
                     ["ACL", "DRYRUN", "u", "AUTH", "hunter2"],
                     ["AUTH", "u", "hunter3"], ["HELLO", 2, "AUTH", "u", "hunter2"],
                     ["CONFIG", "SET", "requirepass", "hunter2"], ["ECHO", "the end"]])
    shown = [server.log(), client("SLOWLOG", "GET", -1), client("ACL", "LOG"),
             client("ACL", "GETUSER", "u")]
    while "the end" not in shown[-1]:
        shown.append(monitor.read())
    assert "hunter" not in str(shown) and "(redacted)" in str(shown[1])


def test_a_client_s_text_forges_no_reply_and_no_line(server, client):
    text = "a\r\n+OK\r\n%s%n"
    requests = [[text], ["ACL", text], ["ACL", "CAT", text], ["ACL", "SETUSER", text],
                ["ACL", "DRYRUN", text, "GET", "a"], ["ACL", "DRYRUN", "default", text],
                ["CLIENT", "KILL", "USER", text], ["CLIENT", "LIST", "TYPE", text],
                ["CLIENT", "SETNAME", text], ["CLIENT", "SETINFO", "lib-name", text],
                ["CLIENT", "SETINFO", text, "a"], ["HELLO", 2, text], ["CONFIG", "SET", text, 1]]
    requests += [["ACL", "SETUSER", "u", form.replace("TEXT", text)] for form in
                 ("TEXT", "~TEXT", "%R~TEXT", "&TEXT", "+get|TEXT", "(TEXT", '("~TEXT")')]
    *errors, last = client.pipeline([*requests, ["ECHO", "end"]])
    assert all(isinstance(error, Error) for error in errors) and last == b"end"
    assert client("ACL", "USERS") == [b"default"]
    assert as_text(client("CLIENT", "INFO")).count("\n") == 1


def test_genpass_gives_as_many_random_digits_as_asked(client):
    passwords = [client("ACL", "GENPASS", *bits) for bits in ([], [], [5], [4096])]
    assert [len(password) for password in passwords] == [64, 64, 2, 1024]
    assert passwords[0] != passwords[1] and re.fullmatch(b"[0-9a-f]+", b"".join(passwords))
    assert len(set(passwords[3][-256:])) > 8
    assert all(isinstance(client("ACL", "GENPASS", bits), Error) for bits in (0, 4097, "x"))


def test_a_replica_logs_in_as_a_user_and_applies_what_its_own_users_may_not(start_server):
    master = start_server("--user", "r", "on", ">p", "+psync", "+replconf", "+ping",
                          "--requirepass", "other")
    replica = start_server("--replicaof", "127.0.0.1", master.port, "--masteruser", "r",
                           "--masterauth", "p", "--user", "default", "on", "nopass", "%R~*", "+get",
                           "+info", "+client", "+ping", "--repl-diskless-sync-delay", 0)
    writer, reader = log_in(master, "default", "other"), replica.client()
    writer.must("CONFIG", "SET", "repl-diskless-sync-delay", 0)
    wait_until(lambda: reader.info()["master_link_status"] == "up")
    writer.pipeline([["MULTI"], ["SET", "a", 1], ["INCR", "a"], ["EXEC"]])
    wait_until(lambda: reader("GET", "a") == b"2")
    assert " user=(superuser) " in as_text(reader("CLIENT", "LIST", "TYPE", "master"))
    writer.must("ACL", "DELUSER", "r")
    wait_until(lambda: reader.info()["master_link_status"] == "down")


@pytest.mark.concurrent
def test_no_write_runs_while_its_right_is_withdrawn(racing_server):
    keys = [f"k{i}" for i in range(8)]
    racing_server.client().must("ACL", "SETUSER", "u", "on", "nopass", "+@all", "~k*")
    changes = [["ACL", "SETUSER", "u", "-incr"], ["MGET", *keys], ["ACL", "LOG", 1],
               ["MGET", *keys], ["ACL", "SETUSER", "u", "+incr"], ["GET", "k0"]] * 75
    plain = [["AUTH", "u", "x"]] + [["INCR", key] for key in keys] * 200
    scripted = [["AUTH", "u", "x"]] + [
        ["EVAL", "return redis.pcall('incr', KEYS[1])", 1, key] for key in keys] * 50
    others = [["ACL", "SETUSER", "v", "on"], ["ACL", "DELUSER", "v"]] * 25
    changed, _, *written = race(racing_server, changes, others, plain, plain, scripted)
    assert changed[1::6] == changed[3::6]
    outcomes = [reply for replies in written for reply in replies[1:]]
    counted = sum(isinstance(reply, int) for reply in outcomes)
    admin = racing_server.client()
    assert 0 < counted == sum(int(value or 0) for value in admin("MGET", *keys))
    assert 0 < len(outcomes) - counted == statistic(admin, "acl_access_denied_cmd")
