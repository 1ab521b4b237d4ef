"""How a daemon ends: SIGTERM or Ctrl-C winds it down, and it exits with status 0."""

import asyncio
import logging
import os
import signal
import threading
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from splitfit.cli.logs import LogFormat
from splitfit.cli.terminal import AlreadyToldError
from splitfit_core.errors import InputError, SplitfitError

log = logging.getLogger(__name__)

# Only Windows has SIGBREAK, which is all that can be sent to one process there.
_SIGNALS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGINT", "SIGBREAK")]
# Under the 10 s after which Docker kills. State is crash-safe, so giving up loses nothing.
_WINDING_DOWN_SECONDS = 8


@contextmanager
def exiting_on_signal() -> Iterator[None]:
    """For start-up, when there is nothing to wind down yet."""
    before = [signal.signal(number, lambda *_: os._exit(0)) for number in _SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(_SIGNALS, before, strict=True):
            signal.signal(number, handler)


def serve_until_signal(
    serve: Callable[[], Coroutine[None, None, object]], log_format: LogFormat
) -> None:
    """Only an error gets out of this."""

    async def main() -> None:
        serving = asyncio.create_task(serve())

        def stop(number: signal.Signals) -> None:
            if serving.cancelling():  # Asked twice.
                _exit()
            log.info("stopping on %s", number.name)
            threading.Timer(_WINDING_DOWN_SECONDS, _exit).start()
            serving.cancel()

        for number in _SIGNALS:
            _handle(number, stop)
        with suppress(asyncio.CancelledError):
            await serving
        _exit()

    with last_words(log_format):
        asyncio.run(main())


@contextmanager
def last_words(log_format: LogFormat) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if log_format == "plain":
            raise
        # What reads a JSON log should get the last words in JSON too.
        expected = isinstance(error, SplitfitError)
        message = str(error) if expected else f"unexpected {type(error).__name__}"
        log.error(message, exc_info=not expected)
        raise AlreadyToldError(2 if isinstance(error, InputError) else 1) from None


def _handle(number: signal.Signals, stop: Callable[[signal.Signals], None]) -> None:
    loop = asyncio.get_running_loop()
    try:
        loop.add_signal_handler(number, stop, number)
    except NotImplementedError:  # On Windows.
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop, number))


def _exit() -> NoReturn:
    log.info("stopped")
    # Python's own exit would wait for every thread, and a local update can take minutes.
    os._exit(0)
