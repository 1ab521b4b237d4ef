"""LIBSVM text to a sparse table. scikit-learn parses it; this says where it is at fault."""

import io
import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from splitfit_agent.tables.sparse_table import Matrix, SparseTable
from splitfit_agent.tables.table import Table
from splitfit_core.arrays import Array
from splitfit_core.columns.numbered import LABEL, LARGEST_NUMBER, Numbered
from splitfit_core.errors import InputError
from splitfit_core.libraries import require

# Blank lines, comments and rows of zeros.
_PREAMBLE = re.compile(rb"(?:[ \t]*[-+.\deE]*+[ \t]*(?:#.*)?\n)*+")
# Loose about the label and the value, so that a faulty LIBSVM file is not refused as faulty CSV.
_FIRST_PAIR = re.compile(
    rb"""
    [ \t]* (?: (?: [-+]?[\d.,]+ (?:[eE][-+]?\d+)? | \w+ ) [ \t]+ )?
    (?: qid | -?\d+ ) : [^\s,;:|]* (?:,\d+)? \s
    """,
    re.VERBOSE,
)

_FORM = (
    'is not "label index:value index:value ...", with plain numbers and whole indices that rise '
    "from left to right."
)
_NOT_FINITE = "has NaN or an infinity; LIBSVM has no missing values, so correct or remove the line."
_TOO_WIDE = f"has an index above {LARGEST_NUMBER:,}; number the columns more closely."


def is_libsvm(blocks: Iterable[bytes]) -> bool:
    """Each block is whole lines."""
    for block in blocks:
        if rest := _PREAMBLE.sub(b"", block, count=1):
            return _FIRST_PAIR.match(rest) is not None
    return False


def has_only_labels(blocks: Iterable[bytes]) -> bool:
    """Such a file passes for one column of text, until a row with an index is added."""
    return all(_PREAMBLE.fullmatch(block) for block in blocks)


def parse(data: bytes) -> SparseTable:
    require("reading LIBSVM", "scipy", "sklearn")
    try:
        matrix, y = _load(data)
    except InputError:
        line, fault = _first_fault(data.split(b"\n"))
        raise InputError(f"line {line} {fault}", shareable=f"a line {fault}") from None
    span = Numbered(0 if (matrix.indices == 0).any() else 1, matrix.shape[1] - 1)
    matrix.eliminate_zeros()
    lines = [n for n, line in enumerate(io.BytesIO(data), 1) if line.lstrip()[:1] not in b"#"]
    return SparseTable(Table([LABEL], [pl.Series(y)], pl.Series(lines)), matrix, span)


def _load(data: bytes) -> tuple[Matrix, Array]:
    # It takes a second to import, which a fit on CSV files should not pay.
    from scipy.sparse import csr_array
    from sklearn.datasets import load_svmlight_file

    try:
        # Left to guess the base, it would number the same column differently at different sites.
        x, y = load_svmlight_file(io.BytesIO(data), zero_based=True)
    except OverflowError:
        raise InputError(_TOO_WIDE) from None
    except ValueError:
        raise InputError(_FORM) from None
    if x.shape[1] - 1 > LARGEST_NUMBER:
        raise InputError(_TOO_WIDE)
    if not (np.isfinite(x.data).all() and np.isfinite(y).all()):
        raise InputError(_NOT_FINITE)
    return csr_array(x), y


def _first_fault(lines: list[bytes]) -> tuple[int, str]:
    """The reader does not say which line it refused, so halving finds it."""
    good, bad = 0, len(lines)
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (good, middle) if _fault(lines[good:middle]) else (middle, bad)
    return bad, _fault(lines[good:bad])


def _fault(lines: list[bytes]) -> str:
    try:
        _load(b"\n".join(lines))
    except InputError as error:
        return str(error)
    return ""
