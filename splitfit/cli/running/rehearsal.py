"""Trying an agent's libraries, file and GPU in a process that then ends.

A mistake is told at start, before a token is spent, and yet the idle agent holds none of them. A
library that this CPU cannot run kills only that process.
"""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import msgspec

from splitfit.cli.logs import LogFormat, LogLevel, start_logging
from splitfit.cli.processor import ILLEGAL_INSTRUCTION, explaining_an_old_cpu
from splitfit_agent.files.databases.database import Database
from splitfit_agent.files.read_options import ReadOptions
from splitfit_core.errors import InputError, SplitfitError


class Rehearsal(msgspec.Struct, frozen=True):
    file: bytes | None
    """A name need not be valid text."""
    state: bytes
    reading: ReadOptions
    device: str
    log_format: LogFormat
    log_level: LogLevel
    database: Database | None = None


class _Fault(msgspec.Struct):
    message: bytes
    bad_input: bool


def only_this_process_can_read(file: Path) -> bool:
    """A pipe can be read once, and /dev/stdin is another file in each process."""
    own = file.absolute().parts[1:2] in (("dev",), ("proc",)) and file.parts[2:3] != ("shm",)
    return own or (os.path.exists(file) and not (file.is_file() or file.is_dir()))  # noqa: PTH110


def rehearse(rehearsal: Rehearsal) -> None:
    """Raises what the agent would."""
    # The same modules as here, and none from the working folder that is not.
    command = [sys.executable, "-P", "-m", __name__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment) as child:
        assert child.stdin is not None
        assert child.stdout is not None
        child.stdin.write(msgspec.json.encode(rehearsal) + b"\n")
        child.stdin.flush()
        said, status = child.stdout.read(), child.wait()
    if status == -signal.SIGILL:
        raise SplitfitError(ILLEGAL_INSTRUCTION)
    if status != 0:
        raise SplitfitError(
            f"the process that tries the agent's file ended with status {status}; if memory ran "
            "out, keep to recent rows with --last-rows."
        )
    if fault := msgspec.json.decode(said.splitlines()[-1], type=_Fault | None):
        raise (InputError if fault.bad_input else SplitfitError)(os.fsdecode(fault.message))


def _perform(rehearsal: Rehearsal) -> None:
    start_logging(rehearsal.log_format, rehearsal.log_level, holds_data=True)
    from splitfit_agent.files.data_file import DataFile

    if rehearsal.file is not None:
        file, state = Path(os.fsdecode(rehearsal.file)), Path(os.fsdecode(rehearsal.state))
        DataFile(file, rehearsal.reading, state)()
    if rehearsal.database is not None:
        from splitfit_agent.files.databases.queried import Queried

        Queried(rehearsal.database, rehearsal.reading)()
    # Any other choice works wherever the agent does, and torch takes seconds to import.
    if rehearsal.device == "cuda":
        from splitfit_agent.linear.device import choose_device

        choose_device(rehearsal.device)


def _end_with_the_agent() -> None:
    """However that ends, the system closes its side of our standard input."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _main() -> None:
    # Ctrl-C reaches both processes, and it is the agent's to answer.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    rehearsal = msgspec.json.decode(sys.stdin.buffer.readline(), type=Rehearsal)
    threading.Thread(target=_end_with_the_agent, daemon=True).start()
    fault = None
    try:
        with explaining_an_old_cpu():
            _perform(rehearsal)
    except SplitfitError as error:
        fault = _Fault(os.fsencode(str(error)), isinstance(error, InputError))
    except Exception as error:
        if os.environ.get("SPLITFIT_TRACEBACK"):
            raise
        # Its text could quote the data.
        told = f"unexpected {type(error).__name__}; set SPLITFIT_TRACEBACK=1 to see where."
        if isinstance(error, MemoryError):
            told = "there is not enough memory."
        fault = _Fault(told.encode(), bad_input=False)
    print(msgspec.json.encode(fault).decode(), flush=True)
    os._exit(0)


if __name__ == "__main__":
    _main()
