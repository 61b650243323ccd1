"""Throwaway Debian roots for `./dev test install`. Nothing is installed on this machine.

They need root and Debian's mirror. SHOAL_PACKAGE names a package to test instead of building one.
"""

import os
import re
import shutil
from pathlib import Path

import pytest

from machine import booted, run
from tools.package import build_package


@pytest.fixture(scope="session")
def package():
    return Path(os.environ.get("SHOAL_PACKAGE") or build_package()).absolute()


@pytest.fixture
def scratch(tmp_path):
    """A folder that is not kept after the test, as roots and images are large."""
    yield tmp_path
    shutil.rmtree(tmp_path)


@pytest.fixture(scope="module")
def machine(package, tmp_path_factory):
    """A running systemd with Debian's Redis, on which the package has then been installed."""
    root = tmp_path_factory.mktemp("machine") / "root"
    needs = re.findall(r"(?:^|, )([^ ,]+)", run("dpkg-deb", "--field", package, "Depends"))
    include = ",".join([*needs, "systemd-sysv", "logrotate", "redis-server"])
    run("mmdebstrap", "--quiet", "--variant=essential", f"--include={include}", "bookworm", root)
    shutil.copy(package, root / "root" / "shoal.deb")
    with booted(root) as machine:
        machine("dpkg", "--install", "/root/shoal.deb")
        yield machine
    shutil.rmtree(root)
