"""A trained network. Its file is safetensors, with all but the tensors in the metadata."""

from typing import Literal, Self

import msgspec
import safetensors.numpy
from msgspec import Struct, field
from msgspec.structs import replace

from splitfit_core.arrays import Arrays
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec
from splitfit_core.results import formats
from splitfit_core.results.base import BaseReport, BaseResult
from splitfit_core.results.model import FleetReport, Progress
from splitfit_core.results.protection import NetworkPrivacy

FORMAT = 1

Status = Literal["trained", "diverged", "deadline"]


class HeldOut(Struct, frozen=True):
    """Over the held-out rows of all sites together."""

    rows: int
    loss: float
    accuracy: float | None
    """None unless the targets are class numbers and the model scores each class."""


class NetworkReport(BaseReport, frozen=True, kw_only=True):
    status: Status = "trained"
    """Nothing is claimed of the optimum. A network that diverged has its best scored weights."""
    rounds: int
    """Those of training."""
    rows: int
    sites: int
    site_names: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    best_round: int | None = None
    """How many rounds of training the weights have had, if they were chosen by their score."""
    stopped_early: bool = False
    """For want of a better score."""
    clipped_moves: int = 0
    """Entries of the sites' moves, in all rounds, that were clipped to fit `reply_bytes`."""
    fleet: FleetReport | None = None
    diverged: bool = False
    """A job of the first release's options says so only here: its analyst knows no other status."""

    @property
    def outcome(self) -> Status:
        """The status to show to people."""
        return "diverged" if self.diverged else self.status

    @property
    def stopped_short(self) -> bool:
        return self.diverged or super().stopped_short


class NetworkResult(BaseResult, frozen=True, kw_only=True):
    NOUN, NEWEST_FORMAT = "network", FORMAT

    options: FitSpec
    fit: NetworkReport
    held_out: HeldOut | None = None
    history: tuple[Progress, ...] = ()
    tensors: Arrays = field(default_factory=dict)
    """A whole `state_dict`, with a tied tensor under each of its names."""
    left_out: dict[str, str] = field(default_factory=dict)
    """The frozen tensors that `tensors` lacks, each with the SHA-256 of its values."""
    privacy: NetworkPrivacy | None = None

    def to_bytes(self) -> bytes:
        report = msgspec.json.encode(replace(self, tensors={})).decode()
        metadata = {"format": "pt", "splitfit_format": str(FORMAT), "splitfit": report}
        return safetensors.numpy.save(self.tensors, metadata)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        metadata = metadata_in(data)
        try:
            formats.refuse_later(int(metadata["splitfit_format"]), cls.NEWEST_FORMAT, cls.NOUN)
            report = formats.with_known_options(metadata["splitfit"])
            network = msgspec.json.decode(report, type=cls)
            return replace(network, tensors=safetensors.numpy.load(data))
        except (KeyError, ValueError, msgspec.DecodeError, safetensors.SafetensorError):
            raise InputError("this is not a whole network as splitfit writes one.") from None


def metadata_in(data: bytes) -> dict[str, str]:
    """Empty for anything but safetensors, whose library reads metadata only from a path."""
    header = memoryview(data)[8 : 8 + int.from_bytes(data[:8], "little")]
    try:
        return msgspec.json.decode(header, type=_Header).metadata
    except (msgspec.DecodeError, UnicodeDecodeError):
        return {}


class _Header(Struct):
    metadata: dict[str, str] = field(name="__metadata__")


# Pickles of the first release use this name.
Network = NetworkResult
