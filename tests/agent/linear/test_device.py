import pytest
import torch

from splitfit_agent.linear import device
from splitfit_core.errors import InputError


@pytest.fixture
def unusable_gpu(monkeypatch):
    """torch says that there is one, and really fails to compute on it."""
    if torch.cuda.is_available():
        pytest.skip("this machine has a GPU")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    device._warn_once.cache_clear()
    yield
    device._warn_once.cache_clear()


def test_auto_falls_back_from_a_gpu_that_cannot_compute_and_warns_once(unusable_gpu, caplog):
    assert [str(device.choose_device("auto")) for _ in range(3)] == ["cpu"] * 3
    assert caplog.text.count("computing on the CPU") == 1


def test_cuda_by_name_is_refused_on_such_a_gpu(unusable_gpu):
    with pytest.raises(InputError, match=r"cannot compute on it \(.+\); install"):
        device.choose_device("cuda")


def test_a_device_that_computes_passes_the_trial():
    assert device._fault(torch.device("cpu")) is None
