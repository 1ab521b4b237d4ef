"""Whether the rows that each fold leaves to train on can be fitted."""

import numpy as np

from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.methods.path import withholding
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.coding import quoted
from splitfit_core.errors import InputError
from splitfit_core.job.chains import MOST_DEALS
from splitfit_core.job.sums import Field, fixed512


def fields(problem: Problem, deal: int) -> list[Field]:
    path = problem.path
    folds = problem.sites if path.by_site else path.folds
    if path.by_site and folds < 2:
        raise InputError("--cv sites needs two sites or more; give --cv a number of folds.")
    if not folds:
        return []
    classes = 2 if problem.loss.target == "binary" else len(problem.coding.classes) or 1
    counted = deal > 0 and problem.loss.target != "real"
    return [
        fixed512("fold_weights", folds),
        *[fixed512("fold_classes", folds, classes)] * counted,
        *withholding.fields(problem, folds),
    ]


def will_do(problem: Problem, deal: int, sums: Arrays, sites: tuple[str, ...]) -> bool:
    """False if another deal may mend these folds. Those that none can mend are refused."""
    path = problem.path
    may_deal = 0 < deal < MOST_DEALS and not path.by_site
    if sums["fold_weights"].min() <= 0:
        if may_deal and problem.rows >= path.folds:
            return False
        raise InputError("a fold has no rows; give --cv fewer folds.")
    if "fold_classes" not in sums:
        return True
    counts = sums["fold_classes"]
    in_one_fold = np.flatnonzero(np.count_nonzero(counts, axis=0) == 1)
    if not in_one_fold.size:
        return True
    rarest = int(in_one_fold[counts.sum(0)[in_one_fold].argmin()])
    if may_deal and counts[:, rarest].sum() > 1:
        return False
    raise InputError(_lack(problem, rarest, counts[:, rarest], sites))


def warnings(problem: Problem, deal: int) -> tuple[str, ...]:
    path = problem.path
    if deal or not (path.folds or (path.by_site and problem.loss.target != "real")):
        return ()
    lack = (
        "nothing checked that the other sites have every class when one is left out"
        if path.by_site
        else "rows went to the folds in turn, and were not stratified"
    )
    return (
        f"This job began with an agent or a coordinator of an earlier release, so {lack}. The "
        "held-out scores may mislead; upgrade, and fit again.",
    )


def _lack(problem: Problem, rare: int, counts: Array, sites: tuple[str, ...]) -> str:
    coding, path = problem.coding, problem.path
    if problem.loss.target == "count":
        value = "above 0"
    elif coding.classes:
        value = quoted([coding.classes[rare]])
    else:
        value = quoted((coding.negative, coding.positive)[rare]) or ("below 1", "above 0")[rare]
    target = f'the target "{problem.spec.target}" is {value}'
    if problem.events:
        target = f'"{problem.spec.event}" is {quoted(coding.positive)}'
    if path.by_site and counts.sum() > 1:
        return (
            f'{target} only at site "{sites[counts.argmax()]}", so the fit that leaves it out '
            "would have no such row; give --cv a number of folds."
        )
    where = "in only one row" if counts.sum() == 1 else "in so few rows that they share a fold"
    merge = "merge that class with another, or " * (len(coding.classes) > 2)
    more = "give --cv more folds, or " * bool(counts.sum() > 1)
    return (
        f"{target} {where}, so one of --cv's fits would have no such row to train on; "
        f"{more}{merge}use --path without --cv."
    )
