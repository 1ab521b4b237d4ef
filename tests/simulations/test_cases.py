"""The public cases, against the optima that other solvers found."""

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import optimize, special
from sklearn.preprocessing import scale

from backends import hide_scipy
from shared_data import shared_path
from splitfit.engines import inprocess
from splitfit_core.job.options import Path
from splitfit_simulations.cases import CASES


@pytest.mark.parametrize("polish", [True, pytest.param(False, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", CASES)
def test_public_cases_are_certified_in_few_rounds(name, polish, monkeypatch):
    case = CASES[name]
    tables = case.load(None if "cancer" in name else shared_path(""))
    tol, most_rounds = (1e-8, 15) if polish else (1e-6, 60)
    if case.spec.loss == "hinge":
        tol, most_rounds = 1e-4, 150
    if name == "sms":
        if not polish:
            pytest.skip("a wide lasso relies on the polish")
        tol, most_rounds = 1e-6, 20
    spec = replace(case.spec, polish=polish, tol=tol)
    hide_scipy(monkeypatch)
    # Without the polish it takes long, and benchmarks/rounds.py compares the back ends.
    devices = ("cpu", "numpy") if polish else ("cpu",)
    fits = [inprocess.run(spec, tables, device, lambda _: None).fit for device in devices]

    for fit in fits:
        assert fit.status == "optimal"
        assert fit.rounds <= most_rounds
        assert abs(fit.rounds - fits[0].rounds) <= 1
        assert fit.gap <= tol * abs(fit.objective)
        printed_digits = 1e-9 * abs(case.optimum)
        assert -printed_digits <= fit.objective - case.optimum <= fit.gap + printed_digits


@pytest.mark.long
def test_cross_validation_on_spam_takes_few_rounds_and_picks_what_pooling_picks():
    case = CASES["spam"]
    tables = case.load(shared_path(""))
    spec = replace(case.spec, l1=0.0, path=Path(steps=30, folds=5))
    model = inprocess.run(spec, tables, "cpu", lambda _: None)
    assert (model.fit.status, model.fit.rounds <= 100) == ("optimal", True)

    data = np.vstack(
        [np.transpose([t.column(c).numbers() for c in t.names]) for t in tables.values()]
    )
    x, y = scale(data[:, :-1]), data[:, -1]
    # Each site deals its rows by class, and starts one fold after the site before it.
    labels = np.split(y, np.cumsum([len(table) for table in tables.values()])[:-1])
    places = [sorted(tables).index(name) for name in tables]
    turns = [np.argsort(each, kind="stable").argsort() for each in labels]
    fold = np.concatenate([(turn + place) % 5 for turn, place in zip(turns, places, strict=True)])

    def pooled_fit(x, y, strength):
        """SciPy's L-BFGS-B, on the positive and negative parts of the coefficients."""
        a = np.c_[np.ones(len(y)), x]
        costs = np.tile(np.r_[0, np.full(x.shape[1], strength)], 2)

        def objective(parts):
            e = a @ np.subtract(*parts.reshape(2, -1))
            slope = a.T @ (special.expit(e) - y) / len(y)
            return np.mean(np.logaddexp(0, e) - y * e) + costs @ parts, np.r_[slope, -slope] + costs

        limits = {"bounds": [(0, None)] * len(costs), "options": {"ftol": 1e-14, "gtol": 1e-9}}
        return np.subtract(
            *optimize.minimize(objective, 0 * costs, jac=True, **limits).x.reshape(2, -1)
        )

    def pooled_deviance(strength):
        e = np.zeros(len(y))
        for held in (fold == k for k in range(5)):
            w = pooled_fit(x[~held], y[~held], strength)
            e[held] = w[0] + x[held] @ w[1:]
        return 2 * np.mean(np.logaddexp(0, e) - y * e)

    deviances = [pooled_deviance(step.strength) for step in model.path.steps]
    ours = [step.held_out.deviance for step in model.path.steps]
    np.testing.assert_allclose(ours, deviances, rtol=1e-3)
    assert model.path.chosen == np.argmin(deviances)
