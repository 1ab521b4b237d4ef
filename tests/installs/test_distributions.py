"""What splitfit-agent holds, and how it lives beside splitfit."""

import os
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest

from splitfit_simulations.harness.installs import APART, CHECKOUT, Environment, built_wheel

# As pip must be told them: it does not take an older glibc's wheels for a newer one's.
_ARM = ["manylinux2014_aarch64", *(f"manylinux_2_{minor}_aarch64" for minor in range(17, 29))]


def project(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text())["project"]


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | APART, cwd="/")


def test_it_asks_for_nothing_that_the_full_install_does_not():
    full, small = project(CHECKOUT), project(CHECKOUT / "agent")
    for key in ("version", "requires-python", "scripts", "license"):
        assert small[key] == full[key]
    assert set(small["dependencies"]) <= set(full["dependencies"])
    for name, extra in small["optional-dependencies"].items():
        assert set(extra) <= {*full["dependencies"], *full["optional-dependencies"].get(name, ())}


def test_the_wheel_from_its_sdist_has_a_sites_packages_whole(wheel):
    with zipfile.ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if ".dist-info/" not in name}
        assert any(name.endswith("/LICENSE") for name in archive.namelist())
    packages = [CHECKOUT / "splitfit"]
    packages += [
        CHECKOUT / part / f"splitfit_{part}" for part in ("core", "proto", "state", "agent")
    ]
    assert held == {
        file.relative_to(package.parent).as_posix()
        for package in packages
        for file in package.rglob("*")
        if file.is_file() and "__pycache__" not in file.parts
    }


@pytest.mark.downloads
def test_every_dependency_has_a_wheel_for_64_bit_arm(wheel, tmp_path):
    platforms = [f"--platform={platform}" for platform in _ARM]
    command = sys.executable, "-m", "pip", "download", "--only-binary=:all:", "--dest", tmp_path
    done = run(*command, *platforms, "--constraint", CHECKOUT / "requirements.lock", wheel)
    assert done.returncode == 0, done.stderr
    assert list(tmp_path.glob("polars_runtime*aarch64*"))


@pytest.mark.downloads
def test_the_two_distributions_never_mix_in_silence(wheel, tmp_path):
    fresh = Environment(tmp_path / "environment", wheel)
    assert run(fresh.splitfit, "--version").stdout.startswith("splitfit-agent ")
    assert fresh.megabytes() <= 375
    full = built_wheel(tmp_path / "full", CHECKOUT)
    fresh.install("--no-deps", full)
    assert "coordinator" in run(fresh.splitfit, "fit", "--help").stdout

    shutil.unpack_archive(next(wheel.parent.glob("*.tar.gz")), tmp_path / "later")
    [later] = (tmp_path / "later").iterdir()
    with (later / "splitfit_agent" / "site.py").open("a") as source:
        source.write("# Another commit.\n")
    fresh.install("--no-deps", "--force-reinstall", later)
    refused = run(fresh.splitfit, "policy")
    assert refused.returncode == 1
    assert "`pip uninstall -y splitfit splitfit-agent`" in refused.stderr

    fresh.pip("uninstall", "-y", "splitfit", "splitfit-agent")
    fresh.install(wheel)
    assert run(fresh.splitfit, "policy").returncode == 0
    assert "not part of splitfit-agent" in run(fresh.splitfit, "jobs").stderr
