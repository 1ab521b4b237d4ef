"""Set-up under --missing mean: the pooled mean of each number column, to fill its gaps."""

from splitfit_coordinator.setup import bases
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding, quoted
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout, fixed512


def query(coding: Coding) -> Query:
    count = len(coding.number_columns)
    return Query("means", coding, {}, Layout((fixed512("weights", count), fixed512("sums", count))))


def query_with_centres(spec: FitSpec, coding: Coding) -> Query:
    """With the first sums of any bases. Under weights, that would take a new count of the gaps."""
    centres = None if spec.weights or spec.trials else bases.query(coding)
    if centres is None:
        return query(coding)
    # Any filling shows which rows the fit will use.
    coding = coding.filled([0.0] * len(coding.number_columns))
    return Query("means", coding, {}, Layout((*query(coding).reply.fields, *centres.reply.fields)))


def filled(coding: Coding, sums: Arrays) -> Coding:
    weights = zip(coding.number_columns, sums["weights"], strict=True)
    if empty := [name for name, weight in weights if weight == 0]:
        raise InputError(
            f"no site has a value of {quoted(empty)}, so there is no mean to fill with; use --drop."
        )
    return coding.filled((sums["sums"] / sums["weights"]).tolist())
