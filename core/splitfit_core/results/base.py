"""What every kind of result has, and every kind's report."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

import msgspec
from msgspec import Struct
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
