"""Whole columns from batches of rows, without ever holding a column of numbers as text."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import polars as pl

from splitfit_agent.tables.column import tidy

Pieces = Callable[[], Iterable[Mapping[int, pl.Series]]]
"""Each call is a pass over the rows. A batch has a piece of every column, by its position."""


def gather(pieces: Pieces, most_rows: int) -> dict[int, pl.Series]:
    """What `tidy` would make of each whole column."""
    columns: dict[int, _Numbers | list[pl.Series]] = {}
    late_text: set[int] = set()
    for batch in pieces():
        for position in batch.keys() - late_text:
            piece, column = batch[position], columns.get(position)
            if isinstance(column, list):
                column.append(piece)
            elif (numbers := tidy(piece)).dtype == pl.Float64:
                column = columns[position] = column or _Numbers(most_rows)
                column.append(numbers)
            elif column is None:
                columns[position] = [piece]
            else:
                late_text.add(position)
    if late_text:
        # The numbers above a column's first word are levels too, and their spelling is gone.
        texts = {position: list[pl.Series]() for position in late_text}
        columns |= texts
        for batch in pieces():
            for position, text in texts.items():
                text.append(batch[position])
    return {position: _joined(columns.pop(position)) for position in sorted(columns)}


class _Numbers:
    """Pieces are copied into place, since polars would keep the memory of those that it joined."""

    def __init__(self, most_rows: int) -> None:
        self._values, self._filled = np.empty(most_rows), 0
        self._whole: pl.Series | None = None

    def append(self, piece: pl.Series) -> None:
        if len(piece) == len(self._values):
            self._whole = piece
            return
        self._values[self._filled : self._filled + len(piece)] = piece.to_numpy()
        self._filled += len(piece)

    def series(self) -> pl.Series:
        if self._whole is not None:
            return self._whole
        return pl.Series(self._values[: self._filled], nan_to_null=True)


def _joined(column: _Numbers | list[pl.Series]) -> pl.Series:
    if isinstance(column, _Numbers):
        return column.series()
    return pl.concat(column, rechunk=True).cast(pl.String)
