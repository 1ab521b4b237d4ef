"""Another process that writes a log, and holds it open. Run as a script, this is that process."""

import os
import select
import subprocess
import sys
import zlib


class Writer:
    """Each call returns once its bytes are in the file."""

    def __init__(self, path, packed=False):
        command = [sys.executable, "-S", __file__, str(path), "gzip" * packed]
        self._child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.write(b"")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def write(self, data):
        self._ask("write", data)

    def stream(self, data):
        """Returns at once. The bytes trickle in, in pieces that end anywhere."""
        self._ask("stream", data)

    def kill(self):
        self._child.kill()
        self._child.communicate()

    def _ask(self, verb, data):
        data = data.encode() if isinstance(data, str) else data
        self._child.stdin.write(f"{verb} {data.hex()}\n".encode())
        self._child.stdin.flush()
        assert self._child.stdout.read(1)


def _serve(path, packed):
    packer, waiting = zlib.compressobj(wbits=31), b""
    file = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)

    def put(data):
        if packed and data:
            data = packer.compress(data) + packer.flush(zlib.Z_SYNC_FLUSH)
        os.write(file, data)

    while True:
        if not select.select([0], [], [], 0.005 if waiting else None)[0]:
            put(waiting[:7])
            waiting = waiting[7:]
            continue
        verb, _, data = sys.stdin.readline().partition(" ")
        if not verb:
            return
        if verb == "write":
            put(bytes.fromhex(data))
        else:
            waiting = bytes.fromhex(data)
        os.write(1, b".")


if __name__ == "__main__":
    _serve(*sys.argv[1:])
