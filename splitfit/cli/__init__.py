"""The command line. Commands import what is heavy only once they run, so that help is instant."""

import io
import os
import sys
from collections.abc import Sequence

from splitfit.cli import installation
from splitfit.cli.processor import explaining_an_old_cpu, refuse_a_cpu_without_sse4
from splitfit.cli.running import afresh
from splitfit.cli.terminal import AlreadyToldError, discard, tell
from splitfit_core.errors import InputError, MarkedError, SplitfitError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Whatever goes wrong is told in one sentence."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        installation.refuse_a_mixture()
        refuse_a_cpu_without_sse4()
        with explaining_an_old_cpu():
            status = _run(arguments)
        sys.stdout.flush()
    except AlreadyToldError as error:
        return error.status
    except MarkedError as error:
        return _fail(2, *str(error).split("\n"))
    except SplitfitError as error:
        return _fail(2 if isinstance(error, InputError) else 1, str(error))
    except KeyboardInterrupt:
        return _fail(1, "interrupted.")
    except BrokenPipeError:
        discard(sys.stdout)
        return _fail(1, "the output was closed before all of it was written.")
    except MemoryError:
        return _fail(1, "there is not enough memory.")
    except Exception as error:
        if os.environ.get("SPLITFIT_TRACEBACK"):
            raise
        cause = f"{type(error).__name__}: {error}".splitlines()[0].rstrip(".")
        return _fail(1, f"unexpected {cause}; set SPLITFIT_TRACEBACK=1 to see where.")
    return status


def _run(arguments: Sequence[str] | None) -> int:
    if (options := afresh.handed_over()) is not None:
        from splitfit.cli.running import agents

        installation.load_extensions()
        agents.run(options)
        return 0
    from splitfit.cli import application

    words = list(sys.argv[1:] if arguments is None else arguments)
    return application.run(words, owns_process=arguments is None)


def __getattr__(name: str) -> object:
    """`app` is built on first use, so that a running agent need not hold the parser."""
    if name != "app":
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    from splitfit.cli.application import app

    return app


def _fail(status: int, message: str, *more: str) -> int:
    for line in (f"error: {message}", *more):
        tell(line)
    return status
