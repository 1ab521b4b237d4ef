"""The model that a device holds. Every check-in asks which it is, so nothing heavy loads here."""

import hashlib
import logging
from contextlib import suppress
from pathlib import Path

from splitfit_core.errors import InputError, SplitfitError
from splitfit_state.folder import write_durably

log = logging.getLogger(__name__)

FILE_NAMES = {"model": "model.json", "network": "model.safetensors"}
"""By kind of result. A fleet has one published model, so a device keeps one of these."""


def held(folder: Path) -> str:
    """Its digest, or "" for none. It comes from the file, so one that is damaged is sent again."""
    try:
        # There are two after a crash in `save`. The model then comes again.
        [path] = (folder / name for name in FILE_NAMES.values() if (folder / name).exists())
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except (OSError, ValueError):
        return ""


def save(folder: Path, job: str, digest: str, data: bytes) -> bool:
    """Whether the model was taken. If not, the log says why, and the last one stays in place."""
    from splitfit_core.results.result import KINDS, kind_in

    try:
        if hashlib.sha256(data).hexdigest() != digest:
            raise InputError("it does not match its digest.")
        kind = "network" if kind_in(data) == "network" else "model"
        KINDS[kind].from_bytes(data)
        write_durably(path := folder / FILE_NAMES[kind], data)
    except SplitfitError as error:
        log.warning("the model of job %s was not saved: %s", job, error)
        return False
    for name in set(FILE_NAMES.values()) - {path.name}:
        with suppress(OSError):
            (folder / name).unlink()
    log.info('saved the model of job %s as "%s"', job, path)
    return True
