"""What a formula's cells and a spline's grid may show, under the default policy."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

import splitfit
from splitfit.engines.inprocess import run_on
from splitfit.inputs.data import table_of
from splitfit.inputs.options import spec_of
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.setup.bases import counts_on
from splitfit_agent.site import Site
from splitfit_core.columns.terms import Crossing
from splitfit_core.errors import SplitfitError
from study.harness import cut

ROWS = 300
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def staff(together=2):
    """Only the first few rows are both senior and on nights. Either alone is common."""
    random, row = np.random.default_rng(0), np.arange(ROWS)
    senior, nights = (row % 3 == 0) | (row < together), (row % 3 == 1) | (row < together)
    return pd.DataFrame(
        {
            "pay": random.normal(50, 9, ROWS),
            "age": np.append([97, 96], random.integers(20, 66, ROWS - 2)),
            "grade": np.where(senior, "senior", "junior"),
            "shift": np.where(nights, "night", "day"),
            "senior": 1 * senior,
            "days": 1 * ~nights,
            "coded": 1 + senior,
            "bonus": senior * random.uniform(1, 9, ROWS),
            "patient": row % 30,
        }
    )


def fit(formula, rows=None, policy=()):
    return splitfit.fit(
        cut(staff() if rows is None else rows), formula=formula, policy=dict(policy)
    )


CROSSED = ["grade * shift", "senior * shift", "senior * days", "coded * days", "bonus * shift"]


@pytest.mark.parametrize("policy", [{}, {"allow_locally_rare": False}], ids=["pooled", "own"])
@pytest.mark.parametrize(
    "terms", [*CROSSED, "I(age > 90)", "cut(age, c(0, 40, 90, 99))", "I(pay * (age > 90))"]
)
def test_a_term_that_sets_two_rows_apart_is_refused(terms, policy):
    """Each of the two has a leverage of about a half."""
    with pytest.raises(SplitfitError, match="sets under 3 rows apart"):
        fit(f"pay ~ {terms}", policy=policy)


@pytest.mark.parametrize("terms", CROSSED)
def test_the_same_terms_pass_with_more_rows(terms):
    assert fit(f"pay ~ {terms}", staff(together=9)).fit.status == "optimal"


def test_an_interval_that_is_rare_at_each_site_but_not_in_the_pool_is_kept():
    rows = staff()
    rows.loc[[200, 201, 290], "age"] = 95
    model = fit("pay ~ I(age > 90)", rows)
    means = rows.groupby(rows.age > 90).pay.mean()
    assert model.coefficients == pytest.approx({"I(age > 90)=TRUE": means[True] - means[False]})


def test_a_rare_plain_column_is_withheld_as_without_a_formula():
    rows = staff(9).assign(flag=1 * (np.arange(ROWS) == 5))
    model = fit("pay ~ flag + grade * shift", rows)
    assert model.coefficients == pytest.approx(fit("pay ~ grade * shift", rows).coefficients)
    assert any('"flag"' in warning for warning in model.fit.warnings)
    assert np.isfinite(model.predict(rows.drop(columns="flag"))).all()


def test_factor_names_no_id():
    assert list(fit("pay ~ factor(patient) + senior").coefficients) == ["senior"]
    with pytest.raises(SplitfitError, match="like IDs"):
        fit("pay ~ factor(patient + 0)")


def test_a_formula_reads_only_the_columns_that_a_policy_lists():
    policy = {"columns": ["pay", "bonus"]}
    assert list(fit("log(pay) ~ . + sqrt(bonus)", policy=policy).coefficients) == [
        "bonus",
        "sqrt(bonus)",
    ]
    with pytest.raises(SplitfitError, match='"columns"'):
        fit("pay ~ log(age)", policy=policy)


def test_a_site_refuses_terms_that_the_formula_lacks():
    class Asked(Site):
        def answer(self, request, record):
            coding = replace(request.query.coding, crossings=(Crossing(("age", "bonus")),))
            query = replace(request.query, coding=coding)
            return super().answer(replace(request, query=query), record)

    site = Asked("a", table_of(staff(), ReadOptions()), "cpu")
    with pytest.raises(SplitfitError, match="not those of the job's formula"):
        run_on(spec_of(None, {"formula": "pay ~ age + bonus"}), [site], lambda _: None)


@pytest.mark.parametrize("seed", range(20))
def test_no_cell_of_a_grid_holds_one_or_two_rows(seed):
    random = np.random.default_rng(seed)
    x, grid = random.standard_cauchy(random.integers(3, 200)), np.linspace(-20, 20, 400)
    counts = counts_on(grid, x, 3)
    assert counts.sum() == len(x)
    assert counts[counts > 0].min() >= 3
    assert np.abs(counts.cumsum()[:-1] - (x[:, None] <= grid).sum(axis=0)).max() < 5


SHAPES = {
    "normal": lambda random: random.normal(0, 1e-4, 3000),
    "times": lambda random: 1.7e9 + random.uniform(0, 1e5, 3000),
    "skewed": lambda random: random.lognormal(10, 1.7, 3000),
    "zeros": lambda random: random.gamma(2, 3, 3000) * (random.random(3000) < 0.5),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_knots_divide_the_rows_and_are_nobodys_value(shape, tmp_path):
    random = np.random.default_rng(1)
    x = SHAPES[shape](random)
    rows = pd.DataFrame({"x": x, "y": random.normal(size=len(x))})
    splitfit.fit(cut(rows), formula="y ~ ns(x, df = 4)").save(tmp_path / "model.json")
    [feature] = json.loads((tmp_path / "model.json").read_text())["coding"]["features"]
    knots, (low, high) = feature["basis"]["knots"], feature["basis"]["boundary"]
    assert not np.isin([low, *knots, high], x[x != 0]).any()
    assert (x > high).sum() >= 3
    assert (x <= low).sum() >= 3
    pieces = np.bincount(np.searchsorted(knots, x[x != 0])) / np.count_nonzero(x)
    assert pieces == pytest.approx([0.25] * 4, abs=0.12)


@pytest.mark.long
def test_a_model_with_bases_predicts_without_scipy_or_torch(tmp_path):
    staff().to_csv(tmp_path / "staff.csv", index=False)
    script = """if True:
        import sys
        sys.modules.update(scipy=None, torch=None, lark=None)
        from splitfit.cli import main
        sys.exit(main(["predict", "model.json", "staff.csv"]))
    """
    model = splitfit.fit(staff(), formula="pay ~ ns(age, df = 3) + poly(bonus, 2):shift")
    model.save(tmp_path / "model.json")
    ran = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stderr
    assert list(map(float, ran.stdout.split()[1:])) == pytest.approx(
        model.predict(staff()).tolist()
    )
