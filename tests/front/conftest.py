from unittest import mock

import pytest

from splitfit_core.job.losses import LOSSES
from splitfit_core.penalties.custom import PENALTIES


@pytest.fixture
def splitfit(command):
    return command


@pytest.fixture
def own_extensions():
    """What a test adds is gone after it."""
    with mock.patch.dict(LOSSES), mock.patch.dict(PENALTIES):
        yield
