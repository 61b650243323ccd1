"""The runs of the differential test. The package's documentation describes them."""

import itertools
import os

import pytest

from cluster_support import SLOTS
from differential.contents import compare_contents
from differential.draw import Draw, flatten
from differential.family import family_names, load_family
from differential.modes import MODES
from differential.pair import Pair
from support import wait_until

SEED = int(os.environ.get("SHOAL_SEED", 1))
COMMANDS = int(os.environ.get("SHOAL_COMMANDS", 0))
ROUND_LENGTHS = [200, 500, 500, 1500]
PIPELINE_LENGTHS = [1, 2, 5, 20, 50, 200]
DAMAGED_SHARE = 0.125

SMALL_THRESHOLDS = """
    --hash-max-listpack-entries 4 --hash-max-listpack-value 16 --set-max-intset-entries 4
    --zset-max-listpack-entries 4 --zset-max-listpack-value 16 --list-max-listpack-size 3
    --list-compress-depth 1 --hll-sparse-max-bytes 64 --stream-node-max-entries 4
""".split()
SMALL_THRESHOLDS_SINCE_7_2 = {"set-max-listpack-entries": 6, "set-max-listpack-value": 16}

pytestmark = pytest.mark.timeout(120 + COMMANDS // 200)


def choose_generators(draw, families):
    """The generators of a round, and their cumulative weights. Large families get no more turns."""
    weighted = []
    for family in families:
        total = sum(generator.weight for generator in family.generators)
        weighted += [(generator, generator.weight / total) for generator in family.generators]
    if draw.chance(0.4):
        weighted = draw.sample(weighted, (len(weighted) + 1) // 2)
    generators, weights = zip(*weighted)
    return generators, list(itertools.accumulate(weights))


def generate(draw, pair, families, count):
    """Yields (generator, words), leaving out what must be avoided."""
    generators, weights = choose_generators(draw, families)
    for _ in range(20 * count):
        (generator,) = draw.choices(generators, cum_weights=weights)
        arguments = flatten(generator.arguments(draw))
        if generator.damage and draw.chance(DAMAGED_SHARE):
            arguments = draw.damaged(arguments)
        words = generator.name + arguments
        if not (generator.avoid and generator.avoid(words)) and not pair.avoids(words):
            yield generator, words


def send_pipeline(pair, steps):
    replies = pair.exchange([words for _, words in steps])
    for (generator, words), (ours, theirs) in zip(steps, replies):
        pair.check(words, ours, theirs, generator.compare, generator.doubles)
    steps.clear()


def send_commands(draw, pair, families, count):
    pending, length = [], 1
    for generator, words in itertools.islice(generate(draw, pair, families, count), count):
        if generator.run:
            send_pipeline(pair, pending)
            generator.run(pair, words)
            continue
        pending.append((generator, words))
        if len(pending) >= length:
            send_pipeline(pair, pending)
            length = draw.choice(PIPELINE_LENGTHS)
    send_pipeline(pair, pending)


def play_round(draw, pair, families, count, mode):
    setup = [flatten(words) for name in family_names() for words in load_family(name).setup]
    setup.insert(0, [b"FLUSHALL"])
    for words, replies in zip(setup, pair.exchange(setup)):
        pair.check(words, *replies)
    if mode is not pair.mode:
        send_commands(draw, pair, families, count // 3)
        count -= count // 3
    with pair.in_mode(mode, draw):
        send_commands(draw, pair, families, count)
    compare_contents(pair)


def give_all_slots(*servers):
    clients = [server.client() for server in servers]
    for client in clients:
        client.must("CLUSTER", "ADDSLOTSRANGE", 0, SLOTS - 1)
    wait_until(lambda: all(b"cluster_state:ok" in client("CLUSTER", "INFO") for client in clients))


@pytest.fixture
def play(start_server, start_oracle):
    def run(names, count, shards, thresholds, modes=("ordinary",), in_cluster=False):
        """Sends `count` commands in each mode."""
        options = ["--cluster-enabled", "yes" if in_cluster else "no"]
        options += SMALL_THRESHOLDS if thresholds == "small" else []
        shoal, oracle = start_server(*options, shards=shards), start_oracle(*options)
        if in_cluster:
            give_all_slots(shoal, oracle)
        version = oracle.client().info("server")["redis_version"]
        old_oracle = version.startswith("7.0.")
        for name, value in SMALL_THRESHOLDS_SINCE_7_2.items() if thresholds == "small" else []:
            for server in [shoal] if old_oracle else [shoal, oracle]:
                server.client().must("CONFIG", "SET", name, value)

        draw = Draw(f"{SEED} {names} {shards} {thresholds}")
        for mode in modes:
            unfit = MODES[mode].unfit + (MODES[mode].unfit_for_7_0 if old_oracle else ())
            families = [load_family(name) for name in names if name not in unfit]
            left, number = count, 0
            while left > 0:
                protocol, length = 2 + number % 2, draw.choice(ROUND_LENGTHS)
                pair = Pair(shoal.client(protocol), oracle.client(protocol), old_oracle,
                            f"SHOAL_SEED={SEED}, mode {mode}, round {number}, RESP{protocol}, "
                            f"Redis {version}", in_cluster)
                play_round(draw, pair, families, length, MODES[mode])
                shoal.close_clients()
                oracle.close_clients()
                left, number = left - length, number + 1

    return run


@pytest.mark.parametrize("thresholds", ["default", "small"])
@pytest.mark.parametrize("shards", [1, 4])
@pytest.mark.parametrize("name", family_names())
def test_family_agrees_with_redis(play, name, shards, thresholds):
    play([name], COMMANDS or 3000, shards, thresholds)


@pytest.mark.parametrize("shards, thresholds", [
    (1, "default"), (1, "small"), (4, "default"), (4, "small"),
    pytest.param(16, "default", marks=pytest.mark.concurrent)])
def test_all_families_agree_with_redis(play, shards, thresholds):
    play(family_names(), COMMANDS or 10_000, shards, thresholds)


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "ordinary"])
def test_commands_agree_with_redis_in_a_mode(play, mode):
    play(family_names(), COMMANDS or 8000, 4, "default", [mode])


def test_commands_agree_with_redis_in_a_cluster(play):
    play(family_names(), COMMANDS or 8000, 4, "default", ["ordinary", "transaction", "script"],
         in_cluster=True)
