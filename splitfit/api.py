"""Fitting and serving from Python."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Unpack

from msgspec.structs import replace

from splitfit import engines, extensions
from splitfit.engines import local_sites
from splitfit.engines.local_sites import LocalSites
from splitfit.inputs.converting import refuse_unknown
from splitfit.inputs.data import first_column
from splitfit.inputs.idle_options import idle_options
from splitfit.inputs.keywords import FitOptions, Reading
from splitfit.inputs.options import spec_of
from splitfit.inputs.reading import read_options, refuse_reading, refuse_without_a_file
from splitfit.model import Model
from splitfit.outputs.convergence import warn_of
from splitfit.remote.connection import Connection
from splitfit.remote.serving import Rules, policy_of
from splitfit.remote.serving import serve as serve
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.policy import ONE_OWNER
from splitfit_core.columns.numbered import LABEL
from splitfit_core.errors import InputError
from splitfit_core.results.model import ModelResult, Progress


def fit(
    sites: Sequence[Any] | Mapping[str, Any] | Connection,
    target: str = LABEL,
    *,
    site_column: str | None = None,
    engine: Literal["inprocess", "grpc", "mpi", "dask"] = "inprocess",
    scheduler: str | None = None,
    device: str = "auto",
    policy: Rules | None = None,
    agents: Sequence[str] = (),
    deadline: float | None = None,
    grace: float | None = None,
    on_progress: Callable[[Progress], None] = lambda _: None,
    **options: Unpack[FitOptions],
) -> Model:
    """Fit the model that pooling the sites' data would give.

    `sites` has one item for each site: a file, a data frame, a mapping of columns or a pair
    (X, y). Or it is a connection, and the job runs on its `agents`, or on all that are enrolled,
    or on the devices of a `fleet`.
    `options` are named as the flags of `splitfit fit` are.
    """
    with engines.together(engine):
        extensions.load_installed()
        refuse_unknown(options, FitOptions.__optional_keys__)
        chosen: dict[str, object] = dict(options)
        reading = read_options({name: chosen.pop(name, None) for name in Reading.__optional_keys__})
        spec = spec_of(target, chosen)
        for warning in idle_options(chosen | {"grace": grace, "device": device}, spec):
            warnings.warn(warning, stacklevel=2)
        if isinstance(sites, Connection):
            placing = site_column, engine, scheduler, device, policy
            if placing != (None, "inprocess", None, "auto", None):
                raise InputError(
                    "site_column, engine, scheduler, device and policy are for data that is here."
                )
            refuse_reading(reading)
            if spec.fleet and (agents or grace is not None):
                raise InputError("a fleet's job takes no agents or grace; see coverage.")
            result = sites.run(spec, agents, deadline, grace, on_progress)
        else:
            if agents or deadline or grace or spec.min_sites:
                raise InputError("agents, deadline, grace and min_sites are for a connection.")
            if spec.fleet:
                raise InputError("a fleet is reached through a connection; see splitfit.connect.")
            rules = policy_of(policy, ONE_OWNER)
            here = _local_sites(sites, site_column, reading, engine, spec.privacy is not None)
            result = here.fit(spec, engine, scheduler, device, rules, on_progress)
    assert isinstance(result, ModelResult)
    result = replace(result, first_column=_first_column(sites))
    warn_of(result)
    return Model(result)


def connect(state: str | PathLike[str]) -> Connection:
    """`state` is the folder that `splitfit login` enrolled, or the coordinator's own."""
    return Connection(Path(state))


def _local_sites(
    sites: Any, site_column: str | None, reading: ReadOptions, engine: str, private: bool
) -> LocalSites:
    module = engines.named(engine)  # One that is missing is refused before any data is read.
    if not hasattr(sites[0] if isinstance(sites, tuple) and sites else sites, "to_delayed"):
        return local_sites.gather(sites, site_column, reading, private=private)
    if engine != "dask" or site_column is not None:
        raise InputError('a Dask collection needs engine="dask"; each partition is a site.')
    refuse_without_a_file(reading, ())
    return LocalSites(module.partitions(sites, reading))


def _first_column(sites: Any) -> int | None:
    if isinstance(sites, Mapping):
        sites = list(sites.values())
    elif not isinstance(sites, list | tuple) or (sites and hasattr(sites[0], "to_delayed")):
        sites = [sites]
    firsts = set(map(first_column, sites))
    return firsts.pop() if len(firsts) == 1 else None
