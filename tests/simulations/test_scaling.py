import shutil

import pytest

from splitfit_simulations.benchmarks.scaling import COLUMNS, measure


@pytest.mark.skipif(not shutil.which("ss"), reason="counting bytes needs ss, from iproute2")
def test_a_round_carries_a_model_to_every_site_and_a_reply_back():
    cost = measure(3)
    assert cost.sites == 3
    assert abs(cost.above_pooled) < 1e-7
    assert 3 * 8 * COLUMNS < cost.bytes_in < 3 * 20_000
    assert 3 * 8 * COLUMNS < cost.bytes_out < 3 * 20_000
    assert 0 < cost.idle_mib <= cost.connected_mib <= cost.peak_mib
