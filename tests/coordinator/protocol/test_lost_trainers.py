"""A network with min_sites, through both halves of the protocol and with its masks."""

from functools import partial

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from torch import nn

import whole_batches
from splitfit.inputs.training import spec_of
from splitfit_agent.daemon.protocol import SiteProtocol
from splitfit_agent.policy import DEFAULT, Policy
from splitfit_agent.site import Site
from splitfit_core.errors import InputError, SplitfitError
from splitfit_simulations.faults import Federation

SITES = ("s0", "s1", "s2", "s3")
FEDAVG = {"fedavg": True, "learning_rate": 0.5, "local_steps": 1, "rounds": 5}


class Trainers(Federation):
    def __init__(self, options, seed=0, fault_rate=0.0, policy=None):
        self.policy, self.model_of = policy or Policy(allow_shrinking=True), whole_batches.new_model
        spec = spec_of("net", {"min_sites": 3, **options})
        super().__init__(spec, dict.fromkeys(SITES), seed, fault_rate)

    def restart_agent(self, site):
        super().restart_agent(site)
        installed = {"net": partial(whole_batches.task, SITES.index(site), self.model_of)}
        local = Site(site, None, "cpu", self.policy, installed=installed)
        self.agents[site] = SiteProtocol(local, self.records[site], self.identities[site])

    def train_for(self, rounds):
        def trained():
            fit = self.coordinator.state.fit
            return (
                fit is not None and fit.method.trained == rounds and not self.coordinator.answered
            )

        self.run(until=trained)


def assert_retraced(result, draws, atol=1e-5):
    expected = whole_batches.new_model()
    whole_batches.train(expected, draws, adam=False)
    for name, tensor in expected.state_dict().items():
        np.testing.assert_allclose(result.tensors[name], tensor, atol=atol)


@pytest.mark.parametrize(
    ("options", "atol"), [({}, 1e-5), ({"reply_bytes": 2}, 2e-3), ({"score_every": 5}, 1e-5)]
)
def test_training_goes_on_without_a_site_though_daemons_crash(options, atol):
    job = Trainers(FEDAVG | options, fault_rate=0.01)
    job.train_for(2)
    job.lose("s1")
    job.run()
    assert_retraced(job.model, [range(4)] * 2 + [(0, 2, 3)] * 3, atol)
    assert job.model.fit.site_names == ("s0", "s2", "s3")
    assert job.model.held_out.rows == len(whole_batches.pooled((0, 2, 3), held_out=True)[1])
    assert any('without "s1"' in warning for warning in job.model.fit.warnings)


def test_a_site_that_loses_its_state_costs_no_training():
    job = Trainers(FEDAVG)
    job.train_for(2)
    job.records["s1"] = {}
    job.restart_agent("s1")
    job.run()
    assert_retraced(job.model, [range(4)] * 5)
    assert len(job.model.history) == 5
    assert "went on from the shared weights" in job.model.fit.warnings[0]


@pytest.mark.long
def test_admm_reaches_the_optimum_of_the_sites_that_are_left():
    """A dual of the lost site, were it kept, would hold the weights elsewhere."""
    job = Trainers({"rounds": 30, "local_steps": 8, "learning_rate": 0.5, "rho": 0.1})
    job.model_of = partial(nn.Linear, 3, 2)
    for site in SITES:
        job.restart_agent(site)
    job.train_for(5)
    job.lose("s3")
    job.run()
    pooled = LogisticRegression(C=1e9, tol=1e-8).fit(*whole_batches.pooled(range(3)))
    np.testing.assert_allclose(
        np.diff(job.model.tensors["weight"], axis=0), pooled.coef_, atol=0.02
    )


def test_a_second_loss_is_one_too_many():
    job = Trainers(FEDAVG)
    job.train_for(1)
    job.lose("s1")
    job.train_for(2)
    job.lose("s2")
    with pytest.raises(SplitfitError, match=r'deadline passed.*"s2"'):
        job.run()


def test_a_site_that_comes_back_with_another_model_is_named():
    job = Trainers(FEDAVG)
    job.train_for(1)
    job.records["s1"], job.model_of = {}, partial(nn.Linear, 3, 2)
    job.restart_agent("s1")
    with pytest.raises(InputError, match='the model at "s1" has changed'):
        job.run()


def test_the_default_policy_refuses_sums_that_may_differ_by_one_site():
    with pytest.raises(InputError, match="allow_shrinking"):
        Trainers(FEDAVG, policy=DEFAULT).run()
