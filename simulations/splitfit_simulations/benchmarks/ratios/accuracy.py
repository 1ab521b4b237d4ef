"""Times at equal accuracy. One function, which is neither side's, judges every answer."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import numpy as np

from splitfit_core.arrays import Array
from splitfit_core.errors import SplitfitError
from splitfit_simulations.benchmarks.ratios.peers.running import run_peer

Answer = TypeVar("Answer")

GAP = 1e-6
"""The relative gap that both sides must reach."""
_REPEATS = 3
_TOO_LONG_TO_REPEAT = 5
_MOST_STEPS = 8


@dataclass(frozen=True)
class Timed:
    name: str
    seconds: float
    gap: float

    @property
    def label(self) -> str:
        short = f", stopped at a gap of {self.gap:.0e}"
        return self.name + ("" if self.gap <= GAP else short)


def ours(fit: Callable[[], Answer], gap_of: Callable[[Answer], float]) -> float:
    """The least seconds of a few runs."""
    seconds = []
    for _ in range(_REPEATS):
        start = time.perf_counter()
        answer = fit()
        seconds.append(time.perf_counter() - start)
        if not (gap := gap_of(answer)) <= GAP:
            raise SplitfitError(f"splitfit stopped at a gap of {gap:.1e}, so there is no ratio.")
    return min(seconds)


@dataclass(frozen=True)
class Peers:
    """Each script reads the folder's arrays, writes `answer.npy` there, and prints its seconds."""

    folder: Path
    gap_of: Callable[[Array], float]

    def once(self, name: str, script: str, *arguments: object) -> Timed:
        seconds = run_peer(script, self.folder, *arguments)["seconds"]
        run = Timed(name, seconds, self.gap_of(np.load(self.folder / "answer.npy")))
        print(f"{name}: {run.seconds:.2f} s, gap {run.gap:.1e}", file=sys.stderr)
        return run

    def at_loosest(
        self, name: str, script: str, solver: str, tol: float, patience: float = math.inf
    ) -> Timed:
        """Steps by √10 from `tol` to the loosest tolerance that reaches the gap.

        It gives up after a run of more seconds than `patience`.
        """

        def run_at(steps: int) -> Timed:
            tighter = tol * 10 ** (-steps / 2)
            return self.once(f"{name} (tol {tighter:.0e})", "timed", script, solver, tighter)

        steps, run = 0, run_at(0)
        while run.gap <= GAP and steps > -_MOST_STEPS and (looser := run_at(steps - 1)).gap <= GAP:
            steps, run = steps - 1, looser
        while not run.gap <= GAP and run.seconds < patience and steps < _MOST_STEPS:
            steps += 1
            run = run_at(steps)
        if run.seconds >= min(patience, _TOO_LONG_TO_REPEAT):
            return run
        repeats = (run_at(steps) for _ in range(_REPEATS - 1))
        return min([run, *repeats], key=lambda each: each.seconds)


@contextmanager
def peers_on(gap_of: Callable[[Array], float], **arrays: Array | float) -> Iterator[Peers]:
    with TemporaryDirectory() as name:
        for key, array in arrays.items():
            np.save(Path(name, key), array)
        yield Peers(Path(name), gap_of)
