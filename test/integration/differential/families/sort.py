"""SORT and SORT_RO, and the writes that give them something to sort by."""

from differential.comparisons import unordered
from differential.family import Family
from tools.resp import Error

family = Family()

PATTERNS = ["weight:*", "weight:*", "record:*->f", "record:*->f", "record:*->g", "record:*->",
            "record:*", "weight:*->f", "string:*", "hash:*->m1", "*", "*:1", "weight:*\0",
            "weight\0:*", "record:*->f*", "nosort", "#", "", "weight:1"]
OPTION_WORDS = {b"LIMIT": 2, b"BY": 1, b"GET": 1, b"STORE": 1}


def number(draw):
    if draw.chance(0.99):
        return draw.pick(draw.randrange(12), draw.randrange(12), draw.randint(-400, 400) / 4)
    return draw.real()


def weight(draw):
    return number(draw) if draw.chance(0.97) else draw.value()


def numbers(draw):
    return draw.some(lambda: number(draw), high=8)


family.command("RPUSH")(lambda draw: ["numbers:list", numbers(draw)])
family.command("SADD")(lambda draw: ["numbers:set", numbers(draw)])
family.command("ZADD")(
    lambda draw: ["numbers:zset", [[draw.randrange(9), n] for n in numbers(draw)]])
family.command("RPUSH")(lambda draw: [draw.key("list"), draw.some(draw.member)])
family.command("SADD")(lambda draw: [draw.key("set"), draw.some(draw.member)])
family.command("DEL", weight=0.4)(lambda draw: ["numbers:" + draw.pick("list", "set", "zset")])
family.command("SET", weight=2, damage=False)(
    lambda draw: [f"weight:{draw.randrange(12)}", weight(draw)])
family.command("HSET", weight=2)(
    lambda draw: [f"record:{draw.randrange(12)}", draw.pick("f", "g", "f*"), weight(draw)])


def arguments(draw):
    kind = draw.pick("list", "set", "zset")
    return [f"numbers:{kind}" if draw.chance(0.7) else draw.key(kind),
            draw.options(["BY", draw.choice(PATTERNS)], draw.pick("ASC", "DESC", "desc"), "ALPHA",
                         ["LIMIT", draw.integer(-1, 6), draw.integer(-1, 12)],
                         draw.some(lambda: ["GET", draw.choice(PATTERNS)], high=3),
                         draw.maybe("BY", draw.choice(PATTERNS), probability=0.1),
                         draw.maybe("STORE", draw.key("list"), probability=0.6))]


def read_options(words):
    """Each option, with the word that follows each use of it."""
    options, index = {}, 2
    while index < len(words):
        name = words[index].upper()
        options.setdefault(name, []).extend(words[index + 1:index + 2])
        index += 1 + OPTION_WORDS.get(name, 0)
    return options


def order_is_open(oracle, key, options):
    """Whether Redis leaves the order to its hash tables or to its unstable partial sort."""
    kind, patterns = oracle("TYPE", key), options.get(b"BY", [])
    if any(b"*" not in pattern.partition(b"\0")[0] for pattern in patterns):
        return kind == "set" and b"STORE" not in options
    if b"ALPHA" not in options or (kind == "list" and not (patterns and b"LIMIT" in options)):
        return False
    weights = oracle("SORT_RO", key, "BY", "nosort", *(["GET", patterns[-1]] if patterns else []))
    if isinstance(weights, Error):
        return False
    compared = {w.partition(b"\0")[0] if isinstance(w, bytes) else None for w in weights}
    return len(compared) < len(weights)


def same_length(ours, theirs):
    return len(ours) == len(theirs)


def run(pair, words):
    options, compare = read_options(words), None
    if len(words) > 1 and order_is_open(pair.theirs, words[1], options):
        if b"STORE" in options:
            return
        compare = same_length if b"LIMIT" in options else unordered
    # Once Redis has met a number out of range, SORT refuses all numbers until another command
    # has read a good one.
    pair.theirs("ZUNION", 1, "no such key", "WEIGHTS", "1.5")
    pair.check(words, pair.ours(*words), pair.theirs(*words), compare)


family.command("SORT", weight=10, run=run)(arguments)
family.command("SORT_RO", weight=3, run=run)(arguments)
