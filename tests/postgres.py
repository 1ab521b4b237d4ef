"""A real PostgreSQL from Debian's package, and a proxy that fails as a network does."""

import os
import select
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pytest

from ports import reserved_address
from splitfit_simulations.harness.processes import wait_until

PASSWORD = "tiger/Lily-77"


@dataclass
class Postgres:
    address: str

    def url(self, address=None, password=PASSWORD):
        secret = f":{password}" if password else ""
        return f"postgresql://owner{secret}@{address or self.address}/postgres"

    def run(self, statement, rows=None):
        import psycopg

        host, port = self.address.split(":")
        login = {"user": "owner", "password": PASSWORD, "dbname": "postgres"}
        with psycopg.connect(host=host, port=port, **login) as link, link.cursor() as cursor:
            cursor.execute(statement) if rows is None else cursor.executemany(statement, rows)
            return cursor.fetchall() if cursor.description else None


@contextmanager
def running_postgres():
    psycopg = pytest.importorskip("psycopg")
    initdb = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if initdb is None:
        pytest.skip("PostgreSQL is missing; install Debian's package postgresql")
    with tempfile.TemporaryDirectory() as folder, reserved_address() as address:
        options = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            options["user"] = "nobody"
            shutil.chown(folder, "nobody")
        Path(folder, "password").write_text(PASSWORD)
        Path(folder, "password").chmod(0o644)
        making = "data -U owner --pwfile password -A scram-sha-256 -E UTF8 --no-locale --no-sync"
        subprocess.run([initdb, *making.split()], check=True, timeout=120, **options)
        host, port = address.split(":")
        command = [initdb.with_name("postgres"), "-F", "-D", "data", "-h", host, "-p", port]
        with subprocess.Popen([*command, "-k", ""], **options) as process:
            server = Postgres(address)

            def answers():
                with suppress(psycopg.OperationalError):
                    return server.run("SELECT 1")

            try:
                wait_until(answers, "PostgreSQL to start")
                yield server
            finally:
                process.send_signal(signal.SIGINT)


@contextmanager
def faulty_proxy(target, faults, after):
    """Its connections meet the `faults` in turn, "cut" or "stall", `after` so many bytes of reply.

    Any later ones are sound. A fault is taken off the list as it happens.
    """
    host, port = target.split(":")
    done = threading.Event()

    def relay(client, server):
        passed = 0
        while not done.is_set():
            for end in select.select([client, server], [], [], 0.05)[0]:
                if not (data := end.recv(4096)):
                    return
                passed += len(data) if end is server else 0
                if faults and passed > after:
                    if faults.pop(0) == "stall":
                        done.wait(120)
                    return
                (client if end is server else server).sendall(data)

    def serve():
        while not done.is_set():
            with suppress(OSError), ExitStack() as ends:
                client = ends.enter_context(listener.accept()[0])
                relay(client, ends.enter_context(socket.create_connection((host, int(port)))))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(0.05)
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        try:
            yield f"127.0.0.1:{listener.getsockname()[1]}"
        finally:
            done.set()
            thread.join()
