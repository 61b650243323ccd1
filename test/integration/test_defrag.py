"""Defragmenting packs memory and returns it, and changes nothing else.

A server built with a sanitizer has no pages to pack, but each of its passes moves every block.
"""

import random
import shutil
import time
from pathlib import Path

import pytest

from cluster_support import form
from support import block, for_each_number, sanitized, statistic, wait_until

MIB = 1 << 20
DEBUG = ["--enable-debug-command", "yes"]
EAGER = ["--active-defrag-ignore-bytes", 1, "--active-defrag-threshold-lower", 0,
         "--active-defrag-cycle-min", 50, "--active-defrag-cycle-max", 50]
SMALL_NODES = ["--list-max-listpack-size", 4, "--stream-node-max-entries", 4]
TEXT = "t" * 100
needs_pages = pytest.mark.skipif(sanitized(), reason="a sanitizer's allocator has no pages")


def run(client, commands):
    commands = list(commands)
    for start in range(0, len(commands), 5000):
        client.pipeline(commands[start:start + 5000])


def thin_out(client, count=40_000):
    """Leaves one string in ten, and some 12 MB of gaps."""
    for_each_number(client, b"SET s%d " + b"v" * 300, range(count))
    for_each_number(client, b"DEL s%d", [n for n in range(count) if n % 10], b":1\r\n")


def defragment(client):
    hits = statistic(client, "active_defrag_hits")
    client.must("CONFIG", "SET", "activedefrag", "yes")
    wait_until(lambda: statistic(client, "active_defrag_hits") > hits)
    wait_until(lambda: statistic(client, "active_defrag_running") == 0)


def digest(client):
    return client.must("DEBUG", "DIGEST")


def pending_stream(key, entries, groups, consumers):
    yield from (["XADD", key, f"{n + 1}-1", "field", TEXT] for n in range(entries))
    for group in range(groups):
        yield ["XGROUP", "CREATE", key, f"group{group}", 0]
        yield from (["XREADGROUP", "GROUP", f"group{group}", f"consumer{n}", "COUNT",
                     entries // consumers, "STREAMS", key, ">"] for n in range(consumers))


def one_of(commands):
    """Ten keys grow side by side, so that the one that stays is in every page."""
    return lambda: [[word.replace("KEY", f"k{key}") if isinstance(word, str) else word
                     for word in command] for command in commands() for key in range(10)], 10


def many_of(count, commands):
    return lambda: [command for n in range(count) for command in commands(f"k{n}")], count


SHAPES = {
    "strings": many_of(30_000, lambda key: [["SET", key, TEXT, "EXAT", 1 << 33]]),
    "long-strings": many_of(1500, lambda key: [["SET", key, TEXT * (11 + len(key) ** 2 * 3)]]),
    "hashes": many_of(6000, lambda key: [["HSET", key, "a", TEXT, "b", TEXT]]),
    "sorted-sets": many_of(4000, lambda key: [["ZADD", key, 1, TEXT, 2, TEXT + "2"]]),
    "lists": many_of(3000, lambda key: [["RPUSH", key, *[TEXT] * 9]]),
    "streams": many_of(3000, lambda key: pending_stream(key, 2, 1, 2)),
    "large-hash": one_of(lambda: (["HSET", "KEY", n, TEXT] for n in range(4000))),
    "large-set": one_of(lambda: (["SADD", "KEY", f"{TEXT}{n}"] for n in range(4000))),
    "large-sorted-set": one_of(lambda: (["ZADD", "KEY", n % 7, f"{TEXT}{n}"] for n in range(4000))),
    "large-list": one_of(lambda: (["RPUSH", "KEY", f"{TEXT}{n}"] for n in range(4000))),
    "large-stream": one_of(lambda: pending_stream("KEY", 2000, 3, 100)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_type_is_packed_and_stays_the_same(start_server, shape):
    client = start_server(*DEBUG, *EAGER, *SMALL_NODES).client()
    client.must("SELECT", 3)
    commands, count = SHAPES[shape]
    run(client, commands())
    client.must("DEL", *[f"k{n}" for n in range(count) if n % 10])
    wait_until(lambda: statistic(client, "lazyfree_pending_objects") == 0)

    def state():
        return digest(client), client("DUMP", "k0"), client("OBJECT", "ENCODING", "k0")

    def usage():
        return client("MEMORY", "USAGE", "k0", "SAMPLES", 0)

    before, size, gaps = state(), usage(), statistic(client, "allocator_frag_bytes")
    defragment(client)
    assert state() == before
    assert usage() == pytest.approx(size, rel=0.01)  # a consumer that moves is indexed anew
    if not sanitized():
        assert gaps > 2 * MIB
        wait_until(lambda: statistic(client, "allocator_frag_bytes") < 0.75 * MIB)
    assert client("FLUSHALL") == "OK"


def test_a_node_of_a_cluster_keeps_the_keys_of_its_slots(start_server):
    client = start_server(*DEBUG, *EAGER, "--cluster-enabled", "yes").client()
    client.must("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    wait_until(lambda: b"cluster_state:ok" in client("CLUSTER", "INFO"))
    for_each_number(client, b"SET {one}%d v EX 1000", range(6000))
    thin_out(client)
    before = digest(client)
    defragment(client)
    assert digest(client) == before
    assert client.pipeline([["STRLEN", f"s{n}"] for n in range(0, 40_000, 10)]) == [300] * 4000
    assert client("CLUSTER", "COUNTKEYSINSLOT", client("CLUSTER", "KEYSLOT", "one")) >= 6000
    # The pass that has ended may be one that the node began by itself.
    wait_until(lambda: sanitized() or statistic(client, "allocator_frag_bytes") < 3 * MIB)


def random_write(chance, turn):
    key, member = chance.randrange(3), f"{TEXT}{chance.randrange(3000)}"
    group, consumer = f"g{chance.randrange(4)}", f"c{chance.randrange(30)}"
    if chance.random() < 0.002:
        kind = chance.choice("hszlx")
        return chance.choice([
            ["RENAME", f"{kind}{key}", f"{kind}{chance.randrange(3)}"], ["SWAPDB", 0, 1],
            ["COPY", f"{kind}{key}", f"{kind}{chance.randrange(3)}", "REPLACE"],
            ["LTRIM", f"l{key}", 20, -20], ["XGROUP", "DESTROY", f"x{key}", group]])
    return chance.choice([
        ["HSET", f"h{key}", member, turn], ["HDEL", f"h{key}", member],
        ["SADD", f"s{key}", member], ["SREM", f"s{key}", member],
        ["ZADD", f"z{key}", turn % 50, member], ["ZREM", f"z{key}", member],
        ["ZRANK", f"z{key}", member], ["LPUSH", f"l{key}", member], ["RPUSH", f"l{key}", member],
        ["LPOP", f"l{key}"], ["LREM", f"l{key}", 1, member],
        ["XADD", f"x{key}", "MAXLEN", 500, "1-*", "field", member],
        ["XGROUP", "CREATE", f"x{key}", group, 0],
        ["XREADGROUP", "GROUP", group, consumer, "COUNT", 2, "STREAMS", f"x{key}", ">"],
        ["XGROUP", "DELCONSUMER", f"x{key}", group, consumer], ["XPENDING", f"x{key}", group],
        ["APPEND", f"text{key}", member], ["SET", member, turn, "EXAT", (1 << 33) + turn]])


@pytest.mark.concurrent
def test_writes_and_snapshots_meanwhile_give_what_they_give_without(start_server, tmp_path):
    server = start_server(*DEBUG, *EAGER, *SMALL_NODES, "--activedefrag", "yes",
                          "--active-defrag-max-scan-fields", 1, shards=3)
    client, plain = server.client(), start_server(*DEBUG, *SMALL_NODES).client()
    chance = random.Random(9)

    def both(commands):
        assert client.pipeline(commands) == plain.pipeline(commands)

    for turn in range(30):
        # Keys of the same sizes come between the others, and leave gaps.
        chaff = [f"chaff{n}" for n in range(4000)]
        both([command for n, name in enumerate(chaff) for command in [
            ["SET", name, "c" * chance.choice([20, 30, 90, 90, 100, 430, 490, 1000])],
            *([random_write(chance, turn)] if n % 4 == 0 else [])]])
        both([["DEL", *chaff]])
        if turn == 24:
            saved = digest(plain)
            client.must("BGSAVE")
        for _ in range(20):
            both([random_write(chance, turn) for _ in range(20)])
    assert digest(client) == digest(plain)
    assert statistic(client, "active_defrag_hits") > 2000
    wait_until(lambda: statistic(client, "rdb_bgsave_in_progress") == 0)
    shutil.copy(server.folder / "dump.rdb", tmp_path)
    assert digest(start_server(*DEBUG, folder=tmp_path).client()) == saved


def test_watched_awaited_and_expiring_keys_do_not_notice(start_server):
    server = start_server(*EAGER)
    client, watcher = server.client(), server.client()
    thin_out(client)
    kept = [f"s{n}" for n in range(0, 40_000, 10)]
    run(client, [["EXPIRE", key, 1000] for key in kept])
    watcher.must("WATCH", *kept)
    waiter = block(client, server.client(), "BLPOP", "queue", 0)
    changes = statistic(client, "rdb_changes_since_last_save")
    defragment(client)
    assert statistic(client, "rdb_changes_since_last_save") == changes
    assert watcher.pipeline([["MULTI"], ["PING"], ["EXEC"]])[2] == ["PONG"]
    client.must("RPUSH", "queue", "job")
    assert waiter.read() == [b"queue", b"job"]
    run(client, [["PEXPIRE", key, 20] for key in kept])
    wait_until(lambda: statistic(client, "expired_keys") == len(kept))


@pytest.mark.parametrize("option, value, enough", [
    ("activedefrag", "no", "yes"), ("active-defrag-ignore-bytes", "30mb", "5mb"),
    ("active-defrag-threshold-lower", 1000, 100)])
def test_nothing_moves_until_the_options_ask(start_server, option, value, enough):
    client = start_server(*EAGER).client()
    for_each_number(client, b"SET ballast%d " + b"v" * 500, range(4000))
    thin_out(client)
    client.must("CONFIG", "SET", option, value)
    client.must("CONFIG", "SET", "activedefrag", "no" if value == "no" else "yes")
    assert statistic(client, "active_defrag_running") == 0
    assert statistic(client, "active_defrag_misses") == 0
    client.must("CONFIG", "SET", option, enough)
    wait_until(lambda: statistic(client, "active_defrag_key_hits") > 3000)
    wait_until(lambda: statistic(client, "active_defrag_running") == 0)
    *_, (_, info) = client.pipeline([["MULTI"], ["CONFIG", "RESETSTAT"], ["INFO"], ["EXEC"]])
    assert b"\nactive_defrag_hits:0\r" in info  # with no room for another pass in between


def test_effort_follows_the_waste_and_a_pass_can_be_called_off(start_server):
    client = start_server(*EAGER, "--active-defrag-cycle-min", 1,
                          "--active-defrag-threshold-upper", 1000).client()
    for_each_number(client, b"SET ballast%d " + b"v" * 500, range(20_000))
    thin_out(client)

    # In one pipeline, so that the pass cannot end while this process waits for a CPU. It begins
    # during the BLPOP.
    *_, info, _ = client.pipeline([
        ["CONFIG", "SET", "activedefrag", "yes", "active-defrag-cycle-max", 1],
        ["BLPOP", "nothing", 0.001], ["CONFIG", "SET", "active-defrag-cycle-max", 50],
        ["INFO", "memory"], ["CONFIG", "SET", "activedefrag", "no"]])
    assert 3 <= int(info.split(b"active_defrag_running:")[1].split()[0]) <= 8
    wait_until(lambda: statistic(client, "active_defrag_running") == 0)
    assert statistic(client, "active_defrag_key_hits") < 3000


@needs_pages
def test_memory_goes_back_to_the_system_and_the_server_then_sleeps(start_server):
    server = start_server(*EAGER)
    client = server.client()
    empty = server.memory()
    thin_out(client, 100_000)
    full = server.memory()
    client.must("CONFIG", "SET", "activedefrag", "yes")
    wait_until(lambda: server.memory() - empty < (full - empty) / 3)  # with no command to help
    assert_sleeps(server)


def assert_sleeps(server):
    def switches():
        tasks = Path(f"/proc/{server.process.pid}/task").iterdir()
        return [(task / "status").read_text().split("voluntary_ctxt", 1)[1] for task in tasks]

    def is_still():
        before = switches(), server.cpu_seconds()
        time.sleep(0.3)
        return (switches(), server.cpu_seconds()) == before

    wait_until(is_still)


@needs_pages
def test_gaps_that_cannot_be_closed_are_not_tried_again(start_server):
    server = start_server(*EAGER)
    client, listener = server.client(), server.client()
    names = [f"{n:0300}" for n in range(20_000)]
    listener.send(["SUBSCRIBE", *names], ["UNSUBSCRIBE", *names[::2]])
    for _ in range(30_000):
        listener.read()
    client.must("CONFIG", "SET", "activedefrag", "yes")
    assert_sleeps(server)
    assert statistic(client, "allocator_frag_bytes") > 2 * MIB


@needs_pages
@pytest.mark.parametrize("size", [300, 20_000, 300_000])
def test_freed_memory_goes_back_by_itself(start_server, size):
    server = start_server()
    client = server.client()
    empty = server.memory()
    for_each_number(client, b"SETRANGE k%%d %d x" % (size - 1), range(100 * MIB // size),
                    b":%d\r\n" % size)
    assert server.memory() > empty + 90 * MIB
    client.must("FLUSHALL")
    wait_until(lambda: server.memory() < empty + 25 * MIB)


@needs_pages
def test_memory_purge_returns_even_the_pages_that_are_kept_for_reuse(start_server):
    client = start_server().client()
    for_each_number(client, b"SET k%d " + b"v" * 300, range(2000))
    client.must("FLUSHALL")
    wait_until(lambda: statistic(client, "allocator_rss_bytes") > 0)
    assert client("MEMORY", "PURGE") == "OK"
    wait_until(lambda: statistic(client, "allocator_rss_bytes") == 0)


@pytest.mark.concurrent
def test_memory_purge_has_every_reactor_return_its_buffers(start_server, backend):
    server = start_server(shards=4, backend=backend)
    clients = [server.client() for _ in range(8)]  # the reactors get them in turn
    value = b"v" * 3000
    for_each_number(clients[0], b"SET k%d " + value, range(100))

    def resident():
        """Without code, whose share changes as other servers come and go."""
        status = Path(f"/proc/{server.process.pid}/status").read_text()
        return int(status.split("RssAnon:")[1].split()[0]) * 1024

    bound = resident() + 7 * MIB  # less than any one reactor keeps
    for _ in range(2):
        for client in clients:
            assert client("MGET", *[f"k{n % 100}" for n in range(120)]) == [value] * 120
            assert client("ECHO", value * 800) == value * 800
        assert resident() > bound
        assert clients[0].pipeline([["MEMORY", "PURGE"]] * 2) == ["OK"] * 2
        if not sanitized():
            wait_until(lambda: resident() < bound)  # with no command to help
            assert_sleeps(server)


@pytest.mark.concurrent
@pytest.mark.parametrize("shards, tag", [(1, b""), (4, b""), (4, b"{tag}")])
def test_pages_stay_near_maxmemory_when_values_change_size(start_server, shards, tag):
    limit = (8 if sanitized() else 32) * MIB
    client = start_server("--maxmemory", limit, "--maxmemory-policy", "allkeys-random",
                          shards=shards).client()
    for size in [200, 700, 3000, 9000, 300]:
        step = MIB // 2 // size
        for start in range(0, limit // size, step):
            for_each_number(client, b"SET %s%d:%%d %s" % (tag, size, b"v" * size),
                            range(start, start + step))
            info = client.info("memory")
            assert int(info["allocator_resident"]) < limit * 1.2 + 2 * MIB
        assert int(info["used_memory"]) > limit * 0.95
    assert statistic(client, "active_defrag_hits") > 0


@needs_pages
def test_a_growing_node_closes_the_gaps_that_its_slots_leave(start_node):
    (node,) = form([start_node()])
    client = node.client()
    for start in range(0, 600_000, 100_000):
        for_each_number(client, b"SET key:%d v", range(start, start + 100_000))
    wait_until(lambda: statistic(client, "allocator_frag_bytes") < 2 << 20)
    assert statistic(client, "active_defrag_hits") > 0 and client("DBSIZE") == 600_000
