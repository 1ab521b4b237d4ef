"""A backup is marked as one, since its sites, devices and keepers may have gone on without it."""

import logging
import time
from pathlib import Path

from splitfit_core.errors import SplitfitError
from splitfit_core.job.spec import FitSpec
from splitfit_state import backup
from splitfit_state.folder import cause
from splitfit_state.syncing import sync_folder

log = logging.getLogger(__name__)

MARK = "backup.txt"

ADVICE = "The job was open in a backup that has been restored; submit it again."


def back_up(folder: Path, target: Path) -> None:
    taken = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime())
    backup.back_up(folder, target, {MARK: f"A splitfit coordinator, as of {taken}.\n".encode()})


def is_restored(folder: Path) -> bool:
    return (folder / MARK).exists()


def require_repeatable(spec: FitSpec) -> None:
    """Of a job that was open in the backup, and may have run further since."""
    if spec.guarantee is not None:
        raise SplitfitError(f"rounds that ran again would spend more than the job's ε. {ADVICE}")
    if spec.fleet:
        raise SplitfitError(f"devices and keepers never answer a sweep twice. {ADVICE}")


def finish(folder: Path) -> None:
    """Once the jobs that cannot be repeated have ended."""
    log.warning(
        "this folder was restored from a backup: revoke again whoever was revoked since, invite "
        "again whoever enrolled since, and check which model each fleet is sent"
    )
    try:
        (folder / MARK).unlink()
        sync_folder(folder)
    except OSError as error:
        raise SplitfitError(f'cannot remove "{folder / MARK}": {cause(error)}.') from None
