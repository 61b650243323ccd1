"""MULTI, EXEC, DISCARD and WATCH, around the commands of other families.

A client's own writes trip its watches, so this also compares which commands count as a change.
"""

import functools

from differential.draw import ALL_KEYS, Draw, flatten
from differential.family import Family, load_family
from differential.modes import KEYS_ARE_SOUGHT
from tools.resp import NULL, NULL_ARRAY, Error

family = Family()

BORROWED = ["bitmaps", "connection", "geo", "hashes", "hyperloglogs", "keys", "lists", "sets",
            "sort", "sorted_sets", "streams", "strings"]
# See docs/compatibility.md.
TRIP_OTHERWISE = {b"BITFIELD", b"PFADD", b"PFCOUNT", b"PFDEBUG"}


@functools.cache
def generators(name):
    return [generator for generator in load_family(name).generators if not generator.run]


def borrow(draw, pair, most):
    """Some (generator, words). A command that 7.0 treats otherwise might spoil only one queue."""
    steps = []
    for _ in range(draw.randint(0, most)):
        generator = draw.choice(generators(draw.choice(BORROWED)))
        arguments = flatten(generator.arguments(draw))
        # Were it refused for its keys by one server only, the other's transaction would still run.
        is_fragile = pair.judges_keys() and KEYS_ARE_SOUGHT.fullmatch(generator.name[0])
        if generator.damage and draw.chance(0.05) and not is_fragile:
            arguments = draw.damaged(arguments)
        words = generator.name + arguments
        if not (generator.avoid and generator.avoid(words) or pair.avoids(words)
                or words[0] in pair.differences):
            steps.append((generator, words))
    return steps


def exchange(pair, steps):
    return list(pair.exchange([words for _, words in steps]))


def check(pair, steps, replies):
    for (generator, words), (ours, theirs) in zip(steps, replies):
        pair.check(words, ours, theirs, generator and generator.compare,
                   generator and generator.doubles)


def own(*words):
    return None, flatten(words)


def fails_for_two_reasons(ours, theirs):
    """It spans slots, and is also spoiled or has a tripped watch. See docs/compatibility.md."""
    codes = [reply.text.split()[0] if isinstance(reply, Error) else reply
             for reply in (ours, theirs)]
    return codes in (["EXECABORT", "CROSSSLOT"], ["CROSSSLOT", NULL], ["CROSSSLOT", NULL_ARRAY])


def transaction(pair, words):
    draw = Draw(words[1])
    before, queue = borrow(draw, pair, 2), borrow(draw, pair, 6)
    before = [step for step in before if step[1][0] not in TRIP_OTHERWISE]
    named = [word for _, command in before for word in command[1:] if word in ALL_KEYS]
    if draw.chance(0.7):
        before.insert(0, own("WATCH", draw.choice(named or ALL_KEYS), draw.maybe(draw.key())))
    if draw.chance(0.1):
        before.append(own(draw.pick("UNWATCH", "EXEC", "DISCARD", "WATCH")))
    if draw.chance(0.1):
        queue.insert(draw.randint(0, len(queue)),
                     own(draw.pick("MULTI", "UNWATCH", ["WATCH", draw.key()], ["DISCARD", 1])))
    ending = own("EXEC") if draw.chance(0.9) else own(draw.pick("DISCARD", ["EXEC", 1]))

    steps = [*before, own("MULTI"), *queue, ending]
    *replies, (ours, theirs) = exchange(pair, steps)
    check(pair, steps, replies)
    queued = [step for step, (reply, _) in zip(steps, replies) if reply == "QUEUED"]
    if isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        check(pair, queued, zip(ours, theirs))
    elif not (pair.in_cluster and fails_for_two_reasons(ours, theirs)):
        pair.check(ending[1], ours, theirs)


# The argument seeds the whole exchange.
family.command("MULTI", run=transaction, damage=False)(lambda draw: [draw.getrandbits(64)])
for name in "EXEC", "DISCARD", "UNWATCH":
    family.command(name)(lambda draw: [])
