"""What a check-in costs as a fleet grows. The arguments are the numbers of devices. It needs Linux.

Every device has its own state folder, key and certificate, and makes each check-in as `--once`
does, on a new TLS connection. They take turns in this process. The coordinator and three keepers
have a process each.
"""

import asyncio
import itertools
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
import torch

from splitfit_agent.daemon.device import run_device
from splitfit_agent.membership.identity import Identity
from splitfit_agent.policy import DEFAULT
from splitfit_agent.tables.table import Table
from splitfit_core.arrays import Array
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import ModelResult
from splitfit_simulations.harness.deployment import Deployment
from splitfit_simulations.harness.metered_link import metered
from splitfit_simulations.harness.processes import Process

ROWS_AT_A_DEVICE, COLUMNS, KEEPERS = 20, 10, 3
_SPEC = FitSpec(target="y", method="fleet", fleet="meters", l2=0.01)
_AWAKE = 4
_MOST_LAPS = 30
_DEADLINE_SECONDS = 4 * 3600
# Devices have a disk each. Here they would all queue for the coordinator's.
_MEMORY_FOLDER = "/dev/shm"


@dataclass(frozen=True)
class Cost:
    """Times and bytes are the whole fit's, divided by its check-ins."""

    devices: int
    covered: int
    sweeps: int
    check_ins: int
    above_pooled: float
    cpu_seconds: float
    keeper_cpu_seconds: float
    bytes_in: float
    bytes_out: float
    keeper_bytes: float
    idle_mib: float
    peak_mib: float
    keeper_peak_mib: float


async def measure(devices: int) -> Cost:
    random = np.random.default_rng(0)
    x = random.normal(size=(devices, ROWS_AT_A_DEVICE, COLUMNS))
    x += random.normal(size=(devices, 1, COLUMNS))
    y = x[..., :5].sum(axis=-1) + random.normal(size=x.shape[:2])
    with Deployment() as running, TemporaryDirectory(dir=_MEMORY_FOLDER) as root:
        coordinator, idle = running.coordinator, running.coordinator.peak_mib()
        async with metered(running.address) as link, metered(running.address) as keepers_link:
            flags = "--keeper", "--coordinator", keepers_link.address
            keepers = [running.agent(f"keeper-{n}", *flags) for n in range(KEEPERS)]
            folders = [Path(root, str(number)) for number in range(devices)]
            names = await _enrol(folders, running.invite_fleet(_SPEC.fleet, devices), link.address)
            await asyncio.to_thread(coordinator.wait_for, 'keeper ".*" connected', KEEPERS)

            def meters() -> Array:
                relayed = keepers_link.up + keepers_link.down
                return np.array([_cpu(coordinator), _cpu(keepers[0]), link.up, link.down, relayed])

            before = meters()
            model, check_ins = await _fit(running, folders, x, y)
            cpu, keeper_cpu, up, down, relayed = (meters() - before) / check_ins
            peaks = coordinator.peak_mib(), keepers[0].peak_mib()
    covered = np.isin(names, model.fit.site_names)
    above = _above_pooled(model, x[covered].reshape(-1, COLUMNS), y[covered].ravel())
    counts = devices, int(covered.sum()), model.fit.rounds, check_ins
    return Cost(*counts, above, cpu, keeper_cpu, up, down, relayed, idle, *peaks)


def main(sizes: Sequence[int]) -> None:
    torch.set_num_threads(1)
    print(
        "| Devices | Covered | Sweeps | Check-ins | Gap | CPU ms | A keeper's CPU ms | kB in "
        "| kB out | kB with keepers | Idle MiB | Peak MiB | A keeper's peak MiB |"
    )
    print("|--:" * 13 + "|")
    for size in sizes:
        cost = asyncio.run(measure(size))
        print(
            f"| {cost.devices:,} | {cost.covered:,} | {cost.sweeps} | {cost.check_ins:,} "
            f"| {cost.above_pooled:.0e} | {1000 * cost.cpu_seconds:.2f} "
            f"| {1000 * cost.keeper_cpu_seconds:.2f} | {cost.bytes_in / 1000:.1f} "
            f"| {cost.bytes_out / 1000:.1f} | {cost.keeper_bytes / 1000:.1f} "
            f"| {cost.idle_mib:.0f} | {cost.peak_mib:.0f} | {cost.keeper_peak_mib:.0f} |",
            flush=True,
        )


async def _enrol(folders: Sequence[Path], token: str, address: str) -> list[str]:
    names, turns, began = [""] * len(folders), enumerate(folders), time.monotonic()

    async def enrol_some() -> None:
        for number, folder in turns:
            identity = await Identity.join(token, folder, "agent", address=address, patience=60)
            names[number] = identity.name

    await asyncio.gather(*(enrol_some() for _ in range(_AWAKE)))
    print(f"{len(folders):,} enrolled in {time.monotonic() - began:.0f} s", file=sys.stderr)
    return names


async def _fit(
    running: Deployment, folders: Sequence[Path], x: Array, y: Array
) -> tuple[ModelResult, int]:
    """The devices wake in turn until the job ends. Gives the number of their check-ins too."""
    turns, check_ins = itertools.chain(*[range(len(folders))] * _MOST_LAPS), 0

    async def wake_some() -> None:
        nonlocal check_ins
        for number in turns:
            if fitting.done():
                return
            await _check_in(folders[number], x[number], y[number])
            check_ins += 1
        raise TimeoutError(f"the fit took over {_MOST_LAPS} check-ins a device")

    # The job is followed as `splitfit fit` follows it, and the coordinator pays for that too.
    fitting = asyncio.create_task(asyncio.to_thread(running.fit, _SPEC, _DEADLINE_SECONDS))
    await asyncio.to_thread(running.coordinator.wait_for, "submitted")
    await asyncio.gather(*(wake_some() for _ in range(_AWAKE)))
    return await fitting, check_ins


async def _check_in(folder: Path, x: Array, y: Array) -> None:
    def table() -> Table:
        return Table.from_columns({f"x{n}": column for n, column in enumerate(x.T)} | {"y": y})

    await run_device(folder, lambda: (table, DEFAULT), device="cpu", once=True)


def _above_pooled(model: ModelResult, x: Array, y: Array) -> float:
    """Relative to scikit-learn's optimum on the rows of the devices that the model names."""
    from sklearn.linear_model import Ridge

    scales = x.std(axis=0)
    pooled = Ridge(_SPEC.l2 * len(y)).fit(x / scales, y)

    def objective(intercept: float, w: Array) -> float:
        penalty = _SPEC.l2 * np.sum((scales * w) ** 2)
        return float(np.mean((y - intercept - x @ w) ** 2) + penalty) / 2

    ours = np.array([model.coefficients[f"x{n}"] for n in range(COLUMNS)])
    best = objective(pooled.intercept_, pooled.coef_ / scales)
    return (objective(model.intercept, ours) - best) / best


def _cpu(process: Process) -> float:
    times = psutil.Process(process.child.pid).cpu_times()
    return times.user + times.system


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [1_000, 10_000])
