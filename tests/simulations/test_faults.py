"""Both halves of the protocol with the real method, under simulated faults."""

import numpy as np
import pytest
from msgspec.structs import replace

from splitfit.engines import inprocess
from splitfit_agent import site
from splitfit_agent.linear.losses.built_in.logistic import Logistic
from splitfit_agent.tables.table import Table
from splitfit_coordinator.protocol.job_protocol import JobProtocol
from splitfit_core.errors import SplitfitError
from splitfit_simulations.faults import SPECS, Federation, example, try_schedules

SPEC = SPECS[0]


def in_process(tables):
    return inprocess.run(SPEC, tables, "cpu", lambda _: None)


def at_round(round, spec=SPEC):
    federation = Federation(spec, example())
    federation.run(until=lambda: federation.coordinator.state.round == round)
    return federation


@pytest.mark.long
def test_every_schedule_of_faults_ends_with_the_fault_free_model():
    wrong, faults = try_schedules(range(40))
    assert wrong == []
    assert len(faults) == 8
    assert min(faults.values()) >= 20


def move_twice(monkeypatch):
    monkeypatch.setattr(site, "_repeats", lambda *_: False)


def keep_half_a_reply(monkeypatch):
    void = JobProtocol._void

    def void_without_clearing(protocol, half_added, **options):
        sends = void(protocol, half_added, **options)
        protocol._attempts[half_added.round]._total = half_added._total
        return sends

    monkeypatch.setattr(JobProtocol, "_void", void_without_clearing)


@pytest.mark.parametrize("break_protocol", [move_twice, keep_half_a_reply])
def test_the_simulation_catches_a_broken_protocol(break_protocol, monkeypatch):
    # Masks are new in each run, so a masked sum that is broken would go wrong in a new way too.
    unmasked = [spec.mask for spec in SPECS].index(False)
    seeds = range(unmasked, 20, len(SPECS))
    break_protocol(monkeypatch)
    wrong, _ = try_schedules(seeds)
    assert wrong


@pytest.mark.parametrize("round", [2, 3, 5])
@pytest.mark.parametrize("backup", [False, True])
def test_a_site_that_lost_its_state_is_noticed_and_the_fit_begins_again(round, backup):
    federation = at_round(round)
    old = dict(federation.records["site-2"]) if backup else {}
    federation.run(until=lambda: federation.coordinator.state.round == round + backup)
    federation.records["site-2"] = old
    federation.restart_agent("site-2")
    federation.run()
    assert federation.model.coefficients == in_process(example()).coefficients
    assert federation.model.fit.warnings[0].startswith('Site "site-2" lost its state')


@pytest.mark.parametrize("round", [2, 5])
def test_a_file_that_changed_during_a_job_fails_it_by_name(round):
    federation = at_round(round)
    federation.tables["site-3"] = federation.tables["site-2"]
    federation.restart_agent("site-3")
    with pytest.raises(SplitfitError, match='site "site-3": its file has changed'):
        federation.run()


@pytest.mark.parametrize("round", [1, 2, 5])
def test_with_min_sites_the_model_and_its_certificate_are_the_survivors(round):
    federation = at_round(round, replace(SPEC, min_sites=2))
    federation.lose("site-2")
    federation.run()
    expected = in_process({name: t for name, t in example().items() if name != "site-2"})
    fit = federation.model.fit
    assert federation.model.coefficients == expected.coefficients
    assert (fit.site_names, fit.rows, fit.gap) == (("site-1", "site-3"), 40, expected.fit.gap)
    assert 'without "site-2"' in fit.warnings[0]


def test_without_min_sites_a_lost_site_fails_the_job_at_its_deadline():
    federation = at_round(4)
    federation.lose("site-2")
    with pytest.raises(SplitfitError, match=r'deadline.*"site-2"'):
        federation.run()


@pytest.mark.parametrize("round", [3, 5, 7])
def test_a_nan_is_caught_at_its_site(round, monkeypatch):
    tables = example()
    tables["odd"] = Table.from_columns({name: np.arange(11) % 2 for name in "123y"})
    federation = Federation(SPEC, tables)
    federation.run(until=lambda: federation.coordinator.state.round == round)
    slope = Logistic.slope
    monkeypatch.setattr(
        Logistic, "slope", lambda self, e, y: slope(self, e, y) * (np.nan if len(y) == 11 else 1)
    )
    with pytest.raises(SplitfitError, match=r'site "odd": .* is not finite'):
        federation.run()
