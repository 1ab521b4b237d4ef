"""A coordinator and agents as real processes, on loopback."""

import subprocess
from contextlib import ExitStack, closing, contextmanager

import numpy as np

from ports import reserved_address
from splitfit.remote.connection import Connection
from splitfit_coordinator.membership.authority import Authority
from splitfit_simulations.harness.processes import SPLITFIT, Process, wait_until

# With torch's import blocked, every test shows that the coordinator does without it.
_COORDINATOR = """
import os, sys, time

class NoTorch:  # SciPy would trip over a None in sys.modules.
    def find_spec(self, name, *_):
        if name == "torch":
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, NoTorch())
import splitfit.cli
from splitfit_coordinator.fit import Fit

def advance_unless_held(fit, *answers, advance=Fit.advance):
    while fit.round + 5 == fit.spec.max_rounds and os.path.exists("hold"):
        time.sleep(0.01)
    return advance(fit, *answers)

Fit.advance = advance_unless_held
sys.exit(splitfit.cli.main())
"""


def write_site(path, seed, rows=60):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 3)) + random.normal(size=3)
    ill = x @ [1, -1, 0] + random.logistic(size=rows) > 0
    np.savetxt(path, np.column_stack([x, ill]), "%.6g", ",", header="a,b,c,ill", comments="")
    return path


def run(*arguments, **options):
    """A command that is expected to end by itself."""
    command = [*SPLITFIT, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


class Fleet(ExitStack):
    """Daemons by name. The coordinator's is "hub". Each has a folder of that name in `root`."""

    def __init__(self, root):
        super().__init__()
        self.root = root
        self.address = self.enter_context(reserved_address())
        self.daemons = {}
        self.tokens = {}
        self._started = 0

    def start(self, *arguments, environment=None, program=SPLITFIT):
        self._started += 1
        log = self.root / f"{self._started}.log"
        return self.enter_context(Process([*program, *arguments], log, environment))

    def start_coordinator(self):
        hub = self.daemons["hub"] = self.start(
            *("coordinator", "--state", "hub", "--listen", self.address, "--log-format", "json"),
            program=(SPLITFIT[0], "-c", _COORDINATOR),
        )
        assert hub.listening_address() == self.address
        return hub

    def start_agent(self, name):
        """Always by the same command, token and all, as a service manager would."""
        if name not in self.tokens:
            self.tokens[name] = self.invite(name)
        self.daemons[name] = self.start(
            *("agent", f"{name}.csv", "--state", name, "--log-level", "debug"),
            environment={"SPLITFIT_TOKEN": self.tokens[name]},
        )
        return self.daemons[name]

    def restart(self, name):
        return self.start_coordinator() if name == "hub" else self.start_agent(name)

    def invite(self, name, role="agent"):
        with closing(Authority(self.root / "hub")) as authority:
            return authority.invite(name, role)

    def member_state(self, name):
        with closing(Authority(self.root / "hub")) as authority:
            return {member.name: member.state for member in authority.members()}[name]

    def connect(self):
        self.analyst = self.enter_context(Connection(self.root / "hub"))

    def wait_for_sites(self, *names):
        def connected():
            return {site.name for site in self.analyst.sites() if site.connected}.issuperset(names)

        wait_until(connected, f"{names} to connect")

    @contextmanager
    def unfinished(self, spec, sites):
        """Submits a job, which stops five rounds short of its limit until the block ends."""
        hold = self.root / "hold"
        hold.touch()
        try:
            yield self.analyst.submit(spec, sites).id
        finally:
            hold.unlink()

    def reach(self, job, round):
        """Returns in that round or a later one."""
        wait_until(lambda: self.analyst.status(job).round >= round, f"round {round}")

    def finish(self, job):
        wait_until(lambda: self.analyst.status(job).ended, "the job to end")
        return self.analyst.result(job)
