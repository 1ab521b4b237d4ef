"""A random intercept on every engine, and through kills of real processes."""

import subprocess
import sys
from pathlib import Path

import pytest

import splitfit
from fleet import Fleet
from splitfit.inputs.options import spec_of
from study.harness import cut, reference, table, write
from study.mixed.lme4 import assert_matches

SEIZURES = "y ~ trt + period + offset(log(base)) + (1 | subject)"


@pytest.mark.long
@pytest.mark.parametrize("engine", ["grpc", "mpi", "dask"])
def test_every_engine_matches_lme4(engine, tmp_path):
    files = write(cut(table("epil"), "subject"), tmp_path).values()
    ranks = [Path(sys.executable).with_name("mpiexec"), "-n", "2"] * (engine == "mpi")
    options = ["--formula", SEIZURES, "--loss", "poisson", "--engine", engine, "--device", "cpu"]
    command = [*ranks, sys.executable, "-m", "splitfit", "fit", *files, *options, "--out", "m.json"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert ran.returncode == 0, ran.stderr
    assert_matches(splitfit.Model.load(tmp_path / "m.json"), reference("mixed")["epil"])


@pytest.mark.long
def test_kill_9_of_an_agent_and_the_coordinator_gives_the_very_same_model(tmp_path):
    sites = cut(table("epil"), "subject")
    names = tuple(write(sites, tmp_path))
    with Fleet(tmp_path) as fleet:
        fleet.start_coordinator()
        fleet.connect()
        for name in names:
            fleet.restart(name)
        fleet.wait_for_sites(*names)
        spec = spec_of(None, {"formula": SEIZURES, "loss": "poisson", "max_rounds": 12})
        undisturbed = fleet.finish(fleet.analyst.submit(spec, names).id)
        assert_matches(undisturbed, reference("mixed")["epil"])
        with fleet.unfinished(spec, names) as job:
            for name, round in (("a", 4), ("hub", 6)):
                fleet.reach(job, round)
                fleet.daemons[name].kill()
                assert not fleet.analyst.status(job).ended
                fleet.restart(name)
        assert fleet.finish(job) == undisturbed
