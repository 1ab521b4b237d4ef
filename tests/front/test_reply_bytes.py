"""Networks that are trained on narrow replies, beside those of 8 bytes."""

from functools import partial

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import splitfit
from ports import reserved_address
from served import beside_agents, on_a_loop
from splitfit import network
from splitfit.remote.connection import Connection
from splitfit_agent.site import Site
from splitfit_agent.storage.record import Record
from splitfit_coordinator.daemon.coordinator import running_coordinator
from splitfit_coordinator.fit import Fit
from splitfit_core.arrays import from_bytes, to_bytes
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Opening, Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.training import Training
from splitfit_simulations.harness.thin_link import thin_link

PIXELS, LABELS = map(torch.tensor, load_digits(return_X_y=True))
IMAGES = PIXELS.float() / 16
# Sites that have no label in common, of 1,000 rows down to 20.
LABELS_AT = {"a": (0, 1, 2, 3, 4, 5, 6), "b": (7, 8), "c": (9,)}


def task(site, hidden=16):
    rows = torch.isin(LABELS, torch.tensor(LABELS_AT[site])).nonzero().ravel()
    held_out, train = rows[:60], rows[60 : 80 if site == "c" else None]
    model = nn.Sequential(nn.Linear(64, hidden), nn.ReLU(), nn.Linear(hidden, 10))
    train, held_out = (TensorDataset(IMAGES[part], LABELS[part]) for part in (train, held_out))
    return network.Task(model, DataLoader(train, 20, shuffle=True), DataLoader(held_out, 60))


SITES = {site: partial(task, site) for site in LABELS_AT}


def flat(trained):
    return np.concatenate([tensor.ravel() for _, tensor in sorted(trained.tensors.items())])


@pytest.mark.parametrize(
    "options",
    [
        # At 0.5 these sites are chaotic: two runs of 8 bytes part when the rate moves by 1e-4.
        {"learning_rate": 0.2},
        {"learning_rate": 0.2, "fedavg": True, "sample": 2},
        {"learning_rate": 1e-5, "fedavg": True, "coordinator_optimizer": "adam"},
    ],
    ids=["admm", "sampled", "adam"],
)
def test_two_bytes_train_as_well_as_eight(options):
    run = partial(network.train, SITES, rounds=50, local_steps=2, seed=0, **options)
    whole, narrow = run(), run(reply_bytes=2)
    assert whole.history[-1].objective < whole.history[0].objective / 2
    assert narrow.held_out.accuracy == pytest.approx(whole.held_out.accuracy, abs=0.02)
    assert narrow.held_out.loss == pytest.approx(whole.held_out.loss, rel=0.05)
    assert not np.array_equal(flat(narrow), flat(whole))
    assert narrow.fit.warnings == ()


def test_a_job_that_is_restarted_in_every_round_rounds_the_same_way():
    terms = {"local_steps": 2, "sample": 2, "reply_bytes": 1}
    training = Training(**terms)
    spec = FitSpec(target="", method="network", installed="model", max_rounds=5, training=training)

    def restarted(name):
        return Site(name, None, "cpu", installed={"model": SITES[name]})

    opening = Opening("local", 1, tuple(SITES), spec)
    described = {name: restarted(name).describe(opening, None) for name in SITES}
    stored = {name: to_bytes(record) for name, (_, record) in described.items()}
    fit, result = Fit.begin(spec, {name: each for name, (each, _) in described.items()}), None
    while result is None:
        fit = from_bytes(to_bytes(fit), Fit)
        query = fit.queries[fit.round]
        total = query.reply.zeros()
        for name in query.sites or fit.sites:
            request = Request("local", fit.round, 1, fit.sites, spec, query, fit.answered.get(name))
            record = restarted(name).answer(request, from_bytes(stored[name], Record))
            query.reply.add(total, record.reply)
            stored[name] = to_bytes(record)
        result = fit.advance(query.reply.unpack(total), fit.round)
    assert np.array_equal(flat(result), flat(network.train(SITES, rounds=5, **terms)))


def test_a_gradient_that_leaps_is_clipped_and_the_result_says_so():
    def leaping():
        model = nn.Linear(1, 1, bias=False)
        nn.init.zeros_(model.weight)
        rows = DataLoader(TensorDataset(torch.ones(1, 1), torch.ones(1, 1)))
        return network.Task(model, rows, loss=lambda w, _: -(w * (1 + 999 * (w > 0.5))).sum())

    options = {"rounds": 3, "local_steps": 1, "learning_rate": 1.0, "fedavg": True}
    with pytest.warns(UserWarning, match="reply_bytes=2.* clipped off"):
        trained = network.train({"a": leaping, "b": leaping}, reply_bytes=2, **options)
    assert trained.fit.clipped_moves == 2
    # A whole step of 1, a step of 1,000 that was clipped, and one that was not.
    assert 1002 < trained.tensors["weight"].item() < 1010


def test_too_many_sites_for_one_byte_are_refused_before_training():
    with pytest.raises(InputError, match="reply_bytes=1 leaves too few bits for a sum of 9"):
        network.train(dict.fromkeys("abcdefghi", SITES["c"]), reply_bytes=1)


@on_a_loop
async def test_masked_replies_take_their_bytes_on_the_wire(tmp_path):
    sites = {site: partial(task, site, hidden=1000) for site in LABELS_AT}
    parameters = sum(each.numel() for each in sites["a"]().model.parameters())

    def analyse():
        def carried(**options):
            before, options = link.up.carried, options | {"local_steps": 1, "seed": 0}
            trained = network.train(connection, **options)
            assert np.array_equal(flat(trained), flat(network.train(sites, **options)))
            return (link.up.carried - before) / len(sites) / parameters

        with Connection(tmp_path / "hub") as connection:
            first = carried(rounds=1, reply_bytes=2)
            assert 2 <= (carried(rounds=4, reply_bytes=2) - first) / 3 < 2.05
            assert 1 <= (carried(rounds=4, reply_bytes=1) - first) / 3 < 1.05

    with reserved_address() as address:
        async with (
            thin_link(address, 1e12) as link,
            running_coordinator(tmp_path / "hub", address) as coordinator,
        ):
            agents = [
                splitfit.serve(
                    tmp_path / name,
                    install={"model": factory},
                    token=coordinator.authority.invite(name, "agent"),
                    coordinator=link.address,
                    device="cpu",
                )
                for name, factory in sites.items()
            ]
            await beside_agents(coordinator, agents, analyse)
