import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

CHECKOUT = Path(__file__).parents[2]
FIRST_FITS, STUDY = (CHECKOUT / "docs" / "tutorial.md").read_text().split("\n## A whole study\n")
NUMBER = re.compile(r"-?\d+\.\d+(?:e-\d+)?")

pytestmark = pytest.mark.long


def blocks(part, language):
    return re.findall(rf"```{language}\n(.*?)```", part, re.DOTALL)


def follow(part, folder):
    """Runs every command, checks the output that the page shows, and returns all of it."""
    environment = {
        **os.environ,
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "SPLITFIT_LISTEN": "127.0.0.1:0",
        "CHECKOUT": str(CHECKOUT),
    }
    *commands, stop = blocks(part, "sh")
    script = "\n".join([*commands, "pids=$(jobs -p)", stop, "for p in $pids; do wait $p; done"])
    script = script.replace("# refused", "2>&1 || test $? = 2")
    with (folder / "out").open("w") as out:
        shell = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=folder,
            env=environment,
            stdout=out,
            start_new_session=True,
        )
    try:
        assert shell.wait(180) == 0
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)

    printed = (folder / "out").read_text()
    for shown in blocks(part, "text"):
        # The last digits depend on the processor.
        found = re.search(f"({NUMBER.pattern})".join(map(re.escape, NUMBER.split(shown))), printed)
        assert found, shown
        expected = [float(number) for number in NUMBER.findall(shown)]
        assert list(map(float, found.groups())) == pytest.approx(expected, rel=1e-3, abs=1e-8)
    return printed


def coefficients(path):
    return json.loads(path.read_text())["coefficients"]


def test_the_tutorial_prints_what_it_says_and_both_fits_agree(tmp_path):
    follow(FIRST_FITS, tmp_path)
    here, there = (coefficients(tmp_path / f"{name}.json") for name in ("model", "federated"))
    assert there == pytest.approx(here, rel=1e-8)


def test_the_study_prints_what_it_says_and_its_odds_ratios_are_statsmodels(tmp_path):
    printed = follow(STUDY, tmp_path)
    assert re.search(r"^rows +844\nrows left out +15\n", printed, re.MULTILINE)
    assert re.search(r"^site +0\.22 .*^rx:sex +0\.019 ", printed, re.MULTILINE | re.DOTALL)
    assert "<svg" in (tmp_path / "main.html").read_text()
    assert "Lev+5FU" in (tmp_path / "table1.csv").read_text()

    rows = pd.read_csv(CHECKOUT / "tests" / "study" / "data" / "colon.csv").query("age >= 40")
    pooled = smf.logit("status ~ C(rx, Treatment('Obs')) + sex + age + nodes", rows).fit(disp=0)
    odds = pd.read_csv(tmp_path / "odds.csv").query("kind == 'coefficient'")
    assert odds["ratio"].tolist() == pytest.approx(np.exp(pooled.params.iloc[1:]).tolist(), 1e-6)
