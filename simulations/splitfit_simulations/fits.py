"""Fits in this process, to measure or to judge others by."""

from collections.abc import Mapping

import numpy as np

from splitfit.engines import inprocess
from splitfit_agent.tables.table import Table
from splitfit_core.arrays import Array
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import ModelResult


def fit_here(spec: FitSpec, tables: Mapping[str, Table], device: str = "cpu") -> ModelResult:
    model = inprocess.run(spec, tables, device, lambda _: None)
    assert isinstance(model, ModelResult)
    return model


def pooled_logistic(x: Array, y: Array, l1: float, tol: float) -> Array:
    """scikit-learn's intercept and coefficients, with the penalty on standardised columns."""
    from sklearn.linear_model import LogisticRegression

    solver = LogisticRegression(
        C=1 / (l1 * len(y)), l1_ratio=1, solver="saga", tol=tol, max_iter=10**5, random_state=0
    ).fit((x - x.mean(0)) / x.std(0), y)
    coefficients = solver.coef_[0] / x.std(0)
    return np.append(solver.intercept_ - coefficients @ x.mean(0), coefficients)


def logistic_objective(x: Array, y: Array, l1: float, fit: Array) -> float:
    e = fit[0] + x @ fit[1:]
    return float(np.mean(np.logaddexp(0, e) - y * e) + l1 * x.std(0) @ np.abs(fit[1:]))
