"""How near a fleet's model comes to the pooled optimum of the devices that it covers.

python -m splitfit_simulations.benchmarks.fleets.accuracy DATA [--seeds 10] [CASE...]

Devices hold rows sorted by the target, under the default policy. The judge is SciPy's L-BFGS-B, on
formulas written here.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from msgspec.structs import replace
from scipy import optimize, special
from scipy.sparse import csr_array, vstack
from threadpoolctl import threadpool_limits

from splitfit_agent.setup.description import describe
from splitfit_agent.setup.rows import choose_rows
from splitfit_agent.tables.sparse_table import Matrix
from splitfit_agent.tables.table import Table
from splitfit_coordinator.setup.agreement import agree
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.coding import Description
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import ModelResult
from splitfit_simulations.cases import CASES
from splitfit_simulations.fleet.churn import Churn, Device, Simulation
from splitfit_simulations.partition import as_sparse_tables, as_tables, by_label

DEVICES = {"parkinsons": 500, "bike": 1000, "a9a": 300, "heart": 70, "spam": 400, "cancer": 50}

_LOSSES = {
    "squared": lambda e, y: ((e - y) ** 2 / 2, e - y),
    "logistic": lambda e, y: (np.logaddexp(0, e) - y * e, special.expit(e) - y),
    "poisson": lambda e, y: (np.exp(e) - y * e, np.exp(e) - y),
}


class Run(NamedTuple):
    model: ModelResult
    check_ins: float
    covered: float
    gap: float
    """Under the scales that the job fixed, which define its objective."""
    gap_at_own_scales: float
    """Under those of the covered rows, as a new fit of those rows would have."""


class Remembering(Device):
    """Its replies in set-up are the same for every seed, and cost as much as all the rest."""

    def __init__(self, table: Table, spec: FitSpec) -> None:
        super().__init__(table, spec)
        self._description = super().describe()
        self._replies: dict[tuple[str, bytes], Arrays] = {}

    def describe(self) -> Description:
        return self._description

    def answer(self, query: Query) -> Arrays:
        if query.arrays:
            return super().answer(query)
        # Each job sets up before its first pull, and must not inherit the last one's workspace.
        self.workspace, key = None, (query.step, query.coding.digest)
        if key not in self._replies:
            self._replies[key] = super().answer(query)
        return self._replies[key]


class Fleet:
    def __init__(self, name: str, folder: Path) -> None:
        case = CASES[name]
        sites = case.load(folder)
        coding = agree(case.spec, {site: describe(each, case.spec) for site, each in sites.items()})
        rows = [choose_rows(table, case.spec, coding) for table in sites.values()]
        self._x = csr_array(vstack([csr_array(each.x) for each in rows]))
        self._y = np.concatenate([each.y for each in rows])
        parts, sparse = by_label(self._y, DEVICES[name]), coding.numbered is not None
        if sparse:
            self._tables = as_sparse_tables(self._x, self._y, parts)
        else:
            self._tables = as_tables(self._x.toarray(), self._y, parts)
        self._rows = dict(zip(self._tables, parts, strict=True))
        spec = replace(case.spec, features=(), drop=(), positive=(), method="fleet", fleet=name)
        self._spec = replace(spec, target="label" if sparse else "y")
        self._devices = {name: Remembering(each, self._spec) for name, each in self._tables.items()}

    def run(self, churn: Churn, coverage: float = 0.8) -> Run:
        spec = replace(self._spec, coverage=coverage)
        devices = self._devices
        simulation = Simulation(spec, devices, churn)
        model = simulation.run()
        rows = np.concatenate([self._rows[name] for name in model.fit.site_names])
        assert model.fit.fleet is not None
        assert model.fit.rows == len(rows)
        x, y = self._x[rows], self._y[rows]
        names = [str(column + 1) for column in range(x.shape[1])]
        w = np.array([model.coefficients.get(name, 0.0) for name in names])
        own = np.sqrt((x.power(2).mean(0) - x.mean(0) ** 2).clip(min=0))
        fixed = np.array(
            [model.fit.fleet.scales.get(n, s) for n, s in zip(names, own, strict=True)]
        )
        gaps = (relative_gap(model, x, y, w, scales) for scales in (fixed, own))
        return Run(
            model,
            simulation.check_ins / len(devices),
            len(model.fit.site_names) / len(devices),
            *gaps,
        )


def relative_gap(model: ModelResult, x: Matrix, y: Array, w: Array, scales: Array) -> float:
    """Relative. The lasso's coefficients are split by sign, which makes it smooth within bounds."""
    units, l1 = np.where(scales > 0, scales, 1.0), model.options.l1
    means: Array = x.mean(0)

    def objective(v: Array) -> tuple[float, Array]:
        up, down = v[1:].reshape(2, -1)
        coefficients = (up - down) / units
        losses, slopes = _LOSSES[model.loss](v[0] + x @ coefficients - means @ coefficients, y)
        gradient = (slopes @ x / len(y) - slopes.mean() * means) / units
        value = losses.mean() + l1 * v[1:].sum()
        return value, np.hstack([slopes.mean(), l1 + gradient, l1 - gradient])

    ours = np.hstack([model.intercept + means @ w, (w * units).clip(0), (-w * units).clip(0)])
    bounds = [(None, None)] + [(0, None)] * (len(ours) - 1)
    options: Any = {"ftol": 0, "gtol": 1e-10, "maxiter": 2000, "maxcor": 30}
    least = optimize.minimize(
        objective, ours, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).fun
    return float((objective(ours)[0] - least) / abs(least))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(DEVICES))
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    print(
        "| Case | Devices | Check-ins a device | Covered | Median gap | Worst gap "
        "| At the covered rows' scales | Nobody leaves: status, gap, off the known optimum |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|---|")
    for name in arguments.cases:
        fleet = Fleet(name, arguments.data)
        runs = [fleet.run(Churn(seed=seed)) for seed in range(arguments.seeds)]
        check_ins, covered, gaps, own = np.array([run[1:] for run in runs]).T
        whole = fleet.run(Churn(leaving=0), coverage=1).model.fit
        assert whole.objective is not None
        proved = "none" if whole.gap is None else f"{whole.gap / abs(whole.objective):.0e}"
        off = abs(whole.objective / CASES[name].optimum - 1)
        print(
            f"| {name} | {DEVICES[name]:,} | {check_ins.mean():.1f} | {covered.mean():.0%} "
            f"| {np.median(gaps):.0e} | {gaps.max():.0e} | {np.median(own):.0e}, {own.max():.0e} "
            f"| {whole.status}, {proved}, {off:.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
