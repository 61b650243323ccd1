"""metrics-port, and the monitoring tools that were made for Redis."""

import contextlib
import http.client
import os
import re
import socket
import subprocess

import pytest

from support import (for_each_number, in_namespaces, in_parallel, run_shoal, shard_counts,
                     statistic, wait_until)
from test_defrag import defragment, thin_out
from test_loading import END, HEADER, string
from tools.resp import Client, Error

# An address reserved for documentation. It exists only in a network namespace that a test makes.
OUTSIDE = "192.0.2.1"


@pytest.fixture
def port(spare_port):
    return spare_port()


def get(port, path, host="127.0.0.1"):
    """The status and the body."""
    with contextlib.closing(http.client.HTTPConnection(host, port, timeout=60)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()


def answered(port, path):
    """The same, but a starved server that takes too long is asked again."""
    def attempt():
        with contextlib.suppress(ConnectionRefusedError):
            status, body = get(port, path)
            return "has not answered" not in body and (status, body)

    return wait_until(attempt)


def samples(text):
    pairs = [line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#")]
    assert len(dict(pairs)) == len(pairs)
    return {name: float(value) for name, value in pairs}


def scrape(port):
    status, text = answered(port, "/metrics")
    assert status == 200
    return samples(text)


def check_with_promtool(port):
    result = subprocess.run(["promtool", "check", "metrics"], input=answered(port, "/metrics")[1],
                            capture_output=True, text=True, timeout=100)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


def test_metrics_tell_what_the_server_has_done(start_server, port):
    client = start_server("--metrics-port", port, "--maxmemory", "100mb", shards=4).client()
    for_each_number(client, b"SET %d v", range(300))
    client.pipeline([["GET", 1], ["GET", "no"], ["LPOP", 1], ["SELECT", 3], ["SETEX", "a", 99, 1]])
    metrics = scrape(port)
    assert metrics == metrics | {
        'shoal_db_keys{db="0"}': 300, 'shoal_db_expiring_keys{db="3"}': 1,
        "shoal_keyspace_hits_total": 1, "shoal_keyspace_misses_total": 1,
        "shoal_maxmemory_bytes": 100 << 20, "shoal_rdb_last_bgsave_status": 1,
        'shoal_command_calls_total{command="set"}': 300,
        'shoal_command_failed_calls_total{command="lpop"}': 1,
        'shoal_errors_total{code="WRONGTYPE"}': 1,
        'shoal_command_duration_seconds_count{command="set"}': 300,
        'shoal_command_duration_seconds_bucket{command="set",le="+Inf"}': 300}
    assert 0 < metrics['shoal_command_duration_seconds_sum{command="set"}'] < 100
    of_shards = {name: [metrics[f'shoal_shard_{name}{{shard="{shard}"}}'] for shard in range(4)]
                 for name in ["keys", "keyspace_hits_total", "cpu_seconds_total"]}
    assert of_shards["keys"] == shard_counts(client, "keys")
    assert sorted(of_shards["keyspace_hits_total"]) == [0, 0, 0, 1]
    assert 0 < sum(of_shards["cpu_seconds_total"]) <= sum(shard_counts(client, "cpu_usec")) / 1e6
    client("GET", "a")
    assert scrape(port)["shoal_keyspace_hits_total"] == 2


def test_a_name_ends_in_the_unit_of_its_value(start_server, port):
    client = start_server("--metrics-port", port, "--maxmemory", "50%",
                          "--active-defrag-ignore-bytes", 1).client()
    thin_out(client)
    defragment(client)
    client.must("CONFIG", "SET", "activedefrag", "no")
    wait_until(lambda: statistic(client, "active_defrag_running") == 0)
    metrics = scrape(port)
    assert [name for name in metrics if re.search("percent|defrag_time", name)] == []
    assert metrics["shoal_current_active_defrag_seconds"] == 0
    assert metrics["shoal_active_defrag_seconds_total"] == pytest.approx(
        statistic(client, "total_active_defrag_time") / 1000)


def test_promtool_accepts_the_metrics_of_a_master_and_its_replica(start_server, spare_port):
    ports = spare_port(), spare_port()
    master = start_server("--metrics-port", ports[0], "--appendonly", "yes",
                          "--repl-diskless-sync-delay", 0)
    start_server("--metrics-port", ports[1], "--replicaof", "127.0.0.1", master.port)
    wait_until(lambda: scrape(ports[1])["shoal_master_link_status"] == 1)
    master.client().pipeline([["SET", "a", 1], ["CONFIG", "GET", "port"], ["LPOP", "a"]])
    assert 'shoal_replica_offset_bytes{replica="0"}' in scrape(ports[0])
    for each in ports:
        check_with_promtool(each)


def test_a_node_is_ready_before_its_cluster_is_up(start_server, port):
    client = start_server("--metrics-port", port, "--cluster-enabled", "yes").client()
    assert (answered(port, "/ready")[0], scrape(port)["shoal_cluster_up"]) == (200, 0)
    client.must("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    wait_until(lambda: scrape(port)["shoal_cluster_up"] == 1)
    check_with_promtool(port)


def test_a_label_that_a_client_chose_stays_text(start_server, port):
    client = start_server("--metrics-port", port).client()
    for code in [b'A"}9', b"B\\", b"C\xff", b"C%FF", b"D\t,count=7"]:
        assert isinstance(client("EVAL", "return {err = ARGV[1]}", 0, code + b" text"), Error)
    assert {name: count for name, count in scrape(port).items() if "errors_total" in name} == {
        f'shoal_errors_total{{code="{code}"}}': 1
        for code in ['A\\"}9', "B\\\\", "C%FF", "C%25FF", "D%09,count=7"]}
    check_with_promtool(port)


def test_a_server_that_loads_is_not_ready(start_server, port, tmp_path):
    os.mkfifo(tmp_path / "dump.rdb")
    with open(os.open(tmp_path / "dump.rdb", os.O_RDWR), "wb", buffering=0) as pipe:
        start_server("--metrics-port", port, folder=tmp_path, wait=False)
        pipe.write(HEADER + string(b"first"))
        assert answered(port, "/ready") == (503, "LOADING Redis is loading the dataset in memory\n")
        assert scrape(port)["shoal_loading"] == 1
        check_with_promtool(port)
        pipe.write(END)
        wait_until(lambda: get(port, "/ready") == (200, "ready\n"))


def test_a_replica_is_ready_if_it_would_answer_a_read(start_server, port, spare_port):
    client = start_server("--metrics-port", port, "--replicaof", "127.0.0.1", spare_port()).client()
    assert answered(port, "/ready")[0] == 200
    client.must("CONFIG", "SET", "replica-serve-stale-data", "no")
    status, body = answered(port, "/ready")
    assert (status, body.split()[0]) == (503, "MASTERDOWN")


@pytest.mark.slow
def test_a_server_that_is_stuck_says_so_and_recovers(start_server, port):
    server = start_server("--metrics-port", port, "--busy-reply-threshold", 1)
    stuck, other = server.client(), server.client()
    stuck.send(["EVAL", "while true do end", 0])
    wait_until(lambda: "BUSY" in str(other("PING")))
    replies = in_parallel(lambda: get(port, "/ready"), lambda: get(port, "/metrics"))
    assert [status for status, _ in replies] == [503, 503]
    other.must("SCRIPT", "KILL")
    wait_until(lambda: get(port, "/ready")[0] == 200)
    assert scrape(port)['shoal_command_failed_calls_total{command="eval"}'] == 1


def test_each_kind_of_request_gets_its_status(start_server, port):
    start_server("--metrics-port", port)
    for request, status in [
            (b"GET /ready?probe=1 HTTP/1.0\n\n", 200), (b"HEAD /metrics HTTP/1.1\r\n\r\n", 200),
            (b"GET / HTTP/1.1\r\n\r\n", 404), (b"GET /metrics/x HTTP/1.1\r\n\r\n", 404),
            (b"POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nno", 405),
            (b"*1\r\n$4\r\nPING\r\n", 400), (b"\n", 400), (b"GET\0 / HTTP/1.1\r\n\r\n", 400),
            (b"GET /metrics HTTP/1.1\r\nCookie: " + b"x" * 50_000, 431)]:
        with Client(port) as peer:
            peer.write(request[:5])
            peer.write(request[5:])
            head, body = peer.read_to_end().split(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 %d " % status), request[:40]
        assert (body == b"") == request.startswith(b"HEAD")


def test_peers_that_dawdle_shut_nobody_out(start_server, port):
    server = start_server("--metrics-port", port)
    before = len(os.listdir(f"/proc/{server.process.pid}/fd"))
    dawdlers = [server.client(address=port) for _ in range(200)]
    for dawdler in dawdlers[-10:]:
        dawdler.write(b"GET /metrics HTTP/1.1\r\n")
    assert answered(port, "/ready")[0] == 200
    assert len(os.listdir(f"/proc/{server.process.pid}/fd")) <= before + 32
    assert dawdlers[0].read_to_end() == b""


@pytest.mark.concurrent
def test_scrapes_that_come_together_hold_the_server_once(start_server, port):
    server = start_server("--metrics-port", port, "--enable-debug-command", "yes")
    client = server.client()
    before = shard_counts(client, "lent")[0]
    client.send(["DEBUG", "SLEEP", 1])
    scrapers = [server.client(address=port) for _ in range(30)]
    for scraper in scrapers:
        scraper.write(b"GET /metrics HTTP/1.1\r\n\r\n")
    assert all(scraper.read_to_end().startswith(b"HTTP/1.1 ") for scraper in scrapers)
    assert client.read() == "OK"
    assert shard_counts(client, "lent")[0] - before < 15


@pytest.mark.concurrent
def test_the_port_follows_bind(start_server, port):
    server = start_server("--metrics-port", port)
    client = server.client()
    with pytest.raises(ConnectionRefusedError):
        get(port, "/", "127.0.0.2")
    for taken in port, server.port:
        with socket.create_server(("127.0.0.2", taken)):
            assert "Failed to bind" in client("CONFIG", "SET", "bind", "127.0.0.2").text
        assert [get(port, "/")[0], server.client()("PING")] == [404, "PONG"]
    client.must("CONFIG", "SET", "bind", "127.0.0.2")
    assert get(port, "/", "127.0.0.2")[0] == 404
    with pytest.raises(ConnectionRefusedError):
        get(port, "/")


def test_a_port_that_is_taken_stops_the_start(port, spare_port, tmp_path):
    with socket.create_server(("127.0.0.1", port)):
        result = run_shoal("--bind", "127.0.0.1", "--port", spare_port(), "--metrics-port", port,
                           cwd=tmp_path)
    assert result.returncode == 1
    assert re.search(rf"'metrics-port': .*{port}.*in use", result.stdout)


def test_protected_mode_keeps_outsiders_from_the_metrics(start_server, port):
    isolated = in_namespaces(["--net"], f"ip link set lo up && ip address add {OUTSIDE} dev lo")
    server = start_server("--metrics-port", port, "--bind", "127.0.0.1", OUTSIDE, "--unixsocket",
                          "shoal.sock", wrapper=isolated, wait=False)
    server.wait_until_ready(str(server.folder / "shoal.sock"))

    def status_from(host):
        script = (f"exec 3<>/dev/tcp/{host}/{port}; printf 'GET /metrics HTTP/1.0\\n\\n' >&3; "
                  "head -n 1 <&3")
        return "".join(subprocess.run(
            ["nsenter", "--target", str(server.process.pid), "--user", "--preserve-credentials",
             "--net", "bash", "-c", script], capture_output=True, text=True).stdout.split()[1:2])

    wait_until(lambda: status_from("127.0.0.1") == "200")
    wait_until(lambda: status_from(OUTSIDE) == "403")
    server.client(address=str(server.folder / "shoal.sock")).must("CONFIG", "SET", "requirepass", 1)
    wait_until(lambda: status_from(OUTSIDE) == "200")


# Of Redis's forks, I/O threads and sampled expiry, or of what is not counted here.
NOT_EXPORTED = re.compile(r"redis_(io_threaded_|module_fork_|\w+_cow_size|"
                          r"cpu_\w+_main_thread|expired_(stale|time_cap)|slave_expires_tracked|"
                          r"dump_payload_sanitizations|migrate_cached|total_writes_processed)")


def export(server, port):
    """What prometheus-redis-exporter makes of a server that has seen some use."""
    server.client().pipeline([["SET", "a", 7, "EX", 999], ["RPUSH", "l", 1, 2], ["LPOP", "a"],
                              ["XADD", "s", "*", "f", "v"], ["XGROUP", "CREATE", "s", "g", 0]])
    with subprocess.Popen(
            ["prometheus-redis-exporter", f"-redis.addr=127.0.0.1:{server.port}",
             f"-web.listen-address=127.0.0.1:{port}", "-check-keys=*", "-check-streams=s",
             "-count-keys=*", "-export-client-list", "-include-system-metrics"],
            stderr=subprocess.PIPE, text=True, env={"PATH": os.environ["PATH"]}) as exporter:
        try:
            metrics = scrape(port)
        finally:
            exporter.terminate()
        assert re.findall(r"level=(?!info).*", exporter.stderr.read()) == []
    return metrics


def test_the_redis_exporter_finds_what_it_finds_in_redis(start_server, start_oracle, spare_port):
    options = "--slowlog-log-slower-than", 0
    ours = export(start_server(*options), spare_port())
    theirs = export(start_oracle(*options), spare_port())
    missing = {name.split("{")[0] for name in theirs} - {name.split("{")[0] for name in ours}
    assert [name for name in missing if not NOT_EXPORTED.match(name)] == []
    same = ["redis_up", 'redis_exporter_last_scrape_error{err=""}', 'redis_db_keys{db="db0"}',
            'redis_db_keys_expiring{db="db0"}', 'redis_key_size{db="db0",key="l"}',
            'redis_key_value{db="db0",key="a"}', 'redis_commands_total{cmd="set"}',
            'redis_errors_total{err="WRONGTYPE"}', 'redis_stream_groups{db="db0",stream="s"}']
    assert [ours[name] for name in same] == [theirs[name] for name in same]


def redis_cli(server, *arguments):
    return ["redis-cli", "-h", "127.0.0.1", "-p", str(server.port), *arguments]


def test_redis_cli_finds_the_biggest_and_the_hottest_key(start_server):
    server = start_server("--maxmemory-policy", "allkeys-lfu", shards=4)
    client = server.client()
    for_each_number(client, b"SET key:%d v", range(500))
    client.pipeline([["SET", "big", "v" * 50_000], ["RPUSH", "list", *range(99)],
                     *[["GET", "key:77"]] * 2000])
    size = client("MEMORY", "USAGE", "big")
    for option, expected in [
            ("--bigkeys", r"Biggest string found \W+big\W+ has 50000 bytes"),
            ("--bigkeys", r"Biggest +list found \W+list\W+ has 99 items"),
            ("--memkeys", rf"Biggest string found \W+big\W+ has {size} bytes"),
            ("--hotkeys", r"keyspace!\nhot key found with counter: \d+\tkeyname: \W?key:77\W")]:
        output = subprocess.check_output(redis_cli(server, option), text=True, timeout=60)
        assert "Sampled 502 keys" in output and re.search(expected, output), output


def test_redis_cli_shows_statistics_and_latency(start_server):
    server = start_server()
    client = server.client()
    for_each_number(client, b"SET %d v", range(123))
    command = ["stdbuf", "-oL", *redis_cli(server, "--stat", "-i", "0.05")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watcher:
        lines = [watcher.stdout.readline() for _ in range(4)]
        watcher.terminate()
    assert re.fullmatch(r"123 +[\d.]+[KM] +[23] +0 +\d+ \(\+\d+\) +\d+\s*", lines[3]), lines
    before = statistic(client, "total_commands_processed")
    output = subprocess.check_output(redis_cli(server, "--latency", "-i", "0.1"), timeout=60)
    least, most, mean, count = map(float, output.split())
    assert least <= mean <= most
    assert 0 < count < statistic(client, "total_commands_processed") - before
