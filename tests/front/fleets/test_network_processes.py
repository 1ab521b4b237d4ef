"""Networks on a coordinator, a keeper, devices and agents over real TLS, most as real processes."""

import asyncio
from functools import partial

import pytest
import torch
from safetensors.torch import save_file

import splitfit as library
import whole_batches
from fleet import Fleet
from meters import fleet_of
from served import on_a_loop
from splitfit.network import Network
from splitfit_agent.membership.identity import Identity
from splitfit_coordinator.fleet import attendance
from splitfit_simulations.harness.processes import wait_until
from splitfit_simulations.harness.waking import wake

pytestmark = pytest.mark.long

DEVICES = range(5)
ADAM = "--local-steps", 1, "--coordinator-optimizer", "adam", "--coordinator-rate", 0.05


@pytest.fixture
def daemons(tmp_path):
    with Fleet(tmp_path) as daemons:
        daemons.start_coordinator()
        daemons.connect()
        yield daemons


def agent(daemons, number, token, *flags, kind="site"):
    """Forked, to spare each the import of torch."""
    name, install = f"s{number}", f"net=whole_batches:{kind}{number}"
    command = "agent", "--install", install, "--state", daemons.root / name, "--join", token, *flags
    process = wake(command, daemons.root / f"{name}.log", imported=["torch._dynamo"])
    daemons.callback(process.kill)
    return process


def check_in(daemons, token):
    """The one device that sleeps. No sum of five closes without it, so it sets the job's pace."""
    (process := agent(daemons, 0, token, "--once")).join(120)
    assert process.exitcode == 0, (daemons.root / "s0.log").read_text()


def test_a_fleet_trains_through_a_kill_and_its_devices_load_the_network(daemons, splitfit):
    hub, start = daemons.root / "hub", daemons.root / "start.safetensors"
    daemons.start("agent", "--keeper", "--state", "keeper", "--join", daemons.invite("keeper"))
    token = daemons.analyst.invite("phones", fleet=True)
    for number in DEVICES[1:]:
        agent(daemons, number, token)
    daemons.wait_for_sites("keeper")
    expected = whole_batches.new_model(seed=1)
    save_file(expected.state_dict(), start)

    fleet = "--fleet", "phones", "--state", hub
    told = splitfit("train", "net", *fleet, "--rounds", 3, *ADAM, "--start", start, "--detach")
    assert told.status == 0, told.err
    [job] = (each.id for each in daemons.analyst.jobs())

    def awaits_the_sleeper(sweep):
        status = daemons.analyst.status(job)
        return status.ended or (status.round, status.answered) == (sweep, 4)

    # Descriptions, first weights, three rounds and the scores.
    for sweep in range(1, 7):
        wait_until(partial(awaits_the_sleeper, sweep), f"four replies to sweep {sweep}")
        if sweep == 4:
            daemons.daemons["hub"].kill()
            daemons.start_coordinator()
        check_in(daemons, token)
    daemons.finish(job)

    assert splitfit("publish", job, *fleet).status == 0
    check_in(daemons, token)
    trained = Network.load(daemons.root / "s0" / "model.safetensors")
    whole_batches.train(expected, [DEVICES] * 3)
    torch.testing.assert_close(trained.state_dict(), expected.state_dict(), atol=1e-4, rtol=0)
    assert (trained.fit.status, trained.fit.sites) == ("trained", 5)
    wait_until(lambda: daemons.analyst.fleets()[0].up_to_date == 5, "every device to have it")
    sent = splitfit("audit", "--state", daemons.root / "s0").out
    assert "masked reply" in sent


def test_with_min_sites_training_goes_on_from_where_a_site_was_lost(daemons):
    policy = daemons.root / "policy.toml"
    policy.write_text("allow_shrinking = true")
    names = [f"s{number}" for number in range(4)]
    for number, name in enumerate(names):
        kind = "doomed" if name == "s3" else "site"
        agent(daemons, number, daemons.invite(name), "--policy", policy, kind=kind)
    daemons.wait_for_sites(*names)

    terms = {"coordinator_optimizer": "adam", "coordinator_rate": 0.05, "local_steps": 1}
    with pytest.warns(UserWarning, match='without "s3"'):
        trained = library.network.train(
            daemons.analyst, "net", rounds=5, fedavg=True, min_sites=3, grace=0.5, **terms
        )
    expected = whole_batches.new_model()
    whole_batches.train(expected, [range(4)] * 2 + [range(3)] * 3)
    torch.testing.assert_close(trained.state_dict(), expected.state_dict(), atol=1e-4, rtol=0)
    assert trained.fit.site_names == ("s0", "s1", "s2")
    assert trained.fit.rows == len(whole_batches.pooled(range(3))[1])
    assert len(trained.history) == 5


@on_a_loop
async def test_python_trains_a_network_on_a_sample_of_devices(tmp_path, monkeypatch):
    for pace in ("_IDLE", "_AT_WORK"):
        monkeypatch.setattr(attendance, pace, getattr(attendance, pace)._replace(shortest=0.1))
    async with fleet_of(tmp_path, devices=6) as meters:
        for device in range(6):
            meters.serve(f"d{device}", install={"net": partial(whole_batches.task, device)})

        def train():
            with library.connect(meters.hub) as analyst:
                terms = {"rounds": 1, "local_steps": 1, "learning_rate": 0.5, "coverage": 1}
                return library.network.train(analyst, "net", fleet="meters", sample=5, **terms)

        with pytest.warns(UserWarning, match=r"not drawn, or not heard in time \(1\)"):
            trained = await asyncio.to_thread(train)
    names = [Identity.load(tmp_path / f"d{device}").name for device in range(6)]
    expected = whole_batches.new_model()
    whole_batches.train(expected, [list(map(names.index, trained.fit.site_names))], adam=False)
    torch.testing.assert_close(trained.state_dict(), expected.state_dict(), atol=1e-5, rtol=0)
