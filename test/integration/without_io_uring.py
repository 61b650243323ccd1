"""ERROR COMMAND...: runs a command for which io_uring_setup fails with an error such as EPERM."""

import ctypes
import errno
import os
import struct
import sys

PR_SET_SECCOMP, PR_SET_NO_NEW_PRIVS, SECCOMP_MODE_FILTER, IO_URING_SETUP = 22, 38, 2, 425
FILTER = [
    (0x20, 0, 0, 0),  # load the system call's number
    (0x15, 0, 1, IO_URING_SETUP),  # if it is another, skip one instruction
    (0x06, 0, 0, 0x00050000 | getattr(errno, sys.argv[1])),  # fail
    (0x06, 0, 0, 0x7FFF0000),  # allow
]

code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in FILTER))
program = struct.pack("HP", len(FILTER), ctypes.addressof(code))
prctl = ctypes.CDLL(None).prctl
if prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) or prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, program):
    sys.exit("the filter was refused")
os.execv(sys.argv[2], sys.argv[2:])
