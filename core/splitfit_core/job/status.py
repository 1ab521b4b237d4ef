"""What an analyst is told of jobs and sites."""

from typing import Literal

from msgspec import Struct

OPERATOR = "(operator)"
"""The analyst who sees every job. `splitfit invite` takes no name with brackets."""

Ending = Literal["done", "failed", "cancelled"]
Stage = Literal["queued", "running", "waiting", Ending]


class JobStatus(Struct, frozen=True, kw_only=True):
    id: str
    analyst: str
    title: str
    stage: Stage
    submitted: float
    """Seconds since 1970."""
    round: int
    sites: int
    notes: tuple[str, ...] = ()
    """Why the fit began again, each time that it did."""
    waiting_for: tuple[str, ...] = ()
    absent: tuple[str, ...] = ()
    """Those of `waiting_for` that are not connected."""
    error: str = ""
    bad_input: bool = False
    """The error is one that the analyst can put right."""
    fleet: str = ""
    """If the job runs on one, `round` is its sweep, and `sites` its live or covered devices."""
    answered: int = 0
    needed: int = 0
    """Answers that will close the open sweep."""
    held_up: str = ""
    """Why the sweep cannot close for now, or which sites have yet to approve the job."""
    network: str = ""
    """The name of the network, if the job trains one."""

    @property
    def ended(self) -> bool:
        return self.stage in ("done", "failed", "cancelled")


class SiteStatus(Struct, frozen=True, kw_only=True):
    name: str
    connected: bool
    standing: Literal["invited", "enrolled", "expired", "revoked"]
    fingerprint: str
    """Of its public key, once it has enrolled."""
    role: Literal["site", "keeper", "site and keeper"] = "site"
