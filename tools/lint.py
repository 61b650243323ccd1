"""The checks that read the source without running it. Each prints its findings."""

from __future__ import annotations

import json
import os
import re
import shlex
import subprocess
import sysconfig
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from tools.builds import CPUS, configure, folder, run_quietly
from tools.process import ROOT

# Each may include itself and those before it.
LAYERS = ["core", "net", "shards", "persist", "cluster", "server"]
INCLUDE = re.compile(r'\s*#\s*include\s*(["<])([^">]+)')


def sources(*patterns: str) -> list[str]:
    """The project's files, committed or not yet."""
    listed = subprocess.check_output(
        ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", *patterns],
        cwd=ROOT, text=True)
    return [path for path in listed.split("\0") if (ROOT / path).is_file()]


def c_format(rewrite: bool = False) -> bool:
    mode = ["-i"] if rewrite else ["--dry-run", "--Werror"]
    return run_quietly("clang-format", *mode, *sources("*.c", "*.cc", "*.h"))


def include_faults(path: str, text: str) -> Iterator[str]:
    allowed = LAYERS[:LAYERS.index(path.split("/")[0]) + 1]
    for number, line in enumerate(text.splitlines(), 1):
        if match := INCLUDE.match(line):
            delimiter, included = match.groups()
            top = os.path.normpath(included).split("/")[0]
            # The system has a <net/...> too.
            ours = delimiter == '"' or (ROOT / included).is_file()
            if ours and top not in allowed:
                yield (f"{path}:{number}: {included} is not a path from the root "
                       f"into {', '.join(allowed)}")


def layers() -> bool:
    paths = sources(*(f"{layer}/*.[ch]" for layer in LAYERS))
    faults = [fault for path in paths for fault in include_faults(path, (ROOT / path).read_text())]
    for fault in faults:
        print(fault)
    return not faults


def scripts() -> bool:
    return all([run_quietly("/usr/bin/python3", "-m", "flake8"),
                run_quietly("/usr/bin/python3", "-m", "mypy"),
                run_quietly("shellcheck", "dev", ".ci/run", *sources("*.sh"))])


def compiler_flags() -> dict[str, list[str]]:
    """For each C file of the build, the flags that decide what it means and what is warned of."""
    flags = {}
    for entry in json.loads((folder("release") / "compile_commands.json").read_text()):
        path = os.path.relpath(os.path.join(entry["directory"], entry["file"]), ROOT)
        flags[path] = [f"-I{folder('release') / flag[2:]}" if flag.startswith("-I") else flag
                       for flag in shlex.split(entry["command"])
                       if flag.startswith(("-I", "-isystem", "-D", "-std", "-W"))
                       and flag != "-D__x86_64__"]  # from Concurrency Kit; wrong for arm64
    return flags


def on_each_c_file(only: Sequence[str], before: Sequence[str], after: Sequence[str],
                   patterns: Sequence[str] = ("*.c",)) -> bool:
    """Runs `before FILE after FLAGS` on all cores, the largest files first."""
    if not configure("release"):
        return False
    flags = compiler_flags()

    def check(path: str) -> bool:
        if path not in flags:
            print(f"{path} is in no meson.build")
            return False
        return run_quietly(*before, path, *after, *flags[path], "-Wno-unknown-warning-option")

    paths = [path for path in sources(*patterns) if not only or path in only]
    paths.sort(key=lambda path: -(ROOT / path).stat().st_size)
    with ThreadPoolExecutor(CPUS) as pool:
        return all(list(pool.map(check, paths)))


def tidy(only: Sequence[str]) -> bool:
    return on_each_c_file(only, ["clang-tidy", "--quiet"], ["--"])


def arm64(only: Sequence[str]) -> bool:
    """Compiles the server's code for arm64, with its libc and this machine's other headers."""
    return on_each_c_file(only, ["clang", "--target=aarch64-linux-gnu", "-c", "-o", os.devnull],
                          ["-isystem", "/usr/aarch64-linux-gnu/include", "-idirafter",
                           f"/usr/include/{sysconfig.get_config_var('MULTIARCH')}"],
                          [f"{layer}/*.c" for layer in LAYERS])
