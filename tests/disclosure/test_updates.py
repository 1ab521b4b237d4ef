"""What an analyst can work out from trained networks. Run this file for the manual's table."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils import data
from torch.utils.data import DataLoader, TensorDataset

import splitfit
from served import beside_agents, on_a_loop
from splitfit import network
from splitfit.engines.inprocess import run_on
from splitfit.network import Task
from splitfit.remote.connection import Connection
from splitfit_agent.policy import DEFAULT, Policy
from splitfit_agent.site import Site
from splitfit_coordinator.daemon.coordinator import running_coordinator
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.training import Training

ANY_BATCH = Policy(min_rows=1)


def people(rows=60, mean=0.0, seed=0):
    random = np.random.default_rng(seed)
    x, y = random.normal(mean, size=(2, rows, 8)), random.integers(0, 2, (2, rows))
    return {
        site: TensorDataset(torch.tensor(x[at]).float(), torch.tensor(y[at]))
        for at, site in enumerate("ab")
    }


def relu(units=64):
    return nn.Sequential(nn.Linear(8, units), nn.ReLU(), nn.Linear(units, 2))


def tasks(held, batch, model=relu):
    def task(rows):
        return Task(model(), DataLoader(rows, batch))

    return {site: partial(task, rows) for site, rows in held.items()}


def train(factories, policy=DEFAULT, local_steps=1, seed=0, **terms):
    training = Training(local_steps=local_steps, fedavg=True, seed=seed, **terms)
    spec = FitSpec(target="", method="network", installed="model", max_rounds=1, training=training)
    sites = [
        Site(name, None, "cpu", policy, installed={"model": factory})
        for name, factory in factories.items()
    ]
    return run_on(spec, sites, lambda _: None)


def recovered(one, other, held):
    """A unit that only one row switched on moves by that row times the move of its bias."""
    weights, biases = (one.tensors[name] - other.tensors[name] for name in ("0.weight", "0.bias"))
    guesses = weights[biases != 0] / biases[biases != 0, None]
    rows = torch.cat([each.tensors[0] for each in held.values()]).numpy()
    return sum(np.abs(guesses - row).max(axis=1).min(initial=1) < 0.05 for row in rows)


def by_two_rates(run, held):
    return recovered(run(learning_rate=0.05), run(learning_rate=0.1), held)


@on_a_loop
async def test_one_step_on_batches_of_4_gives_rows_away_only_where_agents_allow_it(tmp_path):
    held = people()
    factories = tasks(held, 4)

    def analyse():
        with Connection(tmp_path / "hub") as connection:
            options = {"rounds": 1, "local_steps": 1, "fedavg": True, "seed": 0}
            run = partial(network.train, connection, **options)
            assert by_two_rates(partial(run, agents=["a-open", "b-open"]), held) >= 3
            with pytest.warns(UserWarning, match='At "a", "b", batches were joined .* "min_rows"'):
                assert by_two_rates(partial(run, agents=["a", "b"]), held) == 0

    async with running_coordinator(tmp_path / "hub", "127.0.0.1:0") as coordinator:

        def serve(name):
            token, models = (
                coordinator.authority.invite(name, "agent"),
                {"model": factories[name[0]]},
            )
            policy = {"min_rows": 1} if "open" in name else None
            return splitfit.serve(
                tmp_path / name, install=models, token=token, device="cpu", policy=policy
            )

        await beside_agents(coordinator, map(serve, ["a", "b", "a-open", "b-open"]), analyse)


def test_one_more_step_does_not_isolate_a_short_last_batch():
    held = people(rows=41)

    def by_one_more_step(policy):
        jobs = (train(tasks(held, 20), policy, local_steps=steps) for steps in (2, 3))
        return recovered(*jobs, held)

    assert (by_one_more_step(ANY_BATCH), by_one_more_step(DEFAULT)) == (2, 0)


def test_rows_enough_for_the_policy_still_show_where_features_are_not_centred():
    """The manual says so, and must not promise more."""
    held = people(mean=3.0)
    assert by_two_rates(partial(train, tasks(held, 10)), held) > 0


def test_batch_norm_does_not_remember_a_short_last_batch():
    held = people(rows=22)
    factories = tasks(held, 10, lambda: nn.Sequential(nn.BatchNorm1d(8, momentum=1.0), relu()))
    for policy, steps, first in ((ANY_BATCH, 3, 20), (DEFAULT, 2, 10)):
        mean = torch.cat([rows.tensors[0][first:] for rows in held.values()]).mean(0).numpy()
        found = train(factories, policy, steps).tensors["0.running_mean"]
        assert found == pytest.approx(mean, abs=1e-6)


ROWS = people(rows=43)["a"]
LOADERS = {
    "small batches": lambda: DataLoader(ROWS, 3, shuffle=True),
    "drop_last": lambda: DataLoader(ROWS, 4, drop_last=True),
    "with replacement": lambda: DataLoader(
        ROWS, 12, sampler=data.WeightedRandomSampler([9.0] * 3 + [1.0] * 40, 240)
    ),
    "a subset that repeats": lambda: DataLoader(data.Subset(ROWS, np.arange(160) // 4), 16),
    "a batch sampler": lambda: DataLoader(ROWS, batch_sampler=[range(30), [30], range(31, 43)]),
    "whole batches by number": lambda: DataLoader(
        ROWS, None, sampler=data.BatchSampler(range(43), 20, drop_last=False)
    ),
}


def with_loaders(loader, held_out=None, model=relu):
    return dict.fromkeys("ab", lambda: Task(model(), loader, held_out))


@pytest.mark.parametrize("sample", [None, 2])
@pytest.mark.parametrize("name", LOADERS)
def test_every_step_has_min_rows_distinct_rows_and_the_analyst_is_told(name, sample):
    distinct = []

    def watched():
        model = relu()
        model.register_forward_pre_hook(lambda _, x: distinct.append(len(x[0].unique(dim=0))))
        return model

    factories = with_loaders(LOADERS[name](), model=watched)
    policy = Policy(allow_shrinking=True)
    trained = train(factories | {"c": factories["a"]}, policy, local_steps=7, sample=sample)
    trials = 3
    assert len(distinct) == trials + 7 * (sample or 3)
    assert min(distinct) >= 10
    assert ["min_rows" in each for each in trained.fit.warnings] == [True]


def test_batches_that_are_large_enough_train_as_they_would_with_no_limit():
    # The short last batch is not reached.
    factories = with_loaders(DataLoader(ROWS, 10, shuffle=True))
    limited, free = (train(factories, policy, local_steps=3) for policy in (DEFAULT, ANY_BATCH))
    assert not limited.fit.warnings
    np.testing.assert_equal(limited.tensors, free.tensors)


class Stream(data.IterableDataset):
    def __len__(self):
        return len(ROWS)

    def __iter__(self):
        return (ROWS[row] for row in range(len(ROWS)))


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        (DataLoader(Stream(), 20), "batch_size, or set drop_last"),
        (DataLoader(ROWS, 20, sampler=[0, 1, 2] * 20), "its sampler draws fewer than 10"),
    ],
)
def test_batches_that_cannot_be_joined_are_refused(loader, message):
    with pytest.raises(InputError, match=f'"min_rows".*{message}'):
        train(with_loaders(loader), local_steps=3)
    train(with_loaders(loader), ANY_BATCH, local_steps=3)


def test_a_stream_of_large_batches_trains():
    assert train(with_loaders(DataLoader(Stream(), 20, drop_last=True)), local_steps=3).fit.rounds


@pytest.mark.parametrize(
    "held_out",
    [
        DataLoader(data.Subset(ROWS, [0]), 20),
        DataLoader(ROWS, 20, sampler=[0] * 20),
        DataLoader(TensorDataset(ROWS.tensors[0], torch.tensor([1] + [-100] * 42)), 43),
    ],
    ids=["one row", "one row many times", "one row with a class"],
)
def test_one_held_out_row_is_not_scored_and_the_network_is_kept(held_out):
    factories = with_loaders(DataLoader(ROWS, 43), held_out)
    shown = train(factories, ANY_BATCH)
    assert shown.held_out.accuracy in (0, 1)

    withheld = train(factories | {"b": with_loaders(*[DataLoader(ROWS, 43)] * 2)["b"]})
    assert withheld.held_out is None
    assert ["min_rows" in each for each in withheld.fit.warnings] == [True]
    np.testing.assert_equal(withheld.tensors, shown.tensors)


if __name__ == "__main__":
    for units, mean in ((64, 0), (512, 0), (64, 3), (512, 3)):
        found = np.zeros((20, 4))
        for seed, place in np.ndindex(found.shape):
            held = people(batch := (4, 10, 32, 100)[place], mean, seed)
            run = partial(train, tasks(held, batch, partial(relu, units)), ANY_BATCH, seed=seed)
            found[seed, place] = by_two_rates(run, held)
        print("", units, mean, *(f"{each:.1f}" for each in found.mean(0)), "", sep=" | ")
