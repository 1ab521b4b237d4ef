"""Where a simulation saves its plot."""

from pathlib import Path
from typing import Annotated

from typer import Option

from splitfit_core.errors import InputError
from splitfit_core.libraries import require

_FORMATS = (".png", ".svg", ".pdf")

Out = Annotated[
    Path | None, Option(metavar="PLOT", help="A .png, .svg or .pdf file. [default: NAME.png]")
]


def plot_file(name: str, out: Path | None) -> Path:
    """Checked first, so that minutes of work are not lost at the end."""
    plot = out or Path(f"{name}.png")
    if plot.suffix.lower() not in _FORMATS:
        raise InputError(f"--out must end in one of {', '.join(_FORMATS)}, but is {plot}.")
    if not plot.parent.is_dir():
        raise InputError(f"there is no folder {plot.parent} for --out.")
    if plot.is_dir():
        raise InputError(f"--out must name a file, but {plot} is a folder.")
    require("a simulation", "psutil", "matplotlib")
    return plot
