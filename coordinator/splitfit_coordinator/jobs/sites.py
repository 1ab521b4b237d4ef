"""The sites as analysts see them, and which of them a job gets."""

from collections.abc import Iterable, Sequence
from typing import Literal

from splitfit_coordinator.membership.authority import Authority
from splitfit_core.columns.coding import quoted
from splitfit_core.errors import InputError
from splitfit_core.job.status import SiteStatus
from splitfit_core.text import nearest


def site_statuses(
    authority: Authority, connected: Iterable[str], connected_keepers: Iterable[str] = ()
) -> list[SiteStatus]:
    """Agents, keepers among them. Devices are summed up by fleet instead."""
    serving, keeping, keepers = set(connected), set(connected_keepers), authority.keepers()

    def role(name: str) -> Literal["site", "keeper", "site and keeper"]:
        if name not in keepers:
            return "site"
        return "site and keeper" if keepers[name] or name in serving else "keeper"

    return [
        SiteStatus(
            name=member.name,
            connected=member.name in serving or member.name in keeping,
            standing=member.state,
            fingerprint=member.fingerprint or "",
            role=role(member.name),
        )
        for member in authority.members()
        if member.role == "agent"
    ]


def choose(asked: Sequence[str], known: Sequence[SiteStatus]) -> tuple[str, ...]:
    """A site that is only invited may be asked for by name. The job then waits for it."""
    standings = {site.name: site.standing for site in known}
    keepers = {site.name for site in known if site.role == "keeper"}
    for name in asked:
        if name not in standings:
            near = nearest(name[:200], standings, any_case=True)
            hint = f'did you mean "{near}"?' if near else "`splitfit sites` lists them."
            raise InputError(f"there is no site {quoted([name])}; {hint}")
        if standings[name] in ("revoked", "expired"):
            raise InputError(f"site {quoted([name])} is {standings[name]}.")
        if name in keepers:
            raise InputError(f"{quoted([name])} is a keeper, and has no data.")
    enrolled = {name for name, standing in standings.items() if standing == "enrolled"}
    chosen = set(asked) or enrolled - keepers
    if not chosen:
        raise InputError(
            "no site is enrolled; `splitfit invite` makes a token for one."
            + " To fit on devices, pass --fleet." * bool(keepers)
        )
    return tuple(sorted(chosen))
