"""Each of a network's options is obeyed or refused, whatever else is set."""

import itertools
import warnings

import pytest
from safetensors.torch import save_model

import unlike
from splitfit import network
from splitfit.inputs import training
from splitfit_core.errors import InputError

SETTINGS = {
    "rounds": 5,
    "local_steps": 3,
    "learning_rate": 0.1,
    "fedavg": True,
    "sample": 1,
    "seed": 4,
    "coordinator_optimizer": "adam",
    "coordinator_rate": 0.05,
    "schedule": "cosine",
    "score_every": 2,
    "patience": 1,
    "start": "start.safetensors",
    "reply_bytes": 2,
    "send_frozen": False,
    "rho": 3.0,
    "l1": 0.01,
    "l2": 0.1,
}
# Noise would hide whether these are obeyed, and the rest need a coordinator.
TESTED_ELSEWHERE = {"epsilon", "delta", "clip", "privacy_unit", "honest", "batch_share"}
TESTED_ELSEWHERE |= {"mask", "min_sites", "fleet", "coverage"}


def partly_frozen():
    model = unlike.deep(2)
    model[2].bias.requires_grad = False
    return model


def outcome(names):
    """None if it is refused."""
    options = {"rounds": 3, "local_steps": 2} | {name: SETTINGS[name] for name in names}
    try:
        with warnings.catch_warnings(action="ignore"):
            trained = network.train(unlike.sites("ab", model=partly_frozen, batch=10), **options)
    except InputError:
        return None
    return {name: each.tobytes() for name, each in trained.tensors.items()}, trained.history


def test_no_option_is_left_out_here():
    assert SETTINGS.keys() | TESTED_ELSEWHERE == training.OPTIONS.keys()


@pytest.mark.long
def test_in_every_pair_each_option_changes_the_result_or_the_pair_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = partly_frozen()
    model[0].weight.data *= 2
    save_model(model, SETTINGS["start"])
    alone = {name: outcome([name]) for name in SETTINGS}
    pairs = {pair: outcome(pair) for pair in itertools.combinations(SETTINGS, 2)}

    refused = {pair for pair, found in pairs.items() if found is None}
    needs_an_optimizer = {
        pair for pair in pairs if "coordinator_rate" in pair and "coordinator_optimizer" not in pair
    }
    assert refused == {("fedavg", "rho"), *needs_an_optimizer}
    idle = {pair for pair in pairs.keys() - refused if pairs[pair] in map(alone.get, pair)}
    # No scoring of so short a job fails to improve.
    assert idle <= {("score_every", "patience")}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coordinator_optimizer": "sgd"}, "takes plain, momentum or adam"),
        ({"schedule": "linear"}, "takes constant, cosine or one-cycle"),
        ({"coordinator_rate": 0.1}, "--coordinator-rate needs --coordinator-optimizer"),
        ({"coordinator_optimizer": "adam", "coordinator_rate": 0}, "coordinator_rate must be"),
        ({"score_every": 0}, "score_every must be"),
        ({"patience": -1}, "patience must be"),
        ({"reply_bytes": 3}, "reply_bytes must be"),
        ({"clip": 2}, "--clip needs --epsilon"),
        ({"coverage": 0.5}, "--coverage needs --fleet"),
        ({"min_sites": 2, "sample": 2}, "--min-sites cannot go with --sample"),
        ({"min_sites": 2}, "for a connection"),
        ({"grace": 5}, "for a connection"),
        ({"fleet": "phones"}, "through a connection"),
        ({"fleet": "phones", "rho": 1}, "no --rho"),
    ],
)
def test_a_bad_option_is_refused_by_name_before_any_site_is_asked(options, message):
    with pytest.raises(InputError, match=message):
        network.train({"a": pytest.fail}, **options)
