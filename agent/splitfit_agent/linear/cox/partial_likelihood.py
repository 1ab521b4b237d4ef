"""Minus the log partial likelihood, with Efron's ties, as a function of the predictors η.

    f(η) = Σ_terms c · log Σ_rows a · w · exp(η)  −  Σ_events w · η

A time with d events has d terms, each with their mean weight as c. In the l-th, those d rows have
a = 1 − l/d, the others at risk 1, and the rest 0. A term's summands over their total are its
shares: the matrix P, with a row for each term.
"""

from functools import cached_property

import numpy as np

from splitfit_agent.linear.cox.risk_sets import Risks, RiskSets, totals
from splitfit_core.arrays import Array


class Ties:
    """Efron's terms, one for each event. They do not depend on η."""

    def __init__(self, sets: RiskSets, weights: Array) -> None:
        self.sets, self.weights, time = sets, weights, sets.time_of_event
        self.counts, order = np.bincount(time, None, sets.count), np.argsort(time, kind="stable")
        earlier = np.empty(len(time))
        earlier[order] = np.arange(len(time)) - (np.cumsum(self.counts) - self.counts)[time[order]]
        self.fractions = earlier / self.counts[time]
        """l/d"""
        self.tied_weights = totals(time, weights[sets.events], sets.count)
        self.term_weights = (self.tied_weights / self.counts)[time]
        self.any = bool(self.fractions.any())

    def mean_of_tied(self, of_terms: Array) -> Array:
        """For each event, over the terms of its time."""
        time = self.sets.time_of_event
        if not self.any:
            return of_terms
        return np.asarray((totals(time, of_terms, self.sets.count) / self.counts)[time])

    def least_values(self) -> Array:
        """No η gives an event less, by Jensen's inequality over the events tied with it."""
        tied = self.tied_weights[self.sets.time_of_event]
        return self.mean_of_tied(np.log((1 - self.fractions) * tied))


class PartialLikelihood:
    """At one η. What it gives for each row is for a unit of that row's weight."""

    def __init__(self, ties: Ties, eta: Array) -> None:
        self.ties, self.sets, self.eta = ties, ties.sets, eta
        self.term_weights, self._time = ties.term_weights, ties.sets.time_of_event
        # A held-out row is in no sum, and must not set a peak.
        self._risks = Risks(self.sets, np.where(ties.weights > 0, eta, np.finfo(float).min))
        self._below_peak = self._risks.peaks[self._time] - eta[self.sets.events]
        self._own_risks = np.exp(-self._below_peak)
        self._totals = self._sums(np.ones(len(eta)))
        own = self._own_risks * ties.weights[self.sets.events]
        self.contested = 1.0 * ((self._totals > own) | (ties.counts[self._time] > 1))
        """0 for a term that is, to rounding, all its own event's. Its derivatives are 0, and as
        differences they would leave a far row's rounding in those of the others."""

    def values(self) -> Array:
        """Each event's."""
        return np.asarray(self.ties.mean_of_tied(np.log(self._totals)) + self._below_peak)

    def means(self, of_rows: Array) -> Array:
        """Pv"""
        return self._sums(of_rows) / self._totals

    def spread(self, of_terms: Array | float) -> Array:
        """PᵀCu"""
        count, parts = self.sets.count, self.term_weights * of_terms / self._totals
        spread = self._risks.by_row(totals(self._time, parts, count))
        if self.ties.any:
            excess = totals(self._time, self.ties.fractions * parts, count)
            spread[self.sets.events] -= self._own_risks * excess[self._time]
        return spread

    @cached_property
    def expected(self) -> Array:
        """Each row's expected number of events, over the terms that are contested."""
        return self.spread(self.contested)

    def slopes(self) -> Array:
        slopes = self.expected.copy()
        slopes[self.sets.events] -= self.contested
        return slopes

    def bent(self, change: Array) -> Array:
        """The Hessian times a change in η."""
        return self.expected * change - self.spread(self.contested * self.means(change))

    def score_residuals(self, column: Array) -> Array:
        """Each row's part of minus the gradient, as its own weight moves that."""
        means, events = self.contested * self.means(column), self.sets.events
        residuals = self.spread(means) - self.expected * column
        residuals[events] += self.contested * column[events] - self.ties.mean_of_tied(means)
        return residuals

    def _sums(self, of_rows: Array) -> Array:
        weighted = self.ties.weights * of_rows
        sums = self._risks.by_time(weighted)[self._time]
        if self.ties.any:
            tied = totals(self._time, self._own_risks * weighted[self.sets.events], self.sets.count)
            sums -= self.ties.fractions * tied[self._time]
        return sums
