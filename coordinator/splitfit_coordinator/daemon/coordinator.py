"""A whole coordinator on a state folder: its authority, its jobs and its server."""

import errno
import ipaddress
import logging
import re
import socket
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass
from pathlib import Path

from splitfit_coordinator.daemon.check_in_service import CheckIns
from splitfit_coordinator.daemon.job_service import add_job_service
from splitfit_coordinator.daemon.keeper_service import add_keeper_service
from splitfit_coordinator.daemon.server import Server
from splitfit_coordinator.fleet.fleets import Fleets
from splitfit_coordinator.fleet.keepers import Keepers
from splitfit_coordinator.fleet.publishing import Publishing
from splitfit_coordinator.jobs.fleet_jobs import FleetJobs
from splitfit_coordinator.jobs.fleet_roster import FleetRoster
from splitfit_coordinator.jobs.queue import Jobs
from splitfit_coordinator.membership.authority import Authority
from splitfit_coordinator.web.status.access import Access
from splitfit_core.errors import InputError, SplitfitError
from splitfit_proto.transport.channels import split_address
from splitfit_state.folder import cause, locked

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Coordinator:
    authority: Authority
    server: Server
    jobs: Jobs
    port: int
    http_port: int | None
    keepers: Keepers


@asynccontextmanager
async def running_coordinator(
    folder: Path,
    listen: str,
    advertise: str | None = None,
    http: Access | None = None,
    keep_jobs: float | None = None,
) -> AsyncIterator[Coordinator]:
    """It serves until the block ends. Jobs that are open then go on at its next start.

    A job is deleted `keep_jobs` seconds after its end, or by default never.
    """
    host, port = split_address(listen)
    if advertise is None and _is_wildcard(host):
        raise InputError(
            f"nobody can dial {host}; add --advertise with the name by which agents reach this "
            "machine."
        )
    if advertise is not None and _is_wildcard(re.sub(r":\d+$", "", advertise)):
        raise InputError(f"nobody can dial {advertise}; --advertise takes this machine's name.")
    _require_free(host, port)
    if http is not None:
        _require_free(http.host, http.port)
    async with AsyncExitStack() as running:
        running.enter_context(locked(folder))
        authority = running.enter_context(closing(Authority(folder)))
        publishing = running.enter_context(closing(Publishing(folder)))
        earlier_address = authority.address
        server, keepers = Server(authority), Keepers()
        fleets = Fleets(folder, authority.fleets.enrolled, time.time())
        running.callback(fleets.close)
        running.callback(CheckIns(server, fleets, publishing, authority.succession).close)
        jobs = Jobs(folder, server.hub, FleetJobs(fleets, keepers, authority))
        running.push_async_callback(jobs.close)
        roster = FleetRoster(authority, publishing, fleets.attendance, keepers)
        add_job_service(server, jobs, roster)
        running.push_async_callback(server.stop)
        running.callback(add_keeper_service(server, keepers, authority).hang_up)
        await jobs.resume()
        port = await server.start(listen, advertise)
        log.info("listening on %s:%d, and tokens carry %s", host, port, authority.address)
        if keep_jobs is not None:
            await running.enter_async_context(jobs.retention.keeping_for(keep_jobs))
        if earlier_address not in (None, authority.address) and authority.members():
            log.warning(
                "earlier tokens carried %s; if that no longer leads here, their members need "
                "--coordinator %s",
                earlier_address,
                authority.address,
            )
        http_port = None
        if http is not None:
            # aiohttp is slow to import, and most coordinators serve no page.
            from splitfit_coordinator.web.status.views import Views
            from splitfit_coordinator.web.status.web import serving_status

            views = Views(roster, server.hub, jobs)
            advertised = re.sub(r":\d+$", "", advertise or host)
            http_port = await running.enter_async_context(serving_status(views, http, [advertised]))
            log.info("the status page is at http://%s:%d/", http.host, http_port)
        yield Coordinator(authority, server, jobs, port, http_port, keepers)


def _is_wildcard(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_unspecified
    except ValueError:
        return False


def _require_free(host: str, port: int) -> None:
    """gRPC would refuse too, but gives no cause, and only after the folder has been changed."""
    fault = f"cannot listen on {host}:{port}"
    try:
        places = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f'{fault}: there is no host "{host}".') from None
    errors = []
    for family, *_, address in places:
        try:
            socket.create_server(address, family=family).close()
        except OSError as error:
            errors.append(error)
    # "localhost" may also name an IPv6 address on a machine that has none, and gRPC skips that.
    if any(error.errno == errno.EADDRINUSE for error in errors):
        raise SplitfitError(f"{fault}: the port is in use; is a coordinator already running?")
    if len(errors) == len(places):
        reason = cause(errors[0]).partition(" (")[0]
        raise InputError(f"{fault}: {reason}.")
