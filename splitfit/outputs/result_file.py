"""A result to its file, and back."""

import codecs
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.results.model import ModelResult
from splitfit_core.results.network import NetworkResult
from splitfit_core.results.result import Result, kind_in
from splitfit_core.results.survival import Survival
from splitfit_state.folder import cause, draft_beside, write_atomically

Kind = TypeVar("Kind", ModelResult, NetworkResult, Survival)

_CONTENTS = {
    "precision": "a precision matrix from `splitfit covariance`, which predicts nothing",
    "summary": "a summary from `splitfit describe`",
    "evaluation": "scores from `splitfit evaluate`",
    "survival": "curves from `splitfit survival`",
    "clearing": "a market's prices",
    "solution": "the solution of the sites' own problems",
    "network": "a network's weights without its code, which splitfit.network.Network.load reads",
}


def read(path: Path, kind: type[Kind]) -> Kind:
    try:
        data = path.read_bytes()
        if kind is ModelResult:
            data = data.removeprefix(codecs.BOM_UTF8)
            if held := _CONTENTS.get(kind_in(data)):
                raise InputError(f"it holds {held}; give a model from `splitfit fit`.")
        return kind.from_bytes(data)
    except OSError as error:
        raise InputError(f'cannot read "{path}": {cause(error)}.') from None
    except InputError as error:
        raise InputError(f'cannot read "{path}": {error}') from None


def holds_network(path: Path) -> bool:
    """It reads only a header, and leaves a pipe alone."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(8)
                if (header := int.from_bytes(start, "little")) < path.stat().st_size:
                    return kind_in(start + file.read(header)) == "network"
    return False


def holds_curves(path: Path) -> bool:
    """It leaves a pipe alone."""
    with suppress(OSError):
        return path.is_file() and kind_in(path.read_bytes()) == "survival"
    return False


def check_destination(path: Path, inputs: Iterable[Path], noun: str = "model") -> None:
    """Find out before a fit, and not after it, that its model has nowhere to go."""
    try:
        fault = _fault(path, inputs)
    except OSError as error:
        fault = cause(error)
    if fault:
        raise InputError(f'cannot write the {noun} to "{path}": {fault}.')


def write(result: Result, path: Path) -> None:
    write_bytes(result.to_bytes(), path, "model")


def write_bytes(data: bytes, path: Path, noun: str) -> None:
    """The file holds either all of the new data or what it held before."""
    try:
        if _is_stream(path):
            path.write_bytes(data)
        else:
            write_atomically(_behind_links(path), data)
    except OSError as error:
        raise SplitfitError(f'cannot write the {noun} to "{path}": {cause(error)}.') from None


def same_place(first: Path, second: Path) -> bool:
    """Whether writing one would replace the other. Neither need exist."""
    return _behind_links(first) == _behind_links(second)


def _fault(path: Path, inputs: Iterable[Path]) -> str | None:
    if path.is_dir():
        return "it is a folder"
    if path.exists():
        if any(file.exists() and path.samefile(file) for file in inputs):
            return "it is one of the input files"
        if not os.access(path, os.W_OK):
            return "it is read-only"
    if _is_stream(path):
        return None
    path = _behind_links(path)
    if not path.parent.is_dir():
        return "its folder does not exist"
    draft = draft_beside(path)
    draft.touch(exist_ok=False)
    draft.unlink()
    return None


def _is_stream(path: Path) -> bool:
    """A pipe, or a device like /dev/null, is written to and must never be replaced."""
    return path.exists() and not path.is_file()


def _behind_links(path: Path) -> Path:
    # Path.resolve raises RuntimeError on a loop of links before Python 3.13.
    return Path(os.path.realpath(path))
