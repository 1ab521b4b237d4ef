"""A private network on a coordinator, a keeper and devices that are real processes."""

from contextlib import closing
from functools import partial

import pytest

from fleet import Fleet
from splitfit.network import Network
from splitfit_agent.storage.ledger import Ledger
from splitfit_simulations.harness.processes import wait_until
from splitfit_simulations.harness.waking import wake


@pytest.mark.long
def test_a_fleet_trains_privately_through_a_kill_and_spends_epsilon_once(tmp_path, splitfit):
    with Fleet(tmp_path) as daemons:
        daemons.start_coordinator()
        daemons.connect()
        daemons.start("agent", "--keeper", "--state", "keeper", "--join", daemons.invite("keeper"))
        token = daemons.analyst.invite("phones", fleet=True)
        (policy := tmp_path / "policy.toml").write_text("[budget]\nepsilon = 2\ndelta = 1e-6\n")

        def device(number, *flags):
            install, state = f"net=whole_batches:site{number}", tmp_path / f"d{number}"
            command = "agent", "--install", install, "--state", state, "--join", token, *flags
            log = tmp_path / f"d{number}.log"
            process = wake((*command, "--policy", policy), log, imported=["torch._dynamo"])
            daemons.callback(process.kill)
            return process

        for number in range(1, 5):
            device(number)
        daemons.wait_for_sites("keeper")
        hub = "--state", tmp_path / "hub"
        terms = "--epsilon", 2, "--privacy-unit", "device", "--rounds", 2, "--detach"
        job = splitfit("train", "net", "--fleet", "phones", *hub, *terms).out.strip()

        def awaits_the_sleeper(sweep):
            status = daemons.analyst.status(job)
            return status.ended or (status.round, status.answered) == (sweep, 4)

        # Descriptions, first weights and two rounds. No sum closes without the fifth device.
        for sweep in range(1, 5):
            wait_until(partial(awaits_the_sleeper, sweep), f"four replies to sweep {sweep}")
            if sweep == 4:
                daemons.daemons["hub"].kill()
                daemons.start_coordinator()
            device(0, "--once").join(120)
        daemons.finish(job)
        shown = splitfit("result", job, *hub, "--out", "private.safetensors").out

    assert "epsilon 2, delta 1e-06, for each device" in shown
    assert Network.load("private.safetensors").privacy.steps == 2
    for number in range(5):
        with closing(Ledger(tmp_path / f"d{number}")) as ledger:
            assert ledger.spent().epsilon(1e-6) == pytest.approx(2)
    opened = splitfit("audit", "--state", tmp_path / "keeper").out
    assert opened.count("noisy sum of masks") == 2
