"""`describe --by` beside R, on real agents under the default policy."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import splitfit
from splitfit_core.errors import InputError
from study.harness import agents_on, cut, reference, table

colon = agents_on("colon")
EXPECTED = reference("tables")


def assert_matches(found, expected):
    assert list(found.columns) == list(expected)
    for name, column in found.columns.items():
        ours = {"overall": column.overall, **column.groups}
        for group, theirs in {
            "overall": expected[name]["overall"],
            **expected[name]["groups"],
        }.items():
            for key, value in theirs.items():
                if key != "quartiles":
                    assert getattr(ours[group], key) == pytest.approx(value, rel=1e-9), (name, key)
                elif not ours[group].levels:
                    assert ours[group].quartiles == pytest.approx(value, abs=column.step / 2)
                    assert column.step <= theirs["sd"] / 5


def test_a_table_one_is_rs(colon):
    summary = splitfit.describe(colon.connection, by="rx", features=list(EXPECTED["colon"]))
    assert_matches(summary.by_group, EXPECTED["colon"])
    assert summary.by_group.groups == table("colon")["rx"].value_counts().to_dict()
    assert summary.fit.rounds <= 15
    assert summary.by_group.columns["obstruct"].groups["Obs"].levels == {"0": 252, "1": 63}
    plain = splitfit.describe(colon.connection, features=[*EXPECTED["colon"], "rx"])
    assert (plain.columns, plain.by_group) == (summary.columns, None)


def test_the_command_filters_shows_saves_and_exports(colon, command, tmp_path):
    out, export = tmp_path / "table.json", tmp_path / "table.csv"
    options = "--by", "status", "--features", "rx,age,nodes", "--where", "age >= 50"
    done = command("describe", *options, "--state", colon.state, "--out", out, "--csv", export)
    assert done.status == 0, done.err
    here = splitfit.describe(
        cut(table("colon")), by="status", features=["rx", "age", "nodes"], where="age >= 50"
    )
    assert_matches(here.by_group, EXPECTED["older"])
    here.save(tmp_path / "here.json")
    saved = json.loads(out.read_text())
    assert saved["by_group"] == json.loads((tmp_path / "here.json").read_text())["by_group"]
    assert saved["fit"]["rows_filtered_out"] == (table("colon")["age"] < 50).sum()
    assert done.out == f"{here}\n"
    with Path(export).open() as file:
        heading, *rows = csv.reader(file)
    assert heading == here.table().columns
    assert heading == ["column", "statistic", "status=0", "status=1", "overall", "step"]
    age = EXPECTED["older"]["age"]["overall"]
    lines = {(row[0], row[1]): row[4:] for row in rows}
    assert lines["age", "mean (SD)"] == [f"{age['mean']:.2f} ({age['sd']:.2f})", ""]
    quartiles = "{1} [{0}, {2}]".format(*age["quartiles"])
    assert lines["age", "median [Q1, Q3]"] == [quartiles, "0.1"]


@pytest.mark.parametrize("seed", range(6))
def test_quartiles_are_numpys_to_half_a_step_whatever_the_shape(seed):
    random = np.random.default_rng(seed)
    rows = int(random.integers(8, 300))
    columns = {
        "skewed": random.lognormal(0, 3, rows),
        "outlier": np.append(1e6, random.normal(5, 1, rows - 1)),
        "far": 1.7e9 + random.normal(0, 100, rows),
        "tiny": random.normal(0, 1e-9, rows),
        "mostly_zero": random.poisson(30, rows) * (random.random(rows) < 0.1) * 10.0,
        "two_clumps": random.choice([-1000, 1000], rows) + random.random(rows),
        "constant": np.full(rows, 2.5),
        "gappy": np.where(np.arange(rows) % 3, random.normal(size=rows), np.nan),
    }
    frame = pd.DataFrame({"group": random.integers(0, 3, rows), **columns})
    found = splitfit.describe([frame[::2], frame[1::2]], by="group").by_group
    for name, column in found.columns.items():
        for group, cell in {**column.groups, None: column.overall}.items():
            values = frame.loc[
                (frame["group"].astype(str) == group) | (group is None), name
            ].dropna()
            if len(values) > 1 and not cell.levels:
                exact = values.quantile([0.25, 0.5, 0.75]).tolist()
                assert cell.quartiles == pytest.approx(exact, abs=0.501 * column.step, rel=1e-15)
                assert cell.sd == pytest.approx(values.std(), rel=1e-7, abs=0)
    assert found.columns["outlier"].step <= 1


def test_rows_with_no_group_are_one_of_their_own():
    frame = pd.DataFrame({"arm": ["a", "a", None, "b", "b"], "x": [1, 2, 4, None, None]})
    summary = splitfit.describe([frame], by="arm")
    assert summary.by_group.groups == {"a": 2, "b": 2, "(missing)": 1}
    cells = summary.by_group.columns["x"].groups.values()
    assert [(each.missing, each.mean) for each in cells] == [(0, 1.5), (2, None), (0, 4)]
    assert splitfit.describe([frame[["arm"]]], by="arm").table().height == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"by": "arms"}, '"arms"'),
        ({"by": "rx", "drop": ["rx"]}, "both in --by and in --drop"),
        ({"by": "time"}, "at most 100"),
        ({"by": "rx", "site_column": "rx"}, "site column"),
    ],
)
def test_a_column_that_makes_no_groups_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        splitfit.describe([table("colon")], **options)


@pytest.mark.long
def test_a_covariance_from_python_is_the_inverse_of_the_pooled_rows(colon):
    names, rows = ["age", "nodes", "time"], table("colon").query("sex == 'F'")
    found = splitfit.covariance(colon.connection, 0, features=names, where="sex == 'F'")
    assert found.precision == pytest.approx(np.linalg.inv(rows[names].dropna().corr()), abs=1e-6)
    assert found.table()["partial_correlation"].to_list() == [
        e.partial_correlation for e in found.edges
    ]
    assert "partial correlation" in repr(found)
    with pytest.raises(TypeError, match='try "engine"'):
        splitfit.covariance([rows], 0.1, enigne="grpc")
