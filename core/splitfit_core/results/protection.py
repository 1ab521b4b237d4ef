"""What a private network protects, and on whose word."""

from typing import Literal

from msgspec import Struct


class NetworkPrivacy(Struct, frozen=True, kw_only=True):
    unit: Literal["row", "device"]
    """A row that is added or taken out, or any change at all in one device's rows."""
    epsilon: float
    delta: float
    clip: float
    noise_multiplier: float
    """The deviation that ε needs in each step's sum, in clips. For a device, in double clips."""
    noise_added: float
    """The deviation that a sum had, which is more unless all who add noise are trusted."""
    steps: int
    """Noisy sums that a row or a device could be in."""
    batch_share: float
    """The chance that ε assumes of being in each. For a device it is 1."""
    count_noise: float | None
    """The deviation that ε needs in the one count of rows. A fleet has no count."""
    honest: float
    """The share of the sites that is trusted to add its noise."""
    trusts: str
    """In plain words."""
