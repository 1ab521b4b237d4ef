"""Whole fits on real tables, stores and keepers, and all that the coordinator sees of them."""

import asyncio
import random
import time
from collections import defaultdict

import numpy as np
import pytest
from msgspec.structs import replace
from sklearn.linear_model import LinearRegression

from splitfit.inputs.options import spec_of
from splitfit_agent.files.data_file import DataFile
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.policy import DEFAULT, Policy
from splitfit_agent.site import Site
from splitfit_agent.storage.ledger import Ledger
from splitfit_agent.tables.table import Table
from splitfit_coordinator.fleet.running import run
from splitfit_core.fleet.seals import KeeperRefusalError, layout_of, unmask
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout
from splitfit_simulations.harness.offline_fleet import FLEET, OfflineFleet

SQUARED = FitSpec(target="y", fleet=FLEET, method="fleet")


class RecordingSite(Site):
    """It keeps what it computed, which never leaves it, for the test to compare with."""

    def __init__(self, columns, policy=DEFAULT, ledger=None):
        super().__init__("", lambda: Table.from_columns(self.columns), "cpu", policy, ledger)
        self.columns, self.whole = columns, {}

    def answer_for(self, sweep):
        self.whole[sweep.number] = super().answer_for(sweep)
        return self.whole[sweep.number].copy()


def columns_of(seed, rows=30):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(seed % 5, size=(2, rows))
    return {"a": a, "b": b, "y": 2 * a - b + rng.normal(size=rows)}


def fit(fleet, wakes):
    """Gives the model, and each request with its reply."""
    seen = []
    for _ in range(3000):
        fleet.now += 1.0
        seen += fleet.check_in(wakes())
        if (model := fleet.step()) is not None:
            return model, seen
    raise AssertionError(fleet.jobs["job"].status())


def in_turn(fleet):
    return lambda: sorted(fleet.enrolled)[int(fleet.now) % len(fleet.enrolled)]


def assert_is_the_pooled_fit(model, fleet):
    tables = [fleet.sources[name].columns for name in model.fit.site_names]
    a, b, y = (np.concatenate([each[name] for each in tables]) for name in "aby")
    pooled = LinearRegression().fit(np.c_[a, b], y)
    assert model.fit.rows == len(y)
    assert list(model.equations[0].coefficients.values()) == pytest.approx(pooled.coef_, 1e-8)


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """A squared-loss job on devices that wake at random, so that each sweep hears from others."""
    rng = random.Random(0)
    with OfflineFleet(tmp_path_factory.mktemp("watched"), keepers=3) as fleet:
        for seed in range(40):
            fleet.enrol(RecordingSite(columns_of(seed)))
        fleet.submit(SQUARED)
        yield fleet, *fit(fleet, lambda: rng.choice(sorted(fleet.enrolled)))


def determined(equations, wanted):
    """Which of the `wanted` unknowns the equations fix. Each is a sum of unknowns."""
    unknowns = list({unknown for equation in equations for unknown in equation})
    matrix = np.array([[each in equation for each in unknowns] for equation in equations], float)
    _, singular, basis = np.linalg.svd(matrix, full_matrices=False)
    # An unknown is fixed if its unit vector lies in the span of the rows.
    lengths = (basis[singular > 1e-9] ** 2).sum(0)
    return {unknowns[at] for at in np.flatnonzero(lengths > 1 - 1e-9)}.intersection(wanted)


def test_all_that_the_coordinator_sees_of_a_squared_loss_determines_no_reply(watched):
    fleet, model, seen = watched
    assert_is_the_pooled_fit(model, fleet)
    # For each field, the equations that its masked replies and the keepers' answers give. A value
    # that a device sends twice is one unknown, and each seed's mask is another.
    equations, replies, masked = defaultdict(list), defaultdict(set), {}
    for ask, reply in seen:
        if reply.masked is None:
            assert reply.description is not None
            continue
        device, number, layout = reply.seals.device, reply.sweep, layout_of(ask.sweep)
        whole, masked[device, number] = fleet.sources[device].whole[number], reply.masked
        assert reply.seals.whole
        assert not np.any(whole == reply.masked)
        for field in layout.fields:
            value = device, whole[layout.words_of(Layout((field,)))].tobytes()
            replies[field.name].add(value)
            equations[field.name].append({value, *((device, number, seed) for seed in range(3))})

    opened = defaultdict(dict)
    for keeper in fleet.keepers:
        for sweep, devices, shares in keeper.opened:
            opened[sweep.number, *devices][keeper.key.keeper] = sweep, shares
            for field in layout_of(sweep).fields:
                sums = ({(device, sweep.number, seed) for device in devices} for seed in shares)
                equations[field.name] += sums
    # The record is whole: it gives every sum that the coordinator learnt.
    for (number, *devices), answers in opened.items():
        sweep = answers["keeper0"][0]
        layout = layout_of(sweep)
        sent, computed = layout.zeros(), layout.zeros()
        for device in devices:
            layout.add(sent, masked[device, number])
            layout.add(computed, fleet.sources[device].whole[number])
        shares = {keeper: shares for keeper, (_, shares) in answers.items()}
        assert np.array_equal(unmask(sweep, sent, shares), computed)
    assert any(sweep.plan.newcomers_only for sweep, *_ in fleet.keepers[0].opened)
    assert len(model.fit.site_names) > 32

    for field, known in equations.items():
        assert determined(known, replies[field]) == set(), field


def test_fresh_sums_of_the_same_pulls_would_determine_replies_and_the_keepers_refuse_them(watched):
    fleet, _, seen = watched
    rng, devices = random.Random(0), sorted(fleet.enrolled)[:16]
    sums = [set(rng.sample(devices, 13)) for _ in range(30)]
    assert determined(sums, devices) == set(devices)
    assert determined([set(devices[:5]), set(devices[:6])], devices) == {devices[5]}

    last = seen[-1][0]
    number = last.sweep.number + 5
    plan = replace(last.sweep.plan, fresh=True, newcomers_only=False)
    again = replace(last, sweep=replace(last.sweep, number=number, began=number, plan=plan))
    seals = [fleet.device(name).answer(replace(again, counted=b"")).seals for name in sums[0]]
    with pytest.raises(KeeperRefusalError, match="already opened a fresh sum"):
        fleet.keepers[0].keeper.open(again.sweep, seals)


def test_devices_that_cannot_help_are_left_out_and_counted_by_reason(tmp_path):
    with OfflineFleet(tmp_path) as fleet:
        good = [fleet.enrol(RecordingSite(columns_of(seed))) for seed in range(6)]
        for site in (
            RecordingSite({"a": np.arange(30.0), "y": np.arange(30.0)}),
            RecordingSite({"a": np.arange(30.0), "b": np.arange(30.0)}),
            RecordingSite(columns_of(7) | {"y": np.full(30, np.nan)}),
            RecordingSite(columns_of(8), Policy(methods=frozenset({"admm"}))),
        ):
            fleet.enrol(site)
        fleet.submit(replace(SQUARED, coverage=1.0))
        model, _ = fit(fleet, in_turn(fleet))
        assert list(model.fit.site_names) == good
        assert model.fit.fleet.left_out == {"lacks a column": 2, "no usable rows": 1, "refused": 1}
        assert_is_the_pooled_fit(model, fleet)
        # The coordinator is killed before it has stored the result.
        fleet.restart_coordinator()
        assert fleet.step() == model


def test_an_empty_file_has_no_usable_rows_and_a_missing_one_shows_no_path(tmp_path):
    (tmp_path / "empty.csv").touch()
    with OfflineFleet(tmp_path) as fleet:
        fleet.submit(SQUARED)
        for file, reason in (("empty.csv", "no usable rows"), ("absent.csv", "failed")):
            site = Site("", DataFile(tmp_path / file, ReadOptions()), "cpu", DEFAULT)
            [(_, reply)] = fleet.check_in(fleet.enrol(site))
            assert reply.excuse.reason == reason
            assert file not in reply.excuse.detail


def test_at_the_deadline_a_fit_gives_its_best_model_and_a_changed_file_has_not_moved_it(tmp_path):
    with OfflineFleet(tmp_path) as fleet:
        for seed in range(6):
            columns = columns_of(seed)
            fleet.enrol(RecordingSite(columns | {"y": 1.0 * (columns["y"] > seed % 5)}))
        fleet.submit(replace(SQUARED, loss="logistic", l2=0.01, coverage=1.0))
        wakes, changed = in_turn(fleet), min(fleet.enrolled)
        while fleet.jobs["job"].best_so_far(fleet.now) is None:
            fleet.now += 1.0
            fleet.check_in(wakes())
            assert fleet.step() is None
        fleet.stop_device(changed)
        fleet.sources[changed].columns["a"][0] += 1.0
        [(_, reply)] = fleet.check_in(changed)
        assert reply.excuse.reason == "data changed"

        model = asyncio.run(run(fleet.jobs["job"], fleet.pool, deadline=time.time()))
        assert model.fit.stopped_short
        assert "deadline passed" in model.fit.warnings[-1]
        assert list(model.fit.site_names) == sorted(fleet.enrolled)


def test_a_private_reply_is_charged_once_however_often_it_is_asked_for(tmp_path):
    bounds = {"ranges": dict.fromkeys("aby", (-10, 10))}
    spec = spec_of("y", {"fleet": FLEET, "epsilon": 1.0, "bounds": bounds})
    with OfflineFleet(tmp_path) as fleet:
        ledger = Ledger(tmp_path)
        first = fleet.enrol(RecordingSite(columns_of(0), ledger=ledger))
        for seed in range(1, 5):
            fleet.enrol(RecordingSite(columns_of(seed)))
        fleet.submit(spec)
        while fleet.jobs["job"].sweep.number == 1:
            fleet.now += 1.0
            fleet.check_in(in_turn(fleet)())
            fleet.step()
        assert ledger.spent().precision == 0
        ask = fleet.fleets.ask(FLEET, first, fleet.now)
        for _ in range(3 * spec.private_rounds):
            assert fleet.device(first).answer(ask).masked is not None
        fit(fleet, in_turn(fleet))
        assert ledger.spent().precision == pytest.approx(spec.privacy.precision())
        ledger.close()
