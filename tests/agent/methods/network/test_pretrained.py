"""Frozen weights that stay at their sites, and batches as Hugging Face's libraries make them."""

import hashlib
from collections import UserDict
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset, default_collate

import splitfit
from blobs import rows
from ports import reserved_address
from served import beside_agents, on_a_loop
from splitfit import network
from splitfit.remote.connection import Connection
from splitfit_agent.policy import ONE_OWNER
from splitfit_agent.site import Site
from splitfit_coordinator.daemon.coordinator import running_coordinator
from splitfit_coordinator.fit import Fit
from splitfit_core.arrays import from_bytes, to_bytes
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.rounds import Opening, Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.training import Training
from splitfit_simulations.harness.thin_link import thin_link

by_digest = partial(network.train, send_frozen=False, rounds=2, local_steps=2, seed=0)


class Pretrained(nn.Module):
    def __init__(self, width=8, dtype=torch.float32, version=0):
        super().__init__()
        torch.manual_seed(version)
        layers = nn.Linear(4, width), nn.Tanh(), nn.Linear(width, 8)
        self.base = nn.Sequential(*layers).to(dtype).requires_grad_(False)
        self.base.register_buffer("positions", torch.arange(5))
        self.head = nn.Linear(8, 2)

    def forward(self, x):
        return self.head(self.base(x.to(self.base[0].weight.dtype)).float())


def task(label, model):
    train, held_out = (DataLoader(TensorDataset(*rows(label, count)), 20) for count in (40, 20))
    return network.Task(model(), train, held_out)


def sites(model=Pretrained):
    return {name: partial(task, label % 2, model) for label, name in enumerate("abc")}


def assert_same(one, other):
    for name, tensor in one.tensors.items():
        np.testing.assert_array_equal(tensor, other.tensors[name], strict=True)


def test_digests_train_the_same_network_which_loads_into_its_model_alone(tmp_path):
    whole = by_digest(sites(), send_frozen=True)
    by_digest(sites()).save(tmp_path / "head.safetensors")
    trained = network.Network.load(tmp_path / "head.safetensors")
    assert set(trained.tensors) == {"head.weight", "head.bias"}
    assert trained.left_out == {
        name: hashlib.sha256(values.tobytes()).hexdigest()
        for name, values in whole.tensors.items()
        if name.startswith("base.")
    }
    trained.load_into(model := Pretrained())
    torch.testing.assert_close(dict(model.state_dict()), whole.state_dict(), rtol=0, atol=0)

    other = Pretrained(version=1)
    with pytest.raises(InputError, match=r'frozen values .* differ in "base\.0\.bias"'):
        trained.load_into(other)
    assert other.head.weight.equal(Pretrained(version=1).head.weight)
    with pytest.raises(InputError, match=r'it lacks "base.*the network lacks "bias"'):
        trained.load_into(nn.Linear(8, 2))


def test_frozen_weights_may_be_bfloat16_only_if_they_stay():
    halved = partial(Pretrained, dtype=torch.bfloat16)
    trained, model = by_digest(sites(halved)), halved()
    trained.load_into(model)
    x, y = map(torch.cat, zip(rows(0, 20), rows(1, 20), rows(0, 20), strict=True))
    assert trained.held_out.loss == pytest.approx(cross_entropy(model(x), y).item(), rel=1e-3)
    with pytest.raises(InputError, match=r"is bfloat16.* or train without send_frozen"):
        by_digest(sites(halved), send_frozen=True)


def test_a_frozen_tensor_of_any_layout_has_the_digest_of_its_values():
    grid = torch.arange(12.0).view(3, 4)
    views = {"corner": grid[1:2, 2], "column": grid[:, 1], "T_": grid.T, "scalar": grid[2, 2]}

    def model():
        made = Pretrained()
        for name, view in views.items():
            made.register_parameter(name, nn.Parameter(view, requires_grad=False))
        return made

    left_out = by_digest(sites(model)).left_out
    for name, view in views.items():
        assert left_out[name] == hashlib.sha256(view.numpy().tobytes()).hexdigest()


@pytest.mark.parametrize(
    "change",
    [
        lambda base: base[0].bias.add_(1),
        lambda base: base[0].bias.data.mul_(0.99),
        lambda base: base.positions.data.add_(1),
    ],
    ids=["in place", "through data", "a buffer"],
)
def test_a_frozen_tensor_that_training_changes_is_refused(change):
    class Restless(Pretrained):
        def forward(self, x):
            change(self.base)
            return super().forward(x)

    with pytest.raises(InputError, match=r'training changes "base\.(0\.bias|positions)", in a'):
        by_digest(sites(Restless))


@pytest.mark.long
def test_many_frozen_weights_that_are_sent_draw_a_warning():
    large = {name: partial(task, 0, partial(Pretrained, 340_000)) for name in "ab"}
    with pytest.warns(UserWarning, match="17 MiB of frozen weights. With send_frozen=False"):
        network.train(large, rounds=1, local_steps=1)


@on_a_loop
async def test_frozen_weights_stay_off_the_wire_and_a_site_with_others_is_named(tmp_path):
    wide = partial(Pretrained, 20_000)
    frozen = sum(each.nbytes for each in wide().base.parameters())

    def one_bit_off():
        model = wide()
        model.base[2].weight.view(torch.int32)[3, 17] ^= 1
        return model

    same = sites(wide)
    unlike = same | {"b": partial(task, 1, one_bit_off)}

    def analyse():
        with Connection(tmp_path / "hub") as connection:
            before = link.up.carried + link.down.carried
            trained = by_digest(connection, "same")
            with pytest.raises(InputError) as refusal:
                by_digest(connection, "unlike")
            assert link.up.carried + link.down.carried - before < 3 * frozen / 50
            refusal.match(r'"base\.2\.weight" is [^;]*frozen[^;]* at "b"; [^;]* at "a", "c"\. Give')
            assert_same(trained, by_digest(connection, "same", send_frozen=True))
            assert link.up.carried > 3 * frozen

    with reserved_address() as address:
        async with (
            thin_link(address, 1e12) as link,
            running_coordinator(tmp_path / "hub", address) as coordinator,
        ):
            agents = [
                splitfit.serve(
                    tmp_path / name,
                    install={"same": same[name], "unlike": unlike[name]},
                    token=coordinator.authority.invite(name, "agent"),
                    coordinator=link.address,
                    device="cpu",
                )
                for name in same
            ]
            await beside_agents(coordinator, agents, analyse)


class ByKeywords(Pretrained):
    def forward(self, features, labels=None):
        logits = super().forward(features)
        return {"logits": logits} | (
            {} if labels is None else {"loss": cross_entropy(logits, labels)}
        )


def task_of_dicts(label, model=ByKeywords, key="labels", loss=None):
    def loader(count):
        items = [{"features": x, key: y} for x, y in zip(*rows(label, count), strict=True)]
        # A tokenizer's BatchEncoding is a UserDict, and no dict.
        return DataLoader(items, 20, collate_fn=lambda some: UserDict(default_collate(some)))

    return network.Task(model(), loader(40), loader(20), loss)


def sites_of_dicts(**options):
    return {name: partial(task_of_dicts, n % 2, **options) for n, name in enumerate("abc")}


@pytest.mark.parametrize("loss", [None, lambda output, y: cross_entropy(output["logits"], y)])
def test_dict_batches_train_and_score_as_tuples_do(loss):
    trained, expected = by_digest(sites_of_dicts(loss=loss)), by_digest(sites())
    assert_same(trained, expected)
    assert trained.held_out == expected.held_out
    assert trained.held_out.accuracy is not None


def test_dict_batches_need_labels_and_a_loss():
    class Silent(Pretrained):
        def forward(self, features, labels):
            return super().forward(features)

    with pytest.raises(InputError, match='dicts with "labels"'):
        by_digest(sites_of_dicts(key="label"))
    with pytest.raises(InputError, match='no "loss" for a dict batch; give the Task a loss'):
        by_digest(sites_of_dicts(model=Silent))


def test_a_site_that_restarts_goes_on_only_with_the_same_frozen_weights():
    factories, terms = sites(), Training(send_frozen=False, local_steps=2, seed=0)
    spec = FitSpec(target="", method="network", installed="model", max_rounds=2, training=terms)

    def restarted(name, factory):
        return Site(name, None, "cpu", ONE_OWNER, installed={"model": factory})

    opening, descriptions, records = Opening("local", 1, tuple(factories), spec), {}, {}
    for name, factory in factories.items():
        descriptions[name], records[name] = restarted(name, factory).describe(opening, None)
    fit, result = Fit.begin(spec, descriptions), None
    while result is None:
        fit = from_bytes(to_bytes(fit), Fit)
        query = fit.queries[fit.round]
        request = Request("local", fit.round, 1, fit.sites, spec, query, fit.answered.get("a"))
        total = query.reply.zeros()
        with pytest.raises(SplitfitError, match=r"has changed since|or frozen values"):
            restarted("a", sites(partial(Pretrained, version=1))["a"]).answer(request, records["a"])
        for name, factory in factories.items():
            records[name] = restarted(name, factory).answer(request, records[name])
            query.reply.add(total, records[name].reply)
        result = fit.advance(query.reply.unpack(total), fit.round)
    assert_same(result, by_digest(factories))
