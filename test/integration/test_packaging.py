"""--check-config, and the files of etc/. `./dev test install` installs and runs them."""

import os
import re
import subprocess

import pytest
import yaml

from support import SHOAL, run_shoal
from tools.process import ROOT

ETC = ROOT / "etc"


def test_a_check_reports_doubts_and_touches_nothing(server, tmp_path):
    (tmp_path / "a.conf").write_text(
        f"bind 127.0.0.1\nport {server.port}\nlogfile log\npidfile pid\nappendonly yes\nhz 20\n")
    result = run_shoal("--check-config", "a.conf", "--daemonize", "yes", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (0, "The configuration is valid.\n")
    assert "note: a.conf:6: 'hz' has no effect" in result.stderr
    assert os.listdir(tmp_path) == ["a.conf"]


@pytest.mark.parametrize("arguments, text, cause", [
    (["a.conf"], "port 1\nmaxmemroy 1", "a.conf:2: unknown directive"),
    (["a.conf"], "\nuser alice on +gte", "a.conf:2: "),
    (["a.conf"], "aclfile absent.acl", "absent.acl"),
    (["a.conf"], "rename-command gte x", "a.conf:1: "),
    (["a.conf"], "dir absent", "a.conf:1: 'dir': cannot enter"),
    (["a.conf"], "logfile absent/log", "a.conf:1: 'logfile': cannot write"),
    (["a.conf"], "logfile .", "a.conf:1: 'logfile': cannot write '.': Is a directory"),
    (["a.conf"], "proc-title-template ' '", "a.conf:1: 'proc-title-template': it gives an empty"),
    (["a.conf"], "tls-port 1\ntls-auth-clients no\ntls-key-file k\ntls-cert-file c", "a.conf:4: "),
    (["a.conf", "--port", "x"], "", "command line: 'port'"),
    (["b.conf"], "", "b.conf"),
    ([], "", "--check-config needs a file"),
])
def test_a_check_names_the_fault(tmp_path, arguments, text, cause):
    (tmp_path / "a.conf").write_text(text)
    result = run_shoal("--check-config", *arguments, cwd=tmp_path)
    assert (result.returncode, result.stdout) == (1, "") and cause in result.stderr


def test_the_sample_configuration_serves_without_a_warning(start_server):
    server = start_server(config=ETC / "shoal.conf")
    assert server.client()("SET", "a", 1) == "OK"
    assert "shoal.conf" not in server.log()


@pytest.mark.parametrize("line", re.findall(r"^# ([a-z-]+ [^ \n]+(?: \d+)?)$",
                                            (ETC / "shoal.conf").read_text(), re.MULTILINE))
def test_each_suggestion_of_the_sample_works(tmp_path, line):
    (tmp_path / "a.conf").write_text(line)
    result = run_shoal("--check-config", tmp_path / "a.conf", "--logfile", "")
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("unit, name", [("shoal.service", "shoal.service"),
                                        ("shoal@.service", "shoal@a.service")])
def test_systemd_finds_a_unit_valid_and_hardened(tmp_path, unit, name):
    text = (SHOAL.parent / "etc" / unit).read_text()
    (tmp_path / name).write_text(re.sub(r"(?<=ExecStart=)\S+", str(SHOAL), text))

    def analyze(*arguments):
        return subprocess.run(["systemd-analyze", *arguments, tmp_path / name], text=True,
                              capture_output=True)

    result = analyze("verify", "--man=no")
    assert result.returncode == 0 and name not in result.stderr, result.stderr
    result = analyze("security", "--offline=yes", "--threshold=20")  # an exposure of 2.0 in 10
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize("program", ["shoal-server", "shoal-check"])
def test_a_manual_page_is_well_formed_and_has_the_options(program):
    page = subprocess.run(["groff", "-man", "-ww", "-Tascii", "-P-cbou", "-rHY=0",
                           ETC / "man" / f"{program}.1"], capture_output=True, text=True)
    assert (page.returncode, page.stderr) == (0, "")
    source = ROOT / "server" / ("startup.c" if program == "shoal-server" else "check.c")
    pattern = r'"(--[a-z-]+)"' if program == "shoal-server" else r'"  (--[a-z-]+) '
    options = re.findall(pattern, source.read_text())
    assert options and [option for option in options if option not in page.stdout] == []


def test_every_way_to_build_names_the_same_libraries():
    def libraries(text):
        return set(re.findall(r"[\w.-]+-dev\b", text)) - {"libc6-dev"}

    wanted = libraries(re.search(r"build_packages=\([^)]*", (ROOT / "dev").read_text())[0])
    assert wanted == libraries((ETC / "debian" / "control").read_text())
    assert wanted == libraries((ETC / "Containerfile").read_text())


def test_each_node_of_the_compose_file_announces_its_mapped_ports():
    nodes = yaml.safe_load((ETC / "compose.yaml").read_text())["services"].values()
    published = set()
    for node in nodes:
        outside = dict(reversed(mapping.split(":")[1:]) for mapping in node["ports"])
        assert node["command"] == [f"--cluster-announce-port={outside['6379']}",
                                   f"--cluster-announce-bus-port={outside['16379']}"]
        published |= {*outside.values(), *node["volumes"]}
    assert len(published) == 6 * 3
    arguments = [re.sub(r"\$\{.*?\}", "192.0.2.1", word)
                 for word in node["entrypoint"][1:] + node["command"]]
    result = run_shoal("--check-config", "-", *arguments)
    assert result.returncode == 0 and "command line" not in result.stderr
