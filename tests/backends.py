"""The two back ends. NumPy's is tested as the small agent has it, without SciPy."""

import pytest

from splitfit_agent.linear.backend import special
from splitfit_agent.linear.device import choose_device
from splitfit_core.calculus import special as core_special
from splitfit_core.numerics import cholesky


def hide_scipy(monkeypatch):
    """From the site's mathematics only: the judges and the coordinator need it."""
    for module in (special, core_special, cholesky):
        monkeypatch.setattr(module, "is_installed", lambda name: name != "scipy")


@pytest.fixture(params=["cpu", "numpy"], ids=["torch", "numpy"])
def tensor(request, monkeypatch):
    """Puts an array on the back end."""
    if request.param == "numpy":
        hide_scipy(monkeypatch)
    return choose_device(request.param).tensor
