"""What `describe`, `covariance`, `survival` and `evaluate` give in Python."""

import html
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from splitfit.outputs import (
    csv_file,
    evaluation_text,
    precision_text,
    result_file,
    summary_text,
    survival_text,
)
from splitfit_core.results import evaluation, precision, summary, survival

if TYPE_CHECKING:
    import polars as pl


class _Report:
    """Its attributes are the keys of the file that the command writes."""

    def __init__(self, record: Any, sections: Sequence[str]) -> None:
        self._record, self._text = record, "\n\n".join(sections)

    def summary(self) -> str:
        return self._text

    def table(self) -> "pl.DataFrame":
        """The table that `--csv` writes."""
        import polars as pl

        heading, rows = csv_file.table_of(self._record)
        return pl.DataFrame(list(rows), list(heading), orient="row", infer_schema_length=None)

    def save(self, path: str | PathLike[str]) -> None:
        result_file.write(self._record, Path(path))

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        return f'<pre style="overflow-x:auto">{html.escape(self._text)}</pre>'


class Summary(_Report):
    def __init__(self, record: summary.Summary) -> None:
        super().__init__(record, summary_text.sections(record))
        self.columns, self.by_group, self.fit = record.columns, record.by_group, record.fit


class Covariance(_Report):
    def __init__(self, record: precision.Precision) -> None:
        super().__init__(record, precision_text.sections(record))
        self.columns, self.edges, self.fit = record.columns, record.edges, record.fit
        self.precision, self.history = np.array(record.precision), record.history


class Curves(_Report):
    def __init__(self, record: survival.Survival) -> None:
        super().__init__(record, survival_text.sections(record))
        self.curves, self.log_rank, self.fit = record.curves, record.log_rank, record.fit
        self.merged = record.merged


class Scores(_Report):
    def __init__(self, record: evaluation.Evaluation) -> None:
        super().__init__(record, evaluation_text.sections(record))
        self.rows, self.deviance, self.rmse = record.rows, record.deviance, record.rmse
        self.auc, self.auc_exact, self.brier = record.auc, record.auc_exact, record.brier
        self.events, self.concordance = record.events, record.concordance
        self.concordance_exact = record.concordance_exact
        self.calibration, self.fit = record.calibration, record.fit
