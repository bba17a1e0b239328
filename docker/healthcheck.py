"""Exits 0 if the server on this machine can save scans. The one argument is its port."""

import socket
import struct
import sys

QUERY = b"mrstat::health"

port = int(sys.argv[1]) if len(sys.argv) > 1 else 9002
with socket.create_connection(("127.0.0.1", port), timeout=8) as connection:
    connection.sendall(struct.pack("<HQQQ", 6, 0, 1, len(QUERY)) + QUERY + b"\4\0")
    reply = connection.makefile("rb").read()
answer = reply[struct.calcsize("<HQQ") : -2] if reply.startswith(b"\7\0") else b""
sys.exit(0 if answer == b"ok" else answer.decode(errors="replace") or "No answer.")
