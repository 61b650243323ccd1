"""The subcommands of DEBUG that inspect. Those that load and digest are in test_loading.py."""

import pytest

from tools.resp import Error

ENABLED = ["--enable-debug-command", "yes"]


def test_object_sizes_a_value_as_redis_does(start_server, start_oracle):
    ours, theirs = (start(*ENABLED).redis_py() for start in (start_server, start_oracle))
    for value in ["12", "short", "long " * 40]:
        found = []
        for client in (ours, theirs):
            client.config_set("rdbcompression", "no")
            client.set("key", value)
            fields = client.debug_object("key")
            found.append((set(fields), fields["encoding"], fields["serializedlength"]))
        assert found[0] == found[1]


def test_object_gives_the_idle_time_only_where_it_is_kept(start_server):
    client = start_server(*ENABLED).client()
    assert client("DEBUG", "OBJECT", "key") == Error("ERR no such key")
    client.must("SET", "key", "value")
    client.must("RESTORE", "key", 0, client("DUMP", "key"), "REPLACE", "IDLETIME", 1000)
    assert int(client("DEBUG", "OBJECT", "key").split("lru_seconds_idle:")[1]) in range(990, 1200)
    client.must("CONFIG", "SET", "maxmemory-policy", "allkeys-lfu")
    assert "lru" not in client("DEBUG", "OBJECT", "key")


def test_log_writes_one_line(start_server):
    server = start_server(*ENABLED)
    server.client().must("DEBUG", "LOG", "100%s\nsure")
    assert "# debug log: 100%s\\x0asure\n" in server.log().lower()


@pytest.mark.parametrize("words, error", [
    (["POPULATE", 10], "unknown subcommand 'POPULATE': Shoal has only some of Redis's"),
    (["sleep"], "unknown subcommand or wrong number of arguments for 'sleep'"),
])
def test_a_refusal_tells_an_absent_subcommand_from_a_wrong_call(start_server, words, error):
    assert start_server(*ENABLED).client()("DEBUG", *words) == Error(
        f"ERR {error}. Try DEBUG HELP.")
