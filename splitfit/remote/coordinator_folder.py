"""What the operator gets from the coordinator's own folder: a certificate, and what is stored."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

from splitfit_agent.membership import identity
from splitfit_agent.membership.identity import Identity
from splitfit_coordinator.jobs.sites import site_statuses
from splitfit_coordinator.membership import authority
from splitfit_coordinator.membership.authority import Authority, NotAdmittedError
from splitfit_core.errors import InputError
from splitfit_core.fleet.status import DeviceStatus, FleetStatus
from splitfit_core.job.status import OPERATOR, JobStatus, SiteStatus
from splitfit_proto.transport.certificates import Holder, new_key
from splitfit_proto.transport.tokens import Token
from splitfit_state.folder import make_private

if TYPE_CHECKING:
    from splitfit_coordinator.jobs.fleet_roster import FleetRoster
    from splitfit_coordinator.jobs.store import Store


def is_one(folder: Path) -> bool:
    """A folder that an analyst has also logged in to counts as the analyst's."""
    return (folder / authority.FILE_NAME).exists() and not (folder / identity.FILE_NAME).exists()


def operator_identity(folder: Path) -> Identity:
    """Whoever can read the CA's key could sign anything, so this asks for no token."""
    own = folder / "operator"
    make_private(own)
    # Commands that start together would each end the other's certificate.
    with FileLock(own / "lock", mode=0o600), closing(Authority(folder)) as issuer:
        if (address := issuer.address) is None:
            raise InputError(f'no coordinator has run on "{folder}".')
        with suppress(InputError, NotAdmittedError):
            known = Identity.load(own)
            issuer.admit(Holder.of(known.certificate))
            # Either may date from a clock that was ahead.
            if known.ca == issuer.ca and not known.is_early:
                known.address = address
                return known
        guest = Token.from_text(issuer.invite(OPERATOR, "analyst", replace=True)).holder
        key = new_key()
        fresh = Identity(own, address, issuer.ca, issuer.enrol(guest, key.public_key()), key)
        fresh.move_to(address)  # Stores it.
        return fresh


def back_up(folder: Path, target: Path) -> None:
    from splitfit_coordinator.jobs import restoring

    if not (folder / authority.FILE_NAME).is_file():
        raise InputError(f'"{folder}" is not a coordinator\'s folder; name one with --state.')
    restoring.back_up(folder, target)


def sites(folder: Path) -> list[SiteStatus]:
    with closing(Authority(folder)) as issuer:
        return site_statuses(issuer, connected=())


def fleets(folder: Path) -> list[FleetStatus]:
    with _roster(folder) as roster:
        return roster.statuses()


def devices(folder: Path, fleet: str) -> list[DeviceStatus]:
    with _roster(folder) as roster:
        return roster.devices(fleet)


def jobs(folder: Path, most_ended: int | None) -> list[JobStatus]:
    with _store(folder) as store:
        return store.statuses(None, most_ended)


def status(folder: Path, job: str) -> JobStatus:
    with _store(folder) as store:
        return store.status(job)


def result(folder: Path, job: str) -> list[tuple[str, bytes]]:
    with _store(folder) as store:
        parts = (store.result_part(job, number) for number in count())
        read = list(filter(None, takewhile(bool, parts)))
        store.status(job)  # A result that was deleted meanwhile has been cut short.
        return read


@contextmanager
def _roster(folder: Path) -> Iterator["FleetRoster"]:
    from splitfit_coordinator.fleet.attendance import Attendance
    from splitfit_coordinator.fleet.publishing import Publishing
    from splitfit_coordinator.jobs.fleet_roster import FleetRoster

    with (
        closing(Authority(folder)) as issuer,
        closing(Publishing(folder)) as publishing,
        closing(Attendance(folder, issuer.fleets.enrolled, time.time())) as attendance,
    ):
        yield FleetRoster(issuer, publishing, attendance)


def _store(folder: Path) -> "closing[Store]":
    from splitfit_coordinator.jobs.store import Store  # It brings in every method, and SciPy.

    return closing(Store(folder))
