"""What an experiment ends with, and how that is shown."""

from pathlib import Path
from typing import Protocol

from matplotlib.figure import Figure

from splitfit.text import aligned
from splitfit_core.errors import InputError


class Findings(Protocol):
    def table(self) -> list[list[str]]:
        """The first row is the header."""

    def draw(self, figure: Figure) -> None: ...


def show(findings: Findings, out: Path) -> None:
    print(aligned(findings.table()), flush=True)
    figure = Figure(figsize=(11, 4), dpi=80, layout="constrained")
    findings.draw(figure)
    try:
        figure.savefig(out)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}.") from None
    print(f"The plot is in {out}.")
