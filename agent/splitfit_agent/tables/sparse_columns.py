"""Which numbered columns a sparse table offers to a job."""

from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_core.columns.coding import Feature, quoted
from splitfit_core.columns.numbered import LABEL, Numbered
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec


def offered(table: SparseTable, spec: FitSpec) -> tuple[tuple[Feature, ...], Numbered | None]:
    """A list, if the job or the policy gives one, and otherwise the table's whole range."""
    if spec.target != LABEL:
        raise InputError(
            f'the target of LIBSVM data is "{LABEL}", not {quoted([spec.target])}; '
            "leave out --target."
        )
    if spec.weights or spec.offset:
        raise InputError("LIBSVM data has no column for --weights or --offset; use a CSV file.")
    if spec.trials:
        raise InputError("LIBSVM data has no column for --trials; use a CSV file.")
    if levels := [name for name in spec.categorical if name != LABEL]:
        raise InputError(
            f"--categorical names {quoted(levels)}, but the columns of LIBSVM data are numbers; "
            "give each level its own column in the file."
        )
    unused = {LABEL, *filter(None, spec.drop)}
    table.numbers(sorted(unused - {LABEL}), "--drop")
    if not spec.features and table.allowed is None:
        return (), table.span
    listed = spec.features or map(str, table.allowed or ())
    names = [name for name in dict.fromkeys(listed) if name not in unused]
    table.numbers(names, "--features")
    return tuple(map(Feature, names)), None
