"""A command in a process of its own, forked from one that has imported torch already."""

import multiprocessing
import os
import sys
from collections.abc import Sequence
from multiprocessing.process import BaseProcess
from pathlib import Path

from splitfit_simulations.harness.processes import SPLITFIT

_IMPORTED = [
    *("torch", "array_api_compat.torch", "splitfit.cli.application"),
    *("splitfit_agent.daemon.device", "splitfit_agent.daemon.device_worker"),
    *("splitfit_agent.files.data_file", "splitfit_agent.methods.fleet.pull"),
]


def wake(
    arguments: Sequence[object], log: Path, *, cold: bool = False, imported: Sequence[str] = ()
) -> BaseProcess:
    """It has started. A `cold` one is a new interpreter, as a timer would start.

    Each child runs the main module again, so name its slow imports in `imported`.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, *_IMPORTED, *imported])
    process = context.Process(target=_run, args=([*map(str, arguments)], log, cold), daemon=True)
    process.start()
    return process


def _run(arguments: list[str], log: Path, cold: bool) -> None:
    os.environ |= {"OMP_NUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}
    with log.open("ab") as output:
        for stream in (1, 2):
            os.dup2(output.fileno(), stream)
    if cold:
        os.execv(SPLITFIT[0], [*SPLITFIT, *arguments])
    import torch

    from splitfit.cli import main

    torch.set_num_threads(1)
    sys.exit(main(arguments))
