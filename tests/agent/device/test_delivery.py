import errno
import hashlib
import subprocess
import sys
from pathlib import Path

import pytest

from splitfit_agent.device import delivery
from splitfit_state import folder

SAMPLES = Path(__file__).parents[2] / "front" / "formats" / "1"
OLD, NEW = ((SAMPLES / name).read_bytes() for name in ("logistic.json", "multinomial.json"))


def digest(data):
    return hashlib.sha256(data).hexdigest()


@pytest.fixture
def device(tmp_path):
    assert delivery.held(tmp_path) == ""
    assert delivery.save(tmp_path, "old", digest(OLD), OLD)
    return tmp_path


def test_a_reader_that_has_the_old_model_open_reads_all_of_it(device):
    with (device / "model.json").open("rb") as reader:
        assert delivery.save(device, "new", digest(NEW), NEW)
        assert reader.read() == OLD
    assert delivery.held(device) == digest(NEW)


@pytest.mark.parametrize(
    ("data", "claimed", "why"),
    [
        (NEW[:-9], digest(NEW), "does not match its digest"),
        (NEW[:-9], None, "not a splitfit model"),
        (NEW.replace(b'"format": 1', b'"format": 99'), None, "upgrade splitfit"),
        ((SAMPLES / "summary.json").read_bytes(), None, "not a splitfit model"),
    ],
    ids=["cut on the way", "cut before", "later format", "no model"],
)
def test_a_bad_model_leaves_the_old_one_in_place(device, caplog, data, claimed, why):
    assert not delivery.save(device, "new", claimed or digest(data), data)
    assert (device / "model.json").read_bytes() == OLD
    assert why in caplog.text


def test_a_full_disk_leaves_the_old_model_and_nothing_else(device, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(folder, "sync", full)
    assert not delivery.save(device, "new", digest(NEW), NEW)
    assert [path.read_bytes() for path in device.iterdir()] == [OLD]


def test_asking_loads_no_numpy_and_saving_no_torch_or_polars(device):
    program = """
import pathlib, sys
sys.modules.update(dict.fromkeys(["numpy", "scipy", "polars", "torch"]))
from splitfit_agent.device import delivery
folder = pathlib.Path(sys.argv[1])
digest = delivery.held(folder)
del sys.modules["numpy"], sys.modules["scipy"]
assert delivery.save(folder, "job", digest, (folder / "model.json").read_bytes())
"""
    subprocess.run([sys.executable, "-c", program, device], check=True)


def test_a_network_and_a_linear_model_take_each_others_place(device):
    network = (SAMPLES / "network.safetensors").read_bytes()
    assert not delivery.save(device, "cut", digest(network[:-9]), network[:-9])
    assert delivery.held(device) == digest(OLD)
    for name, data in (("model.safetensors", network), ("model.json", NEW)):
        assert delivery.save(device, "new", digest(data), data)
        assert [path.name for path in device.iterdir()] == [name]
        assert delivery.held(device) == digest(data)
