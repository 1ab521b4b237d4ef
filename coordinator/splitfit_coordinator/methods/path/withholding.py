"""What the analyst is not told of the held-out scores, lest they show one or two rows."""

import math

import numpy as np
from msgspec.structs import replace

from splitfit_coordinator.linear.problem import Problem
from splitfit_coordinator.setup import cells
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import quoted
from splitfit_core.columns.formulas import joint_cells
from splitfit_core.job.sums import Field
from splitfit_core.results.model import FoldScores

_ROLES = 3
"""The target, the weights and the offset."""
# Past this many columns in all folds, a full test of each would take megabytes.
_MANY = 10_000


def fields(problem: Problem, folds: int) -> list[Field]:
    if _limit(problem) < 2:
        return []
    columns = problem.coding.numbers + _ROLES
    tests = 16 if folds * columns < _MANY else 1
    levels = sum(len(feature.levels) for feature in problem.coding.features)
    levels += joint_cells(problem.coding)
    return [
        cells.counts_field("fold_spreads", folds, columns, 1 + 2 * tests),
        cells.counts_field("fold_levels", folds, levels),
    ]


def has_small_cell(problem: Problem, sums: Arrays) -> bool:
    """Whether some fold holds just one or two rows of a cell that the fit uses."""
    if "fold_spreads" not in sums:
        return False
    limit = _limit(problem)
    used = np.append(problem.factors[list(problem.coding.number_places())] > 0, [True] * _ROLES)
    if any(cells.is_rare(fold[used], limit).any() for fold in sums["fold_spreads"]):
        return True
    counts = np.append(sums["fold_levels"], sums.get("fold_classes", ()))
    return bool(((counts > 0) & (counts < limit)).any())


def shown(
    problem: Problem, scores: list[FoldScores], chosen: int, *, small_cell: bool
) -> tuple[list[FoldScores], list[str]]:
    """Each step's scores, and a warning for all that differs from the exact ones."""
    warnings = []
    if problem.loss.target == "binary" and any(score.auc is None for score in scores):
        scores = [replace(score, auc=None) for score in scores]
        where = quoted(problem.without_scores) or "every site"
        warnings.append(
            "There is no AUC, as its histograms can show each row's class. They need "
            f'"allow_score_histograms" in the policy of {where}.'
        )
    limit = max([_limit(problem) * small_cell, *problem.without_scores.values()])
    if limit > 1 and scores[0].accuracy is not None:
        scores = _with_accuracy_held(scores, chosen, limit, problem.rows)
        warnings.append(
            f'By a site\'s rule "min_level_rows", held-out accuracy is shown to within {limit} '
            "rows: a smaller change from one step to the next would give their classes away."
        )
    if small_cell:
        scores = _rounded(scores, scores[chosen], _limit(problem) / problem.rows)
        warnings.append(
            f"A fold holds under {_limit(problem)} rows of some level, class or rare value, so by "
            'a site\'s rule "min_level_rows" the held-out scores are rounded. The step was chosen '
            "on the exact ones."
        )
    return scores, warnings


def _limit(problem: Problem) -> int:
    return problem.coding.clearance.limit if problem.coding.clearance else 1


def _with_accuracy_held(
    scores: list[FoldScores], chosen: int, limit: int, rows: int
) -> list[FoldScores]:
    """Outwards from the chosen step, it stays as it is until it has moved by `limit` rows.

    Along a path the threshold passes the rows one by one, from the most extreme.
    """
    exact = [score.accuracy for score in scores if score.accuracy is not None]
    least = (limit - 1e-6) / rows
    held = list(exact)
    for steps in (range(chosen, len(exact)), range(chosen, -1, -1)):
        last = exact[0]
        for step in steps:
            # The first step's is the commonest class's share, which the analyst knows.
            if abs(exact[step] - exact[0]) < least:
                last = exact[0]
            elif abs(exact[step] - last) >= least:
                last = exact[step]
            held[step] = last
    return [replace(score, accuracy=each) for score, each in zip(scores, held, strict=True)]


def _rounded(scores: list[FoldScores], chosen: FoldScores, least: float) -> list[FoldScores]:
    """To half a standard error, and to no less than that share of the deviance.

    An exact curve can be solved for each fold's sum over a cell.
    """
    if chosen.deviance <= 0:
        return scores
    share = max(least, chosen.standard_error / chosen.deviance / 2)
    # Each unit has one digit.
    unit = float(f"{share * chosen.deviance:.0e}")
    squared_unit = float(f"{share * (chosen.rmse or 1.0) ** 2:.0e}")

    def to(unit: float, value: float) -> float:
        return float(f"{unit * round(value / unit):.12g}")

    return [
        replace(
            score,
            deviance=to(unit, score.deviance),
            standard_error=max(to(unit, score.standard_error), unit),
            rmse=score.rmse and math.sqrt(to(squared_unit, score.rmse**2)),
        )
        for score in scores
    ]
