"""Training that starts from a file of weights."""

import asyncio
import sqlite3
from contextlib import asynccontextmanager, closing
from functools import partial

import pytest
import torch
from safetensors.torch import save_file, save_model
from torch import nn

import unlike
from federation import federated
from served import on_a_loop
from splitfit import network
from splitfit.inputs import training
from splitfit.remote.connection import Connection
from splitfit_agent.site import Site
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.results import weights
from splitfit_proto.transport.limits import MAX_MESSAGE_BYTES
from unlike import assert_same, deep, sites

STEPS = {"local_steps": 1, "fedavg": True, "learning_rate": 0.5}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "start.safetensors"


def doubled(model):
    for each in model.parameters():
        each.data *= 2
    return model


def tied():
    model = unlike.filled(nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 3)))
    model[1].weight = model[0].weight
    model[2].bias.requires_grad = False
    return model


def test_a_job_goes_on_from_the_file_of_another(path):
    network.train(sites(), rounds=3, **STEPS).save(path)
    resumed = network.train(sites(), rounds=2, start=path, **STEPS)
    whole = network.train(sites(), rounds=5, **STEPS)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_safetensors_file_is_as_good_as_a_factory_that_loads_it(path, dtype):
    save_model(doubled(deep()).to(dtype), path)
    loaded = network.train(sites(model=lambda: doubled(deep())), rounds=2)
    assert_same(network.train(sites(), rounds=2, start=str(path)), loaded)


@pytest.mark.parametrize("send_frozen", [True, False])
def test_a_tie_needs_one_name_and_frozen_weights_must_be_the_sites_own(path, send_frozen):
    train = partial(network.train, rounds=1, send_frozen=send_frozen)
    save_model(tied(), path)
    assert_same(train(sites(model=tied), start=path), train(sites(model=tied)))

    def other():
        model = tied()
        model[2].bias += 1
        return model

    train(sites(model=other)).save(path)
    with pytest.raises(InputError, match=r'"2.bias" is frozen at the sites, with other values'):
        train(sites(model=tied), start=path)

    save_file({name: torch.randn_like(each) for name, each in tied().state_dict().items()}, path)
    with pytest.raises(InputError, match=r'"0.weight" differs from "1.weight"'):
        train(sites(model=tied), start=path)


def test_a_frozen_tensor_of_a_type_that_numpy_lacks_must_be_left_out(path):
    def halved():
        model = deep()
        model.unused = nn.Parameter(torch.ones(2).bfloat16(), requires_grad=False)
        return model

    train = partial(network.train, sites(model=halved), rounds=1, send_frozen=False, start=path)
    save_model(halved().float(), path)
    with pytest.raises(InputError, match='"unused" is frozen at the sites as bfloat16, so leave'):
        train()
    save_model(deep(), path)
    assert list(train().left_out) == ["unused"]


def test_every_fault_of_a_file_is_named_at_once(path):
    faulty = {"0.weight": torch.ones(9, 4), "0.bias": torch.ones(8) / 0, "other": torch.ones(1)}
    save_file(faulty | {"2.bias": torch.ones(3, dtype=int)}, path)
    with pytest.raises(InputError) as refusal:
        network.train(sites(), start=path)
    for fault in (
        'the sites have no "other"',
        '"0.weight" has shape [9, 4], and at the sites [8, 4]',
        '"0.bias" is not finite',
        '"2.bias" is int64, and at the sites float32',
        '"2.weight" is missing',
    ):
        assert fault in str(refusal.value)


def test_a_file_that_cannot_be_used_is_refused_before_any_site_is_asked(path, monkeypatch):
    def refused(reason, start=path):
        with pytest.raises(InputError, match=reason):
            network.train({"a": pytest.fail}, start=start)

    refused("cannot start from .*start.safetensors")
    refused("cannot start from", path.parent)
    trained = network.train(sites(), rounds=1)
    refused("takes the path", trained)
    trained.save(path)
    own = path.read_bytes()
    save_model(deep(), path)
    for data in (b"", b"{}", own[:-1], own[:40], path.read_bytes()[:-1]):
        path.write_bytes(data)
        refused("not a whole")
    torch.save(deep().state_dict(), path)
    refused("not a whole safetensors file")
    save_model(deep().bfloat16(), path)
    refused("BF16.* save them as float32")
    monkeypatch.setattr(weights, "MOST_BYTES", 10)
    refused("splitfit's limit")


@asynccontextmanager
async def remote(model=deep):
    """A federation, and its sites, which have yet to attend."""
    here = [
        Site(name, None, "cpu", installed={"model": factory})
        for name, factory in sites("ab", model=model).items()
    ]
    async with federated() as federation:
        for site in here:
            await federation.served.member(site.name)
        with Connection(await federation.analyst("ann")) as connection:
            yield federation, connection, here


def stored_parts(federation):
    with closing(sqlite3.connect(federation.state / "jobs.sqlite")) as store:
        return store.execute("SELECT count(*) FROM starts").fetchone()[0]


@on_a_loop
async def test_the_weights_outlast_a_restart_of_the_coordinator_and_go_with_their_job(path):
    save_model(doubled(deep()), path)
    start = training.read_start(path)
    spec = training.spec_of("model", {"rounds": 2, "seed": 1}, start)
    async with remote() as (federation, connection, here):
        submit = partial(asyncio.to_thread, connection.submit, spec, start=start)
        job = (await submit(key="same")).id
        assert (await submit(key="same")).id == job
        await federation.jobs.cancel((await submit()).id)
        assert stored_parts(federation) == 1
        await federation.stop()
        await federation.start()
        async with federation.served.attending(*here):
            await federation.reaches(job, stage="done")
        result = network.Network(await asyncio.to_thread(connection.result, job))
        assert stored_parts(federation) == 0
    assert_same(result, network.train(sites("ab"), rounds=2, seed=1, start=path))


@on_a_loop
async def test_a_coordinator_starts_from_no_weights_but_those_that_the_job_names(path, monkeypatch):
    save_model(deep(), path)
    start = training.read_start(path)
    spec = training.spec_of("model", {}, start)
    async with remote() as (federation, connection, here):
        submit = partial(asyncio.to_thread, connection.submit)
        for job, sent in ((spec, b""), (spec, start[:-1]), (training.spec_of("model", {}), start)):
            with pytest.raises(InputError, match="not those that it names"):
                await submit(job, start=sent)

        job = (await submit(spec, start=start)).id
        with closing(sqlite3.connect(federation.state / "jobs.sqlite")) as store, store:
            store.execute("UPDATE starts SET data = ?", [start[:-1] + b"\0"])
        async with federation.served.attending(*here):
            await federation.reaches(job, stage="failed")
        with pytest.raises(SplitfitError, match="lost or damaged"):
            await asyncio.to_thread(connection.result, job)

        monkeypatch.setattr(weights, "MOST_BYTES", len(start) - 1)
        with pytest.raises(InputError, match="splitfit's limit"):
            await submit(spec, start=start)


@on_a_loop
async def test_the_command_starts_from_a_file(splitfit, path):
    save_model(doubled(deep()), path)
    async with remote() as (federation, connection, here), federation.served.attending(*here):
        words = "train", "model", "--state", connection.folder, "--rounds", 2, "--seed", 1
        train = partial(asyncio.to_thread, splitfit, *words, "--start", path, "--out", "out")
        assert (await train()).status == 0
        expected = network.train(sites("ab"), rounds=2, seed=1, start=path)
        assert_same(network.Network.load("out"), expected)

        save_model(deep(9), path)
        refused = await train()
    assert refused.status == 2
    assert "has shape [9, 4], and at the sites [8, 4]" in refused.err


@pytest.mark.long
@on_a_loop
async def test_a_file_that_is_larger_than_any_message_arrives_whole(path):
    def large():
        model = unlike.linear()
        model.register_buffer("table", torch.zeros(MAX_MESSAGE_BYTES // 4 + 1))
        return model

    model = large()
    model.table.normal_()
    save_model(model, path)
    async with remote(large) as (federation, connection, here), federation.served.attending(*here):
        trained = await asyncio.to_thread(network.train, connection, rounds=1, start=path)
    assert torch.equal(trained.state_dict()["table"], model.table)
