"""INFO and TIME."""

import re
import time

from support import for_each_number, shard_counts, statistic
from tools.resp import Verbatim, as_text

OWN_FIELDS = re.compile(r"shoal_\w+|reactor_stalls|maxmemory_percent|shards|shard\d+")
NAMED_BY_USE = re.compile(r"(cmdstat|errorstat|latency_percentiles_usec)_.*")
NEWER_THAN_THE_ORACLE = {"total_blocking_keys", "total_blocking_keys_on_nokey", "listener0",
                         "eventloop_cycles", "client_query_buffer_limit_disconnections",
                         "client_output_buffer_limit_disconnections",
                         "acl_access_denied_auth", "acl_access_denied_cmd",
                         "acl_access_denied_key", "acl_access_denied_channel"}


def sections(client, *names):
    """The field names under each title."""
    blocks = [block.splitlines() for block in as_text(client("INFO", *names)).split("\r\n\r\n")]
    return {lines[0]: [line.split(":")[0] for line in lines[1:]] for lines in blocks if lines}


def test_every_field_has_its_name_and_section_from_redis(client, start_oracle):
    theirs = sections(start_oracle().client(), "everything")
    strays = [(title, field) for title, fields in sections(client, "everything").items()
              for field in fields if field not in theirs.get(title, [])
              and field not in NEWER_THAN_THE_ORACLE and not OWN_FIELDS.fullmatch(field)
              and not NAMED_BY_USE.fullmatch(field)]
    assert strays == []


def test_sections_are_chosen_by_name_in_any_case(client, client3):
    assert {"# Server", "# Clients", "# Memory", "# Persistence", "# Stats", "# Replication",
            "# CPU", "# Cluster", "# Keyspace", "# Shards"} <= set(sections(client))
    assert list(sections(client, "KeySpace", "unknown", "cpu")) == ["# CPU", "# Keyspace"]
    assert client("INFO", "unknown") == b""
    assert client3("INFO", "keyspace") == Verbatim(b"txt:# Keyspace\r\n")


def test_the_server_section_names_versions_and_process(server, client):
    info = client.info("server")
    assert re.fullmatch(r"7\.2\.\d+", info["redis_version"])
    assert re.fullmatch(r"\d+\.\d+\.\d+", info["shoal_version"])
    assert re.fullmatch(r"[0-9a-f]{40}", info["run_id"])
    assert (int(info["process_id"]), int(info["tcp_port"])) == (server.process.pid, server.port)


def test_the_keyspace_adds_up_over_the_shards(client):
    for_each_number(client, b"SET %d v", range(300))
    client.must("SELECT", 3)
    for_each_number(client, b"SET %d v EX 1000", range(100))
    keyspace = client.info("keyspace")
    assert list(keyspace) == ["db0", "db3"]
    assert keyspace["db0"] == "keys=300,expires=0,avg_ttl=0"
    assert re.fullmatch(r"keys=100,expires=100,avg_ttl=(9\d{5}|1000000)", keyspace["db3"])
    assert sum(shard_counts(client, "keys")) == 400
    assert min(shard_counts(client, "keys")) > 50


def test_counters_add_up_over_the_reactors_and_can_be_reset(start_server):
    server = start_server(shards=4)
    observer = server.client()
    observer.pipeline([["MSET", "a", 1, "b", 2], ["CONFIG", "RESETSTAT"]])
    for _ in range(8):
        server.client().pipeline([["MGET", "a", "b", "c"], ["GET", "d"], ["PING"]])
    stats = observer.info("stats")
    assert stats == stats | {"keyspace_hits": "16", "keyspace_misses": "16",
                             "total_connections_received": "8"}
    assert int(stats["total_commands_processed"]) == 25  # with RESETSTAT, and without INFO
    observer.must("CONFIG", "RESETSTAT")
    assert statistic(observer, "keyspace_hits") == 0


def test_a_change_with_several_events_counts_once(client):
    commands = ["SET a 1 EX 99", "RENAME a b", "MOVE b 1", "RPUSH l x", "LMOVE l m LEFT LEFT",
                "LREM m 0 x", "SADD s x", "SPOP s", "HSET h f v", "HDEL h f", "ZADD z 1 x",
                "ZPOPMIN z"]
    before = statistic(client, "rdb_changes_since_last_save")
    client.pipeline(map(str.split, commands))
    assert statistic(client, "rdb_changes_since_last_save") - before == len(commands)


def test_time_is_the_time_of_day(client):
    before = time.time_ns() // 1000
    seconds, microseconds = map(int, client("TIME"))
    assert before <= seconds * 1_000_000 + microseconds <= time.time_ns() // 1000
