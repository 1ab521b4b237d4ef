"""A network's options, as both the command line and Python name them, and their spec."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from splitfit_core.errors import InputError
from splitfit_core.job.declaration import Option, options_of
from splitfit_core.job.options import Options
from splitfit_core.job.training import DEFAULT_ROUNDS, Training
from splitfit_state.folder import cause

if TYPE_CHECKING:
    from splitfit_core.job.spec import FitSpec

_TERMS = options_of(Training)


def _of_any_job(name: str, help: str) -> Option:
    return replace(options_of(Options)[name], help=help)


OPTIONS: dict[str, Option] = {
    option.name: option
    for option in (
        replace(
            _of_any_job("max_rounds", f"Rounds of training. Default: {DEFAULT_ROUNDS}."),
            name="rounds",
        ),
        *_TERMS.values(),
        _of_any_job("rho", "ADMM's pull towards the shared weights."),
        _of_any_job("l1", "Strength of the lasso penalty on the weights."),
        _of_any_job("l2", "Strength of the ridge penalty on the weights."),
        options_of(Options)["mask"],
        options_of(Options)["min_sites"],
        _of_any_job("fleet", "Train on this fleet's devices."),
        options_of(Options)["coverage"],
    )
}


def read_start(path: str | PathLike[str] | None) -> bytes:
    """The file of the option "start". A bad one is refused before any site is asked."""
    # The parser reads OPTIONS, and must not wait for NumPy.
    from splitfit_core.results.weights import Weights, check_size

    if path is None:
        return b""
    if not isinstance(path, str | PathLike):
        raise InputError("start takes the path of a safetensors file; Network.save writes one.")
    try:
        check_size(Path(path).stat().st_size)
        data = Path(path).read_bytes()
        Weights.from_bytes(data)
    except OSError as error:
        raise InputError(f'cannot start from "{path}": {cause(error)}.') from None
    except InputError as error:
        raise InputError(f'cannot start from "{path}": {error}') from None
    return data


def spec_of(name: str, options: Mapping[str, Any], start: bytes = b"") -> "FitSpec":
    """Options that are left out take their defaults. `start` is from `read_start`."""
    from splitfit_core.job.spec import FitSpec
    from splitfit_core.results.weights import digest

    chosen = dict(options)
    terms = {key: chosen.pop(key) for key in _TERMS if key in chosen}
    assert start or not terms.get("start")
    terms["start"] = digest(start)
    if chosen.get("fleet"):
        terms |= {"fedavg": True, "send_frozen": False}
    if private := terms.get("epsilon") is not None:
        terms["fedavg"] = True
    return FitSpec(
        target="",
        method="private-network" if private else "network",
        installed=name,
        training=Training(**terms),
        max_rounds=chosen.pop("rounds", None),
        **chosen,
    )
