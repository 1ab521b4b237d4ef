"""Cox's model of 1,000,000 × 20 on 8 sites, against R's coxph on the pooled rows."""

import math
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import splitfit
from splitfit_core.arrays import Array
from splitfit_core.errors import SplitfitError
from splitfit_simulations.benchmarks.ratios.ratio import Ratio

_ROWS, _COLUMNS, _SITES = 1_000_000, 20, 8
_NAMES = ("time", "event", *(f"x{column}" for column in range(_COLUMNS)))
_REPEATS = 2
# coxph ties times within 1.5e-8 of their mean, and these steps are wider than that.
_DECIMALS = 6


class _Run(NamedTuple):
    wall: float
    cpu: float
    log_likelihood: float


def ratios() -> Iterator[Ratio]:
    if shutil.which("Rscript") is None:
        raise SplitfitError("the measure cox needs Rscript, with the package survival.")
    # A tiny fit brings in the imports that are made late.
    _ours([_site_rows(0, 1_000)])
    tenth = _ours([_site_rows(site, _ROWS // _SITES // 10) for site in range(_SITES)])
    sites = [_site_rows(site, _ROWS // _SITES) for site in range(_SITES)]
    ours, theirs = _ours(sites), _coxph(sites)
    assert math.isclose(ours.log_likelihood, theirs.log_likelihood, rel_tol=1e-9)
    whole, smaller = f"Cox, {_ROWS:,} × {_COLUMNS}, {_SITES} sites", f"{_ROWS // 10:,} rows"
    for measure, against, other, most in (
        (whole, "R's coxph", theirs, 1),
        ("Cox, ten times the rows", smaller, tenth, 13),
    ):
        yield Ratio(f"{measure}: time", ours.wall, against, other.wall, "s", most)
        yield Ratio(f"{measure}: CPU time", ours.cpu, against, other.cpu, "s", most)


def _site_rows(site: int, rows: int) -> Array:
    """A row for each of `_NAMES`. Each site has its own Weibull baseline. Few times are tied."""
    truth = np.random.default_rng(0).normal(0, 1 / math.sqrt(_COLUMNS), _COLUMNS)
    random = np.random.default_rng([1, site])
    x = random.standard_normal((_COLUMNS, rows)) + random.normal(0, 0.5, rows)
    death = (random.exponential(size=rows) / np.exp(truth @ x)) ** (1 / (1 + site / _SITES))
    loss = random.exponential(2, rows)
    return np.vstack([np.minimum(death, loss).round(_DECIMALS), death <= loss, x])


def _ours(sites: list[Array]) -> _Run:
    tables, runs = [dict(zip(_NAMES, site, strict=True)) for site in sites], []
    for _ in range(_REPEATS):
        wall, cpu = time.perf_counter(), time.process_time()
        found = splitfit.fit(tables, "time", loss="cox", event="event").inference
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        assert found is not None
        assert found.log_likelihood is not None
        runs.append(_Run(wall, cpu, found.log_likelihood))
    return min(runs)


def _coxph(sites: list[Array]) -> _Run:
    """Only the call to coxph is timed."""
    numbered = [np.insert(rows, 0, site, axis=0) for site, rows in enumerate(sites)]
    with tempfile.TemporaryDirectory() as folder:
        np.hstack(numbered).tofile(file := Path(folder) / "rows")
        command = ["Rscript", str(Path(__file__).parent / "peers" / "with_coxph.R"), str(file)]
        printed = [subprocess.check_output([*command, str(_ROWS)]) for _ in range(_REPEATS)]
    return min(_Run(*map(float, each.split())) for each in printed)
