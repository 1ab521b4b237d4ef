"""No formula makes a sum one person's, not even a sum that its own check needs."""

from contextlib import closing

import numpy as np
import pytest
import statsmodels.formula.api as smf
from msgspec.structs import replace

from payroll import SECRET, Sites, payroll, pooled, shows_the_secret
from splitfit.inputs.options import spec_of
from splitfit_agent.policy import DEFAULT, ONE_OWNER
from splitfit_core.errors import InputError
from splitfit_core.numerics.symmetric import from_triangle
from splitfit_simulations.harness.offline_fleet import FLEET, OfflineFleet
from study.harness import cut, on_agents

PEAK = "salary ~ exp(age - 97)"
STANDS_OUT = '"min_level_rows".*leverage above 0.9'


def test_with_no_limit_the_formula_gives_the_salary(opened):
    model = Sites(payroll(), policy=ONE_OWNER).run(formula=PEAK)
    assert model.intercept + sum(model.coefficients.values()) == pytest.approx(SECRET, rel=1e-4)
    Sites(payroll(), policy=ONE_OWNER).run(formula="id ~ I(exp(age - 97) * salary)")
    assert shows_the_secret(opened)


def test_real_agents_refuse_it_before_a_sum_shows_the_row(tmp_path, opened):
    with on_agents(payroll(), tmp_path) as agents:
        for formula in (PEAK, "chol ~ exp(2 * (age - 97)) + salary"):
            with pytest.raises(InputError, match=STANDS_OUT):
                agents.fit(formula=formula)
        assert not shows_the_secret(opened)
        assert agents.fit(formula="salary ~ ns(age, df = 3) + sex").fit.status == "optimal"


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "salary ~ I(1 / (age - 97.01))"},
        {"formula": "salary ~ chol + I(chol + 1e-9 * exp(age - 97))"},
        {"formula": "salary ~ 0 + I(1 + exp(age - 97))"},
        {"formula": "id ~ I(exp(age - 97) * salary)"},
        {"formula": "id ~ poly(exp(age - 97) * salary, 1)"},
        {"formula": "id ~ ns(exp(age - 97) * salary, df = 2)"},
        {"formula": "id ~ chol + I(exp(age - 97) * salary)", "missing": "mean"},
        {"formula": "I(exp(age - 97) * salary) ~ 1"},
        {"formula": "I(id + exp(age - 97) * salary) ~ id"},
        {"formula": "I((id > 100) != (age > 96)) ~ I(id > 100)", "loss": "logistic"},
        {"formula": "id ~ offset(exp(age - 97) * salary)"},
        {"formula": "salary ~ I(id < 120 & age < 97)", "site_effects": True},
        {"formula": PEAK, "l2": 1.0},
        {"formula": PEAK, "l1": 1.0, "metric": "scalar"},
        {"formula": PEAK, "path": True, "cv": 2},
    ],
    ids=str,
)
def test_no_term_target_or_offset_may_pick_a_row_out(opened, options):
    with pytest.raises(InputError, match=STANDS_OUT):
        Sites(payroll()).run(**options)
    assert not shows_the_secret(opened)


@pytest.mark.parametrize("term", ["poly(x, 2)", "abs(x)"])
def test_a_far_value_cannot_hide_among_the_gaps_that_its_site_fills(opened, term):
    rows = pooled().assign(x=np.random.default_rng(0).normal(size=220))
    rows.loc[110:, "x"] = [1e6, *rows.x[111:122], *[np.nan] * 98]
    with pytest.raises(InputError, match=STANDS_OUT):
        Sites({"a": rows[:110], "b": rows[110:]}).run(formula=f"salary ~ {term}", missing="mean")
    carried = [sums for _, sums in opened if "sums" in sums]
    assert all(any(sums.get("high_leverage", [sums.get("waiting")])) for sums in carried)


def test_a_design_as_wide_as_the_pool_is_refused():
    rows = pooled()[:40]
    rows = rows.assign(**{f"x{n}": np.random.default_rng(n).normal(size=40) for n in range(45)})
    with pytest.raises(InputError, match=STANDS_OUT):
        Sites({"a": rows[:20], "b": rows[20:]}).run(formula="salary ~ . - chol", l1=1.0)


def lone_at_the_small_site():
    """One row of site c has a dose, as many at the others do."""
    rows = pooled()
    return rows.assign(
        dose=np.where((rows.id % 4 == 1) & (rows.id < 190), rows.id % 7, 0.0)
    ).assign(dose=lambda all: all.dose.mask(all.id == 200, 3.0))


def test_a_row_that_stands_out_only_at_its_site_costs_two_rounds_and_stays_hidden(opened):
    rows, formula = lone_at_the_small_site(), "salary ~ sqrt(dose) + I(age / 10)"
    model = Sites(cut(rows)).run(formula=formula)
    steps = [step for step, _ in opened]
    assert steps[:3] == ["cells", "leverage+moments", "leverage+moments"]
    assert not any("leverage" in step for step in steps[3:])
    expected = smf.ols("salary ~ np.sqrt(dose) + I(age / 10)", rows).fit().params
    assert list(model.coefficients.values()) == pytest.approx(list(expected[1:]), rel=1e-6)

    # The fit opens the whole Gram matrix. Less the check's, it must not be the row left out.
    x = np.column_stack([np.ones(len(rows)), np.sqrt(rows.dose), rows.age / 10])
    checked = from_triangle(opened[1][1]["ordinary_products"].astype(float))[:3, :3]
    assert x[200] @ np.linalg.solve(x.T @ x - checked, x[200]) < 0.2


def test_an_ordinary_formula_costs_no_round():
    sites = Sites(payroll())
    plain = sites.run("salary", features=["age", "sex"])
    assert sites.run(formula="salary ~ log(age) + sex").fit.rounds == plain.fit.rounds


@pytest.mark.parametrize("key", ["allow_locally_rare", "allow_curvature"])
def test_a_site_that_will_not_pool_judges_alone(key):
    sites = Sites(cut(lone_at_the_small_site()), policy=replace(DEFAULT, **{key: False}))
    with pytest.raises(InputError, match=f'"{key}".*leverage'):
        sites.run(formula="salary ~ I(age + dose) + age")
    sites.run(formula="salary ~ log(age)")


def test_a_site_does_not_wait_to_be_asked(monkeypatch, opened):
    monkeypatch.setattr("splitfit_coordinator.fit.Guards.of", lambda *_: None)
    with pytest.raises(InputError, match=f'site "a".*{STANDS_OUT}'):
        Sites(payroll()).run(formula=PEAK)
    assert [step for step, _ in opened] == ["cells"]


@pytest.mark.parametrize("formula", ["salary ~ x + z", "salary ~ I(x) + z"])
@pytest.mark.long
def test_the_verdict_follows_the_hat_values_of_statsmodels(formula):
    random, passed, refused = np.random.default_rng(1), [], []
    for _ in range(25):
        rows = pooled().assign(x=random.normal(size=220), z=1.7e9 + random.normal(size=220))
        rows.loc[random.integers(220), "x"] = random.uniform(15, 70)
        rows["w"] = random.uniform(0.5, 2, 220)
        roots = np.sqrt(rows.w)
        scaled = rows.assign(one=roots, x=roots * rows.x, z=roots * (rows.z - 1.7e9))
        most = (
            smf.ols("salary ~ 0 + one + x + z", scaled).fit().get_influence().hat_matrix_diag.max()
        )
        try:
            Sites(cut(rows)).run(formula=formula, weights="w")
            passed.append(most)
        except InputError as error:
            assert "leverage" in str(error)  # noqa: PT017
            refused.append(most)
    assert 0.8 < max(passed) <= 0.9
    assert min(refused) > (0.85 if "I(" in formula else 0.9)


@pytest.mark.long
def test_a_fleet_is_held_to_the_same_limits_and_its_devices_remember(tmp_path):
    rows = lone_at_the_small_site()
    frames = {f"d{n}": rows[rows.id % 7 == n] for n in range(7)}
    with closing(Sites(frames, tmp_path)) as sites, OfflineFleet(tmp_path) as fleet:
        names = [fleet.enrol(site) for site in sites.sites]

        def run(**options):
            job = f"job{len(fleet.jobs)}"
            fleet.submit(spec_of(None, {"fleet": FLEET, "coverage": 1.0} | options), job)
            for _ in range(30):
                fleet.now += 60
                for name in names:
                    fleet.check_in(name)
                if (result := fleet.step(job)) is not None:
                    return result
            raise AssertionError("the job did not end")

        model = run(formula="salary ~ sqrt(dose) + log(age)", where="age >= 18")
        adults = rows[rows.age >= 18]
        expected = smf.ols("salary ~ np.sqrt(dose) + np.log(age)", adults).fit().params
        assert list(model.coefficients.values()) == pytest.approx(list(expected[1:]), rel=1e-6)
        assert run(formula="salary ~ ns(age, df = 2) + chol", missing="mean").fit.rows == len(rows)
        for options, words in (
            ({"formula": PEAK}, STANDS_OUT),
            ({"formula": "salary ~ age", "where": "age < 97"}, "removes under 3"),
            ({"formula": "salary ~ age", "where": "age >= 18 and age < 97"}, "an earlier job"),
        ):
            with pytest.raises(InputError, match=words):
                run(**options)
