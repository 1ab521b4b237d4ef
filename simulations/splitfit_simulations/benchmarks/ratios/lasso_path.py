"""The lasso's path on 1,500 × 5,000, against scikit-learn's `lasso_path`."""

from collections.abc import Iterator

import numpy as np

import splitfit
from splitfit_core.arrays import Array
from splitfit_simulations.benchmarks.ratios.accuracy import GAP, ours, peers_on
from splitfit_simulations.benchmarks.ratios.ratio import Ratio
from splitfit_simulations.experiments import lasso


def ratios() -> Iterator[Ratio]:
    x, y = lasso.generate(lasso.FULL)
    least = lasso.PATH_END * float(np.abs(y @ x).max()) / len(y)

    def fit(tol: float) -> splitfit.Model:
        return splitfit.fit([(x, y)], l1=least, path=True, steps=lasso.STEPS, tol=tol)

    strengths, reference = _path_of(fit(1e-10))
    optima = _lower_bounds(x, y, strengths, reference)

    def gap_of(path: Array) -> float:
        """The worst step's. The data are centred, so the intercept is 0."""
        objectives = np.square(path @ x.T - y).mean(1) / 2 + strengths * np.abs(path).sum(1)
        return float((objectives / optima - 1).max())

    seconds = ours(lambda: fit(GAP), lambda model: gap_of(_path_of(model)[1]))
    with peers_on(gap_of, x=x, y=y, strengths=strengths) as peers:
        run = peers.at_loosest("scikit-learn", "with_scikit_learn", "lasso_path", 1e-4)
    measure = f"Lasso path, {len(x):,} × {x.shape[1]:,}, {lasso.STEPS} steps"
    yield Ratio(measure, seconds, run.label, run.seconds, "s", 2)


def _path_of(model: splitfit.Model) -> tuple[Array, Array]:
    """The strengths, and a row of coefficients for each."""
    assert model.path is not None
    steps = model.path.steps
    path = np.zeros((len(steps), len(model.coefficients)))
    for row, step in zip(path, steps, strict=True):
        for name, value in step.equations[0].coefficients.items():
            row[int(name) - 1] = value
    return np.array([step.strength for step in steps]), path


def _lower_bounds(x: Array, y: Array, strengths: Array, path: Array) -> Array:
    """The dual objective at the residuals, shrunk until they are feasible."""
    residuals = y - path @ x.T
    shrinking = np.minimum(strengths * len(y) / np.abs(residuals @ x).max(1), 1)
    duals = shrinking[:, None] * residuals
    return np.asarray((duals * (y - duals / 2)).mean(1))
