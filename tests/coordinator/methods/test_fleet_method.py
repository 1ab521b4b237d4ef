"""The fleet's method on simulated devices, judged by CVXPY and statsmodels."""

from itertools import chain, cycle

import numpy as np
import pytest
import statsmodels.api as sm
from msgspec.structs import replace
from scipy.sparse import csr_array
from sklearn.datasets import load_breast_cancer

from churning import STEADY, simulated, tables_of
from pooled import Data, generate
from splitfit.inputs.options import spec_of
from splitfit.outputs.model_text import sections
from splitfit_agent.policy import DEFAULT, ONE_OWNER
from splitfit_agent.tables.table import Table
from splitfit_coordinator.fleet.fits.newton import NewtonFit
from splitfit_core.arrays import from_bytes, to_bytes
from splitfit_core.errors import InputError
from splitfit_core.job.options import Limit
from splitfit_simulations.fleet.churn import Churn, Device, Simulation
from splitfit_simulations.partition import as_sparse_tables, by_label

CERTIFIED = [
    ("squared", {"l1": 0.05}),
    ("squared", {"l2": 0.1, "intercept": False, "standardize": False}),
    ("squared", {"simplex": True}),
    ("logistic", {"l1": 0.02, "unpenalized": ("1",)}),
    ("logistic", {"group_lasso": 0.03}),
    ("logistic", {"ball": 0.3}),
    ("logistic", {"l1": 10.0, "intercept": False}),
    ("probit", {"l2": 0.05, "intercept": False}),
    ("poisson", {"limits": (Limit("", -0.1, 0.1),)}),
    ("exponential", {"lp": 0.05, "norm": 3}),
    ("squared-hinge", {"l2": 0.05}),
    ("multinomial", {"l1": 0.02}),
]


@pytest.mark.parametrize(("loss", "options"), CERTIFIED)
def test_hearing_from_everyone_earns_a_certificate(loss, options):
    data = generate(1, loss, 100, 3)
    model = simulated(tables_of(data, 5), loss=loss, **options).run()
    objective = data.objective_of(model, loss=loss, **options)
    assert model.fit.status == "optimal"
    assert model.fit.objective == pytest.approx(objective, rel=1e-10)
    assert objective - data.optimum(loss=loss, **options) <= model.fit.gap + 1e-12
    assert model.fit.gap <= 1e-8 * abs(objective)
    assert (model.fit.rows, model.fit.fleet.covered, model.fit.fleet.stale) == (100, 5, 0)


def covered_by(model, data, devices):
    parts = dict(zip(tables_of(data, devices), by_label(data.y, devices), strict=True))
    rows = np.concatenate([parts[name] for name in model.fit.site_names])
    assert model.fit.rows == len(rows)
    assert sum(model.fit.fleet.left_out.values()) == devices - len(model.fit.site_names)
    return rows


def estimates(model):
    return np.array([(term.estimate, term.standard_error) for term in model.inference.terms]).T


@pytest.mark.parametrize(
    ("loss", "family", "sandwich"),
    [("logistic", "Binomial", False), ("poisson", "Poisson", True), ("squared", "Gaussian", False)],
)
def test_errors_are_those_of_the_covered_rows(loss, family, sandwich):
    data, random = generate(2, loss, 300, 2), np.random.default_rng(0)
    data.offset = random.normal(size=300) / 4
    data.weights = random.integers(1, 4, 300).astype(float)
    options = {"weights": "weights", "offset": "offset", "sandwich": sandwich, "coverage": 0.8}
    model = simulated(tables_of(data, 15), Churn(seed=1), loss=loss, **options).run()
    rows = covered_by(model, data, 15)
    judge = sm.GLM(
        data.y[rows],
        sm.add_constant(data.x[rows]),
        getattr(sm.families, family)(),
        offset=data.offset[rows],
        var_weights=data.weights[rows],
    ).fit(cov_type="HC0" if sandwich else "nonrobust")
    assert len(rows) < 300
    coefficients, errors = estimates(model)
    assert np.abs((coefficients - judge.params) / judge.bse).max() < 0.1
    np.testing.assert_allclose(errors, judge.bse, rtol=0.03)
    assert model.inference.deviance == pytest.approx(judge.deviance, rel=1e-3)
    if loss != "squared":
        assert model.inference.log_likelihood == pytest.approx(judge.llf, rel=1e-3)


def test_a_timestamp_keeps_its_digits_and_a_copy_is_aliased():
    data = generate(3, "squared", 100, 2)
    stamps = 1.7e9 + np.round(100 * data.x[:, 0])
    judge = sm.OLS(data.y, sm.add_constant(np.c_[stamps - 1.7e9, data.x[:, 1]])).fit()
    data.x = np.c_[stamps, data.x[:, 1], 2 * data.x[:, 1]]
    model = simulated(tables_of(data, 5)).run()
    assert (model.fit.status, model.inference.aliased) == ("optimal", ("3",))
    np.testing.assert_allclose(estimates(model)[:, 1:], [judge.params[1:], judge.bse[1:]], 1e-10)
    assert model.inference.log_likelihood == pytest.approx(judge.llf)


@pytest.mark.parametrize("seed", [0, 4])
def test_nearly_separable_data_settles_through_churn(seed):
    x, y = load_breast_cancer(return_X_y=True)
    data = Data((x[:, :10] - x[:, :10].mean(0)) / x[:, :10].std(0), y.astype(float))
    options = {"loss": "logistic", "l1": 0.001, "standardize": False}
    model = simulated(tables_of(data, 25), Churn(seed=seed), coverage=0.8, **options).run()
    rows = covered_by(model, data, 25)
    covered = Data(data.x[rows], data.y[rows])
    assert covered.objective_of(model, **options) <= covered.optimum(**options) * (1 + 1e-5)
    assert not model.fit.stopped_short
    assert (model.fit.gap is None) == (model.fit.status == "settled")
    assert not (model.fit.fleet.stale and model.fit.gap is not None)


def test_a_checkpoint_after_every_sweep_changes_nothing_and_set_up_is_summed_once():
    data = generate(4, "logistic", 300, 2)
    options = {"loss": "logistic", "l2": 0.01, "coverage": 0.8}
    plain, restarted = (
        simulated(tables_of(data, 20), Churn(5, 0.1, seed=1), **options) for _ in "ab"
    )
    plans, so_far = [], []

    def restart(plan, tally):
        plans.append(plan)
        restarted.fit = from_bytes(to_bytes(restarted.fit), NewtonFit)
        so_far.append(restarted.fit.best_so_far(tally.census))

    model = restarted.run(restart)
    assert model == plain.run()
    assert [plan.query.step for plan in plans[:3]] == ["cells", "products", "pull"]
    assert {plan.query.step for plan in plans[2:]} == {"pull"}
    points = [plan.query.arrays["z"].tobytes() for plan in plans[2:] if not plan.newcomers_only]
    assert len(set(points)) == len(points)
    unkept = {f for plan in plans for f in plan.query.reply.fields if f.name not in plan.pulls}
    assert {field.shape for field in unkept} == {()}, "later sweeps open only an array's change"

    assert so_far[0] is None
    assert {(each.fit.status, each.fit.stopped_short) for each in so_far[1:-1]} == {
        ("deadline", True)
    }
    fleet, text = model.fit.fleet, "\n".join(sections(model))
    assert (model.fit.status, model.fit.gap) == ("settled", None)
    assert fleet.stale > 0
    assert f"{fleet.covered} of 20" in text
    assert "site-" not in text
    assert any(f"{fleet.stale} of the {fleet.covered} devices" in w for w in model.fit.warnings)


def test_a_squared_loss_asks_each_device_for_its_products_once():
    simulation, plans = (
        simulated(tables_of(generate(5, "squared", 600, 2), 60), Churn(), coverage=0.6),
        [],
    )
    model = simulation.run(lambda plan, _: plans.append(plan))
    assert [plan.newcomers_only for plan in plans[:3]] == [False, False, True]
    assert all(plan.newcomers_only and not plan.fresh for plan in plans[2:])
    assert model.fit.status == "optimal"
    assert model.fit.fleet.covered > 0.8 * 60


def columns_of(seed, rows=20, **changed):
    random = np.random.default_rng(seed)
    columns = {"a": random.normal(size=rows), "kind": np.resize(["p", "q"], rows)}
    columns |= {"y": np.resize([0, 0, 1, 1, 1], rows)} | changed
    return Table.from_columns({name: each for name, each in columns.items() if each is not None})


USUAL = {f"usual-{seed}": columns_of(seed) for seed in range(7)}


def test_odd_devices_are_left_out_by_reason_and_never_fail_the_job():
    odd = {
        "lacking": columns_of(7, a=None),
        "empty": columns_of(8, a=np.full(20, np.nan)),
        "small": columns_of(9, rows=5),
        "text": columns_of(10, a=np.resize(["x", "z"], 20)),
        "other-class": columns_of(11, y=np.full(20, 7)),
        "wider": columns_of(12, extra=np.arange(20.0)),
    }
    model = simulated(USUAL | odd, loss="logistic").run()
    assert model.fit.site_names == (*USUAL, "wider")
    assert list(model.coefficients) == ["a", "kind=q"]
    left_out = model.fit.fleet.left_out
    assert (sum(left_out.values()), left_out["lacks a column"]) == (5, 1)
    assert any('"extra"' in each for each in model.fit.warnings)


def with_late(table, policy=DEFAULT, tables=USUAL, **options):
    """Five such devices enrol once the job is set up."""
    late = {f"late-{n}": table for n in range(5)}
    simulation = simulated(tables | late, policy=policy, **{"loss": "logistic"} | options)
    for name, usual in zip(late, tables.values(), strict=False):
        simulation.devices[name] = Device(usual, simulation.fit.spec, policy)

    def enrol(plan, _):
        if plan.query.step == "products":
            simulation.devices |= {n: Device(table, simulation.fit.spec, policy) for n in late}

    return simulation.run(enrol)


def test_late_rows_of_an_unknown_level_are_left_out_unless_too_few_to_hide():
    many = with_late(columns_of(7, kind=np.resize(["p", "q", "q", "p", "new"], 20)))
    assert (many.fit.rows, many.fit.left_out_by) == (220, {"kind": 20})
    few = with_late(columns_of(7, kind=np.array(["new"] + ["p", "q"] * 9 + ["p"])))
    assert few.fit.rows == 240
    assert any(each.startswith("At 5 devices, rows with a level") for each in few.fit.warnings)


def test_a_column_that_was_constant_in_set_up_forfeits_the_certificate():
    constant = {name: columns_of(n, b=np.ones(20)) for n, name in enumerate(USUAL)}
    model = with_late(columns_of(7, b=np.arange(20.0)), ONE_OWNER, constant)
    assert (model.fit.status, model.fit.gap) == ("settled", None)
    assert any(each.startswith("At 5 devices, a column varies") for each in model.fit.warnings)


@pytest.mark.parametrize(("holders", "withheld"), [(2, True), (3, False)])
def test_a_rare_value_is_judged_on_the_pooled_count(holders, withheld):
    flags = (np.arange(20.0) < (n < holders) for n in range(7))
    tables = {f"d{n}": columns_of(n, flag=1.0 * flag) for n, flag in enumerate(flags)}
    sums = {}
    model = simulated(tables, l2=0.1).run(lambda _, tally: sums.update(tally.sums))
    assert ("flag" not in model.coefficients) == withheld
    # The flag is the last feature, so its row of the triangle comes just before the target's.
    assert any(sums["products"][6:10]) != withheld


def test_a_device_can_refuse_to_send_a_cell_that_is_rare_there():
    flagged = {f"d{n}": columns_of(n, flag=1.0 * (np.arange(20) < 3 + n)) for n in range(5)}
    flagged["lone"] = columns_of(5, flag=1.0 * (np.arange(20) < 1))
    fit = simulated(flagged, policy=replace(DEFAULT, allow_locally_rare=False), l2=0.1).run().fit
    assert "lone" not in fit.site_names
    assert fit.fleet.left_out == {"refused": 1}


def test_sparse_devices_need_no_count_of_cells():
    data = generate(6, "logistic", 120, 4)
    data.x *= np.random.default_rng(0).random(data.x.shape) < 0.3
    tables = as_sparse_tables(csr_array(data.x), data.y, by_label(data.y, 6))
    model = simulated(tables, target="label", loss="logistic", l1=0.01).run()
    assert model.history[0].step == "products"
    optimum = data.optimum(loss="logistic", l1=0.01)
    assert data.objective_of(model, loss="logistic", l1=0.01) == pytest.approx(optimum, rel=1e-8)


def test_gaps_are_filled_with_the_pooled_mean():
    data = generate(7, "squared", 150, 2)
    data.x[::10, 0] = np.nan
    model = simulated(tables_of(data, 5), missing="mean").run()
    filled = np.where(np.isnan(data.x), np.nanmean(data.x[:, 0]), data.x)
    judge = sm.OLS(data.y, sm.add_constant(filled)).fit()
    np.testing.assert_allclose(estimates(model)[0], judge.params)


@pytest.mark.parametrize("wholly", [True, False])
def test_separable_data_is_called_so(wholly):
    data = generate(8, "logistic", 100, 2)
    data.x[:, 0] = data.y + np.arange(100) / 200 if wholly else data.y * (np.arange(100) % 2)
    model = simulated(tables_of(data, 5), loss="logistic").run()
    assert (model.fit.status, model.fit.gap, model.inference) == ("separable", None, None)


@pytest.mark.parametrize("holders", [1, 9])
def test_a_slow_device_that_decides_the_fit_is_waited_for(holders):
    """It alone has the events, or it alone has events among the non-events."""
    a = np.linspace(-1, 1, 20)
    tables = {f"d{n}": columns_of(n, a=a, y=1 * (a > 0) * (holders > 1)) for n in range(9)}
    tables["slow"] = columns_of(9, a=a)
    simulation = simulated(tables, loss="logistic", coverage=0.8)
    # It is the first to describe itself, and afterwards comes once to the others' three times.
    order = chain(["slow"], cycle([*list(tables)[:-1] * 3, "slow"]))
    simulation._wakes = ((1 + n / 1000, name) for n, name in enumerate(order))
    fit = simulation.run().fit
    assert (fit.status, fit.sites) == ("optimal", 10)


def test_an_overflow_is_followed_by_a_fresh_sum_at_another_point():
    simulation = simulated(tables_of(generate(9, "poisson", 100, 2), 5), loss="poisson")
    plans = []

    def overflow_once(plan, tally):
        if plan.query.step == "pull" and not plans:
            plans.append(simulation.fit.plan)
            simulation.fit.advance(replace(tally, sums={}, overflowed=True))
            plans.append(simulation.fit.plan)

    assert simulation.run(overflow_once).fit.status == "optimal"
    before, after = (plan.query.arrays for plan in plans)
    assert plans[1].fresh
    np.testing.assert_allclose(after["z"], (before["z"] + before["newton_base"]) / 2)


def test_the_limit_on_sweeps_gives_the_model_so_far():
    model = simulated(USUAL, loss="logistic", max_rounds=4, tol=1e-15).run()
    assert (model.fit.status, model.fit.rounds) == ("max_rounds", 4)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        *(({"loss": loss}, f"the {loss} loss") for loss in ("hinge", "quantile", "huber")),
        ({"cv": 5}, "--cv"),
        ({"rho": 1.0}, "--rho"),
        ({"sandwich": True}, "--sandwich"),
        ({"method": "async"}, "--method"),
        ({"min_sites": 5}, "--min-sites"),
        ({"mask": False}, "--no-mask"),
        ({"fleet": "", "coverage": 0.5}, "--coverage needs --fleet"),
    ],
)
def test_what_a_fleet_cannot_do_is_refused_by_name(options, named):
    with pytest.raises(InputError, match=named):
        spec_of("y", {"fleet": "f"} | options)


def test_a_wide_model_is_refused_before_any_sum():
    tables = as_sparse_tables(
        csr_array(np.ones((50, 600))), np.arange(50) % 2, by_label(np.arange(50.0), 5)
    )
    with pytest.raises(InputError, match="up to 512 parameters"):
        simulated(tables, target="label", loss="logistic").run()


def test_simulated_devices_obey_a_filter_and_a_formula_within_their_limits():
    random = np.random.default_rng(0)
    x = random.uniform(1, 9, 400)
    y = np.log(x) + random.normal(size=400)
    tables = {f"d{n}": Table.from_columns({"x": x[n::10], "y": y[n::10]}) for n in range(10)}
    tables["other"] = Table.from_columns({"z": x[:40], "y": y[:40]})

    def run(**options):
        spec = spec_of(None, {"fleet": "f", "coverage": 1.0} | options)
        devices = {name: Device(table, spec) for name, table in tables.items()}
        return Simulation(spec, devices, STEADY).run()

    model = run(formula="y ~ log(x)", where="x > 3")
    expected = sm.OLS(y[x > 3], sm.add_constant(np.log(x[x > 3]))).fit().params
    assert [model.intercept, *model.coefficients.values()] == pytest.approx(expected, rel=1e-6)
    with pytest.raises(InputError, match="removes under 3"):
        run(formula="y ~ x", where=f"x < {x.max()}")
