"""Telling a loss that has blown up from one that is only noisy."""

from msgspec import Struct

# Of the first loss, or of 1 if that is more: a loss may start near 0, or below it. A rise of
# _BLOWN_UP must last, since a job may recover from a spike. It does not from one of _HOPELESS.
_BLOWN_UP, _HOPELESS = 30.0, 1e4
_LASTING = 3


class Watch(Struct):
    first: float | None = None
    latest: float = 0.0
    high: int = 0
    """How many of the last losses have been blown up."""

    def see(self, loss: float) -> None:
        if self.first is None:
            self.first = loss
        self.latest = loss
        self.high = self.high + 1 if self.blown_up(loss) else 0

    def blown_up(self, loss: float, rise: float = _BLOWN_UP) -> bool:
        return self.first is not None and loss > self.first + rise * max(abs(self.first), 1.0)

    @property
    def diverged(self) -> bool:
        return self.high >= _LASTING or self.blown_up(self.latest, _HOPELESS)

    def account(self, loss: float) -> str:
        return f"the loss rose from {self.first:.3g} to {loss:.3g}"
