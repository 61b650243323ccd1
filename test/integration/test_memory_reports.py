"""MEMORY STATS, DOCTOR, MALLOC-STATS and HELP."""

from support import for_each_number, statistic, wait_until
from tools.resp import Double, Verbatim, as_dict, as_text

MEGABYTE = 1 << 20


def stats(client):
    return {name.decode(): value for name, value in as_dict(client("MEMORY", "STATS")).items()}


def diagnosis(client):
    return as_text(client.must("MEMORY", "DOCTOR"))


def test_stats_have_the_names_and_types_of_redis(client3, start_oracle):
    oracle = start_oracle().client(protocol=3)
    for each in client3, oracle:
        each.must("SET", "a", 1)
    ours, theirs = stats(client3), stats(oracle)
    assert {name: type(value) for name, value in ours.items()} == {
        name: type(value) for name, value in theirs.items()
        if not name.startswith(("allocator", "rss-overhead"))}
    assert isinstance(ours["fragmentation"], Double)
    assert set(as_dict(ours["db.0"])) <= set(as_dict(theirs["db.0"]))


def test_stats_add_up_to_what_is_stored(start_server):
    client = start_server(shards=1).client()
    empty = stats(client)
    assert empty["startup.allocated"] <= empty["total.allocated"]
    client.must("SELECT", 3)
    for_each_number(client, b"SET %06d " + b"v" * 100, range(150_000))
    client.must("SCRIPT", "LOAD", "--" + "x" * 100_000)
    full, info = stats(client), client.info("memory")
    stored = 150_000 * client("MEMORY", "USAGE", "000001")
    table = as_dict(full["db.3"])[b"overhead.hashtable.main"]
    assert (full["keys.count"], "db.0" in full) == (150_000, False)
    assert 7 * 150_000 < table < 13 * 150_000
    assert 100_000 < full["lua.caches"] < 150_000
    assert 0.9 * stored < full["dataset.bytes"] < 1.05 * stored
    assert full["overhead.total"] + full["dataset.bytes"] == full["total.allocated"]
    assert full["overhead.total"] == int(info["used_memory_overhead"]) == (
        full["startup.allocated"] + table + full["lua.caches"])


def test_stats_count_the_tables_of_a_cluster_node(start_server):
    client = start_server("--cluster-enabled", "yes").client()
    client.must("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    wait_until(lambda: b"cluster_state:ok" in client("CLUSTER", "INFO"))
    for_each_number(client, b"SET %06d " + b"v" * 100, range(50_000))
    stored = 50_000 * client("MEMORY", "USAGE", "000001")
    assert 0.85 * stored < stats(client)["dataset.bytes"] < 1.15 * stored


def test_the_doctor_names_each_problem_only_while_it_is_there(start_server):
    server = start_server(shards=4)
    client, hoarder = server.client(), server.client()
    assert "Keys: 0." in diagnosis(client) and "Clients" not in diagnosis(client)
    hoarder.write(b"*2\r\n$4\r\nECHO\r\n$99000000\r\n" + b"x" * 40 * MEGABYTE)
    wait_until(lambda: "* Clients: 40." in diagnosis(client))
    assert stats(client)["clients.normal"] > 40 * MEGABYTE
    hoarder.close()
    wait_until(lambda: "Clients" not in diagnosis(client))

    for_each_number(client, b"SET {a}%d v", range(10_000))
    assert "* Shard 3 of 4 has 100% of the keys" in diagnosis(client)
    client.must("CONFIG", "SET", "maxmemory", statistic(client, "used_memory"))
    assert "noeviction finds nothing to evict" in diagnosis(client)
    client.pipeline([["CONFIG", "SET", "maxmemory", 0], ["SETRANGE", "big", 40 * MEGABYTE, "x"]])
    client.must("FLUSHALL", "SYNC")
    report = diagnosis(client)
    assert "was once" in report and "Shard" not in report and "evict" not in report


def test_malloc_stats_is_the_report_of_the_allocator_in_use(client3):
    report = client3("MEMORY", "MALLOC-STATS")
    allocator = client3.info()["mem_allocator"].removeprefix("slabs+")
    expected = {"mimalloc": "committed:", "libc": "<malloc"}[allocator]
    assert isinstance(report, Verbatim) and expected in as_text(report)


def test_help_lists_the_subcommands(client):
    assert {"DOCTOR", "MALLOC-STATS", "STATS", "HELP"} <= set(client("MEMORY", "HELP"))
