"""A fleet of 200 devices with two labels each, when all those drawn answer and when 30% never do.

The coordinator, the keeper and the devices are the real ones, with their stores, masks and default
policies. Only the network and the clock are simulated. An argument is the seed, by default 0.
"""

import random
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from splitfit import network
from splitfit.inputs.training import spec_of
from splitfit_agent.policy import DEFAULT
from splitfit_agent.site import Site
from splitfit_core.results.network import NetworkResult
from splitfit_simulations.benchmarks.fashion import data
from splitfit_simulations.benchmarks.fashion.accuracy import UNLIKE_SITES
from splitfit_simulations.harness.offline_fleet import FLEET, OfflineFleet

DEVICES, LABELS_EACH, BATCH = 200, 2, 32
OPTIONS = UNLIKE_SITES | {"fleet": FLEET, "rounds": 150, "sample": 30, "local_steps": 1}
LOST, MOST_POINTS_APART = 0.3, 2.0
_SECONDS_BETWEEN_CHECK_INS = 60


class Run(NamedTuple):
    accuracy: float
    drawn: int
    summed: int
    """Both over all the rounds of training."""


def run(lost: float, seed: int) -> Run:
    """A device that is lost takes its request, and never answers it however often it is asked."""
    drawn = set[tuple[int, str]]()
    with TemporaryDirectory() as folder, OfflineFleet(Path(folder)) as fleet:
        for number, rows in enumerate(data.split(DEVICES, LABELS_EACH)):
            installed = {"model": partial(data.task, rows, BATCH)}
            fleet.enrol(Site(f"device{number}", None, "cpu", DEFAULT, installed=installed))
        fleet.submit(spec_of("model", OPTIONS | {"seed": seed}))
        while (result := fleet.step()) is None:
            fleet.now += _SECONDS_BETWEEN_CHECK_INS
            for name in sorted(fleet.enrolled):
                fleet.fleets.hello(FLEET, name, fleet.now)
                if (ask := fleet.fleets.ask(FLEET, name, fleet.now)) is not None:
                    sweep, query = ask.sweep.number, ask.sweep.plan.query
                    if query is not None and query.step == "train":
                        drawn.add((sweep, name))
                    if random.Random(f"{seed} {sweep} {name}").random() < lost:
                        continue
                    fleet.fleets.take(FLEET, name, fleet.device(name).answer(ask), fleet.now)
                fleet.fleets.goodbye(FLEET, name, fleet.now)
        trained = {sweep for sweep, _ in drawn}
        opened = fleet.keepers[0].opened
        summed = sum(len(named) for sweep, named, _ in opened if sweep.number in trained)
    assert isinstance(result, NetworkResult)
    return Run(data.accuracy_of(network.Network(result)), len(drawn), summed)


def main() -> None:
    seed, scores = int(sys.argv[1]) if sys.argv[1:] else 0, []
    for lost in (0.0, LOST):
        accuracy, drawn, summed = run(lost, seed)
        scores.append(accuracy)
        share = f"{1 - summed / drawn:.1%} of {drawn:,} draws lost"
        print(f"{share}: {accuracy:.1f}% of the test images", flush=True)
    if abs(scores[0] - scores[1]) > MOST_POINTS_APART:
        raise SystemExit(f"The two runs are more than {MOST_POINTS_APART:g} points apart.")


if __name__ == "__main__":
    main()
