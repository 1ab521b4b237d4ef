"""A fitted model, as Python users hold it."""

import html
import re
import warnings
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from msgspec.structs import replace

from splitfit.extensions import load_installed
from splitfit.inputs.data import Positions, first_column, is_sparse, table_of
from splitfit.inputs.keywords import Reading
from splitfit.inputs.reading import is_file, read_options, refuse_without_a_file
from splitfit.outputs import model_text, prediction, result_file
from splitfit.outputs.frames import frame_of
from splitfit_agent.files.idle_reading import idle_reading
from splitfit_core.arrays import Array
from splitfit_core.errors import InputError
from splitfit_core.libraries import require
from splitfit_core.results.model import BaselineHazard, ModelResult
from splitfit_core.results.shown import model_table

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure


class Model:
    """Its attributes are the keys of the model file."""

    def __init__(self, record: ModelResult) -> None:
        self._record = record
        self.loss = record.loss
        self.intercept = record.intercept
        self.coefficients = record.coefficients
        self.classes = record.classes
        self.standard_errors = record.standard_errors
        self.fit = record.fit
        self.inference = record.inference
        self.path = record.path
        self.privacy = record.privacy
        self.history = record.history

    # These are properties, because a pickle of an earlier release has no such attributes.
    @property
    def thresholds(self) -> dict[str, float] | None:
        return self._record.thresholds

    @property
    def theta(self) -> float | None:
        return self._record.theta

    @property
    def baseline_hazard(self) -> BaselineHazard | None:
        return self._record.baseline_hazard

    @staticmethod
    def load(path: str | PathLike[str]) -> "Model":
        load_installed()
        return Model(result_file.read(Path(path), ModelResult))

    def save(self, path: str | PathLike[str]) -> None:
        result_file.write(self._record, Path(path))

    def predict(
        self,
        data: Any,
        *,
        site: str | None = None,
        site_column: str | None = None,
        time: float | None = None,
        linear: bool = False,
        **reading: Unpack[Reading],
    ) -> Array:
        """The mean response of each row, or for a multinomial model a probability for each class.

        A row with a missing value or an unseen level gets NaN. With site effects, `site` is that
        of every row, or else each row's is in `site_column`, or in a column "site".

        A Cox model gives the relative hazard, or with a shared baseline the risk by `time`. A
        random intercept is taken to be zero. With `linear`, any model gives its linear predictor.
        """
        if linear and time is not None:
            raise InputError("give time or linear, and not both.")
        options = read_options(reading)
        refuse_without_a_file(options, [data])
        options = replace(options, keep_empty_rows=True)
        table = table_of(data, options, positions=_positions(self._record, data))
        for warning in idle_reading(options, {str(data): table}) if is_file(data) else ():
            warnings.warn(warning, stacklevel=2)
        found = prediction.predict(self._record, table, site, site_column)
        if time is not None:
            risks = prediction.risks(self._record, found.linear, time)
            if warning := prediction.falls_short(self._record, time):
                warnings.warn(warning, stacklevel=2)
            return risks
        return found.linear if linear else found.mean

    def summary(self) -> str:
        return "\n\n".join(model_text.sections(self._record))

    def table(self) -> "pl.DataFrame":
        """The table that `--csv` writes: estimates and ratios, reference levels and joint tests."""
        return frame_of(model_table.Row, model_table.rows_of(self._record))

    def plot(self) -> "Figure":
        """The coefficients, and the gap by round or the path. It needs matplotlib."""
        require("a plot", "matplotlib")
        from splitfit.outputs.plots import figure_of

        return figure_of(self._record)

    def __repr__(self) -> str:
        fit = self.fit
        return (
            f"<splitfit.Model: {self.loss}, {fit.status} in {fit.rounds} rounds, {fit.sites} sites>"
        )

    def _repr_html_(self) -> str:
        style = "margin:0;padding:.5em 1em;border-left:3px solid #4878a8;overflow-x:auto"
        parts = (
            f'<pre style="{style}">{html.escape(part)}</pre>'
            for part in model_text.sections(self._record)
        )
        row = "display:flex;flex-wrap:wrap;gap:1em;align-items:start"
        return f'<div style="{row}">{"".join(parts)}</div>'


def compare(*models: Model | str | PathLike[str]) -> "pl.DataFrame":
    """Tests nested models, or their files, each against the next smaller, as R's anova() does.

    It raises InputError unless they are nested and used the same rows.
    """
    from splitfit.outputs import comparison

    named = []
    for number, each in enumerate(models, 1):
        if isinstance(each, Model):
            named.append((f"model {number}", each._record))
        elif isinstance(each, str | PathLike):
            named.append((str(each), Model.load(each)._record))
        else:
            kind = type(each).__name__
            raise InputError(f"compare takes models or their files, one by one, and not a {kind}.")
    found = comparison.compare(named)
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=2)
    return frame_of(comparison.Step, found.steps)


def _positions(record: ModelResult, data: Any) -> Positions | None:
    """How the fit named columns that had only positions, if those of `data` have no more."""
    own = first_column(data)
    if own is None:
        return None
    if record.first_column is not None:
        return Positions(record.first_column)
    # A fit on agents, or by an earlier release, leaves only the names to go by.
    features = [each.name for each in record.coding.features]
    names = {*features, *record.options.named_columns}
    if features and all(re.fullmatch(r"column_\d+", name) for name in features):
        return Positions(0, "column_")  # As polars names them.
    x = data[0] if isinstance(data, tuple) else data
    if is_sparse(x):
        # Any number names a sparse column, so such a model has always given these predictions.
        if "0" in names:
            warnings.warn(
                'The model has a column "0", but those of a sparse matrix are numbered from 1; if '
                "it was fitted on pd.DataFrame(X), pass X dense.",
                stacklevel=3,
            )
        return None
    if own == 1:
        return Positions(0 if "0" in names else 1)
    last = str(len(x.columns))
    from_one = "0" not in names and (last in names or record.coding.numbered is not None)
    return Positions(1 if from_one else 0)
