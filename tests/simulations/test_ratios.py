"""The benchmark's own parts, at sizes that say nothing of speed."""

import asyncio

import pytest

from splitfit_core.errors import SplitfitError
from splitfit_simulations.benchmarks.ratios import accuracy, wire
from splitfit_simulations.benchmarks.ratios.ratio import Ratio


def test_empty_rounds_carry_their_numbers_over_bare_grpc_and_through_real_daemons(monkeypatch):
    monkeypatch.setattr(wire, "_TURNS", 1)
    # Enough numbers for several chunks, and for checkpoints in files.
    times = asyncio.run(wire.milliseconds(2, 300_000, rounds=2, with_flower=False))
    assert set(times) == {"bare", "masked", "unmasked"}


@pytest.mark.parametrize(("most", "end"), [(3, "| ≤ 3 | yes |"), (2, "| ≤ 2 | **no** |")])
def test_a_line_says_whether_its_target_is_met(most, end):
    assert str(Ratio("A", 5, "B", 2, "s", most)) == f"| A | 5 s | B | 2 s | 2.5 {end}"


def test_an_inaccurate_answer_gets_no_time():
    with pytest.raises(SplitfitError, match="no ratio"):
        accuracy.ours(lambda: None, lambda _: 2 * accuracy.GAP)
