"""splitfit simulate compose"""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Option

from splitfit.cli.terminal import tell
from splitfit_core.libraries import require


def compose(
    sites: Annotated[int, Option(metavar="N", help="How many agents.")] = 3,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write.")] = Path("federation"),
    source: Annotated[
        Path, Option(metavar="DIR", help="The checkout that the images are built from.")
    ] = Path(),
    force: Annotated[
        bool, Option("--force", help="Write over an earlier file and its sites' data.")
    ] = False,
) -> None:
    """Write a Compose file for a coordinator, N agents and one fit, and the sites' data."""
    require("writing a Compose file", "yaml")
    from splitfit_simulations.compose.folder import write

    file = shlex.quote(str(write(out, sites, source, force=force)))
    tell(f"Wrote {sites:,} sites. To run them: docker compose --file {file} up --build")
