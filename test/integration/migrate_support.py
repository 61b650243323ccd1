"""What the tests of MIGRATE share."""

import socket


def migrate(target, *keys, options=(), database=0, timeout=30000):
    return ["MIGRATE", "127.0.0.1", target.port, "", database, timeout, *options, "KEYS", *keys]


class Target:
    """Stands in for a server, and answers only when the test says so."""

    def __init__(self):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.listener.settimeout(30)
        self.port = self.listener.getsockname()[1]
        self.peer = None

    def close(self):
        self.listener.close()
        if self.peer:
            self.peer.close()

    def await_greeting(self):
        self.peer, _ = self.listener.accept()
        self.peer.settimeout(30)
        assert b"SELECT" in self.peer.recv(1000)

    def await_keys(self):
        self.await_greeting()
        self.peer.sendall(b"+OK\r\n")
        assert b"RESTORE" in self.peer.recv(100000)
