"""Addresses for servers that start late, or stop and start again."""

import socket
from contextlib import contextmanager


@contextmanager
def reserved_address():
    """The system gives its port to nobody else, and refuses calls while no server listens.

    A server can bind beside the reservation because both set SO_REUSEADDR, and only it listens.
    """
    with socket.socket() as reservation:
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reservation.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reservation.getsockname()[1]}"
