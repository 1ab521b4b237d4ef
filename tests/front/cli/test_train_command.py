"""train, and what the other commands say of a network, against a real coordinator."""

import asyncio
import inspect
import itertools
import os
import re
import subprocess
import sys
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.util.tensor_util import make_ndarray

import blobs
from federation import QUICK, federated
from served import on_a_loop
from splitfit import network
from splitfit.cli.running import progress as lines
from splitfit.inputs import training
from splitfit.outputs.event_log import EventLog
from splitfit_core.results.model import FleetReport, Progress
from splitfit_core.results.network import NetworkReport, NetworkResult
from splitfit_simulations.harness.deployment import Deployment

TRAIN = ("train", "blobs", "--seed", 1, "--local-steps", 3, "--learning-rate", 0.2)
SITES = {"a": blobs.zeros, "b": blobs.ones}

_WITHOUT_TORCH = """
import sys
from splitfit.cli import main
sys.exit(main() or "torch" in sys.modules)
"""


@asynccontextmanager
async def commands(splitfit, **task):
    """Runs a command as the analyst of two sites that have installed the network."""
    async with federated() as federation, federation.served.attending(*blobs.sites(**task)):
        ann = await federation.analyst("ann")
        yield lambda *words: asyncio.to_thread(splitfit, *words, "--state", ann)


def logged(run):
    """As TensorBoard reads it: by tag, the rounds and their values."""
    events = EventAccumulator(str(run), size_guidance={"tensors": 0}).Reload()
    return {
        tag: [(each.step, make_ndarray(each.tensor_proto).item()) for each in events.Tensors(tag)]
        for tag in events.Tags()["tensors"]
    }


def held_out_scores(file):
    model = blobs.make_model()
    model.load_state_dict(load_file(file))
    x, y = map(torch.cat, zip(blobs.rows(0, 40), blobs.rows(1, 40), strict=True))
    loss = torch.nn.functional.cross_entropy(model(x), y)
    return loss.item(), (model(x).argmax(1) == y).float().mean().item()


def a_round(number, step="admm", **values):
    return Progress(round=number, step=step, primal_residual=0, dual_residual=0, **values)


def test_the_flags_are_the_keywords_of_train(splitfit):
    keywords = inspect.signature(network.train).parameters
    only_in_python = {"sites", "name", "device", "agents", "on_progress"}
    flags = set(re.findall(r"--([\w-]+)", splitfit("train", "--help").out))
    assert {name.replace("_", "-") for name in keywords.keys() - only_in_python} <= flags
    assert {name: keywords[name].default for name in training.OPTIONS} == {
        name: option.default for name, option in training.OPTIONS.items()
    }


@pytest.mark.parametrize(
    ("words", "error"),
    [
        (("--rounds", 0), "--rounds must be from 1"),
        (("--learning-rate", "nan"), "--learning-rate must be finite"),
        (("--fedavg", "--rho", 1), "FedAvg has no rho"),
        (("--detach", "--tensorboard", "runs"), "--tensorboard cannot go with --detach"),
        (("--fleet", "phones", "--sites", "a"), "--sites cannot go with --fleet"),
        (("--fleet", "phones", "--send-frozen"), "--send-frozen cannot go with --fleet"),
        (("--grace", "5s"), "--grace needs --min-sites"),
        (("--out", "nowhere/blobs.safetensors"), "its folder does not exist"),
        (("--state", "nobody"), "train runs on enrolled agents, but"),
    ],
)
def test_bad_flags_are_refused_by_name(splitfit, words, error):
    refused = splitfit("train", "blobs", *words)
    assert refused.status == 2
    assert error in refused.err


@on_a_loop
async def test_a_detached_job_gives_what_a_followed_one_does(splitfit, tmp_path):
    async with commands(splitfit) as command:
        words = *TRAIN, "--rounds", 6, "--score-every", 2
        followed = await command(*words, "--out", "now.safetensors", "--tensorboard", "runs")
        job = (await command(*words, "--detach")).out.strip()
        waited = await command("result", job, "--wait", "--tensorboard", "runs")
        again = await command("result", job, "--out", "later.safetensors", "--tensorboard", "runs")
        listed = await command("jobs")
    assert (followed.status, waited.status, again.status) == (0, 0, 0)
    assert followed.out == waited.out == again.out
    assert re.search(rf"{job} +done .* network of blobs", listed.out)

    loss, accuracy = held_out_scores("later.safetensors")
    assert re.search(rf"held-out accuracy +{accuracy:.2%}", followed.out)
    assert re.findall(r"^ +(\d) +[\d.]+ +- +-$", followed.err, re.M) == list("123456")
    assert re.findall(r"^ +(\d) +- +[\d.]+ +[\d.]+%$", followed.err, re.M) == list("0246")

    first, second = map(logged, (tmp_path / "runs").iterdir())
    assert first == second == logged(Path("runs", job))
    assert [round for round, _ in first["loss/training"]] == [1, 2, 3, 4, 5, 6]
    assert [round for round, _ in first["accuracy/held_out"]] == [0, 2, 4, 6]
    assert min(value for _, value in first["loss/held_out"]) == pytest.approx(loss, rel=1e-5)


@on_a_loop
async def test_the_other_commands_know_a_network(splitfit, tmp_path):
    async with commands(splitfit, frozen=True) as command:
        trained = await command(*TRAIN, "--rounds", 2)
        advice = re.search(r"`splitfit (result \w+) --state \S+ --out FILE`", trained.err)[1]
        await command(*advice.split(), "--out", "head.safetensors")
        await command(*TRAIN, "--rounds", 1, "--send-frozen", "--out", "whole.safetensors")
    assert sorted(load_file("head.safetensors")) == ["2.bias", "2.weight"]
    assert len(load_file("whole.safetensors")) == 4

    inspected = splitfit("inspect", "head.safetensors").out
    assert inspected.startswith(trained.out)
    assert re.search(r"2.weight +float32 +2 x 8", inspected)
    assert re.search(r"0.weight +left out +SHA-256 [0-9a-f]{64}", inspected)
    assert splitfit("inspect", "head.safetensors", "--skip", 1).status == 2

    assert splitfit("report", "head.safetensors").status == 0
    page = (tmp_path / "head.html").read_text()
    assert re.findall("<figcaption>(.*)</", page) == ["Loss", "Accuracy, %"]
    assert "<dt>learning-rate</dt><dd>0.2</dd>" in page

    (tmp_path / "device").mkdir()
    (tmp_path / "head.safetensors").rename("device/model.safetensors")
    for model in ("whole.safetensors", "device"):
        refused = splitfit("predict", model, "rows.csv")
        assert refused.status == 2
        assert "Network.load" in refused.err


@on_a_loop
async def test_a_job_that_diverges_or_is_cancelled_fails_and_writes_nothing(splitfit, tmp_path):
    async with commands(splitfit, loss=lambda output, _: output.square().mean()) as command:
        diverged = await command("train", "blobs", "--learning-rate", 1e4, "--out", "no")
        job = (await command(*TRAIN, "--rounds", 10**6, "--detach")).out.strip()
        assert (await command("cancel", job)).status == 0
        cancelled = await command("result", job, "--out", "no")
        unknown = await command("train", "scans", "--out", "no")
    assert diverged.status == 2
    assert "diverge" in diverged.err
    assert cancelled.status == 1
    assert "was cancelled" in cancelled.err
    assert unknown.status == 2
    assert '"scans"' in unknown.err
    assert not (tmp_path / "no").exists()


@on_a_loop
async def test_a_job_that_diverges_after_a_good_score_saves_those_weights_and_is_no_success(
    splitfit,
):
    async with commands(splitfit, loss=blobs.loss_that_blows_up(after=50)) as command:
        trained = await command(*TRAIN, "--score-every", 1, "--out", "best.safetensors")
        job = re.search(r"job (\w+) on 2 sites", trained.err)[1]
        fetched, listed = await command("result", job), await command("jobs")
    assert (trained.status, fetched.status) == (3, 3)
    assert "warning: Training diverged" in trained.err
    assert re.search(r"status +diverged", trained.out)
    assert 'stopped short, with status "diverged"' in listed.out
    shown = float(re.search(r"held-out loss +(\S+)", trained.out)[1])
    assert shown == pytest.approx(held_out_scores("best.safetensors")[0], rel=1e-4)


@on_a_loop
async def test_a_job_of_the_first_releases_options_is_shown_as_diverged_too(splitfit):
    calls = itertools.count()

    def rising(*pair):
        return torch.nn.functional.cross_entropy(*pair) + 1000 * (next(calls) > 10)

    async with commands(splitfit, loss=rising) as command:
        trained = await command(*TRAIN, "--rounds", 5, "--send-frozen")
        listed = await command("jobs")
    assert trained.status == 3
    assert re.search(r"status +diverged", trained.out)
    assert 'stopped short, with status "diverged"' in listed.out


@on_a_loop
async def test_a_log_that_cannot_be_written_is_refused_before_the_job(
    splitfit, tmp_path, monkeypatch
):
    (tmp_path / "file").touch()
    async with federated() as federation:
        state = "--state", await federation.analyst("ann")
        command = partial(asyncio.to_thread, splitfit)
        misplaced = await command(*TRAIN, *state, "--tensorboard", "file")
        monkeypatch.setattr("splitfit_core.libraries.is_installed", lambda _: False)
        lacking = await command(*TRAIN, *state, "--tensorboard", "runs")
        assert await federation.jobs.statuses() == []
        fit = await federation.submit(QUICK, "a")
        state = "--state", federation.state
        no_network = await command("result", fit, *state, "--tensorboard", "runs")
    assert (misplaced.status, lacking.status, no_network.status) == (2, 2, 2)
    assert "it is a file" in misplaced.err
    assert "is for a network" in no_network.err
    assert '`pip install tensorboardX` (the extra "networks" of splitfit)' in lacking.err


def test_a_round_is_in_the_log_before_the_next_begins(tmp_path):
    seen = []

    def look(_):
        [run] = tmp_path.iterdir()
        seen.append(len(logged(run)["loss/training"]))

    trained = network.train(SITES, rounds=3, local_steps=1, tensorboard=tmp_path, on_progress=look)
    assert seen == [1, 2, 3]
    [run] = tmp_path.iterdir()
    assert logged(run)["loss/held_out"] == [(3, pytest.approx(trained.held_out.loss))]


def test_a_log_that_breaks_costs_one_warning_and_not_the_job(tmp_path):
    warnings = []
    with EventLog(tmp_path, warnings.append) as log:
        (tmp_path / log.run).touch()
        for number in (2, 3):
            log.add(a_round(number, objective=1.0))
    assert len(warnings) == 1
    assert "stops at round 1" in warnings[0]


def test_the_log_of_a_job_that_began_again_has_only_the_rounds_of_its_result(tmp_path):
    history = tuple(a_round(number, objective=1 / number) for number in (8, 16))
    report = NetworkReport(rounds=2, rows=1, sites=1, site_names=("a",))
    result = NetworkResult(options=training.spec_of("blobs", {}), fit=report, history=history)
    with EventLog(tmp_path, pytest.fail) as log:
        for each in (a_round(2, objective=9.0), a_round(3, objective=9.0), history[0]):
            log.add(each)
        log.finish(result)
    assert logged(tmp_path / log.run) == {"loss/training": [(1, 1 / 8), (2, 1 / 16)]}


def test_a_private_job_shows_and_logs_what_it_has_spent(tmp_path, capsys):
    show = lines.TrainingLines()
    with EventLog(tmp_path, pytest.fail) as log:
        for each in (a_round(2, epsilon=0.5), a_round(3, epsilon=0.75)):
            show(each)
            log.add(each)
    assert capsys.readouterr().err.split() == ["round", "epsilon", "1", "0.5000", "2", "0.7500"]
    assert logged(tmp_path / log.run) == {"privacy/epsilon": [(1, 0.5), (2, 0.75)]}


@pytest.mark.long
@on_a_loop
async def test_a_private_job_says_what_it_protects_wherever_it_is_shown(splitfit, tmp_path):
    async with commands(splitfit) as command:
        words = "--rounds", 2, "--epsilon", 2, "--delta", 1e-5, "--batch-share", 0.5
        trained = await command(*TRAIN, *words, "--out", "net", "--tensorboard", "runs")
    assert trained.status == 0, trained.err
    privacy = network.Network.load("net").privacy
    assert re.search(r"privacy +epsilon (2|1\.99\d), delta 1e-05, for each row", trained.out)
    assert re.search(r"rows +about \d+", trained.out)
    assert privacy.trusts in trained.out
    assert splitfit("inspect", "net").out.startswith(trained.out)
    [run] = (tmp_path / "runs").iterdir()
    [(tag, spent)] = logged(run).items()
    assert (tag, spent[-1]) == ("privacy/epsilon", (2, pytest.approx(privacy.epsilon)))

    assert splitfit("report", "net").status == 0
    page = (tmp_path / "net.html").read_text()
    assert "δ = 1e-05, for each row" in page
    assert "no added noise" not in page
    assert re.findall("<figcaption>(.*)</", page) == ["Privacy spent"]


def test_a_fleets_summary_counts_the_devices_that_were_left_out(splitfit):
    fleet = FleetReport(name="phones", covered=6, enrolled=9, live=8, left_out={"refused": 3})
    report = NetworkReport(rounds=2, rows=360, sites=6, site_names=tuple("abcdef"), fleet=fleet)
    spec = training.spec_of("blobs", {"fleet": "phones"})
    network.Network(NetworkResult(options=spec, fit=report)).save("net")
    shown = " ".join(splitfit("inspect", "net").out.split())
    assert 'rows about 360 devices 6 of 9 in "phones" (8 live) devices left out refused 3' in shown
    assert splitfit("report", "net").status == 0
    assert "<dt>Left out: refused</dt><dd>3</dd>" in Path("net.html").read_text()


@pytest.mark.long
def test_processes_train_as_python_does_and_go_on_from_a_file(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    monkeypatch.chdir(tmp_path)
    with Deployment() as running:
        running.agent("a", "--install", "blobs=blobs:zeros")
        running.agent("b", "--install", "blobs=blobs:ones")

        def train(*words):
            where = "--sites", "a,b", "--state", running.folder
            command = sys.executable, "-c", _WITHOUT_TORCH, *TRAIN, *where, *words
            subprocess.run(list(map(str, command)), check=True, timeout=120)

        train("--rounds", 8, "--out", "first.safetensors")
        again = "--start", "first.safetensors", "--learning-rate", 1e-9
        train("--rounds", 1, *again, "--seed", 2, "--out", "second.safetensors")
    here = network.train(SITES, "blobs", rounds=8, seed=1, local_steps=3, learning_rate=0.2)
    first = load_file("first.safetensors")
    torch.testing.assert_close(first, here.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(load_file("second.safetensors"), first)
    assert held_out_scores("first.safetensors")[1] > 0.85
