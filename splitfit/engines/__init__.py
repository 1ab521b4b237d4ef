"""Engines wire sites to a method: in this process, or over gRPC, MPI or Dask. Each has `run`."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from splitfit_core.errors import InputError
from splitfit_core.libraries import require

if TYPE_CHECKING:
    from splitfit_core.results.result import Result

# Each engine, and the package of its extra.
_NEEDS = {"inprocess": None, "grpc": None, "mpi": "mpi4py", "dask": "distributed"}


def named(engine: str) -> ModuleType:
    if engine not in _NEEDS:
        raise InputError(f'there is no engine "{engine}"; choose from {", ".join(_NEEDS)}.')
    if package := _NEEDS[engine]:
        require(f"the {engine} engine", package)
    return import_module(f"{__name__}.{engine}")


def runner(engine: str, scheduler: str | None) -> "Callable[..., Result]":
    if scheduler is not None and engine != "dask":
        raise InputError("--scheduler needs --engine dask.")
    run: Callable[..., Result] = named(engine).run
    return run if scheduler is None else partial(run, scheduler=scheduler)


def together(engine: str) -> AbstractContextManager[None]:
    """For all the work of a job, from reading on. Under MPI, one rank's failure then ends all."""
    return named(engine).together() if engine == "mpi" else nullcontext()


def summed_over_ranks(engine: str, count: int) -> int:
    return sum(named(engine).from_every_rank(count)) if engine == "mpi" else count
