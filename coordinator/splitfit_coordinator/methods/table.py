"""Where the coordinator's half of each method is. A job imports only its own.

A half is a tagged struct, which is its own checkpoint. Its place is "module:class", and a module
that begins with a dot is relative to this folder.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, Protocol, Union

from splitfit_coordinator.linear.outcome import Outcome
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import Progress
from splitfit_core.results.result import Result


@dataclass(frozen=True)
class CoordinatorHalf:
    place: str
    standardised: bool = False
    """After the moments it gets `begin(problem, sites)`. Others get `begin(spec, descriptions)`."""
    for_a_path: str = ""
    for_a_theta: str = ""
    stateless: bool = False
    """Sites keep nothing between rounds. It has `charge(query)`, for a round that gave no sum."""
    outlasts_sites: bool = False
    """With `min_sites` it need not begin again when one is lost. It has `go_on`."""


HALVES = {
    "admm": CoordinatorHalf(
        ".admm.method:Admm",
        standardised=True,
        for_a_path=".path.method:PenaltyPath",
        for_a_theta=".admm.theta:ThetaSearch",
    ),
    "async": CoordinatorHalf(".asynchronous.method:Asynchronous", standardised=True),
    "dso": CoordinatorHalf(".dso.method:Dso", standardised=True),
    "mixed": CoordinatorHalf(".mixed.method:Mixed", standardised=True),
    "sharing": CoordinatorHalf(".column_split.method:ColumnSplit"),
    "private": CoordinatorHalf(".private.method:Private", stateless=True),
    "fleet": CoordinatorHalf(".fleet.method:Fleet"),
    "shared-baseline": CoordinatorHalf(
        ".time_grid.shared_baseline:SharedBaseline", standardised=True
    ),
    "survival": CoordinatorHalf(".time_grid.curves:Curves"),
    "covariance": CoordinatorHalf(".covariance.method:Covariance", standardised=True),
    "exchange": CoordinatorHalf(".exchange.method:Exchange"),
    "consensus": CoordinatorHalf(".own_problem.method:OwnProblems"),
    "network": CoordinatorHalf(".network.method:Trainer", outlasts_sites=True),
    "private-network": CoordinatorHalf(".network.private:PrivateTrainer", stateless=True),
    "describe": CoordinatorHalf(".summary.method:Summarising"),
    "evaluate": CoordinatorHalf(".evaluation.method:Evaluating"),
}


def struct_for(spec: FitSpec) -> Any:
    half = HALVES[spec.method]
    if half.for_a_theta and LOSSES[spec.loss].has_theta:
        return _load(half.for_a_theta)
    return _load(half.for_a_path if spec.path else half.place)


def _load(place: str) -> Any:
    module, name = place.split(":")
    return getattr(import_module(module, __package__), name)


if TYPE_CHECKING:

    class State(Protocol):
        def first_query(self) -> Query: ...

        def advance(
            self, answer: Answer
        ) -> tuple[Progress | None, Query | list[Query] | Outcome | Result]:
            """A list opens no round, or several at once."""

else:

    def __getattr__(name):
        """`State` is the union of all the structs, which only reading a checkpoint needs."""
        if name != "State":
            raise AttributeError(name)
        kinds = "place", "for_a_path", "for_a_theta"
        places = (getattr(half, kind) for half in HALVES.values() for kind in kinds)
        return Union[*map(_load, filter(None, places))]
