"""Running what `splitfit agent` turns out to be: a site's agent, a keeper or a device."""

import asyncio
import glob
import logging
import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from splitfit.cli.flags.installing import installed_from
from splitfit.cli.logs import start_logging
from splitfit.cli.processor import cpu_flags
from splitfit.cli.running import rehearsal
from splitfit.cli.running.afresh import AgentOptions
from splitfit.cli.stopping import exiting_on_signal, last_words, serve_until_signal
from splitfit_agent.daemon.roles import is_device, refuse_approval_at_a_device
from splitfit_agent.files.live.patience import patiently
from splitfit_agent.files.read_options import DETECT
from splitfit_agent.files.source import MissingError
from splitfit_agent.membership.identity import FILE_NAME
from splitfit_core.errors import InputError
from splitfit_state.folder import cause, read_toml

if TYPE_CHECKING:
    from splitfit_agent.files.data_file import DataFile
    from splitfit_agent.policy import Policy

log = logging.getLogger(__name__)


class Settings(AgentOptions):
    @property
    def has_rows(self) -> bool:
        return self.file is not None or self.database is not None

    def data_file(self) -> "DataFile":
        from splitfit_agent.files.data_file import DataFile
        from splitfit_agent.files.databases.queried import Queried

        if self.database is not None:
            return Queried(self.database, self.reading, self.folder)
        assert self.file is not None
        return DataFile(self.file, self.reading, self.folder)

    def rehearse(self, file: Path | None, *, query: bool = False) -> None:
        name = None if file is None else os.fsencode(file)
        state, logs = os.fsencode(self.folder), (self.log_format, self.log_level)
        database = self.database if query else None
        tried = rehearsal.Rehearsal(name, state, self.reading, self.device, *logs, database)
        with last_words(self.log_format):
            rehearsal.rehearse(tried)

    def rules(self) -> "Policy":
        from splitfit_agent.policy import DEFAULT, Policy

        return DEFAULT if self.policy is None else Policy.read(self.policy)


def run(options: AgentOptions) -> None:
    settings = Settings(**vars(options))
    install, once, keeper = settings.install, settings.once, settings.keeper
    start_logging(settings.log_format, settings.log_level, holds_data=True)
    if not settings.has_rows and settings.reading != DETECT:
        log.warning("the reading options do nothing without a FILE.")
    with last_words(settings.log_format):
        in_a_fleet = is_device(settings.folder, settings.token, once=once, keeper=keeper)
    if in_a_fleet:
        run_device(settings, once)
    else:
        run_agent(settings, install, keeper)


def run_agent(settings: Settings, install: list[str], keeper: bool) -> None:
    file, log_format = settings.file, settings.log_format
    folder, token, coordinator = settings.folder, settings.token, settings.coordinator
    with exiting_on_signal():
        if settings.policy is not None:
            settings.rules()  # The file may take long to read.
        read_now = file is not None and rehearsal.only_this_process_can_read(file)
        if settings.has_rows or install:
            settings.rehearse(None if read_now else file, query=True)
        rules = settings.rules()
        if not settings.has_rows and not install:
            from splitfit_agent.keeper.daemon import run_keeper

            serve_until_signal(
                lambda: run_keeper(
                    folder,
                    token=token,
                    coordinator=coordinator,
                    policy=rules,
                    policy_file=settings.policy,
                ),
                log_format,
            )
            return
        from splitfit_agent.daemon import agent

        table = settings.data_file() if read_now else None
        installed = installed_from(install)
        serve_until_signal(
            lambda: agent.run_agent(
                folder,
                table,
                token=token,
                coordinator=coordinator,
                device=settings.device,
                policy=rules,
                policy_file=settings.policy,
                installed=installed,
                keeper=keeper,
                open_table=settings.data_file if settings.has_rows and not read_now else None,
            ),
            log_format,
        )


def run_device(settings: Settings, once: bool) -> None:
    from splitfit_agent.daemon import device

    log_format = settings.log_format
    followed = None

    async def run() -> None:
        _look_over(settings)
        await device.run_device(
            settings.folder,
            lambda: (
                settings.data_file() if settings.has_rows else None,
                followed or settings.rules(),
            ),
            token=settings.token,
            coordinator=settings.coordinator,
            device=settings.device,
            once=once,
            installed=partial(installed_from, settings.install),
        )

    if once:
        # Later wakes must be cheap, and most have no use for the libraries.
        if not (settings.folder / FILE_NAME).exists() and "avx2" not in cpu_flags():
            settings.rehearse(None)
        with last_words(log_format):
            asyncio.run(run())
        return
    with exiting_on_signal():
        settings.rehearse(None)
        if settings.policy is not None:
            from splitfit_agent.storage.policy_file import PolicyInForce

            followed = PolicyInForce(settings.rules(), settings.policy)  # A bad one is told now.
        installed_from(settings.install)
        serve_until_signal(run, log_format)


def _look_over(settings: Settings) -> None:
    """Typing mistakes are caught before a token is used. Later, only cheap checks are made."""
    enrolled, file = (settings.folder / FILE_NAME).exists(), settings.file
    if not enrolled:
        installed_from(settings.install)
    if not enrolled and settings.database is not None:
        settings.rehearse(None, query=True)
    if not enrolled and file is not None:
        patiently(partial(_look_for, file), file, known=False)
    try:
        if file is not None:
            _look_for(file)
    except InputError as error:
        # It can still take a model, and tell a job not to wait for it.
        log.warning("%s; this device is left out of jobs until it can.", str(error).rstrip("."))
    if settings.policy is not None and enrolled:
        rules = read_toml(settings.policy, f'the policy "{settings.policy}"')
        refuse_approval_at_a_device(rules.get("require_approval"))
    elif settings.policy is not None:
        refuse_approval_at_a_device(settings.rules().require_approval)


def _look_for(file: Path) -> None:
    try:
        file.stat()
    except OSError as error:
        if not any(glob.iglob(str(file), recursive=True)):  # noqa: PTH207 (it may be absolute)
            kind = MissingError if isinstance(error, FileNotFoundError) else InputError
            raise kind(f'cannot read "{file}": {cause(error)}.') from None
