"""No filter, alone or beside an earlier job, leaves a sum that is one person's."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

import splitfit
from payroll import OLDEST, SECRET, Sites, payroll, pooled, shows_the_secret
from splitfit.cli.commands.audit import audit
from splitfit_agent.files.reading import read_table
from splitfit_agent.guards.sketches import header_of, row_hashes, rows_apart, sketch
from splitfit_agent.policy import DEFAULT, ONE_OWNER
from splitfit_agent.storage import row_memory
from splitfit_agent.storage.row_memory import RowMemory, RowSet, UsedRows
from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_agent.tables.table import Table
from splitfit_coordinator.fit import Fit
from splitfit_core.arrays import from_bytes, to_bytes
from splitfit_core.errors import InputError, SplitfitError
from state_samples import FOLDER, file_of
from study.harness import on_agents

AGE = {"target": "salary", "features": ["age"]}
REMOVES, REPEATS = "removes under 3 rows", "differ by under 3 from those of an earlier job"


@pytest.fixture
def sites(tmp_path):
    with closing(Sites(payroll(), tmp_path)) as made:
        yield made


@pytest.mark.long
def test_real_agents_refuse_a_filter_and_after_a_restart_a_pair(tmp_path, opened, capsys):
    with on_agents(payroll(), tmp_path) as agents:
        with pytest.raises(InputError, match=f'"min_level_rows".*{REMOVES}'):
            agents.fit(**AGE, where="age < 97")
        assert [step for step, _ in opened] == ["row_sets"]
        with pytest.raises(InputError, match='"min_rows"'):
            agents.fit(**AGE, where="age > 96")
        agents.fit(**AGE, where="age >= 40")
    with on_agents(payroll(), tmp_path) as agents:
        opened.clear()
        with pytest.raises(InputError, match=f'"min_level_rows".*{REPEATS}'):
            agents.fit(**AGE, where="age >= 40 and sex != '\x1b[2J\n' and age < 97")
        assert {step for step, _ in opened} == {"row_sets"}
        assert not shows_the_secret(opened)
        agents.fit(formula="salary ~ log(age) * sex", where="age >= 40")
        assert agents.fit(**AGE).fit.rounds == Sites(payroll()).run(**AGE).fit.rounds

    audit(tmp_path / "a", as_json=True)
    entries = capsys.readouterr().out.splitlines()
    options = [each["options"] for each in map(json.loads, entries) if "options" in each]
    assert [each.get("where") for each in options[:3]] == ["age < 97", "age > 96", "age >= 40"]
    assert options[4]["formula"] == "salary ~ log(age) * sex"
    audit(tmp_path / "a")
    printed = capsys.readouterr().out
    assert "age < 97" in printed
    assert "\x1b" not in printed
    assert len(printed.splitlines()) == len(entries)


def test_real_agents_hold_the_scores_of_a_model_to_the_same_limits(tmp_path):
    model, peaked = (
        splitfit.fit(payroll(), formula=f"salary ~ {term}") for term in ("age", "exp(age - 97)")
    )
    with on_agents(payroll(), tmp_path) as agents:
        splitfit.evaluate(model, agents.connection, where="age >= 40")
        for where, words in (("age < 97", REMOVES), ("age >= 40 and age < 97", REPEATS)):
            with pytest.raises(InputError, match=words):
                splitfit.evaluate(model, agents.connection, where=where)
        with pytest.raises(InputError, match="leverage"):
            splitfit.evaluate(peaked, agents.connection)


def test_a_stored_memory_still_knows_the_rows_of_its_file(tmp_path):
    shutil.unpack_archive(FOLDER / "3.zip", tmp_path)
    table = read_table(file_of(tmp_path, "north"))
    with closing(RowMemory(tmp_path / "north")) as memory:
        sets = [(each.header, each.sets[""].rows) for each in memory.but("")]
    assert any(rows_apart(rows, sketch(row_hashes(table, header))) == 0 for header, rows in sets)


def test_with_no_limit_the_same_pair_gives_the_salary():
    sites = Sites(payroll(), policy=ONE_OWNER)
    totals = []
    for where in ("age >= 40", "age >= 40 and age < 97"):
        model = sites.run(formula="salary ~ 1", where=where)
        totals.append(model.intercept * model.fit.rows)
    assert totals[0] - totals[1] == pytest.approx(SECRET)


@pytest.mark.parametrize(
    "options",
    [
        AGE | {"where": "id != 0 and id != 150"},
        # The others that it removes lack chol, and would not be used anyway.
        {"target": "salary", "features": ["chol"], "where": "age < 97 and not is.na(chol)"},
        {"formula": "salary ~ cut(age, c(0, 40, 96))"},
        {"formula": "salary ~ age + I(chol > 200 | id != 5)"},
        {"formula": "salary ~ age + chol - chol", "where": "id != 5"},
        AGE | {"features": ["chol"], "missing": "mean", "where": "id != 5"},
        {"target": "", "method": "describe", "where": "age < 97"},
        {"target": "", "method": "describe", "where": "age < 97 and not is.na(chol)"},
        {"target": "", "method": "covariance", "features": ["age", "salary"], "where": "age < 97"},
    ],
    ids=str,
)
def test_a_filter_in_any_guise_may_not_remove_one_or_two_rows(sites, opened, options):
    with pytest.raises(InputError, match=REMOVES):
        sites.run(**options)
    assert [step for step, _ in opened] == ["row_sets"]


def test_a_filter_may_not_keep_two_rows_where_a_site_may_have_one():
    sites = Sites({name: payroll()[name] for name in "ab"}, policy=replace(DEFAULT, min_rows=1))
    with pytest.raises(InputError, match="keeps under 3 rows"):
        sites.run(**AGE, where="id == 0 or id == 150")


OLDEST_SEX = repr(pooled().sex[OLDEST])
SUMMARY = {"target": "", "method": "describe", "features": ["salary", "chol", "sex"]}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (AGE | {"where": "id >= 8"}, AGE | {"where": "id >= 8 and id != 150 and id != 200"}),
        # As many rows, and one in the place of another.
        (AGE | {"where": "id > 8"}, AGE | {"where": "id > 7 and id != 9"}),
        # Everyone, less both, is one person.
        (AGE | {"where": "salary > 50000.5"}, AGE | {"where": "salary < 50000.5"}),
        (AGE | {"where": "age > 40"}, {"formula": "salary ~ cut(age, c(40, 50, 96))"}),
        ({"formula": "salary ~ chol"}, AGE | {"where": "not is.na(chol) and age < 97"}),
        (SUMMARY | {"where": "age > 40"}, AGE | {"where": "age > 40 and age < 97"}),
        (SUMMARY | {"by": "sex"}, AGE | {"where": "id != 17 and sex == " + OLDEST_SEX}),
        (AGE | {"where": "id != 17 and sex == " + OLDEST_SEX}, SUMMARY | {"by": "sex"}),
        # Far apart as wholes, and one row apart among those that have chol.
        (
            SUMMARY | {"where": "age > 40"},
            SUMMARY | {"where": "age > 40 and age < 97 and not is.na(chol)"},
        ),
    ],
    ids=str,
)
def test_a_job_may_not_come_within_two_rows_of_an_earlier_one(sites, opened, first, second):
    sites.run(**first)
    opened.clear()
    with pytest.raises(InputError, match=REPEATS):
        sites.run(**second)
    assert {step for step, _ in opened} == {"row_sets"}
    sites.run(**first)


@pytest.mark.long
def test_an_ordinary_study_passes_though_the_small_site_loses_one_row(sites):
    assert [(each.age < 18).sum() for each in payroll().values()] == [8, 5, 1]
    for where in (None, "age >= 18", "age >= 18", "age < 200", "id %% 2 == 0", "id %% 2 == 1"):
        sites.run(**SUMMARY, where=where, by="sex")
        sites.run(**AGE, where=where)
        sites.run(formula="salary ~ log(age) + chol", where=where)
    for age in range(20, 40, 5):
        sites.run(**AGE, where=f"age >= {age}")


def test_a_job_that_filters_nothing_is_never_refused(sites):
    sites.run(**AGE, where="not is.na(chol) and age < 97")
    for options in ({}, {"where": "age > 0"}):
        sites.run("salary", features=["chol"], **options)


def test_a_refused_job_is_not_held_against_the_next(sites):
    with pytest.raises(InputError, match=REMOVES):
        sites.run(**AGE, where="id != 0 and id != 1")
    sites.run(**AGE, where="id > 2")


@pytest.mark.parametrize("filters", [(None, "age >= 18"), ("age >= 18", None)])
def test_with_site_effects_a_pair_is_judged_on_each_sites_own_rows(sites, filters):
    first, second = filters
    sites.run(**AGE, where=second)
    sites.run(**AGE, where=first, site_effects=True)
    sites.run("salary", features=["chol"], where=first, site_effects=True)
    with pytest.raises(InputError, match=f'site "c".*{REPEATS}'):
        sites.run(**AGE, where=second, site_effects=True)


def test_of_two_jobs_that_are_counted_together_only_one_goes_on(sites):
    def overtake(fit, job):
        if fit.queries[fit.round].step == "cells":
            sites.run(**AGE, where="age >= 40")

    with pytest.raises(InputError, match=REPEATS):
        sites.run(**AGE, where="age >= 40 and age < 97", between=overtake)


def test_the_checks_go_on_from_a_checkpoint_and_from_empty_caches(sites, opened):
    def restart(fit, job):
        stored = from_bytes(to_bytes(fit), Fit)
        fit.guards, fit.held_up, fit.queries = stored.guards, stored.held_up, stored.queries
        for site in sites.sites:
            site.forget(job)

    sites.run(**AGE)
    job = {"formula": "salary ~ age + I(id < 50 | id == 200)", "where": "age >= 18"}
    expected = sites.run(**job).coefficients
    opened.clear()
    assert sites.run(**job, between=restart).coefficients == expected
    steps = [step for step, _ in opened]
    assert (steps.count("row_sets"), steps.count("leverage+moments")) == (2, 2)


def test_a_strict_site_goes_by_its_own_rows(tmp_path):
    sites = Sites(payroll(), policy=replace(DEFAULT, allow_locally_rare=False))
    with pytest.raises(InputError, match=f'"allow_locally_rare".*{REMOVES}'):
        sites.run(**AGE, where="age >= 18")


@pytest.mark.parametrize("where", ["age < 97", "age >= 40 and age < 97"])
def test_a_site_needs_the_verdict_and_does_not_assume_it(sites, monkeypatch, where):
    sites.run(**AGE, where="age >= 40")
    monkeypatch.setattr("splitfit_coordinator.fit.Guards.of", lambda *_: None)
    with pytest.raises(InputError, match=f'site "a".*({REMOVES}|{REPEATS})'):
        sites.run(**AGE, where=where)


def test_rows_are_known_again_in_a_file_that_has_changed(tmp_path):
    rows = payroll()
    with closing(Sites(rows, tmp_path)) as sites:
        sites.run(**AGE, where="age >= 40")
    newcomers = rows["b"][:20].assign(id=lambda new: new.id + 1000)
    grown = pd.concat([rows["a"], newcomers]).sample(frac=1, random_state=0)
    rows["a"] = grown.assign(note="new")[["note", *reversed(rows["a"].columns)]]
    with closing(Sites(rows, tmp_path)) as sites:
        with pytest.raises(InputError, match=REPEATS):
            sites.run(**AGE, where=f"age >= 40 and id < 1000 and id != {OLDEST}")
        sites.run(**AGE, where="age >= 40")


def test_a_sketch_never_overstates_a_difference_and_never_misses_one():
    random = np.random.default_rng(0)
    cells = {"x": random.normal(size=2000), "g": random.choice(["u", "v", "7"], 2000)}
    table = Table.from_columns(cells)
    hashes = row_hashes(table, header_of(table))
    exact = []
    for apart in random.integers(0, 7, 500):
        one = random.random(2000) < 0.5
        other = one.copy()
        other[random.choice(2000, apart, replace=False)] ^= True
        found = rows_apart(sketch(hashes[one]), sketch(hashes[other]))
        assert min(apart, 1) <= found <= apart
        exact.append(found == apart)
    assert np.mean(exact) > 0.98


def test_a_rows_hash_outlasts_releases_and_its_column_turning_into_text():
    numbers = Table.from_columns({"x": [1.5, None, -0.0], "g": ["u", "v", None]})
    text = Table.from_columns({"G": ["u", "v", None, "a"], "x": ["1.50", None, "0", "<5"]})
    hashes = row_hashes(numbers, ("g", "x")).tolist()
    assert hashes == row_hashes(text, ("g", "x")).tolist()[:3]
    assert hashes[:2] == [14901875621041113879, 2151189990162854590]


def test_the_rows_of_a_sparse_file_are_told_apart():
    x = np.array([[1.0, 0], [0, 1], [0, 0], [1, 0]])
    table = SparseTable.from_sparse(x, np.zeros(4))
    first, second, third, fourth = row_hashes(table, header_of(table))
    assert first == fourth
    assert len({first, second, third}) == 3


def test_the_memory_is_bounded_and_plain_jobs_push_out_no_filter(tmp_path, monkeypatch):
    monkeypatch.setattr(row_memory, "MOST_JOBS", 4)
    monkeypatch.setattr(row_memory, "MOST_BYTES", 20_000)

    def add(job, sets=1, selects=False):
        rows = dict.fromkeys(map(str, range(sets)), RowSet(sketch(np.zeros(0, np.uint64))))
        memory.add(UsedRows(job, (), (), False, "", rows), selects=selects)

    with closing(RowMemory(tmp_path)) as memory:
        add("filter", selects=True)
        for job in "123456":
            add(job)
        assert [each.job for each in memory.but("")] == ["filter", *"3456"]
        add("large", sets=8)
        assert [each.job for each in memory.but("")] == ["filter", "6", "large"]
    with closing(sqlite3.connect(tmp_path / row_memory.FILE)) as connection:
        connection.execute("PRAGMA user_version = 2")
    with pytest.raises(SplitfitError, match="upgrade splitfit"):
        RowMemory(tmp_path)


@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("allow_filters", AGE | {"where": "age > 40"}),
        ("allow_filters", SUMMARY | {"by": "sex"}),
        ("allow_formulas", {"formula": "salary ~ age"}),
        ("allow_site_effects", AGE | {"site_effects": True}),
    ],
)
def test_a_key_forbids_its_option_and_no_other_job(key, options):
    sites = Sites(payroll(), policy=replace(DEFAULT, **{key: False}))
    with pytest.raises(InputError, match=f'"{key}"'):
        sites.run(**options)
    sites.run(**AGE)


def test_a_filter_may_not_read_a_column_that_the_policy_hides():
    sites = Sites(payroll(), policy=replace(DEFAULT, columns=frozenset({"salary", "age"})))
    with pytest.raises(InputError, match=r'"columns".*"id"'):
        sites.run(**AGE, where="id > 20")
