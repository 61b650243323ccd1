"""`maxmemory` as a percentage."""

import os

import pytest

from support import in_namespaces, run_shoal, statistic
from tools.resp import Error

MACHINE = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGESIZE")
MB = 1 << 20
NO_LIMIT_IN_V1 = 9223372036854771712


def in_cgroups(folder, membership, limits):
    """A `wrapper` under which the server reads these as /proc/self/cgroup and /sys/fs/cgroup."""
    (folder / "membership").write_text(membership + "\n")
    (folder / "groups").mkdir()
    for name, limit in limits.items():
        path = folder / "groups" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{limit}\n")
    return in_namespaces(["--mount"], f"mount --bind {folder}/groups /sys/fs/cgroup && "
                                      f"mount --bind {folder}/membership /proc/$$/cgroup")


def limit_of(client):
    """Tools read it as a number in both places."""
    limit = statistic(client, "maxmemory")
    assert client("CONFIG", "GET", "maxmemory") == [b"maxmemory", b"%d" % limit]
    return limit


@pytest.mark.parametrize("membership, limits, whole", [
    ("0::/a/b", {"a/b/memory.max": 200 * MB, "a/memory.max": 400 * MB}, 200 * MB),
    ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": 400 * MB}, 400 * MB),
    ("0::/", {"memory.max": 100 * MB}, 100 * MB),
    ("0::/a", {"a/memory.max": "max", "other/memory.max": 100 * MB}, MACHINE),
    ("0::/a", {"a/memory.max": 2 * MACHINE}, MACHINE),
    ("4:memory:/a/b\n0::/", {"memory/a/b/memory.limit_in_bytes": NO_LIMIT_IN_V1,
                             "memory/a/memory.limit_in_bytes": 300 * MB}, 300 * MB),
    ("4:memory:/of/the/host", {"memory/memory.limit_in_bytes": 300 * MB}, 300 * MB),
    ("4:memory:/", {"memory/memory.limit_in_bytes": NO_LIMIT_IN_V1}, MACHINE)])
def test_a_percentage_is_of_the_tightest_limit(start_server, tmp_path, membership, limits, whole):
    wrapper = in_cgroups(tmp_path, membership, limits)
    client = start_server("--maxmemory", "75%", wrapper=wrapper).client()
    assert limit_of(client) == whole * 75 // 100
    assert statistic(client, "maxmemory_percent") == 75


def test_setting_a_percentage_reads_the_limit_anew_and_is_enforced(start_server, tmp_path):
    wrapper = in_cgroups(tmp_path, "0::/", {"memory.max": 1000 * MB})
    client = start_server("--maxmemory", "50%", wrapper=wrapper).client()
    (tmp_path / "groups" / "memory.max").write_text("2000\n")
    client.must("CONFIG", "SET", "timeout", 1000)
    assert client("SET", "key", "v") == "OK"
    client.must("CONFIG", "SET", "maxmemory", "50%")
    assert limit_of(client) == 1000
    assert client("SET", "key", "v").text.startswith("OOM")


def test_a_rewrite_keeps_the_percentage(start_server, tmp_path):
    path = tmp_path / "shoal.conf"
    path.write_text("maxmemory 75%\n")
    client = start_server(config=path).client()
    for change, line in ((["timeout", 1000], "maxmemory 75%"),
                         (["maxmemory", "1gb"], "maxmemory 1073741824"),
                         (["maxmemory", "40%"], 'maxmemory "40%"')):
        client.must("CONFIG", "SET", *change)
        client.must("CONFIG", "REWRITE")
        assert path.read_text().splitlines()[0] == line
    assert limit_of(start_server(config=path).client()) == limit_of(client)


def test_a_refused_change_leaves_the_limit(start_server):
    client = start_server("--maxmemory", "100mb").client()
    for bad in "0%", "101%", "-5%", "7.5%", "%", "1gb%":
        assert "a whole number from 1 to 100" in client("CONFIG", "SET", "maxmemory", bad).text
    assert isinstance(client("CONFIG", "SET", "maxmemory", "50%", "timeout", "x"), Error)
    assert (limit_of(client), statistic(client, "maxmemory_percent")) == (100 * MB, 0)
    refused = run_shoal("--maxmemory", "150%")
    assert refused.returncode and "from 1 to 100" in refused.stderr
