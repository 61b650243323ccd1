"""maxmemory-clients, and the memory that CLIENT LIST and INFO show for clients."""

import contextlib

import pytest

from support import block, statistic, wait_until
from tools.resp import as_text, encode

MEGABYTE = 1 << 20


def named(server, name):
    client = server.client()
    client.must("CLIENT", "SETNAME", name)
    return client


def listed(observer):
    """The fields of each client that has a name, by that name."""
    lines = [dict(field.split("=", 1) for field in line.split(" "))
             for line in as_text(observer("CLIENT", "LIST")).splitlines()]
    return {fields["name"][:20]: fields for fields in lines if fields["name"]}


def hoard(client, size):
    """Has the server keep this many bytes for the client, in a transaction."""
    with contextlib.suppress(ConnectionError):
        client.pipeline([["MULTI"], *[["SET", "key", b"v" * 50_000]] * (size // 50_000)])


@pytest.fixture
def start(start_server, backend):
    def start_with_observer(*options):
        server = start_server(*options, shards=4, backend=backend)
        observer = server.client()
        observer.must("CLIENT", "NO-EVICT", "on")
        return server, observer

    return start_with_observer


NAMES = [b"%01000d" % number for number in range(100)]
WAYS_TO_GROW = {  # by about 4 MB, in steps far below that
    "transaction": encode(["MULTI"]) + encode(["SET", "key", b"v" * 100_000]) * 40,
    "watches": b"".join(encode(["WATCH", *[b"%d" % turn + name for name in NAMES]])
                        for turn in range(40)),
    "subscriptions": b"".join(encode(["SUBSCRIBE", *[b"%d" % turn + name for name in NAMES]])
                              for turn in range(40)),
    "prefixes": b"".join(encode(["CLIENT", "TRACKING", "on", "BCAST", "PREFIX",
                                 b"%02d" % turn + b"p" * 100_000]) for turn in range(40)),
    "unfinished request": b"*2\r\n$4\r\nECHO\r\n$9000000\r\n" + b"x" * 4_000_000,
    "blocked request": encode(["BLPOP", b"k" * 4_000_000, 0]),
    "name": encode(["CLIENT", "SETINFO", "lib-name", b"n" * 4_000_000]),
}


@pytest.mark.parametrize("way", WAYS_TO_GROW)
def test_whatever_a_client_holds_is_shown_and_counts(start_server, way):
    server = start_server()
    observer, client = server.client(), named(server, "grower")
    assert 300 < int(listed(observer)["grower"]["tot-mem"]) < 1000
    client.write(WAYS_TO_GROW[way])
    wait_until(lambda: 4_000_000 < int(listed(observer)["grower"]["tot-mem"]) < 6_500_000)
    assert 4_000_000 < statistic(observer, "mem_clients_normal") < 9_000_000
    observer.must("CONFIG", "SET", "maxmemory-clients", "3mb")
    client.read_to_end()
    latecomer = server.client()
    with contextlib.suppress(ConnectionError):
        latecomer.write(WAYS_TO_GROW[way])
    latecomer.read_to_end()
    assert statistic(observer, "evicted_clients") == 2
    assert statistic(observer, "mem_clients_normal") < 10_000


def test_what_a_client_lets_go_of_stops_counting(server, client):
    grower = named(server, "grower")
    wait_until(lambda: listed(client)["grower"]["omem"] == "0")  # it may not know of the send yet
    before = listed(client)["grower"]["tot-mem"]
    grower.pipeline([["WATCH", *NAMES], ["UNWATCH"], ["MULTI"], ["MGET", *NAMES], ["DISCARD"],
                     ["SUBSCRIBE", NAMES[0]], ["UNSUBSCRIBE"]])
    block(client, grower, "BLPOP", NAMES[0], 0)
    assert int(listed(client)["grower"]["argv-mem"]) > 1000
    client.must("RPUSH", NAMES[0], 1)
    grower.read()
    wait_until(lambda: listed(client)["grower"]["tot-mem"] == before)


@pytest.mark.concurrent
def test_the_largest_go_first_whichever_reactor_has_them(start):
    server, observer = start("--maxmemory-clients", 10_500_000)
    clients = {size: named(server, size) for size in [1, 4, 2, 3, 0]}
    for size, client in clients.items():
        hoard(client, size * 1_000_000)
    assert set(listed(observer)) == {"0", "1", "2", "3", "4"}
    hoard(named(server, "last"), 1_500_000)
    assert clients[4].read_to_end() == b""
    assert set(listed(observer)) == {"0", "1", "2", "3", "last"}
    observer.must("CONFIG", "SET", "maxmemory-clients", 3_000_000)
    wait_until(lambda: set(listed(observer)) == {"0", "1", "last"})
    assert statistic(observer, "evicted_clients") == server.log().count("Evicting client") == 3
    assert observer("EXISTS", "key") == 0


def test_a_client_that_is_exempt_neither_goes_nor_drives_others_out(start):
    server, observer = start("--maxmemory-clients", "2mb")
    exempt, small = named(server, "exempt"), named(server, "small")
    exempt.must("CLIENT", "NO-EVICT", "on")
    exempt.must("WATCH", b"k" * 4 * MEGABYTE)
    exempt.must("SET", "key", b"v" * MEGABYTE)
    assert len(exempt.pipeline([["GET", "key"]] * 8)) == 8
    assert [small("PING"), statistic(observer, "evicted_clients")] == ["PONG", 0]
    exempt.send(["CLIENT", "NO-EVICT", "off"])
    exempt.read_to_end()
    assert set(listed(observer)) == {"small"}


def test_a_percentage_is_of_maxmemory_and_means_nothing_without_it(start):
    server, observer = start("--maxmemory-clients", "10%")
    hoard(named(server, "hoarder"), 3_000_000)
    observer.must("CONFIG", "SET", "maxmemory", "40mb")
    assert server.client()("PING") == "PONG" and set(listed(observer)) == {"hoarder"}
    observer.must("CONFIG", "SET", "maxmemory", "20mb")
    wait_until(lambda: not listed(observer))


def test_a_tiny_limit_locks_nobody_out(start):
    server, _ = start("--maxmemory-clients", 1)
    assert server.client().pipeline([["SET", "a", "v" * 10_000], ["STRLEN", "a"]]) == ["OK", 10_000]


@pytest.mark.concurrent
def test_replies_that_were_read_do_not_count(start):
    server, observer = start("--maxmemory-clients", "8mb")
    observer.must("SET", "key", b"v" * MEGABYTE)
    clients = [server.client() for _ in range(20)]
    assert all(len(client("GET", "key")) == MEGABYTE for client in clients * 2)
    assert statistic(observer, "evicted_clients") == 0


def test_a_pipeline_is_stopped_before_its_replies_are_all_made(start):
    server, observer = start("--maxmemory-clients", "8mb")
    observer.must("SET", "key", b"v" * MEGABYTE)
    server.client().send(*[["GET", "key"]] * 500)
    wait_until(lambda: statistic(observer, "evicted_clients") == 1)
    assert statistic(observer, "client_output_buffer_limit_disconnections") == 0
    assert statistic(observer, "total_net_output_bytes") < 10 * MEGABYTE


def test_a_subscriber_that_falls_behind_is_evicted(start):
    server, observer = start("--maxmemory-clients", "4mb")
    server.client().must("SUBSCRIBE", "news")
    wait_until(lambda: observer("PUBLISH", "news", b"m" * MEGABYTE) == 0)
    assert statistic(observer, "evicted_clients") == 1


def test_replication_is_never_evicted(start_server):
    options = "--maxmemory-clients", "1mb", "--repl-diskless-sync-delay", 0
    master = start_server(*options)
    replica = start_server(*options, "--replicaof", "127.0.0.1", master.port).client()
    writer = master.client()
    writer.must("CLIENT", "NO-EVICT", "on")
    wait_until(lambda: replica.info()["master_link_status"] == "up")
    writer.must("SET", "key", b"v" * 8 * MEGABYTE)
    wait_until(lambda: replica("STRLEN", "key") == 8 * MEGABYTE)
    assert [statistic(each, "evicted_clients") for each in (writer, replica)] == [0, 0]
    assert statistic(writer, "mem_clients_slaves") > 0
