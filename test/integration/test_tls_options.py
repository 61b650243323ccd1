"""The effect of each tls-* option, at the start and through CONFIG SET."""

import os
import shutil
import socket
import ssl
import subprocess

import pytest

from certificates import KEY_PASSWORD, SecureClient, with_tls
from support import in_namespaces, in_parallel, run_shoal
from tools.resp import Client, Error

OLD, NEW = ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3


@pytest.fixture
def start(start_server, certificates):
    return lambda *options, **keywords: with_tls(start_server, certificates, *options, **keywords)


def s_client(server, certificates, *options):
    return subprocess.run(
        ["openssl", "s_client", "-connect", f"127.0.0.1:{server.tls_port}", "-cert",
         certificates / "client.crt", "-key", certificates / "client.key", *options],
        stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=60).stdout


def test_protocols_choose_the_versions(start, certificates):
    server = start("--tls-ciphers", "DEFAULT:@SECLEVEL=0")

    def versions():
        return [version for version in ["1", "1_1", "1_2", "1_3"] if "Cipher is (NONE)" not in
                s_client(server, certificates, f"-tls{version}", "-cipher", "DEFAULT:@SECLEVEL=0")]

    assert versions() == ["1_2", "1_3"]
    server.client().must("CONFIG", "SET", "tls-protocols", "tlsv1.3")
    assert versions() == ["1_3"]
    server.client().must("CONFIG", "SET", "tls-protocols", "TLSv1.1  TLSv1.2")
    assert versions() == ["1_1", "1_2"]


def test_ciphers_and_suites_and_whose_order_counts(start, certificates):
    small, large = "ECDHE-ECDSA-AES128-GCM-SHA256", "ECDHE-ECDSA-AES256-GCM-SHA384"
    server = start("--tls-ciphers", f"{small}:{large}",
                   "--tls-ciphersuites", "TLS_CHACHA20_POLY1305_SHA256")

    def chosen(version, ciphers=None):
        return server.secure(certificates.context("client", version, ciphers)).socket.cipher()[0]

    assert chosen(NEW) == "TLS_CHACHA20_POLY1305_SHA256"
    assert chosen(OLD, f"{large}:{small}") == large
    server.client().must("CONFIG", "SET", "tls-prefer-server-ciphers", "yes")
    assert chosen(OLD, f"{large}:{small}") == small
    with pytest.raises(ssl.SSLError, match="HANDSHAKE_FAILURE"):
        chosen(OLD, "ECDHE-ECDSA-CHACHA20-POLY1305")


def test_dh_parameters_are_used(start, certificates):
    if subprocess.run(["openssl", "ciphers", "DHE"], capture_output=True).returncode:
        pytest.skip("this OpenSSL has no DHE ciphers")
    server = start(*certificates.options("rsa"), "--tls-ciphers", "DHE")
    wishes = ["-tls1_2", "-cipher", "DHE-RSA-AES128-GCM-SHA256"]
    assert "Temp Key: DH, 2048 bits" in s_client(server, certificates, *wishes)
    server.client().must("CONFIG", "SET", "tls-dh-params-file", certificates / "dh.pem")
    assert "Temp Key: DH, 3072 bits" in s_client(server, certificates, *wishes)


def test_a_directory_of_authorities_serves_in_place_of_a_file(start, certificates):
    server = start("--tls-ca-cert-file", "", "--tls-ca-cert-dir", certificates / "trusted")
    assert server.secure()("PING") == "PONG"
    with pytest.raises(ssl.SSLError, match="UNKNOWN_CA"):
        server.secure(certificates.context("stranger"))("PING")


def test_files_saved_on_windows_are_read(start, certificates, tmp_path):
    for name in ["server.crt", "server.key", "ca.crt"]:
        text = (certificates / name).read_bytes().replace(b"\n", b"\r\n")
        (tmp_path / name).write_bytes(b"\xef\xbb\xbf" + text)
    server = start("--tls-cert-file", tmp_path / "server.crt", "--tls-key-file",
                   tmp_path / "server.key", "--tls-ca-cert-file", tmp_path / "ca.crt")
    assert server.secure()("PING") == "PONG"


def visit(server, context, session=None):
    with server.secure(context, session=session) as client:
        client.must("PING")
        return client.socket.session, client.socket.session_reused


@pytest.mark.parametrize("version", [OLD, NEW])
def test_sessions_resume_unless_caching_is_off(start, certificates, version):
    server = start("--tls-session-cache-timeout", 77)
    context = certificates.context("client", version)
    session, _ = visit(server, context)
    assert session.ticket_lifetime_hint == 77
    assert visit(server, context, session)[1]
    server.client().must("CONFIG", "SET", "tls-session-caching", "no")
    assert not visit(server, context, visit(server, context)[0])[1]


def test_the_cache_holds_only_so_many_sessions(start, certificates):
    server = start("--tls-session-cache-size", 3)
    context = certificates.context("client", OLD)
    context.options |= ssl.OP_NO_TICKET
    sessions = [visit(server, context)[0] for _ in range(6)]
    assert visit(server, context, sessions[-1])[1]
    assert not visit(server, context, sessions[0])[1]


@pytest.mark.parametrize("version", [OLD, NEW])
def test_a_session_without_a_certificate_ends_when_one_is_demanded(start, certificates, version):
    server, context = start("--tls-auth-clients", "optional"), certificates.context(None, version)
    session, _ = visit(server, context)
    server.client().must("CONFIG", "SET", "tls-auth-clients", "yes")
    with pytest.raises(ssl.SSLError, match="ALERT"):
        visit(server, context, session)


def test_setting_the_same_path_again_loads_a_renewed_certificate(start, certificates, tmp_path):
    def put(name):
        for kind in ["crt", "key"]:
            shutil.copy(certificates / f"{name}.{kind}", tmp_path / f"live.{kind}")

    put("server")
    server = start("--tls-cert-file", tmp_path / "live.crt",
                   "--tls-key-file", tmp_path / "live.key")
    earlier = server.secure()
    put("renewed")
    earlier.must("CONFIG", "SET", "timeout", 0, "tls-auth-clients", "yes")
    assert server.secure().server_name() == "server"
    earlier.must("CONFIG", "SET", "tls-cert-file", tmp_path / "live.crt")
    assert server.secure().server_name() == "renewed"
    assert earlier("PING") == "PONG"


@pytest.mark.concurrent
def test_clients_connect_while_certificates_are_reloaded(start, certificates, backend):
    server = start(shards=4, backend=backend)
    admin, context = server.secure(), certificates.context()

    def reload():
        for name in ["renewed", "server"] * 15:
            admin.must("CONFIG", "SET", "tls-cert-file", certificates / f"{name}.crt",
                       "tls-key-file", certificates / f"{name}.key")

    def connect():
        for _ in range(30):
            with SecureClient(server.tls_port, context) as client:
                client.must("INCR", "visits")

    in_parallel(reload, connect, connect)
    assert admin("GET", "visits") == b"60"


def test_a_bad_setting_is_named_and_changes_nothing(start, certificates, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    locked = ["tls-key-file", certificates / "server-locked.key"]
    client_certificate = ["tls-client-cert-file", certificates / "client.crt"]
    server = start()
    client = server.secure()
    before = client("CONFIG", "GET", "tls-*")
    for change, cause in [
        (["tls-cert-file", ""], "tls-cert-file is not set"),
        (["tls-cert-file", tmp_path / "absent"], "tls-cert-file cannot be read: No such file"),
        (["tls-cert-file", tmp_path / "pipe"], "tls-cert-file is not a file"),
        (["tls-cert-file", certificates / "dh.pem"], "tls-cert-file holds no usable certificate"),
        (["tls-cert-file", certificates / "renewed.crt"], "tls-key-file is not the key of"),
        (["tls-key-file", certificates / "rsa.key"], "tls-key-file is not the key of"),
        (["tls-key-file", certificates / "server.crt"], "tls-key-file holds no private key"),
        (locked, "tls-key-file-pass is needed"),
        ([*locked, "tls-key-file-pass", "wrong"], "tls-key-file-pass does not open the key"),
        (client_certificate, "tls-client-key-file is not set"),
        ([*client_certificate, "tls-client-key-file", certificates / "server.key"],
         "tls-client-key-file is not the key of"),
        (["tls-ca-cert-file", ""], "tls-auth-clients needs tls-ca-cert-file or tls-ca-cert-dir"),
        (["tls-ca-cert-file", "", "tls-auth-clients", "no", "tls-replication", "yes"],
         "tls-replication needs tls-ca-cert-file"),
        (["tls-ca-cert-file", certificates / "ca.key"], "tls-ca-cert-file holds no certificates"),
        (["tls-ca-cert-dir", certificates / "ca.crt"], "tls-ca-cert-dir is not a directory"),
        (["tls-dh-params-file", certificates / "ca.crt"], "tls-dh-params-file holds no Diffie"),
        (["tls-protocols", "TLSv1.2 SSLv3"], "tls-protocols may name only"),
        (["tls-ciphers", "none-such"], "tls-ciphers names no cipher"),
        (["tls-ciphersuites", "none-such"], "tls-ciphersuites names no suite"),
    ]:
        assert f"Unable to update TLS configuration: {cause}" in client(
            "CONFIG", "SET", *change).text
        assert client("CONFIG", "GET", "tls-*") == before
    assert server.secure().server_name() == "server"


@pytest.mark.parametrize("options, cause", [
    (["--tls-key-file", ""], "tls-key-file is not set"),
    (["--tls-cert-file", "absent"], "tls-cert-file cannot be read: No such file"),
    (["--port", 1, "--tls-port", 1], "'port' and 'tls-port' must differ"),
])
def test_a_bad_setting_stops_the_start(certificates, spare_port, tmp_path, options, cause):
    result = run_shoal("--bind", "127.0.0.1", "--port", 0, "--tls-port", spare_port(),
                       *certificates.options(), *options, cwd=tmp_path)
    assert result.returncode == 1 and f"Cannot start: {cause}" in result.stdout


def test_key_passwords_open_keys_and_are_never_shown(start, certificates):
    server = start("--tls-key-file", certificates / "server-locked.key", "--loglevel", "debug",
                   "--tls-key-file-pass", KEY_PASSWORD, "--slowlog-log-slower-than", 0)
    client, monitor = server.secure(), server.secure()
    monitor.must("MONITOR")
    client.must("CONFIG", "SET", "tls-client-cert-file", certificates / "client.crt",
                "tls-client-key-file", certificates / "client-locked.key",
                "tls-client-key-file-pass", KEY_PASSWORD)
    error = client("CONFIG", "SET", "tls-key-file-pass", KEY_PASSWORD + "!")
    client.must("ECHO", "end")
    seen = [error.text, str(client("SLOWLOG", "GET")), server.log(), monitor.read()]
    while "end" not in str(seen[-1]):
        seen.append(monitor.read())
    assert "tls-client-key-file-pass" in seen[1] and KEY_PASSWORD not in str(seen)


def test_tls_is_turned_on_moved_and_turned_off(start, certificates, backend, spare_port):
    server = start("--tls-port", 0, "--tls-cert-file", "", backend=backend)
    admin, other = server.client(), spare_port()
    assert "tls-cert-file is not set" in admin("CONFIG", "SET", "tls-port", other).text
    admin.must("CONFIG", "SET", "tls-cert-file", certificates / "server.crt")
    admin.must("CONFIG", "SET", "tls-port", other)
    first = server.secure(port=other)
    admin.must("CONFIG", "SET", "port", other, "tls-port", server.port)
    assert server.secure(port=server.port)("PING") == "PONG"
    assert server.client(address=other)("PING") == "PONG"
    assert admin.info()["listener0"] == f"name=tcp,bind=127.0.0.1,port={other}"
    admin.must("CONFIG", "SET", "tls-port", 0)
    with pytest.raises(ConnectionRefusedError):
        Client(server.port)
    assert first("PING") == "PONG"


def test_a_port_that_is_taken_undoes_the_whole_change(start, certificates, backend):
    server = start(backend=backend)
    admin = server.client()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for port in [taken.getsockname()[1], server.tls_port]:
            reply = admin("CONFIG", "SET", "port", server.tls_port, "tls-port", port,
                          "tls-cert-file", certificates / "renewed.crt",
                          "tls-key-file", certificates / "renewed.key")
            assert isinstance(reply, Error) and "Unable to listen on this port" in reply.text
            assert server.secure().server_name() == "server"
            assert server.client()("PING") == "PONG"


def test_socket_mark_id_marks_both_ports_or_stops_the_start(start, tmp_path):
    isolated = in_namespaces(["--net"], "ip link set lo up")
    server = start("--socket-mark-id", 42, "--unixsocket", "shoal.sock", wait=False,
                   wrapper=isolated)
    server.wait_until_ready(str(server.folder / "shoal.sock"))
    listing = subprocess.check_output(
        ["nsenter", "--target", str(server.process.pid), "--user", "--preserve-credentials",
         "--net", "ss", "-Hltne"], text=True)
    assert listing.count("fwmark:0x2a") == 2
    result = run_shoal("--socket-mark-id", 42, "--bind", "127.0.0.1", cwd=tmp_path,
                       wrapper=[*isolated, "setpriv", "--bounding-set=-all"])
    assert result.returncode == 1 and "socket-mark-id, which takes CAP_NET_ADMIN" in result.stdout
