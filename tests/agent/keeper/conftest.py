import pytest

from keeping import Kept


@pytest.fixture
def kept(tmp_path):
    with Kept(tmp_path) as keepers:
        yield keepers
