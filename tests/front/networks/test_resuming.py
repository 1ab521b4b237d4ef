"""A job through crashes, and past a site that is lost."""

import asyncio
import itertools
import os
import sys
from contextlib import ExitStack, closing
from dataclasses import replace

import pytest
from safetensors.torch import save_model
from sklearn.linear_model import LogisticRegression
from torch.nn.functional import cross_entropy

import splitfit
import unlike
from ports import reserved_address
from served import on_a_loop
from splitfit import network
from splitfit.engines.inprocess import SitesHere
from splitfit.inputs import training
from splitfit.remote.connection import Connection
from splitfit_agent.policy import ONE_OWNER
from splitfit_agent.site import Site
from splitfit_coordinator.fit import Fit
from splitfit_coordinator.membership.authority import Authority
from splitfit_core.arrays import from_bytes, to_bytes
from splitfit_core.job.rounds import Opening, Request
from splitfit_simulations.harness import processes
from unlike import ADAM, LABELS, X, assert_same, held_out_loss, sites

pytestmark = pytest.mark.filterwarnings("ignore:.*BatchNorm")

NOISY = {"a": unlike.a, "b": unlike.b}


def from_checkpoints(factories, options, lose_before=0):
    """The coordinator has only its checkpoint in each round. It may lose the last site."""
    spec, names = training.spec_of("model", options), tuple(factories)

    def opened(round):
        here = SitesHere(
            Site(name, None, "cpu", ONE_OWNER, installed={"model": factories[name]})
            for name in names
        )
        return here, here.describe(Opening("local", round, names, spec))

    here, descriptions = opened(1)
    fit, result = Fit.begin(spec, descriptions), None
    while result is None:
        if fit.round == lose_before:
            names = names[:-1]
            here, descriptions = opened(fit.round + 1)
            fit.go_on(descriptions, after=fit.round + 1)
        fit = from_bytes(to_bytes(fit), Fit)
        query = fit.queries[fit.round]
        total, _ = here.total(Request("local", fit.round, 1, names, spec, query))
        result = fit.advance(query.reply.unpack(total), fit.round)
    return network.Network(result)


@pytest.mark.parametrize("optimizer", ["plain", "momentum", "adam"])
def test_a_checkpoint_holds_all_that_the_coordinator_knows(optimizer):
    options = {"coordinator_optimizer": optimizer, "schedule": "cosine", "patience": 2}
    options |= {"rounds": 6, "local_steps": 2}
    resumed, whole = from_checkpoints(NOISY, options), network.train(NOISY, **options)
    assert_same(resumed, whole)
    assert (resumed.history, resumed.fit) == (whole.history, whole.fit)


@pytest.mark.parametrize(
    "options",
    [{"learning_rate": 0.3, "rho": 1}, ADAM | {"coordinator_rate": 0.1, "reply_bytes": 2}],
)
def test_without_a_lost_site_a_job_reaches_the_optimum_of_the_rows_that_are_left(options):
    def one_of_each(site):
        task = unlike.task(site, model=unlike.linear)
        task.train.dataset.tensors = X[rows[site]], LABELS[rows[site]]
        return task

    # The site that is lost has half of all rows.
    rows = {"a": slice(0, 60, 2), "b": slice(60, 120, 2), "c": slice(1, 120, 2)}
    factories = {site: lambda site=site: one_of_each(site) for site in rows}
    terms = {"rounds": 80, "local_steps": 2, "l2": 0.2, "min_sites": 2, "schedule": "cosine"}
    trained = from_checkpoints(factories, options | terms, lose_before=8)
    pooled = LogisticRegression(C=1 / 12, tol=1e-9).fit(X[::2].double(), LABELS[::2])
    assert trained.tensors["weight"] == pytest.approx(pooled.coef_, abs=0.01)
    assert (trained.fit.rows, trained.fit.site_names, trained.fit.rounds) == (60, ("a", "b"), 80)


@pytest.mark.parametrize("lose_before", [2, 3, 20, 21])
def test_scores_from_before_a_site_was_lost_are_not_compared_with_later_ones(lose_before):
    options = ADAM | {"rounds": 10, "local_steps": 1, "score_every": 1, "min_sites": 2}
    trained = from_checkpoints(sites(), options, lose_before)
    assert (trained.held_out.rows, trained.fit.rows, trained.fit.rounds) == (60, 60, 10)
    assert trained.held_out.loss == pytest.approx(held_out_loss(trained, slice(60)))


@pytest.mark.long
@on_a_loop
async def test_a_coordinator_and_an_agent_that_are_killed_resume_to_the_same_weights(tmp_path):
    options = ADAM | {"rounds": 20, "local_steps": 2, "schedule": "one-cycle", "seed": 7}
    options |= {"score_every": 4, "start": tmp_path / "start.safetensors"}
    save_model(unlike.a().model, options["start"])
    hub, steps = tmp_path / "hub", itertools.count()

    def coordinator():
        return stack.enter_context(processes.coordinator(hub, address))

    def agent(*joining):
        flags = "--state", tmp_path / "b", "--install", "model=unlike:b", "--device", "cpu"
        command, path = (*processes.SPLITFIT, "agent", *flags, *joining), os.pathsep.join(sys.path)
        process = processes.Process(command, tmp_path / "b.log", {"PYTHONPATH": path})
        return stack.enter_context(process)

    def killing(output, target):
        """Site a is in this process, and kills the others in the middle of its own rounds."""
        if output.requires_grad and (victim := victims.pop(next(steps), None)):
            process, start_again = victim
            process.kill()
            start_again()
        return cross_entropy(output, target)

    def train():
        with Connection(hub) as connection:
            return network.train(connection, agents=["a", "b"], **options)

    with ExitStack() as stack:
        address = stack.enter_context(reserved_address())
        victims = {11: (coordinator(), coordinator)}
        victims[11][0].listening_address()
        with closing(Authority(hub)) as authority:
            victims[23] = agent("--join", authority.invite("b", "agent")), agent
            token = authority.invite("a", "agent")
        install = {"model": lambda: replace(unlike.a(), loss=killing)}
        a = asyncio.create_task(
            splitfit.serve(tmp_path / "a", install=install, token=token, device="cpu")
        )
        await asyncio.to_thread(victims[11][0].wait_for, 'site "[ab]" joined', times=2)
        resumed = await asyncio.to_thread(train)
        a.cancel()
        await asyncio.wait([a])

    whole = network.train(NOISY, **options)
    assert not victims
    assert resumed.fit.best_round > 12
    assert_same(resumed, whole)
    assert (resumed.history, resumed.fit) == (whole.history, whole.fit)
