"""--where keeps the rows that R's subset() keeps, whatever the job."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm

import splitfit
from meters import fleet_of
from served import on_a_loop
from splitfit.inputs.language import parse_filter
from splitfit.inputs.options import spec_of
from splitfit_agent.files.reading import read_table
from splitfit_agent.tables.expressions import holds
from splitfit_core.errors import InputError
from study.harness import agents_on, assert_matches, cut, reference, table, write

R = reference("language")
OLDER = "age >= 50 and rx != 'Lev' and seen > 2000-06-30"
MODEL = {"loss": "logistic", "features": ["age", "rx", "nodes"]}


def patients():
    """As in references/language.R, and with each row's site and a patient of ten visits."""
    rows = table("colon")
    rows["seen"] = pd.Timestamp("2000-01-01") + pd.to_timedelta(rows["time"], "D")
    rows.loc[rows["differ"].isna(), "seen"] = pd.NaT
    rows.loc[rows["nodes"].isna(), "rx"] = None
    rows["unit"] = [site for site, part in cut(rows).items() for _ in part.index]
    rows["visit_of"] = [f"p{row // 5}" for row in rows.index]
    return rows


agents = agents_on(patients)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_filters_keep_the_rows_that_r_keeps(tmp_path, suffix):
    getattr(patients(), f"to_{suffix}")(file := tmp_path / f"rows.{suffix}", index=False)
    rows = read_table(file)

    def kept(text):
        numbers = np.flatnonzero(holds(parse_filter(text), rows)) + 1
        return f"{len(numbers)} {(numbers**2).sum()}"

    assert {text: kept(text) for text in R["filters"]} == R["filters"]


def test_a_filtered_fit_on_agents_is_rs_with_the_levels_that_are_left(agents):
    model = agents.fit("status", where=OLDER, **MODEL)
    assert_matches(model, R["older"])
    assert (model.fit.rows, model.fit.rows_left_out) == (R["older"]["rows"], 0)
    assert model.fit.rows_filtered_out == R["older"]["filtered_out"]
    assert model.fit.where == 'age >= 50 & rx != "Lev" & seen > as.Date("2000-06-30")'


def test_the_commands_show_and_save_the_filter(agents, command, tmp_path):
    def run(*arguments):
        ran = command(*arguments, "--where", OLDER, "--state", agents.state, "--out", "out.json")
        assert ran.status == 0, ran.err
        saved = json.loads((tmp_path / "out.json").read_text())
        assert saved["fit"]["rows"] == R["older"]["rows"]
        assert saved["fit"]["rows_filtered_out"] == R["older"]["filtered_out"]
        assert saved["fit"]["where"] in ran.out
        return saved

    run("fit", "--target", "time", "--features", "age")
    (tmp_path / "out.json").rename("model.json")
    assert run("evaluate", "model.json")["fit"]["site_names"] == ["a", "b", "c"]
    assert list(run("describe", "--features", "rx")["columns"][0]["levels"]) == ["Lev+5FU", "Obs"]
    inverse = run("covariance", "--features", "age,nodes,time", "--l1", "0")["precision"]
    assert inverse[0] == pytest.approx(R["precision"], rel=1e-5)


def test_an_agent_with_no_rows_left_sounds_like_one_with_too_few(agents):
    def refusal(where):
        with pytest.raises(InputError, match=r'site "c".*"min_rows".*--min-sites') as error:
            agents.fit("status", loss="logistic", features=["age"], where=where)
        return str(error.value)

    assert refusal("unit != 'c'") == refusal("unit != 'c' or visit_of == 'p180'")


@pytest.mark.parametrize("term", ["visit_of", "factor(visit_of)"])
def test_a_filter_cannot_make_ids_pass_for_levels(agents, term):
    few = [f"p{n}" for first in (0, 110, 170) for n in range(first, first + 8)]
    with pytest.warns(UserWarning, match="Withheld: .*visit_of"):
        model = agents.fit(formula=f"time ~ {term}", where=f"visit_of in {few}")
    assert not model.coefficients


def test_sites_here_with_no_rows_left_are_left_out_with_a_warning():
    rows = patients()
    options = {"loss": "logistic", "features": ["age"], "where": "unit != 'c'"}
    for sites, column in ((cut(rows), None), (rows, "unit")):
        with pytest.warns(UserWarning, match='Left out site "c", where no row meets'):
            model = splitfit.fit(sites, "status", site_column=column, **options)
        assert_matches(model, R["without_c"])
        assert model.fit.rows_filtered_out == (rows["unit"] == "c").sum()
    with pytest.raises(InputError, match="no row at any site meets --where"):
        splitfit.fit(cut(rows), "status", **options | {"where": "age > 200"})
    with pytest.raises(InputError, match='no column "agee" for --where; did you mean "age"'):
        splitfit.fit(cut(rows), "status", **options | {"where": "agee > 20"})


@pytest.mark.parametrize(
    "options",
    [
        {"method": "async", "l2": 0.1},
        pytest.param({"method": "dso", "l2": 0.1}, marks=pytest.mark.long),
        {"cv": 3, "steps": 3},
        {"missing": "mean"},
    ],
    ids=str,
)
def test_each_method_fits_as_on_files_cut_beforehand(options):
    sites = cut(patients()[["time", "age", "nodes", "sex"]])
    fitted = {"features": ["age", "nodes"], **options}
    found = splitfit.fit(sites, "time", where="sex == 'F'", **fitted)
    women = {site: rows[rows["sex"] == "F"] for site, rows in sites.items()}
    expected = splitfit.fit(women, "time", **fitted)
    assert found.fit.rows == expected.fit.rows
    assert found.coefficients == pytest.approx(expected.coefficients, rel=1e-9)


@pytest.mark.long
@on_a_loop
async def test_a_fleet_is_filtered_and_goes_on_without_a_device_that_has_no_rows_left(tmp_path):
    async with fleet_of(tmp_path, devices=7) as meters:
        pd.read_csv(meters.files[0]).assign(c=9.0).to_csv(meters.files[0], index=False)
        options = {"loss": "logistic", "fleet": "meters", "coverage": 1, "where": "c < 2.5"}
        job = (await meters.ask("submit", spec_of("ill", options))).id
        await meters.wake_until(job)
        model = await meters.ask("result", job)
    rows = pd.concat(map(pd.read_csv, meters.files[1:]))
    kept = rows[rows["c"] < 2.5]
    expected = sm.Logit(kept["ill"], sm.add_constant(kept[["a", "b", "c"]])).fit(disp=0).params
    assert [model.intercept, *model.coefficients.values()] == pytest.approx([*expected], abs=1e-4)
    assert model.fit.fleet.left_out == {"no usable rows": 1}
    assert model.fit.rows_filtered_out == len(rows) - len(kept) > 0


def test_a_filtered_model_predicts_any_row_without_the_filters_columns():
    model = splitfit.fit(cut(patients()), "time", features=["age"], where="sex == 'F'")
    expected = model.intercept + model.coefficients["age"] * 50
    assert model.predict({"age": [50]}) == pytest.approx([expected])


@pytest.mark.parametrize("sparse", [False, True])
def test_a_filter_cannot_read_a_column_that_the_policy_leaves_out(sparse):
    x, y = np.random.default_rng(0).normal(size=(2, 80, 2))
    site = (
        (scipy.sparse.csr_array(x), y[:, 0])
        if sparse
        else {"1": x[:, 0], "2": x[:, 1], "label": y[:, 0]}
    )
    policy = {"columns": ["1", "label"], "min_sites": 1, "allow_unmasked": True}
    with pytest.raises(InputError, match=r'rule "columns".*"2"'):
        splitfit.fit([site], features=["1"], where="`2` > 0", policy=policy)


def test_a_sparse_table_is_filtered_by_its_numbered_columns():
    draw = np.random.default_rng(0)
    x, y = draw.normal(size=(80, 3)) * (draw.random((80, 3)) < 0.6), draw.normal(size=80)
    model = splitfit.fit([(scipy.sparse.csr_array(x), y)], where="`2` >= 0", intercept=False)
    expected = np.linalg.lstsq(x[x[:, 1] >= 0], y[x[:, 1] >= 0])[0]
    assert list(model.coefficients.values()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore:The fit ran its fixed rounds")
def test_a_private_fit_is_filtered_and_no_cell_or_empty_site_makes_it_fail(tmp_path):
    x = np.tile(np.linspace(-1, 1, 100), 6)
    arm = np.repeat(["1", "2", "1", "2", "2", "?!"], 100)
    rows = pd.DataFrame({"x": x, "y": np.where(arm == "1", x, -x) / 2, "arm": arm})
    files = write({"a": rows[:200], "b": rows[200:400], "c": rows[400:]}, tmp_path).values()
    bounds = {"ranges": {"x": [-1, 1], "y": [-1, 1]}}
    model = splitfit.fit(list(files), "y", where="arm == 1", epsilon=50, bounds=bounds)
    assert model.coefficients["x"] == pytest.approx(0.5, abs=0.2)
    assert (model.fit.where, model.fit.rows_filtered_out) == ("arm == 1", None)
    assert model.fit.sites == 3
