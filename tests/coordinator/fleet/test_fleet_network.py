"""Networks on a fleet with real stores, seals and keepers, judged by torch on the pooled rows."""

from functools import partial

import numpy as np
import pytest
from torch import nn
from torch.nn.functional import cross_entropy

import whole_batches
from splitfit.inputs.training import spec_of
from splitfit_agent.policy import DEFAULT, Policy
from splitfit_agent.site import Site
from splitfit_coordinator.fleet.fits import network as fleet_network
from splitfit_coordinator.fleet.polling import TooFewDevicesError
from splitfit_core.errors import InputError
from splitfit_simulations.harness.offline_fleet import FLEET, OfflineFleet
from whole_batches import new_model, pooled, task


def number(name):
    return int(name.rpartition("-")[2])


@pytest.fixture
def fleet(tmp_path):
    with OfflineFleet(tmp_path) as offline:
        yield offline


def enrol(fleet, count, policy=DEFAULT, **how):
    for _ in range(count):
        device = len(fleet.sources)
        installed = {"net": partial(task, device, **how)}
        fleet.enrol(Site(f"d{device}", None, "cpu", policy, installed=installed))


def train(fleet, silent=lambda sweep, device: False, between=lambda sweep: None, **options):
    """One local step on all of a device's rows, unless the options say otherwise."""
    usual = {"fleet": FLEET, "rounds": 3, "local_steps": 1, "learning_rate": 0.5, "seed": 0}
    fleet.submit(spec_of("net", usual | options))
    for _ in range(200):
        for name in sorted(fleet.enrolled):
            if silent(fleet.jobs["job"].sweep.number, number(name)):
                fleet.fleets.hello(FLEET, name, fleet.now)
                fleet.fleets.ask(FLEET, name, fleet.now)
            else:
                fleet.check_in(name)
        fleet.now += 100
        between(fleet.jobs["job"].sweep.number)
        if (result := fleet.step()) is not None:
            return result
    raise AssertionError(fleet.jobs["job"].status())


def sums(fleet, step="train"):
    opened = fleet.keepers[0].opened
    return [list(map(number, named)) for sweep, named, _ in opened if sweep.plan.query.step == step]


def judge(result, draws, adam=False, frozen=False, atol=1e-5):
    expected = new_model(frozen)
    whole_batches.train(expected, draws, adam)
    assert result.tensors
    for name, tensor in result.tensors.items():
        np.testing.assert_allclose(tensor, expected.state_dict()[name], atol=atol)
    return expected


def test_each_round_is_a_step_on_the_rows_of_those_drawn_that_answered(fleet):
    enrol(fleet, 10)

    restarts = {4}

    def restart(sweep):
        if sweep in restarts:
            restarts.remove(sweep)
            fleet.restart_coordinator()

    result = train(
        fleet,
        silent=lambda sweep, device: sweep < 7 and (sweep + device) % 4 == 0,
        between=restart,
        rounds=4,
        sample=7,
        coordinator_optimizer="adam",
        coordinator_rate=0.05,
    )
    draws = sums(fleet)
    assert len(set(map(tuple, draws))) == 4
    assert 5 <= min(map(len, draws)) < 7
    assert max(map(len, draws)) <= 7
    model = judge(result, draws, adam=True, atol=1e-4)
    assert list(map(number, result.fit.site_names)) == sorted(set().union(*draws))

    x, y = pooled(range(10), held_out=True)
    assert result.held_out.rows == len(y)
    assert result.held_out.loss == pytest.approx(cross_entropy(model(x), y).item(), abs=1e-4)


def test_narrow_replies_leave_room_for_the_whole_fleet(fleet):
    enrol(fleet, 6)
    result = train(fleet, reply_bytes=2)
    judge(result, [range(6)] * 3, atol=2e-3)
    replies = [sweep.plan.query.reply for sweep, *_ in fleet.keepers[0].opened]
    assert [reply.fields[0].bits for reply in replies[1:4]] == [0, 16, 16]
    assert result.options.training.sample is None


def test_devices_with_other_frozen_weights_or_a_policy_are_left_out_and_counted(fleet):
    def other_base():
        model = new_model(frozen=True)
        model[0].bias += 1
        return model

    enrol(fleet, 5, model=partial(new_model, frozen=True))
    enrol(fleet, 1, model=other_base)
    enrol(fleet, 1, Policy(models=frozenset({"another"})))
    result = train(fleet)
    judge(result, [range(5)] * 3, frozen=True)
    assert sorted(result.left_out) == ["0.bias", "0.weight"]
    assert result.fit.fleet.left_out == {"failed": 1, "refused": 1}
    assert result.fit.rows == len(pooled(range(5))[1])
    assert all("frozen" not in sweep.plan.query.reply for sweep, *_ in fleet.keepers[0].opened)


def test_a_device_that_fails_in_one_round_spoils_no_sum_and_is_reported(fleet):
    def loss(output, target):
        return cross_entropy(output, target) * (
            np.nan if fleet.jobs["job"].sweep.number == 5 else 1
        )

    enrol(fleet, 5)
    enrol(fleet, 1, loss=loss, holds_out=False)
    result = train(fleet, score_every=3)
    judge(result, [range(6), range(5), range(6)])
    assert result.fit.warnings == ("Devices left out of some rounds: failed (1).",)
    assert result.held_out.rows == len(pooled(range(5), held_out=True)[1])


def test_scores_from_different_devices_are_said_to_be_so(fleet):
    enrol(fleet, 6)
    result = train(fleet, lambda sweep, device: (sweep, device) == (3, 0), score_every=1, rounds=1)
    assert list(map(len, sums(fleet, "evaluate"))) == [5, 6]
    assert any("scores of different rows" in warning for warning in result.fit.warnings)


@pytest.mark.parametrize("scoring", [{}, {"score_every": 1}])
def test_no_two_sums_are_asked_at_the_same_weights(fleet, scoring):
    """Their difference would be the update of any device that is in only one."""
    enrol(fleet, 5, model=partial(nn.Linear, 3, 2, bias=False))
    result = train(fleet, rounds=10, l1=100.0, **scoring)
    assert (result.fit.status, result.fit.rounds, result.fit.stopped_early) == ("trained", 2, True)
    assert any("stopped changing" in warning for warning in result.fit.warnings)
    assert result.held_out is not None


def test_a_device_is_in_no_sum_smaller_than_its_policy_allows(fleet):
    enrol(fleet, 6)
    enrol(fleet, 1, Policy(min_sites=7))
    result = train(fleet, sample=6)
    assert 6 not in set().union(*sums(fleet))
    assert result.fit.fleet.left_out == {"refused": 1}


def test_a_sample_below_the_keepers_limit_is_refused(tmp_path):
    with OfflineFleet(tmp_path, keeper_policy=Policy(min_sites=6)) as fleet:
        enrol(fleet, 6)
        with pytest.raises(TooFewDevicesError, match="raise --sample"):
            train(fleet, sample=5)


def test_scoring_needs_five_devices_that_hold_rows_out(fleet):
    enrol(fleet, 4)
    enrol(fleet, 2, holds_out=False)
    with pytest.raises(InputError, match="held-out rows at 5 devices or more"):
        train(fleet, patience=2)


def test_a_reply_too_large_to_store_is_refused_before_any_is_sent(fleet, monkeypatch):
    monkeypatch.setattr(fleet_network, "MAX_DEVICE_REPLY_BYTES", 100)
    enrol(fleet, 5)
    with pytest.raises(InputError, match="freeze some layers"):
        train(fleet)


def test_a_job_whose_devices_all_diverge_says_so(fleet):
    enrol(fleet, 5)
    with pytest.raises(InputError, match="diverged"):
        train(fleet, learning_rate=1e9)


def test_a_job_that_stops_short_has_its_latest_weights(fleet):
    class StopError(Exception):
        pass

    def stop(sweep):
        if sweep == 5:
            raise StopError

    enrol(fleet, 5)
    with pytest.raises(StopError):
        train(fleet, between=stop)
    result = fleet.jobs["job"].best_so_far(fleet.now)
    assert (result.fit.status, result.fit.rounds) == ("deadline", 2)
    judge(result, [range(5)] * 2)


def test_a_model_with_batch_norm_is_named_in_the_warnings(fleet):
    enrol(fleet, 5, model=lambda: nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 2)))
    result = train(fleet, rounds=1)
    assert any("BatchNorm" in warning for warning in result.fit.warnings)
    x, _ = pooled(range(5))
    np.testing.assert_allclose(result.tensors["0.running_mean"], 0.1 * x.mean(0), atol=1e-6)
