"""Calls that were written for the first release train as they did."""

import pytest

from releases.programs import networks


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "momentum"),
    [
        ({}, 0),
        ({"seed": 3, "rho": 0.7, "learning_rate": 0.2}, 0.9),
        ({"l1": 0.01, "l2": 0.1}, 0),
        ({"sample": 2, "seed": 1}, 0),
        ({"fedavg": True}, 0.9),
        ({"fedavg": True, "sample": 2, "l1": 0.01, "l2": 0.1}, 0),
    ],
)
def test_a_released_call_trains_bit_for_bit(released, today, options, momentum):
    call = networks.trained, options, momentum
    assert today.call(*call) == released.call(*call)
