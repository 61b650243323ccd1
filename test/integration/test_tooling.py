"""The checks themselves: one that cannot fail would prove nothing."""

import pytest

from differential.comparisons import (doubles_as_numbers, same_shape, unordered, unordered_pairs,
                                      within)
from differential.contents import compare_contents
from differential.pair import Pair
from tools.lint import include_faults
from tools.resp import NULL, NULL_ARRAY, Double, Error, Map, Set


@pytest.mark.parametrize("path, line, allowed", [
    ("net/loop.c", '#include "core/base/bytes.h"', True),
    ("net/loop.c", '#include "net/loop.h"', True),
    ("core/a.c", "#include <net/if.h>", True),
    ("core/a.c", '#include "net/loop.h"', False),
    ("core/a.c", "# include <net/loop.h>", False),
    ("core/a.c", '#include "../net/loop.h"', False),
    ("core/a.c", '#include "core/../net/loop.h"', False),
    ("server/a.c", '#include "test/unit/sockets.h"', False),
])
def test_the_layer_check_refuses_includes_from_later_layers(path, line, allowed):
    assert (list(include_faults(path, line)) == []) == allowed


@pytest.mark.parametrize("compare, ours, alike, unlike", [
    (unordered, [b"a", b"b"], [b"b", b"a"], [[b"a"], [b"a", b"b", b"b"], Set([b"a", b"b"])]),
    (unordered_pairs, [1, 2, 3, 4], [3, 4, 1, 2], [[1, 4, 3, 2], Map([(1, 2), (3, 4)])]),
    (within(5), 2, 7, [8, -1, b"2"]),
    (same_shape, [b"a", None], [b"b", None], [[b"a"], [1, None], [b"a", NULL], NULL_ARRAY]),
])
def test_a_loose_comparison_still_tells_replies_apart(compare, ours, alike, unlike):
    assert compare(ours, alike)
    assert [theirs for theirs in unlike if compare(ours, theirs)] == []


def test_doubles_are_equal_only_if_they_are_the_same_number():
    tenth = doubles_as_numbers([Double(b"0.1")])
    assert tenth == doubles_as_numbers([Double(b"0.10000000000000001")])
    assert tenth != doubles_as_numbers([Double(b"0.10000000000000002")])
    assert tenth != doubles_as_numbers([b"0.1"])


@pytest.fixture
def pair(client, start_oracle):
    return Pair(client, start_oracle().client(), old_oracle=False, description="seed 5")


def test_no_comparison_excuses_a_different_error(pair):
    with pytest.raises(pytest.fail.Exception):
        pair.check([b"GET"], Error("ERR one"), Error("ERR other"), lambda ours, theirs: True)


@pytest.mark.parametrize("stray", ["SET other v", "HSET hash:0 f w", "EXPIRE hash:0 100",
                                   "MOVE hash:0 9"])
def test_different_contents_fail_with_the_seed_and_the_history(pair, stray):
    words = [b"HSET", b"hash:0", b"f", b"v"]
    pair.check(words, pair.ours(*words), pair.theirs(*words))
    assert not isinstance(pair.ours(*stray.split()), Error)
    history = ".*HSET hash:0 f v  ->  1" if stray.startswith(("HSET", "EXPIRE")) else ""
    with pytest.raises(pytest.fail.Exception, match=f"(?s)seed 5{history}"):
        compare_contents(pair)
