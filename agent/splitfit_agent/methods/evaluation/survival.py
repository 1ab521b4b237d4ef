"""The sums behind a Cox model's scores. Each site and stratum has its own risk sets."""

from collections.abc import Container

import numpy as np

from splitfit_agent.linear.cox import concordance
from splitfit_agent.linear.cox.partial_likelihood import PartialLikelihood, Ties
from splitfit_agent.linear.cox.risk_sets import RiskSets
from splitfit_agent.setup.rows import Rows
from splitfit_core.arrays import Array, Arrays


def sums(rows: Rows, e: Array, wanted: Container[str]) -> Arrays:
    assert rows.times is not None
    sets, weights = RiskSets(rows.times, rows.y > 0), rows.weights
    losses = PartialLikelihood(Ties(sets, weights), e).values()
    name = "pairs" if "pairs" in wanted else "blurred_pairs"
    count = concordance.pairs if name == "pairs" else concordance.blurred_pairs
    return {"deviance": np.array(2 * weights[sets.events] @ losses), name: count(sets, weights, e)}
