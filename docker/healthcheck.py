"""Exits 0 if the server on this machine answers a query. The one argument is its port."""

import socket
import struct
import sys

QUERY = b"gadgetron::version"

port = int(sys.argv[1]) if len(sys.argv) > 1 else 9002
with socket.create_connection(("127.0.0.1", port), timeout=8) as connection:
    connection.sendall(struct.pack("<HQQQ", 6, 0, 1, len(QUERY)) + QUERY + b"\4\0")
    reply = connection.makefile("rb").read()
sys.exit(0 if reply.startswith(b"\7\0") and b"mrstat" in reply else 1)
