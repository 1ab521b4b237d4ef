"""Train a `torch.nn.Module` on rows that stay at their sites."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, TypedDict, Unpack

from splitfit import result_file
from splitfit_agent.daemon import run_agent
from splitfit_agent.network.task import Factory, Task
from splitfit_agent.policy import DEFAULT, ONE_OWNER, Policy
from splitfit_core.errors import InputError
from splitfit_core.job import FitSpec
from splitfit_core.model import Progress
from splitfit_core.network import Network
from splitfit_core.training import Training

if TYPE_CHECKING:
    from torch import Tensor

    from splitfit.remote import Connection

__all__ = ["Network", "Task", "load", "save", "serve", "state_dict", "train", "train_remote"]


class Options(TypedDict, total=False):
    rounds: int
    local_steps: int
    learning_rate: float
    rho: float | None
    l1: float
    l2: float
    fedavg: bool
    sample: int | None
    seed: int | None


def train(
    sites: Mapping[str, Factory],
    *,
    device: str = "auto",
    on_progress: Callable[[Progress], None] = lambda _: None,
    **options: Unpack[Options],
) -> Network:
    """Every site in this process."""
    # These import torch, which an analyst does not need.
    from splitfit.engines.inprocess import run_on
    from splitfit_agent.site import Site

    if not sites:
        raise InputError("training needs at least one site.")
    spec = spec_of("model", **options)
    local = [
        Site(name, None, device, ONE_OWNER, installed={spec.installed: factory})
        for name, factory in sites.items()
    ]
    return _warned(run_on(spec, local, on_progress))


async def serve(
    folder: Path | str,
    models: Mapping[str, Factory],
    *,
    token: str | None = None,
    coordinator: str | None = None,
    device: str = "auto",
    policy: Policy = DEFAULT,
) -> NoReturn:
    """Be a site's agent until cancelled. Jobs may name any of `models` that the policy allows."""
    await run_agent(
        Path(folder),
        token=token,
        coordinator=coordinator,
        device=device,
        policy=policy,
        installed=models,
    )


def train_remote(
    connection: "Connection",
    model: str,
    sites: Sequence[str] = (),
    *,
    deadline: float | None = None,
    on_progress: Callable[[Progress], None] = lambda _: None,
    **options: Unpack[Options],
) -> Network:
    """Submit the job and wait for it. No `sites` means all that are enrolled."""
    return _warned(connection.run(spec_of(model, **options), sites, deadline, None, on_progress))


def state_dict(network: Network) -> "dict[str, Tensor]":
    """For `load_state_dict`."""
    import torch

    return {name: torch.tensor(array) for name, array in network.tensors.items()}


def save(network: Network, path: Path | str) -> None:
    result_file.write(network, Path(path))


def load(path: Path | str) -> Network:
    return result_file.read(Path(path), Network)


def spec_of(model: str, **options: Unpack[Options]) -> FitSpec:
    """For `Connection.submit`, which does not wait."""
    if unknown := sorted(set(options).difference(Options.__annotations__)):
        raise InputError(f'training has no option "{unknown[0]}".')
    usual = Training()
    return FitSpec(
        target="",
        method="network",
        installed=model,
        max_rounds=options.get("rounds"),
        rho=options.get("rho"),
        l1=options.get("l1", 0.0),
        l2=options.get("l2", 0.0),
        training=Training(
            local_steps=options.get("local_steps", usual.local_steps),
            learning_rate=options.get("learning_rate", usual.learning_rate),
            fedavg=options.get("fedavg", False),
            sample=options.get("sample"),
            seed=options.get("seed"),
        ),
    )


def _warned(result: object) -> Network:
    assert isinstance(result, Network)
    for warning in result.fit.warnings:
        warnings.warn(warning, stacklevel=3)
    return result
