"""DP-SGD at the sites: its accounts, its noise, and how far one row can move a sum."""

import math
from contextlib import closing
from dataclasses import replace as with_changes
from functools import partial

import numpy as np
import pytest
import torch
from msgspec.structs import replace
from scipy import stats
from torch import nn
from torch.utils.data import (
    DataLoader,
    RandomSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

import blobs
from splitfit import network
from splitfit.engines.inprocess import run_on
from splitfit.inputs.training import spec_of
from splitfit_agent.methods.network.private import secret_draws, steps
from splitfit_agent.methods.network.private.preparing import checked_learner
from splitfit_agent.policy import DEFAULT, ONE_OWNER, Budget
from splitfit_agent.site import Site
from splitfit_agent.storage.ledger import Ledger
from splitfit_core.calculus.costs import ORDERS
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.privacy import KEPT_OF_A_CLIP, TALLY
from splitfit_core.job.sums import Layout, fixed512

# Importing Opacus takes seconds.
pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore")]

TERMS = {"epsilon": 3.0, "rounds": 10, "local_steps": 1, "batch_share": 0.2}


def task_of(x, y, model=blobs.make_model, **more):
    return network.Task(model(), DataLoader(TensorDataset(x, y), 16), **more)


def sites_of(count=2, rows=200, **more):
    return {f"s{i}": partial(task_of, *blobs.rows(i % 2, rows + i), **more) for i in range(count)}


def run(tasks, policy=ONE_OWNER, ledgers=None, kind=Site, **options):
    sites = [
        kind(name, None, "cpu", policy, (ledgers or {}).get(name), {"model": task})
        for name, task in tasks.items()
    ]
    return run_on(spec_of("model", TERMS | options), sites, lambda _: None)


def summed(task, clip=1.0):
    from splitfit_agent.methods.network.private.row_gradients import RowGradients

    learner = checked_learner(task, spec_of("model", TERMS), torch.device("cpu"))
    return RowGradients(learner, clip).summed(range(learner.rows)), learner


def by_opacus(kind, *reports, **settings):
    from opacus.accountants import create_accountant

    accountant = create_accountant(kind)
    for each in reports:
        accountant.history.append((each.count_noise, 1.0, 1))
        accountant.history.append((each.noise_multiplier, each.batch_share, each.steps))
    return accountant.get_epsilon(reports[0].delta, **settings)


@pytest.mark.parametrize("local_steps", [1, 3])
def test_it_learns_and_opacus_agrees_with_its_epsilon(local_steps):
    options = TERMS | {"local_steps": local_steps, "learning_rate": 1.0 / local_steps}
    trained = network.train(sites_of(), **options | {"rounds": 20})
    report, model = trained.privacy, blobs.make_model()
    assert (report.unit, report.steps, report.batch_share) == ("row", 20 * local_steps, 0.2)
    assert 2.98 < report.epsilon <= 3
    assert by_opacus("rdp", report, alphas=ORDERS) == pytest.approx(report.epsilon, rel=1e-9)
    assert by_opacus("rdp", report) == pytest.approx(report.epsilon, rel=0.01)
    trained.load_into(model)
    x, y = map(torch.cat, zip(blobs.rows(0, 300), blobs.rows(1, 300), strict=True))
    assert (model(x).argmax(1) == y).float().mean() > 0.8
    assert (trained.held_out, trained.fit.warnings) == (None, ())
    assert {(each.objective, each.primal_residual) for each in trained.history} == {(None, 0)}
    spent = [each.epsilon for each in trained.history]
    assert spent == sorted(set(spent))
    assert spent[-1] == report.epsilon


def flat(output, target):
    return 0 * output.sum()


def wide():
    model = nn.Linear(4, 4000)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    return model


@pytest.mark.parametrize(
    ("options", "policy", "variance"),
    [
        ({"honest": 1.0}, ONE_OWNER, 1),
        ({}, ONE_OWNER, 2),
        ({"honest": 0.0}, ONE_OWNER, 4),
        ({"honest": 1.0, "mask": False}, ONE_OWNER, 4),
        ({"honest": 1.0}, DEFAULT, 2),
        ({"local_steps": 2, "rounds": 5}, ONE_OWNER, 4),
    ],
)
def test_the_weights_have_the_stated_noise(options, policy, variance):
    tasks = sites_of(4, 40, model=wide, loss=flat)
    result = run(tasks, policy, clip=0.5, learning_rate=0.1, **options)
    report = result.privacy
    assert report.noise_added == pytest.approx(report.noise_multiplier * math.sqrt(variance))
    deviation = 0.1 * 0.5 * report.noise_added * math.sqrt(10) / (0.2 * (result.fit.rows + 0.5))
    noise = np.concatenate([each.ravel() for each in result.tensors.values()]) / deviation
    assert noise.std() == pytest.approx(1, abs=0.04)


def test_the_count_of_rows_has_the_stated_noise():
    results = [run(sites_of(2, 1000), rounds=1, batch_share=1e-3, honest=1.0) for _ in range(60)]
    errors = np.array([each.fit.rows - 2001 for each in results]) / results[0].privacy.count_noise
    assert 0.55 < errors.std() < 1.5


def test_no_seed_fixes_the_noise_or_the_batches():
    draws = []
    for _ in range(2):
        torch.manual_seed(0)
        noise = secret_draws.with_noise(np.zeros(100_000), 2.0)
        draws.append((noise, secret_draws.poisson_sample(100_000, 0.1)))
    (noise, rows), (other_noise, other_rows) = draws
    assert stats.kstest(noise, "norm", (0, 2)).pvalue > 1e-7
    assert abs(np.corrcoef(noise, other_noise)[0, 1]) < 0.02
    assert len(np.intersect1d(rows, other_rows)) == pytest.approx(1000, abs=200)
    sizes = [len(secret_draws.poisson_sample(100, 0.3)) for _ in range(4000)]
    assert (np.mean(sizes), np.var(sizes)) == (pytest.approx(30, 0.02), pytest.approx(21, 0.15))


def test_the_clipped_sum_is_that_of_opacus_own_hooks():
    from opacus import GradSampleModule
    from opacus.optimizers import DPOptimizer

    x, y = blobs.rows(1, 50)
    ours, learner = summed(partial(task_of, x, y), clip=2.0)
    optimizer = DPOptimizer(
        torch.optim.SGD(learner.tensors.trainable()),
        noise_multiplier=0,
        max_grad_norm=2 * KEPT_OF_A_CLIP,
        expected_batch_size=1,
    )
    nn.functional.cross_entropy(GradSampleModule(learner.model)(x), y).backward()
    optimizer.step()
    theirs = torch.cat([each.grad.ravel() for each in learner.tensors.trainable()])
    assert 2 * ours[:-1] == pytest.approx(theirs.numpy(), abs=1e-4)
    assert ours[-1] == 50 * TALLY


class Mixing(nn.Linear):
    def forward(self, x):
        return super().forward(x + x.mean(0))


class Remembering(nn.Linear):
    def __init__(self, *sizes):
        super().__init__(*sizes)
        self.register_buffer("seen", torch.zeros(4))

    def forward(self, x):
        self.seen += x.sum(0)
        return super().forward(x + self.seen)


class Branching(nn.Linear):
    def forward(self, x):
        if x.max() > 100:
            raise ValueError("a row is odd")
        return super().forward(x)


@pytest.mark.parametrize("layer", [nn.Linear, Mixing, Remembering, Branching])
@pytest.mark.parametrize(
    ("value", "label"), [(1e3, 1), (1e38, 1), (math.nan, 0), (1.0, 7), (1.0, -100)]
)
def test_one_row_moves_the_sum_by_a_clip_at_most(layer, value, label):
    loss = partial(nn.functional.cross_entropy, weight=torch.tensor([1.0, 1e4]))
    make = partial(task_of, model=partial(layer, 4, 2), loss=loss)
    x, y = blobs.rows(0, 40)
    more = torch.cat([torch.full((1, 4), value), x]), torch.cat([torch.tensor([label]), y])
    without, with_it = summed(partial(make, x, y))[0], summed(partial(make, *more))[0]
    assert np.linalg.norm(without[:-1]) > 5
    assert np.linalg.norm(with_it - without) <= 1


@pytest.mark.parametrize(("inputs", "value", "clip"), [(2**24, 0.1, 1.0), (4, 1e18, 1e-12)])
def test_rounding_takes_no_row_past_its_clip(inputs, value, clip):
    model = partial(nn.Linear, inputs, 1, bias=False)
    x, y = torch.full((1, inputs), value), torch.zeros(1)
    total, _ = summed(partial(task_of, x, y, model, loss=lambda output, _: output.sum()), clip)
    assert np.linalg.norm(total[:-1]) == pytest.approx(KEPT_OF_A_CLIP, abs=1e-4)


@pytest.mark.parametrize(
    "loader",
    [
        lambda rows: DataLoader(rows, 4, sampler=SubsetRandomSampler([0, 1, 2, 2, 2, -3])),
        lambda rows: DataLoader(Subset(rows, torch.tensor([0, 0, 1, 2, 1])), 4, shuffle=True),
        lambda rows: DataLoader(Subset(rows, range(3)) + Subset(rows, np.array([2, 2])), 4),
        lambda rows: DataLoader(Subset(rows + rows, [0, 1, 5, 7]), 4),
        lambda rows: DataLoader(rows, 4, sampler=RandomSampler(range(3))),
    ],
)
def test_each_row_that_is_listed_counts_once_and_no_other_does(loader):
    x, y = blobs.rows(0, 5)
    ours, learner = summed(lambda: network.Task(blobs.make_model(), loader(TensorDataset(x, y))))
    assert learner.rows == 3
    assert ours == pytest.approx(summed(partial(task_of, x[:3], y[:3]))[0], abs=1e-6)


def test_dict_batches_of_unlike_lengths_and_tied_weights_train():
    class Bag(nn.Module):
        def __init__(self):
            super().__init__()
            self.words, self.head = nn.Embedding(5, 3), nn.Linear(3, 5, bias=False)
            self.head.weight = self.words.weight

        def forward(self, ids, labels):
            return {"loss": nn.functional.cross_entropy(self.head(self.words(ids).mean(1)), labels)}

    rows = [{"ids": torch.arange(1 + n % 4), "labels": n % 5} for n in range(12)]
    ours, learner = summed(lambda: network.Task(Bag(), DataLoader(rows, 8)), clip=1e3)
    for batch in DataLoader(rows):
        learner.model(**batch)["loss"].backward()
    assert 1e3 * ours[:-1] == pytest.approx(learner.model.head.weight.grad.ravel(), abs=1e-4)


def test_the_first_weights_do_not_tell_how_many_rows_were_shuffled():
    def task(rows):
        x, y = blobs.rows(0, rows)
        return task_of(x[torch.randperm(rows)], y)

    first, second = (summed(partial(task, rows))[1].tensors.read("parameters") for rows in (20, 21))
    assert np.array_equal(first, second)


def test_a_factory_keeps_its_own_seed():
    def seeded_model():
        torch.manual_seed(5)
        return blobs.make_model()

    learner = summed(partial(task_of, *blobs.rows(0, 2), seeded_model))[1]
    assert learner.model[0].weight.equal(seeded_model()[0].weight)


def test_no_row_causes_a_refusal_and_rows_that_fail_are_told_of_through_the_noise(caplog):
    x, y = blobs.rows(0, 300)
    tasks = {
        "empty": partial(task_of, x[:0], y[:0]),
        "few": partial(task_of, x[:2], y[:2]),
        "bad": partial(task_of, x * math.nan, y),
    }
    result = run(tasks, DEFAULT, epsilon=9.0, rounds=1, batch_share=1.0)
    assert all(np.isfinite(each).all() for each in result.tensors.values())
    assert "of the rows failed in training" in result.fit.warnings[-1]
    assert "rows that fail are left out" in caplog.text


def test_every_problem_of_a_model_is_listed():
    def task():
        layers = nn.BatchNorm1d(4, affine=False), nn.LSTM(4, 4), nn.Embedding(3, 4, max_norm=1)
        rows = TensorDataset(*blobs.rows(0, 20))
        loader = DataLoader(rows, sampler=WeightedRandomSampler([1] * 20, 20))
        return network.Task(nn.Sequential(*layers), loader)

    listed = '"0" needs statistics.*GroupNorm.*"1" is a LSTM.*"2" rescales.*Problem 4.*no sampler'
    with pytest.raises(InputError, match=listed):
        network.train({"a": task}, **TERMS)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"score_every": 2}, "held-out scores have no noise"),
        ({"reply_bytes": 2}, "--reply-bytes"),
        ({"rho": 1.0}, "no --rho"),
        ({"clip": 1.5e-45}, "clip must be from 1e-12"),
        ({"sample": 1}, "sample"),
        ({"privacy_unit": "device"}, "--fleet"),
        ({"local_steps": 2, "honest": 1.0}, "--honest needs --local-steps 1"),
        ({"epsilon": 1e-5}, "no noise brings 10 steps down"),
    ],
)
def test_what_cannot_be_private_is_refused(options, error):
    with pytest.raises(InputError, match=error):
        network.train(sites_of(), **TERMS | options)


def test_epsilon_is_never_ignored():
    with pytest.raises(InputError, match="needs the method"):
        replace(spec_of("model", TERMS), method="network").__post_init__()


@pytest.mark.parametrize(
    ("change", "error"),
    [
        (lambda query: replace(query, step="evaluate"), 'knows no step "evaluate"'),
        (lambda query: replace(query, reply=Layout((fixed512("loss"),))), "no class"),
        (lambda query: replace(query, reply=Layout((fixed512("noisy", 59),))), "encoding"),
        (lambda query: replace(query, arrays=query.arrays | {"honest": np.ones(())}), "trusts"),
    ],
)
def test_a_site_sends_only_its_noisy_sums(change, error):
    class Asked(Site):
        def answer(self, request, record):
            query = change(request.query) if request.query.step == "train" else request.query
            return super().answer(replace(request, query=query), record)

    with pytest.raises(SplitfitError, match=error):
        run(sites_of(), kind=Asked)


def test_the_ledger_composes_jobs_and_a_round_asked_again_is_not_drawn_again(tmp_path, monkeypatch):
    draws = []

    def with_noise(sums, deviation):
        draws.append(deviation)
        return secret_draws.with_noise(sums, deviation)

    class AskedTwice(Site):
        job = "first"

        def describe(self, opening, *more):
            return super().describe(replace(opening, job=self.job), *more)

        def answer(self, request, record):
            request = replace(request, job=self.job)
            return super().answer(request, super().answer(request, record))

    monkeypatch.setattr(steps, "with_noise", with_noise)
    policy = replace(ONE_OWNER, budget=Budget(4.0, 1e-6))
    with closing(Ledger(tmp_path)) as ledger:
        job = partial(run, sites_of(1), policy, {"s0": ledger}, AskedTwice)
        first = job().privacy
        assert len(draws) == 10
        assert ledger.spent().epsilon(1e-6) == pytest.approx(first.epsilon)
        AskedTwice.job = "second"
        second = job(epsilon=2.0, local_steps=2).privacy
        both = by_opacus("rdp", first, second, alphas=ORDERS)
        assert ledger.spent().epsilon(1e-6) == pytest.approx(both)
        AskedTwice.job = "third"
        with pytest.raises(InputError, match=r'"budget": the job would bring it to ε = 4'):
            job()
        with pytest.raises(InputError, match="every job needs --epsilon"):
            job(epsilon=None, batch_share=0.01)
        with pytest.raises(InputError, match=r"--honest may be at most 0\.5"):
            job(epsilon=0.5, honest=1.0)
        with pytest.raises(InputError, match="max_epsilon"):
            run(sites_of(), DEFAULT, {"s0": ledger}, epsilon=10.0)
        assert ledger.spent().epsilon(1e-6) == pytest.approx(both)


def test_an_optimizer_that_is_not_used_is_named():
    tasks = {"a": lambda: with_changes(blobs.zeros(), optimizer=torch.optim.Adam)}
    assert "optimizer was not used" in run(tasks).fit.warnings[0]
