"""The libraries that the small agent does without, and what to say when one is needed."""

import re
import sys
from importlib.util import find_spec

from splitfit_core.errors import InputError

# By module: its name for pip, and the extra of splitfit-agent that has it. Advice gives the
# first, since splitfit is on no index and the site may have no checkout.
_OPTIONAL = {
    "fastexcel": ("fastexcel", "excel"),
    "opacus": ("opacus", "networks"),
    "pyarrow": ("pyarrow", "parquet"),
    "pyreadstat": ("pyreadstat", "statistics-files"),
    "scipy": ("scipy", "sparse"),
    "sklearn": ("scikit-learn", "sparse"),
    "sqlalchemy": ("sqlalchemy", "sql"),
    "torch": ("torch", "torch"),
    "zstandard": ("zstandard", "zstd"),
}
# The same for the extras of splitfit itself.
_OF_THE_WHOLE = {
    "distributed": ('"dask[array,dataframe,distributed]"', "dask"),
    "matplotlib": ("matplotlib", "plot"),
    "mpi4py": ("mpi4py mpich", "mpi"),
    "psutil": ("psutil", "simulations"),
    "tensorboardX": ("tensorboardX", "networks"),
    "yaml": ("pyyaml", "simulations"),
}


class NotInstalledError(InputError):
    """Something needs a library that this install lacks."""


def is_installed(module: str) -> bool:
    """It imports nothing."""
    try:
        return sys.modules.get(module) is not None or find_spec(module) is not None
    except ImportError:  # An import hook forbids it.
        return False


def require(purpose: str, *modules: str) -> None:
    """As in `require("reading Parquet", "pyarrow")`, before the import."""
    if missing := [module for module in modules if not is_installed(module)]:
        names, extras = zip(*map((_OPTIONAL | _OF_THE_WHOLE).__getitem__, missing), strict=True)
        needed = [
            name if re.fullmatch(r"[\w-]+", name) else module
            for module, name in zip(missing, names, strict=True)
        ]
        whose = "splitfit-agent" if missing[0] in _OPTIONAL else "splitfit"
        raise NotInstalledError(
            f"{purpose} needs {' and '.join(needed)}, which this install lacks; run "
            f'`pip install {" ".join(names)}` (the extra "{extras[0]}" of {whose}).'
        )


def is_full() -> bool:
    return is_installed("splitfit_coordinator")


def needs_full(what: str) -> NotInstalledError:
    return NotInstalledError(
        f"{what} is not part of splitfit-agent, which has only what a site runs. For all of "
        "splitfit, run `pip uninstall -y splitfit-agent`, then `pip install` the repository's "
        "URL without #subdirectory=agent, or the root of a checkout."
    )
