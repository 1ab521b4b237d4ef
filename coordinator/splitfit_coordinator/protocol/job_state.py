"""What the coordinator keeps of a job between rounds."""

from msgspec import Struct

from splitfit_coordinator.fit import Fit
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.spec import FitSpec


class JobState(Struct, frozen=True):
    """All that outlives a round. Store it before opening it: sites cannot go back a round."""

    id: str
    spec: FitSpec
    sites: tuple[str, ...]
    round: int = 1
    """The latest that has been opened."""
    fit: Fit | None = None
    """None until the sites have described themselves."""
    analyst: str = ""
    deadline: float = 24 * 3600.0
    """Seconds that one round may wait for a site, or that a fleet's whole job may take."""
    grace: float = 60.0
    """Seconds that a site may be away before a job with `min_sites` goes on without it."""
    notes: tuple[str, ...] = ()
    """Which sites were lost, and why the fit began again."""
    lost_records: int = 0
    lost: tuple[str, ...] = ()
    """Those of `sites` that a stateless fit has gone on without."""
    reopening: bool = False
    """The sites are to make new keys, for a fit that goes on."""
    keys: dict[str, bytes] = {}
    """Each site's `SignedKey`, in the one round that hands them to their neighbours."""

    def __post_init__(self) -> None:
        if self.spec.fleet:
            if self.sites:
                raise InputError(
                    "--sites cannot go with --fleet, which uses any device that answers."
                )
        elif not self.sites or list(self.sites) != sorted(set(self.sites)):
            raise SplitfitError("a job needs one or more sites, sorted and without repeats.")
        if (self.spec.min_sites or 0) > len(self.sites):
            raise InputError(f"--min-sites is more than the job's {len(self.sites)} sites.")

    @property
    def masked(self) -> bool:
        return self.spec.masks(len(self.sites))

    @property
    def present(self) -> tuple[str, ...]:
        return tuple(sorted(set(self.sites).difference(self.lost))) if self.lost else self.sites
