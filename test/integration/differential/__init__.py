"""Sends the same seeded random commands to Shoal and to a real redis-server, and compares.

    pytest test/integration/differential -k hashes           one family
    pytest test/integration/differential -k "in_a_mode or in_a_cluster"
    SHOAL_COMMANDS=200000 SHOAL_SEED=7 pytest test/integration/differential -k all_families

SHOAL_COMMANDS is the count for each run (a family has four runs, all_families has five, so the
last line sends a million). SHOAL_ORACLE names another redis-server than Debian's.

A run is a series of rounds. A round starts with empty servers, speaks RESP2 or RESP3, sends its
commands in pipelines of random length, and ends by comparing all contents (contents.py). Some
rounds use only a part of the generators, so that values grow large or stay scarce. About one
command in eight is damaged first: arguments are dropped, repeated, swapped or replaced.

All families also run in each mode of modes.py: inside a transaction or a script, out of memory, on
a replica and as a limited user. And they run on a cluster of one node, where most keys are given
one hash tag on their way. So a `run` must expect that a command of its own is refused.

Writing a generator
-------------------
Add a module to families/ that defines `family`. Nothing else needs to know of it.

    from differential.comparisons import numbers, same_shape, scan, unordered
    from differential.family import Family

    # Every round of every run starts with `setup`, so that others meet a key of this type.
    family = Family(setup=[["HSET", "hash:0", "field", "value"]])

    @family.command("HSET", weight=5)
    def hset(draw):
        return [draw.key("hash"), draw.some(lambda: [draw.member(), draw.value()])]

    family.command("HKEYS", compare=unordered)(lambda draw: [draw.key("hash")])

    @family.command("HSCAN", run=scan(cursor=2, width=2))
    def hscan(draw):
        return [draw.key("hash"), 0, draw.options(["MATCH", draw.pattern()], ["COUNT", 5])]

    @family.command("HRANDFIELD", compare=same_shape,
                    avoid=lambda words: any(-2**62 < n < -1000 for n in numbers(words)))
    def hrandfield(draw):
        return [draw.key("hash"), draw.maybe(draw.integer())]

A generator returns the arguments after the name, as bytes, text or numbers. Nested lists are
flattened. It takes all its randomness from `draw` (draw.py). The keywords of `command`:

    weight   how often it is chosen, against 1 for the others of its family.
    compare  (ours, theirs) -> bool, asked when the replies differ and neither is an error.
             comparisons.py has unordered, unordered_pairs, within(n) for TTLs, and same_shape.
    doubles  True if the reply may hold doubles. Against 7.0 they are then compared as numbers.
    run      (pair, words) -> None, which sends the command itself, outside any pipeline: for
             SCAN, or a random write that must be repeated on the oracle (see Pair in pair.py).
    avoid    (words) -> bool: true for a command, damaged or not, that must not be sent. Use it
             for what depends on the clock (a short TTL) or would exhaust the oracle.
    damage   False if the command must never be damaged.

`words` is the whole command as a list of bytes, with the name in upper case at index 0.
Where 7.0 really differs from 7.2, add a row to differences.py.
"""
