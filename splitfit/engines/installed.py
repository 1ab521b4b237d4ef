"""A job on objects that the sites' owners wrote: networks, traders or problems."""

from collections.abc import Callable, Mapping, Sequence

from splitfit.outputs.convergence import warn_of
from splitfit.remote.connection import Connection
from splitfit_agent.policy import ONE_OWNER
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import Progress
from splitfit_core.results.result import Result


def run(
    spec: FitSpec,
    sites: Mapping[str, object] | Connection,
    agents: Sequence[str],
    deadline: float | None,
    on_progress: Callable[[Progress], None],
    device: str = "auto",
    grace: float | None = None,
    start: bytes = b"",
) -> Result:
    """On each site's object in this process, or on those that agents have installed."""
    if isinstance(sites, Connection):
        if device != "auto":
            raise InputError("device is for sites that are here.")
        if spec.fleet and (agents or grace is not None):
            raise InputError("a fleet's job takes no agents or grace; see coverage.")
        if grace is not None and not spec.min_sites:
            raise InputError("grace needs min_sites.")
        result = sites.run(spec, agents, deadline, grace, on_progress, start)
    else:
        # These import torch, which an analyst does not need.
        from splitfit.engines.inprocess import run_on
        from splitfit_agent.site import Site

        if agents or deadline:
            raise InputError("agents and deadline are for a connection.")
        if grace is not None or spec.min_sites:
            raise InputError("grace and min_sites are for a connection.")
        if spec.fleet:
            raise InputError("a fleet is reached through a connection; see splitfit.connect.")
        if not sites:
            raise InputError("there are no sites.")
        here = [
            Site(name, None, device, ONE_OWNER, installed={spec.installed: own})
            for name, own in sites.items()
        ]
        result = run_on(spec, here, on_progress, start=start)
    warn_of(result, stacklevel=4)
    return result
