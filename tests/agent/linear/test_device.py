import subprocess
import sys

import numpy as np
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


def test_without_torch_a_site_takes_numpy_and_refuses_cuda(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    assert {str(device.choose_device(name)) for name in ("auto", "cpu", "numpy")} == {"numpy"}
    with pytest.raises(InputError, match=r"--device cuda needs torch.*pip install torch"):
        device.choose_device("cuda")


def test_a_torch_that_does_not_load_gives_way_to_numpy(tmp_path, monkeypatch, caplog):
    (tmp_path / "torch.py").write_text("raise OSError('libtorch.so is cut short')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "torch")
    assert isinstance(device.choose_device("auto").tensor(np.ones(2)), np.ndarray)
    assert "computing with NumPy: torch is installed and does not load (libtorch" in caplog.text
    with pytest.raises(InputError, match=r"torch is installed and does not load \(libtorch"):
        device.choose_device("cuda")


def test_a_site_does_not_load_torch_until_it_computes():
    code = (
        "import sys; from splitfit_agent.site import Site; Site('a', None); "
        "sys.exit(bool({'torch', 'scipy', 'numba'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_device_that_computes_passes_the_trial():
    assert device._fault(torch.device("cpu")) is None
