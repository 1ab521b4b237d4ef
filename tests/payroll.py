"""Three uneven payrolls whose oldest person has a salary to keep, and sites that remember jobs."""

import secrets
from unittest import mock

import numpy as np
import pandas as pd

from splitfit.engines.inprocess import run_on
from splitfit.inputs.language import parsed
from splitfit.inputs.options import spec_of
from splitfit_agent.policy import DEFAULT
from splitfit_agent.site import Site
from splitfit_agent.storage.row_memory import RowMemory
from splitfit_agent.tables.table import Table
from splitfit_core.job.spec import FitSpec

OLDEST, SECRET = 17, 73_519.0


def pooled():
    random, count = np.random.default_rng(20), 220
    rows = pd.DataFrame({"id": np.arange(count), "age": random.integers(18, 81, count)})
    rows["sex"] = random.choice(["F", "M"], count)
    rows["salary"] = (3e4 + 400 * rows.age + random.normal(0, 5e3, count)).round()
    rows["chol"] = random.normal(200, 30, count).round().astype(float)
    rows.loc[5::10, "chol"] = np.nan
    rows.loc[[*range(20, 28), *range(130, 135), 210], "age"] = 16
    rows.loc[OLDEST, ["age", "salary"]] = 97, SECRET
    rows.loc[40, "salary"] = 50_000.5
    return rows


def payroll():
    rows = pooled()
    return {"a": rows[:120], "b": rows[120:190], "c": rows[190:]}


class Sites:
    """In this process. With a folder, each remembers its jobs there as an agent does."""

    def __init__(self, frames, folder=None, policy=DEFAULT):
        self.sites, self.memories = [], []
        for name, rows in frames.items():
            if folder is not None:
                (folder / name).mkdir(exist_ok=True)
                self.memories.append(RowMemory(folder / name))
            table = Table.from_columns({column: rows[column].to_numpy() for column in rows})
            memory = self.memories[-1] if folder else None
            self.sites.append(Site(name, table, "cpu", policy, memory=memory))

    def run(self, target=None, between=lambda fit, job: None, **options):
        """`between` is called before each round."""
        if options.get("method") in ("describe", "covariance"):
            options["features"] = tuple(options.get("features", ()))
            spec = FitSpec(target="", **parsed({k: v for k, v in options.items() if v}))
        else:
            spec = spec_of(target, options)
        job = secrets.token_hex(6)

        def next_round(fit):
            between(fit, job)
            return min(fit.queries)

        with mock.patch("splitfit.engines.rounds._JOB", job):
            return run_on(spec, self.sites, lambda _: None, next_round)

    def close(self):
        for memory in self.memories:
            memory.close()


def shows_the_secret(opened):
    """Whether any sum is the salary or its square, or one sum is that times another."""
    numbers = np.hstack([np.ravel(each) for _, sums in opened for each in sums.values()])
    numbers = np.unique(numbers.astype(float))
    numbers = np.append(numbers[(np.abs(numbers) > 1e-3) & (np.abs(numbers) < 1e15)], 1.0)
    ratios = numbers[:, None] / numbers
    return any(np.isclose(ratios, SECRET**power, rtol=1e-6).any() for power in (1, 2))
