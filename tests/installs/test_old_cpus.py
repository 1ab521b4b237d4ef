"""CPUs without AVX2. QEMU gives a process the instructions of one, and faults on any other."""

import os
import platform
import shutil
import subprocess

import pytest

from fleet import Fleet, write_site
from splitfit.cli import main, processor
from splitfit_core.job.spec import FitSpec
from splitfit_simulations.harness.installs import APART, Environment

ATOM = "Denverton"
emulated = pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("qemu-x86_64"), reason="needs qemu-user"
)


def python_on(cpu, fresh):
    """QEMU lets go of a program that its process starts, so that one must go through this too."""
    script = fresh.folder / "bin" / f"python-{cpu}"
    script.write_text(f'#!/bin/sh\nexec qemu-x86_64 -cpu {cpu} -0 "$0" {fresh.python} "$@"\n')
    script.chmod(0o755)
    return script, "-m", "splitfit"


@emulated
@pytest.mark.downloads
def test_an_atom_is_told_the_remedy_at_start_and_then_fits(wheel, tmp_path):
    fresh = Environment(tmp_path / "environment", wheel)

    def refusal(cpu, *arguments):
        options = {"cwd": tmp_path, "env": os.environ | APART, "timeout": 300}
        command = [*python_on(cpu, fresh), *arguments]
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == 1, done.stderr
        return done.stderr

    write_site(tmp_path / "atom.csv", 0)
    with Fleet(tmp_path) as fleet:
        fleet.start_coordinator()
        fleet.connect()
        agent = "agent", "atom.csv", "--state", "atom", "--join", fleet.invite("atom")
        for command in (agent, ("inspect", "atom.csv")):
            assert '`pip install "polars[rtcompat]"`' in refusal(ATOM, *command)
        assert 'set the CPU type to "host"' in refusal("qemu64", *agent)
        assert fleet.member_state("atom") == "invited"

        if "OPENBLAS_CORETYPE" in os.environ:
            pytest.skip(
                "the refusals passed; the fit cannot run with BLAS held to this CPU's kernels"
            )
        fresh.install("polars[rtcompat]")
        fresh.pip("uninstall", "-y", "polars-runtime-32")
        atom = fleet.start(*agent, program=python_on(ATOM, fresh), environment=APART)
        atom.wait_for("connected to", seconds=300)
        write_site(tmp_path / "other.csv", 1)
        fleet.start_agent("other").wait_for("connected to")
        spec = FitSpec(target="ill", loss="logistic", l2=0.01)
        job = fleet.analyst.submit(spec, ["atom", "other"]).id
        assert fleet.finish(job).fit.status == "optimal"


def test_a_cpu_too_old_for_numpy_is_refused_before_it_is_imported(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(processor, "CPU_INFO", tmp_path / "cpuinfo")
    for listed, status in [
        ("processor\t: 0\nflags\t\t: fpu sse sse2 pni cx16 hypervisor\n", 1),
        ("processor\t: 0\nflags\t\t: fpu sse sse2 pni ssse3 sse4_1 sse4_2 popcnt\n", 0),
        ("processor\t: 0\nFeatures\t: fp asimd\n", 0),
    ]:
        processor.CPU_INFO.write_text(listed)
        assert main(["policy"]) == status
        assert ("x86-64-v2" in capsys.readouterr().err) == bool(status)
