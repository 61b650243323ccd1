"""COMMAND: every row of the command table, checked against a real redis-server."""

import pytest

from tools.resp import Error, as_dict

# The fields of COMMAND INFO that Redis changed between 7.0 and 7.2. None: the command is new.
CHANGED_SINCE_7_0 = {
    **{name: ["flags"] for name in b"blmove blpop brpop brpoplpush bzpopmax bzpopmin".split()},
    b"client|no-touch": None,
    b"client|setinfo": None,
    b"command|getkeys": ["arity"],
    b"command|getkeysandflags": ["arity"],
    b"wait": ["flags"],
    b"waitaof": None,
    b"zrank": ["arity"],
    b"zrevrank": ["arity"],
}
ALSO_WHILE_LOADING = {b"cluster|" + name for name in b"info links myid nodes shards slots".split()}


def key_specs(specs):
    """Without the notes, which are prose."""
    return [{name: value for name, value in as_dict(spec).items() if name != b"notes"}
            for spec in specs]


def rows(infos):
    """Commands and subcommands by name."""
    found = {}
    for name, arity, flags, first, last, step, categories, _, specs, subcommands in infos:
        found[name] = {"arity": arity, "flags": flags, "positions": (first, last, step),
                       "categories": categories, "specs": key_specs(specs)}
        found.update(rows(subcommands))
    return found


def test_every_row_equals_that_of_redis(client, start_oracle):
    oracle = start_oracle().client()
    is_old = oracle.info("server")["redis_version"].startswith("7.0.")
    ours, theirs = rows(client("COMMAND")), rows(oracle("COMMAND"))
    del ours[b"hotkeys"]  # Shoal's own
    assert {b"get", b"object|freq"} <= set(ours)
    differences = []
    for name, row in ours.items():
        changed = CHANGED_SINCE_7_0.get(name, []) if is_old else []
        if changed is None:
            continue
        if name in ALSO_WHILE_LOADING:
            row["flags"].remove("loading")
        # Keys that follow a keyword get an "unknown" specification from us.
        if any(b"unknown" in spec[b"begin_search"] for spec in row["specs"]):
            changed = [*changed, "specs"]
        differences += [(name, field, value, theirs[name][field]) for field, value in row.items()
                        if field not in changed and value != theirs[name][field]]
    assert differences == []


@pytest.mark.parametrize("protocol", [2, 3])
def test_replies_equal_those_of_redis(server, start_oracle, protocol):
    requests = [line.split() for line in """
        INFO get DEL rename lcs bitop sintercard dbsize flushall nothing get|x object| object|help
        DOCS nothing
        LIST FILTERBY MODULE any
        LIST FILTERBY ACLCAT nothing
        LIST FILTERBY PATTERN OBJECT|F*
        LIST FILTERBY nothing x
        LIST FILTERBY
        GETKEYS nothing a
        GETKEYS object nothing a
        GETKEYS ping a
        GETKEYS get a b
        GETKEYS mset a 1 b 2
        GETKEYS memory usage a
        GETKEYS sintercard 2 a b limit 1
        GETKEYS sintercard 3 a b
        GETKEYS sintercard 0 a
        GETKEYS xread count 1 streams a b 0 0
        GETKEYS xread count 1 a
        GETKEYSANDFLAGS rename a b
        GETKEYSANDFLAGS sort a store b
        GETKEYSANDFLAGS set a b
        GETKEYSANDFLAGS set a b nx get
        GETKEYSANDFLAGS bitfield a overflow sat get u8 0
        GETKEYSANDFLAGS bitfield a get u8 0 incrby u8 0 1
    """.strip().splitlines()]
    ours, theirs = server.client(protocol), start_oracle().client(protocol)
    for request in requests:
        assert ours("COMMAND", *request) == theirs("COMMAND", *request), request


def test_count_list_info_and_docs_name_the_same_commands(client):
    infos = client("COMMAND", "INFO")
    assert client("COMMAND", "COUNT") == len(infos)
    assert list(as_dict(client("COMMAND", "DOCS"))) == [info[0] for info in infos]
    assert sorted(client("COMMAND", "LIST")) == sorted(rows(infos))
    assert sorted(client("COMMAND", "LIST", "FILTERBY", "ACLCAT", "Bitmap")) == sorted(
        name for name, row in rows(infos).items() if "@bitmap" in row["categories"])


def test_getkeys_names_what_is_wrong_with_a_bare_name(client):
    assert client("COMMAND", "GETKEYS", "get") == Error(
        "ERR Invalid number of arguments specified for command")
    assert client("COMMAND", "GETKEYS", "object") == Error("ERR The command has no key arguments")


def outline(argument):
    """An argument of COMMAND DOCS, with ? for optional, + for repeated and @ for a key."""
    fields = as_dict(argument)
    parts = [outline(part) for part in fields.get(b"arguments", [])]
    text = fields.get(b"token", fields[b"name"]).decode()
    if parts:
        text = "(" + {b"oneof": "|", b"block": " "}[fields[b"type"]].join(parts) + ")"
    if fields[b"type"] == b"key":
        text += f"@{fields[b'key_spec_index']}"
    return text + "".join({"optional": "?", "multiple": "+"}[f] for f in fields.get(b"flags", []))


@pytest.mark.parametrize("name, expected", [
    ("mset", "(key@0 value)+"),
    ("pfadd", "key@0 element?+"),
    ("bitop", "(AND|OR|XOR|NOT) destkey@0 key@1+"),
    ("bitpos", "key@0 bit (start (end (BYTE|BIT)?)?)?"),
    ("bitfield_ro", "key@0 (GET encoding offset)?+"),
    ("command|list", "(FILTERBY ((MODULE module-name)|(ACLCAT category)|(PATTERN pattern)))?"),
])
def test_docs_give_the_arguments_as_a_tree(client, name, expected):
    _, docs = client("COMMAND", "DOCS", name)
    assert " ".join(map(outline, as_dict(docs)[b"arguments"])) == expected


def test_lolwut_names_the_version(client):
    version = client.info("server")["shoal_version"]
    assert client("LOLWUT") == f"Shoal ver. {version}\n".encode()
