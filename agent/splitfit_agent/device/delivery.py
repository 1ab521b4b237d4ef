"""The model that a device holds. Every check-in asks which it is, so nothing heavy loads here."""

import hashlib
import logging
from pathlib import Path

from splitfit_core.errors import InputError, SplitfitError
from splitfit_state.folder import write_durably

log = logging.getLogger(__name__)

FILE_NAME = "model.json"


def held(folder: Path) -> str:
    """Its digest, or "" for none. It comes from the file, so one that is damaged is sent again."""
    try:
        with (folder / FILE_NAME).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""


def save(folder: Path, job: str, digest: str, data: bytes) -> bool:
    """Whether the model was taken. If not, the log says why, and the last one stays in place."""
    from splitfit_core.results.model import ModelResult

    try:
        if hashlib.sha256(data).hexdigest() != digest:
            raise InputError("it does not match its digest.")
        ModelResult.from_bytes(data)
        write_durably(folder / FILE_NAME, data)
    except SplitfitError as error:
        log.warning("the model of job %s was not saved: %s", job, error)
        return False
    log.info('saved the model of job %s as "%s"', job, folder / FILE_NAME)
    return True
