import asyncio
import io
import subprocess
import sys
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import splitfit
from pooled import generate
from served import on_a_loop, until
from splitfit import consensus
from splitfit.cli import main
from splitfit_coordinator.daemon.coordinator import running_coordinator

DATA = generate(0, "logistic", columns=3)
HALVES = [(DATA.x[rows], DATA.y[rows]) for rows in (slice(90), slice(90, None))]
OPTIONS = {"loss": "logistic", "l2": 0.1}


def frame(x, y):
    return {"1": x[:, 0], "2": x[:, 1], "3": x[:, 2], "label": y}


FORMS = {
    "numpy": lambda x, y: (x, y),
    "sparse": lambda x, y: (sparse.csc_matrix(x), y),
    "torch": lambda x, y: (torch.tensor(x, requires_grad=True), torch.tensor(y)[:, None]),
    "dataset": lambda x, y: torch.utils.data.TensorDataset(torch.tensor(x), torch.tensor(y)),
    "pandas": lambda x, y: pd.DataFrame(frame(x, y)),
    "pandas pair": lambda x, y: (pd.DataFrame(x, columns=[1, 2, 3]), pd.Series(y > 0)),
    "polars": lambda x, y: pl.DataFrame(frame(x, y)),
    "mapping": frame,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_gives_scikit_learns_model(form):
    sites = [FORMS[form](*half) for half in HALVES]
    model = splitfit.fit(sites, standardize=False, tol=1e-13, **OPTIONS)
    pooled = LogisticRegression(C=1 / 20, tol=1e-12).fit(DATA.x, DATA.y)
    np.testing.assert_allclose([*model.coefficients.values()], pooled.coef_[0], atol=1e-6)
    np.testing.assert_allclose(
        model.predict(sites[0]), pooled.predict_proba(HALVES[0][0])[:, 1], atol=1e-6
    )


def test_python_and_the_command_line_write_the_same_file(tmp_path):
    table = pd.DataFrame(frame(DATA.x, DATA.y)).assign(
        ward=["a", "b"] * 100, kind=pd.array(["p", "q", "q", None] * 50)
    )
    table.to_csv(tmp_path / "all.csv", index=False)
    flags = "--target label --site-column ward --loss logistic --cv 3 --steps 4 --lower 2=0"
    assert (
        main(["fit", str(tmp_path / "all.csv"), *flags.split(), "--out", str(tmp_path / "a")]) == 0
    )
    for data in (table, [tmp_path / "all.csv"]):
        options = {"loss": "logistic", "cv": 3, "steps": 4, "lower": {"2": 0}}
        splitfit.fit(data, site_column="ward", **options).save(tmp_path / "b")
        assert (tmp_path / "b").read_text() == (tmp_path / "a").read_text()


@pytest.mark.filterwarnings("ignore:Left out")
def test_files_take_the_reading_options_and_each_row_gets_a_prediction(tmp_path):
    file, reading = tmp_path / "a.txt", {"separator": "!", "na": [-200], "header": False}
    file.write_text("1!3\n-200!4\n!\n2!5\n3!7\n")
    for sites in ([file], {"north": file}):
        model = splitfit.fit(sites, "2", **reading)
        assert (model.intercept, model.coefficients["1"]) == pytest.approx((1, 2))
    np.testing.assert_allclose(model.predict(file, **reading), [3, np.nan, np.nan, 5, 7])


@pytest.mark.parametrize("options", [{}, {"path": True, "steps": 3}, {"cv": 2, "steps": 3}])
def test_a_model_shows_itself_and_names_stay_text(options):
    model = splitfit.fit([({"<b>$x^$": DATA.x[:, 0]}, DATA.y)], **options)
    assert "<b>$x^$" in model.summary()
    assert "&lt;b&gt;" in model._repr_html_()
    figure = model.plot()
    figure.savefig(io.BytesIO())
    assert all(axes.lines for axes in figure.axes)


def test_stopping_short_warns():
    with pytest.warns(splitfit.ConvergenceWarning, match="round limit") as caught:
        splitfit.fit(HALVES, max_rounds=3, **OPTIONS)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("sites", "options", "error", "cause"),
    [
        ([], {}, splitfit.InputError, "no sites"),
        (HALVES[0], {}, splitfit.InputError, "a pair"),
        ([(DATA.x, DATA.y[1:])], {}, splitfit.InputError, "differ in length"),
        (HALVES, {"standardise": False}, TypeError, '"standardize"'),
        (HALVES, {"l1": "much"}, splitfit.InputError, "l1"),
        (HALVES, {"engine": "spark"}, splitfit.InputError, "no engine"),
        (HALVES, {"min_sites": 1}, splitfit.InputError, "connection"),
        (HALVES, {"method": "exchange"}, splitfit.InputError, "from admm, async, dso."),
        (HALVES, {"separator": "tab"}, splitfit.InputError, "are for files"),
        (HALVES, {"seperator": "tab"}, TypeError, '"separator"'),
        (["a.csv"], {"decimal": "dot"}, splitfit.InputError, "decimal"),
        (HALVES, {"policy": {"min_row": 5}}, splitfit.InputError, "min_row"),
        (HALVES, {"policy": {"columns": "age"}}, splitfit.InputError, "not valid"),
        (HALVES, {"policy": {"methods": ["amm"]}}, splitfit.InputError, 'no method "amm"'),
        (HALVES, {"policy": {"sites": ["x", "y"]}}, splitfit.InputError, 'rule "sites"'),
        (HALVES, {"policy": "absent.toml"}, splitfit.InputError, "cannot read the policy"),
    ],
)
def test_a_mistake_is_named(sites, options, error, cause):
    with pytest.raises(error, match=cause):
        splitfit.fit(sites, **options)


class Quadratic:
    def __init__(self, a, b):
        self.a, self.b, self.size = a, b, a.shape[1]

    def prox(self, v, rho):
        return np.linalg.solve(
            self.a.T @ self.a + rho * np.eye(self.size), self.a.T @ self.b + rho * v
        )


@on_a_loop
async def test_agents_in_python_serve_fits_and_own_problems(tmp_path):
    here = splitfit.fit(HALVES, **OPTIONS)
    problems = {name: Quadratic(*half) for name, half in zip("cd", HALVES, strict=True)}
    async with running_coordinator(tmp_path / "hub", "127.0.0.1:0") as coordinator:
        pd.DataFrame(frame(*HALVES[1])).to_csv(tmp_path / "b.csv", sep="!", index=False)
        held = {"a": {"data": HALVES[0]}, "b": {"data": tmp_path / "b.csv", "separator": "!"}}
        held |= {name: {"install": {"problem": own}} for name, own in problems.items()}
        invite = coordinator.authority.invite
        agents = [
            asyncio.create_task(splitfit.serve(tmp_path / name, token=invite(name, "agent"), **own))
            for name, own in held.items()
        ]
        await until(lambda: len(coordinator.server.hub.sites) == 4)
        with splitfit.connect(tmp_path / "hub") as connection:
            there = await asyncio.to_thread(splitfit.fit, connection, agents=["a", "b"], **OPTIONS)
            solution = await asyncio.to_thread(consensus.solve, connection, agents=["c", "d"])
        for agent in agents:
            agent.cancel()
    assert there.coefficients == pytest.approx(here.coefficients, abs=1e-9)
    np.testing.assert_allclose(solution.z, np.linalg.lstsq(DATA.x, DATA.y)[0], atol=1e-6)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_own_problems_reach_cvxpys_optimum_in_any_unit(unit):
    problems = {str(n): Quadratic(unit * x, unit * y) for n, (x, y) in enumerate(HALVES)}
    z = cp.Variable(3)
    cp.Problem(cp.Minimize(cp.sum_squares(DATA.x @ z - DATA.y) / 2 + 20 * cp.norm1(z))).solve(
        cp.CLARABEL
    )
    solution = consensus.solve(problems, l1=20 * unit**2)
    np.testing.assert_allclose(solution.z, z.value, atol=1e-5)
    assert solution.fit.rounds < 150


def test_an_own_loss_and_penalty_give_what_the_built_in_ones_do(own_extensions):
    def entropy(theta, y):
        return torch.xlogy(theta + y, theta + y) + torch.xlogy(1 - y - theta, 1 - y - theta)

    loss = SimpleNamespace(
        value=lambda e, y: (1 + e.exp()).log() - y * e,
        domain=lambda y: (-y, 1 - y),
        conjugate=entropy,
    )
    penalty = SimpleNamespace(
        value=lambda v: np.abs(v).sum(),
        prox=lambda v, steps: v - v.clip(-steps, steps),
        conjugate=lambda q: 0 if np.abs(q).max() <= 1 else np.inf,
    )
    splitfit.add_loss("mine", loss, target="binary")
    splitfit.add_penalty("mine", penalty)
    options = {"loss": "mine", "penalty": "mine", "strength": 0.02}
    fit = splitfit.fit(HALVES, **options).fit
    assert fit.status == "optimal"
    assert fit.objective == pytest.approx(DATA.optimum(loss="logistic", l1=0.02), rel=2e-8)
    scores = splitfit.evaluate(splitfit.fit(HALVES, loss="mine"), HALVES)
    assert scores.deviance == pytest.approx(2 * scores.rows * DATA.optimum(loss="logistic"))

    for broken in (penalty, loss):
        broken.conjugate = lambda q, *_: 0 * q.sum() - 1
        with pytest.raises(splitfit.InputError, match="do not agree"):
            splitfit.fit(HALVES, **options)
        options = {"loss": "mine"}


def without_an_optimum(estimator):
    if estimator.loss != "logistic" or estimator.l2:
        return {}
    names = (f"check_sample_weight_equivalence_on_{form}_data" for form in ("dense", "sparse"))
    return dict.fromkeys(names, "its rows are separable, and the default has no penalty")


@parametrize_with_checks(
    [
        splitfit.FederatedRegressor(),
        splitfit.FederatedClassifier(),
        splitfit.FederatedClassifier(l2=0.01),
        splitfit.FederatedClassifier("hinge", l2=0.01, tol=1e-3),
    ],
    expected_failed_checks=without_an_optimum,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_estimators_pass_scikit_learns_checks(estimator, check):
    check(estimator)


def test_an_estimator_says_that_it_takes_categories_for_numbers():
    frame = pd.DataFrame({"ward": pd.Categorical([1, 2, 3] * 4), "x": np.arange(12.0)})
    with pytest.warns(UserWarning, match='categories of "ward" are fitted as numbers'):
        splitfit.FederatedRegressor().fit(frame, np.arange(12) % 5)


@pytest.mark.parametrize("penalty", [{"l1": 0.001}, {"l1": 0.1}, {"l2": 0.01}])
@pytest.mark.filterwarnings("error")
def test_estimators_reach_rounding_without_stalling(penalty):
    fit = splitfit.FederatedClassifier(**penalty).fit(DATA.x, DATA.y).model_.fit
    assert (fit.status, fit.gap < 1e-11) == ("optimal", True)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_sample_weights_give_scikit_learns_model(form):
    sites = np.arange(len(DATA.y)) % 4
    weights = sites * np.linspace(0.5, 2, len(sites))  # One site has no weight at all.
    ours = splitfit.FederatedClassifier(l2=0.1, standardize=False, tol=1e-13)
    ours.fit(form(DATA.x), DATA.y, weights, sites=sites)
    pooled = LogisticRegression(C=10 / weights.sum(), tol=1e-12).fit(DATA.x, DATA.y, weights)
    np.testing.assert_allclose(ours.coef_, pooled.coef_, atol=1e-6)


def test_a_search_over_a_pipeline_gives_scikit_learns_scores():
    data, strengths = generate(1, "squared", rows=90), np.array([0.01, 1.0])

    def scores(estimator, grid, **given):
        search = GridSearchCV(make_pipeline(StandardScaler(), estimator), grid, cv=3)
        return search.fit(data.x, data.y, **given).cv_results_["mean_test_score"]

    sites = {"federatedregressor__sites": np.arange(90) % 4}
    ours = scores(splitfit.FederatedRegressor(), {"federatedregressor__l2": strengths}, **sites)
    np.testing.assert_allclose(ours, scores(Ridge(), {"ridge__alpha": 60 * strengths}), rtol=1e-8)


def test_importing_and_help_load_neither_torch_nor_numba():
    program = (
        "import sys, splitfit, splitfit.cli, splitfit.consensus; splitfit.fit; "
        "splitfit.cli.main(['--help']); sys.exit(bool({'torch', 'numba'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 0
