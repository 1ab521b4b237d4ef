import csv
import io
import math
import subprocess
import sys
from pathlib import Path

import pytest

from splitfit_core.columns.coding import Coding, Feature
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import FitReport, ModelResult

WITHOUT_TORCH = [
    sys.executable,
    "-c",
    "import runpy, sys; sys.modules['torch'] = None; "
    "runpy.run_module('splitfit', run_name='__main__')",
]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(rows, loss="squared", positive=(), negative=()):
    """The model is 0.1 + 2x − (kind = b)."""
    report = FitReport(
        status="optimal",
        objective=1.0,
        gap=0.0,
        rounds=3,
        rows=9,
        sites=1,
        tol=1e-8,
        rows_left_out=0,
        site_names=("north",),
    )
    model = ModelResult(
        format=1,
        loss=loss,
        intercept=0.1,
        coefficients={"kind=b": -1.0, "x": 2.0},
        fit=report,
        options=FitSpec(target="y", loss=loss),
        coding=Coding((Feature("x"), Feature("kind", ("a", "b"))), positive, negative),
        history=(),
    )
    Path("model.json").write_bytes(model.to_bytes())
    Path("new.csv").write_text("kind,x\n" + rows)
    return "predict", "model.json", "new.csv"


def column(output, name):
    return [row[name] for row in csv.DictReader(io.StringIO(output))]


@pytest.mark.parametrize(
    ("loss", "mean"),
    [
        ("squared", float),
        ("poisson", math.exp),
        ("logistic", lambda e: 1 / (1 + math.exp(-e))),
        ("hinge", lambda e: float(e > 0)),
    ],
)
def test_the_prediction_is_the_mean_response_in_full(splitfit, loss, mean):
    result = splitfit(*save("a,1.2345678901234\nb,0\n", loss))
    found = [float(cell) for cell in column(result.out, "prediction")]
    assert found == pytest.approx([mean(2.5691357802468), mean(-0.9)], rel=1e-14)
    assert (result.status, result.err) == (0, "")


def test_every_input_row_has_an_output_row(splitfit):
    result = splitfit(*save("a,?\nb,1\nc,1\n,\n"))
    assert column(result.out, "prediction") == ["", "1.1", "", ""]
    assert "2 rows with a missing value" in result.err
    assert "1 row with a level that the fit did not see" in result.err


def test_a_file_with_no_rows_gives_only_the_header(splitfit):
    assert splitfit(*save("")).out == "prediction\n"


def test_the_class_is_named_only_where_each_side_is_one_class(splitfit):
    result = splitfit(*save("a,1\nb,0\nb,\n", "logistic", ("ill, badly",), ("well",)))
    assert column(result.out, "class") == ["ill, badly", "well", ""]
    assert splitfit(*save("a,1\n", "logistic", ("1", "2"), ("0",))).out.startswith("prediction\n")


@pytest.mark.parametrize(
    ("file", "contents", "cause"),
    [
        ("new.csv", "kind,xx\na,1\n", 'did you mean "xx"'),
        ("new.csv", "kind,x\na,lots\n", '("lots") in row 2'),
        ("model.json", "kind,x\n", "not a splitfit model"),
        ("model.json", '{"format": 99}', "upgrade splitfit"),
    ],
)
def test_bad_input_gets_one_sentence_and_no_output(splitfit, file, contents, cause):
    command = save("a,1\n")
    Path(file).write_text(contents)
    result = splitfit(*command)
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert cause in result.err
    assert file in result.err


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--help"], "predict"),
        (["--version"], "splitfit 0."),
        (["fit", "--help"], "--site-column"),
        (["predict", "model.json", "new.csv"], "prediction\n2.1\n"),
    ],
)
def test_help_and_predict_need_no_torch(arguments, expected):
    save("a,1\n")
    result = subprocess.run([*WITHOUT_TORCH, *arguments], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert expected in result.stdout


def test_a_closed_pipe_gives_no_traceback():
    command = [sys.executable, "-m", "splitfit", *save("a,1\n" * 100_000)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        (line,) = process.stderr.read().splitlines()
    assert process.returncode == 1
    assert b"closed" in line


def piped(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


@pytest.mark.parametrize(
    ("data", "arguments"),
    [
        (b"kind,x\nb,2\n", ["model.json", "-"]),
        ("kind;x\r\nb;2,0\r\n".encode("utf-16"), ["model.json"]),
        (b'{"x": 2, "kind": "b"}', ["."]),
    ],
)
def test_rows_come_from_standard_input_in_any_format(splitfit, monkeypatch, data, arguments):
    save("")
    piped(monkeypatch, data)
    result = splitfit("predict", *arguments)
    assert (result.status, result.out, result.err) == (0, "prediction\n3.1\n", "")


def test_an_empty_pipe_a_terminal_and_a_folder_with_no_model_are_named(splitfit, monkeypatch):
    piped(monkeypatch, b"")
    assert "has no model.json" in splitfit("predict", ".").err
    save("")
    result = splitfit("predict", "model.json")
    assert (result.status, "standard input" in result.err) == (2, True)
    monkeypatch.setattr(sys.stdin, "isatty", lambda: True)
    assert "give a FILE" in splitfit("predict", "model.json").err
