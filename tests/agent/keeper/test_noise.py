"""--epsilon on a fleet: the keepers' noise, and whole fits with real devices and keepers."""

import asyncio
import math
from contextlib import closing

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import optimize, stats
from sklearn.linear_model import LinearRegression

from keeping import LAYOUT, member, replies, seals_of, sweep_for, unmasked
from splitfit_agent.device.answering import Device
from splitfit_agent.methods.private import noise
from splitfit_agent.policy import DEFAULT, Budget, Policy
from splitfit_agent.site import Site
from splitfit_agent.storage.journal import open_journal
from splitfit_agent.storage.ledger import Ledger
from splitfit_agent.tables.table import Table
from splitfit_coordinator.fleet import running
from splitfit_coordinator.fleet.fleets import Fleets
from splitfit_coordinator.fleet.keepers import Keepers
from splitfit_core.errors import InputError
from splitfit_core.fleet.seals import KeeperRefusalError, holdings, noise_in_a_sum, sum_of_masks
from splitfit_core.job.privacy import Bound, Privacy, epsilon_of, reply_of, share_of
from splitfit_core.job.spec import FitSpec

BOUNDS = (Bound("a", -4, 4), Bound("b", -4, 4), Bound("y", -12, 12))


def private_spec(epsilon=1.0, honest=0.5, **options):
    privacy = Privacy(epsilon, 1e-6, BOUNDS, honest)
    return FitSpec(target="y", method="private", privacy=privacy, fleet="cars", **options)


def noisy_sweep(keys, numbers=3, number=2, **changes):
    usual = {"spec": private_spec(), "layout": reply_of(numbers), "step": "noisy_gram"}
    return sweep_for(keys, number, **usual | changes)


def needed_variance():
    """Of one reply at ε = 1, from the closed form of Balle and Wang 2018, theorem 8."""

    def excess(sigma):
        a, b = 1 / (2 * sigma), sigma
        return stats.norm.cdf(a - b) - math.e * stats.norm.cdf(-a - b) - 1e-6

    return optimize.brentq(excess, 0.1, 100) ** 2 / share_of("noisy_gram", 30)


@pytest.mark.parametrize("names", ["a", "ab", "abc"])
def test_each_share_alone_has_the_noise_that_epsilon_needs(kept, names):
    """Even with its releases averaged, and every other share's masks known."""
    sweep, layout = noisy_sweep(kept.keys(names), 4000), reply_of(4000)
    replied = replies(sweep, range(5))
    answers, noises = {}, {share: [] for share in range(len(names))}
    for name, keeper in kept.keepers.items():
        seeds = [keeper._seeds(sweep, each, keeper._memory.members(sweep)) for _, each in replied]
        answers[name] = keeper.open(sweep, seals_of(replied))
        for share in holdings(sweep)[name]:
            drawn = answers[name][share].copy()
            layout.subtract(drawn, sum_of_masks(sweep, [each[share] for each in seeds]))
            noises[share].append(layout.unpack(drawn)["noisy"])
    # The bounds are over five standard errors wide.
    for releases in noises.values():
        assert np.var(np.mean(releases, axis=0)) == pytest.approx(needed_variance(), rel=0.125)
    for answered in {names, names[:2]}:
        sums = unmasked(sweep, replied, {name: answers[name] for name in answered})["noisy"]
        expected = noise_in_a_sum(sweep, answered) * needed_variance()
        assert np.mean((sums - 10) ** 2) == pytest.approx(expected, rel=0.125)


def test_noise_is_drawn_once_and_cannot_be_averaged_away(kept):
    sweep = noisy_sweep(kept.keys("a"))
    replied = replies(sweep, range(6))
    first = kept.open(sweep, replied)["noisy"]
    kept.start("a")
    assert (kept.open(sweep, replied)["noisy"] == first).all()
    with pytest.raises(KeeperRefusalError, match="is over"):
        kept.open(sweep, replied[1:])
    kept.keepers["a"]._memory.forget(before=math.inf)
    with pytest.raises(KeeperRefusalError, match="no longer has"):
        kept.open(sweep, replied)


def test_the_coordinator_can_neither_thin_the_noise_nor_do_without_it(kept):
    keys = kept.keys("a")
    signed = noisy_sweep(keys)
    for spec in (private_spec(epsilon=1e6), FitSpec(target="y", method="fleet", fleet="cars")):
        with pytest.raises(KeeperRefusalError, match="do not belong"):
            kept.open(replace(signed, spec=spec), replies(signed, range(5)))
    for change in ({"layout": LAYOUT}, {"step": "pull"}, {"number": 3, "began": 2}):
        sweep = noisy_sweep(keys, **change)
        with pytest.raises(KeeperRefusalError, match="its own noisy steps"):
            kept.open(sweep, replies(sweep, range(5)))


def test_honest_means_nothing_on_a_fleet_and_is_refused():
    with pytest.raises(InputError, match="--honest"):
        private_spec(honest=0.9)


class Direct:
    """A link to a keeper in this process."""

    def __init__(self, keeper):
        self._keeper, self.key, self.fewest = keeper, keeper.key, keeper.fewest

    async def check(self, *question):
        return self._keeper.check(*question)

    async def open(self, *question):
        return self._keeper.open(*question)


def fleet_fit(kept, spec, tables, awake, policies=None, sweeps=99):
    """`awake` gives the numbers of the devices that check in during a sweep."""
    names, devices, pool = [f"cars-{n}" for n in range(len(tables))], [], Keepers()
    for number, (name, table) in enumerate(zip(names, tables, strict=True)):
        (folder := kept.root / name).mkdir()
        ledger = kept.enter_context(closing(Ledger(folder)))
        policy = (policies or {}).get(number, replace(DEFAULT, max_epsilon=None))
        site = Site(name, Table.from_columns(table), "cpu", policy, ledger)
        journal = kept.enter_context(closing(open_journal(folder)))
        devices.append(Device(site, member(name), journal))
    for name in "abc":
        kept.enter_context(pool.connected(Direct(kept.start(name))))
    fleets = kept.enter_context(closing(Fleets(kept.root, lambda _: names, 0.0)))
    job = fleets.open("job", "ann", spec, pool.keys())

    async def run():
        for now in range(1, 500):
            for number in awake(job.sweep.number):
                fleets.hello("cars", names[number], now)
                if ask := fleets.ask("cars", names[number], now):
                    fleets.take("cars", names[number], devices[number].answer(ask), now)
                fleets.goodbye("cars", names[number], now)
            if result := await running.step(job, pool, lambda now=now: now):
                return result
            if job.sweep.number > sweeps:
                return job.best_so_far(now)
        raise AssertionError(job.status())

    return asyncio.run(run())


def tables_of(devices, rows=400):
    x = np.random.default_rng(0).normal(size=(devices, rows, 3))
    return [{"a": a, "b": b, "y": 1 + 2 * a - b + e} for a, b, e in x.transpose(0, 2, 1)]


def spent(kept, number):
    with closing(Ledger(kept.root / f"cars-{number}")) as ledger:
        return ledger.spent().epsilon(1e-6)


def test_a_private_fit_on_changing_devices_is_near_the_pooled_one(kept):
    tables = tables_of(15)

    def awake(sweep):
        """Set-up hears a third of those that answer later."""
        return range(5) if sweep <= 3 else range(sweep % 3, 15)

    spec = private_spec(epsilon=200.0, max_rounds=16, coverage=0.3)
    model = fleet_fit(kept, spec, tables, awake)
    x, y = (
        np.hstack([[each[name] for name in names] for each in tables]).T for names in ("ab", "y")
    )
    pooled = LinearRegression().fit(x, y[:, 0])
    assert list(model.coefficients.values()) == pytest.approx(pooled.coef_, abs=0.05)
    assert model.intercept == pytest.approx(pooled.intercept_, abs=0.05)
    assert (model.fit.status, model.privacy.epsilon, model.fit.gap) == ("private", 200.0, None)
    assert len(model.fit.site_names) == 15
    assert model.fit.rows == pytest.approx(6000, rel=0.02)
    assert any("over 5 to 15 devices" in warning for warning in model.fit.warnings)
    assert spent(kept, 14) == pytest.approx(200)


def test_a_budget_leaves_a_device_out_and_no_row_does(kept):
    tables = tables_of(7, rows=20)
    tables[1] = {name: np.full(20, np.nan) for name in "aby"}
    policies = {0: Policy(budget=Budget(0.5, 1e-6)), 1: Policy(budget=Budget(1, 1e-6, honest=0))}
    model = fleet_fit(kept, private_spec(max_rounds=10), tables, lambda _: range(7), policies, 5)
    assert model.fit.site_names == tuple(f"cars-{number}" for number in range(1, 7))
    assert (model.fit.status, model.fit.fleet.left_out) == ("deadline", {"refused": 1})
    assert (spent(kept, 0), spent(kept, 1)) == (0, pytest.approx(1))
    # Two sweeps of set-up, two of seven gradients, and the one that is open.
    share = 0.2 + 0.8 * 3 / 7
    assert model.privacy.epsilon == pytest.approx(
        epsilon_of(share * private_spec().privacy.precision(), 1e-6)
    )


def test_the_coordinator_goes_by_the_noise_that_the_keepers_added(kept, monkeypatch):
    monkeypatch.setattr(noise, "_drawn", lambda count, scale: np.zeros(count, object))
    model = fleet_fit(kept, private_spec(max_rounds=4), tables_of(5, 1), lambda _: range(5))
    # The count is floored at its noise's deviation.
    deviation = math.sqrt(3 * needed_variance()) * 1.5 / 0.5
    assert model.fit.rows == round(deviation)
