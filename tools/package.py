"""`./dev package`: builds the Debian package of the working tree in build-package/."""

from __future__ import annotations

import email.utils
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from tools.lint import sources
from tools.process import ROOT

FOLDER = ROOT / "build-package"


def copy_sources(target: Path) -> None:
    for path in sources():
        (target / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(ROOT / path, target / path)


def field(path: str, pattern: str) -> str:
    (value,) = re.findall(pattern, (ROOT / path).read_text(), re.MULTILINE)
    return str(value)


def build_package() -> Path:
    """The version, the date and the licence are the project's, so debian/ has no copy of them."""
    version = field("meson.build", r"^  version: '(.*)'")
    maintainer = field("etc/debian/control", r"^Maintainer: (.*)")
    committed = subprocess.check_output(["git", "log", "-1", "--format=%ct"], cwd=ROOT)
    shutil.rmtree(FOLDER, ignore_errors=True)
    source = FOLDER / "source"
    copy_sources(source)
    debian = (source / "etc" / "debian").rename(source / "debian")
    shutil.copy(ROOT / "LICENSE", debian / "copyright")
    (debian / "changelog").write_text(
        f"shoal ({version}) unstable; urgency=medium\n\n  * Shoal {version}.\n\n"
        f" -- {maintainer}  {email.utils.formatdate(int(committed), localtime=True)}\n")
    subprocess.run(["dpkg-buildpackage", "--build=binary", "--no-sign"], cwd=source,
                   stdout=sys.stderr, check=True)
    (package,) = FOLDER.glob("shoal_*.deb")
    return package


if __name__ == "__main__":
    try:
        print(os.path.relpath(build_package()))
    except subprocess.CalledProcessError as failure:
        sys.exit(f"dev: {failure.cmd[0]} failed")
