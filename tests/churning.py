"""Fleets on a simulated clock, for tests of the method."""

import numpy as np

from splitfit_agent.policy import DEFAULT
from splitfit_core.job.spec import FitSpec
from splitfit_simulations.fleet.churn import Churn, Device, Simulation
from splitfit_simulations.partition import as_tables, by_label

STEADY = Churn(spread=2, leaving=0)


def tables_of(data, devices):
    """Sorted by label."""
    roles = {name: getattr(data, name) for name in ("weights", "offset")}
    roles = {name: column for name, column in roles.items() if column is not None}
    names = [*(str(j + 1) for j in range(data.x.shape[1])), *roles]
    x = np.column_stack([data.x, *roles.values()])
    return as_tables(x, data.y, by_label(data.y, devices), names)


def simulated(tables, churn=STEADY, policy=DEFAULT, **options):
    spec = FitSpec(**{"target": "y", "method": "fleet", "fleet": "f", "coverage": 1.0} | options)
    devices = {name: Device(table, spec, policy) for name, table in tables.items()}
    return Simulation(spec, devices, churn)
