"""What the tests of access control share."""

from tools.resp import Error, as_dict

NO_KEY = Error("NOPERM No permissions to access a key")
NO_CHANNEL = Error("NOPERM No permissions to access a channel")
WRONG_PASSWORD = Error("WRONGPASS invalid username-password pair or user is disabled.")
NO_LOGIN = Error("NOAUTH Authentication required.")


def no_command(command, user="u"):
    return Error(f"NOPERM User {user} has no permissions to run the '{command}' command")


def log_in(server, user="u", password="any", protocol=2):
    client = server.client(protocol)
    client.must("AUTH", user, password)
    return client


def new_user(server, rules, name="u"):
    """Creates a user that needs no password, and returns a connection of it."""
    server.client().must("ACL", "SETUSER", name, "reset", "on", "nopass", *rules.split())
    return log_in(server, name)


def denials(admin, *fields):
    """Some fields of each entry of ACL LOG, the oldest first."""
    entries = [as_dict(entry) for entry in reversed(admin("ACL", "LOG", 1000))]
    return [tuple(entry[field.encode()] for field in fields) for entry in entries]
