"""COMMAND: every row of the command table, checked against a real redis-server."""

import pytest

from tools.resp import Error, as_dict

# The fields of COMMAND INFO that Redis changed between 7.0 and 7.2. None: the command is new.
CHANGED_SINCE_7_0 = {
    **{name: ["flags"] for name in b"blmove blpop brpop brpoplpush bzpopmax bzpopmin".split()},
    **{name: ["tips"] for name in b"""acl|deluser acl|save acl|setuser client|setname
                                      config|resetstat config|rewrite latency|reset
                                      msetnx randomkey scan""".split()},
    b"client|no-touch": None,
    b"client|setinfo": None,
    b"cluster|myshardid": None,
    b"cluster|shards": ["flags"],
    b"cluster|slots": ["flags"],
    b"command|getkeys": ["arity"],
    b"command|getkeysandflags": ["arity"],
    b"wait": ["flags"],
    b"waitaof": None,
    b"zrank": ["arity"],
    b"zrevrank": ["arity"],
}
# The arguments in COMMAND DOCS. Ours say more of these, or group the same requests otherwise.
OTHERWISE_PUT = set(b"bitfield client|kill debug pfdebug replconf".split())
DOCS_CHANGED_SINCE_7_0 = set(b"""bitop client|pause command|getkeys command|getkeysandflags geohash
                                 geopos pfmerge zrank zrevrank""".split())
ONLY_OURS = {b"hotkeys"}
# cluster/commands.c gives the reason.
ALSO_WHILE_LOADING = {b"cluster|" + name for name in b"info links myid myshardid nodes".split()}


def key_specs(specs):
    """Without the notes, which are prose."""
    return [{name: value for name, value in as_dict(spec).items() if name != b"notes"}
            for spec in specs]


def rows(infos):
    """Commands and subcommands by name."""
    found = {}
    for name, arity, flags, first, last, step, categories, tips, specs, subcommands in infos:
        found[name] = {"arity": arity, "flags": flags, "positions": (first, last, step),
                       "categories": categories, "tips": sorted(tips), "specs": key_specs(specs)}
        found.update(rows(subcommands))
    return found


def is_old(oracle):
    return oracle.info("server")["redis_version"].startswith("7.0.")


def test_every_row_equals_that_of_redis(client, start_oracle):
    oracle = start_oracle().client()
    exceptions = CHANGED_SINCE_7_0 if is_old(oracle) else {}
    ours, theirs = rows(client("COMMAND")), rows(oracle("COMMAND"))
    assert {b"get", b"object|freq"} <= set(ours)
    differences = []
    for name, row in ours.items():
        changed = exceptions.get(name, [])
        if changed is None or name in ONLY_OURS:
            continue
        if name in ALSO_WHILE_LOADING:
            row["flags"].remove("loading")
        differences += [(name, field, value, theirs[name][field]) for field, value in row.items()
                        if field not in changed and value != theirs[name][field]]
    assert differences == []


def docs_by_name(docs):
    """Commands and subcommands."""
    found = {}
    for name, entry in as_dict(docs).items():
        found[name] = as_dict(entry)
        found.update(docs_by_name(found[name].get(b"subcommands", [])))
    return found


def forms(arguments):
    """The requests that some arguments allow, with "_" for a value and "@n" for a key.

    Each form takes at most one optional argument of a list, so their order does not matter.
    """
    def required_and_optional(fields):
        kind, flags = fields[b"type"], fields.get(b"flags", [])
        if kind == b"oneof":
            found = {form for part in fields[b"arguments"] for form in forms([part])}
        elif kind == b"block":
            found = forms(fields[b"arguments"])
        else:
            found = {{b"pure-token": (), b"key": (f"@{fields.get(b'key_spec_index')}",)}.get(
                kind, ("_",))}
        token = (fields[b"token"].strip(b'"').decode(),) if b"token" in fields else ()
        if "multiple" in flags:
            again = token if "multiple_token" in flags else ()
            found |= {form + again + form for form in found}
        found = {token + form for form in found}
        return ({()}, found) if "optional" in flags else (found, set())

    plain, extended = {()}, set()
    for required, optional in (required_and_optional(as_dict(each)) for each in arguments):
        extended = ({start + end for start in extended for end in required}
                    | {start + end for start in plain for end in optional})
        plain = {start + end for start in plain for end in required}
    return plain | extended


def test_docs_allow_the_requests_that_those_of_redis_do(client, start_oracle):
    oracle = start_oracle().client()
    skipped = ONLY_OURS | OTHERWISE_PUT | (DOCS_CHANGED_SINCE_7_0 if is_old(oracle) else set())
    ours, theirs = (docs_by_name(each("COMMAND", "DOCS")) for each in (client, oracle))
    differences = []
    for name in ours.keys() & theirs.keys() - skipped:
        our, their = ([docs[name][b"since"], docs[name][b"group"],
                       forms(docs[name].get(b"arguments", []))] for docs in (ours, theirs))
        if our != their:
            differences.append((name, our[:2], their[:2], our[2] ^ their[2]))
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
        GETKEYS xreadgroup group streams streams noack streams a b > >
        GETKEYS sort_ro a by b*
        GETKEYS eval script 0
        GETKEYS spublish channel message
        GETKEYSANDFLAGS xread streams a 0
        GETKEYSANDFLAGS georadius a 0 0 1 m storedist b
        GETKEYSANDFLAGS georadiusbymember a store 1 m store b
        GETKEYSANDFLAGS migrate host 1 a 0 0 auth keys
        GETKEYSANDFLAGS zunionstore a 2 b c weights 1 2
        GETKEYSANDFLAGS eval_ro script 2 a b c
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
