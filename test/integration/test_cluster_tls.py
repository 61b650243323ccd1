"""A cluster whose nodes speak only TLS to each other."""

import socket

import pytest

from certificates import with_tls
from cluster_support import CLUSTER, PATIENT, Node, close_slot, open_slot, settle, slot_of
from support import wait_until
from tools.process import CLUSTER_BUS_OFFSET
from tools.resp import Error

pytestmark = pytest.mark.slow


@pytest.fixture
def start_secure(start_server, start_oracle, certificates):
    def start(*options, redis=False):
        return Node(with_tls(start_oracle if redis else start_server, certificates, *CLUSTER,
                             *PATIENT, "--tls-cluster", "yes", "--tls-replication", "yes",
                             *options))

    return start


def introduce(node, other):
    node.must("CLUSTER", "MEET", "127.0.0.1", other.server.tls_port)


@pytest.mark.concurrent
@pytest.mark.parametrize("redis", [False, True])
def test_the_bus_replication_and_migrate_use_tls(start_secure, redis):
    nodes = first, second, replica = start_secure(), start_secure(redis=redis), start_secure()
    first.must("CLUSTER", "ADDSLOTSRANGE", 0, 8191)
    second.must("CLUSTER", "ADDSLOTSRANGE", 8192, 16383)
    for node, other in ((first, second), (second, replica), (replica, first)):
        introduce(node, other)
    wait_until(lambda: replica("CLUSTER", "REPLICATE", second.id) == "OK")
    settle(nodes)

    slot, value = slot_of("b"), b"x" * 3_000_000
    first.must("SET", "b", value)
    open_slot(slot, first, second)
    first.must("MIGRATE", "127.0.0.1", second.server.tls_port, "b", 0, 30000)
    close_slot(slot, first, second)
    assert first("GET", "b") == Error(f"MOVED {slot} {second}")
    secure = first.server.secure()
    assert secure("GET", "b") == Error(f"MOVED {slot} 127.0.0.1:{second.server.tls_port}")
    assert secure("CLUSTER", "SLOTS")[0][2][1] == first.server.tls_port
    assert first("CLUSTER", "SLOTS")[0][2][1] == first.server.port
    wait_until(lambda: replica.client().pipeline([["READONLY"], ["GET", "b"]])[1] == value)

    listener = first.client()
    listener.must("SUBSCRIBE", "news")
    second.must("PUBLISH", "news", value)
    assert listener.read() == [b"message", b"news", value]


def test_the_bus_demands_a_trusted_certificate_even_if_clients_do_not(start_secure, certificates):
    node = start_secure("--tls-auth-clients", "no")
    address = "127.0.0.1", node.server.tls_port + CLUSTER_BUS_OFFSET
    for name in (None, "stranger"):
        with socket.create_connection(address, 30) as plain, pytest.raises(OSError) as refusal:
            certificates.context(name).wrap_socket(plain, suppress_ragged_eofs=False).recv(1)
        assert "alert" in str(refusal.value)


def test_users_log_in_over_tls_and_the_port_of_the_bus_stays(start_secure, spare_port):
    login = ["--user", "peer", "on", ">p", "~*", "+@all", "--masteruser", "peer",
             "--masterauth", "p"]
    nodes = first, second, replica = [start_secure(*login) for _ in range(3)]
    first.must("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    for node, other in ((first, second), (second, replica), (replica, first)):
        introduce(node, other)
    wait_until(lambda: replica("CLUSTER", "REPLICATE", second.id) == "OK")
    settle(nodes)
    first.must("SET", "b", 1)
    open_slot(slot_of("b"), first, second)
    move = ["MIGRATE", "127.0.0.1", second.server.tls_port, "b", 0, 30000, "AUTH2", "peer"]
    assert "WRONGPASS" in first(*move, "wrong").text
    assert first(*move, "p") == "OK"
    wait_until(lambda: replica("DBSIZE") == 1)
    assert b"user=peer" in second("CLIENT", "LIST", "TYPE", "replica")
    assert "cluster bus" in first("CONFIG", "SET", "tls-port", spare_port()).text
    assert first("CONFIG", "SET", "port", spare_port()) == "OK"
