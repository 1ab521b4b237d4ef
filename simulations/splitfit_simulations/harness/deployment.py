"""A coordinator's process in a temporary folder, and agents that join it."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

from splitfit.remote.connection import Connection
from splitfit_coordinator.membership.authority import Authority
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import ModelResult
from splitfit_simulations.harness import processes
from splitfit_simulations.harness.processes import SPLITFIT, Process


class Deployment(ExitStack):
    """All that it starts, or is given to hold, ends with the block."""

    def __init__(self) -> None:
        with ExitStack() as starting:
            self.root = Path(starting.enter_context(TemporaryDirectory()))
            self.folder = self.root / "coordinator"
            self.coordinator = starting.enter_context(processes.coordinator(self.folder))
            self.address = self.coordinator.listening_address()
            self._authority = starting.enter_context(closing(Authority(self.folder)))
            super().__init__()
            self.enter_context(starting.pop_all())

    def invite(self, name: str) -> str:
        return self._authority.invite(name, "agent")

    def invite_fleet(self, name: str, uses: int) -> str:
        return self._authority.invite_fleet(name, uses)

    def agent(self, name: str, *flags: object, program: Sequence[str] = SPLITFIT) -> Process:
        joining = "--state", self.root / name, "--join", self.invite(name)
        command = *program, "agent", *flags, *joining
        return self.enter_context(Process(command, self.root / f"{name}.log"))

    def fit(self, spec: FitSpec, deadline: float = 600) -> ModelResult:
        with Connection(self.folder) as analyst:
            model = analyst.run(spec, (), deadline, None, lambda _: None)
        assert isinstance(model, ModelResult)
        return model
