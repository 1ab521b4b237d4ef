import os
import re
import shutil
import socket
import subprocess

import psutil
import pytest

from fleet import run
from splitfit.cli import main
from splitfit_simulations.harness.processes import SPLITFIT, Process, wait_until
from splitfit_simulations.lab.launch import obstacle

LAB = ("simulate", "lab", "--sites", 2)


@pytest.fixture
def machine_left_alone():
    if reason := obstacle():
        pytest.skip(reason)

    def network():
        return socket.if_nameindex(), subprocess.check_output(["ip", "netns"])

    before = network()
    yield
    assert network() == before


@pytest.mark.long
def test_a_fit_over_bad_links_ends_with_the_fault_free_model(machine_left_alone, tmp_path):
    # Slow links leave time in which the partition still finds the fit running.
    done = run(*LAB, "--delay-ms", 100, "--partition", 1, "--packet-loss", 5, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "cut off site-2 for 1 s, and held the fit" in done.stdout
    assert "equals the fault-free one" in done.stdout
    round_trip, lost = re.findall(r"took (\d+) ms, and (\d+) packets", done.stdout)[0]
    assert int(round_trip) >= 180
    assert int(lost) > 0
    assert (tmp_path / "lab.png").exists()


def test_killing_the_command_ends_the_whole_lab(machine_left_alone, tmp_path):
    with Process([*SPLITFIT, *LAB], tmp_path / "log") as command:

        def started():
            assert command.child.poll() is None, command.log
            try:
                family = psutil.Process(command.child.pid).children(recursive=True)
                return any("wirefilter" in each.name() for each in family) and family
            except psutil.NoSuchProcess:
                return None

        def alive(process):
            try:
                return process.status() != psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return False

        family = wait_until(started, "the lab's links")
    assert wait_until(lambda: not any(map(alive, family)), "the lab to end", 30)


@pytest.mark.parametrize(("user", "reason"), [(1000, "needs root"), (0, "install util-linux")])
def test_the_lab_says_why_it_cannot_run(user, reason, monkeypatch, capsys):
    monkeypatch.setattr(os, "geteuid", lambda: user)
    monkeypatch.setattr(shutil, "which", lambda _: None)
    assert main(["simulate", "lab"]) == 1
    assert reason in capsys.readouterr().err
