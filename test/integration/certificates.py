"""What the tests of TLS share: certificates made by the openssl tool, and clients that use them."""

import io
import socket
import ssl
import subprocess

from tools.process import reserve_port
from tools.resp import Client

KEY_PASSWORD = "open-sesame"


class Certificates:
    """NAME.crt and NAME.key in one folder. `ca` signs all but `other-ca` and its `stranger`."""

    def __init__(self, folder):
        self.folder = folder
        self.issue("ca", None)
        self.issue("other-ca", None)
        for name in ["server", "renewed", "client"]:
            self.issue(name)
        self.issue("stranger", "other-ca")
        self.issue("rsa", kind=["rsa:2048"])
        self.issue("server-only", usage="serverAuth")
        self.openssl("req", "-new", "-key", "client.key", "-subj", "/CN=old", "-out", "old.csr")
        self.openssl("x509", "-req", "-in", "old.csr", "-CA", "ca.crt", "-CAkey", "ca.key",
                     "-days", "0", "-out", "expired.crt")
        (folder / "expired.key").symlink_to("client.key")
        for name in ["server", "client"]:
            self.openssl("pkey", "-in", f"{name}.key", "-aes128",
                         "-passout", f"pass:{KEY_PASSWORD}", "-out", f"{name}-locked.key")
        self.openssl("genpkey", "-genparam", "-algorithm", "DH", "-pkeyopt", "group:ffdhe3072",
                     "-out", "dh.pem")
        (folder / "trusted").mkdir()
        (folder / "trusted" / "ca.crt").symlink_to("../ca.crt")
        self.openssl("rehash", "trusted")

    def openssl(self, *arguments):
        subprocess.run(["openssl", *arguments], cwd=self.folder, check=True)

    def issue(self, name, signer="ca", kind=("ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
              usage="serverAuth,clientAuth"):
        signing = ["-CA", f"{signer}.crt", "-CAkey", f"{signer}.key",
                   "-addext", "basicConstraints=CA:FALSE", "-addext", f"extendedKeyUsage={usage}"]
        self.openssl("req", "-x509", "-newkey", *kind, "-nodes", "-subj", f"/CN={name}",
                     "-keyout", f"{name}.key", "-out", f"{name}.crt", *(signing if signer else []))

    def __truediv__(self, name):
        return self.folder / name

    def options(self, name="server"):
        return ["--tls-cert-file", self / f"{name}.crt", "--tls-key-file", self / f"{name}.key",
                "--tls-ca-cert-file", self / "ca.crt"]

    def tool_options(self, port):
        """For redis-cli and redis-benchmark."""
        return ["-h", "127.0.0.1", "-p", str(port), "--tls", "--cacert", self / "ca.crt",
                "--cert", self / "client.crt", "--key", self / "client.key"]

    def context(self, name="client", version=None, ciphers=None):
        context = ssl.create_default_context(cafile=self / "ca.crt")
        context.check_hostname = False
        context.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF
        if name:
            context.load_cert_chain(self / f"{name}.crt", self / f"{name}.key")
        if version:
            context.minimum_version = context.maximum_version = version
        if ciphers:
            context.set_ciphers(ciphers)
        return context


class SecureClient(Client):
    """An end without TLS's own notice is an error to it."""

    def __init__(self, port, context, session=None):
        plain = socket.create_connection(("127.0.0.1", port), 60)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = context.wrap_socket(plain, session=session, suppress_ragged_eofs=False)
        self.input = io.BufferedReader(self.socket.makefile("rb", 0), 1 << 16)

    def server_name(self):
        return self.socket.getpeercert()["subject"][0][0][1]


def with_tls(start, certificates, *options, **keywords):
    """Starts a server that also has a `tls_port`, and a method `secure` that connects to it."""
    port, reservation = reserve_port()
    with reservation:
        server = start("--tls-port", port, *certificates.options(), *options, **keywords)
    server.tls_port = port

    def secure(context=None, port=None, session=None):
        server.clients.append(
            SecureClient(port or server.tls_port, context or certificates.context(), session))
        return server.clients[-1]

    server.secure = secure
    return server
