"""One line of the benchmark's table."""

from dataclasses import dataclass

HEADER = (
    "| Measure | Ours | Against | Theirs | Ratio | Target | Met |\n|---|--:|---|--:|--:|--:|---|"
)


@dataclass(frozen=True)
class Ratio:
    measure: str
    ours: float
    against: str
    theirs: float
    unit: str
    most: float | None = None
    """The target for ours ÷ theirs. A line that only gives context has none."""

    def __str__(self) -> str:
        ratio = self.ours / self.theirs
        target = "" if self.most is None else f"≤ {self.most:g}"
        met = "" if self.most is None else "yes" if ratio <= self.most else "**no**"
        ours, theirs = (f"{_figure(value)} {self.unit}" for value in (self.ours, self.theirs))
        cells = self.measure, ours, self.against, theirs, _figure(ratio), target, met
        return f"| {' | '.join(cells)} |"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
