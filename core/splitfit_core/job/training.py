"""The terms of training a network."""

import hashlib
from os import PathLike
from typing import Annotated, Literal

from msgspec import Struct

from splitfit_core.job.declaration import FROM_0, FROM_1, POSITIVE, Option, Range, check_ranges
from splitfit_core.job.privacy import _DELTAS, _EPSILONS, _SHARES, Privacy

DEFAULT_ROUNDS = 100

DIVERGED_MOVE = 1e6
"""A move of this length is far past any use, and near the most that a sum can hold."""

CoordinatorOptimizer = Literal["plain", "momentum", "adam"]
Schedule = Literal["constant", "cosine", "one-cycle"]
PrivacyUnit = Literal["row", "device"]

_CHANCES = Range("above 0 and at most 1", lambda x: 0 < x <= 1)
# Far below this, float32 rounds a clipped gradient up to more than the clip.
_CLIPS = Range("from 1e-12 to 1e12", lambda x: 1e-12 <= x <= 1e12)
_WIDTHS = Range("1, 2, 4 or 8", lambda n: n in (1, 2, 4, 8))


class Training(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    local_steps: Annotated[int, Option("Batches at each site in a round.", FROM_1)] = 10
    learning_rate: Annotated[float, Option("The rate of the sites' steps.", POSITIVE)] = 0.05
    fedavg: Annotated[bool, Option("Run FedAvg in place of ADMM.")] = False
    sample: Annotated[
        int | None, Option("How many sites or devices train in each round.", FROM_1)
    ] = None
    """None is all."""
    seed: Annotated[int | None, Option("Fix the random draws, to repeat a job.", FROM_0)] = None
    """Stands in for the job's ID."""

    coordinator_optimizer: Annotated[
        str, Option("How the coordinator applies the sites' mean move.", takes=CoordinatorOptimizer)
    ] = "plain"
    coordinator_rate: Annotated[
        float | None, Option("The rate of momentum or Adam at the coordinator.", POSITIVE)
    ] = None
    schedule: Annotated[
        str, Option("Vary the rate of momentum or Adam, or else the sites'.", takes=Schedule)
    ] = "constant"
    score_every: Annotated[
        int | None, Option("Score held-out rows every N rounds, and keep the best weights.", FROM_1)
    ] = None
    patience: Annotated[
        int | None, Option("Stop after this many scorings with no better loss.", FROM_1)
    ] = None
    start: Annotated[
        str,
        Option(
            "Start from the weights in this safetensors file.",
            metavar="FILE",
            takes=str | PathLike[str] | None,
            default=None,
        ),
    ] = ""
    """The digest of those weights, which travel beside the spec and to the coordinator alone."""

    reply_bytes: Annotated[int, Option("Bytes for each parameter in a reply.", _WIDTHS)] = 8
    send_frozen: Annotated[
        bool, Option("Put the frozen weights in the result, and not just their digests.")
    ] = True

    epsilon: Annotated[float | None, Option("Train with differential privacy.", _EPSILONS)] = None
    delta: Annotated[float, Option("The δ that goes with --epsilon.", _DELTAS)] = 1e-6
    clip: Annotated[
        float, Option("The longest that a row's gradient, or a device's move, may be.", _CLIPS)
    ] = 1.0
    privacy_unit: Annotated[str, Option("What --epsilon protects.", takes=PrivacyUnit)] = "row"
    honest: Annotated[float, Option("The share of sites trusted to add their noise.", _SHARES)] = (
        0.5
    )
    batch_share: Annotated[
        float, Option("With --epsilon, the chance that a row is in a step's batch.", _CHANCES)
    ] = 0.01

    def __post_init__(self) -> None:
        check_ranges(self, named=str)

    @property
    def reach(self) -> float:
        """How far a round's steps go along a gradient of length 1."""
        return self.local_steps * self.learning_rate

    @property
    def scores_every(self) -> int | None:
        return self.score_every or (1 if self.patience else None)

    @property
    def rescales_moves(self) -> bool:
        """A site's move may be tiny and still matter, so float32 must not round it away."""
        return self.coordinator_optimizer != "plain" or self.schedule != "constant"

    @property
    def of_first_release(self) -> bool:
        names = "local_steps", "learning_rate", "fedavg", "sample", "seed"
        return self == Training(**{name: getattr(self, name) for name in names})

    @property
    def shares_noise(self) -> bool:
        """A second local step would start from a gradient that has only this site's noise."""
        return self.privacy_unit == "row" and self.local_steps == 1

    @property
    def guarantee(self) -> Privacy | None:
        if self.epsilon is None:
            return None
        return Privacy(self.epsilon, self.delta, (), self.honest if self.shares_noise else 0.0)

    def sampled(self, sites: tuple[str, ...], round: int) -> tuple[str, ...]:
        """Every site can work this out, so the coordinator cannot pick who shares a sum."""

        def lot(site: str) -> bytes:
            return hashlib.sha256(f"{self.seed or 0} {round} {site}".encode()).digest()

        return tuple(sorted(sorted(sites, key=lot)[: self.sample]))
