"""Scores as a job runs, its early stop, its best weights, and a job that diverges."""

import itertools

import pytest
import torch
from torch.nn.functional import cross_entropy, mse_loss, one_hot
from torch.utils.data import DataLoader, TensorDataset

import unlike
from splitfit import network
from splitfit.outputs.convergence import ConvergenceWarning
from splitfit_coordinator.methods.network.divergence import Watch
from splitfit_core.errors import InputError
from unlike import ADAM, assert_same, held_out_loss, sites

OVERFITS = ADAM | {"coordinator_rate": 0.2, "local_steps": 1}


def scores(trained):
    return [each.held_out_loss for each in trained.history if each.step == "score"]


def squares(output, target):
    return mse_loss(output, one_hot(target, 3).float())


def turning(bad, after):
    """A loss that is `bad` from some training step on. The sites share its count."""
    steps = itertools.count()

    def loss(output, target):
        spoilt = output.requires_grad and next(steps) >= after
        return bad(cross_entropy(output, target)) if spoilt else cross_entropy(output, target)

    return loss


def test_each_score_is_that_of_a_job_that_ends_there_and_scoring_changes_no_batch():
    noisy, seen = {"a": unlike.a, "b": unlike.b}, []
    options = {"local_steps": 2, "fedavg": True}
    with pytest.warns(UserWarning, match="BatchNorm"):
        scored = network.train(noisy, rounds=5, score_every=2, on_progress=seen.append, **options)
    with pytest.warns(UserWarning, match="BatchNorm"):
        ended = [network.train(noisy, rounds=rounds, **options) for rounds in (2, 4, 5)]
    assert scores(scored)[1:] == [each.held_out.loss for each in ended]
    assert "".join(each.step[0] for each in seen) == "sffsffsfs"
    assert tuple(seen) == scored.history
    assert seen[-1].held_out_accuracy == ended[-1].held_out.accuracy


def test_the_result_has_the_weights_that_scored_best():
    trained = network.train(sites(), rounds=24, score_every=2, **OVERFITS)
    best = min(scores(trained))
    assert (trained.fit.rounds, trained.fit.stopped_early) == (24, False)
    assert 0 < trained.fit.best_round == 2 * scores(trained).index(best) < 24
    assert trained.held_out.loss == best == pytest.approx(held_out_loss(trained))
    assert_same(trained, network.train(sites(), rounds=trained.fit.best_round, **OVERFITS))


@pytest.mark.parametrize(("every", "patience"), [(None, 4), (3, 2)])
def test_patience_counts_the_scorings_since_the_best(every, patience):
    trained = network.train(sites(), rounds=99, score_every=every, patience=patience, **OVERFITS)
    assert (trained.fit.status, trained.fit.stopped_early) == ("trained", True)
    assert trained.fit.rounds == trained.fit.best_round + (every or 1) * patience
    assert scores(trained)[-1 - patience] == min(scores(trained))
    assert held_out_loss(trained) == pytest.approx(min(scores(trained)))


def test_first_weights_that_nothing_beats_are_the_result_with_a_warning():
    uphill = sites(loss=turning(torch.neg, 0))
    with pytest.warns(UserWarning, match="No scoring beat that of the first weights"):
        trained = network.train(uphill, patience=2)
    assert trained.fit.best_round == 0
    torch.testing.assert_close(trained.state_dict(), dict(unlike.deep().state_dict()))


@pytest.mark.parametrize("option", ["score_every", "patience"])
def test_scoring_is_refused_unless_every_site_holds_rows_out(option):
    with pytest.raises(InputError, match=r'need held-out rows at every site.* none at "c"'):
        network.train(sites("ab") | sites("c", held_out=None), **{option: 1})


def test_held_out_rows_that_cannot_be_scored_are_refused_before_training():
    rows = TensorDataset(torch.full((10, 4), torch.nan), torch.zeros(10, dtype=int))
    with pytest.raises(InputError, match="first weights cannot be scored"):
        network.train(sites("ab") | sites("c", held_out=DataLoader(rows, 10)), patience=1)


@pytest.mark.parametrize(
    "options",
    [
        {"learning_rate": 3.0, "schedule": "cosine"},
        {"learning_rate": 3.0, "score_every": 50},
        {"coordinator_optimizer": "momentum", "coordinator_rate": 100},
        ADAM | {"coordinator_rate": 1e3},
        ADAM | {"coordinator_rate": 1e30},
    ],
)
def test_a_job_that_diverges_says_so_and_stops(options):
    seen, linear = [], sites(model=unlike.linear, loss=squares)
    with pytest.raises(InputError, match=r"training diverged.*lower the learning rate"):
        network.train(linear, local_steps=1, on_progress=seen.append, **options)
    assert len(seen) < 20


@pytest.mark.parametrize("reply_bytes", [8, 2])
@pytest.mark.parametrize("bad", [lambda loss: loss * torch.nan, lambda loss: loss + 100])
def test_a_scored_job_that_diverges_keeps_its_best_weights(bad, reply_bytes):
    options = {"local_steps": 1, "reply_bytes": reply_bytes, "score_every": 2}
    with pytest.warns(ConvergenceWarning, match="diverged.* the weights that scored best"):
        trained = network.train(sites(loss=turning(bad, 20)), **options)
    assert (trained.fit.status, trained.fit.diverged) == ("diverged", True)
    assert 0 < trained.fit.best_round <= trained.fit.rounds < 10
    assert_same(trained, network.train(sites(), rounds=trained.fit.best_round, **options))


def test_a_call_of_the_first_release_runs_to_its_end_and_then_says_that_it_diverged():
    rising = sites(loss=turning(lambda loss: loss + 100, 20))
    with pytest.warns(ConvergenceWarning, match="Training diverged: the loss rose"):
        trained = network.train(rising, rounds=12, local_steps=1)
    assert (trained.fit.status, trained.fit.rounds, trained.fit.diverged) == ("trained", 12, True)


@pytest.mark.parametrize(
    ("losses", "diverged"),
    [
        ([2, 100, 100, 2, 100, 100], False),
        ([2, 100, 100, 100], True),
        ([2, 1e5], True),
        ([1e-6, 1, 1, 1], False),
        ([-5, 5, 5, 5], False),
    ],
)
def test_a_spike_is_not_divergence_and_nor_is_noise_about_a_small_loss(losses, diverged):
    watch = Watch()
    for loss in losses:
        watch.see(loss)
    assert watch.diverged == diverged
