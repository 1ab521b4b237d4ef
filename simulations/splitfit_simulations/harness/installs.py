"""The small agent, installed as a user would install it. All of this downloads packages."""

import os
import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).parents[3]
APART = {"PYTHONPATH": ""}
"""Variables under which a process finds nothing of the checkout."""


def git_url() -> str:
    """Of the last commit."""
    commit = _run("git", "-C", CHECKOUT, "rev-parse", "HEAD").strip()
    return f"git+{CHECKOUT.as_uri()}@{commit}#subdirectory=agent"


def built_wheel(folder: Path, source: Path = CHECKOUT / "agent") -> Path:
    """It is built from the sdist, which is left beside it."""
    _run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, source)
    return next(folder.glob("*.whl"))


class Environment:
    """A fresh virtual environment. What goes in has the lock file's versions."""

    def __init__(self, folder: Path, requirement: object) -> None:
        self.folder = folder
        self.python, self.splitfit = folder / "bin" / "python", folder / "bin" / "splitfit"
        _run(sys.executable, "-m", "venv", folder)
        self.install(requirement)

    def install(self, *arguments: object) -> None:
        self.pip("install", "--constraint", CHECKOUT / "requirements.lock", *arguments)

    def pip(self, *arguments: object) -> str:
        return _run(self.python, "-m", "pip", *arguments)

    def megabytes(self) -> float:
        """On the disk, with pip and the compiled bytecode."""
        return sum(path.lstat().st_blocks for path in self.folder.rglob("*")) * 512 / 1e6


def _run(*command: object) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | APART)
    if done.returncode:
        raise RuntimeError(f"{' '.join(words)} failed:\n{done.stderr[-4000:]}")
    return done.stdout
