"""The a9a case on 16 devices that run `splitfit agent --once`, never more than two at a time.

python -m splitfit_simulations.benchmarks.fleets.sleepers DATA [--warm]

Rows are sorted by label, and two devices leave for good in mid-fit. With --warm the processes are
forked from one that has imported torch, which saves most of the time.
"""

import argparse
import itertools
import time
from collections import Counter
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.sparse import csr_array
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from splitfit.remote.connection import Connection
from splitfit_agent.membership.identity import Identity
from splitfit_core.results.model import ModelResult
from splitfit_simulations.benchmarks.fleets.accuracy import relative_gap
from splitfit_simulations.cases import CASES
from splitfit_simulations.harness.deployment import Deployment
from splitfit_simulations.harness.waking import wake
from splitfit_simulations.partition import by_label

DEVICES, AWAKE = 16, 2
# Each of these devices, one of each class, is last heard from in that sweep.
_LEAVERS = {3: 3, 14: 5}
_MOST_CHECK_INS = 60 * DEVICES
_SPEC = replace(CASES["a9a"].spec, method="fleet", fleet="census")


class Outcome(NamedTuple):
    model: ModelResult
    check_ins: Counter[int]
    gap: float
    """Relative to the pooled optimum of the devices that the model names."""


def run(data: Path, warm: bool) -> Outcome:
    x, y = load_svmlight_file(data / "a9a.svm.gz")
    parts = by_label(y, DEVICES)
    with Deployment() as running, Connection(running.folder) as analyst:
        for number, rows in enumerate(parts):
            dump_svmlight_file(x[rows], y[rows], f"{running.root}/{number}.svm", zero_based=False)
        running.agent("keeper", "--keeper")
        token = running.invite_fleet(_SPEC.fleet, DEVICES)
        running.coordinator.wait_for('keeper "keeper" connected')
        job, awake, check_ins = analyst.submit(_SPEC).id, dict[int, BaseProcess](), Counter[int]()

        def let_one_sleep() -> None:
            wait([process.sentinel for process in awake.values()])
            for number in [each for each, process in awake.items() if not process.is_alive()]:
                if awake.pop(number).exitcode:
                    raise RuntimeError((running.root / f"{number}.log").read_text())

        for number in itertools.islice(itertools.cycle(range(DEVICES)), _MOST_CHECK_INS):
            while len(awake) == AWAKE or number in awake:
                let_one_sleep()
            if (status := analyst.status(job)).ended:
                break
            if status.round <= _LEAVERS.get(number, status.round):
                place = running.root / str(number)
                flags = "--once", "--state", place, "--join", token
                command = "agent", place.with_suffix(".svm"), *flags
                log, slow = (
                    place.with_suffix(".log"),
                    [relative_gap.__module__, Deployment.__module__],
                )
                awake[number] = wake(command, log, cold=not warm, imported=slow)
                check_ins[number] += 1
        while awake:
            let_one_sleep()
        model = analyst.result(job)
        names = [Identity.load(running.root / str(number)).name for number in range(DEVICES)]
    assert isinstance(model, ModelResult)
    rows = np.concatenate([parts[names.index(name)] for name in model.fit.site_names])
    assert model.fit.rows == len(rows)
    covered = csr_array(x[rows])
    w = np.array([model.coefficients.get(str(column + 1), 0.0) for column in range(x.shape[1])])
    scales = np.sqrt((covered.power(2).mean(0) - covered.mean(0) ** 2).clip(min=0))
    return Outcome(model, check_ins, relative_gap(model, covered, 1.0 * (y[rows] > 0), w, scales))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--warm", action="store_true")
    arguments, began = parser.parse_args(), time.monotonic()
    model, check_ins, gap = run(arguments.data, arguments.warm)
    print(
        f"{model.fit.status} in {model.fit.rounds} sweeps, {check_ins.total()} check-ins and "
        f"{time.monotonic() - began:.0f} s; it covers {len(model.fit.site_names)} of {DEVICES} "
        f"devices, and is {gap:.1e} above their pooled optimum"
    )
    for progress in model.history:
        print(f"{progress.round:>3}  {progress.step}")


if __name__ == "__main__":
    main()
