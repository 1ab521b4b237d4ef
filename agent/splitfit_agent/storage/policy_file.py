"""The policy in force, which follows its file while the agent runs."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from splitfit_agent.policy import Policy
from splitfit_core.errors import InputError

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0


class PolicyInForce:
    def __init__(self, policy: Policy, file: Path | None = None) -> None:
        """`policy` is what `file` held at the start. A pipe cannot be read again."""
        self.policy = policy
        self._file = file.absolute() if file is not None and file.is_file() else None
        self._seen: Policy | str = policy
        self._settled: Policy | str = policy

    @asynccontextmanager
    async def followed(self) -> AsyncIterator[None]:
        async def follow() -> None:
            while self._file is not None:
                await asyncio.sleep(_LOOK_SECONDS)
                await asyncio.to_thread(self.look)

        task = asyncio.create_task(follow())
        try:
            yield
        finally:
            task.cancel()

    def now(self) -> Policy:
        """For a device, which should not wake every second. It waits only if the file changed."""
        if self._file is not None:
            self.look()
            if self._seen != self._settled:
                time.sleep(_LOOK_SECONDS)
                self.look()
        return self.policy

    def look(self) -> None:
        """Half a file can be a valid and laxer policy, so two looks in a row must agree."""
        before, self._seen = self._seen, self._read()
        if self._seen != before or self._seen == self._settled:
            return
        self._settled = self._seen
        if isinstance(self._seen, str):
            log.error("%s The old policy stays in force.", self._seen)
            return
        if self._seen != self.policy:
            self.policy = self._seen
        log.info('the policy "%s" was read again, and is in force', self._file)

    def _read(self) -> Policy | str:
        """The policy, or what is wrong with it."""
        assert self._file is not None
        try:
            policy = Policy.read(self._file)
            # A full disk or a failed `>` leaves an empty file, which would lift every rule.
            if policy != self.policy and not self._file.stat().st_size:
                return f'the policy "{self._file}" is empty; for the defaults, write a comment.'
        except (InputError, OSError) as error:
            return str(error)
        return policy
