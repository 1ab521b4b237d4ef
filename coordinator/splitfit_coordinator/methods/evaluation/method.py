"""The coordinator's half of `splitfit evaluate`.

After the checks and the totals come, as far as the model's loss has a use for them: a refit on its
predictor, the predictor's quantiles, the AUC, and the bins of a calibration table.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from splitfit_coordinator.linear.inference import hazards
from splitfit_coordinator.linear.left_out import LeftOut
from splitfit_coordinator.methods.evaluation import auc, checks
from splitfit_coordinator.methods.evaluation.auc import ExactAuc
from splitfit_coordinator.methods.evaluation.bins import Merging
from splitfit_coordinator.methods.evaluation.refit import Refit
from splitfit_coordinator.setup import events
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.clearance import Clearance
from splitfit_core.columns.coding import Coding, Description, quoted
from splitfit_core.job.losses import LOSSES, LossRule
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Field, Layout, fixed128, fixed512
from splitfit_core.numerics.order_statistics import Search, step_for
from splitfit_core.results.base import RowsReport
from splitfit_core.results.evaluation import (
    Calibration,
    Evaluation,
    RiskBin,
    ScoredModel,
)

_MOST_BINS = 10
_MOST_QUANTILES = 50
_RULE = 'a site\'s rule "min_level_rows"'


class Evaluating(Struct, tag=True):
    spec: FitSpec
    coding: Coding
    limit: int
    exempt: bool
    """Whether the limit on cells leaves the columns alone, as it may those of sparse files."""
    without_curvature: tuple[str, ...]
    without_histograms: tuple[str, ...]
    """The sites whose policies keep those back."""
    warnings: tuple[str, ...] = ()
    result: Evaluation | None = None
    weight: float = 0.0
    events: float = 0.0
    refit: Refit | None = None
    search: Search | None = None
    exact_auc: ExactAuc | None = None
    owes_ranks: bool = False
    merging: Merging | None = None

    @staticmethod
    def begin(spec: FitSpec, descriptions: Mapping[str, Description]) -> "Evaluating":
        sites = sorted(descriptions.items())
        limit = max(each.min_level_rows for _, each in sites)
        clearance = Clearance(limit) if limit > 1 else None
        return Evaluating(
            spec,
            replace(ScoredModel.of(spec).coding, clearance=clearance),
            limit,
            exempt=all(each.rare_columns or each.min_level_rows == 1 for _, each in sites),
            without_curvature=tuple(site for site, each in sites if not each.curvature),
            without_histograms=tuple(site for site, each in sites if each.withholds_scores),
        )

    def first_query(self) -> Query:
        if self.limit > 1:
            return checks.cells_query(self.coding, exempt=self.exempt)
        return self._totals_query()

    def advance(self, answer: Answer) -> tuple[None, Query | Evaluation]:
        sums = answer.sums
        match answer.asked.step:
            case "score_cells":
                self.coding, warnings = checks.cleared(self.spec, self.coding, sums)
                self.warnings += tuple(warnings)
                equations = len(ScoredModel.of(self.spec).equations)
                return None, checks.rows_query(self.spec, self.coding, equations)
            case "score_checks":
                events.counted(self.spec, self.coding, sums)
                checks.refuse_few_rows(sums, self.limit)
                return None, self._totals_query()
            case "score_totals":
                self._take_totals(sums, answer.sites)
            case "score_refit" if self.refit is not None:
                self.refit.advance(sums)
            case "score_quantiles" if self.search is not None:
                self.search.narrow(sums["below"] * (self._result.rows / self.weight))
            case "score_ranks":
                area = auc.from_ranks(sums["rank_sums"], self.events, self.weight)
                self.result, self.owes_ranks = (
                    replace(self._result, auc=area, auc_exact=False),
                    False,
                )
            case "score_splits" if self.exact_auc is not None:
                self.exact_auc.advance(sums)
            case "score_merges" if self.merging is not None:
                self.merging.advance(sums)
            case "score_bins":
                return None, self._finished(answer.round, self._bins(answer))
        return None, self._next_query() or self._finished(answer.round, ())

    @property
    def _rule(self) -> LossRule:
        return LOSSES[self.spec.loss]

    @property
    def _result(self) -> Evaluation:
        assert self.result is not None
        return self.result

    def _query(self, step: str, arrays: Arrays, fields: Sequence[Field]) -> Query:
        return Query(step, self.coding, arrays, Layout(tuple(fields)))

    def _totals_query(self) -> Query:
        fields = [*map(fixed512, ("rows", "rows_left_out", "deviance"))]
        fields += fixed512("total_weight", exact=True), *LeftOut.fields_for(self.spec, self.coding)
        if self.spec.event:
            fields += events.fields(self.spec, self.coding)
            fields.append(fixed512("blurred_pairs" if self.without_histograms else "pairs", 2))
        elif self._rule.target != "classes":
            fields += map(fixed512, ("squared_error", "observed", "expected"))
            fields.append(fixed512("predictor", 2, exact=True))
        return self._query("score_totals", {}, fields)

    def _take_totals(self, sums: Arrays, sites: tuple[str, ...]) -> None:
        spec, rule, rows = self.spec, self._rule, int(sums["rows"])
        lost, self.weight = LeftOut.summed(spec, self.coding, sums), float(sums["total_weight"])
        report = RowsReport(
            rounds=0,
            rows=rows,
            rows_left_out=int(sums["rows_left_out"]),
            left_out_by=lost.by_column,
            left_out_withheld=lost.withheld,
            where=None if spec.where is None else str(spec.where),
            rows_filtered_out=lost.filtered,
            site_names=sites,
            warnings=tuple(lost.warnings(rows, int(sums["rows_left_out"]))),
        )
        deviance = max(float(sums["deviance"]), 0.0)
        self.result = Evaluation(
            loss=spec.loss, target=spec.target, rows=rows, deviance=deviance, fit=report
        )
        if spec.event:
            self.result = replace(
                self.result,
                # Under weights below 1, a partial likelihood can be above 1.
                deviance=float(sums["deviance"]),
                events=events.counted(spec, self.coding, sums),
                concordance=hazards.concordance(sums),
                concordance_exact="pairs" in sums,
            )
        if rule.target in ("classes", "events"):
            return
        self.events, error = float(sums["observed"]), float(sums["squared_error"]) / self.weight
        centre, squares = sums["predictor"] / sums["total_weight"]
        deviation = math.sqrt(max(float(squares - centre**2), 0.0))
        if rule.target != "binary":
            self.result = replace(self.result, rmse=math.sqrt(error))
        elif not rule.predicts_only_a_class:
            self.result = replace(self.result, brier=error)
        if rule.smooth and not rule.predicts_only_a_class:
            observed, expected = self.events / self.weight, float(sums["expected"]) / self.weight
            found = Calibration(observed=observed, expected=expected)
            self.result = replace(self.result, calibration=found)
        self._plan(float(centre), deviation)

    def _plan(self, centre: float, deviation: float) -> None:
        rule, result = self._rule, self._result
        others = self.weight - self.events
        one_class = rule.target == "binary" and min(self.events, others) <= 1e-12 * self.weight
        if one_class:
            self._warn("The rows have only one class, so there is no AUC.")
        elif rule.target == "binary" and not self.without_histograms:
            self.exact_auc = ExactAuc(self.events * others, self.weight)
        elif rule.target == "binary":
            self.owes_ranks = len(self._rank_shares()) > 1
            self._warn(*[f"By {_RULE}, there are too few rows for an AUC."] * (not self.owes_ranks))
        if rule.likelihood and self.without_curvature:
            self._warn(
                'There is no calibration intercept or slope, which need "allow_curvature" in the '
                f"policy of {quoted(self.without_curvature)}."
            )
        elif rule.likelihood and not one_class:
            self.refit = Refit.begin(centre, deviation, result.deviance, quadratic=rule.quadratic)
        shares = np.append(self._bin_shares(), self._rank_shares() if self.owes_ranks else ())
        # Weights make ranks fractions, for which the bounds of the search are a little too narrow.
        known = result.rows, centre, 2 * deviation, step_for(centre, deviation / 10)
        self.search = Search.begin(shares * result.rows * (1 - 1e-12), *map(np.array, known))

    def _bin_shares(self) -> Array:
        """Of the rows below each bin's edge or, where bins overlap, its middle."""
        if self._result.calibration is None:
            return np.zeros(0)
        bins = min(self._result.rows // (4 * self.limit), _MOST_BINS)
        return (
            (np.arange(bins) + 0.5) / bins if self.without_histograms else np.arange(1, bins) / bins
        )

    def _rank_shares(self) -> Array:
        """None is among the few most extreme rows."""
        count = min(self._result.rows // (2 * self.limit), _MOST_QUANTILES)
        return (np.arange(count) + 0.5) / count

    def _next_query(self) -> Query | None:
        if self.refit is not None and not self.refit.done:
            return self._query("score_refit", *self.refit.asked())
        if self.exact_auc is not None and not self.exact_auc.done:
            return self._query("score_splits", *self.exact_auc.asked())
        if (search := self.search) is None:
            return None
        if not search.done:
            edges = search.edges()
            below = fixed128("below", *edges.shape, scale=self.weight)
            return self._query("score_quantiles", {"edges": edges}, [below])
        of_bins, of_ranks = np.split(search.values, [len(self._bin_shares())])
        if self.owes_ranks:
            line = auc.rank_line(of_ranks, self._rank_shares())
            return self._query("score_ranks", line, [fixed512("rank_sums", 2)])
        if self.merging is None:
            knots = np.unique(of_bins)
            edges = knots + search.steps[:1] / 2
            ends = (knots[:-1], knots[1:]) if self.without_histograms else (edges, edges)
            self.merging = Merging(np.column_stack(ends), self.limit, done=not len(ends[0]))
        if not self.merging.done:
            return self._query("score_merges", *self.merging.asked())
        if not len(ramps := self.merging.kept()):
            return None
        sums = fixed512(
            "bin_shares" if self.without_histograms else "bin_counts", len(ramps) + 1, 4
        )
        return self._query("score_bins", {"ramps": ramps}, [sums])

    def _bins(self, answer: Answer) -> tuple[RiskBin, ...]:
        [sums] = answer.sums.values()
        ends = self._rule.mean(answer.asked.arrays["ramps"].mean(axis=1)).tolist()
        return tuple(
            RiskBin(round(rows), expected / weight, observed / weight, end)
            for (rows, weight, expected, observed), end in zip(
                sums.tolist(), [*ends, None], strict=True
            )
        )

    def _finished(self, rounds: int, bins: tuple[RiskBin, ...]) -> Evaluation:
        result = self._result
        if self.exact_auc is not None:
            result = replace(result, auc=self.exact_auc.value, auc_exact=True)
        if (found := result.calibration) is not None:
            found = replace(found, bins=bins, overlapping=bool(bins and self.without_histograms))
            if self.refit is not None:
                found = replace(found, intercept=self.refit.intercept, slope=self.refit.slope)
                if found.slope is None:
                    self._warn(
                        "There is no calibration slope: the predictor is constant, or separates "
                        "the targets."
                    )
            if not bins and self.limit > 1:
                self._warn(
                    f"By {_RULE}, no site has enough rows for two bins of a calibration table."
                )
            result = replace(result, calibration=found)
        return replace(result, fit=replace(result.fit, rounds=rounds)).with_warnings(*self.warnings)

    def _warn(self, *warnings: str) -> None:
        self.warnings += warnings
