"""The open loop of bench/load.c, against a server that withholds its replies."""

import json
import socket
import subprocess

from tools.process import ROOT

PING = b"*1\r\n$4\r\nPING\r\n"


def test_a_stall_counts_in_every_request_that_fell_due_during_it(tmp_path):
    program = tmp_path / "load"
    subprocess.run(["cc", "-D_GNU_SOURCE", "-o", program, ROOT / "bench" / "load.c"], check=True)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        words = [program, "-r", 200, listener.getsockname()[1], 1, 1, 0.5, 1, "PING"]
        with subprocess.Popen([str(word) for word in words], stdout=subprocess.PIPE) as load:
            with listener.accept()[0] as connection:
                connection.settimeout(30)
                assert connection.makefile("rb").read(100 * len(PING)) == 100 * PING
                connection.sendall(100 * b"+PONG\r\n")
                result = json.loads(load.communicate()[0])
    assert result["ops"] == 100
    # The requests fell due 5 ms apart, and none was answered before the last.
    assert result["max_us"] >= 99 * 5000
    assert result["p50_us"] >= 49 * 5000
