"""What every kind of result has, and every kind's report."""

from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from splitfit_core.results import formats

_FINISHED = ("optimal", "converged", "settled", "private", "trained", "done")


# The bases declare no fields: those would come first in every file, and in every pickle.
class BaseReport(Struct, frozen=True):
    if TYPE_CHECKING:

        @property
        def status(self) -> str: ...

    @property
    def stopped_short(self) -> bool:
        return self.status not in _FINISHED


class RowsReport(BaseReport, frozen=True, kw_only=True):
    """Of a job that sums over rows and fits nothing."""

    rounds: int
    rows: int
    rows_left_out: int
    left_out_by: dict[str, int] = field(default_factory=dict)
    left_out_withheld: bool = False
    where: str | None = None
    rows_filtered_out: int | None = None
    site_names: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    status: Literal["done"] = "done"


class BaseResult(Struct, frozen=True):
    NOUN: ClassVar[str]
    """What a message calls its file."""
    NEWEST_FORMAT: ClassVar[int]

    if TYPE_CHECKING:

        @property
        def fit(self) -> Any: ...

    def with_warnings(self, *warnings: str) -> Self:
        return replace(self, fit=replace(self.fit, warnings=(*self.fit.warnings, *warnings)))

    def to_bytes(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self)) + b"\n"

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return formats.decode(data, cls, cls.NEWEST_FORMAT, cls.NOUN)
