"""A freshly installed small agent's disk and memory, against its limits and a full agent."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from splitfit_core.job.spec import FitSpec
from splitfit_simulations.benchmarks.ratios.ratio import Ratio
from splitfit_simulations.harness.deployment import Deployment
from splitfit_simulations.harness.installs import APART, CHECKOUT, Environment
from splitfit_simulations.harness.processes import Process

ROWS, COLUMNS = 5_000, 20
_SPEC = FitSpec(target="y", loss="logistic", l1=0.001)
_MOST_MB, _MOST_IDLE_MIB, _MOST_PEAK_MIB = 375, 80, 140
# The harness would hold polars and BLAS to one thread, and each thread takes memory.
_AS_A_USER_RUNS_IT = ("-u", "OMP_NUM_THREADS", "-u", "OPENBLAS_NUM_THREADS")


def ratios() -> Iterator[Ratio]:
    with Deployment() as running:
        installed = Environment(running.root / "environment", CHECKOUT / "agent")
        yield Ratio("The small install", installed.megabytes(), "its limit", _MOST_MB, "MB", 1)

        for seed, site in enumerate(("small", "full")):
            _rows(seed).write_csv(running.root / f"{site}.csv")
        apart = [f"{name}={value}" for name, value in APART.items()]
        program = ["env", *_AS_A_USER_RUNS_IT, "-u", "POLARS_MAX_THREADS", *apart]
        small = running.agent("small", "small.csv", program=[*program, str(installed.splitfit)])
        full = running.agent("full", "full.csv")
        running.coordinator.wait_for('site ".*" joined', times=2)
        idle, full_idle = _resident(small), _resident(full)
        fit = running.fit(_SPEC).fit
        assert (fit.status, fit.rows) == ("optimal", 2 * ROWS)
        peak, full_peak = small.peak_mib(), full.peak_mib()
        after, full_after = _resident(small), _resident(full)
        own, full_own = _anonymous(small), _anonymous(full)

    work = f"A small agent's peak, {ROWS:,} × {COLUMNS}"
    yield Ratio("A small agent, idle", idle, "its limit", _MOST_IDLE_MIB, "MiB", 1)
    yield Ratio(work, peak, "its limit", _MOST_PEAK_MIB, "MiB", 1)
    yield Ratio("A small agent, idle", idle, "a full agent", full_idle, "MiB")
    yield Ratio(work, peak, "a full agent", full_peak, "MiB")
    yield Ratio("A small agent after that job", after, "a full agent", full_after, "MiB")
    yield Ratio("Of that, not backed by files", own, "a full agent", full_own, "MiB")


def _rows(seed: int) -> pl.DataFrame:
    random = np.random.default_rng(seed)
    x = random.normal(size=(COLUMNS, ROWS))
    y = (x[:5].sum(0) + random.logistic(size=ROWS) > 0).astype(int)
    return pl.DataFrame({f"x{number}": column for number, column in enumerate(x)} | {"y": y})


def _anonymous(agent: Process) -> float:
    """The rest is libraries' pages. How many are mapped depends on the system's page cache."""
    status = Path(f"/proc/{agent.child.pid}/status").read_text()
    return int(re.findall(r"RssAnon:\s*(\d+) kB", status)[0]) / 1024


def _resident(agent: Process) -> float:
    return agent.usage()[0]
