import os
import signal
from types import SimpleNamespace

import pytest
from hypothesis import settings

from splitfit.cli import main
from splitfit_agent.files.live import patience, writers

# Tests run side by side on small arrays, where more threads only fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# A shell's background job ignores Ctrl-C, and would pass that on to the commands that tests start.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Tests read files that are missing, or only just written. Those of live data set these back.
writers.QUIET_SECONDS = patience.WAIT_SECONDS = patience.FIRST_WAIT_SECONDS = 0.0


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
