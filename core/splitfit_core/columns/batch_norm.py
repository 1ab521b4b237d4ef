"""What an analyst is told of BatchNorm."""

from collections.abc import Mapping

from splitfit_core.columns.coding import quoted

# Wu and He's choice (arXiv 1803.08494).
_MOST_GROUPS = 32

# A group of one channel loses that channel's mean, and with it all of a 1×1 image.
_FEWEST_CHANNELS = 4


def group_norm_for(channels: int, *, flat: bool) -> str:
    """`flat` inputs may have one number to a channel, so a group needs them all."""
    most = 1 if flat else min(_MOST_GROUPS, channels // _FEWEST_CHANNELS)
    groups = next((count for count in range(most, 0, -1) if channels % count == 0), 1)
    return "nn.Identity()" if flat and channels == 1 else f"nn.GroupNorm({groups}, {channels})"


def warning(replacements: Mapping[str, str]) -> str:
    """From each layer's name and its replacement."""
    layers: dict[str, list[str]] = {}
    for name, replacement in replacements.items():
        layers.setdefault(replacement, []).append(name)
    advice = "; ".join(f"{quoted(names, 20)} with {each}" for each, names in layers.items())
    return (
        "BatchNorm centres each site's batches on that site's own mean, so where sites differ the "
        f"network can be far worse than its training loss says. Replace {advice}."
    )
