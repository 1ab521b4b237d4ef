"""Fitting and serving from Python."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NoReturn, Unpack

from splitfit import engines, extensions, local_sites
from splitfit.convergence import warn_of
from splitfit.data import table_of
from splitfit.local_sites import LocalSites
from splitfit.model import Model
from splitfit.options import Options, spec_of
from splitfit.remote import Connection
from splitfit_agent.daemon import run_agent
from splitfit_agent.data_file import DataFile
from splitfit_agent.policy import DEFAULT, ONE_OWNER, Policy
from splitfit_agent.read_options import DETECT
from splitfit_core import model
from splitfit_core.errors import InputError
from splitfit_core.numbered import LABEL


def fit(
    sites: Sequence[Any] | Mapping[str, Any] | Connection,
    target: str = LABEL,
    *,
    site_column: str | None = None,
    engine: Literal["inprocess", "grpc", "mpi", "dask"] = "inprocess",
    scheduler: str | None = None,
    device: str = "auto",
    policy: Policy = ONE_OWNER,
    agents: Sequence[str] = (),
    deadline: float | None = None,
    grace: float | None = None,
    on_progress: Callable[[model.Progress], None] = lambda _: None,
    **options: Unpack[Options],
) -> Model:
    """Fit the model that pooling the sites' data would give.

    `sites` has one item for each site: a file, a data frame, a mapping of columns or a pair
    (X, y). Or it is a connection, and the job runs on its `agents`, or on all that are enrolled.
    `options` are named as the flags of `splitfit fit` are.
    """
    extensions.load_installed()
    spec = spec_of(target, options)
    if isinstance(sites, Connection):
        if (site_column, engine, device, policy) != (None, "inprocess", "auto", ONE_OWNER):
            raise InputError("site_column, engine, device and policy are for data that is here.")
        result = sites.run(spec, agents, deadline, grace, on_progress)
    else:
        if agents or deadline or grace or spec.min_sites:
            raise InputError("agents, deadline, grace and min_sites are for a connection.")
        lazy = hasattr(sites[0] if isinstance(sites, tuple) and sites else sites, "to_delayed")
        if lazy and (engine != "dask" or site_column is not None):
            raise InputError('a Dask collection needs engine="dask"; each partition is a site.')
        run = engines.runner(engine, scheduler)
        here = (
            LocalSites(engines.named(engine).partitions(sites))
            if lazy
            else local_sites.gather(sites, site_column, DETECT)
        )
        result = here.fit(spec, run, device, policy, on_progress)
    assert isinstance(result, model.Model)
    warn_of(result)
    return Model(result)


def connect(state: str | PathLike[str]) -> Connection:
    """`state` is the folder that `splitfit login` enrolled, or the coordinator's own."""
    return Connection(Path(state))


async def serve(
    state: str | PathLike[str],
    data: Any,
    *,
    token: str | None = None,
    coordinator: str | None = None,
    device: str = "auto",
    policy: Policy = DEFAULT,
) -> NoReturn:
    """Be a site's agent until cancelled. `data` is anything that `fit` takes for one site."""
    extensions.load_installed()
    table = DataFile(Path(data)) if isinstance(data, str | PathLike) else table_of(data)
    await run_agent(
        Path(state), table, token=token, coordinator=coordinator, device=device, policy=policy
    )
