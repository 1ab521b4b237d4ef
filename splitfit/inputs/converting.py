"""From what a caller passed to plain values. The command line's need no NumPy."""

import sys
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

import msgspec

from splitfit_core.errors import InputError
from splitfit_core.text import nearest

Kind = TypeVar("Kind")


def converted(options: Mapping[str, object], kind: type[Kind]) -> Kind:
    try:
        return msgspec.convert(options, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"an option has the wrong type: {error}.") from None


def refuse_unknown(names: Iterable[str], known: Collection[str]) -> None:
    """As Python itself would, were the keywords spelled out in the signature."""
    for name in sorted(set(names).difference(known)):
        near = nearest(name, known)
        raise TypeError(f'there is no option "{name}"' + (f'; try "{near}"' if near else ""))


def plain(options: Mapping[str, object]) -> dict[str, Any]:
    """Those that are not None, with NumPy's scalars as Python's."""
    np = sys.modules.get("numpy")
    return {
        name: value.item() if np and isinstance(value, np.generic) else value
        for name, value in options.items()
        if value is not None
    }


def names_of(names: object) -> tuple[str, ...]:
    if isinstance(names, list | tuple) and all(type(name) is str for name in names):
        return tuple(names)
    import numpy as np

    listed = np.atleast_1d(np.array(names, object))
    return tuple(str(int(name) if isinstance(name, bool | np.bool_) else name) for name in listed)
