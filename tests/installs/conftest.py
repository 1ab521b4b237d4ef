"""The small agent in three forms: one for `make test`, and two for `make check-installs`."""

import os
import subprocess
import sys
from dataclasses import dataclass

import pytest

from splitfit_simulations.harness.installs import APART, Environment, built_wheel, git_url

# As a sitecustomize, it holds for the processes that an agent starts too.
_HIDING = """
import sys
sys.modules.update(dict.fromkeys(
    "aiohttp dask dp_accounting fastexcel jinja2 numba opendp pandas pyarrow scipy sklearn torch "
    "splitfit_coordinator splitfit_simulations".split()
))
"""


@dataclass
class Install:
    python: object
    splitfit: tuple
    environment: dict

    def run(self, *arguments, cwd, program=None, **options):
        command = [str(word) for word in (*(program or self.splitfit), *arguments)]
        options |= {"cwd": cwd, "env": os.environ | self.environment, "timeout": 120}
        return subprocess.run(command, capture_output=True, text=True, **options)


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    return built_wheel(tmp_path_factory.mktemp("dist"))


@pytest.fixture(
    scope="module",
    params=[
        "hidden",
        *(pytest.param(how, marks=pytest.mark.downloads) for how in ("git", "wheel")),
    ],
)
def small(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "hidden":
        (folder / "sitecustomize.py").write_text(_HIDING)
        path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
        return Install(sys.executable, (sys.executable, "-m", "splitfit"), {"PYTHONPATH": path})
    source = git_url() if request.param == "git" else request.getfixturevalue("wheel")
    fresh = Environment(folder, source)
    return Install(fresh.python, (fresh.splitfit,), APART)
