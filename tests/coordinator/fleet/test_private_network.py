"""A whole device is protected: its move is clipped, and the keepers add the noise."""

import math
from contextlib import ExitStack, closing
from functools import partial

import numpy as np
import pytest
import torch
from msgspec.structs import replace
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from splitfit.inputs.training import spec_of
from splitfit.network import Task
from splitfit_agent.methods.private import noise
from splitfit_agent.policy import DEFAULT, Budget, Policy
from splitfit_agent.site import Site
from splitfit_agent.storage.ledger import Ledger
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.seals import KeeperRefusalError
from splitfit_core.job.privacy import KEPT_OF_A_CLIP
from splitfit_core.job.sums import Layout, fixed64, fixed512
from splitfit_simulations.harness.offline_fleet import FLEET, OfflineFleet

TERMS = {"fleet": FLEET, "privacy_unit": "device", "epsilon": 2.0, "rounds": 2, "local_steps": 1}


def task(device, outputs=2, scale=1.0, count=20, **more):
    model = nn.Linear(3, outputs, bias=False)
    nn.init.zeros_(model.weight)
    x = scale * torch.randn(count, 3, generator=torch.Generator().manual_seed(device))
    return Task(model, DataLoader(TensorDataset(x, (x[:, 0] > 0).long()), 100), **more)


def enrol(fleet, factory, policy=DEFAULT, ledger=None):
    fleet.enrol(Site("device", None, "cpu", policy, ledger, {"net": factory}))


def train(fleet, until=math.inf, between=lambda: None, **options):
    fleet.submit(spec_of("net", TERMS | options))
    for _ in range(50):
        for name in sorted(fleet.enrolled):
            fleet.check_in(name)
        fleet.now += 100
        if (result := fleet.step()) is not None:
            return result
        if fleet.jobs["job"].sweep.number >= until:
            return fleet.jobs["job"].best_so_far(fleet.now)
        between()
    raise AssertionError(fleet.jobs["job"].status())


@pytest.fixture
def fleet(tmp_path):
    with OfflineFleet(tmp_path) as offline:
        yield offline


@pytest.fixture
def noiseless(monkeypatch):
    monkeypatch.setattr(noise, "_drawn", lambda count, scale: np.zeros(count, object))


@pytest.mark.parametrize("keepers", [1, pytest.param(3, marks=pytest.mark.long)])
def test_the_weights_have_the_stated_noise(tmp_path, keepers):
    with OfflineFleet(tmp_path, keepers) as fleet:
        for device in range(5):
            enrol(fleet, partial(task, device, 700, loss=lambda output, _: 0 * output.sum()))
        result = train(fleet, clip=0.3)
    report = result.privacy
    assert (report.unit, report.steps, report.batch_share) == ("device", 2, 1)
    assert report.epsilon == pytest.approx(2)
    assert report.noise_added == pytest.approx(report.noise_multiplier * math.sqrt(keepers))
    deviation = 2 * 0.3 * report.noise_added * math.sqrt(2) / 5
    assert result.tensors["weight"].std() == pytest.approx(deviation, rel=0.09)


def test_each_device_adds_its_clipped_move_and_no_rows_excuse_it(fleet, noiseless):
    kinds = [{}, {"scale": 1e-3}, {"scale": 1e6}, {"count": 1}, {"scale": math.nan}, {"count": 0}]
    expected = torch.zeros(2, 3)
    for device, kind in enumerate(kinds):
        enrol(fleet, partial(task, device, **kind))
        own = task(device, **kind)
        for x, y in own.train if device < 4 else ():
            nn.functional.cross_entropy(own.model(x), y).backward()
            nn.utils.clip_grad_norm_(own.model.weight, KEPT_OF_A_CLIP * 0.1)
            expected -= own.model.weight.grad / 6
    result = train(fleet, rounds=1, learning_rate=1.0, clip=0.1)
    assert result.tensors["weight"] == pytest.approx(expected.numpy(), abs=1e-6)
    assert (result.fit.sites, result.fit.rows, result.fit.fleet.left_out) == (6, 0, {})


def test_devices_that_fail_are_told_of_through_the_noise(fleet, noiseless):
    for device in range(6):
        enrol(fleet, partial(task, device, scale=math.nan if device % 2 else 1))
    assert "About 50% of the devices failed" in train(fleet, epsilon=1e4).fit.warnings[0]


@pytest.mark.long
def test_a_draw_earns_no_amplification_and_opacus_agrees(fleet):
    from opacus.accountants import PRVAccountant

    for device in range(8):
        enrol(fleet, partial(task, device))
    report = train(fleet, between=fleet.restart_coordinator, rounds=4, sample=5).privacy
    accountant = PRVAccountant()
    accountant.history = [(report.noise_multiplier, report.batch_share, report.steps)]
    assert (report.batch_share, report.steps) == (1, 4)
    with np.errstate(divide="ignore"):
        assert accountant.get_epsilon(report.delta) == pytest.approx(report.epsilon, abs=0.02)


def test_a_budget_holds_and_a_deadline_counts_the_open_sweep(fleet, tmp_path):
    with ExitStack() as stack:
        ledgers = []
        for device, epsilon in enumerate([1, 2, 2, 2, 2, 2]):
            (folder := tmp_path / f"ledger{device}").mkdir()
            ledgers.append(stack.enter_context(closing(Ledger(folder))))
            enrol(fleet, partial(task, device), Policy(budget=Budget(epsilon, 1e-6)), ledgers[-1])
        result = train(fleet, until=4, rounds=5)
        spent = [each.spent().epsilon(1e-6) for each in ledgers]
    assert spent == pytest.approx([0, 2, 2, 2, 2, 2])
    assert (result.fit.status, result.fit.fleet.left_out) == ("deadline", {"refused": 1})
    assert (result.fit.rounds, result.privacy.steps) == (1, 2)
    assert result.history[0].epsilon < result.privacy.epsilon < 2


def test_a_keeper_repeats_its_noise_and_opens_no_other_sum(fleet):
    for device in range(5):
        enrol(fleet, partial(task, device))
    train(fleet, until=3)
    seals = [fleet.check_in(name)[0][1].seals for name in sorted(fleet.enrolled)]
    sweep, [link] = fleet.jobs["job"].sweep, fleet.keepers
    first = link.keeper.open(sweep, seals)
    link.restart()
    assert np.array_equal(first[0], link.keeper.open(sweep, seals)[0])

    def asking(**change):
        return replace(sweep, plan=replace(sweep.plan, query=replace(sweep.plan.query, **change)))

    for other in (asking(step="count"), asking(reply=Layout((fixed512("noisy", 7),)))):
        with pytest.raises(KeeperRefusalError, match="its own noisy steps"):
            link.keeper.open(other, seals)
    # The one sum that has no noise cannot be made to hold a move.
    device = fleet.sources[min(fleet.enrolled)]
    with pytest.raises(SplitfitError, match="no class of disclosure"):
        device.answer_for(asking(step="start"))
    weights = Layout((fixed64("parameters", 6),))
    assert not device.answer_for(asking(step="start", reply=weights)).any()
