import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text()
NUMBER = re.compile(r"-?\d+\.\d+(?:e-\d+)?")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.long
def test_the_tutorial_prints_what_it_says_and_both_fits_agree(tmp_path):
    environment = {
        **os.environ,
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "SPLITFIT_LISTEN": "127.0.0.1:0",
    }
    *commands, stop = blocks("sh")
    script = "\n".join([*commands, "pids=$(jobs -p)", stop, "for p in $pids; do wait $p; done"])
    with (tmp_path / "out").open("w") as out:
        shell = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=tmp_path,
            env=environment,
            stdout=out,
            start_new_session=True,
        )
    try:
        assert shell.wait(180) == 0
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)

    printed = (tmp_path / "out").read_text()
    for shown in blocks("text"):
        # The last digits depend on the processor.
        found = re.search(f"({NUMBER.pattern})".join(map(re.escape, NUMBER.split(shown))), printed)
        assert found, shown
        expected = [float(number) for number in NUMBER.findall(shown)]
        assert list(map(float, found.groups())) == pytest.approx(expected, rel=1e-3, abs=1e-8)

    here, there = (json.loads((tmp_path / f"{n}.json").read_text()) for n in ("model", "federated"))
    assert there["coefficients"] == pytest.approx(here["coefficients"], rel=1e-8)
