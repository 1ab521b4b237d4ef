"""A coordinator, keepers and `--once` devices as real processes."""

import itertools
import json
import random
import subprocess
import sys

import pytest

from fleet import Fleet, run, write_site
from splitfit_agent.membership.identity import Identity
from splitfit_core.job.spec import FitSpec
from splitfit_simulations.harness.processes import wait_until
from splitfit_simulations.harness.waking import wake
from splitfit_state.folder import locked

DEVICES = range(6)
KEEPERS = ("k1", "k2", "k3")
SPEC = FitSpec(target="ill", loss="logistic", method="fleet", fleet="meters", coverage=1)

_NOTHING_HEAVY = """
import sys
from splitfit.cli import main
status = main()
print(*{"numpy", "scipy", "polars", "pyarrow", "torch", "numba", "sklearn"} & sys.modules.keys())
sys.exit(status)
"""


class Meters(Fleet):
    def start_keeper(self, name):
        token = self.tokens[name] = self.tokens.get(name) or self.invite(name)
        self.daemons[name] = self.start("agent", "--keeper", "--state", name, "--join", token)

    def command(self, device):
        place = self.root / f"d{device}"
        return "agent", place.with_suffix(".csv"), "--once", "--state", place, "--join", self.token

    def wake(self, device):
        return wake(self.command(device), self.root / f"d{device}.log")

    def wake_to(self, device, event):
        """Returns once the device has logged that, in the middle of its check-in, or has ended."""
        log = self.root / f"d{device}.log"
        log.write_text("")
        process = self.wake(device)
        wait_until(lambda: event in log.read_text() or not process.is_alive(), event)
        return process

    def check_in(self, device):
        (process := self.wake(device)).join(120)
        assert process.exitcode == 0, (self.root / f"d{device}.log").read_text()


@pytest.fixture(scope="module")
def meters(tmp_path_factory):
    with Meters(tmp_path_factory.mktemp("meters")) as meters:
        meters.start_coordinator()
        meters.connect()
        for keeper in KEEPERS:
            meters.start_keeper(keeper)
        meters.token = run("invite", "meters", "--fleet", "--state", meters.root / "hub").stdout
        for device in DEVICES:
            write_site(meters.root / f"d{device}.csv", device)
            meters.check_in(device)
        meters.wait_for_sites(*KEEPERS)
        yield meters


@pytest.mark.long
def test_a_fit_outlasts_kill_9_of_devices_keepers_and_the_coordinator(meters, judge, splitfit):
    job, schedule = meters.analyst.submit(SPEC).id, random.Random(0)

    def restart_coordinator():
        meters.daemons["hub"].kill()
        meters.start_coordinator()

    def restart_a_keeper():
        meters.daemons["k2"].kill()
        meters.start_keeper("k2")

    # By sweep. After k3 has gone for good, nothing opens until k2 is back.
    blows = {3: restart_coordinator, 4: meters.daemons["k3"].kill, 5: restart_a_keeper}
    for turn, device in zip(range(600), itertools.cycle(DEVICES)):
        if (status := meters.analyst.status(job)).ended:
            break
        if turn % 5 == 2:
            victim = meters.wake_to(device, schedule.choice(["read ", "answered "]))
            if status.round in blows:
                blows.pop(status.round)()
            victim.kill()
            victim.join()
        meters.check_in(device)
    assert not blows

    model = meters.analyst.result(job)
    assert model.fit.status == "optimal"
    judge(model, meters.root.glob("d?.csv"), 1e-4)
    told = [splitfit("agent", "--state", meters.root / f"d{n}", "--whoami").out for n in DEVICES]
    assert sorted(json.loads(each)["name"] for each in told) == list(model.fit.site_names)
    assert not list((meters.root / "hub" / "sweeps").iterdir())

    assert splitfit("publish", job, "--fleet", "meters", "--state", meters.root / "hub").status == 0
    meters.check_in(0)
    assert (meters.root / "d0" / "model.json").read_bytes() == model.to_bytes()
    [fleet] = meters.analyst.fleets()
    assert (job, 1) in [(held.job, held.devices) for held in fleet.models]


@pytest.mark.parametrize("flags", [(), ("--na", "?", "--log-format", "json")])
def test_with_nothing_to_do_a_device_loads_nothing_heavy(meters, flags):
    meters.check_in(1)
    command = [sys.executable, "-c", _NOTHING_HEAVY, *meters.command(1), *flags]
    idle = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (idle.returncode, idle.stdout.split()) == (0, [])
    assert Identity.load(meters.root / "d1").name in idle.stderr


def test_a_second_run_on_one_folder_says_so(meters):
    with locked(meters.root / "d2"):
        second = run(*meters.command(2))
    assert second.returncode == 1
    assert "another splitfit process is running" in second.stderr


def test_a_device_that_stays_stops_cleanly(meters):
    staying = meters.start(*(word for word in meters.command(3) if word != "--once"))
    staying.wait_for("checking in with")
    staying.child.terminate()
    assert staying.child.wait(60) == 0
