"""Stata, SPSS and SAS files."""

import datetime
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import splitfit
from splitfit_agent.files.formats import labelled
from splitfit_agent.files.formats.labelled.reader import contents_of
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.reading import read_table
from splitfit_core.errors import InputError

_draw = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "y": _draw.normal(size=60).round(3),
        "age": np.where(np.arange(60) % 13, _draw.integers(20, 80, 60), np.nan),
        "smokes": pd.Categorical(_draw.choice(["never", "former", "régulier"], 60)),
        "town": _draw.choice(["Köln", "Café"], 60),
    }
)
CODED = ROWS.assign(smokes=ROWS.smokes.cat.codes + 1.0)
LABELS = {"smokes": dict(enumerate(ROWS.smokes.cat.categories, 1))}

WRITERS = {
    "stata 10": lambda path: ROWS.to_stata(path, write_index=False, version=114),
    "stata 13": lambda path: ROWS.to_stata(path, write_index=False, version=117),
    "stata 14": lambda path: ROWS.to_stata(path, write_index=False, version=118),
    "sav": lambda path: pyreadstat.write_sav(CODED, path, variable_value_labels=LABELS),
    "sav by row": lambda path: pyreadstat.write_sav(
        CODED, path, variable_value_labels=LABELS, row_compress=True
    ),
    "zsav": lambda path: pyreadstat.write_sav(
        CODED, path, variable_value_labels=LABELS, compress=True
    ),
    "xport 5": lambda path: pyreadstat.write_xport(
        ROWS.astype({"smokes": str}), path, file_format_version=5
    ),
    "xport 8": lambda path: pyreadstat.write_xport(ROWS.astype({"smokes": str}), path),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "site"


@pytest.fixture
def here(monkeypatch):
    """Saves starting a process for each reading."""

    def read(data, options):
        package = labelled._PACKAGES[kind := labelled.kind_of(data)]
        return package, contents_of(data, kind, package, options.encoding or "")

    monkeypatch.setattr(labelled, "_read", read)


def cells(table, name):
    return table.column(name).cells.to_list()


@pytest.mark.parametrize("writer", WRITERS)
def test_a_file_has_the_cells_of_its_csv(here, path, tmp_path, writer):
    WRITERS[writer](path)
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    table, expected = read_table(path), read_table(tmp_path / "rows.csv")
    private = table.reread(list(ROWS), True)
    for name in ROWS:
        assert cells(table, name) == cells(private, name) == cells(expected, name)


@pytest.mark.long
def test_agents_fit_and_a_model_predicts_as_on_csv(tmp_path):
    paths = [tmp_path / name for name in ("stata 10", "zsav", "xport 8")]
    for each in paths:
        WRITERS[each.name](each)
    pd.concat([ROWS] * 3).to_csv(tmp_path / "all.csv", index=False)
    model = splitfit.fit(paths, target="y", engine="grpc")
    pooled = splitfit.fit([tmp_path / "all.csv"], target="y")
    expected = pooled.predict(tmp_path / "all.csv")[: len(ROWS)]
    np.testing.assert_allclose(model.predict(paths[1]), expected, atol=1e-5)


@pytest.mark.parametrize("writer", WRITERS)
def test_no_cut_gives_some_of_the_rows(path, writer):
    WRITERS[writer](path)
    data = path.read_bytes()
    kind = labelled.kind_of(data)
    whole = contents_of(data, kind, "such", "")
    for size in [*range(100, len(data), 97), *range(len(data) - 40, len(data), 3)]:
        try:
            found = contents_of(data[:size], kind, "such", "")
        except InputError:
            continue
        assert found == whole, size


def test_a_transport_file_cut_at_the_end_of_a_record_is_refused(path):
    pyreadstat.write_xport(ROWS[["y", "age"]].assign(z=1.5), path)
    with pytest.raises(InputError, match="cut short"):
        contents_of(path.read_bytes()[:-80], "xport", "SAS", "")


def test_a_refusal_or_a_crash_of_the_reader_is_an_error(path, monkeypatch):
    WRITERS["stata 14"](path)
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(InputError, match="its Stata data is damaged or cut short"):
        read_table(path)
    run, crash = subprocess.run, [sys.executable, "-c", "import os; os.kill(os.getpid(), 9)"]
    monkeypatch.setattr(subprocess, "run", lambda _, **options: run(crash, **options))
    with pytest.raises(InputError, match="reader of Stata files failed on it"):
        read_table(path)


def test_a_count_of_rows_beyond_the_limits_is_refused(path):
    WRITERS["sav"](path)
    data = path.read_bytes()
    with pytest.raises(InputError, match="cells for each of its bytes"):
        contents_of(data[:80] + (2**24).to_bytes(4, "little") + data[84:], "sav", "SPSS", "")


def test_declared_missing_values_are_missing(here, path):
    pyreadstat.write_sav(
        pd.DataFrame(
            {"age": [30, 97, 99, -1], "ill": [1, 2, 9, 1], "ward": list("abxa"), "y": 1.5}
        ),
        path,
        missing_ranges={"age": [{"lo": 97, "hi": 99}, -1], "ill": [9], "ward": ["x"]},
        variable_value_labels={"age": {99: "refused"}, "ill": {1: "yes", 2: "no", 9: "unknown"}},
    )
    table = read_table(path)
    for each in (table, table.reread(["age", "ill", "ward"], True)):
        assert cells(each, "age") == [30, None, None, None]
        assert cells(each, "ill") == ["yes", "no", None, "yes"]
        assert cells(each, "ward") == ["a", "b", None, "a"]
    assert not table.notes
    pyreadstat.write_dta(
        pd.DataFrame({"age": [30.0, "a", "z"]}),
        path,
        missing_user_values={"age": ["a", "z"]},
        variable_value_labels={"age": {"a": "refused"}},
    )
    assert cells(read_table(path), "age") == [30, None, None]


def test_partly_labelled_numbers_stay_numbers_with_a_warning(here, path):
    rows = pd.DataFrame({"age": [30, 99, 41], "pain": [0, 4, 10], "job": [1, 2, 3]})
    labels = {
        "age": {99: "Refused"},
        "pain": {0: "none", 10: "worst"},
        "job": {1: "other", 2: "nurse", 3: "other"},
    }
    rows.to_stata(path, write_index=False, value_labels=labels)
    table = read_table(path)
    assert (cells(table, "age"), cells(table, "pain")) == ([30, 99, 41], [0, 4, 10])
    assert cells(table, "job") == ["other (1)", "nurse", "other (3)"]
    assert '"age" has 99 "Refused"' in table.notes[0]
    assert read_table(path, ReadOptions(last_rows=2)).notes == table.notes
    assert cells(read_table(path, ReadOptions(na=("refused",))), "age") == [30, None, 41]
    with pytest.raises(InputError, match='codes of "pain" have gaps'):
        table.reread(["pain"], True)


def test_in_a_private_job_one_row_does_not_change_how_another_is_read(here, path):
    for codes, expected in (([1, 2], ["yes", "no"]), ([1, 2, 7], ["yes", "no", "7"])):
        labels = {"ill": {1: "yes", 2: "no"}}
        pd.DataFrame({"ill": codes}).to_stata(path, write_index=False, value_labels=labels)
        assert cells(read_table(path).reread(["ill"], True), "ill") == expected


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_dates_are_spelled_as_in_csv(here, path, kind):
    days = [datetime.date(1959, 12, 31), datetime.date(2024, 2, 29)]
    moments = [datetime.datetime(2024, 2, 29, 23, 59, 58), None]
    getattr(pyreadstat, f"write_{kind}")(pd.DataFrame({"day": days, "at": moments}), path)
    table = read_table(path)
    assert cells(table, "day") == ["1959-12-31", "2024-02-29"]
    assert cells(table, "at") == ["2024-02-29 23:59:58", None]


def test_a_float_of_stata_is_the_number_that_was_typed(here, path):
    pd.DataFrame({"x": np.float32([0.1, 123456792])}).to_stata(path, write_index=False)
    assert cells(read_table(path), "x") == [0.1, 123456792]


def test_an_old_file_takes_the_stated_encoding(here, path):
    file = io.BytesIO()
    pd.DataFrame({"town": ["XXXX", "Bern"]}).to_stata(file, write_index=False)
    path.write_bytes(file.getvalue().replace(b"XXXX", "Łódź".encode("cp1250")))
    assert cells(read_table(path, ReadOptions(encoding="cp1250")), "town") == ["Łódź", "Bern"]


def test_it_says_what_to_install(path, monkeypatch):
    WRITERS["sav"](path)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"reading SPSS needs .*`pip install pyreadstat`"):
        read_table(path)
