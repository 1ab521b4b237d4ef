"""Train a `torch.nn.Module` on rows that stay at their sites."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from splitfit.engines import installed
from splitfit.inputs import training
from splitfit.outputs import result_file
from splitfit.outputs.event_log import EventLog
from splitfit.remote.connection import Connection
from splitfit_agent.installed.task import Factory, Task
from splitfit_core.job.options import FleetOptions
from splitfit_core.job.training import CoordinatorOptimizer, PrivacyUnit, Schedule, Training
from splitfit_core.results.model import Progress
from splitfit_core.results.network import NetworkResult

if TYPE_CHECKING:
    from torch import Tensor, nn

__all__ = ["Network", "Task", "train"]

_USUAL = Training()


class Network:
    """The weights that training ended with, and how it went."""

    def __init__(self, record: NetworkResult) -> None:
        self._record = record
        self.tensors = record.tensors
        self.left_out = record.left_out
        self.held_out = record.held_out
        self.privacy = record.privacy
        self.fit = record.fit
        self.history = record.history

    @staticmethod
    def load(path: str | PathLike[str]) -> "Network":
        return Network(result_file.read(Path(path), NetworkResult))

    def save(self, path: str | PathLike[str]) -> None:
        result_file.write(self._record, Path(path))

    def state_dict(self) -> "dict[str, Tensor]":
        """For `load_state_dict`."""
        import torch

        return {name: torch.tensor(array) for name, array in self.tensors.items()}

    def load_into(self, model: "nn.Module") -> None:
        """Give a model these weights. Those that were left out must be its own already."""
        from splitfit_agent.methods.network.frozen import load_into

        load_into(model, self.tensors, self.left_out)

    def __repr__(self) -> str:
        return f"<splitfit.network.Network: {self.fit.rounds} rounds, {self.fit.sites} sites>"


def train(
    sites: Mapping[str, Factory] | Connection,
    name: str = "model",
    *,
    rounds: int | None = None,
    local_steps: int = _USUAL.local_steps,
    learning_rate: float = _USUAL.learning_rate,
    rho: float | None = None,
    l1: float = 0.0,
    l2: float = 0.0,
    fedavg: bool = False,
    sample: int | None = None,
    seed: int | None = None,
    coordinator_optimizer: CoordinatorOptimizer = "plain",
    coordinator_rate: float | None = None,
    schedule: Schedule = "constant",
    score_every: int | None = None,
    patience: int | None = None,
    start: str | PathLike[str] | None = None,
    reply_bytes: int = _USUAL.reply_bytes,
    send_frozen: bool = _USUAL.send_frozen,
    epsilon: float | None = None,
    delta: float = _USUAL.delta,
    clip: float = _USUAL.clip,
    privacy_unit: PrivacyUnit = "row",
    honest: float = _USUAL.honest,
    batch_share: float = _USUAL.batch_share,
    mask: bool = True,
    min_sites: int | None = None,
    fleet: str = "",
    coverage: float = FleetOptions.coverage,
    device: str = "auto",
    agents: Sequence[str] = (),
    deadline: float | None = None,
    grace: float | None = None,
    tensorboard: str | PathLike[str] | None = None,
    on_progress: Callable[[Progress], None] = lambda _: None,
) -> Network:
    """On factories that are here, or on those that a connection's agents installed as `name`."""
    options = {key: value for key, value in locals().items() if key in training.OPTIONS}
    weights = training.read_start(start)
    spec = training.spec_of(name, options, weights)
    with EventLog(None if tensorboard is None else Path(tensorboard), warnings.warn) as log:
        told = log.before(on_progress)
        result = installed.run(spec, sites, agents, deadline, told, device, grace, weights)
        log.finish(result)
    assert isinstance(result, NetworkResult)
    return Network(result)
