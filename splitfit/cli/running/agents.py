"""Running what `splitfit agent` turns out to be: a site's agent, a keeper or a device."""

import asyncio
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from splitfit.cli.flags.installing import installed_from
from splitfit.cli.logs import LogFormat
from splitfit.cli.stopping import exiting_on_signal, last_words, serve_until_signal
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.membership.identity import FILE_NAME
from splitfit_core.errors import InputError
from splitfit_state.folder import cause, read_toml

if TYPE_CHECKING:
    from splitfit_agent.files.data_file import DataFile
    from splitfit_agent.policy import Policy

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    folder: Path
    file: Path | None
    reading: ReadOptions
    policy: Path | None
    token: str | None
    coordinator: str | None
    device: str

    def data_file(self) -> "DataFile":
        from splitfit_agent.files.data_file import DataFile

        assert self.file is not None
        return DataFile(self.file, self.reading)

    def rules(self) -> "Policy":
        from splitfit_agent.policy import DEFAULT, Policy

        return DEFAULT if self.policy is None else Policy.read(self.policy)


def run_agent(settings: Settings, install: list[str], log_format: LogFormat, keeper: bool) -> None:
    folder, token, coordinator = settings.folder, settings.token, settings.coordinator
    with exiting_on_signal():
        rules = settings.rules()
        if settings.file is None and not install:
            from splitfit_agent.keeper.daemon import run_keeper

            serve_until_signal(
                lambda: run_keeper(folder, token=token, coordinator=coordinator, policy=rules),
                log_format,
            )
            return
        from splitfit_agent.daemon import agent

        table = None if settings.file is None else settings.data_file()
        installed = installed_from(install)
        serve_until_signal(
            lambda: agent.run_agent(
                folder,
                table,
                token=token,
                coordinator=coordinator,
                device=settings.device,
                policy=rules,
                installed=installed,
                keeper=keeper,
            ),
            log_format,
        )


def run_device(settings: Settings, log_format: LogFormat, once: bool) -> None:
    from splitfit_agent.daemon import device

    async def run() -> None:
        _look_over(settings)
        await device.run_device(
            settings.folder,
            lambda: (settings.data_file(), settings.rules()),
            token=settings.token,
            coordinator=settings.coordinator,
            device=settings.device,
            once=once,
        )

    if once:
        with last_words(log_format):
            asyncio.run(run())
        return
    with exiting_on_signal():
        # Polars must be imported before the signals are handled, and a bad policy is told now.
        settings.data_file()
        settings.rules()
        serve_until_signal(run, log_format)


def _look_over(settings: Settings) -> None:
    """Typing mistakes are caught before a token is used. Later, only cheap checks are made."""
    assert settings.file is not None
    enrolled = (settings.folder / FILE_NAME).exists()
    try:
        settings.file.stat()
    except OSError as error:
        fault = f'cannot read "{settings.file}": {cause(error)}'
        if not enrolled:
            raise InputError(f"{fault}.") from None
        # It can still take a model, and tell a job not to wait for it.
        log.warning("%s; this device is left out of jobs until it can.", fault)
    if settings.policy is not None and enrolled:
        read_toml(settings.policy, f'the policy "{settings.policy}"')
    elif settings.policy is not None:
        settings.rules()
