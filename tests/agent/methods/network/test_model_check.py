"""What a site finds in a task before it trains."""

import re
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from blobs import make_model, rows
from splitfit import network
from splitfit_agent.policy import DEFAULT
from splitfit_agent.site import Site
from splitfit_core.columns.batch_norm import group_norm_for
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Opening
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.training import Training

SPEC = FitSpec(target="", method="network", installed="model", training=Training())


def loader(x, y, **options):
    return DataLoader(TensorDataset(x, y), 20, **options)


def task(label=0, model=make_model, **rest):
    train, held_out = loader(*rows(label, 60), shuffle=True), loader(*rows(label, 40))
    return network.Task(model(), **{"train": train, "held_out": held_out, **rest})


def sites(**options):
    return {f"site{label}": partial(task, label, **options) for label in (0, 1)}


def described(**options):
    """By an agent, under the default policy."""
    site = Site("a", None, "cpu", DEFAULT, installed={"model": partial(task, **options)})
    return site.describe(Opening("job", 1, ("a", "b", "c"), SPEC), None)[0]


def normalised(layer):
    return nn.Sequential(nn.Linear(4, 16), layer, nn.ReLU(), nn.Linear(16, 2))


def test_every_problem_is_in_one_error_with_its_remedy_before_any_round():
    def model():
        layers = normalised(nn.BatchNorm1d(16))
        layers.register_buffer("scale", torch.ones(1).double())
        return layers

    x, y = rows(0, 60)
    faulty = sites(
        model=model,
        train=loader(x, y + 7),
        held_out=loader(x, y, num_workers=1, persistent_workers=True),
        loss=partial(cross_entropy, reduction="none"),
        optimizer=torch.optim.LBFGS,
    )
    seen = []
    with pytest.raises(InputError) as refusal:
        network.train(faulty, on_progress=seen.append)
    for told in (
        '"scale" is float64; .* convert with float',
        "persistent_workers, .* turn them off",
        "not a class from 0 .* number the classes from 0",
        "not a scalar; return the batch's mean",
        "optimizer, which is given no closure",
        r'BatchNorm .* Replace "1" with nn.GroupNorm\(1, 16\)',
    ):
        refusal.match(told)
    assert "Problem 5" in str(refusal.value)
    assert "Problem 6" not in str(refusal.value)
    assert not seen


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"model": lambda: normalised(nn.Linear(5, 16))}, 'model fails in layer "1" .*shapes'),
        ({"model": lambda: "resnet"}, "not a torch.nn.Module"),
        ({"model": lambda: nn.Linear(4, 2, device="meta")}, 'no values for "weight"'),
        ({"loss": lambda f, y: cross_entropy(f, y).item()}, r"without \.item"),
        ({"loss": lambda f, y: cross_entropy(f.detach(), y)}, "no gradient; look for detach"),
        ({"train": loader(torch.full((20, 4), torch.nan), rows(0, 20)[1])}, "rows for NaN"),
        ({"train": DataLoader(rows(0, 20)[0], 20)}, r"batches of \(inputs, target\)"),
        ({"train": loader(*rows(0, 10), drop_last=True)}, "is drop_last set"),
        ({"train": [rows(0, 20)]}, "needs a DataLoader"),
        ({"train": loader(rows(0, 60)[0], torch.arange(60) // 20)}, "class from 0 to 1"),
        ({"held_out": loader(torch.ones(20, 5), rows(0, 20)[1])}, "scoring its held-out rows"),
    ],
)
def test_a_fault_is_named_once(options, told):
    with pytest.raises(InputError, match=f'site "site0".*{told}') as refusal:
        network.train(sites(**options))
    assert "Problem 2" not in str(refusal.value)


def test_what_leaves_a_site_has_no_text_of_its_errors():
    def loss(output, target):
        raise ValueError("cannot score Ann Smith")

    with pytest.raises(InputError, match="Ann Smith") as refusal:
        described(loss=loss)
    assert "its loss fails with ValueError" in refusal.value.shareable
    assert "Ann" not in refusal.value.shareable


class HeadForEachKind(nn.Module):
    def __init__(self):
        super().__init__()
        self.common, self.rare = nn.Linear(4, 2), nn.Linear(4, 2)

    def forward(self, x):
        return self.rare(x) if (x > 100).any() else self.common(x)


def test_only_its_owner_learns_which_layers_a_sites_rows_do_not_reach(caplog):
    assert described(model=HeadForEachKind).warnings == ()
    assert 'no gradient reached "rare.bias"' in caplog.text
    with pytest.warns(UserWarning, match='no gradient reached "rare.bias"'):
        network.train(sites(model=HeadForEachKind), rounds=1)


def convolutional(layer):
    return nn.Sequential(
        nn.Unflatten(1, (1, 2, 2)), nn.Conv2d(1, 16, 2), layer, nn.Flatten(), nn.Linear(16, 2)
    )


@pytest.mark.parametrize(
    ("model", "layer"), [(normalised, nn.BatchNorm1d), (convolutional, nn.BatchNorm2d)]
)
def test_batch_norm_is_named_with_a_replacement_that_works_on_one_class_sites(model, layer):
    def trained(norm):
        def site(label):
            x, y = rows(label, 200)
            x = x + 2 * torch.eye(4)[label]
            train = loader(x[:100], y[:100], shuffle=True)
            return network.Task(model(norm()), train, loader(x[100:], y[100:]))

        unlike = {f"site{label}": partial(site, label) for label in (0, 1)}
        return network.train(unlike, rounds=10, local_steps=5, seed=0)

    with pytest.warns(UserWarning, match="BatchNorm"):
        before = trained(lambda: layer(16))
    (warning,) = before.fit.warnings
    (replacement,) = re.findall(r'Replace "\d" with (nn\..*)\.$', warning)
    after = trained(lambda: eval(replacement))
    assert after.fit.warnings == ()
    assert before.held_out.loss > 0.4 > 4 * after.held_out.loss
    assert after.held_out.accuracy > 0.98


@pytest.mark.parametrize("flat", [False, True])
def test_a_replacement_of_any_width_takes_the_layers_input_and_passes_something_on(flat):
    for channels in range(1, 200):
        layer = eval(group_norm_for(channels, flat=flat))
        x = torch.randn(8, channels, *(() if flat else (2, 2)))
        assert layer(x).shape == x.shape
        assert layer(x).std(0).min() > 0


class HoldsItsNorm(nn.Sequential):
    def train(self, mode=True):
        """Like many, it returns nothing."""
        super().train(mode)
        self[1].eval()


def test_batch_norm_that_is_held_in_evaluation_mode_trains_with_no_warning():
    held = sites(model=lambda: HoldsItsNorm(*normalised(nn.BatchNorm1d(16))))
    trained = network.train(held, rounds=2)
    assert trained.fit.warnings == ()
    assert not trained.tensors["1.running_mean"].any()


class Centring(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(16))

    def forward(self, x):
        if self.training:
            self.mean.lerp_(x.detach().mean(0), 0.1)
        return x - self.mean


def test_a_home_made_normalisation_is_named_too():
    (warning,) = described(model=lambda: normalised(Centring())).warnings
    assert 'changes the buffers "1.mean"' in warning


def test_the_trial_leaves_no_trace_in_the_owners_model():
    model = normalised(nn.BatchNorm1d(16))
    before = {name: each.clone() for name, each in model.state_dict().items()}
    described(model=lambda: model, optimizer=partial(torch.optim.AdamW, weight_decay=1))
    torch.testing.assert_close(dict(model.state_dict()), before, rtol=0, atol=0)
    assert all(each.grad is None for each in model.parameters())
