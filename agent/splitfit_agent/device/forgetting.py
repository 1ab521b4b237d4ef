"""Dropping what a device holds of ended jobs. An idle check-in runs this, so it imports little."""

from collections.abc import Collection
from contextlib import closing
from pathlib import Path

from splitfit_agent.storage.journal import FILE, open_journal
from splitfit_state.checkpoints import Checkpoints
from splitfit_state.database import Database


def forget_ended(folder: Path, open_jobs: Collection[str]) -> None:
    if (folder / FILE).exists():
        with closing(open_journal(folder)) as journal:
            forget_all_but(journal, open_jobs)


def forget_all_but(journal: Database, open_jobs: Collection[str]) -> None:
    held = journal.select("SELECT job FROM checkpoints")
    if ended := [job for (job,) in held if job not in open_jobs]:
        checkpoints = Checkpoints(journal)
        for job in ended:
            checkpoints.delete(job)
        checkpoints.sweep()
        journal.empty_log()
