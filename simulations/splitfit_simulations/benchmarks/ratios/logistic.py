"""A logistic fit of 1,000,000 × 100 on 8 sites, against pooled solvers and dask-glm.

It has no intercept, which dask-glm would penalise, and scikit-learn's default ridge.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import expit

import splitfit
from splitfit_core.arrays import Array
from splitfit_simulations.benchmarks.ratios.accuracy import GAP, ours, peers_on
from splitfit_simulations.benchmarks.ratios.ratio import Ratio

_ROWS, _COLUMNS, _SITES = 1_000_000, 100, 8
_NEIGHBOURS_CORRELATION = 0.6
_SITE_SHIFT = 0.25
"""The spread of a column's mean from site to site, in its standard deviations."""
_POOLED = {
    "scikit-learn lbfgs": ("with_scikit_learn", "lbfgs", 1e-4),
    "scikit-learn newton-cholesky": ("with_scikit_learn", "newton-cholesky", 1e-2),
    "skglm LBFGS": ("with_skglm", "LBFGS", 1e-4),
    "skglm ProxNewton": ("with_skglm", "ProxNewton", 1e-2),
}


def site_rows(site: int, rows: int) -> tuple[Array, Array]:
    """Columns are on one scale, which suits the peers' first-order solvers."""
    lags = np.abs(np.subtract.outer(np.arange(_COLUMNS), np.arange(_COLUMNS)))
    mixing = np.linalg.cholesky(_NEIGHBOURS_CORRELATION**lags)
    truth = np.random.default_rng(0).normal(0, 2 / math.sqrt(_COLUMNS), _COLUMNS)
    random = np.random.default_rng([1, site])
    x = random.standard_normal((rows, _COLUMNS)) @ mixing.T
    x += random.normal(0, _SITE_SHIFT, _COLUMNS)
    return x, (random.random(rows) < expit(x @ truth)).astype(float)


def fit(sites: list[tuple[Array, Array]]) -> splitfit.Model:
    l2 = 1 / sum(len(y) for _, y in sites)
    return splitfit.fit(sites, loss="logistic", l2=l2, intercept=False, standardize=False, tol=GAP)


def ratios() -> Iterator[Ratio]:
    sites = [site_rows(site, _ROWS // _SITES) for site in range(_SITES)]
    x, y = (np.concatenate(parts) for parts in zip(*sites, strict=True))
    optimum = _lower_bound(x, y, _coefficients(fit(sites)))

    def gap_of(w: Array) -> float:
        return _objective(x, y, w) / optimum - 1

    seconds = ours(lambda: fit(sites), lambda model: gap_of(_coefficients(model)))
    measure = f"Logistic, {_ROWS:,} × {_COLUMNS}, {_SITES} sites"
    with peers_on(gap_of, x=x, y=y) as peers:
        runs, fastest = [], math.inf
        for name, (script, solver, tol) in _POOLED.items():
            runs.append(peers.at_loosest(name, script, solver, tol, patience=fastest))
            fastest = min((run.seconds for run in runs if run.gap <= GAP), default=math.inf)
        for run in runs:
            most = 2.0 if run.seconds == fastest else None
            yield Ratio(measure, seconds, run.label, run.seconds, "s", most)
        for solver, most in (("admm", 0.1), ("lbfgs", None)):
            arguments = solver, _SITES, optimum * (1 + GAP), 11 * seconds
            run = peers.once(f"dask-glm {solver}", "with_dask_glm", *arguments)
            yield Ratio(measure, seconds, run.label, run.seconds, "s", most)


def _coefficients(model: splitfit.Model) -> Array:
    return np.array(list(model.coefficients.values()))


def _objective(x: Array, y: Array, w: Array) -> float:
    e = x @ w
    return float(((np.logaddexp(0, e) - y * e).sum() + w @ w / 2) / len(y))


def _lower_bound(x: Array, y: Array, w: Array) -> float:
    """Newton steps from nearby, until strong convexity leaves the optimum no room."""
    p = expit(x @ w)
    hessian = (x.T * (p * (1 - p))) @ x + np.eye(len(w))
    for _ in range(5):
        gradient = (expit(x @ w) - y) @ x + w
        w, last = w - np.linalg.solve(hessian, gradient), w
    return _objective(x, y, last) - float(gradient @ gradient) / 2 / len(y)
