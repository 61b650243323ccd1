"""The blocking commands, where they do not wait: in a transaction, or with something to take."""

from differential.draw import flatten
from differential.family import Family
from tools.resp import Error

family = Family()


def timeout(draw):
    if draw.chance(0.8):
        return draw.pick(0, 1, "0.5", "1e2", "0x10", "-0")
    return draw.pick(-1, "-1.5", "", " 1", "abc", "nan", "1e5000", "1s")


def keys(draw, kind):
    return draw.some(lambda: draw.key(kind))


def end(draw):
    return draw.pick("LEFT", "right")


def counted(draw, kind, ends):
    chosen = keys(draw, kind)
    return [timeout(draw), len(chosen), chosen, draw.pick(*ends),
            draw.maybe("COUNT", draw.integer(0, 4))]


def check_all(pair, commands):
    for words, replies in zip(commands, pair.exchange(commands)):
        pair.check(words, *replies, doubles=True)


def in_transaction(pair, words):
    check_all(pair, [[b"MULTI"], words, [b"EXEC"]])


def after_filling(kind, index):
    """The key at words[index] then has an element or the wrong type, if the mode allows it."""
    def run(pair, words):
        filling = (["RPUSH", words[index], "m1"] if kind == "list"
                   else ["ZADD", words[index], 1, "m1"])
        ((ours, theirs),) = pair.exchange([filling])
        pair.check(flatten(filling), ours, theirs)
        if isinstance(ours, Error) and not ours.text.startswith("WRONGTYPE"):
            in_transaction(pair, words)
        else:
            check_all(pair, [words])

    return run


def out_of_range(words):
    """7.0 has no error of its own for a timeout beyond 2^63 milliseconds."""
    for word in words:
        try:
            if abs(float(word)) > 1e15 and word != b"1e5000":
                return True
        except ValueError:
            pass
    return False


def command(name, kind, index, arguments):
    family.command(name, run=in_transaction, avoid=out_of_range)(arguments)
    family.command(name, run=after_filling(kind, index), damage=False)(arguments)


for name in "BLPOP", "BRPOP":
    command(name, "list", -2, lambda draw: [keys(draw, "list"), timeout(draw)])
for name in "BZPOPMIN", "BZPOPMAX":
    command(name, "zset", -2, lambda draw: [keys(draw, "zset"), timeout(draw)])
command("BLMPOP", "list", 3, lambda draw: counted(draw, "list", ["LEFT", "right"]))
command("BZMPOP", "zset", 3, lambda draw: counted(draw, "zset", ["MIN", "max"]))
command("BRPOPLPUSH", "list", 1, lambda draw: [draw.key("list"), draw.key("list"), timeout(draw)])
command("BLMOVE", "list", 1,
        lambda draw: [draw.key("list"), draw.key("list"), end(draw), end(draw), timeout(draw)])

family.command("RPUSH", weight=2)(lambda draw: [draw.key("list"), draw.some(draw.member)])
family.command("ZADD", weight=2)(
    lambda draw: [draw.key("zset"), draw.some(lambda: [draw.randint(0, 5), draw.member()])])


@family.command("XREAD", run=in_transaction, damage=False)
def xread(draw):
    return ["BLOCK", draw.randint(-1, 5), "STREAMS", draw.key("stream"), draw.pick(0, "$")]


@family.command("XREADGROUP", run=in_transaction, damage=False)
def xreadgroup(draw):
    return ["GROUP", "g0", "c0", "BLOCK", draw.randint(-1, 5), "STREAMS", draw.key("stream"), ">"]
