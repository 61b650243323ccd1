"""The generated references are current, and nothing that Redis 7.2 has is missing from them."""

import difflib
import re

import pytest

from support import shared_data
from tools import reference
from tools.resp import Error, as_dict


@pytest.fixture
def inspected(start_server):
    return start_server(*reference.SERVER_OPTIONS)


def test_the_references_are_current(inspected):
    for path, text in reference.pages(inspected.client()).items():
        changes = list(difflib.unified_diff(path.read_text(encoding="utf-8").splitlines(),
                                            text.splitlines(), "in docs/", "from the tables",
                                            n=0, lineterm=""))
        if changes:
            pytest.fail("\n".join([f"docs/{path.name} is stale: run `./dev docs` and commit it.",
                                   *changes[:30]]), pytrace=False)


def test_every_command_of_redis_exists(client):
    names = set(shared_data("commands-7.2.txt").read_bytes().split())
    assert sorted(names - set(client("COMMAND", "LIST"))) == []


def test_only_modules_are_refused(inspected):
    assert [option["name"] for option in reference.read_options(inspected.client())
            if option["status"] not in ("works", "moot")] == ["loadmodule"]


def defaults(oracle):
    """What Redis gives for each directive, but for those that the test's start has set.

    An oracle of 7.0 lacks the few that 7.2 added.
    """
    names = shared_data("directives-7.2.txt").read_bytes().split()
    found = as_dict(oracle("CONFIG", "GET", *names))
    assert len(found) > 0.9 * len(names)
    return {name: value for name, value in found.items() if name not in (b"port", b"bind", b"dir")}


def test_a_file_may_give_every_directive_its_default(start_server, start_oracle, tmp_path):
    theirs = defaults(start_oracle().client())
    lines = []
    for name, value in theirs.items():
        is_list = b" " in value and name != b"proc-title-template"
        nothing = b"no one" if name in (b"replicaof", b"slaveof") else b'""'
        lines.append(name + b" " + (value if is_list else b'"%b"' % value if value else nothing))
    (tmp_path / "redis.conf").write_bytes(b"\n".join(lines))
    server = start_server(config=tmp_path / "redis.conf")
    assert defaults(server.client()).items() >= theirs.items()
    assert "not supported" not in server.log()


def test_config_set_takes_the_directives_that_redis_takes(start_server, start_oracle):
    ours, theirs = start_server().client(), start_oracle().client()

    def outcome(client, name, value):
        reply = client("CONFIG", "SET", name, value)
        return reply.text.rsplit(" - ", 1)[-1] if isinstance(reply, Error) else reply

    wanted = defaults(theirs).items()
    assert ({name: outcome(ours, name, value) for name, value in wanted}
            == {name: outcome(theirs, name, value) for name, value in wanted})


def test_the_log_gives_the_reason_for_each_option_without_effect(inspected, start_server):
    moot = [option for option in reference.read_options(inspected.client())
            if option["status"] == "moot"]
    assert moot
    at_start = start_server(*[word for option in moot
                              for word in (f"--{option['name']}", option["default"])]).log()
    client = inspected.client()
    for option in moot:
        notice = re.compile(f"'{option['name']}'.* has no effect in Shoal: "
                            + re.escape(option["help"]))
        assert notice.search(at_start), option["name"]
        if option["change"] == "live":
            client.must("CONFIG", "SET", option["name"], option["default"])
            assert notice.search(inspected.log()), option["name"]
