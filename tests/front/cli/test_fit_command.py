import json
import os
import re
import signal
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from splitfit_core.job.losses import LOSSES
from splitfit_core.job.options import METRICS
from splitfit_core.job.spec import FitSpec

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(40, 2))
Y = 3 + X @ [2.0, -1.0] + RANDOM.normal(size=40)
DESIGN = np.column_stack([np.ones(40), X])
POOLED = np.linalg.lstsq(DESIGN, Y)[0]

FIT = ("fit", "north.csv", "south.csv", "--target", "y")
OLD_MODEL = "the model from before"


def write(name, header, rows):
    np.savetxt(name, rows, delimiter=",", header=header, comments="")


@pytest.fixture(autouse=True)
def two_sites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("north.csv", "a,b,y", np.column_stack([X, Y])[:25])
    write("south.csv", "y,b,a", np.column_stack([X, Y])[25:, ::-1])
    Path("model.json").write_text(OLD_MODEL)


def saved_model():
    return json.loads(Path("model.json").read_text())


def shown(output, label):
    return re.search(rf"^{re.escape(label)}  +(\S+)", output, re.MULTILINE)[1]


def test_the_pooled_model_is_saved_and_shown(splitfit):
    result = splitfit(*FIT, "--out", "model.json")
    model = saved_model()
    assert result.status == 0
    assert [model["intercept"], *model["coefficients"].values()] == pytest.approx(POOLED, rel=1e-3)
    assert float(shown(result.out, "a")) == pytest.approx(model["coefficients"]["a"], rel=1e-7)
    assert float(shown(result.out, "objective")) == pytest.approx(model["fit"]["objective"], 1e-10)
    summary = [shown(result.out, label) for label in ("status", "rows", "rows left out", "sites")]
    assert summary == ["optimal", "40", "0", "2"]
    assert result.err.split()[:4] == ["round", "best", "objective", "gap"]
    assert sorted(path.name for path in Path().iterdir()) == ["model.json", *FIT[1:3]]


def test_real_processes_fit_a_model_that_predicts():
    def run(*arguments):
        command = [sys.executable, "-m", "splitfit", *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    run(*FIT, "--engine", "grpc", "--out", "model.json")
    predictions = np.array(run("predict", "model.json", "south.csv").split()[1:], float)
    np.testing.assert_allclose(predictions, DESIGN[25:] @ POOLED, atol=1e-3)


def test_rows_without_a_site_are_counted_and_told(splitfit):
    at = np.append(np.arange(38) % 3, [np.nan, np.nan])
    write("all.csv", "a,b,y,at", np.column_stack([X, Y, at]))
    result = splitfit(
        "fit", "all.csv", "--target", "y", "--site-column", "at", "--out", "model.json"
    )
    model = saved_model()
    assert list(model["coefficients"]) == ["a", "b"]
    assert model["fit"]["site_names"] == ["0", "1", "2"]
    assert (model["fit"]["rows"], model["fit"]["rows_left_out"]) == (38, 2)
    assert "2 rows with no value for --site-column" in result.err


def test_a_fit_that_stops_short_exits_3_and_is_still_saved(splitfit):
    result = splitfit(*FIT, "--rho", "1000", "--max-rounds", "5", "--out", "model.json")
    assert result.status == 3
    assert saved_model()["fit"]["status"] == "max_rounds"
    assert "warning: " in result.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.csv"], 'cannot read "absent.csv"'),
        (["./north.csv"], "given twice"),
        (["--l1", "-1"], "not negative"),
        (["--l1", "much"], "--l1"),
        (["--l3", "1"], "--l3"),
        (["--loss", "hubris"], 'no loss "hubris"'),
        (["--engine", "pigeon"], "--engine"),
        (["--features", "aa"], 'did you mean "a"'),
        (["--features", ""], "lists nothing"),
        (["--loss", "logistic"], "needs two"),
        (["--site-column", "y"], "cannot be the target"),
        (["--site-column", "bb"], 'for --site-column; did you mean "b"'),
        (["--out", "north.csv"], "one of the input files"),
        (["--out", "nowhere/model.json"], "folder does not exist"),
        (["--out", "."], "is a folder"),
    ],
)
def test_bad_input_gets_one_sentence_and_changes_no_file(splitfit, arguments, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = splitfit(*FIT, "--out", "model.json", *arguments)
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert cause in result.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_failed_write_keeps_the_old_model(splitfit, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    result = splitfit(*FIT, "--out", "model.json")
    assert result.status == 1
    assert "no space left" in result.err
    assert Path("model.json").read_text() == OLD_MODEL
    assert len(list(Path().iterdir())) == 3


def test_replacing_a_model_keeps_its_link_and_its_permissions(splitfit):
    Path("model.json").chmod(0o600)
    Path("latest.json").symlink_to("model.json")
    splitfit(*FIT, "--out", "latest.json")
    assert saved_model()["format"] == 1
    assert stat.S_IMODE(Path("model.json").stat().st_mode) == 0o600


def test_names_are_shown_as_text_and_may_hold_commas(splitfit):
    write("odd.csv", '"[bold]a, b[/]",\x1b[2Jc,y', np.column_stack([X, Y]))
    result = splitfit("fit", "odd.csv", "--target", "y", "--features", '"[bold]a, b[/]",\x1b[2Jc')
    assert float(shown(result.out, "[bold]a, b[/]")) == pytest.approx(POOLED[1], rel=1e-3)
    assert float(shown(result.out, r"\x1b[2Jc")) == pytest.approx(POOLED[2], rel=1e-3)
    assert "\x1b" not in result.out + result.err


def test_help_names_every_option_of_a_job_and_every_loss(splitfit):
    words = set(re.findall(r"[\w-]+", splitfit("fit", "--help").out))
    renamed = {"privacy": "epsilon", "groups": "group", "norm": "p", "limits": "lower"}
    fields = set(FitSpec.__struct_fields__) - {
        "penalize_diagonal",
        "max_iterations",
        "by",
        "scored",  # The model that `evaluate` is given.
        "installed",
        "decompose",
        "training",  # These are the flags of `train`.
    }
    flags = {"--" + renamed.get(name, name).replace("_", "-") for name in fields}
    assert {*flags, *LOSSES, *METRICS} <= words


def test_ctrl_c_gives_one_sentence_and_keeps_the_old_model():
    endless = ["--rho", "1e9", "--max-rounds", "1000000000", "--out", "model.json"]
    with subprocess.Popen(
        [sys.executable, "-m", "splitfit", *FIT, *endless],
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        assert "round" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 1
    assert rest.endswith("error: interrupted.\n")
    assert "Traceback" not in rest
    assert Path("model.json").read_text() == OLD_MODEL
