"""Runs a script of this folder in the environment that `make bench` installs for them."""

import json
import os
import subprocess
from pathlib import Path
from typing import Any

from splitfit_core.errors import SplitfitError

_PYTHON = Path(".venv-peers/bin/python")
_SILENT = {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}


def run_peer(script: str, *arguments: object, seconds: float = 900) -> dict[str, Any]:
    """The JSON object on the last line that the script prints."""
    if not _PYTHON.exists():
        raise SplitfitError(f"there is no {_PYTHON}; run `make bench` at the top of the checkout.")
    path = Path(__file__).parent / f"{script}.py"
    # -P keeps the script's folder off the path, where it would hide the peer that it is named for.
    command = [str(_PYTHON), "-P", str(path), *map(str, arguments)]
    ended = subprocess.run(
        command, capture_output=True, text=True, timeout=seconds, env=os.environ | _SILENT
    )
    if ended.returncode:
        raise SplitfitError(f"the peer {script} failed:\n{ended.stderr[-2000:]}")
    return dict(json.loads(ended.stdout.splitlines()[-1]))
