"""What the differential test cannot see of lists and SORT."""

import random
import subprocess

import pytest

from cluster_support import form
from support import sanitized
from tools.resp import Error


def encoding(client, key="list"):
    return client("OBJECT", "ENCODING", key)


def test_a_count_limit_decides_the_encoding(start_server):
    client = start_server("--list-max-listpack-size", 4).client()
    client.must("RPUSH", "list", *"abcd")
    assert encoding(client) == b"listpack"
    client.must("RPUSH", "list", "e")
    assert encoding(client) == b"quicklist"
    client.must("RPOP", "list", 3)
    assert encoding(client) == b"listpack"
    client.must("CONFIG", "SET", "list-max-listpack-size", 1)
    client.must("LPUSH", "list", "z")
    assert encoding(client) == b"quicklist"
    assert client("LRANGE", "list", 0, -1) == [b"z", b"a", b"b"]


@pytest.mark.parametrize("option, kibibytes", [(-1, 4), (-2, 8), (-5, 64), (-9, 64), (1000, 8)])
def test_a_size_limit_decides_the_encoding(start_server, option, kibibytes):
    client = start_server("--list-max-listpack-size", option).client()
    element = "x" * 1000
    client.must("RPUSH", "list", *[element] * kibibytes)
    assert encoding(client) == b"listpack"
    client.must("RPUSH", "list", element, element)
    assert encoding(client) == b"quicklist"
    client.must("LTRIM", "list", 0, kibibytes - 2)
    assert encoding(client) == b"quicklist"
    client.must("LTRIM", "list", 0, 1)
    assert encoding(client) == b"listpack"
    client.must("LSET", "list", 0, element * 70)
    assert encoding(client) == b"quicklist"


def test_compression_saves_memory_and_keeps_the_elements(start_server):
    client = start_server().client()
    elements = [b"the same long beginning, and then %d" % n for n in range(10_000)]
    client.must("RPUSH", "plain", *elements)
    client.must("CONFIG", "SET", "list-compress-depth", 1)
    client.must("RPUSH", "list", *elements)
    plain, compressed = (client("MEMORY", "USAGE", key, "SAMPLES", 0) for key in ("plain", "list"))
    assert compressed < plain / 3
    client.must("CONFIG", "SET", "list-compress-depth", 0)
    assert client("LPOP", "list", 5000) == elements[:5000]
    assert [client("RPOP", "list") for _ in range(500)] == elements[:-501:-1]


def test_a_list_keeps_its_deadline_in_every_form(client):
    client.must("RPUSH", "list", "a")
    client.must("PEXPIREAT", "list", 2**42)
    for command in (["RPUSH", *["x" * 100] * 200], ["LTRIM", 0, 0], ["LSET", 0, "b"], ["LPUSH", 1]):
        client.must(command[0], "list", *command[1:])
        assert client("PEXPIRETIME", "list") == 2**42
    client.must("SORT", "list", "ALPHA", "STORE", "list")
    assert client("PEXPIRETIME", "list") == -1


def test_lset_refuses_an_index_beyond_32_bits(client):
    client.must("RPUSH", "list", "a", "b")
    for index in 2**32 + 1, -2**32, 2**63 - 1, -2**63:
        assert client("LSET", "list", index, "c") == Error("ERR index out of range")


def test_an_element_may_be_far_larger_than_a_chunk(client):
    large = random.Random(1).randbytes(17 << 20)
    client.must("RPUSH", "list", "a", large, "b")
    assert client("LINSERT", "list", "AFTER", large, "c") == 4
    assert client("LPOP", "list") == b"a"
    assert client("LMOVE", "list", "list", "LEFT", "RIGHT") == large
    assert client("LRANGE", "list", 0, -1) == [b"c", b"b", large]


@pytest.mark.skipif(sanitized(), reason="a sanitizer has another allocator")
@pytest.mark.parametrize("count", [1, 10, 100, 1000, 20_000])
def test_a_list_is_no_larger_than_in_redis(client, start_oracle, count):
    oracle = start_oracle().client()
    for key, shape in ("integers", b"%d"), ("short", b"element %08d"), ("long", b"element %0100d"):
        sizes = []
        for server in client, oracle:
            server.must("RPUSH", key, *[shape % (37 * n) for n in range(count)])
            sizes.append(server("MEMORY", "USAGE", key, "SAMPLES", 0))
        assert sizes[0] <= sizes[1], key


def test_sort_keeps_the_order_of_a_list_among_equal_weights(client):
    elements = [b"%d" % n for n in range(50, 0, -1)]
    client.must("RPUSH", "list", *elements)
    assert client("SORT", "list", "BY", "no:*", "ALPHA", "DESC", "LIMIT", 10, 20) == elements[10:30]


def test_sort_takes_numbers_after_refusing_one(client):
    client.must("RPUSH", "list", "1e400", "2.5", "1.5")
    assert client("SORT", "list") == Error("ERR One or more scores can't be converted into double")
    client.must("LPOP", "list")
    assert client("SORT", "list") == [b"1.5", b"2.5"]


def test_sort_stores_to_a_key_that_is_named_like_an_option(client):
    client.must("RPUSH", "list", 1, 2)
    for name in "store", "by", "get", "limit":
        assert client("SORT", "list", "STORE", name, "DESC") == 2
        assert client("LRANGE", name, 0, -1) == [b"2", b"1"]


def test_a_node_of_a_cluster_sorts_unless_it_is_given_a_pattern(start_node):
    (node,) = form([start_node()])
    exchanges = [
        ("RPUSH {a} 2 3 1", 3), ("SORT {a}", [b"1", b"2", b"3"]), ("SORT missing", []),
        ("SORT_RO {a} BY nosort", [b"2", b"3", b"1"]), ("SORT {a} STORE {a}sorted", 3),
        ("SORT {a} BY *", Error("ERR BY option of SORT denied in Cluster mode.")),
        ("SORT {a} GET #", Error("ERR GET option of SORT denied in Cluster mode."))]
    assert node.client().pipeline(request.split() for request, _ in exchanges) == [
        reply for _, reply in exchanges]


def compile_backward_locale(folder):
    """A locale named "backward", in which the letters go from z to a."""
    (folder / "charmap").write_text("".join([
        "<code_set_name> ANSI_X3.4-1968\n<escape_char> /\nCHARMAP\n",
        *(f"<U{code:04X}> /x{code:02x}\n" for code in range(128)), "END CHARMAP\n"]))
    (folder / "source").write_text("".join([
        "LC_COLLATE\norder_start forward\n",
        *(f"<U{code:04X}>\n" for code in range(ord("z"), ord("a") - 1, -1)),
        "UNDEFINED\norder_end\nEND LC_COLLATE\n"]))
    # It warns of the categories that are left out, and then exits with 1.
    subprocess.run(["localedef", "-c", "-f", folder / "charmap", "-i", folder / "source",
                    folder / "backward"], capture_output=True, timeout=30)
    assert (folder / "backward" / "LC_COLLATE").exists()


def test_sort_alpha_follows_locale_collate_unless_it_stores(start_server, tmp_path, monkeypatch):
    compile_backward_locale(tmp_path)
    monkeypatch.setenv("LOCPATH", str(tmp_path))
    # glibc's newlocale loses its copy of LOCPATH.
    (tmp_path / "suppressions").write_text("leak:__argz_add_sep\n")
    monkeypatch.setenv("LSAN_OPTIONS", f"suppressions={tmp_path / 'suppressions'}")
    client = start_server().client()
    client.must("RPUSH", "list", "b", "ca", "a", "cb")
    assert client("SORT", "list", "ALPHA") == [b"a", b"b", b"ca", b"cb"]
    assert "Invalid locale name" in client("CONFIG", "SET", "locale-collate", "none such").text
    client.must("CONFIG", "SET", "locale-collate", "backward")
    assert isinstance(client("CONFIG", "SET", "locale-collate", "C", "maxmemory", "x"), Error)
    assert client("CONFIG", "GET", "locale-collate") == [b"locale-collate", b"backward"]
    assert client("SORT", "list", "ALPHA") == [b"cb", b"ca", b"b", b"a"]
    client.must("SORT", "list", "ALPHA", "STORE", "list")
    assert client("LRANGE", "list", 0, -1) == [b"a", b"b", b"ca", b"cb"]
