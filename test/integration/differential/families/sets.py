"""The commands on sets."""

from differential.comparisons import elements, exhausts_by_repeats, same_shape, scan, unordered
from differential.draw import INTEGER_EDGES
from differential.family import Family

family = Family(setup=[["SADD", "set:0", "m0", "m1"], ["SADD", "set:1", 1, 2, 3]])


def key(draw):
    return draw.key("set")


def keys(draw):
    return draw.some(lambda: key(draw))


def member(draw, name):
    """Two of the keys are given only integers, so that they stay in that form for a while."""
    if name not in (b"set:1", b"set:2"):
        return draw.member()
    return draw.randint(-3, 20) if draw.chance(0.85) else draw.choice(INTEGER_EDGES)


def key_and_member(draw):
    name = key(draw)
    return [name, member(draw, name)]


def key_and_members(draw):
    name = key(draw)
    return [name, draw.some(lambda: member(draw, name), high=6)]


family.command("SADD", weight=10)(key_and_members)
family.command("SREM", weight=2)(key_and_members)
family.command("SISMEMBER")(key_and_member)
family.command("SMISMEMBER")(key_and_members)
family.command("SCARD")(lambda draw: [key(draw)])
family.command("SMEMBERS", compare=unordered)(lambda draw: [key(draw)])
for operation in ("SINTER", "SUNION", "SDIFF"):
    family.command(operation, compare=unordered)(keys)
    family.command(operation + "STORE", weight=0.5)(lambda draw: [key(draw), keys(draw)])


@family.command("SADD", weight=0.1)
def sadd_around_the_default_thresholds(draw):
    prefix, count = draw.pick("", "m"), draw.pick(128, 512) + draw.randint(-5, 2)
    return [key(draw), [f"{prefix}{n}" for n in range(count)]]


@family.command("SMOVE", weight=2)
def smove(draw):
    source, moved = key_and_member(draw)
    return [source, key(draw), moved]


@family.command("SINTERCARD")
def sintercard(draw):
    names = keys(draw)
    count = len(names) if draw.chance(0.9) else draw.integer(-1, 5)
    return [count, names, draw.some(lambda: ["LIMIT", draw.integer(-1, 5)], 0, 2)]


@family.command("SRANDMEMBER", compare=same_shape, avoid=exhausts_by_repeats)
def srandmember(draw):
    return [key(draw), draw.maybe(draw.integer(), probability=0.8)]


def popped(reply):
    return {reply} if isinstance(reply, bytes) else set(elements(reply) or ())


def pop_the_same(pair, words):
    """Each server pops, and must then be able to remove what only the other chose."""
    ours, theirs = pair.ours(*words), pair.theirs(*words)
    pair.check(words, ours, theirs,
               lambda *replies: same_shape(*replies) and len(popped(ours)) == len(popped(theirs)))
    if popped(ours) != popped(theirs):
        removal = [b"SREM", words[1], *sorted(popped(ours) | popped(theirs))]
        expected = len(popped(ours) - popped(theirs))
        for server in pair.ours, pair.theirs:
            pair.check(removal, server(*removal), expected)


@family.command("SPOP", run=pop_the_same)
def spop(draw):
    return [key(draw), draw.maybe(draw.integer(-1, 6))]


@family.command("SSCAN", run=scan(cursor=2))
def sscan(draw):
    return [key(draw), 0, draw.options(["MATCH", draw.pattern()], ["COUNT", draw.integer(0, 50)])]
