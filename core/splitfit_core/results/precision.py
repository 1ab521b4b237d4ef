"""A sparse inverse covariance. As JSON, this is the file that `splitfit covariance` writes."""

from typing import Literal

import msgspec
from msgspec import Struct, field

from splitfit_core.results.base import BaseReport, BaseResult
from splitfit_core.results.model import Progress

FORMAT = 1

Status = Literal["optimal", "max_iterations", "stalled"]


class Edge(Struct, frozen=True):
    """Two columns that are still correlated once all the others are accounted for."""

    a: str
    b: str
    partial_correlation: float


class PrecisionReport(BaseReport, frozen=True, kw_only=True):
    status: Status
    objective: float
    gap: float
    """An upper bound on `objective` minus the pooled optimum."""
    iterations: int
    rounds: int
    rows: int
    sites: int
    tol: float
    rows_left_out: int
    left_out_by: dict[str, int] = field(default_factory=dict)
    left_out_withheld: bool = False
    where: str | None = None
    rows_filtered_out: int | None = None
    site_names: tuple[str, ...]
    warnings: tuple[str, ...] = ()


class Precision(BaseResult, frozen=True, kw_only=True):
    NOUN, NEWEST_FORMAT = "precision matrix", FORMAT

    format: int = FORMAT
    kind: Literal["precision"] = "precision"
    l1: float
    standardize: bool
    """Whether `precision` inverts the correlation, and not the covariance."""
    penalize_diagonal: bool
    fit: PrecisionReport
    columns: tuple[str, ...]
    edges: tuple[Edge, ...]
    """The strongest first."""
    precision: list[list[float]]
    history: tuple[Progress, ...]

    def to_bytes(self) -> bytes:
        """A line for each edge and each row. A line for each number would make millions."""
        encode, lines = msgspec.json.encode, []
        for name, value in msgspec.structs.asdict(self).items():
            if name in ("edges", "precision") and value:
                text = b"[\n    " + b",\n    ".join(map(encode, value)) + b"\n  ]"
            else:
                text = encode(value)
            lines.append(b"  " + encode(name) + b": " + text)
        return b"{\n" + b",\n".join(lines) + b"\n}\n"
