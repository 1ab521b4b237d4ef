"""A fit of one site's 500,000 × 100 table on NumPy without SciPy, against the same on torch.

Times are the best of three, from the table in memory, and leave out importing torch.
"""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from unittest import mock

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from splitfit_agent.tables.table import Table
from splitfit_core.job.spec import FitSpec
from splitfit_simulations.benchmarks.ratios.logistic import site_rows
from splitfit_simulations.benchmarks.ratios.ratio import Ratio
from splitfit_simulations.fits import fit_here
from splitfit_simulations.partition import as_tables

_ROWS = 500_000
_LOSSES = ("squared", "logistic", "probit")
_REPEATS = 3
_MOST = 1.3


def ratios() -> Iterator[Ratio]:
    few, tables = _table(1000), _table(_ROWS)
    for threads in sorted({1, len(os.sched_getaffinity(0))}):
        # One thread's CPU time is not disturbed by what else the machine runs.
        clock = time.process_time if threads == 1 else time.perf_counter
        for loss in _LOSSES:
            spec = FitSpec(target="y", loss=loss, l2=1e-4)
            fit_here(spec, few)
            torch.set_num_threads(threads)
            with threadpool_limits(threads):
                seconds = _best_seconds(spec, tables, clock)
            measure = f"NumPy, {loss}, {_ROWS:,} × 100, {threads} thread{'s' * (threads > 1)}"
            yield Ratio(measure, seconds["numpy"], "torch", seconds["cpu"], "s", _MOST)


def _table(rows: int) -> Mapping[str, Table]:
    return as_tables(*site_rows(0, rows), [np.arange(rows)])


def _best_seconds(
    spec: FitSpec, tables: Mapping[str, Table], clock: Callable[[], float]
) -> dict[str, float]:
    best, objectives = {"numpy": math.inf, "cpu": math.inf}, []
    for device in [*best] * _REPEATS:
        with mock.patch.dict(sys.modules, {"scipy": None} if device == "numpy" else {}):
            start = clock()
            fit = fit_here(spec, tables, device).fit
            best[device] = min(best[device], clock() - start)
        assert fit.status == "optimal"
        assert fit.objective is not None
        objectives.append(fit.objective)
    assert np.allclose(objectives, objectives[0], rtol=1e-8, atol=0)
    return best
