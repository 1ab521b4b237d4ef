"""An empty round beside bare gRPC and Flower. They take turns, so that they share any noise."""

import asyncio
from collections import defaultdict
from collections.abc import Iterator
from statistics import median

from splitfit_simulations.benchmarks.ratios.bare_round import bare_fleet
from splitfit_simulations.benchmarks.ratios.empty_round import fleet
from splitfit_simulations.benchmarks.ratios.peers.running import run_peer
from splitfit_simulations.benchmarks.ratios.ratio import Ratio

_TURNS = 3


def ratios() -> Iterator[Ratio]:
    ms = asyncio.run(milliseconds(8, 100, rounds=100, with_flower=True))
    measure = "Empty round, 8 agents, 100 numbers, masked"
    yield Ratio(measure, ms["masked"], "bare gRPC", ms["bare"], "ms", 3)
    yield Ratio(measure, ms["masked"], "Flower", ms["flower"], "ms", 1)
    ms = asyncio.run(milliseconds(8, 10**6, rounds=8, with_flower=True))
    measure = "Empty round, 8 agents, 10⁶ numbers"
    yield Ratio(f"{measure}, unmasked", ms["unmasked"], "bare gRPC", ms["bare"], "ms", 1.4)
    yield Ratio(f"{measure}, masked", ms["masked"], "Flower", ms["flower"], "ms", 1)
    ms = asyncio.run(milliseconds(1000, 100, rounds=4, with_flower=False))
    measure = "Empty round, 1,000 agents, 100 numbers, masked"
    yield Ratio(measure, ms["masked"], "bare gRPC", ms["bare"], "ms", 4)


async def milliseconds(
    agents: int, numbers: int, rounds: int, with_flower: bool
) -> dict[str, float]:
    """The median round of each kind."""
    seconds = defaultdict[str, list[float]](list)
    async with bare_fleet(agents) as bare, fleet(agents) as ours:
        for _ in range(_TURNS):
            seconds["bare"] += await bare.seconds(numbers, rounds)
            seconds["masked"] += await ours.seconds(numbers, rounds, mask=True)
            seconds["unmasked"] += await ours.seconds(numbers, rounds, mask=False)
            if with_flower:
                flower = await asyncio.to_thread(run_peer, "flower", agents, numbers, rounds)
                seconds["flower"] += flower["seconds"]
    return {kind: 1000 * median(times) for kind, times in seconds.items()}
