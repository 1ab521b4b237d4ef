"""The keepers that are connected. A sweep's are asked together, and any two of three are enough."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Protocol, TypeVar

from splitfit_core.columns.coding import quoted
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.seals import KeeperRefusalError, Seals, Shares, enough
from splitfit_core.fleet.sweeps import FEWEST_DEVICES, KeeperKey, Sweep

log = logging.getLogger(__name__)

# Once enough have answered, the last gets as long again, and at least this.
_GRACE_SECONDS = 2.0

_Answer = TypeVar("_Answer")


class KeepersAwayError(SplitfitError):
    """Ask the same again later."""


class Link(Protocol):
    """To one keeper. A call raises `KeeperRefusalError` or `KeepersAwayError`."""

    @property
    def key(self) -> KeeperKey: ...

    @property
    def fewest(self) -> int: ...

    async def check(self, sweep: Sweep, seals: Sequence[Seals]) -> set[str]: ...

    async def open(self, sweep: Sweep, seals: Sequence[Seals]) -> Shares: ...


class Keepers:
    """Use it on one event loop. `check` and `open` raise what a link does."""

    def __init__(self) -> None:
        self._links: dict[str, Link] = {}
        self._arrival = asyncio.Event()

    @contextmanager
    def connected(self, link: Link) -> Iterator[None]:
        """A later link under the same name takes its place."""
        name = link.key.keeper
        self._links[name] = link
        self._arrival.set()
        self._arrival = asyncio.Event()
        try:
            yield
        finally:
            if self._links.get(name) is link:
                del self._links[name]

    def keys(self) -> tuple[KeeperKey, ...]:
        """Of all that are connected, by name. Compare them by `public_key`: signatures vary."""
        return tuple(link.key for _, link in sorted(self._links.copy().items()))

    async def arrival(self, seconds: float) -> None:
        """Wait until another keeper connects, or for this long."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._arrival.wait()

    def fewest(self, sweep: Sweep) -> int:
        """The smallest sum, and group of newcomers, that its connected keepers will all open."""
        links = (self._links.get(key.keeper) for key in sweep.keepers)
        return max([FEWEST_DEVICES, *(link.fewest for link in links if link)])

    async def check(self, sweep: Sweep, seals: Sequence[Seals]) -> set[str]:
        """The devices that any keeper refuses."""
        answers = await self._ask(sweep, lambda link: link.check(sweep, seals))
        return set[str]().union(*answers.values())

    async def open(self, sweep: Sweep, seals: Sequence[Seals]) -> dict[str, Shares]:
        """Each keeper's answer, for `unmask`. Store the set first: no other can follow it."""
        return await self._ask(sweep, lambda link: link.open(sweep, seals))

    async def _ask(
        self, sweep: Sweep, question: Callable[[Link], Awaitable[_Answer]]
    ) -> dict[str, _Answer]:
        answers, refusals, links = dict[str, _Answer](), dict[str, str](), dict[str, Link]()
        for key in sweep.keepers:
            if (link := self._links.get(key.keeper)) and link.key.public_key == key.public_key:
                links[key.keeper] = link
            elif link:
                refusals[key.keeper] = "it has lost the key that the devices sealed to."

        async def ask(name: str) -> None:
            try:
                answers[name] = await question(links[name])
            except KeeperRefusalError as error:
                refusals[name] = str(error)
                log.warning('job %s: the keeper "%s" refuses: %s', sweep.job, name, error)
            except KeepersAwayError:
                pass

        # A keeper answers once, so none is asked for what cannot be used yet.
        if enough(sweep, links):
            await _until_enough([ask(name) for name in links], lambda: enough(sweep, answers))
        if enough(sweep, answers):
            return answers
        willing = {key.keeper for key in sweep.keepers}.difference(refusals)
        if enough(sweep, willing):
            away = (
                willing.difference(answers) if enough(sweep, links) else willing.difference(links)
            )
            raise KeepersAwayError(f"waiting for a keeper to connect: {quoted(sorted(away))}.")
        raise KeeperRefusalError(
            " ".join(f'keeper "{name}": {reason}' for name, reason in sorted(refusals.items()))
        )


async def _until_enough(calls: Sequence[Awaitable[None]], suffice: Callable[[], bool]) -> None:
    began, tasks = time.monotonic(), [asyncio.ensure_future(call) for call in calls]
    pending = set(tasks)
    try:
        while pending and not suffice():
            _, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
        if pending:
            await asyncio.wait(pending, timeout=max(time.monotonic() - began, _GRACE_SECONDS))
        for task in tasks:
            if task.done():
                task.result()
    finally:
        for task in tasks:
            task.cancel()
