"""Builds the stages and soaks them side by side, each in a process of its own."""

import argparse
import math
import multiprocessing
import random
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from soak.run import Soak
from soak.servers import Fault
from tools import builds

STAGES = ["release", "asan", "tsan"]


def positive(text):
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def parse():
    parser = argparse.ArgumentParser(
        prog="./dev soak", description="Looks for hangs, leaks, races and divergence under load.")
    parser.add_argument("stages", nargs="*", metavar="STAGE",
                        help="release, asan or tsan (default: all three)")
    parser.add_argument("--minutes", type=positive, default=30, help="default: 30")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="default: random")
    parser.add_argument("--cpus", type=positive, default=0.6,
                        help="the average load of each stage, with its clients (default: 0.6)")
    parser.add_argument("--deadline", type=positive, default=60, metavar="SECONDS",
                        help="a longer wait is a hang (default: 60)")
    parser.add_argument("--server", type=Path, help="soak this binary, and build nothing")
    arguments = parser.parse_args()
    for stage in set(arguments.stages) - set(STAGES):
        parser.error(f"{stage} is not one of {', '.join(STAGES)}")
    if arguments.server and (arguments.stages or not arguments.server.is_file()):
        parser.error("--server takes a binary, in place of stages")
    return arguments


def soak(name, program, arguments):
    def say(text):
        print(f"{name}: {text}", flush=True)

    folder = Path(tempfile.mkdtemp(prefix=f"shoal-soak-{name}-"))
    say(f"seed {arguments.seed}, {arguments.minutes:g} minutes, in {folder}")
    try:
        Soak(program, folder, seed=arguments.seed, cpus=arguments.cpus,
             deadline=arguments.deadline, say=say).run(60 * arguments.minutes)
    except Fault as fault:
        say(f"{fault}\n{name}: FAILED with seed {arguments.seed}; logs and files are in {folder}")
        sys.exit(1)
    shutil.rmtree(folder)


def main():
    arguments = parse()
    if arguments.server:
        programs = {"server": arguments.server.absolute()}
    else:
        programs = {stage: builds.folder(stage) / "shoal-server"
                    for stage in arguments.stages or STAGES}
        if not all(builds.build(stage, "shoal-server") for stage in programs):
            return 1
    # Leaving by an exception ends the children, and they end their servers.
    for number in [signal.SIGINT, signal.SIGTERM]:
        signal.signal(number, interrupt)
    children = [multiprocessing.get_context("fork").Process(
        target=soak, args=(name, program, arguments), daemon=True)
        for name, program in programs.items()]
    for child in children:
        child.start()
    for child in children:
        child.join()
    return int(any(child.exitcode for child in children))


def interrupt(number, _frame):
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.exit(128 + number)


sys.exit(main())
