"""Adds the packages that the agent shares with the rest of the repository to its wheel or sdist."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SHARED = ("core/splitfit_core", "proto/splitfit_proto", "state/splitfit_state", "splitfit")


class SharedPackages(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            return
        here = Path(self.root)
        # An sdist has them inside it, and a checkout beside it.
        root = here if (here / "PKG-INFO").exists() else here.parent
        for place in (*SHARED, "LICENSE"):
            if not (source := root / place).exists():
                raise FileNotFoundError(
                    f"{source} is missing; build splitfit-agent in a whole checkout, or from its "
                    "sdist."
                )
            if self.target_name == "sdist":
                build_data["force_include"][str(source)] = place
            else:
                field = "force_include" if source.is_dir() else "extra_metadata"
                build_data[field][str(source)] = source.name
