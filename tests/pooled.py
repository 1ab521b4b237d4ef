"""Random problems, and their pooled optima by CVXPY. None of this uses our mathematics."""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import special, stats

from splitfit.engines import inprocess
from splitfit_core.job.spec import FitSpec
from splitfit_simulations.partition import as_tables, by_label

CVXPY_LOSSES = {
    "squared": lambda e, y, **_: cp.square(e - y) / 2,
    "logistic": lambda e, y, **_: cp.logistic(cp.multiply(1 - 2 * y, e)),
    "poisson": lambda e, y, **_: cp.exp(e) - cp.multiply(y, e),
    "hinge": lambda e, y, **_: cp.pos(1 - cp.multiply(2 * y - 1, e)),
    "squared-hinge": lambda e, y, **_: cp.square(cp.pos(1 - cp.multiply(2 * y - 1, e))),
    "exponential": lambda e, y, **_: cp.exp(cp.multiply(1 - 2 * y, e)),
    "huber": lambda e, y, huber_delta=1.0, **_: cp.huber(e - y, huber_delta) / 2,
    "quantile": lambda e, y, quantile=0.5, **_: cp.abs(y - e) / 2 + (quantile - 0.5) * (y - e),
    "multinomial": lambda e, y, **_: (
        cp.log_sum_exp(e, axis=1)
        - cp.sum(cp.multiply(e, np.eye(e.shape[1])[y.astype(int)]), axis=1)
    ),
    "gamma": lambda e, y, **_: cp.exp(np.log(y) - e) + e - np.log(y) - 1,
    "tweedie": lambda e, y, power=1.5, **_: (
        y ** (2 - power) / ((1 - power) * (2 - power))
        - cp.multiply(y, cp.exp((1 - power) * e)) / (1 - power)
        + cp.exp((2 - power) * e) / (2 - power)
    ),
}
"""CVXPY has only an approximate probit, so `Data.optimum` solves that by quadratic models."""

CONVEX = [*CVXPY_LOSSES, "probit"]
"""The losses that have coefficients and nothing else to estimate."""
SKEWED = ("gamma", "tweedie")
RANDOM_LOSSES = tuple(name for name in CVXPY_LOSSES if name not in SKEWED)


def negative_binomial(e, y, theta):
    """Minus the log-likelihood."""
    constant = special.gammaln(theta) + special.gammaln(y + 1) - special.gammaln(y + theta)
    odds = e - np.log(theta)
    return constant + cp.multiply(y + theta, cp.logistic(odds)) - cp.multiply(y, odds)


@dataclass
class Data:
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None

    def fit(self, parts=4, device="cpu", **options):
        """`parts` is a count of sites, which get the rows sorted by label, or each site's rows."""
        parts = by_label(self.y, parts) if isinstance(parts, int) else parts
        roles = {name: getattr(self, name) for name in ("weights", "offset")}
        roles = {name: column for name, column in roles.items() if column is not None}
        names = [*(str(j + 1) for j in range(self.x.shape[1])), *roles]
        tables = as_tables(np.column_stack([self.x, *roles.values()]), self.y, parts, names)
        spec = FitSpec(target="y", **{name: name for name in roles}, **options)
        return inprocess.run(spec, tables, device, lambda _: None)

    def objective_of(self, model, **options):
        """The documented objective at a model, which must meet the constraints."""
        w = np.array([list(each.coefficients.values()) for each in model.equations]).T
        e = self.x @ w + [each.intercept for each in model.equations]
        penalty, constraints = self._penalty(cp.Constant(w), **options)
        assert all(np.max(each.violation()) < 1e-9 for each in constraints)
        return float((self._loss(cp.Constant(e), **options) + penalty).value)

    def optimum(self, intercept=True, **options):
        """The objective at the solver's point, so never below the true optimum."""
        classes = len(set(self.y)) if options.get("loss") == "multinomial" else 1
        scales = np.where(self.x.std(0) > 0, self.x.std(0), 1.0)[:, None]
        v = cp.Variable((self.x.shape[1], classes), value=np.zeros((len(scales), classes)))
        b = cp.Variable((1, classes), value=np.zeros((1, classes)))
        e = (self.x - intercept * self.x.mean(0)) / scales.T @ v + np.full(
            (len(self.y), 1), 1.0 * intercept
        ) @ b
        penalty, constraints = self._penalty(v / scales, **options)
        if options.get("loss") != "probit":
            _solve(self._loss(e, **options) + penalty, constraints)
        for _ in range(12 * (options.get("loss") == "probit")):
            at, t = e.value[:, 0], 2 * self.y - 1
            margin = t * (at + self._offset())
            hazard = np.exp(stats.norm.logpdf(margin) - stats.norm.logcdf(margin))
            change = cp.multiply(t, e[:, 0] - at)
            model = cp.multiply(hazard * (hazard + margin) / 2, cp.square(change))
            _solve(self._shares() @ (model - cp.multiply(hazard, change)) + penalty, constraints)
            if np.abs(change.value).max() < 1e-6:
                break
        return float((self._loss(cp.Constant(e.value), **options) + penalty).value)

    def separable(self, intercept):
        """Whether some direction helps a row's own class and harms none."""
        own = np.eye(len(set(self.y)))[self.y.astype(int)]
        a = np.c_[np.full(len(own), 1.0 * intercept), self.x / self.x.std(0)]
        w = cp.Variable((a.shape[1], own.shape[1]))
        margins = cp.multiply(a @ w, own) @ np.ones((own.shape[1],) * 2) - a @ w
        return _solve(-cp.sum(margins), [margins >= 0, cp.abs(w) <= 1]) < -1e-4

    def _shares(self):
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        return weights / weights.sum()

    def _offset(self):
        return 0.0 if self.offset is None else self.offset

    def _loss(self, e, loss="squared", **options):
        e = e if loss == "multinomial" else e[:, 0] + self._offset()
        if loss == "probit":
            return self._shares() @ -stats.norm.logcdf((2 * self.y - 1) * e.value)
        if loss == "negative-binomial":
            return self._shares() @ negative_binomial(e, self.y, options["theta"])
        return self._shares() @ CVXPY_LOSSES[loss](e, self.y, **options)

    def _penalty(self, w, theta=None, **options):
        """`w` has a row for each column, in its own units, and a column for each class."""
        spec, shares = FitSpec(target="y", **options), self._shares()
        deviations = np.sqrt(shares @ (self.x - shares @ self.x) ** 2)
        penalised = [j for j in range(w.shape[0]) if str(j + 1) not in spec.unpenalized]
        v = cp.multiply((deviations if spec.standardize else 1 + 0 * deviations)[:, None], w)
        flat = cp.vec(v[penalised], order="C")
        named = [[int(name) - 1 for name in group.columns] for group in spec.groups]
        groups = named + [[j] for j in penalised if not any(j in group for group in named)]
        terms = [
            (spec.l1, cp.norm1(flat)),
            (spec.l2, cp.sum_squares(flat) / 2),
            (spec.lp, cp.norm(flat, spec.p)),
            *((spec.group_lasso * np.sqrt(v[g].size), cp.norm(v[g], "fro")) for g in groups),
        ]
        constraints = [cp.norm(flat, spec.p) <= spec.ball] if spec.ball else []
        if spec.simplex:
            constraints += [w[penalised] >= 0, cp.sum(w[penalised]) == 1]
        for limit in spec.limits:
            limited = w[int(limit.column) - 1] if limit.column else w
            constraints += [limited >= limit.lower] if limit.lower is not None else []
            constraints += [limited <= limit.upper] if limit.upper is not None else []
        return sum((size * term for size, term in terms if size), cp.Constant(0)), constraints


def _solve(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings(action="ignore"):
        for tol in (1e-11, 1e-8, 1e-6):
            with suppress(cp.SolverError):
                return problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        return problem.solve(cp.SCS, eps=1e-9)


def generate(seed, loss, rows=200, columns=6, correlation=0.5, signal=1.0, shift=0.0, spread=0.0):
    """`shift` unbalances the classes; columns' units differ by up to `spread` orders each way."""
    rng = np.random.default_rng(seed)
    x = np.sqrt(1 - correlation) * rng.normal(size=(rows, columns))
    x += np.sqrt(correlation) * rng.normal(size=(rows, 1))
    w = rng.normal(size=columns) * (rng.random(columns) < 0.7)
    e = shift + signal * x @ w / np.sqrt(columns)
    if loss in ("squared", "huber", "quantile"):
        y = e + rng.normal(size=rows)
    elif loss == "poisson":
        y = rng.poisson(np.exp(np.minimum(e, 8))).astype(float)
        y[0] += 1
    elif loss == "negative-binomial":
        y = rng.poisson(np.exp(np.minimum(e + 1, 8)) * rng.gamma(2, 0.5, rows)).astype(float)
        y[0] += 1
    elif loss == "gamma":
        y = np.exp(np.minimum(e, 8)) * rng.gamma(2, 0.5, rows)
    elif loss == "tweedie":
        root = np.exp(np.minimum(e, 8) / 2)
        y = rng.gamma(rng.poisson(root) + (np.arange(rows) == 0), root)
    elif loss == "multinomial":
        y = np.digitize(e + rng.logistic(size=rows), [-0.7, 0.7]).astype(float)
        y[:3] = 0, 1, 2
    else:
        y = (rng.random(rows) < special.expit(e)).astype(float)
        y[:2] = 0, 1
    x = (x + rng.normal(size=columns)) * 10 ** rng.uniform(-spread, spread, columns)
    return Data(x, y)


def random_case(seed, losses=RANDOM_LOSSES):
    """Data, an uneven partition of it, and options."""
    rng = np.random.default_rng(seed)
    loss = losses[seed % len(losses)]
    rows = int(rng.choice([25, 80, 200]))
    data = generate(
        seed,
        loss,
        rows,
        columns=int(rng.choice([1, 3, 8, 30])),
        correlation=rng.choice([0, 0.5, 0.99]),
        signal=rng.choice([0.3, 1, 4]),
        shift=rng.choice([0, -2.5, 2]),
        spread=rng.choice([0, 2]),
    )
    order = np.argsort(data.y) if rng.random() < 0.6 else rng.permutation(rows)
    cuts = rng.choice(np.arange(1, rows), rng.integers(0, 5), replace=False)
    options = {
        "loss": loss,
        "l1": float(rng.choice([0, 10 ** rng.uniform(-4, -0.5)])),
        "l2": float(rng.choice([0, 0, 10 ** rng.uniform(-4, 0)])),
        "standardize": bool(rng.random() < 0.75),
        "intercept": bool(rng.random() < 0.8),
    }
    return data, np.split(order, np.sort(cuts)), options
